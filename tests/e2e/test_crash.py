"""What was acknowledged survives kill -9. Longer: VKWARM_CRASH_ROUNDS=200 tests/run -k crash

A round's seed chooses its work, and its moment: before some sync, rename or removal of a file, or
after some time. Work that ends before then is killed as soon as it has been acknowledged.
"""
import os
import random
import time

import pytest

from fault_support import Faults, faulty, hits, spawn, totals
from support import pick, wait_for

KEPT, MORE = 3, 12


class Round:
    def __init__(self, seed, daemons, fleets, sample):
        self.dice = random.Random(seed)
        self.daemons, self.fleets, self.sample = daemons, fleets, sample

    def kill_during(self, victim, steps, daemon, *command, linger=0):
        """Gives whether the command was acknowledged. The work takes about `steps` on the disk."""
        timed = self.dice.random() < 0.25
        if not timed:
            victim.faults.set("kill", self.dice.randint(1, steps))
        with spawn(daemon, *command) as running:
            if timed:
                time.sleep(self.dice.uniform(0, 0.2))
            else:
                wait_for(lambda: running.poll() is not None or victim.process.poll() is not None)
                time.sleep(linger)
            print("killed by", "the clock" if victim.process.poll() is None else "a step")
            victim.kill()
            victim.faults.clear("kill")
            victim.start()
        return running.returncode == 0

    def primed(self, *flags):
        daemon = faulty(self.daemons, *flags)
        daemon.cli("import", "--app", "a", self.sample(KEPT))
        daemon.cli("prime", "--app", "a")
        return daemon

    def fleet(self):
        fleet = self.fleets(start=False)
        fleet.faults = Faults(fleet, fleet.root / "faults")
        builder = self.primed()
        builder.cli("join", fleet.start().invite("builder"))
        builder.cli("sync")
        builder.cli("import", "--app", "a", self.sample(MORE))
        reader = faulty(self.daemons, "--no-compile")
        reader.cli("join", fleet.invite("reader"))
        return fleet, builder, reader


def importing(round):
    daemon = round.primed()
    archive = round.sample(5000)
    if round.kill_during(daemon, 5, daemon, "import", "--app", "b", archive):
        assert totals(daemon)["b"] == 5000
    assert hits(daemon) == KEPT and daemon.json("check")["damaged"] == 0
    daemon.cli("import", "--app", "b", archive)
    assert totals(daemon) == {"a": KEPT, "b": 5000}
    return daemon


def priming(round):
    daemon = round.primed()
    daemon.cli("import", "--app", "a", round.sample(MORE))
    done = round.kill_during(daemon, 5, daemon, "prime", "--app", "a")
    assert hits(daemon) >= (MORE if done else KEPT)
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == MORE
    return daemon


def merging(round):
    daemon = round.primed()
    for count in range(KEPT + 1, KEPT + 5):
        daemon.cli("import", "--app", "a", round.sample(count))
        if count < KEPT + 4:
            daemon.cli("prime", "--app", "a")
    # The fifth pack sets off a merge, just after the reply.
    done = round.kill_during(daemon, 14, daemon, "prime", "--app", "a", linger=0.1)
    assert hits(daemon) >= KEPT + 3 + done
    return daemon


def evicting(round):
    daemon = round.primed()
    daemon.cli("pin", "--app", "a")
    daemon.cli("import", "--app", "old", round.sample(80))
    daemon.cli("prime", "--app", "old")
    daemon.cli("import", "--app", "new", round.sample(20, "basic"))
    daemon.restart().stop()
    used = sum(path.stat().st_blocks * 512 for path in daemon.state.rglob("*"))
    daemon.flags += ["--disk-budget", used + 32768]
    if round.kill_during(daemon.start(), 16, daemon, "prime", "--app", "new"):
        assert hits(daemon, "new") == 28 and "evicting" in daemon.log()
    assert totals(daemon) == {"a": KEPT, "old": 80, "new": 28} and hits(daemon) == KEPT
    hits(daemon, "old")
    return daemon


def purging(round):
    daemon = round.primed()
    daemon.cli("import", "--app", "b", round.sample(MORE))
    daemon.cli("prime", "--app", "b")
    if round.kill_during(daemon, 14, daemon, "purge", "--app", "b", "--force"):
        assert "b" not in totals(daemon)
    assert hits(daemon) == KEPT and daemon.json("check")["damaged"] == 0
    daemon.cli("import", "--app", "b", round.sample(MORE))
    assert daemon.json("prime", "--app", "b")["ready"] == hits(daemon, "b") == MORE
    return daemon


def publishing(round, killing_fleet=False):
    fleet, builder, reader = round.fleet()
    done = round.kill_during(*((fleet, 40) if killing_fleet else (builder, 8)), builder, "sync")
    reader.cli("prefetch", "--app", "a")
    assert hits(reader) >= (MORE if done else KEPT)
    # A server forgets its leases, so the dead builder's need not run out.
    fleet.kill()
    fleet.start()
    builder.cli("sync")
    assert pick(reader.json("prefetch", "--app", "a"), "total", "ready") == (MORE, MORE)
    return builder


def serving(round):
    return publishing(round, killing_fleet=True)


def fetching(round):
    _, builder, reader = round.fleet()
    builder.cli("sync")
    if round.kill_during(reader, 30, reader, "prefetch", "--app", "a"):
        assert hits(reader) == MORE
    assert reader.json("prefetch", "--app", "a")["ready"] == hits(reader) == MORE
    return reader


WORK = [importing, priming, merging, evicting, purging, publishing, serving, fetching]


@pytest.mark.parametrize("seed", range(int(os.environ.get("VKWARM_CRASH_ROUNDS", len(WORK)))),
                         ids=lambda seed: f"{WORK[seed % len(WORK)].__name__}-{seed}")
def test_kill(daemons, fleets, sample, seed):
    daemon = WORK[seed % len(WORK)](Round(seed, daemons, fleets, sample))
    assert daemon.json("check")["damaged"] == 0 and "rebuilt" not in daemon.log()
    assert not daemon.json("quarantine")["crashers"]
