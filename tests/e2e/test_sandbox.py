"""What code that has taken over a worker can do. Everything that it tries is the test's own."""
import os
import re
import select
import shutil
import socket

import pytest

import support
from fault_support import faulty, hits, spawn, workers
from support import wait_for

FILES = {"read-store", "list-store", "write-store", "read-file", "create-file", "read-process"}
CALLS = {"tcp", "udp", "unix", "signal", "signal-by-fcntl", "signal-by-ioctl", "fork", "outlive",
         "become-dumpable"}
NEVER = {"keep-privileges", "dump-core", "see-secret"}


def trespass(daemon, sample, tmp_path):
    """What the worker got done while it compiled."""
    support.require("no Landlock" not in daemon.json("status")["sandbox"], "Landlock")
    (tmp_path / "private").write_text("private")
    daemon.cli("import", "--app", "a", sample(4))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for name, value in {
            "read-store": daemon.state / "FORMAT", "write-store": daemon.state / "FORMAT",
            "list-store": daemon.state / "db", "read-file": tmp_path / "private",
            "create-file": tmp_path / "new", "read-process": f"/proc/{daemon.process.pid}/cmdline",
            "port": listener.getsockname()[1], "socket": daemon.socket,
            "pid": daemon.process.pid, "pipeline": "trespass",
        }.items():
            daemon.faults.set(name, value)
        assert daemon.json("prime", "--app", "a")["compiled"] == 4
    daemon.faults.clear("pipeline")
    assert hits(daemon) == 4
    tried = dict(re.findall(r"trespass: (\S+) (\w+)", daemon.log()))
    assert set(tried) == FILES | CALLS | NEVER
    return {deed for deed, outcome in tried.items() if outcome == "done"}


@pytest.mark.parametrize("mode, possible", [
    (None, set()), ("files", CALLS), ("system-calls", FILES), ("off", FILES | CALLS)])
def test_each_mode_allows_what_it_says(daemons, sample, tmp_path, mode, possible):
    daemon = faulty(daemons, *(["--sandbox", mode] if mode else []), env={"DEPLOY_TOKEN": "x"})
    assert trespass(daemon, sample, tmp_path) == possible


def test_allowing_a_folder_above_the_store_leaves_the_store_closed(daemons, sample, tmp_path):
    daemon = faulty(daemons, "--sandbox-allow", tmp_path)
    assert trespass(daemon, sample, tmp_path) == {"read-file"}


def test_a_hung_worker_ends_with_a_killed_daemon(daemons, sample):
    daemon = faulty(daemons, "--workers", "1")
    daemon.cli("import", "--app", "a", sample(4))
    daemon.faults.set("pipeline", "hang")
    with spawn(daemon, "prime", "--app", "a"):
        wait_for(lambda: "fault: hang" in daemon.log())
        (worker,) = workers(daemon)
        with open(f"/proc/{worker}/oom_score_adj") as score:
            assert score.read() == "1000\n"
        handle = os.pidfd_open(worker)
        daemon.kill()
    assert select.select([handle], [], [], support.TIMEOUT)[0]
    os.close(handle)


def behind_stand_in(daemons, library):
    daemon = daemons(start=False)
    preloaded = daemon.env.get("LD_PRELOAD", support.ASAN)
    daemon.env["LD_PRELOAD"] = f"{preloaded} {library}".strip()
    return daemon.start()


def sandbox_check(daemon, status):
    checks = daemon.json("doctor", status=status)["checks"]
    return next(check for check in checks if check["name"] == "sandbox")


def test_what_nvidias_driver_needs_is_allowed(daemons, sample):
    daemon = behind_stand_in(daemons, support.PROGRAMS / "libnvidia-stand-in.so")
    daemon.cli("import", "--app", "a", sample(2))
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == 2
    assert sandbox_check(daemon, 0)["result"] == "ok"


def test_doctor_names_a_call_that_another_driver_is_refused(daemons, tmp_path):
    other = shutil.copy(support.PROGRAMS / "libnvidia-stand-in.so", tmp_path / "libother.so")
    check = sandbox_check(behind_stand_in(daemons, other), 1)
    assert check["result"] == "failed" and re.search("the sandbox refused .*shmget", check["found"])
