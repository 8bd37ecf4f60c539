"""The order in which programs first ask for pipelines."""
import pytest

from client_support import paused_daemons  # noqa: F401
from fault_support import Client, Refused
from gameload_support import Gameload
from support import RADV
from targets_support import member

FIRST_USES, GET_FIRST_USES = 27, 28


def order(daemon):
    with Client(daemon, Gameload.APP) as client:
        names = b"".join(client.call(GET_FIRST_USES)[1])
    return [names[at:at + 32] for at in range(0, len(names), 32)]


def test_the_earliest_place_of_any_run_is_kept(daemons, gameload):
    daemon, other = daemons(), daemons()
    gameload.prime(daemon, "whole", "count=8")
    gameload.record(other, "whole", "count=8", "reverse")
    forwards = order(daemon)
    assert len(forwards) == 8 and order(other) == forwards[::-1]

    gameload.play(daemon.env, "whole", "first=7", "count=1", "strict")
    after = order(daemon.restart())
    assert set(after[:2]) == {forwards[0], forwards[7]} and after[2:] == forwards[1:7]

    daemon.cli("purge", "--app", gameload.APP, "--force")
    gameload.record(daemon, "whole", "first=3", "count=1")
    assert order(daemon) == [forwards[3]]


def test_only_the_recipes_of_the_app_have_a_place(daemons, gameload):
    daemon = daemons()
    gameload.record(daemon, "whole", "count=1")
    before = order(daemon)
    with Client(daemon, gameload.APP) as client:
        client.call(FIRST_USES, {1: bytes(32)})
        with pytest.raises(Refused, match="33 bytes are no list of hashes"):
            client.call(FIRST_USES, {1: bytes(33)})
    assert order(daemon) == before


def test_the_order_travels_and_builders_follow_it(daemons, fleet, gameload, tmp_path):
    """The recipes come first, from an archive, and the order only when somebody plays."""
    elsewhere, player = daemons(), member(daemons, fleet, "reporter", RADV)
    gameload.record(elsewhere)
    elsewhere.cli("export", "--app", gameload.APP, "-o", tmp_path / "game.foz")
    player.cli("import", "--app", gameload.APP, tmp_path / "game.foz")
    player.cli("sync")
    gameload.record(player, "whole", "first=40", "count=3", "reverse")
    player.cli("sync")
    assert player.json("sync")["bytes_sent"] < 1000, "it is sent once"

    reader = member(daemons, fleet, "reader", RADV)
    reader.cli("prefetch", "--app", gameload.APP)
    assert len(order(player)) == 3 and order(reader) == order(player)
    leased = fleet.member("builder").lease(gameload.APP, fleet.reported_target(), 200)
    places = [[use[:32] for use in leased].index(recipe) for recipe in order(player)]
    assert places[0] < 32, "among those with its last shader, which come first"
