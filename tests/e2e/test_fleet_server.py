"""vkwarm-fleet alone, against a member that can break the rules."""
import base64
import concurrent.futures
import json
import random
import shutil
import socket
import stat

import pytest

import support
from fleet_support import (ALIAS, BLOB, USE, STATUS, Member, Pipeline, Target, bundle, decode,
                           encode, object_path, record, records, sha)

APP = "game"
TARGET = Target()
PIPELINES = [Pipeline(number) for number in range(200)]
USES = [pipeline.use for pipeline in PIPELINES]


def head_of(fleet):
    return (fleet.folder / "storage/v1/head").read_bytes()


def counts(fleet, *names):
    target_blobs = fleet.coverage(APP)["targets"][0]
    return [target_blobs[name] for name in names]


@pytest.fixture
def builder(fleet):
    """A builder whose fleet has ten pipelines, none of them built."""
    member = fleet.member("builder", "first")
    member.report(APP, PIPELINES[:10])
    return member


@pytest.mark.parametrize("words, complaint", [
    ([], "a command is needed"),
    (["start"], 'no command "start"'),
    (["init", "f"], "needs --url"),
    (["init", "f", "--url", "http://host:1"], "https://HOST:PORT"),
    (["init", "f", "--url", "https://me:secret@host"], "https://HOST:PORT"),
    (["init", "f", "--url", "https://host", "--cert", "c"], "go together"),
    (["status", "f", "--name", "x"], "does not take --name"),
    (["status", "f", "--bogus"], "no option --bogus"),
    (["mirror", "f"], "needs a folder"),
    (["revoke", "f", "--name"], "needs a value"),
])
def test_wrong_usage_exits_2_and_makes_nothing(env, tmp_path, words, complaint):
    done = support.run("vkwarm-fleet", "--json", *words, env=env, status=2, cwd=tmp_path)
    assert complaint in done.stderr and "Usage:" in done.stderr
    assert complaint in json.loads(done.stdout)["error"]
    assert not (tmp_path / "f").exists()


def test_every_command_has_help_with_an_example(env):
    overview = support.run("vkwarm-fleet", "--help", env=env).stdout
    for command in "init invite revoke serve status mirror renew restored".split():
        assert f"\n  {command} " in overview
        text = support.run("vkwarm-fleet", command, "--help", env=env).stdout
        assert f"Examples:\n  vkwarm-fleet {command} " in text


def test_secrets_are_private_and_nothing_is_overwritten(fleet):
    invite = fleet.invite("builder", "one")
    for path in [invite, *fleet.folder.rglob("*.key")]:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    before = head_of(fleet), invite.read_text()
    assert "not empty" in fleet.cli("init", "--url", fleet.url, status=1).stderr
    again = ["--role", "reader", "--name", "one", "-o", invite]
    assert "a member already" in fleet.cli("invite", *again, status=1).stderr
    assert "no member" in fleet.cli("revoke", "--name", "two", status=1).stderr
    assert (head_of(fleet), invite.read_text()) == before
    fleet.cli("invite", "--role", "reader", "--name", "two", "-o", invite / "below", status=1)
    fleet.invite("reader", "two")


def test_a_wrong_setting_is_named_with_its_line(fleets):
    fleet = fleets(start=False)
    fleet.set("  Lease_Seconds", '"5"\r')
    fleet.cli("status")
    fleet.set("colour", "red")
    line = len((fleet.folder / "fleet.conf").read_text().splitlines())
    assert f'line {line}: there is no setting "colour"' in fleet.cli("serve", status=1).stderr


def test_a_second_server_on_one_folder_is_refused(fleet):
    done = fleet.cli("serve", "--listen", f"127.0.0.1:{support.free_port()}", status=1)
    assert "another server" in done.stderr


def test_credentials_and_roles(fleets, fleet, builder):
    reader, reporter = fleet.member("reader"), fleet.member("reporter")
    before = head_of(fleet)
    assert b"a reader may not send recipes" in reader.report(APP, PIPELINES, 403)
    assert b"a reporter may not take work" in reporter.post(APP, "lease", {}, 403)
    assert b"a reporter may not publish blobs" in reporter.post(APP, "blobs", {}, 403)
    basic = base64.b64encode(f"anyone:{reader.token}".encode()).decode()
    assert reader.send("v1/head", Authorization=f"Basic {basic}").status == 200

    genuine = reader.token
    promoted = genuine[:53] + "03" + genuine[55:]
    for token, words in [(None, b"no credential"), (promoted, b"not one that this fleet issued"),
                         (fleets(start=False).member("builder").token, b"not one that")]:
        reader.token = token
        for reply in (reader.send("v1/head"), reader.send("members")):
            assert reply.status == 401 and words in reply.body
        reader.report(APP, PIPELINES, 401)
    assert head_of(fleet) == before
    assert genuine[5:] not in fleet.log()


def test_only_the_tree_is_served(fleet, builder):
    member = next((fleet.folder / "storage/members").iterdir()).name
    for path in (f"members/{member}", f"v1/../members/{member}", f"v1/%2e%2e/members/{member}",
                 "v1/apps", f"v1/apps/{sha(APP).hex()}/", object_path(APP, bytes(32))):
        assert builder.send(path).status == 404, path
    assert builder.send("v1/head", b"x").status == 405


def test_a_limited_member_learns_nothing_of_other_apps(fleet, builder):
    limited = fleet.member("builder", apps=["public", "unreleased"])
    limited.report("public", PIPELINES[:1])
    limited.publish("public", TARGET, USES[:1])
    assert [decode(app)[1][0] for app in limited.head()[6]] == [sha("public")]
    recipes = object_path(APP, builder.manifest(APP)[3][0])
    absent = object_path("absent", bytes(32))
    assert limited.send(recipes)[::2] == limited.send(absent)[::2]
    assert limited.send(recipes).status == 403
    assert limited.send("v1/access", X_Original_URI=f"/{recipes}").status == 403
    assert builder.send("v1/access", X_Original_URI=f"/{recipes}").status == 204
    assert b"does not cover this app" in limited.report(APP, PIPELINES, 403)

    tag = limited.send("v1/head").headers["etag"]
    builder.report(APP, PIPELINES[10:11])
    assert limited.send("v1/head", If_None_Match=tag).status == 304
    target_blobs = builder.get("public", decode(builder.manifest("public")[5][0])[2][0])
    assert sha("public") in target_blobs and sha("unreleased") not in target_blobs


def test_reads_are_conditional_and_resumable(builder):
    tag = builder.send("v1/head").headers["etag"]
    assert builder.send("v1/head", If_None_Match=tag)[::2] == (304, b"")
    builder.publish(APP, TARGET, USES[:1], filling=random.Random(1).randbytes(3_000_000))
    assert builder.send("v1/head", If_None_Match=tag).status == 200
    name = builder.blob_entries(APP)[0][1][0]
    path, whole = object_path(APP, name), builder.get(APP, name)
    assert builder.send(path, Range="bytes=1000-")[::2] == (206, whole[1000:])
    assert builder.send(path, Range="bytes=5-9")[::2] == (206, whole[5:10])
    assert builder.send(path, Range=f"bytes={len(whole)}-").status == 416
    headers = builder.send(path, method="HEAD").headers
    assert int(headers["content-length"]) == len(whole) and "immutable" in headers["cache-control"]


def test_bad_uploads_change_nothing(fleet, builder):
    before = head_of(fleet)
    new, other = PIPELINES[50], Target(2)
    blob = record(BLOB, USES[0], bytes(4), TARGET.header)
    thief = fleet.member("builder")
    for action, target, file, status, words in [
        ("recipes", b"", bundle(b"".join(new.records[1:])), 409, b"which the fleet lacks"),
        ("recipes", b"", bundle(record(USE, USES[0][32:] * 2)), 409, b"needs pipeline"),
        ("recipes", b"", bundle(b"".join(new.records) + blob), 400, b"only objects"),
        ("recipes", b"", bundle(b"".join(new.records))[:-3], 400, b"zstd frame"),
        ("blobs", TARGET.message, bundle(blob), 400, b"signature"),
        ("blobs", TARGET.message, thief.signed(APP, TARGET, blob), 400, b"signature"),
        ("blobs", TARGET.message, builder.signed("other", TARGET, blob), 400, b"signature"),
        ("blobs", other.message, builder.signed(APP, other, blob), 400, b"another target"),
        ("blobs", TARGET.message, builder.signed(APP, TARGET, blob * 2), 400, b"twice"),
    ]:
        assert words in builder.post(APP, action, {1: APP, 2: target, 3: file}, status)
    assert b"no recipe" in builder.publish(APP, TARGET, [new.use], 409)
    builder.post(APP, "recipes", {1: "other", 3: bundle(b"".join(new.records))}, 400)
    builder.post(APP, "lease", {1: bytes(5000)}, 413)
    assert head_of(fleet) == before


def test_repeated_writes_change_nothing_and_an_alias_keeps_its_module(fleet, builder):
    builder.report(APP, [], extra=[record(ALIAS, sha(PIPELINES[0].module), b"key")])
    builder.publish(APP, TARGET, USES[:4])
    before = head_of(fleet)
    builder.report(APP, PIPELINES[:10], extra=[record(ALIAS, sha(PIPELINES[1].module), b"key")])
    builder.publish(APP, TARGET, USES[:4])
    assert head_of(fleet) == before
    assert decode(builder.offer(APP, PIPELINES[8:12]))[1] == [bytes([2, 3])]


def test_leases_split_the_work_most_used_first(fleet, builder):
    second = fleet.member("builder")
    builder.offer(APP, [PIPELINES[7], PIPELINES[3]])
    builder.offer(APP, [PIPELINES[7]])
    assert builder.lease(APP, TARGET, 3) == [USES[7], USES[3], USES[0]]
    rest = second.lease(APP, TARGET, 100)
    assert sorted(rest) == sorted(set(USES[:10]) - {USES[7], USES[3], USES[0]})
    assert len(builder.lease(APP, Target(2), 100, holder=2)) == 10
    second.publish(APP, TARGET, rest)
    assert second.lease(APP, TARGET, 100) == []
    builder.lease(APP, TARGET, 0, release=True)
    assert second.lease(APP, TARGET, 100) == [USES[7], USES[3], USES[0]]


def test_revoking_takes_blobs_away_for_others_to_make(fleet, builder):
    second = fleet.member("builder", "second")
    builder.publish(APP, TARGET, USES[:6])
    second.publish(APP, TARGET, USES[4:8])
    assert counts(fleet, "ready", "builders") == [8, ["first", "second"]]
    fleet.cli("revoke", "--name", "first")
    assert b'"first" was revoked' in builder.send("v1/head").body
    builder.publish(APP, TARGET, USES[8:10], 403)
    assert counts(fleet, "ready", "missing", "builders") == [4, 6, ["second"]]
    assert second.lease(APP, TARGET, 100) == USES[:4] + USES[8:10]
    assert len(second.head()[5]) == 1

    assert fleet.member("builder", "first").send("v1/head").status == 200
    assert builder.send("v1/head").status == 403


def test_status_shows_crashers_counters_and_unserved_targets(fleet, builder):
    crash = record(STATUS, USES[0], b"\4\0\0\0", b"SIGSEGV \x1b[31m")
    builder.post(APP, "blobs", {1: APP, 2: TARGET.message, 3: builder.signed(APP, TARGET, crash)})
    assert USES[0] not in builder.lease(APP, TARGET, 100)
    app = encode({1: APP, 2: 1, 3: 30, 4: 2, 5: 900})
    for member, target in [(builder, TARGET), (fleet.member("reader"), Target(2))]:
        report = encode({1: bytes(16), 2: target.message, 3: app, 6: 1})
        assert member.send("v1/report", report).status == 200
    status = fleet.json("status")
    assert [target["device"] for target in status["unserved"]] == ["Test device 2"]
    assert [status["apps"][0][key] for key in ("hits", "misses", "saved_us")] == [60, 4, 1800]
    text = fleet.cli("status").stdout
    assert f"crasher {USES[0].hex()[:16]}: SIGSEGV \\x1b[31m" in text
    assert "no builder serves\n  Test device 2" in text
    builder.publish(APP, TARGET, USES[:1])
    assert counts(fleet, "ready", "failed", "crashers") == [1, 0, []]


def test_many_small_publishes_make_few_bundles(fleet, builder):
    for pipeline in PIPELINES[10:70]:
        builder.report(APP, [pipeline])
        builder.publish(APP, TARGET, [pipeline.use], filling=bytes(9000))
    entries = builder.blob_entries(APP)
    assert len(entries) <= 16
    assert len(builder.entries(APP, builder.manifest(APP)[3][0])) <= 8
    blobs = [[payload[:64] for _, payload in records(builder.get(APP, entry[1][0]))]
             for entry in entries]
    assert sorted(sum(blobs, [])) == sorted(USES[10:70])
    assert blobs[-3:] == [[use] for use in USES[67:70]]


def test_the_index_is_rebuilt_from_storage(fleet, builder):
    builder.publish(APP, TARGET, USES[:6])
    fleet.kill()
    shutil.rmtree(fleet.folder / "index")
    fleet.start()
    assert builder.offer(APP, PIPELINES[:10]) == b""
    assert builder.lease(APP, TARGET, 100) == USES[6:10]


def test_two_servers_on_one_storage_lose_no_write(fleets, fleet, builder):
    replica = fleets(start=False)
    shutil.rmtree(replica.folder)
    shutil.copytree(fleet.folder, replica.folder, ignore=shutil.ignore_patterns(
        "index", "storage", "authority.key"))
    replica.set("storage", fleet.folder / "storage")
    replica.start()
    through_replica = Member(builder.path)
    through_replica.port = replica.port

    def write(number):
        (builder, through_replica)[number % 2].report(APP, PIPELINES[number:number + 2])
        (through_replica, builder)[number % 2].publish(APP, TARGET, USES[number:number + 2])

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(29)))
    assert fleet.coverage(APP)["total"] == 30 and counts(fleet, "ready") == [30]
    fleet.cli("revoke", "--name", "first")
    assert through_replica.send("v1/head").status == 403


@pytest.mark.parametrize("request_bytes", [
    b"POST /v1/report HTTP/1.1\r\n%bContent-Length: 2\r\n\r\nabGET /v1/head HTTP/1.1\r\n\r\n",
    b"POST /v1/report HTTP/1.1\r\n%bTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
    b"POST /v1/report HTTP/1.1\r\n%bContent-Length: -1\r\n\r\n",
    b"POST /v1/report HTTP/1.1\r\n%bContent-Length: 99999999999999\r\n\r\n",
    b"POST /v1/report HTTP/1.1\r\n%bConnection: close\r\nContent-Length: 0\r\n\r\n",
    b"GET /v1/head HTTP/1.1\r\n%bUpgrade: websocket\r\nConnection: upgrade\r\n\r\n",
    b"GET /v1/head HTTP/1.1\r\n%b\r\nGET /v1/head HTTP/1.1\r\nConnection: close\r\n\r\n",
    b"GET /v1/head HTTP/1.1\r\n%bCookie: " + b"x" * 40000 + b"\r\n\r\n",
    b"\0\1\2 %b\r\n",
], ids=["sent ahead", "chunked", "negative", "huge", "empty", "upgrade", "two", "long", "noise"])
def test_odd_requests_end_their_connection_only(builder, request_bytes):
    raw = socket.create_connection(("127.0.0.1", builder.port), timeout=8)
    with builder.tls.wrap_socket(raw, server_hostname="127.0.0.1") as stream:
        try:
            stream.sendall(request_bytes % f"Authorization: Bearer {builder.token}\r\n".encode())
            while stream.recv(65536):
                pass
        except ConnectionError:
            pass
    assert builder.send("v1/head").status == 200


def test_a_mirror_is_incremental_and_keeps_its_choice_of_apps(fleet, builder, tmp_path):
    mirror = tmp_path / "mirror"
    builder.report("unreleased", PIPELINES[100:101])
    assert fleet.json("mirror", mirror)["apps"] == 2
    assert fleet.json("mirror", mirror, "--app", APP)["copied"] == 0
    written = (mirror / "v1/head").stat().st_mtime
    builder.publish(APP, TARGET, USES[:2])
    update = fleet.json("mirror", mirror)
    assert (update["apps"], update["copied"], update["removed"]) == (1, 4, 0)
    assert (mirror / "v1/head").stat().st_mtime >= written + 1
    hidden = sha("unreleased")
    for path in mirror.rglob("*"):
        assert hidden.hex() not in str(path) and (path.is_dir() or hidden not in path.read_bytes())

    altered = mirror / object_path(APP, builder.blob_entries(APP)[0][1][0])
    altered.write_bytes(b"altered")
    update = fleet.json("mirror", mirror, "--keep-hours", "0")
    assert (update["copied"], update["removed"]) == (1, 1)
    assert sha(altered.read_bytes()).hex() == altered.name
    assert 'no app "typo"' in fleet.cli("mirror", mirror, "--app", "typo", status=1).stderr
    assert "secrets" in fleet.cli("mirror", fleet.folder, status=1).stderr
