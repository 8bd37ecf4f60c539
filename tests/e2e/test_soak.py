"""200 clients, with syncs, worker kills and eviction. VKWARM_SOAK_ROUNDS makes it longer."""
import contextlib
import os
import random
import signal

import support
from fault_support import (GET_BLOBS, LOOKUP, OPEN_PACKS, SUBMIT, Client, hits, memory, module,
                           spawn, workers)
from fleet_support import decode, encode, sha
from support import RADV, wait_for

CLIENTS, PIPELINES, ALIASES = 200, 8, 50
ROUNDS = int(os.environ.get("VKWARM_SOAK_ROUNDS", 6))
CHURNED = ["x", "y", "z"]


def descriptors(process):
    return len(os.listdir(f"/proc/{process.pid}/fd"))


def kill_workers(daemon):
    """Through a handle, as a number may be another process's by now."""
    killed = 0
    for worker in workers(daemon):
        with contextlib.suppress(ProcessLookupError):
            handle = os.pidfd_open(worker)
            if worker in workers(daemon):
                signal.pidfd_send_signal(handle, signal.SIGKILL)
                killed += 1
            os.close(handle)
    return killed


def ask(client, dice, uses, blobs):
    """Sends a request, and gives a function that checks its reply."""
    number = dice.randrange(2 * ALIASES)
    kind = dice.choice([LOOKUP, GET_BLOBS, SUBMIT, OPEN_PACKS])
    if kind == LOOKUP:
        client.send(kind, {1: encode({1: str(number)})})
        expected = [sha(module(number))] if number < ALIASES else []
        return lambda reply: decode(reply[2][0])[2] == expected
    if kind == GET_BLOBS:
        client.send(kind, {1: uses[number % PIPELINES]})
        return lambda reply: decode(reply[1][0])[1] == [blobs[number % PIPELINES]]
    if kind == SUBMIT:
        client.send(kind, {4: uses, 5: 1})
        return lambda reply: not reply[1] and not reply[3]
    client.send(kind, app=dice.choice(["a", *CHURNED]))
    return lambda reply: all(os.pread(fd, 8, 0) == b"\1VKWPACK" for fd in client.fds)


def test_soak(daemons, fleet, sample):
    daemon = daemons(RADV, "--worker-idle", "100ms", "--sync-interval", "300ms")
    daemon.cli("join", fleet.invite("reporter"))
    daemon.cli("import", "--app", "a", sample("basic"))
    daemon.cli("prime", "--app", "a")
    daemon.cli("pin", "--app", "a")
    with Client(daemon) as client:
        for number in range(ALIASES):
            client.bind(str(number), module(number))
        uses = client.uses()
        blobs = client.blobs(uses)
    archive = sample(60)
    for app in CHURNED:
        daemon.cli("import", "--app", app, archive)
    daemon.cli("prime", "--app", CHURNED[0])
    daemon.cli("sync")
    daemon.restart().stop()
    # Room for the packs of about one of the three.
    used = sum(path.stat().st_blocks * 512 for path in daemon.state.rglob("*"))
    daemon.flags += ["--disk-budget", used + 65536]
    daemon.start()

    dice, killed, sizes = random.Random(1), 0, []
    idle = descriptors(daemon.process), descriptors(fleet.process)
    clients = [Client(daemon) for _ in range(CLIENTS)]
    for round in range(ROUNDS):
        app = CHURNED[round % len(CHURNED)]
        daemon.cli("import", "--app", app, archive, status=None)
        with spawn(daemon, "prime", "--app", app), spawn(daemon, "sync"):
            # A prime may only copy another app's blobs, but a verify always starts a worker.
            with spawn(daemon, "verify", "--app", "a") as verifying:
                wait_for(lambda: workers(daemon) or verifying.poll() is not None)
                killed += kill_workers(daemon)
            for _ in range(4):
                checks = [ask(client, dice, uses, blobs) for client in clients]
                for index, client in enumerate(clients):
                    # Some leave without their reply.
                    leaves = dice.random() < 0.05
                    assert leaves or checks[index](client.receive())
                    if leaves or client.fds:
                        client.close()
                        clients[index] = Client(daemon)
            killed += kill_workers(daemon)
        sizes.append((memory(daemon.process), memory(fleet.process)))
    for client in clients:
        client.close()

    assert killed and "evicting" in daemon.log() and "quarantine" not in daemon.log()
    assert hits(daemon) == PIPELINES and daemon.json("check")["damaged"] == 0
    print("descriptors", idle, descriptors(daemon.process), descriptors(fleet.process))
    print("memory", sizes[ROUNDS // 3], sizes[-1], "kills", killed,
          "evictions", daemon.log().count("evicting"))
    # Open packs and tables come and go.
    wait_for(lambda: descriptors(daemon.process) <= idle[0] + 16, "descriptors to close")
    wait_for(lambda: descriptors(fleet.process) <= idle[1] + 16, "descriptors to close")
    if not support.SANITIZE:
        for early, late in zip(sizes[ROUNDS // 3], sizes[-1]):
            assert late < early + (12 << 20)
