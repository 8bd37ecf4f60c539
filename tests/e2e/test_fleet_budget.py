"""A fleet's disk: collection, budgets, and what the operator does to an app."""
import os
import random

import pytest

import support
from fleet_support import Pipeline, Target, decode, encode

PIPELINES = [Pipeline(number) for number in range(12)]
CURRENT, OLD = Target(1), Target(2)
SHELF = 1 << 20


def du(path):
    return int(support.run("du", "-sB1", path, env=os.environ).stdout.split()[0])


def objects(fleet):
    return {path.relative_to(fleet.folder / "storage")
            for path in (fleet.folder / "storage").glob("v1/apps/*/*")}


def play(member, machine, **hits):
    apps = [encode({1: app, 3: count}) for app, count in hits.items()]
    body = encode({1: bytes([machine]) * 16, 2: CURRENT.message, 3: apps})
    assert member.send("v1/report", body).status == 200


def fill(builder, app, target=CURRENT, pipeline=0, size=SHELF, status=200):
    return builder.publish(app, target, [PIPELINES[pipeline].use], status, random.randbytes(size))


def shelves(fleet):
    return {(app["name"], "old" if target_blobs["target"] == OLD.name.hex() else "current")
            for app in fleet.json("status")["apps"] for target_blobs in app["targets"]}


@pytest.fixture
def limited(fleets):
    """limited(apps, setting=value) gives a fleet, and a builder that has reported the apps."""
    def make(apps, **settings):
        fleet = fleets(start=False)
        for name, value in settings.items():
            fleet.set(name, value)
        builder = fleet.start().member("builder")
        for app in apps:
            builder.report(app, PIPELINES)
        play(builder, 0)
        return fleet, builder

    return make


def test_a_server_collects_by_itself_but_not_at_once(limited, tmp_path):
    fleet, builder = limited(["game"])
    for pipeline in range(12):
        fill(builder, "game", pipeline=pipeline, size=100)
    fleet.cli("mirror", tmp_path / "mirror")
    needed = {path.relative_to(tmp_path / "mirror") for path in tmp_path.glob("mirror/v1/apps/*/*")}
    everything = objects(fleet)
    assert len(everything) > 2 * len(needed)
    fleet.stop()
    unused = fleet.folder / "storage/upkeep/unused"
    unused.unlink(missing_ok=True)
    draft = fleet.object_path("game", b"").joinpath(".draft-left")
    draft.touch()
    os.utime(draft, (0, 0))
    fleet.start()
    support.wait_for(unused.exists, "the first round")
    assert objects(fleet) == everything and unused.read_bytes()[:6] == b"VKWU\1\x08"
    fleet.stop()
    fleet.set("collect_seconds", 1)
    fleet.start()
    support.wait_for(lambda: objects(fleet) == needed, "the second round")


def test_an_app_with_a_damaged_list_is_not_collected(limited):
    fleet, builder = limited(["game"])
    fleet.object_path("game", builder.manifest("game")[3][0]).write_bytes(b"damaged")
    before = objects(fleet)
    assert "leaving an app uncollected" in fleet.cli("collect").stderr
    assert objects(fleet) == before


def test_old_targets_go_first_then_unused_apps_and_never_pinned_ones(limited):
    fleet, builder = limited(["pinned", "idle", "played", "new"], disk_budget='"4.7 MiB"')
    fleet.cli("pin", "--app", "pinned")
    fill(builder, "pinned", OLD)
    fill(builder, "played")
    fill(builder, "idle")
    fill(builder, "played", OLD)
    play(builder, 1, played=1)
    play(builder, 2, new=1)
    kept = {("pinned", "old"), ("new", "current")}
    for pipeline, others in enumerate([["idle", "played"], ["played"], []]):
        fill(builder, "new", pipeline=pipeline)
        assert shelves(fleet) == kept | {(app, "current") for app in others}
        assert du(fleet.folder / "storage") <= 4.7 * SHELF
    assert b"disk_budget of 4.7 MiB is spent" in fill(builder, "new", pipeline=3, status=507)
    assert shelves(fleet) == kept

    status = fleet.json("status")
    assert [app["total"] for app in status["apps"]] == [len(PIPELINES)] * 4
    assert status["disk_bytes"] == pytest.approx(du(fleet.folder / "storage"), rel=0.05)
    for app in status["apps"]:
        assert app["disk_bytes"] == pytest.approx(du(fleet.object_path(app["name"], b"")), rel=0.05)

    # Builders would otherwise refill it at once, for ever.
    assert fleet.coverage("idle")["evicted"] and not builder.lease("idle", CURRENT, 1)
    play(builder, 3, idle=1)
    assert builder.lease("idle", CURRENT, 1)
    fleet.cli("unpin", "--app", "pinned")
    fill(builder, "new", pipeline=3)
    assert shelves(fleet) == {("new", "current")}


def test_nothing_is_evicted_in_vain_or_for_a_less_used_app(limited):
    fleet, builder = limited(["older", "small", "newer"], disk_budget="1.6M")
    fill(builder, "small")
    fill(builder, "newer", size=2 * SHELF, status=507)
    fill(builder, "older", status=507)
    assert shelves(fleet) == {("small", "current")}


def test_an_app_budget_touches_only_that_app(limited):
    fleet, builder = limited(["other", "game"], app_budget="1.5M")
    fill(builder, "other", OLD)
    fill(builder, "game", OLD)
    fill(builder, "game")
    assert b"app_budget" in fill(builder, "game", pipeline=1, status=507)
    assert shelves(fleet) == {("other", "old"), ("game", "current")}


def test_a_lowered_budget_takes_effect_and_a_full_fleet_can_revoke(limited):
    fleet, builder = limited(["game"])
    fill(builder, "game")
    fleet.stop()
    fleet.set("disk_budget", "1K")
    fleet.start()
    support.wait_for(lambda: "evicted" in fleet.log(), "the eviction")
    builder.report("more", PIPELINES, status=507)
    assert fleet.coverage("game")["total"] == len(PIPELINES) and not shelves(fleet)
    fleet.cli("revoke", "--name", builder.invite["name"])
    fleet.set("disk_budget", "lots")
    assert "is not a size" in fleet.cli("status", status=1).stderr


def test_purge_frees_the_disk_and_keeps_a_disabled_app_out(limited):
    fleet, builder = limited(["game", "other"])
    fill(builder, "game")
    assert 'no app "gmae"' in fleet.cli("purge", "--app", "gmae", status=1).stderr
    fleet.cli("purge", "--app", "game", "--app", "other", status=2)
    fleet.cli("disable", "--app", "game")
    assert b"disabled" in fill(builder, "game", pipeline=1, status=403)
    fleet.cli("pin", "--app", "game")
    assert {(*app[3], *app[4]) for app in map(decode, builder.head()[6])} == {(), (1, 1)}
    assert not builder.lease("game", CURRENT, 1)
    assert fleet.json("purge", "--app", "game")["bytes_removed"] > SHELF
    assert support.pick(fleet.coverage("game"), "total", "disabled") == (0, True)
    builder.report("game", PIPELINES, status=403)
    fleet.cli("purge", "--app", "other")
    assert not fleet.coverage("other") and len(objects(fleet)) == 1
    fleet.cli("enable", "--app", "game")
    builder.report("game", PIPELINES[:2])
    assert len(builder.lease("game", CURRENT, 10)) == 2


def test_a_daemon_keeps_what_a_fleet_has_disabled_until_it_is_enabled(fleet, daemons, sample):
    fleet.cli("disable", "--app", "game")
    daemon = daemons(support.RADV, "--no-compile")
    daemon.cli("join", fleet.invite("reporter"))
    for app in ("game", "other"):
        daemon.cli("import", "--app", app, sample(1))
    daemon.cli("sync")
    assert [app["total"] for app in fleet.json("status")["apps"]] == [0, 1]
    fleet.cli("enable", "--app", "game")
    daemon.cli("sync")
    assert fleet.coverage("game")["total"] == 1
