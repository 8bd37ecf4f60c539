"""A crash, a hang or a memory blow-up costs one recipe. A driver's own trouble costs none."""
import os
import re
import signal

import pytest

import foz
import support
from fault_support import faulty, hits, spawn, workers
from support import RADV25, pick, wait_for

TOTAL = 6


def start(daemons, sample, *flags):
    daemon = faulty(daemons, "--workers", "1", *flags)
    daemon.cli("import", "--app", "a", sample(TOTAL))
    return daemon


def prime(daemon, status=0):
    return pick(daemon.json("prime", "--app", "a", status=status), "ready", "failed")


def crashers(daemon):
    return daemon.json("quarantine")["crashers"]


@pytest.mark.parametrize("fault, flags, words", [
    ("crash", [], "crashed with SIGSEGV"),
    ("exit", [], "exited with status 3"),
    ("hang", ["--compile-timeout", "2s"], "hung for more than 2"),
    pytest.param("greed", ["--worker-memory", "512M"], "out of memory", marks=pytest.mark.skipif(
        bool(support.SANITIZE), reason="a sanitized worker has no limit on memory")),
])
def test_a_fault_is_tried_twice_and_costs_one_recipe(daemons, sample, fault, flags, words):
    daemon = start(daemons, sample, *flags)
    daemon.faults.set("pipeline", fault)
    assert prime(daemon, 1) == (TOTAL - 1, 1)
    assert hits(daemon) == TOTAL - 1
    (crasher,) = crashers(daemon)
    assert words in crasher["reason"]
    tries = [line.split(": fault")[0] for line in daemon.log().splitlines() if "fault: " in line]
    assert len(tries) == len(set(tries)) == 2


def test_the_quarantine_lasts_is_for_one_target_and_can_be_cleared(daemons, sample, tmp_path):
    daemon = start(daemons, sample)
    daemon.faults.set("pipeline", "crash")
    prime(daemon, 1)
    daemon.faults.clear("pipeline")
    daemon.kill()
    assert prime(daemon.start(), 1) == (TOTAL - 1, 1)

    daemon.cli("quarantine", "export", "--app", "a", "-o", tmp_path / "report.foz")
    (pipeline,) = foz.tagged(foz.read(tmp_path / "report.foz"), *foz.PIPELINES)
    assert crashers(daemon)[0]["recipe"].startswith(foz.name(pipeline.hash))

    assert prime(daemon.restart(RADV25)) == (TOTAL, 0)
    assert prime(daemon.restart(support.RADV22), 1) == (TOTAL - 1, 1)
    daemon.cli("quarantine", "clear")
    assert prime(daemon) == (TOTAL, 0) and hits(daemon) == TOTAL


def test_a_recipe_that_compiles_in_a_clean_worker_is_not_blamed(daemons, sample):
    daemon = start(daemons, sample)
    daemon.faults.set("worn", "crash")
    assert prime(daemon) == (TOTAL, 0)
    assert "fault: crash" in daemon.log() and not crashers(daemon)


@pytest.mark.skipif(bool(support.SANITIZE), reason="a sanitized worker has no limit on memory")
def test_a_leaking_worker_is_replaced_before_it_fails(daemons, sample):
    daemon = faulty(daemons, "--workers", "1", "--worker-memory", "512M")
    daemon.cli("import", "--app", "a", sample(14))
    daemon.faults.set("each", "leak")
    assert prime(daemon) == (14, 0)
    leaking = re.findall(r"worker (\d+): fault: leak", daemon.log())
    assert 1 < len(set(leaking)) < len(leaking) <= 14
    assert max(map(leaking.count, leaking)) <= 5, "half of the limit is 4 leaks of 64 MiB"


def test_each_compile_starts_on_a_cleared_stack(daemons, sample):
    daemon = start(daemons, sample)
    daemon.faults.set("each", "litter")
    assert prime(daemon) == (TOTAL, 0)
    littering = re.findall(r"worker (\d+): fault: litter", daemon.log())
    assert len(littering) > 1 and len(set(littering)) == 1, "no worker crashed and was replaced"


@pytest.mark.parametrize("place, fault, words", [
    ("pipeline", "lost", "device was lost"),
    ("device", "refuse", "cannot start"),
    ("device", "crash", "SIGSEGV"),
])
def test_a_drivers_own_trouble_quarantines_nothing(daemons, sample, place, fault, words):
    daemon = start(daemons, sample)
    daemon.faults.set(place, fault)
    done = daemon.cli("prime", "--app", "a", status=1)
    assert words in done.stdout + done.stderr
    assert daemon.log().count("fault: ") <= 8 and "quarantine" not in daemon.log()
    daemon.faults.clear(place)
    wait_for(lambda: daemon.cli("prime", "--app", "a", status=None).returncode == 0)
    assert hits(daemon) == TOTAL and not crashers(daemon)


def test_a_worker_that_is_killed_from_outside_costs_nothing(daemons, sample):
    daemon = start(daemons, sample)
    daemon.faults.set("pipeline", "hang")
    with spawn(daemon, "prime", "--app", "a") as priming:
        for count in (1, 2):
            wait_for(lambda: daemon.log().count("fault: hang") == count)
            if count == 2:
                daemon.faults.clear("pipeline")
            os.kill(*workers(daemon), signal.SIGKILL)
    assert priming.returncode == 0 and hits(daemon) == TOTAL


def test_among_piglits_pipelines_only_the_crasher_fails(daemons, corpus):
    daemon = daemons(RADV25)
    daemon.cli("import", "--app", "a", corpus / "piglit-zink.foz",
               corpus / "piglit-zink-crasher.foz")
    assert prime(daemon, 1) == (2059, 1)
    assert hits(daemon) == 2059 and len(crashers(daemon)) == 1
