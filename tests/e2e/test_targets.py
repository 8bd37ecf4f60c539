"""A game's driver need not be the daemon's: Mesa has rules for games, and players have options."""
import pytest

from support import NVK26, RADV22_SHIM, RADV25_SHIM, RADV26, pick
from targets_support import PIPELINES, RADV25_RULES, Game, member, publish

RULES = pytest.mark.parametrize("driver, names", [
    (RADV25_RULES, {"APPLICATION": "DOOM"}), (NVK26, {"ENGINE": "vkd3d"})], ids=["DOOM", "vkd3d"])


@RULES
def test_a_game_with_a_rule_is_warm_on_its_second_run(daemons, gameload, driver, names):
    daemon, game = daemons(driver), Game(gameload, variables=names)
    game.record(daemon)
    game.await_ready(daemon)
    assert game.hits(daemon) == PIPELINES
    assert game.hits(daemon.restart()) == PIPELINES
    assert pick(daemon.json("prime", "--app", "game"), "ready", "compiled") == (PIPELINES, 0)
    assert daemon.json("verify", "--app", "game")["hits"] == PIPELINES


@RULES
def test_a_game_with_a_rule_is_warm_on_a_readers_first_run(daemons, fleet, gameload, driver, names):
    game = Game(gameload, variables=names)
    builder = member(daemons, fleet, "builder", driver)
    publish(game, member(daemons, fleet, "reporter", driver), builder)
    built = {item["target"]: item["ready"] for item in fleet.coverage("game")["targets"]}
    assert built.pop(builder.json("status")["devices"][0]["target"], 0) == 0
    assert list(built.values()) == [PIPELINES]
    assert builder.json("sync")["compiled"] == 0

    reader = member(daemons, fleet, "reader", driver)
    assert pick(reader.json("prefetch", "--app", "game"), "ready", "compiled") == (PIPELINES, 0)
    assert game.hits(reader) == PIPELINES
    assert game.hits(member(daemons, fleet, "reader", driver)) == PIPELINES, "with no prefetch"


@pytest.mark.parametrize("command", [["prefetch", "--app", "game"], ["sync"]], ids=lambda c: c[0])
def test_blobs_are_fetched_for_a_driver_that_the_daemon_cannot_load(daemons, fleet, gameload,
                                                                    command):
    game = Game(gameload, driver=RADV25_SHIM)
    player = member(daemons, fleet, "reporter", RADV22_SHIM, "--workers", "1")
    publish(game, player)
    assert "Mesa 25" in " ".join(item["driver"] for item in fleet.json("status")["unserved"])
    cold = player.json("prefetch", "--app", "game", status=1)
    assert cold["ready"] == 0 and "no builder serves" in cold["note"] and "Mesa 25" in cold["note"]

    member(daemons, fleet, "builder", RADV25_SHIM).cli("sync")
    player.cli(*command)
    fleet.stop()
    assert game.entry(player)["ready"] == game.hits(player) == PIPELINES


TUNED = {"RADV_PERFTEST": "cswave32,gewave32", "RADV_DEBUG": "nongg"}


@pytest.mark.parametrize("driver", [RADV25_SHIM, RADV26], ids=str)
@pytest.mark.parametrize("app", ["game", "tuned"], ids=["one app", "two apps"])
def test_a_tuned_and_a_plain_game_are_warm_from_one_daemon(daemons, gameload, driver, app):
    daemon, plain, tuned = daemons(driver), Game(gameload), Game(gameload, app, TUNED)
    plain.record(daemon)
    plain.await_ready(daemon)
    tuned.record(daemon)
    assert daemon.json("prime", "--app", app)["ready"] == PIPELINES
    assert plain.hits(daemon.restart()) == tuned.hits(daemon) == PIPELINES
    assert daemon.json("verify", "--app", app)["hits"] == PIPELINES


@pytest.mark.parametrize("driver", [RADV25_SHIM, RADV26], ids=str)
def test_a_builders_own_options_do_not_spoil_its_blobs(daemons, fleet, gameload, driver):
    plain, tuned = Game(gameload), Game(gameload, "tuned", {"RADV_DEBUG": "nongg"})
    reporter = member(daemons, fleet, "reporter", driver)
    plain.record(reporter)
    publish(tuned, reporter, member(daemons, fleet, "builder", driver, env=TUNED))
    reader = member(daemons, fleet, "reader", driver)
    assert plain.hits(reader) == tuned.hits(reader) == PIPELINES
