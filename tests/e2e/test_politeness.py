"""Background work keeps out of the way, and an idle daemon does nothing."""
import contextlib
import os
import pathlib
import re
import time

from fault_support import OPEN_PACKS, SUBMIT, Client, spawn, workers
from support import RADV22, RADV25_SHIM, pick, run, wait_for

BACKGROUND = 1


def prime_later(daemon, app):
    with Client(daemon, app) as client:
        client.call(SUBMIT, {4: client.uses(), 5: BACKGROUND})


def ready(daemon, app):
    return next(each["ready"] for each in daemon.json("apps")["apps"] if each["name"] == app)


def drain(daemon):
    wait_for(lambda: not daemon.json("status")["queued"], "the queue to empty", timeout=150)


def descriptors(pid):
    found = []
    for link in pathlib.Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found.append(os.readlink(link))
    return found


def test_only_background_workers_run_at_idle_priority(daemons, sample):
    daemon = daemons(RADV22, "--workers", "4", "--worker-idle", "1 min")
    daemon.cli("import", "--app", "later", sample(8))
    prime_later(daemon, "later")
    drain(daemon)
    (idle,) = workers(daemon)
    assert os.sched_getscheduler(idle) == os.SCHED_IDLE
    assert run("ionice", "-p", idle, env=daemon.env).stdout == "idle\n"
    autogroup = pathlib.Path(f"/proc/{idle}/autogroup")
    assert not autogroup.exists() or autogroup.read_text().endswith("nice 19\n")
    assert daemon.json("verify", "--app", "later")["hits"] == 8
    assert (os.SCHED_OTHER, os.getsid(daemon.process.pid)) in [
        (os.sched_getscheduler(pid), os.getsid(pid)) for pid in workers(daemon)]


def test_what_someone_waits_for_goes_first_even_when_paused(daemons, sample):
    daemon = daemons(RADV22, "--workers", "1")
    daemon.cli("import", "--app", "later", sample(12))
    daemon.cli("import", "--app", "now", sample(4))
    daemon.cli("pause")
    prime_later(daemon, "later")
    assert pick(daemon.json("status"), "queued", "held_back") == (12, "paused")

    # Four of them are the same pipelines, which move to the front and serve both apps.
    assert daemon.json("prime", "--app", "now")["compiled"] == 4
    wait_for(lambda: daemon.json("status")["queued"] == 8)
    assert ready(daemon, "later") == 4
    daemon.cli("resume")
    drain(daemon)
    assert daemon.json("verify", "--app", "later")["hits"] == 12


def test_a_background_prime_waits_for_resume(daemon, sample):
    daemon.cli("import", "--app", "a", sample(3))
    daemon.cli("pause")
    with spawn(daemon, "prime", "--app", "a", "--background") as priming:
        wait_for(lambda: daemon.json("status")["queued"] == 3)
        assert ready(daemon, "a") == 0
        daemon.cli("resume")
    assert (priming.returncode, ready(daemon, "a")) == (0, 3)


def test_a_playing_program_holds_background_work_to_one_worker(daemons, sample):
    daemon = daemons(RADV22, "--workers", "3", "--background-workers", "3", "--worker-idle", "1m")
    daemon.cli("import", "--app", "a", sample(10))
    with Client(daemon) as game:
        game.call(OPEN_PACKS)
        assert daemon.json("status")["held_back"]
        prime_later(daemon, "a")
        drain(daemon)
        assert (ready(daemon, "a"), len(workers(daemon))) == (10, 1)
    wait_for(lambda: "program" not in daemon.json("status")["held_back"])


def switches(pid):
    return sum(int(count) for status in pathlib.Path(f"/proc/{pid}/task").glob("*/status")
               for count in re.findall(r"ctxt_switches:\s+(\d+)", status.read_text()))


def test_an_idle_daemon_holds_no_gpu_and_never_wakes(daemons, sample):
    daemon = daemons(RADV25_SHIM, "--worker-idle", "0")
    daemon.cli("import", "--app", "a", sample(2))
    daemon.cli("prime", "--app", "a")
    pid = daemon.process.pid
    wait_for(lambda: not workers(daemon), "the workers to exit")
    assert not [path for path in descriptors(pid) if path.startswith("/dev/dri")]
    assert "libvulkan" not in pathlib.Path(f"/proc/{pid}/maps").read_text()

    def sleeps_through():
        before = switches(pid)
        time.sleep(3.5)  # longer than the last chore is put off
        return switches(pid) == before

    wait_for(sleeps_through, "the daemon to stop waking", timeout=30)
