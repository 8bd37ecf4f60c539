"""Metrics and health of both servers, the fleet's watchdog, and its dashboard in Chromium."""
import base64
import contextlib
import hashlib
import http.client
import os
import shutil
import socket
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By

import support
from fleet_support import STATUS, TITLE, Pipeline, Target, encode, record
from scale_support import program, samples, server_env

PIPELINES = [Pipeline(number) for number in range(10)]
BUILT, UNSERVED = Target(1), Target(2)
HOSTILE = ["<script>document.title='run'</script>", '"><img src=x onerror=alert(1)>',
           'a\\"} 1 # \\n{', "__proto__", "\u202egnp.exe 日本語 🎮", "W" * 128]
PAGES = ["", "dashboard.js", "v1/status", "metrics"]


def checked(text, folder):
    support.run(program("usr/bin/promtool"), "check", "metrics", input=text, env=server_env(folder))
    return samples(text)


def label(text):
    return text.replace("\\", "\\\\").replace('"', '\\"')


def get(port, path, method="GET"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


@pytest.fixture
def operator(fleet):
    """A reader of a fleet in which every name is hostile."""
    builder = fleet.member("builder", HOSTILE[0])
    for app in HOSTILE:
        builder.report(app, PIPELINES)
        builder.publish(app, BUILT, [pipeline.use for pipeline in PIPELINES[:7]])
    crash = record(STATUS, PIPELINES[9].use, b"\4\0\0\0", HOSTILE[1].encode())
    builder.post(HOSTILE[0], "blobs", {1: HOSTILE[0], 2: BUILT.message,
                                       3: builder.signed(HOSTILE[0], BUILT, crash)})
    builder.send("v1/report", encode({1: bytes(16), 2: BUILT.message, 6: 1}))
    reader = fleet.member("reader", HOSTILE[1])
    reader.send("v1/report", encode({1: bytes(16), 2: UNSERVED.message,
                                     3: encode({1: HOSTILE[2], 3: 90, 4: 10, 5: 120000000})}))
    return reader


@pytest.fixture
def browser(fleet, tmp_path):
    support.require(shutil.which("chromium") and shutil.which("chromedriver"), "chromium-driver")
    pem = (fleet.folder / "tls/server.pem").read_bytes()
    key = x509.load_pem_x509_certificate(pem).public_key()
    pin = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync",
                 "disable-background-networking", "disable-component-update",
                 "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "window-size=1400,1500",
                 f"ignore-certificate-errors-spki-list={base64.b64encode(pin.digest()).decode()}",
                 f"user-data-dir={tmp_path / 'chromium'}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options) as made:
        yield made


def test_the_daemons_metrics_follow_its_work(daemons, sample, tmp_path):
    port = support.free_port()
    daemon = daemons(support.RADV, "--metrics", f"127.0.0.1:{port}")
    daemon.cli("import", "--app", HOSTILE[2], sample(1))
    daemon.cli("prime", "--app", HOSTILE[2])
    values = checked(get(port, "/metrics")[1], tmp_path)
    assert values["vkwarm_compiled_total"] == values["vkwarm_device_found"] == 1
    assert values[f'vkwarm_app_pack_bytes{{app="{label(HOSTILE[2])}"}}'] > 0
    assert values[f'vkwarm_misses_total{{app="{label(HOSTILE[2])}",cause="rejected"}}'] == 0
    assert get(port, "/health") == (200, "ok\n")
    assert (get(port, "/")[0], get(port, "/metrics", "POST")[0]) == (404, 405)

    other = daemons(start=False)
    for address, words in ((f"127.0.0.1:{port}", "cannot listen"), ("9100", "not HOST:PORT")):
        assert words in support.run(support.BIN / "vkwarmd", "--metrics", address, env=other.env,
                                    status=1).stderr


def test_a_daemon_without_room_is_unhealthy(daemons, sample):
    port = support.free_port()
    daemon = daemons(support.RADV, "--metrics", f"127.0.0.1:{port}", "--disk-budget", "1K")
    daemon.cli("import", "--app", "game", sample(1), status=1)
    status, reason = get(port, "/health")
    assert status == 503 and "budget" in reason
    assert samples(get(port, "/metrics")[1])["vkwarm_disk_full"] == 1


def test_the_fleets_metrics(fleet, operator, tmp_path):
    operator.send("v1/head", Authorization="Bearer wrong")
    support.wait_for(lambda: b"reported_hits{app=\"a" in (text := operator.send("metrics").body) and
                     b"unserved_targets 1" in text, "the status")
    values = checked(operator.send("metrics").body.decode(), tmp_path)
    app = f'app="{label(HOSTILE[2])}"'
    for name, value in {
        'requests_total{route="blobs",code="2xx"}': len(HOSTILE) + 1,
        'requests_total{route="head",code="4xx"}': 1,
        f'coverage_pipelines{{{app},target="{BUILT.name.hex()}",state="missing"}}': 3,
        f"app_reported_saved_seconds{{{app}}}": 120,
        'members{role="builder"}': 1,
    }.items():
        assert values[f"vkwarm_fleet_{name}"] == value
    assert (fleet.folder / "storage/upkeep/history").read_bytes().startswith(b"VKWT\1\x0a")


def test_only_health_is_open_to_all(fleet):
    def statuses(member, **headers):
        return {member.send(page, **headers).status for page in PAGES}

    player, chosen = fleet.member("reader"), fleet.member("reader", "chosen")
    assert statuses(player) == {200} and statuses(player, Authorization="") == {401}
    assert statuses(fleet.member("builder", apps=["game"])) == {403}
    assert "default-src 'none'" in player.send("").headers["Content-Security-Policy"]
    assert player.send("", b"").status == 405
    fleet.stop()
    fleet.set("monitor", "chosen")
    fleet.start()
    assert statuses(player) == {403} and statuses(chosen) == {200}
    assert player.send("health", Authorization="")[::2] == (200, b"ok\n")
    (fleet.folder / "storage/v1/head").unlink()
    assert player.send("health", Authorization="").status == 503


def test_the_fleet_feeds_its_watchdog(fleets, tmp_path):
    fleet = fleets(start=False)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(support.TIMEOUT)
        fleet.env.update(NOTIFY_SOCKET=str(tmp_path / "notify"), WATCHDOG_USEC="150000")
        fleet.start()
        assert manager.recv(4096).startswith(b"READY=1\nSTATUS=Serving https://")
        assert [manager.recv(4096) for _ in range(3)] == [b"WATCHDOG=1"] * 3


def test_the_dashboard_shows_hostile_names_as_text(fleet, operator, browser):
    def texts(selector):
        return browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(node => node.textContent)",
            selector)

    reporter = fleet.member("reporter", "~")
    reporter.report(HOSTILE[0], [], 400, [record(TITLE, b"\x1b[31m")])
    reporter.report(HOSTILE[0], [], extra=[record(TITLE, b"<img src=x> Gears")])
    fleet.stop()
    now = int(time.time())
    past = [encode({1: now - 7200, 2: 10}), encode({1: now - 3600, 2: 15, 3: 5, 4: 60000000})]
    (fleet.folder / "storage/upkeep/history").write_bytes(b"VKWT\1" + encode({1: past}))
    fleet.start()
    browser.get(fleet.url.replace("//", f"//any:{operator.token}@"))
    support.wait_for(lambda: texts("#crashers *, #problem:not([hidden])"), "the page")

    assert sorted(texts("#coverage tbody th bdi")) == sorted([*HOSTILE, "<img src=x> Gears"])
    assert texts("#tiles strong")[:4] == ["90%", "2 min", "35%", "60"]
    assert sorted(texts("#coverage td.cell")) == (
        ["0%10 missing"] * 6 + ["70%1 failed"] + ["70%3 missing"] * 5)
    assert texts("#notices li") == [
        "No builder serves Test device 2 on Test 1, which 1 machine reported."]
    assert [text.split(": ")[1] for text in texts("#rate title")] == ["50%", "93.7%"]
    assert [text.split(": ")[1] for text in texts("#saved title")][:3] == ["0 s", "1 min", "2 min"]
    assert texts("#saved text")[:5] == ["0 s", "30 s", "60 s", "90 s", "120 s"]
    assert texts("#builders tbody th") == HOSTILE[:1]
    assert texts("#members tbody th") == [HOSTILE[1], "~"]
    assert texts("#crashers .reason") == HOSTILE[1:2]
    assert browser.title == "vkwarm fleet" and not texts("main script, main img")
    assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
    assert not browser.get_log("browser")
    browser.find_element(By.ID, "filter").send_keys("PROTO")
    assert texts("#coverage tbody th bdi") == ["__proto__"]

    fleet.stop()
    browser.execute_script("return refresh()")
    assert "Cannot get" in texts("#problem:not([hidden])")[0] and texts("#coverage tbody th")
