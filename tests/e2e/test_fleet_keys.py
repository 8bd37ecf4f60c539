"""Heads and invites that expire, keys that are rotated, lost or stolen, and a fleet that moves."""
import json
import shutil
import time

import pytest

import support
from fleet_support import Member, Relay, decode, serving
from trust_support import (APP, EPOCH, EXPIRES, ISSUED, ROOTS, SEQUENCE,  # noqa: F401
                           fleet_status, grow, hits, hits_offline, invite_again, join,
                           public_invite, refusal, rewrite_head)

# flake8: noqa: F811
DAY_MS = 86400000


@pytest.fixture
def builder(join, grow):
    daemon = join("builder", "builder")
    grow(daemon, 2)
    return daemon


@pytest.fixture
def site(fleet, builder, tmp_path):
    fleet.cli("publish", "--app", APP)
    fleet.cli("mirror", tmp_path / "site", "--published")
    return tmp_path / "site"


@pytest.fixture
def player(fleet, join, site):
    """It has the public invite, and reads the site."""
    daemon = join("reader", invite=public_invite(fleet, "--mirror", site))
    assert hits(daemon) == 2
    return daemon


@pytest.fixture
def copy(fleet, fleets):
    """copy() is a second fleet with the first one's keys and data, as a thief would have it."""
    def make():
        other = fleets(start=False, init=False)
        fleet.cli("backup", other.folder)
        return other

    return make


def test_a_frozen_mirror_expires_and_is_renewed_with_no_server(fleet, builder, grow, site, player):
    assert time.time() - 600 < fleet_status(player)["head_issued"] <= time.time()
    grow(builder, 4)
    fleet.stop()
    fleet.cli("mirror", site)
    then = int(time.time()) * 1000 - 400 * DAY_MS
    rewrite_head(site / "v1/head", fleet.folder / "keys/head.key",
                 {ISSUED: then, EXPIRES: then + 30 * DAY_MS})
    assert "head expired on" in player.cli("sync").stdout
    assert hits(player) == 2

    frozen = site.rename(site.with_name("away"))
    assert support.pick(fleet_status(player.restart()), "head_issued", "head_expires") == (
        then // 1000, then // 1000 + 30 * 86400)
    shown = player.cli("status").stdout
    assert "400.0 days old" in shown and "head expired on" in shown
    assert hits_offline(player) == 2

    frozen.rename(site)
    fleet.cli("mirror", site)
    assert hits(player) == 4 and fleet_status(player)["problem"] == ""


def test_a_quiet_server_renews_its_head(fleets):
    fleet = fleets(start=False)
    fleet.set("head_lifetime", "3s")
    reader = fleet.start().member("reader")
    first, tag = reader.head(), reader.send("v1/head").headers["etag"]
    assert first[EXPIRES][0] - first[ISSUED][0] == 3000
    support.wait_for(lambda: reader.send("v1/head", If_None_Match=tag).status == 200, "a new head")
    later = reader.head()
    assert later[EXPIRES] > first[EXPIRES] and later[SEQUENCE] == first[SEQUENCE]


def test_an_expired_public_invite_takes_revocations_and_nothing_else(fleet, site, player):
    invite = json.loads(public_invite(fleet, "--mirror", site, "--expires", "90d").read_text())
    player.invite.write_text(json.dumps(invite))
    player.cli("join", player.invite)
    player.stop()
    for path in (player.invite, player.state / "fleet/membership"):
        path.write_text(path.read_text().replace(str(invite["expires"]), "1000"))
    assert "has expired" in player.start().cli("join", player.invite, status=1).stderr
    assert "has expired" in refusal(player) and hits_offline(player) == 2
    fleet.cli("revoke", "--name", "builder")
    fleet.cli("mirror", site)
    assert "has expired" in refusal(player) and hits_offline(player) == 0


def test_members_follow_rotations_with_no_new_invite(fleet, join, grow, builder, site, player):
    reader, unused = join("reader"), fleet.invite("reader")
    for count, keys in enumerate([["--head"], ["--authority"], ["--head", "--authority"]], 3):
        before = {name: (fleet.folder / f"keys/{name[2:]}.key").read_text() for name in keys}
        fleet.cli("rotate", *keys)
        assert all((fleet.folder / f"keys/{name[2:]}.key").read_text() != old
                   for name, old in before.items())
        grow(builder, count)
        assert hits(reader) == count
    fleet.cli("revoke", "--name", "builder")
    assert hits(reader) == 0
    grow(join("builder", "successor"), 6)
    fleet.cli("mirror", site)
    assert hits(reader) == hits(player) == hits(join("reader", invite=unused)) == 6


def test_a_lost_head_key_is_replaced(fleet, join, grow, builder):
    fleet.stop()
    (fleet.folder / "keys/head.key").unlink()
    assert "rotate --head" in fleet.cli("status", status=1).stderr
    fleet.cli("rotate", "--head")
    fleet.start()
    grow(builder, 3)
    assert hits(join("reader")) == 3


def test_a_stolen_head_key_is_worthless_after_a_rotation(fleet, grow, builder, site, player, copy):
    stolen = copy().folder / "keys/head.key"
    rewrite_head(site / "v1/head", stolen, {EPOCH: 1 << 62, SEQUENCE: 1 << 62})
    player.cli("sync")
    forged = (site / "v1/head").read_bytes()

    fleet.cli("rotate", "--head", "--stolen")
    grow(builder, 3)
    fleet.cli("mirror", site)
    assert hits(player) == 3
    player.restart()
    rewrite_head(site / "v1/head", stolen, {})
    assert "bad signature" in refusal(player)
    (site / "v1/head").write_bytes(forged)
    assert "stolen key" in refusal(player) and hits_offline(player) == 3


def test_a_stolen_authority_loses_its_builders_at_a_rotation(fleet, join, grow, site, player, copy):
    thief = copy()
    thief.set("url", thief.url)
    grow(join("builder", invite=thief.start().invite("builder", "stranger")), 4)
    thief.cli("mirror", site)
    assert hits(player) == 4

    assert "any that is not yours: builder\n" in fleet.cli("rotate", "--authority", "--stolen").stdout
    fleet.cli("mirror", site)
    assert hits(player) == 2

    thief.cli("rotate", "--authority", "--stolen")
    (site / "v1/head").unlink()
    thief.cli("mirror", site)
    assert "stolen key" in refusal(player) and hits_offline(player) == 2


def test_a_machine_that_followed_a_thief_comes_back_by_a_new_invite(fleet, join, grow, site, player,
                                                                    copy):
    thief = copy()
    thief.set("url", thief.url)
    thief.cli("rotate", "--authority", "--stolen")
    grow(join("builder", invite=thief.start().invite("builder", "stranger")), 4)
    thief.cli("restored", "--above", str(1 << 60))
    thief.cli("mirror", site)
    assert hits(player) == 4

    fleet.cli("rotate", "--authority", "--stolen")
    (site / "v1/head").unlink()
    fleet.cli("mirror", site)
    assert "stolen key" in refusal(player)
    player.cli("join", public_invite(fleet, "--mirror", site))
    assert hits(player) == 2


def test_a_lost_authority_takes_new_invites_and_no_new_builds(fleet, join, builder):
    reader = join("reader", "reader")
    assert hits(reader) == 2
    (fleet.folder / "keys/authority.key").unlink()
    assert "takes the authority's key" in fleet.cli("rotate", "--authority", status=1).stderr
    fleet.cli("rotate", "--authority", "--lost")
    assert "needs a new invite" in refusal(reader) and hits_offline(reader) == 2
    reader.cli("join", invite_again(fleet, "reader"))
    assert hits(reader) == hits(join("reader")) == 2


@pytest.mark.parametrize("fate", ["lost", "stolen"])
def test_the_key_behind_tokens_is_replaced(fleet, fate):
    old = fleet.member("reader", "deck")
    fleet.stop()
    if fate == "lost":
        (fleet.folder / "keys/token.key").unlink()
    fleet.cli("rotate", "--tokens")
    fleet.start()
    assert old.send("v1/head").status == 401
    assert Member(invite_again(fleet, "deck")).send("v1/head").status == 200


def test_a_rotation_that_is_killed_leaves_a_fleet_that_members_follow(fleet, join):
    reader, faults = join("reader"), fleet.root / "faults"
    faults.mkdir()
    environment = support.foreign({**fleet.env, "FAULTS": str(faults),
                                   "LD_PRELOAD": str(support.PROGRAMS / "libfaults.so")})
    for step in range(1, 100):
        (faults / "kill").write_text(str(step))
        done = support.run("vkwarm-fleet", "rotate", fleet.folder, "--head", "--authority",
                           env=environment, status=None)
        fleet.invite("builder")
        reader.cli("sync")
        if done.returncode == 0:
            break
    assert step > 3 and done.returncode == 0
    assert len(decode((fleet.folder / "storage/v1/head").read_bytes()[5:-64])[ROOTS]) > 1


def test_members_follow_the_fleet_to_another_url(fleets, join, grow):
    with serving(Relay()) as old, serving(Relay()) as new:
        fleet = fleets(url_port=old.port)
        old.upstream, new.upstream, new.budget = fleet.port, fleet.port, 0
        reporter = join("reporter", invite=fleet.invite("reporter"))
        url = f"https://127.0.0.1:{new.port}"
        fleet.cli("move", "--url", url)
        for count in (1, 2):
            grow(reporter, count)
        assert fleet_status(reporter)["url"] == fleet.url

        old.budget, new.budget = 0, None
        grow(reporter, 3)
        assert fleet.coverage(APP)["total"] == 3 and fleet_status(reporter)["url"] == url

        old.budget, new.budget = None, 0
        assert url in refusal(reporter.restart()) and fleet_status(reporter)["url"] == url


@pytest.mark.parametrize("fate", ["lost", "stolen"])
def test_members_follow_a_new_certificate_authority_and_drop_the_old(fleet, join, tmp_path, fate):
    reader = join("reader")
    old = shutil.copytree(fleet.folder / "tls", tmp_path / "tls")
    if fate == "lost":
        (fleet.folder / "tls/ca.key").unlink()
    fleet.cli("move", "--new-ca")
    for _ in range(2):
        reader.cli("sync")
    fleet.cli("renew")
    fleet.stop()
    fleet.start()
    reader.cli("sync")
    assert fleet.member("reader").send("v1/head").status == 200

    fleet.stop()
    shutil.copytree(old, fleet.folder / "tls", dirs_exist_ok=True)
    fleet.start()
    assert "certificate" in refusal(reader)


def test_a_released_member_syncs_until_a_key_changes_and_again_once_upgraded(
        fleet, join, grow, builder, released_daemons):
    reader = join("reader", daemons=released_daemons)
    reporter = join("reporter", "tester", daemons=released_daemons)
    reporter.cli("join", invite_again(fleet, "tester"))
    fleet.cli("publish", "--app", APP)
    fleet.cli("move", "--url", fleet.url)
    fleet.cli("restored")
    grow(reporter, 3)
    builder.cli("sync")
    assert hits(reader) == 3

    fleet.cli("rotate", "--head")
    grow(builder, 4)
    assert "bad signature" in refusal(reader) and hits_offline(reader) == 3
    reporter.cli("join", invite_again(fleet, "tester"))
    assert hits(reporter) == 4
    reader.bin = support.BIN
    assert hits(reader.restart()) == 4


def test_a_released_fleet_is_published_and_rotated(pinned, join):
    fleet = pinned.fleet.start()
    reader = pinned.daemon.start()
    reader.cli("sync")
    fleet.cli("publish", "--app", APP)
    fleet.cli("rotate", "--head", "--authority")
    reader.cli("sync")
    anyone = join("reader", invite=public_invite(fleet))
    assert [app["name"] for app in anyone.json("apps", "--fleet")["apps"]] == [APP]
    assert Member(invite_again(fleet, "builder")).send("v1/head").status == 200
    assert fleet.json("check")["damaged"] == 0
