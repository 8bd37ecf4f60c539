"""Promises of docs/security.md that nothing else would miss: each test fails without its guard."""
import pathlib

from client_support import APP, Played, causes, settle
from fault_support import faulty, workers
from support import PROGRAMS, RADV, pick, run, wait_for


def test_no_driver_is_given_a_blob_of_another_target(daemon):
    Played(PROGRAMS / "player", "modules:0", env=daemon.env)
    settle(daemon, total=1)
    daemon.cli("pause")
    daemon.stop()
    for pack in daemon.state.rglob("*.pack"):
        run(PROGRAMS / "foreign_pack", pack, env=daemon.env)
    daemon.start()
    assert Played(PROGRAMS / "player", "modules:0", env=daemon.env).misses == 1
    wait_for(lambda: sum(causes(daemon).values()) == 2, "the miss to be counted")
    assert "rejected" not in causes(daemon)
    assert "for another target" in daemon.cli("verify", "--app", APP, status=1).stdout


def test_a_workers_blob_for_another_target_is_not_stored(daemons, sample):
    daemon = faulty(daemons)
    daemon.cli("import", "--app", "a", sample(1))
    daemon.cli("prime", "--app", "a")
    daemon.faults.set("foreign", 1)
    daemon.cli("import", "--app", "a", sample(3))
    assert pick(daemon.json("prime", "--app", "a", status=1), "ready", "failed") == (1, 2)


def test_a_builders_blob_is_never_copied_to_where_revoking_would_miss_it(daemons, fleet, sample):
    builder, reader = daemons(), daemons()
    builder.cli("join", fleet.invite("builder", "first"))
    builder.cli("import", "--app", "theirs", sample(3))
    builder.cli("sync")
    reader.cli("join", fleet.invite("reader"))
    assert pick(reader.json("prefetch", "--app", "theirs"), "ready", "compiled") == (3, 0)
    reader.cli("import", "--app", "own", sample(3))
    assert pick(reader.json("prime", "--app", "own"), "ready", "compiled") == (3, 3)


def test_a_worker_is_told_no_secret_and_keeps_no_privilege(daemons, sample):
    secrets = {name: "hunter2" for name in ("AWS_PROFILE", "CI_TOKEN", "DB_PASSWORD", "API_KEY")}
    daemon = daemons(RADV, "--workers", "1", "--worker-idle", "1min", env=secrets)
    daemon.cli("import", "--app", "a", sample(1))
    daemon.cli("prime", "--app", "a")
    (worker,) = (pathlib.Path(f"/proc/{pid}") for pid in workers(daemon))
    assert b"hunter2" not in (worker / "environ").read_bytes()
    status = (worker / "status").read_text()
    assert "NoNewPrivs:\t1" in status and "CapEff:\t0000000000000000" in status
