"""Compile once for a fleet: real daemons and drivers around a real server."""
import concurrent.futures
import json
import random
import shutil
import struct
import subprocess

import pytest

import support
from fleet_support import (ALIAS, BLOB, OBJECT, Forger, Member, Relay, Site, decode, object_path,
                           record, records, serving, sha)
from support import RADV22, RADV25, RADV25_SHIM, Driver, pick, wait_for

APP = "game"
PIPELINES = 20
EAGER = ("--sync-interval", "200ms")
FFMPEG = ["ffmpeg", "-nostdin", "-init_hw_device", "vulkan", "-f", "lavfi", "-i",
          "testsrc2=s=160x90", "-frames:v", "1", "-vf",
          "format=yuv420p,hwupload,gblur_vulkan,scale_vulkan=320:180,hwdownload,format=yuv420p",
          "-f", "null", "-"]


@pytest.fixture
def relay():
    with serving(Relay()) as made:
        yield made


@pytest.fixture
def fleet(fleets, relay):
    """A fleet that its members reach through the relay."""
    made = fleets(url_port=relay.port)
    relay.upstream = made.port
    return made


@pytest.fixture
def join(fleet, daemons):
    """join(role, driver, *flags) gives a daemon in the fleet.

    By default only builders compile, and none syncs unless it is told to.
    """
    def make(role, driver=RADV25, *flags, name=None, apps=(), mirror=None, compiles=None):
        if not (role == "builder" if compiles is None else compiles):
            flags += ("--no-compile",)
        daemon = daemons(driver, "--sync-interval", "600h", *flags)
        daemon.invite = fleet.invite(role, name, apps)
        daemon.cli("join", daemon.invite, *(["--mirror", mirror] if mirror else []))
        return daemon

    return make


@pytest.fixture
def builder(join, sample):
    """A builder on RADV 25 that has published PIPELINES pipelines."""
    daemon = join("builder", name="first")
    add(daemon, sample(PIPELINES))
    return daemon


def add(daemon, *archives, app=APP):
    daemon.cli("import", "--app", app, *archives)
    return daemon.json("sync")


def prefetch(daemon, app=APP):
    return daemon.json("prefetch", "--app", app)


def hits(daemon, app=APP):
    result = daemon.json("verify", "--app", app)
    assert result["misses"] == 0
    return result["hits"]


def ready(daemon):
    return sum(app["ready"] for app in daemon.json("apps")["apps"])


def refusal(daemon, *words):
    return daemon.cli(*words, status=1).stderr


def target_blobs(fleet):
    return fleet.coverage(APP)["targets"][0]


def blob_files(fleet):
    return [fleet.object_path(APP, entry[1][0])
            for entry in fleet.member("reader").blob_entries(APP)]


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_one_machine_plays_and_another_starts_warm(join):
    support.require(shutil.which("ffmpeg"), "ffmpeg")

    def play(daemon):
        support.run("vkwarm", "run", "--app", APP, "--", *FFMPEG, env=support.foreign(daemon.env))

    reporter = join("reporter", Driver(22, "navi21", shim=True))
    play(reporter)
    reporter.cli("sync")
    assert join("builder", RADV25_SHIM).json("sync")["compiled"] == 3

    reader = join("reader", RADV25_SHIM)
    assert pick(prefetch(reader), "total", "ready", "compiled") == (3, 3, 0)
    assert hits(reader) == 3
    play(reader)
    assert pick(reader.json("stats", "--app", APP), "hits", "misses") == (3, 0)
    other = join("reader", Driver(25, "navi21", shim=True))
    assert pick(prefetch(other), "total", "ready") == (3, 0)


def test_piglit_travels_small_and_without_its_spirv(fleet, relay, join, corpus):
    reporter = join("reporter", Driver(22, "navi21"))
    add(reporter, corpus / "piglit-zink.foz")
    builder = join("builder")
    assert builder.json("sync")["compiled"] == 2059

    reader = join("reader")
    before = relay.down
    result = prefetch(reader)
    full = relay.down - before
    assert pick(result, "total", "ready", "compiled") == (2059, 2059, 0)
    assert 0.9 * full < result["bytes_received"] <= full <= 1_200_000
    assert hits(reader) == 2059

    other = prefetch(join("reader", Driver(25, "navi21")))
    assert pick(other, "total", "ready") == (2059, 0)
    assert other["bytes_received"] <= full - target_blobs(fleet)["bytes"]

    add(reporter, corpus / "vkd3d-gears.foz", corpus / "vkcube.foz")
    builder.cli("sync")
    result = prefetch(reader)
    assert result["ready"] == 2074 and result["bytes_received"] < 0.03 * full


def test_an_unchanged_sync_is_one_request_under_2_kb(relay, join, builder, sample):
    reporter, reader = join("reporter"), join("reader")
    add(reporter, sample(PIPELINES + 1))
    builder.cli("sync")
    reporter.cli("sync")
    prefetch(reader)
    for daemon in (builder, reporter, reader, reader.restart()):
        before = relay.up + relay.down
        result = daemon.json("sync")
        assert relay.up + relay.down - before < 2000
        assert result["bytes_sent"] < 300 and result["bytes_received"] < 150


def test_a_reporter_sends_only_what_the_fleet_lacks(join, corpus):
    first, second = (add(join("reporter"), corpus / "ffmpeg.foz")["bytes_sent"] for _ in range(2))
    assert second < 100 * 60 < first / 3


def test_a_reader_compiles_what_no_builder_has(fleet, join, builder):
    reader = join("reader", RADV22, compiles=True)
    assert pick(prefetch(reader), "ready", "compiled") == (PIPELINES, PIPELINES)
    assert hits(reader) == PIPELINES
    assert ["22.3" in target["driver"] for target in fleet.json("status")["unserved"]] == [True]


def test_pipeline_libraries_travel(fleet, join, sample):
    add(join("reporter"), sample("libraries"))
    total = fleet.coverage(APP)["total"]
    join("builder").cli("sync")
    reader = join("reader")
    assert prefetch(reader)["ready"] == hits(reader) == total
    assert join("builder", RADV22).json("sync")["unsupported"] == total
    assert pick(prefetch(join("reader", RADV22)), "ready", "unsupported") == (0, total)


def test_aliases_and_identifiers_travel_with_the_blobs(fleet, join, builder):
    member = fleet.member("reporter")
    modules = member.entries(APP, member.manifest(APP)[4][0])[0][1][0]
    module = sha(next(data for kind, data in records(member.get(APP, modules)) if kind == OBJECT))
    member.report(APP, [], extra=[record(ALIAS, module, b"dxbc-1234")])
    reader = join("reader")
    prefetch(reader)
    prefetch(builder)
    fleet.stop()
    found = [daemon.json("lookup", "--app", APP, "--alias", "dxbc-1234")
             for daemon in (reader, builder)]
    assert found[0] == found[1] and found[0]["ready"] >= 1
    assert len(bytes.fromhex(found[0]["identifier"])) == 32


def test_a_driver_update_fetches_again_and_going_back_is_free(fleet, join, builder):
    join("builder", RADV22).cli("sync")
    reader = join("reader", RADV22, *EAGER)
    assert prefetch(reader)["ready"] == PIPELINES
    reader.restart(RADV25)
    wait_for(lambda: ready(reader) == PIPELINES, "the new driver's blobs")
    assert hits(reader) == PIPELINES
    fleet.stop()
    assert hits(reader.restart(RADV22)) == PIPELINES


def test_a_driver_update_primes_what_no_builder_has(join, builder):
    reader = join("reader", RADV25, *EAGER, "--no-back-off", compiles=True)
    assert prefetch(reader)["compiled"] == 0
    reader.restart(RADV22)
    wait_for(lambda: ready(reader) == PIPELINES, "the reader to compile")


@pytest.mark.parametrize("trouble", ["unreachable", "revoked"])
def test_a_driver_update_primes_without_the_fleet(fleet, join, sample, trouble):
    member = join("reporter", RADV25, *EAGER, "--no-back-off", name="deck", compiles=True)
    add(member, sample(3))
    assert prefetch(member)["ready"] == 3
    member.stop()
    if trouble == "revoked":
        fleet.cli("revoke", "--name", "deck")
    else:
        fleet.stop()
    member.use(RADV22)
    member.start()
    wait_for(lambda: ready(member) == 3, "the member to compile")
    assert hits(member) == 3


def test_without_a_good_invite_nothing_is_joined(fleet, daemons, tmp_path):
    daemon = daemons()
    assert "joined no fleet" in refusal(daemon, "sync")
    assert "joined no fleet" in refusal(daemon, "prefetch", "--app", APP)
    invite = json.loads(fleet.invite("reader").read_text())
    path = tmp_path / "invite"
    for text, words in [
        ("", "not a whole invite"),
        (json.dumps(invite)[:-40], "not a whole invite"),
        (json.dumps({**invite, "token": ""}), '"token" is missing'),
        (json.dumps({**invite, "token": "vkw1_" + "0" * 82}), "not one that this fleet issued"),
        (json.dumps({**invite, "head_key": invite["authority"]}), "bad signature"),
    ]:
        path.write_text(text)
        assert words in refusal(daemon, "join", path)
    assert not list(daemon.state.rglob("membership"))


def test_a_role_and_an_app_limit_hold(fleet, join, builder, sample):
    head = fleet.json("status")["sequence"]
    limited = join("reporter", apps=["other"])
    assert f'does not cover the app "{APP}"' in refusal(limited, "prefetch", "--app", APP)
    assert 'has no app "other"' in refusal(limited, "prefetch", "--app", "other")
    assert limited.json("apps")["apps"] == []
    add(limited, sample(PIPELINES + 1))

    reader = join("reader")
    add(reader, sample(PIPELINES + 1))
    reader.invite.write_text(reader.invite.read_text().replace('"reader"', '"reporter"'))
    reader.cli("join", reader.invite)
    assert "a reader may not send recipes" in refusal(reader, "sync")
    assert fleet.json("status")["sequence"] == head


def test_secrets_stay_private(fleet, builder):
    invite = json.loads(builder.invite.read_text())
    holders = [path for path in builder.state.rglob("*")
               if path.is_file() and invite["token"].encode() in path.read_bytes()]
    assert [(path.name, path.stat().st_mode & 0o777) for path in holders] == [("membership", 0o600)]
    said = builder.log() + fleet.log() + builder.cli("status").stdout + fleet.cli("status").stdout
    assert invite["token"] not in said and invite["signing_key"] not in said


def test_an_expired_or_foreign_certificate_is_refused(fleets, fleet, relay, join, builder):
    reader = join("reader")
    relay.upstream = fleets().port
    assert "certificate of" in refusal(reader, "prefetch", "--app", APP)
    relay.upstream = fleet.port
    fleet.stop()
    fleet.cli("renew", "--days", "0")
    fleet.start()
    assert "certificate has expired" in refusal(reader, "prefetch", "--app", APP)
    assert "certificate has expired" in fleet.log() and reader.json("apps")["apps"] == []
    fleet.stop()
    fleet.cli("renew")
    fleet.start()
    assert prefetch(reader)["ready"] == PIPELINES


def test_an_operators_own_certificate_works(fleets, fleet, daemon, env, tmp_path):
    tls = fleet.folder / "tls"
    own = ["--cert", tls / "server.pem", "--key", tls / "server.key"]
    daemon.cli("join", fleets(*own, "--ca", tls / "ca.pem").invite("reader"))
    assert "is not trusted" in refusal(daemon, "join", fleets(*own).invite("reader"))
    done = support.run("vkwarm-fleet", "init", tmp_path / "new", "--url", "https://fleet.example",
                       *own, env=env, status=1)
    assert "not a certificate for fleet.example" in done.stderr and not (tmp_path / "new").exists()


def test_revoking_a_builder_empties_every_machine_and_another_refills_it(fleet, join, builder):
    reader, second = join("reader"), join("builder", name="second")
    prefetch(reader)
    assert pick(prefetch(second), "ready", "compiled") == (PIPELINES, 0)
    fleet.cli("revoke", "--name", "first")
    assert '"first" was revoked' in refusal(builder, "sync")
    reader.cli("sync")
    assert ready(reader) == 0 and not list(reader.state.rglob("*.pack"))
    assert second.json("sync")["compiled"] == PIPELINES
    reader.cli("sync")
    assert hits(reader) == PIPELINES and target_blobs(fleet)["builders"] == ["second"]


def test_a_builder_signs_only_what_it_compiled(fleet, join, builder):
    second = join("builder", name="second")
    assert pick(prefetch(second), "ready", "compiled") == (PIPELINES, 0)
    flip(blob_files(fleet)[0])
    fleet.cli("check", "--repair")
    assert second.json("sync")["compiled"] == PIPELINES


def test_an_altered_object_is_refused(fleet, join, builder):
    reader = join("reader")
    member = fleet.member("reader")
    manifest = decode(member.head()[6][0])[2][0]
    recipes = member.entries(APP, member.manifest(APP)[3][0])[0][1][0]
    for path in [fleet.object_path(APP, manifest), fleet.object_path(APP, recipes),
                 blob_files(fleet)[0]]:
        genuine = path.read_bytes()
        flip(path)
        assert "was altered" in refusal(reader, "prefetch", "--app", APP)
        path.write_bytes(genuine + b"more")
        assert "was altered" in refusal(reader, "prefetch", "--app", APP)
        assert ready(reader) == 0
        path.write_bytes(genuine)
    assert prefetch(reader)["ready"] == hits(reader) == PIPELINES


@pytest.mark.parametrize("fault, words", [
    ("unsigned", "signature does not match"),
    ("own key", "no builder's"),
    ("own grant", "bad signature"),
    ("other target", "for another target"),
])
def test_even_the_server_cannot_forge_a_blob(fleet, join, builder, fault, words):
    forger = Forger(fleet, APP)
    genuine = records(blob_files(fleet)[0].read_bytes())
    use = next(data[:64] for kind, data in genuine if kind == BLOB)
    header = struct.pack("<4I", 32, 1, 0x1002, 1) + bytes(16)
    key = Member(builder.invite).key if fault == "other target" else forger.key
    forger.replace_blobs(record(BLOB, use, bytes(4), header), key, signed=fault != "unsigned",
                         as_builder=fault in ("unsigned", "other target"),
                         grant=fault == "own grant")
    reader = join("reader")
    assert words in refusal(reader, "prefetch", "--app", APP)
    assert ready(reader) == 0


def test_an_old_head_is_refused_and_a_restored_fleet_has_a_way_back(fleet, join, builder, sample):
    reporter, reader = join("reporter"), join("reader")
    backup = shutil.copytree(fleet.folder / "storage", fleet.root / "backup")
    add(reporter, sample(PIPELINES + 14))
    builder.cli("sync")
    assert prefetch(reader)["ready"] == PIPELINES + 14

    fleet.stop()
    shutil.rmtree(fleet.folder / "storage")
    backup.rename(fleet.folder / "storage")
    fleet.start()
    for daemon in (reader.restart(), reporter, builder):
        assert "refused an older head" in refusal(daemon, "sync")
    assert ready(reader) == PIPELINES + 14

    fleet.cli("restored")
    reporter.cli("sync")
    assert builder.json("sync")["compiled"] == 0
    reader.cli("sync")
    assert target_blobs(fleet)["ready"] == prefetch(join("reader"))["ready"] == PIPELINES + 14


def test_a_cut_download_resumes(fleet, relay, join, sample):
    reader, publisher = join("reporter"), fleet.member("builder")
    add(reader, sample(PIPELINES))
    target, noise = fleet.reported_target(), random.Random(1)
    for use in publisher.lease(APP, target, 5):
        publisher.publish(APP, target, [use], filling=noise.randbytes(1_000_000))
    start, cuts = relay.down, 0
    for relay.budget in [700, 1300, 2100, 5000, 9000] + [650_000] * 7:
        assert "cannot reach" in refusal(reader, "prefetch", "--app", APP)
        cuts += 1
        if cuts % 4 == 0:
            reader.kill()
            reader.start()
    relay.budget = None
    assert prefetch(reader)["ready"] == 5
    # A cut costs a handshake, and the part of a TLS record that could not be checked.
    assert relay.down - start < 5_020_000 + cuts * (1500 + 16384)


@pytest.mark.threads
def test_a_partition_heals_by_itself(relay, join, sample):
    reporter, reader = join("reporter", RADV22, *EAGER), join("reader", RADV25, *EAGER)
    join("builder", RADV25, *EAGER, "--no-back-off")
    relay.budget = 0
    reporter.cli("import", "--app", APP, sample(14))
    assert "cannot reach" in refusal(reporter.restart(), "sync")
    assert "cannot reach" in refusal(reader, "prefetch", "--app", APP)
    assert "cannot reach" in reader.cli("status").stdout
    relay.budget = None
    wait_for(lambda: ready(reader) == 14, "the pipelines to go round")
    assert hits(reader) == 14
    wait_for(lambda: "cannot reach" not in reader.cli("status").stdout, "the problem to clear")


def test_the_bandwidth_limit_holds_a_download_back(join, builder):
    reader = join("reader", RADV25, "--bandwidth-limit", "500")
    command = [support.BIN / "vkwarm", "prefetch", "--app", APP, "--progress", "json"]
    with subprocess.Popen(command, env=reader.env, stdout=subprocess.PIPE, text=True) as launcher:
        assert json.loads(launcher.stdout.readline())["stage"] in ("recipes", "download")
        launcher.kill()
    wait_for(lambda: not reader.json("apps")["apps"][0]["subscribed"], "the cancel to arrive")
    assert ready(reader) == 0


def test_lost_packs_are_fetched_again(join, builder):
    reader = join("reader")
    prefetch(reader)
    reader.stop()
    packs = list(reader.state.rglob("*.pack"))
    assert packs
    for pack in packs:
        pack.unlink()
    assert prefetch(reader.start())["ready"] == PIPELINES
    reader.cli("purge", "--app", APP)
    assert prefetch(reader)["ready"] == hits(reader) == PIPELINES


@pytest.mark.threads
def test_two_builders_split_the_work(fleet, join, sample):
    add(join("reporter"), sample(400))
    builders = [join("builder", RADV25, "--workers", "1") for _ in range(2)]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        shares = list(pool.map(lambda daemon: daemon.json("sync")["compiled"], builders))
    assert sum(shares) == 400 and min(shares) > 0
    reader = join("reader")
    assert prefetch(reader)["ready"] == hits(reader) == 400


def test_a_dead_builders_share_is_taken_over(fleet, join, sample):
    fleet.stop()
    fleet.set("lease_seconds", 2)
    fleet.start()
    add(join("reporter"), sample(PIPELINES))
    survivor, dead = join("builder"), fleet.member("builder")
    assert len(dead.lease(APP, fleet.reported_target(), 15)) == 15
    survivor.cli("sync")
    assert target_blobs(fleet)["ready"] == PIPELINES


def test_a_builder_that_was_killed_takes_up_its_own_share(fleet, join, sample):
    fleet.stop()
    fleet.set("lease_seconds", 100000)
    fleet.start()
    add(join("reporter"), sample(200))
    builder = join("builder")
    command = [support.BIN / "vkwarm", "sync", "--progress", "json"]
    with subprocess.Popen(command, env=builder.env, stdout=subprocess.PIPE, text=True) as sync:
        assert any(json.loads(line).get("stage") in ("compile", "build") for line in sync.stdout)
        builder.kill()
    builder.start().cli("sync")
    assert target_blobs(fleet)["ready"] == 200


def test_a_crasher_is_shared_and_leaves_with_its_builder(fleet, join, corpus, sample):
    add(join("reporter"), corpus / "piglit-zink-crasher.foz", sample(1))
    builder = join("builder", name="first")
    assert builder.json("sync", status=None)["failed"] == 1
    assert len(target_blobs(fleet)["crashers"]) == 1
    reader = join("reader", compiles=True)
    result = reader.json("prefetch", "--app", APP, status=1)
    assert pick(result, "ready", "failed", "compiled") == (1, 1, 0)
    assert "on a builder" in reader.cli("quarantine").stdout
    fleet.cli("revoke", "--name", "first")
    reader.cli("sync")
    assert "on a builder" not in reader.cli("quarantine").stdout


def test_joining_another_fleet_leaves_the_first_ones_blobs_behind(fleets, join, builder):
    reader = join("reader")
    prefetch(reader)
    other = fleets()
    reader.cli("join", other.invite("reader"))
    assert ready(reader) == 0
    builder.cli("join", other.invite("builder"))
    assert builder.json("sync")["compiled"] == 0
    assert prefetch(reader)["ready"] == PIPELINES


def test_a_reader_needs_only_a_mirror(fleet, join, builder, sample, tmp_path):
    add(builder, sample(PIPELINES + 1), app="unreleased")
    folder = tmp_path / "usb stick"
    fleet.cli("mirror", folder, "--app", APP)
    fleet.stop()
    offline = join("reader", RADV22, mirror=f"file://{folder}", compiles=True)
    assert prefetch(offline)["compiled"] == PIPELINES
    assert 'mirror has no app "unreleased"' in refusal(offline, "prefetch", "--app", "unreleased")
    with serving(Site(folder)) as site:
        reader = join("reader", mirror=site.url)
        assert prefetch(reader)["ready"] == hits(reader) == PIPELINES
        assert not any("Authorization" in headers for _, _, headers in site.requests)
        site.requests.clear()
        reader.cli("sync")
        assert [request[:2] for request in site.requests] == [("/v1/head", 304)]


def test_a_stale_or_altered_mirror_costs_only_misses(fleet, join, builder, sample, tmp_path):
    folder = tmp_path / "mirror"
    fleet.cli("mirror", folder)
    stale = shutil.copytree(folder, tmp_path / "stale")
    add(builder, sample(PIPELINES + 1))
    fleet.cli("mirror", folder)
    reader = join("reader", mirror=folder.as_uri())
    flip(folder / object_path(APP, bytes.fromhex(blob_files(fleet)[1].name)))
    assert "was altered" in refusal(reader, "prefetch", "--app", APP)
    assert pick(reader.json("verify", "--app", APP, status=1), "hits", "misses") == (PIPELINES, 1)
    shutil.copy(stale / "v1/head", folder / "v1/head")
    assert "mirror is stale" in refusal(reader, "sync")
    flip(folder / "v1/head")
    assert "bad signature" in refusal(reader, "sync")

    fleet.cli("revoke", "--name", "first")
    result = prefetch(join("reader", mirror=stale.as_uri()))
    assert result["ready"] == 0 and "mirror is stale" in result["note"]
