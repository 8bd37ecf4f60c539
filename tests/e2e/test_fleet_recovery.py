"""An operator's bad days, against vkwarm-fleet alone: revoking, damage, bad pipelines, quotas."""
import json
import os
import pathlib
import random
import struct
import time

import pytest

import support
from fleet_support import (ALIAS, OBJECT, USE, Member, Pipeline, Target, decode, encode, record,
                           records, sha)
from test_disk import disk  # noqa: F401

APP = "game"
TARGET = Target()
PIPELINES = [Pipeline(number) for number in range(12)]
USES = [pipeline.use for pipeline in PIPELINES]


def name_of(number):
    return USES[number].hex()[:16]


def ready(fleet, app=APP):
    return support.pick(fleet.coverage(app)["targets"][0], "ready", "missing")


def stored(member, app=APP):
    """The payload of each record among the app's recipes and SPIR-V."""
    manifest = member.manifest(app)
    return [payload for field in (3, 4) for entry in member.entries(app, manifest[field][0])
            for _, payload in records(member.get(app, entry[1][0]))]


def again(fleet, name, *flags):
    path = fleet.root / f"{name}.again"
    fleet.cli("invite", "--again", "--name", name, "-o", path, *flags)
    return Member(path)


def record_of(fleet, name):
    return fleet.folder / "storage/members" / sha(name)[:16].hex()


@pytest.fixture
def builder(fleet):
    """It has built two apps, each in two bundles."""
    member = fleet.member("builder", "first")
    for app in (APP, "other"):
        for half in (slice(0, 2), slice(2, 4)):
            member.report(app, PIPELINES[half])
            member.publish(app, TARGET, USES[half])
    return member


def test_a_damaged_app_holds_up_no_revocation_status_or_mirror(fleet, builder, tmp_path):
    fleet.cli("mirror", tmp_path / "site")
    reader = fleet.member("reader")
    listing = decode(reader.manifest("other")[5][0])[2][0]
    fleet.object_path("other", listing).unlink()
    done = fleet.cli("revoke", "--name", "first")
    assert "is missing" in done.stderr and len(reader.head()[5]) == 1
    builder.publish(APP, TARGET, USES[:1], 403)
    assert ready(fleet) == (0, 4)
    assert [item["name"] for item in fleet.json("status")["damaged"]] == ["other"]

    assert fleet.json("mirror", tmp_path / "site", "--keep-hours", "0", status=1)["apps"] == 2
    assert len(decode((tmp_path / "site/v1/head").read_bytes()[5:-64])[5]) == 1
    assert list((tmp_path / "site").rglob(listing.hex()))
    fleet.cli("check", "--repair")
    assert not fleet.json("status")["damaged"]


@pytest.mark.parametrize("role", ["reader", "builder"])
def test_a_revocation_that_is_cut_short_holds_as_soon_as_it_shows(fleet, role):
    faults = fleet.root / "faults"
    faults.mkdir()
    environment = {**fleet.env, "LD_PRELOAD": str(support.PROGRAMS / "libfaults.so"),
                   "FAULTS": str(faults)}
    seen = set()
    for step in range(1, 8):
        member = fleet.member(role, f"cut-{step}")
        assert member.send("v1/head").status == 200
        (faults / "kill").write_text(str(step))
        support.run("vkwarm-fleet", "revoke", fleet.folder, "--name", f"cut-{step}",
                    env=support.foreign(environment), status=None)
        shown = fleet.json("status")["members"][-1]["revoked"]
        seen.add((shown, member.send("v1/head").status))
    assert seen == {(False, 200), (True, 403)}


def test_an_invite_is_issued_again_and_one_revocation_ends_both(fleet, builder):
    second = again(fleet, "first")
    assert second.invite["role"] == "builder" and second.token != builder.token
    builder.report(APP, PIPELINES[4:6])
    builder.publish(APP, TARGET, USES[4:5])
    second.publish(APP, TARGET, USES[5:6])
    assert ready(fleet) == (6, 0)
    fleet.cli("revoke", "--name", "first")
    assert [member.send("v1/head").status for member in (builder, second)] == [403, 403]
    assert ready(fleet) == (0, 6)
    assert "no member in good standing" in fleet.cli("invite", "--again", "--name", "first", "-o",
                                                     "-", status=1).stderr


def test_an_invite_expires_and_can_be_renewed(fleet):
    path = fleet.root / "brief"
    fleet.cli("invite", "--role", "reader", "--name", "guest", "--expires", "2s", "-o", path)
    guest = Member(path)
    assert guest.send("v1/head").status == 200 and guest.invite["expires"] <= time.time() + 2
    support.wait_for(lambda: b"has expired" in guest.send("v1/head").body, "the invite to expire")
    assert "guest: reader, expired" in fleet.cli("status").stdout
    assert again(fleet, "guest", "--expires", "90d").send("v1/head").status == 200
    assert guest.send("v1/head").status == 403
    fleet.cli("invite", "--role", "reader", "--name", "x", "--expires", "soon", "-o", "-", status=2)


@pytest.mark.parametrize("remedy", ["invite", "revoke", "repair"])
def test_an_empty_record_costs_only_its_member(fleet, builder, remedy):
    second = fleet.member("builder", "second")
    second.report(APP, PIPELINES[4:5])
    second.publish(APP, TARGET, USES[4:5])
    record_of(fleet, "first").write_bytes(b"")
    status = json.loads(second.send("v1/status").body)
    assert [member["name"] for member in fleet.json("status")["members"]] == ["second"]
    assert "members" in status and len(fleet.json("check", status=1)["problems"]) == 1
    if remedy == "revoke":
        fleet.cli("revoke", "--name", "first")
    elif remedy == "repair":
        fleet.cli("check", "--repair")
    assert fleet.member("builder", "first").send("v1/head").status == 200
    assert builder.send("v1/head").status == 403 and ready(fleet) == (1, 4)
    assert fleet.json("check")["damaged"] == 0


@pytest.mark.parametrize("part", ["blobs", "recipes", "modules"])
def test_a_repair_drops_only_the_damaged_bundle_and_what_needs_it(fleet, builder, part):
    fleet.cli("pin", "--app", APP)
    entries = (builder.blob_entries(APP) if part == "blobs" else
               builder.entries(APP, builder.manifest(APP)[3 if part == "recipes" else 4][0]))
    fleet.object_path(APP, entries[1][1][0]).write_bytes(b"damaged")
    assert fleet.json("check", "--repair")["repaired"] == 1
    assert ready(fleet) == (2, 2 if part == "blobs" else 0) and fleet.coverage(APP)["pinned"]
    assert ready(fleet, "other") == (4, 0) and fleet.json("check")["damaged"] == 0
    builder.report(APP, PIPELINES[:4])
    assert builder.lease(APP, TARGET, 10) == USES[2:4]


def test_a_recipe_is_traced_withdrawn_and_kept_out(fleet, builder):
    reporter = fleet.member("reporter", "tester")
    linked = b"\1\12\1\12" + USES[5][:32]
    extra = [record(OBJECT, linked), record(USE, sha(linked), USES[5][32:])]
    reporter.report(APP, PIPELINES[4:7], extra=extra)
    builder.publish(APP, TARGET, USES[4:6])
    traced = fleet.json("trace", "--app", APP, "--recipe", name_of(5))
    assert [item["member"] for item in traced["senders"] + traced["blobs"]] == ["tester", "first"]

    assert fleet.json("withdraw", "--app", APP, "--recipe", name_of(5))["pipelines"] == 2
    reporter.report(APP, PIPELINES[7:8])
    assert not {PIPELINES[5].module, PIPELINES[5].recipe, linked} & set(stored(builder))
    assert ready(fleet) == (4, 3) and builder.lease(APP, TARGET, 10) == [USES[4], *USES[6:8]]
    assert reporter.offer(APP, PIPELINES[5:6]) == b""
    reporter.report(APP, PIPELINES[5:6], extra=extra)
    assert fleet.coverage(APP)["total"] == 7
    assert f"withdrawn: {name_of(5)}" in fleet.cli("status").stdout

    fleet.cli("withdraw", "--app", APP, "--recipe", name_of(5), "--undo")
    reporter.report(APP, PIPELINES[5:6], extra=extra)
    assert fleet.coverage(APP)["total"] == 9
    assert "no recipe" in fleet.cli("trace", "--app", APP, "--recipe", "0" * 8, status=1).stderr
    fleet.cli("withdraw", "--app", APP, "--recipe", "", status=2)


def test_one_targets_blob_is_withdrawn_and_not_built_again(fleet, builder):
    builder.publish(APP, Target(2), USES[:4])
    choice = ["--app", APP, "--recipe", name_of(0), "--target", TARGET.name.hex()[:8]]
    fleet.cli("withdraw", *choice)
    assert [item["ready"] for item in fleet.coverage(APP)["targets"]] == [2, 4]
    assert builder.lease(APP, TARGET, 10) == [USES[1]]
    assert b"withdrawn" in builder.publish(APP, TARGET, USES[:2], 409)
    builder.publish(APP, TARGET, USES[1:2])
    assert ready(fleet) == (3, 0)
    fleet.cli("withdraw", *choice, "--undo")
    assert builder.lease(APP, TARGET, 10) == [USES[0]]


def test_what_a_revoked_reporter_alone_sent_is_purged(fleet, builder):
    rogue, twin, honest = (fleet.member("reporter", name) for name in ("rogue", "twin", "honest"))
    alias = record(ALIAS, sha(PIPELINES[0].module), b"misleading")
    rogue.report(APP, PIPELINES[3:8], extra=[alias])
    twin.offer(APP, PIPELINES[4:7])
    honest.offer(APP, PIPELINES[4:5])
    honest.report(APP, [PIPELINES[5], PIPELINES[8]])
    assert 'revoke "rogue" first' in fleet.cli("purge", "--name", "rogue", status=1).stderr
    for name in ("rogue", "twin"):
        fleet.cli("revoke", "--name", name)
    assert fleet.json("purge", "--name", "rogue")["pipelines"] == 2
    left = stored(builder)
    assert [n for n, pipeline in enumerate(PIPELINES) if pipeline.module in left] == [
        0, 1, 2, 3, 4, 5, 8]
    assert not any(b"misleading" in payload for payload in left)
    assert ready(fleet) == (4, 3) and fleet.json("check")["damaged"] == 0


def bulky(size):
    return record(OBJECT, struct.pack("<5I", 0x07230203, 0x10000, 0, 1, 0) + random.randbytes(size))


def test_a_reporter_has_quotas_of_bytes_apps_and_requests(fleets):
    fleet = fleets(start=False)
    for name, value in [("bytes", "100K"), ("apps", 2), ("requests", 8)]:
        fleet.set(f"reporter_{name}", value)
    greedy, modest = fleet.start().member("reporter", "greedy"), fleet.member("reporter")
    greedy.report("one", [], extra=[bulky(60000)])
    assert b"reporter_bytes" in greedy.report("two", [], 507, extra=[bulky(60000)])
    greedy.report("two", PIPELINES[:1])
    assert b"reporter_apps" in greedy.report("three", PIPELINES[:1], 507)
    greedy.report("two", PIPELINES[:2])
    modest.report("three", PIPELINES[:1], extra=[bulky(60000)])
    assert fleet.json("status")["members"][0]["sent_apps"] == 2
    assert not any(decode(app)[7] for app in modest.head()[6])
    fleet.cli("purge", "--app", "one")
    greedy.report("three", [], extra=[bulky(60000)])
    greedy.offer("two", PIPELINES)
    greedy.offer("two", PIPELINES)
    assert b"reporter_requests" in greedy.post("two", "offer", {}, 429)
    assert greedy.send("v1/head").status == 200 and modest.offer("two", PIPELINES)


@pytest.mark.parametrize("popular", ["played", "published"])
def test_one_reporter_cannot_evict_a_popular_game(fleets, popular):
    def play(member, machine, app):
        body = encode({1: bytes([machine]) * 16, 2: TARGET.message, 3: encode({1: app, 3: 1})})
        assert member.send("v1/report", body).status == 200

    fleet = fleets(start=False)
    fleet.set("disk_budget", "1.6M")
    builder, rogue = fleet.start().member("builder"), fleet.member("reporter")
    builder.report(APP, PIPELINES[:1])
    builder.publish(APP, TARGET, USES[:1], filling=random.randbytes(1 << 20))
    if popular == "published":
        fleet.cli("publish", "--app", APP)
    for _ in range(2 if popular == "played" else 0):
        play(fleet.member("reader"), 0, APP)
    rogue.report("junk", PIPELINES[:1])
    for machine in range(5):
        play(rogue, machine, "junk")
    rogue.report("junk", [], 507, extra=[bulky(1 << 20)])
    builder.publish("junk", TARGET, USES[:1], 507, random.randbytes(1 << 20))
    assert ready(fleet) == (1, 0)


def test_a_full_disk_shows_and_the_operator_can_still_act(fleets, disk):  # noqa: F811
    def act(*words):
        disk.fill()
        support.run(*disk.enter, support.BIN / "vkwarm-fleet", words[0], fleet.folder, *words[1:],
                    env=fleet.env)

    fleet = fleets(start=False)
    inside = pathlib.Path(os.path.dirname(disk.filler)) / "storage"
    support.run("cp", "-r", fleet.folder / "storage", inside, env=os.environ)
    fleet.set("storage", disk.path / "storage")
    for name in ("builder", "reader"):
        invite = fleet.root / name
        support.run(*disk.enter, support.BIN / "vkwarm-fleet", "invite", fleet.folder, "--role",
                    name, "--name", name, "-o", invite, env=fleet.env)
    fleet.start(disk.enter)
    builder, reader = Member(fleet.root / "builder"), Member(fleet.root / "reader")
    for app in (APP, "other"):
        builder.report(app, PIPELINES)
        builder.publish(app, TARGET, USES[:1])
    builder.report("other", [], extra=[bulky(3 << 20)])
    assert reader.send("health").status == 200

    disk.fill()
    assert reader.send("health")[::2] == (503, b"the fleet's disk is full\n")
    builder.publish(APP, TARGET, USES[1:2], 507)
    act("disable", "--app", "unseen")
    act("revoke", "--name", "builder")
    assert builder.send("v1/head").status == 403 and not reader.blob_entries(APP)
    act("collect")
    act("purge", "--app", "other")
    assert reader.send("health").status == 200
