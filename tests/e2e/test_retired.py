"""Pipelines that a game no longer asks for are skipped, and go first when space is short."""
import pytest

from client_support import paused_daemons  # noqa: F401
from fault_support import Faults
from release_support import SYNC_WHEN_TOLD
from support import RADV, pick
from targets_support import member
from test_budget import KIB, du

OLD, NEW = ["first=0", "count=16"], ["first=96", "count=16"]


def listed(daemon, *fields):
    return pick(next(app for app in daemon.json("apps")["apps"] if app["name"] == "game"), *fields)


@pytest.fixture
def play(gameload):
    """play(daemon, level, version) gives the driver's hits. It records, and compiles nothing."""
    def run(daemon, level, version=1):
        played = gameload.play({**daemon.env, "ENGINE": "DXVK", "ENGINE_VERSION": str(version)},
                               "whole", *level, "strict", app="game", status=None)
        return 16 - played["refused"]

    return run


def test_what_no_day_of_play_asks_for_is_retired_and_comes_back(daemons, play):
    daemon = daemons(RADV, "--retire-after", "2", start=False)
    faults = Faults(daemon, daemon.folder / "faults")
    daemon.flags += ["--sandbox-allow", faults.folder]
    play(daemon.start(), OLD)
    # A year away is no day of play.
    faults.set("days", 365)
    play(daemon, NEW)
    assert listed(daemon, "total", "retired") == (32, 0)
    faults.set("days", 366)
    play(daemon, NEW)
    assert listed(daemon.restart(), "total", "retired") == (16, 16)
    assert pick(daemon.json("prime", "--app", "game"), "ready", "compiled") == (16, 16)
    assert pick(daemon.json("verify", "--app", "game"), "hits", "misses") == (16, 0)

    assert play(daemon, OLD) == 0
    assert pick(daemon.json("prime", "--app", "game"), "ready", "compiled") == (32, 16)
    assert play(daemon, OLD) == 16


def test_a_version_is_retired_only_if_the_next_has_other_pipelines(daemon, play):
    play(daemon, OLD + ["count=32"], 1)
    play(daemon, OLD, 2)
    assert listed(daemon, "total", "retired") == (32, 0)
    play(daemon, NEW, 3)
    assert listed(daemon, "total", "retired") == (16, 48)
    assert "48 more are retired" in daemon.cli("apps").stdout
    daemon.cli("pin", "--app", "game")
    assert listed(daemon, "total", "retired") == (48, 0)
    daemon.cli("unpin", "--app", "game")
    play(daemon, OLD, 1)
    assert listed(daemon, "total", "retired") == (48, 0), "the player went back"


def test_what_is_retired_goes_first_and_is_told(daemon, play, sample):
    daemon.cli("import", "--app", "older", sample(40))
    daemon.cli("prime", "--app", "older")
    play(daemon, ["count=960"], 1)
    daemon.cli("prime", "--app", "game")
    play(daemon, ["first=960", "count=16"], 2)
    daemon.cli("prime", "--app", "game")
    before = listed(daemon, "bytes", "recipe_bytes")
    daemon.restart().stop()
    daemon.flags += ["--disk-budget", du(daemon) - 100 * KIB]
    daemon.start().cli("import", "--app", "newer", sample(1))
    assert "game: evicted 960 retired pipelines" in daemon.log()
    assert "960 of them were only on this machine" in daemon.log()
    assert all(now < was / 4 for now, was in zip(listed(daemon, "bytes", "recipe_bytes"), before))
    assert listed(daemon, "total", "retired") == (16, 0)
    assert play(daemon, ["first=960", "count=16"], 2) == 16
    assert daemon.json("verify", "--app", "older")["hits"] == 40
    assert daemon.json("check")["damaged"] == 0
    play(daemon, OLD, 1)
    assert daemon.json("prime", "--app", "game")["compiled"] == 16
    assert play(daemon, OLD, 1) == 16


def test_what_is_retired_is_not_fetched_until_it_is_wanted_again(daemons, fleet, play):
    reporter, builder = (member(daemons, fleet, role, RADV) for role in ("reporter", "builder"))
    player = daemons(RADV, *SYNC_WHEN_TOLD, "--no-compile")
    play(reporter, ["count=96"], 1)
    reporter.cli("sync")
    builder.cli("sync")
    play(player, NEW, 2)
    player.cli("join", fleet.invite("reader"))
    result = player.json("prefetch", "--app", "game")
    assert pick(result, "total", "ready") == (16, 0) and player.json("check")["blobs"] == 0
    whole = member(daemons, fleet, "reader", RADV).json("prefetch", "--app", "game")
    (blobs,) = fleet.coverage("game")["targets"]
    assert result["bytes_received"] < whole["bytes_received"] - blobs["bytes"] / 2

    play(player, OLD, 1)
    player.cli("sync")
    assert play(player, OLD, 1) == 16
