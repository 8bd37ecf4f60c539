"""What the last release stored opens whole, and its programs work with today's."""
import pytest

import support
from client_support import APP, Played, closing_counts, settle
from fault_support import hits
from fleet_support import Member, public
from release_support import PINNED_DRIVER, SYNC_WHEN_TOLD
from support import PROGRAMS, RADV22, RADV25, pick

EXAMPLE = "vkwarm-example"


def by_name(items, *fields):
    return {item["name"]: pick(item, *fields) for item in items}


def test_the_released_state_folder_opens_whole(pinned):
    daemon, said = pinned.daemon.start(), pinned.said
    fields = "total", "pinned", "disabled", "subscribed"
    assert by_name(daemon.json("apps")["apps"], *fields) == by_name(said["apps"], *fields) == {
        "game": (8, True, False, True), EXAMPLE: (8, True, False, False),
        "disabled": (8, False, True, False)}
    assert pick(daemon.json("check"), "damaged", "objects", "blobs") == (
        0, *pick(said["check"], "objects", "blobs"))
    assert daemon.json("stats", "--app", EXAMPLE)["hits"] == said["hits"] == 8
    found = daemon.json("lookup", "--app", EXAMPLE, "--alias", said["alias"])
    assert found["module"] == said["module"]
    assert pinned.fleet.url in daemon.json("status")["fleet"]
    assert "damaged" not in daemon.log()


def test_the_released_blobs_still_hit_and_can_be_revoked(pinned, released_daemons, daemons):
    # The release judges this, so that a change to the names of targets cannot skip the test.
    if released_daemons(PINNED_DRIVER).json("status")["devices"][0]["target"] != (
            pinned.said["target"]):
        pytest.skip("the blobs are for another build of the driver")
    player = pinned.daemon.start()
    assert hits(player, "game") == hits(player, EXAMPLE) == 8
    played = Played(support.BIN / EXAMPLE, env=player.env, layer=False)
    assert played.lines == ["8 pipelines: 8 from the cache, 0 shaders generated"]
    assert (played.cached, played.compiled) == (8, 0)

    pinned.fleet.start()
    reader = daemons(PINNED_DRIVER, "--no-compile")
    reader.cli("join", pinned.invites / "reader")
    assert reader.json("prefetch", "--app", "game")["ready"] == hits(reader, "game") == 8
    pinned.fleet.cli("revoke", "--name", "builder")
    player.cli("sync")
    assert (hits(player, "game"), hits(player, EXAMPLE)) == (0, 8)


def test_the_released_fleet_folder_opens_whole(pinned, sample):
    fleet, said = pinned.fleet.start(), pinned.said["fleet"]
    assert fleet.json("check")["damaged"] == 0
    status = fleet.json("status")
    for part, fields in [("apps", ["pinned", "total", "recipes", "modules", "bytes"]),
                         ("members", ["role", "invited", "revoked", "last_seen"])]:
        assert by_name(status[part], *fields) == by_name(said[part], *fields)
    assert all(by_name(status["members"], "last_seen")[name][0] for name in ("player", "builder"))
    for app in ("game", EXAMPLE):
        (target_blobs,) = fleet.coverage(app)["targets"]
        assert pick(target_blobs, "target", "ready", "missing") == (pinned.said["target"], 8, 0)

    revoked, reader = Member(pinned.invites / "revoked"), Member(pinned.invites / "reader")
    assert revoked.send("v1/head").status == 403
    assert public(revoked.key) in reader.send("v1/head").body

    player = pinned.daemon.start()
    player.cli("import", "--app", "game", sample(3))
    player.cli("sync")
    assert fleet.coverage("game")["recipes"] == 11
    assert "damaged" not in fleet.log()


@pytest.mark.parametrize("driver", [RADV22, RADV25], ids=str)
def test_the_released_layer_gets_hits(release, daemons, driver):
    daemon = daemons(driver)
    daemon.cli("pause")

    def play():
        played = Played(release / "vkwarm", "run", "--", PROGRAMS / "player", "modules:0:3",
                        "graphics:0", env=daemon.env, layer=False)
        return *closing_counts(played.done.stderr), played.cached, played.compiled

    assert play() == (0, 4, 0, 4)
    settle(daemon, APP, total=4)
    assert play() == (4, 0, 4, 0)


def test_the_released_library_gets_hits(release, daemon):
    linked = support.run("ldd", release / EXAMPLE, env=daemon.env).stdout
    assert str(release.parent / "lib/libvkwarm.so.0") in linked
    assert Played(release / EXAMPLE, env=daemon.env, layer=False).compiled == 8
    settle(daemon, EXAMPLE, total=8)
    second = Played(release / EXAMPLE, env=daemon.env, layer=False)
    assert second.lines == ["8 pipelines: 8 from the cache, 0 shaders generated"]
    assert (second.cached, second.compiled) == (8, 0)


def test_the_released_command_drives_todays_daemon(release, daemon, env, tmp_path):
    support.run(release / "vkwarm-sample", tmp_path / "in.foz", "basic", env=env)
    daemon.bin = release
    assert daemon.json("import", "--app", "a", tmp_path / "in.foz")["pipelines"] == 8
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == 8
    daemon.cli("pin", "--app", "a")
    assert by_name(daemon.json("apps")["apps"], "ready", "pinned") == {"a": (8, True)}
    assert daemon.json("export", "--app", "a", "--format", "foz", "-o",
                       tmp_path / "out.foz")["pipelines"] == 8
    assert daemon.json("check")["damaged"] == 0
    daemon.cli("purge", "--app", "a", "--force")
    assert daemon.json("status")["apps"] == 0


@pytest.mark.parametrize("released", ["builder", "reader"])
def test_a_released_daemon_syncs_with_todays_fleet(released, released_daemons, daemons, fleet,
                                                   sample):
    def member(role, *flags):
        daemon = (released_daemons if role == released else daemons)(
            PINNED_DRIVER, *SYNC_WHEN_TOLD, *flags)
        daemon.cli("join", fleet.invite(role, role))
        return daemon

    builder, reader = member("builder"), member("reader", "--no-compile")
    builder.cli("import", "--app", "a", sample("basic"))
    builder.cli("sync")
    assert reader.json("prefetch", "--app", "a")["ready"] == hits(reader) == 8
    fleet.cli("revoke", "--name", "builder")
    reader.cli("sync")
    assert hits(reader) == 0
