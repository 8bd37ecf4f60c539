"""What an operator does to a running server, and what stands between it and its members."""
import contextlib
import gzip
import http.client
import http.server
import json
import re
import shutil
import signal
import socket
import ssl
import time

import pytest

import support
from fleet_support import Member, Pipeline, Target, serving, sha
from s3_faults import FaultyBucket, running
from scale_support import credentials, samples

APP = "game"
PIPELINES = [Pipeline(number) for number in range(3)]
UPLOAD = f"POST /v1/apps/{sha(APP).hex()}/recipes HTTP/1.1\r\nHost: x\r\n"


def metric(member, name):
    return samples(member.send("metrics").body.decode())[f"vkwarm_fleet_{name}"]


def reload(fleet, words):
    before = fleet.log().count(words)
    fleet.process.send_signal(signal.SIGHUP)
    support.wait_for(lambda: fleet.listens() and fleet.log().count(words) > before, words)


@contextlib.contextmanager
def talking(member, request):
    raw = socket.create_connection(("127.0.0.1", member.port), timeout=8)
    with member.tls.wrap_socket(raw, server_hostname="127.0.0.1") as stream:
        stream.sendall(request.encode())
        yield stream


def test_sighup_reloads_the_certificate_and_the_metric_follows_what_is_served(fleet):
    member = fleet.member("reader")
    served = ssl.get_server_certificate(("127.0.0.1", fleet.port))
    fleet.cli("renew", "--days", "2")
    assert metric(member, "certificate_expiry_seconds") > 3000 * 86400
    reload(fleet, "reloaded")
    assert metric(member, "certificate_expiry_seconds") <= 2 * 86400
    assert ssl.get_server_certificate(("127.0.0.1", fleet.port)) != served


def test_sighup_takes_new_settings_and_survives_wrong_ones(fleet):
    member = fleet.member("reader")
    fleet.set("monitor", "somebody  # else")
    reload(fleet, "serving https")
    assert member.send("metrics").status == 403
    assert fleet.member("reader", "somebody").send("metrics").status == 200
    fleet.set("colour", "red")
    reload(fleet, "keeping the settings in force")
    assert member.head()


def test_init_refuses_an_authority_that_did_not_issue_the_certificate(fleets, tmp_path, env):
    one, other = (fleets(start=False).folder / "tls" for _ in range(2))
    done = support.run("vkwarm-fleet", "init", tmp_path / "new", "--url", "https://127.0.0.1:1",
                       "--cert", one / "server.pem", "--key", one / "server.key", "--ca",
                       other / "ca.pem", env=env, status=1)
    assert "did not issue" in done.stderr and not (tmp_path / "new").exists()


def test_a_url_with_a_path_is_served(fleets, daemon, sample):
    fleet = fleets(start=False, init=False)
    assert "escaping" in fleet.cli("init", "--url", f"{fleet.url}/a b", status=1).stderr
    fleet.cli("init", "--url", f"{fleet.url}/cache/vk")
    daemon.cli("join", fleet.start().invite("reporter"))
    daemon.cli("import", "--app", APP, sample(1))
    daemon.cli("sync")
    assert fleet.coverage(APP)["total"] == 1


def test_an_address_that_is_not_up_yet_is_waited_for(fleets):
    fleet = fleets(start=False)
    support.require(shutil.which("ip") and support.run(
        "unshare", "-rn", "true", env=fleet.env, status=None).returncode == 0, "a namespace")
    script = """ip link set lo up; "$0" serve "$1" --listen 192.0.2.1:8443 2>"$1/log" & server=$!
        until grep -q 'serving https' "$1/log"; do kill -0 $server || exit 1; sleep 0.05; done
        ip address add 192.0.2.1/32 dev lo; curl -sk --noproxy '*' https://192.0.2.1:8443/health
        kill $server; wait $server"""
    done = support.run("unshare", "-rn", "sh", "-c", script, fleet.bin / "vkwarm-fleet",
                       fleet.folder, env=fleet.env)
    assert done.stdout == "ok\n"


def test_a_refusal_does_not_wait_for_the_body(fleet):
    member = fleet.member("reporter")
    known = f"Authorization: Bearer {member.token}\r\n"
    for headers, status in [("Content-Length: 100000\r\n", b"401"),
                            (f"{known}Content-Length: 400000000\r\n", b"413"),
                            (f"{known}Content-Length: 9000000000\r\n", b"413"),
                            ("Content-Length: 9\r\nExpect: 100-continue\r\n", b"401")]:
        with talking(member, f"{UPLOAD}{headers}\r\n") as stream:
            assert stream.recv(4096).split()[1] == status
    asking = f"{UPLOAD}{known}Content-Length: 1\r\nExpect: 100-continue\r\n\r\n"
    with talking(member, asking) as tls:
        assert tls.recv(4096) == b"HTTP/1.1 100 Continue\r\n\r\n"
        tls.sendall(b"x")
        assert tls.recv(4096).split()[1] == b"400"
    assert metric(member, 'http_refusals_total{cause="too_large"}') == 2


def test_long_headers_are_served_or_counted(fleet):
    member = fleet.member("reader")
    assert member.send("v1/head", Cookie="x" * 20000).status == 200
    with contextlib.suppress(OSError, http.client.HTTPException):
        assert member.send("v1/head", Cookie="x" * 40000).status >= 400
    assert metric(member, 'http_refusals_total{cause="long_headers"}') >= 1
    assert "32 KiB of headers" in fleet.log()


def test_a_surplus_connection_is_told_so(fleets):
    fleet = fleets(start=False).start(wrapper=["prlimit", "--nofile=200"])
    member = fleet.member("reader")
    with contextlib.ExitStack() as stack:
        for _ in range(50):
            stack.enter_context(talking(member, "GET"))
        reply = member.send("v1/head")
        assert reply.status == 503 and b"too many connections" in reply.body
    support.wait_for(lambda: member.send("v1/head").status == 200, "room")
    assert metric(member, 'http_refusals_total{cause="too_many_connections"}') >= 1


def test_plain_http_behind_a_proxy_with_an_access_log(fleets):
    fleet = fleets(start=False)
    member = fleet.member("reader", 'a "b" c')
    fleet.set("tls", "no")
    fleet.set("access-log", "access.log")
    shutil.rmtree(fleet.folder / "tls")
    fleet.start()

    def get(path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", fleet.port)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Bearer {member.token}"})
            return connection.getresponse().status

    assert get("/v1/head") == 200
    (fleet.folder / "access.log").rename(fleet.folder / "access.log.1")
    reload(fleet, "reloaded")
    assert get("/%22x%20y") == 404
    assert re.fullmatch(r'127\.0\.0\.1 - a\\x20\\x22b\\x22\\x20c \[.* \+0000\] '
                        r'"GET /v1/head HTTP/1\.1" 200 \d+ [\d.]+\n',
                        (fleet.folder / "access.log.1").read_text())
    assert r'"GET /\x22x\x20y HTTP/1.1" 404' in (fleet.folder / "access.log").read_text()


@pytest.fixture
def bucket():
    with running(FaultyBucket()) as made:
        yield made


@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_backup_of_a_running_fleet_can_be_served(fleets, bucket, tmp_path, in_bucket):
    fleet = fleets(start=False)
    if in_bucket:
        fleet.env.update(credentials(bucket.port))
        fleet.cli("migrate", "--to", "s3://bucket")
    builder = fleet.start().member("builder")
    builder.report(APP, PIPELINES)
    builder.publish(APP, Target(), [each.use for each in PIPELINES])
    fleet.cli("backup", tmp_path / "backups/monday")
    assert "exists" in fleet.cli("backup", tmp_path / "backups/monday", status=1).stderr
    fleet.stop()
    bucket.objects.clear()
    shutil.rmtree(fleet.folder)
    (tmp_path / "backups/monday").rename(fleet.folder)
    fleet.cli("check")
    fleet.cli("restored")
    assert fleet.start().coverage(APP)["targets"][0]["ready"] == 3
    assert builder.blob_entries(APP)


def test_one_write_a_second_to_a_key(fleets, bucket):
    written = {}

    def limit(request):
        if request.method != "GET" and time.monotonic() < written.get(request.key, 0) + 1:
            return 429, "TooManyRequests"
        if request.method != "GET":
            written[request.key] = time.monotonic()

    fleet = fleets()
    builder = fleet.member("builder")
    builder.report(APP, PIPELINES)
    fleet.stop()
    fleet.env.update(credentials(bucket.port))
    bucket.fault = limit
    fleet.cli("migrate", "--to", "s3://bucket")
    bucket.objects[f"v1/apps/{sha(APP).hex()}/{sha('unused').hex()}"] = b"unused"
    assert fleet.json("collect")["removed"] == 1
    fleet.start()
    builder.report(APP, [Pipeline(9)])
    assert all("vkwarm-fleet/" in request.headers["User-Agent"] for request in bucket.requests)


@pytest.mark.parametrize("source", ["file", "process"])
def test_expired_credentials_are_read_again(fleets, bucket, tmp_path, source):
    fleet = fleets(start=False)
    keys = tmp_path / "keys"

    def issue(name):
        keys.write_text(f"[cache]\naws_access_key_id = {name}\naws_secret_access_key = s\n"
                        if source == "file" else
                        json.dumps({"Version": 1, "AccessKeyId": name, "SecretAccessKey": "s"}))
        bucket.fault = lambda request: (
            None if f"={name}/" in request.headers["Authorization"] else (400, "ExpiredToken"))

    (tmp_path / "config").write_text(f"[profile cache]\ncredential_process = cat '{keys}'\n")
    fleet.env.update(AWS_PROFILE="cache", AWS_ENDPOINT_URL=f"http://127.0.0.1:{bucket.port}",
                     **({"AWS_SHARED_CREDENTIALS_FILE": str(keys)} if source == "file" else
                        {"AWS_CONFIG_FILE": str(tmp_path / "config")}))
    issue("FIRST")
    fleet.cli("migrate", "--to", "s3://bucket")
    member = fleet.start().member("reporter")
    issue("SECOND")
    member.report(APP, PIPELINES)


def test_a_bucket_can_be_in_the_hosts_name(fleets, bucket):
    fleet = fleets(start=False)
    fleet.env.update(credentials(bucket.port),
                     AWS_ENDPOINT_URL=f"http://{{bucket}}.localhost:{bucket.port}")
    bucket.fault = lambda request: (403, "Enough")
    fleet.cli("migrate", "--to", "s3://shaders/prefix", status=1)
    assert bucket.requests[0].headers["Host"] == f"shaders.localhost:{bucket.port}"
    assert bucket.requests[0].key == "v1/head"  # the stand-in takes the prefix for a bucket


def test_a_cdn_that_wants_a_user_agent_and_always_compresses(fleet, daemons, sample, tmp_path):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            known = self.headers.get("User-Agent", "").startswith("vkwarm/")
            body = gzip.compress((tmp_path / f"mirror{self.path}").read_bytes())
            self.send_response_only(200 if known else 403)
            self.send_header("Content-Encoding", "gzip")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    builder, reader = daemons(), daemons(support.RADV, "--no-compile")
    builder.cli("join", fleet.invite("builder"))
    builder.cli("import", "--app", APP, sample(2))
    builder.cli("sync")
    invite = fleet.invite("reader")
    fleet.cli("mirror", tmp_path / "mirror")
    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)) as cdn:
        reader.cli("join", invite, "--mirror", f"http://127.0.0.1:{cdn.server_address[1]}")
        reader.cli("prefetch", "--app", APP)
    assert reader.json("verify", "--app", APP)["hits"] == 2


@pytest.mark.parametrize("as_released", [False, True])
def test_a_chosen_app_comes_back_to_a_mirror_after_a_purge(fleet, tmp_path, as_released):
    member = Member(fleet.invite("reporter"))
    for app in (APP, "secret"):
        member.report(app, PIPELINES)
    fleet.cli("mirror", tmp_path / "mirror", "--app", APP)
    if as_released:
        (tmp_path / "mirror/v1/chosen").write_bytes(b"")
    fleet.cli("purge", "--app", APP)
    assert fleet.json("mirror", tmp_path / "mirror")["apps"] == 0
    member.report(APP, PIPELINES)
    assert fleet.json("mirror", tmp_path / "mirror")["apps"] == 1
