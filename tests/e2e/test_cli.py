"""The command line itself: usage, help, progress, Ctrl-C, and the commands that manage."""
import contextlib
import json
import os
import pty
import re
import shlex
import signal
import subprocess

import pytest

import support
from support import BIN, ROOT, pick, run


def commands(env):
    return [line.split("\t")[0]
            for line in run("vkwarm", "help", "--words", env=env).stdout.splitlines()]


def test_every_command_has_help_with_examples_and_is_documented(env):
    manual = (ROOT / "docs/commands.md").read_text()
    for command in commands(env):
        assert command in run("vkwarm", "--help", env=env).stdout
        assert re.search(rf"Examples:\n  .*vkwarm {command}",
                         run("vkwarm", command, "--help", env=env).stdout)
        assert f"`vkwarm {command}" in manual


def test_the_help_groups_its_commands(env):
    text = run("vkwarm", "--help", env=env).stdout.split("\nExamples:")[0]
    groups = {heading: re.findall(r"^  (\S+)", rows, re.MULTILINE)
              for heading, rows in re.findall(r"\n\n(.*):((?:\n  .*)+)", text)}
    assert sum(groups.values(), []) == commands(env)
    assert "prefetch" in groups["Share with a fleet"] and max(map(len, groups.values())) < 10


@pytest.mark.parametrize("words, complaint", [
    ("", "a command is needed"),
    ("warm", "no command 'warm'"),
    ("prime", "needs --app"),
    ("prime --app", "--app needs a value"),
    ("prime --app ''", "name"),
    ("prime --app a --fast", "no option --fast"),
    ("prime --app a extra", "does not take 'extra'"),
    ("prime --app a --target xyz", "hex"),
    ("prime --app a --progress loud", "bar, json or none"),
    ("import --app a", "PATH"),
    ("export --app a", "-o FILE"),
    ("export --app a --format zip -o x", "foz or vkcache"),
    ("lookup --app a", "one of"),
    ("lookup --app a --alias k --identifier 00", "one of"),
    ("lookup --app a --identifier 0", "1 to 32 bytes"),
    ("lookup --app a --identifier ''", "1 to 32 bytes"),
    ("lookup --app a --identifier " + "00" * 33, "1 to 32 bytes"),
    ("quarantine empty", "list, clear or export"),
    ("credential -o x", "--name"),
])
def test_wrong_usage(env, words, complaint):
    done = run("vkwarm", *shlex.split(words), env=env, status=2)
    assert complaint in done.stderr and "--help" in done.stderr and not done.stdout


def test_without_a_daemon(env):
    done = run("vkwarm", "--json", "status", env=env, status=1)
    assert env["VKWARM_SOCKET"] in done.stderr
    assert "no daemon answers" in json.loads(done.stdout)["error"]
    checks = json.loads(run("vkwarm", "doctor", "--json", env=env, status=1).stdout)["checks"]
    assert pick(checks[-1], "name", "result") == ("socket", "failed")
    assert "vkwarmd" in checks[-1]["remedy"]


def test_socket_beats_the_environment(daemon, env):
    assert "RADV" in run("vkwarm", "--socket", daemon.socket, "status", env=env).stdout


def test_a_full_standard_output_is_a_failure(daemon):
    done = run("sh", "-c", "vkwarm status --json >/dev/full", env=daemon.env, status=1)
    assert "standard output" in done.stderr


def test_odd_names_stay_text(daemon, sample):
    name = '../%s "ü" $(x)'
    daemon.cli("import", "--app", name, sample(1))
    assert [app["name"] for app in daemon.json("apps")["apps"]] == [name]
    assert name in daemon.cli("apps").stdout
    assert "\x1b" not in daemon.cli("prime", "--app", "a\x1b[2J", status=2).stderr


def test_progress_as_json_lines(daemon, sample):
    daemon.cli("import", "--app", "a", sample(200))
    *steps, last = map(json.loads, daemon.cli("prime", "--app", "a", "--progress", "json")
                       .stdout.splitlines())
    assert steps and all(step["done"] <= step["total"] for step in steps)
    assert last["ready"] == 200
    assert not daemon.cli("verify", "--app", "a").stderr, "no bar without a terminal"


def test_a_terminal_gets_a_bar_and_ctrl_c_cancels(daemons, sample):
    daemon = daemons(support.RADV, "--workers", "1")
    daemon.cli("import", "--app", "a", sample(5000))
    ours, theirs = pty.openpty()
    with subprocess.Popen([BIN / "vkwarm", "prime", "--app", "a"], env=daemon.env,
                          stdin=theirs, stdout=theirs, stderr=theirs) as prime:
        os.close(theirs)
        shown = b""
        while not re.search(rb"\[[#-]+\] +\d+% \d+/5000, .* left", shown):
            shown += os.read(ours, 4096)
        prime.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert prime.returncode == 1 and b"cancelled" in shown
    support.wait_for(lambda: daemon.json("status")["queued"] == 0, "the work to stop")
    assert 0 < daemon.json("apps")["apps"][0]["ready"] < 5000


def test_switches_of_an_app(daemon, sample):
    daemon.cli("import", "--app", "a", sample(2))
    for command, state in [("pin", (True, False)), ("disable", (True, True)),
                           ("unpin", (False, True)), ("enable", (False, False))]:
        daemon.json(command, "--app", "a")
        assert pick(daemon.json("apps")["apps"][0], "pinned", "disabled") == state
    daemon.cli("purge", "--app", "a", "--force")
    assert daemon.json("apps")["apps"] == []


def test_pause_and_resume(daemon):
    daemon.cli("pause")
    assert "paused" in daemon.json("status")["held_back"]
    daemon.cli("resume")
    assert "paused" not in daemon.json("status")["held_back"]


def test_check_of_a_sound_store(daemon, sample):
    daemon.cli("import", "--app", "a", sample(2))
    daemon.cli("prime", "--app", "a")
    assert pick(daemon.json("check"), "blobs", "damaged") == (2, 0)


def test_a_credential_is_a_private_file_that_works_until_revoked(daemons, tmp_path):
    address = f"tcp:127.0.0.1:{support.free_port()}"
    daemon = daemons(support.RADV, "--listen", address)
    path = tmp_path / "credential"
    path.write_text("an older file that all can read")
    done = daemon.cli("credential", "--name", "ci", "-o", path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert path.read_text().split()[-1] not in done.stdout + done.stderr
    daemon.cli("status", "--socket", address, env={"VKWARM_CREDENTIAL": str(path)})
    daemon.cli("credential", "--name", "ci", "--revoke")
    daemon.cli("status", "--socket", address, env={"VKWARM_CREDENTIAL": str(path)}, status=1)


def results(daemon, **options):
    return {check["name"]: check["result"] for check in daemon.json("doctor", **options)["checks"]}


def test_doctor(daemon, tmp_path):
    listed = {"XDG_DATA_DIRS": f"{support.BUILD}/share"}
    assert results(daemon, env=listed) == dict.fromkeys(
        ["loader", "layer", "socket", "driver", "identifiers", "headers", "sandbox", "caller",
         "disk", "fleet"], "ok")
    assert results(daemon, env={"XDG_DATA_DIRS": str(tmp_path)})["layer"] == "warning"
    stale = tmp_path / "vulkan/implicit_layer.d/vkwarm.json"
    stale.parent.mkdir(parents=True)
    stale.write_text('{"layer": {"library_path": "../gone.so"}}')
    assert results(daemon, env={"XDG_DATA_DIRS": str(tmp_path)}, status=1)["layer"] == "failed"


def test_doctor_without_a_driver(daemons):
    daemon = daemons(None, env={"VK_ICD_FILENAMES": "/nonexistent"})
    assert results(daemon, status=1)["driver"] == "failed"


def test_one_of_a_thing_is_singular(daemon, fleet, sample):
    daemon.cli("join", fleet.invite("reporter"))
    said = "".join(daemon.cli(*words).stdout for words in (
        ["import", "--app", "a", sample(1)], ["prime", "--app", "a"], ["check"], ["sync"]))
    said += fleet.cli("status").stdout
    assert "1 pipeline " in said and "1 machine\n" in said and "0.0 ms ago" not in said
    assert not re.search(r"\b1 [a-z]+s\b", said)
