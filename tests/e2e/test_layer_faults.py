"""The layer with a daemon that is absent, stopped, dying or out of its mind; what it sends; and
`vkwarm run` as a wrapper."""
import contextlib
import os
import random
import select
import signal
import socket
import struct
import subprocess
import threading

import pytest

import support
from client_support import APP, Played, closing_counts, paused, settle
from client_support import paused_daemons  # noqa: F401
from support import BIN, PROGRAMS, RADV, run, wait_for

PLAYER = PROGRAMS / "player"
RUN = [BIN / "vkwarm", "run", "--"]
IMPATIENT = {"VKWARM_PATIENCE_MS": ""}


def waited_ms(done):
    """All the time that the layer allowed itself to wait for a silent daemon."""
    return sum(int(line.split()[4]) for line in done.stderr.splitlines()
               if line.startswith("vkwarm: waited up to"))


@contextlib.contextmanager
def serving(path, handle):
    """Calls handle(connection) for each client of a Unix socket, on a thread of its own."""
    def attend(connection):
        with connection, contextlib.suppress(OSError):
            handle(connection)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=attend, args=[listener.accept()[0]], daemon=True).start()

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()
        thread = threading.Thread(target=accept)
        thread.start()
        try:
            yield
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()


def relay(client, daemon, sent, spoil=lambda data: data):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(str(daemon.socket))
        while True:
            source = select.select([client, server], [], [])[0][0]
            data, fds, _, _ = socket.recv_fds(source, 1 << 16, 64)
            if not data:
                return
            if source is client:
                sent.extend(data)
                server.sendall(data)
            else:
                socket.send_fds(client, [spoil(data)], fds)
            for fd in fds:
                os.close(fd)


def test_without_a_daemon_the_program_runs_on(tmp_path):
    played = Played(PLAYER, "modules:0:3", env=support.environment(tmp_path, RADV))
    assert (played.lines, played.misses) == (["+++"], 3)
    assert played.done.stderr.endswith("(no daemon answered)\n")


def test_a_stopped_daemon_is_waited_for_only_once(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        played = Played(PLAYER, *["modules:0:2", "close"] * 4,
                        env={**daemon.env, **IMPATIENT, "VKWARM_DEBUG": "1"})
    finally:
        daemon.process.send_signal(signal.SIGCONT)
    assert played.lines == ["++"] * 4
    assert 0 < waited_ms(played.done) <= 100


def test_a_daemon_that_stops_halfway_still_gets_the_recipes(daemon):
    steps = ["modules:0", "wait", "modules:1:4", "graphics:0"]
    with paused(*RUN, PLAYER, *steps, env={**daemon.env, "VKWARM_PATIENCE_MS": "500"}) as program:
        program.lines()
        settle(daemon, total=1)
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            assert program.resume() == ["+++", "+"]
            program.process.wait(support.TIMEOUT)
        finally:
            daemon.process.send_signal(signal.SIGCONT)
    settle(daemon, total=5)


def test_hits_go_on_after_the_daemon_is_killed_and_recording_after_it_is_back(daemon):
    Played(PLAYER, "modules:0:2", env=daemon.env)
    settle(daemon, total=2)
    steps = ["strict", "modules:0", "wait", "modules:1:3", "wait", "until:2"]
    with paused(*RUN, PLAYER, *steps, env=daemon.env) as program:
        assert program.lines() == ["+"]
        daemon.kill()
        assert program.resume() == ["+-"]
        daemon.start()
        settle(daemon, total=3)
        assert program.resume() == ["+"]


def frame(body):
    return struct.pack("<I", len(body)) + body


WELCOME = frame(bytes.fromhex("08011a020801"))
NONSENSE = {
    "noise": random.Random(1).randbytes(4096),
    "a huge frame": b"\xff" * 8,
    "half a frame": frame(b"x" * 100)[:50],
    "the wrong reply": WELCOME + frame(bytes.fromhex("08021a020801")),
    "packs without descriptors": WELCOME + frame(bytes.fromhex("08023a060a0107120107")),
    "empty frames": WELCOME + frame(b"") * 20000,
}


@pytest.mark.parametrize("kind", NONSENSE)
def test_nonsense_costs_only_a_moment(tmp_path, kind):
    def talk(connection):
        connection.sendall(NONSENSE[kind])
        while connection.recv(1 << 16):
            pass

    env = support.environment(tmp_path, RADV, VKWARM_DEBUG=1, **IMPATIENT)
    with serving(env["VKWARM_SOCKET"], talk):
        played = Played(PLAYER, "modules:0:2", "close", "graphics:0", "exit", env=env)
    assert played.lines == ["++", "+"]
    assert waited_ms(played.done) <= 100


def test_garbled_replies_never_stop_the_program(daemon, tmp_path):
    Played(PLAYER, "modules:0:2", env=daemon.env)
    settle(daemon, total=2)
    dice = random.Random(2)

    def spoil(data):
        data = bytearray(data)
        if dice.random() < 0.4:
            data[dice.randrange(4, len(data))] ^= 1 << dice.randrange(8)
        return data

    env = {**daemon.env, **IMPATIENT, "VKWARM_SOCKET": str(tmp_path / "relay")}
    with serving(tmp_path / "relay", lambda client: relay(client, daemon, bytearray(), spoil)):
        steps = [step for end in range(3, 9) for step in (f"modules:0:{end}", "close")]
        assert Played(PLAYER, *steps, env=env).lines == ["+" * end for end in range(3, 9)]


def test_what_the_daemon_knows_is_not_sent_again(daemon, tmp_path):
    env = {**daemon.env, "VKWARM_SOCKET": str(tmp_path / "relay")}
    sent = bytearray()

    def traffic():
        sent.clear()
        Played(PLAYER, "modules:0:20", env=env)
        return sent.count(struct.pack("<I", 0x07230203)), sent.count(b"\x04main"), len(sent)

    with serving(tmp_path / "relay", lambda client: relay(client, daemon, sent)):
        assert traffic()[:2] == (20, 20)
        assert traffic()[:2] == (0, 0)
        daemon.cli("prime", "--app", APP)
        modules, recipes, size = traffic()
    assert (modules, recipes) == (0, 0) and size < 20 * 2 * 32  # each name once, for its order


def test_the_layer_catches_no_signal(daemon):
    def masks(env):
        with paused(PLAYER, "modules:0", "wait", env=env) as program:
            program.lines()
            threads = {}
            for task in os.scandir(f"/proc/{program.process.pid}/task"):
                with open(f"{task.path}/status") as status:
                    fields = dict(line.rstrip("\n").split(":\t", 1) for line in status)
                threads[int(task.name)] = fields
            program.resume()
        # By id, as a thread has the program's name until it has first run.
        return threads.pop(program.process.pid), threads.values()

    without, drivers = masks(daemon.env)
    main, others = masks({**daemon.env, "VKWARM": "1", "XDG_DATA_DIRS": f"{support.BUILD}/share"})
    # The C library keeps two signals of its own for threads.
    for field in ("SigCgt", "SigIgn", "SigBlk"):
        assert main[field][-8:-1] == without[field][-8:-1]
    assert len(others) > len(drivers)
    assert all(int(thread["SigBlk"], 16) >> (signal.SIGTERM - 1) & 1 for thread in others)


def test_run_keeps_input_output_and_status(env):
    done = run(*RUN, "sh", "-c", 'cat; echo "$1" >&2; exit 7', "sh", "--app", env=env, status=7,
               input="one\ntwo")
    assert done.stdout == "one\ntwo"
    assert done.stderr.splitlines()[0] == "--app"
    assert closing_counts(done.stderr) == (0, 0)
    assert run(BIN / "vkwarm", "run", "--quiet", "true", env=env).stderr == ""
    assert "cannot run no-such-program" in run(*RUN, "no-such-program", env=env, status=127).stderr
    run(*RUN, "/dev/null", env=env, status=126)
    run(BIN / "vkwarm", "run", env=env, status=2)


def test_run_counts_children_and_a_killed_program(daemon):
    Played(PLAYER, "modules:0:3", env=daemon.env)
    settle(daemon, total=3)
    script = f"'{PLAYER}' modules:0:2; exec '{PLAYER}' modules:2:4 exit:{signal.SIGKILL:d}"
    played = Played("sh", "-c", script, env=daemon.env, status=-signal.SIGKILL)
    assert (played.hits, played.misses) == (3, 1)
    assert played.done.stderr.endswith(f"(app {APP})\n")


@pytest.mark.parametrize("name", ["INT", "TERM", "HUP", "USR1"])
def test_run_passes_signals_on(env, name):
    script = ("import signal, sys\n"
              f"signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIG{name}])\n"
              "print(flush=True)\n"
              f"signal.sigwait([signal.SIG{name}])\n"
              "sys.exit(9)")
    with subprocess.Popen([*RUN, "/usr/bin/python3", "-c", script], env=env,
                          stdout=subprocess.PIPE) as wrapper:
        wrapper.stdout.readline()
        wrapper.send_signal(getattr(signal, f"SIG{name}"))
        assert wrapper.wait(support.TIMEOUT) == 9


def test_killing_run_kills_the_program(env):
    with subprocess.Popen([*RUN, "sh", "-c", "echo; exec cat"], env=env, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as wrapper:
        wrapper.stdout.readline()
        wrapper.kill()
        wait_for(lambda: select.select([wrapper.stdout], [], [], 0)[0], "the program to end")
        assert wrapper.stdout.read() == b""
