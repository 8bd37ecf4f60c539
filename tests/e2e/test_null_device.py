"""RADV's null device names itself as a real card does, but its blobs enable no compute units."""
import pytest

import support
from fleet_support import Target, decode, encode
from release_support import SYNC_WHEN_TOLD
from support import RADV25, RADV25_SHIM, pick
from targets_support import PIPELINES, Game, member, publish

NULL, CARD = RADV25, RADV25_SHIM


def test_one_store_keeps_the_null_device_and_the_card_apart(daemons, gameload):
    daemon = daemons(NULL)
    Game(gameload).record(daemon)
    assert daemon.json("prime", "--app", "game")["ready"] == PIPELINES
    assert Game(gameload, driver=CARD).hits(daemon) == 0
    assert Game(gameload).hits(daemon) == PIPELINES


@pytest.mark.parametrize("built_on, card_hits", [(NULL, 0), (CARD, PIPELINES)], ids=str)
def test_a_released_store_serves_only_the_device_that_filled_it(
        released_daemons, gameload, built_on, card_hits):
    daemon = released_daemons(built_on, "--no-compile")
    Game(gameload).record(daemon)
    daemon.flags = []
    assert daemon.restart().json("prime", "--app", "game")["ready"] == PIPELINES
    daemon.bin, daemon.flags = support.BIN, ["--no-compile"]
    assert Game(gameload).hits(daemon.restart(CARD)) == card_hits
    assert Game(gameload).hits(daemon.restart(NULL)) == PIPELINES - card_hits


def test_a_fleet_keeps_them_apart_for_either_release(daemons, released_daemons, fleet, gameload):
    game = Game(gameload)
    publish(game, member(daemons, fleet, "reporter", NULL), member(daemons, fleet, "builder", NULL))
    readers = [member(kind, fleet, "reader", CARD) for kind in (daemons, released_daemons)]
    for reader in readers:
        assert reader.json("prefetch", "--app", "game")["ready"] == game.hits(reader) == 0
    said = readers[0].json("prefetch", "--app", "game")["note"]
    target = readers[0].json("status")["devices"][0]["target"]
    assert f"no builder serves target {target[:12]}" in said

    member(daemons, fleet, "builder", CARD).cli("sync")
    for reader in readers:
        assert reader.json("prefetch", "--app", "game")["ready"] == game.hits(reader) == PIPELINES
    assert fleet.json("status")["unserved"] == []


@pytest.mark.parametrize("builders", [[NULL], [CARD], [CARD, NULL]], ids=["null", "card", "both"])
def test_a_released_fleet_is_sorted_out(daemons, released_daemons, release, fleets, gameload,
                                        builders):
    """With both, the list names the card, and the null device has built its second half."""
    fleet = fleets(bin=release)
    games = [Game(gameload, variables={"ENGINE": f"part {at}"}) for at in range(len(builders))]
    reporter = member(released_daemons, fleet, "reporter", CARD)
    for game, driver in zip(games, builders):
        game.hits(reporter)
        support.wait_for(lambda: game.entry(reporter).get("total") == PIPELINES)
        reporter.cli("sync")
        builder = member(released_daemons, fleet, "builder", driver)
        builder.cli("sync")
        builder.stop()
    fleet.stop()
    fleet.bin = support.BIN
    fleet.start()

    from_card = PIPELINES * builders.count(CARD)
    lists = {"Null hardware" in item["device"]: item["ready"]
             for item in fleet.coverage("game")["targets"]}
    assert lists == ({False: from_card} if from_card else {True: PIPELINES})
    for kind in (daemons, released_daemons):
        reader = member(kind, fleet, "reader", CARD)
        reader.cli("prefetch", "--app", "game")
        assert games[0].hits(reader) == from_card
        assert reader.json("check")["blobs"] == from_card
    reader = member(daemons, fleet, "reader", NULL)
    reader.cli("prefetch", "--app", "game")
    assert games[0].hits(reader) == PIPELINES - from_card


def test_a_released_builder_goes_on_for_null_devices_alone(daemons, released_daemons, fleet,
                                                           gameload):
    game = Game(gameload)
    builder = member(released_daemons, fleet, "builder", NULL)
    publish(game, member(daemons, fleet, "reporter", NULL), builder)
    assert builder.json("sync")["compiled"] == 0
    for kind, driver, hits in [(daemons, NULL, PIPELINES), (daemons, CARD, 0),
                               (released_daemons, CARD, 0)]:
        reader = member(kind, fleet, "reader", driver)
        assert reader.json("prefetch", "--app", "game")["ready"] == game.hits(reader) == hits


def test_a_card_with_other_shader_cores_gets_blobs_of_its_own(daemons, fleet, gameload):
    game = Game(gameload)
    reader = member(daemons, fleet, "reporter", CARD)
    publish(game, reader)
    cut_down = Target(message=encode({**decode(fleet.reported_target().message),
                                      10: "6 CUs of 1x1x6"}))
    other = fleet.member("builder")
    other.publish("game", cut_down, other.lease("game", cut_down, PIPELINES))
    assert reader.json("prefetch", "--app", "game")["ready"] == 0

    builder = daemons(CARD, *SYNC_WHEN_TOLD)
    builder.cli("join", fleet.invite("builder"))
    assert builder.json("sync")["compiled"] == PIPELINES
    assert reader.json("prefetch", "--app", "game")["ready"] == game.hits(reader) == PIPELINES
    assert sorted(pick(item, "layout", "ready") for item in fleet.coverage("game")["targets"]) == [
        ("6 CUs of 1x1x6", PIPELINES), ("8 CUs of 1x1x8", PIPELINES)]
