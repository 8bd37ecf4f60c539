"""The daemon's settings: the file, the environment, the flags, and reloading."""
import json
import pathlib
import re
import signal
import socket

import pytest

from support import BIN, RADV, ROOT, run, wait_for

PLAIN = "workers = 3\ndisk-budget = 10G\nback-off = no\ndevice = Radeon #7\ncompile-timeout = 90\n"
NAMES = ("workers", "disk-budget", "back-off", "device", "compile-timeout")


def settings_of(path, env, **options):
    done = run(BIN / "vkwarm", "config", "--file", path, "--json", env=env, **options)
    return done.stderr if done.returncode else json.loads(done.stdout)["settings"]


@pytest.mark.parametrize("content", [
    PLAIN.encode(),
    PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    PLAIN.replace("\n", "\r\n").encode("utf-16"),
    PLAIN.replace("\n", "\r").encode(),
    b"[Daemon]\n  WORKERS=3  \n\tDisk_Budget : '10 GiB' ; why\n Back Off = FALSE\n"
    b"Device=\"Radeon\" # old\ncompile-timeout = 1.5 Min",
    "workers\u00a0= 3\ndisk-budget = 10240\u00a0mb\nback-off = Off\ndevice = \u201cRadeon\u201d\n"
    "compile-timeout = 90000ms\n".encode(),
], ids=["plain", "bom-crlf", "utf-16", "cr", "untidy", "pasted"])
def test_a_file_as_people_save_it(tmp_path, env, content):
    (tmp_path / "file").write_bytes(content)
    settings = settings_of(tmp_path / "file", env)
    assert [settings[name]["value"] for name in NAMES] == ["3", "10.0 GiB", "no", "Radeon", "90 s"]


def test_quotes_keep_what_would_be_a_comment(tmp_path, env):
    (tmp_path / "file").write_text('state-dir = "/srv/a #1; b"\nlisten = /a, "/b"\nlisten = /c\n')
    settings = settings_of(tmp_path / "file", env)
    assert settings["state-dir"]["value"] == "/srv/a #1; b"
    assert settings["listen"]["value"] == "/a, /b, /c"


@pytest.mark.parametrize("line, words", [
    ("worker = 2", 'no setting "worker"; is it workers?'),
    ("workers = two", 'workers: "two" is not a whole number'),
    ("workers = 0", 'workers: "0" is less than 1'),
    ("disk-budget = 1,5G", 'disk-budget: "1,5G" is not a size'),
    ("sync-interval = 2 weeks", "is not a time"),
    ("compile = maybe", "is not yes or no"),
    ("sandbox = loose", "is not one of strict|files|system-calls|off"),
    ("listen = tcp:nowhere", "is neither unix:PATH nor tcp:HOST:PORT"),
    ("just words", 'expected "name = value"'),
])
def test_a_mistake_is_named_with_its_line(tmp_path, env, line, words):
    path = tmp_path / "file"
    path.write_text(f"# first\r\n\r\n{line}\r\nverbose = no\r\n")
    for message in (settings_of(path, env, status=1),
                    run(BIN / "vkwarmd", "--config", path, env=env, status=2).stderr):
        assert f"{path}:3: " in message and words in message


@pytest.mark.parametrize("flags", [["--wokers", "2"], ["--workers"], ["--no-workers"], ["stray"]])
def test_wrong_flags_exit_2(env, flags):
    assert flags[0].lstrip("-") in run(BIN / "vkwarmd", *flags, env=env, status=2).stderr


def test_the_shipped_file_has_every_setting_and_its_true_default(tmp_path, env):
    shipped = ROOT / "deploy/vkwarmd.conf"
    text = shipped.read_text()
    defaults = settings_of(shipped, env)
    assert set(re.findall(r"^#([a-z-]+) = ", text, re.MULTILINE)) == set(defaults)
    examples = re.findall(r"example:\n#([a-z-]+) = ", text)
    (tmp_path / "all").write_text(re.sub(r"^#(?=[a-z-]+ = )", "", text, flags=re.MULTILINE))
    for name, setting in settings_of(tmp_path / "all", env).items():
        assert setting["origin"].startswith("file ")
        assert name in examples or setting["value"] == defaults[name]["value"]


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path, daemons):
    path = tmp_path / "file"
    path.write_text("workers = 1\napp-budget = 1G\nworker-idle = 1 s\n")
    daemon = daemons(RADV, "--workers=3", "--config", path,
                     env={"VKWARM_WORKERS": "2", "VKWARM_APP_BUDGET": "2G"})
    settings = daemon.json("config")["settings"]
    assert {name: tuple(settings[name].values())
            for name in ("workers", "app-budget", "worker-idle", "compile")} == {
        "workers": ("3", "flag --workers"),
        "app-budget": ("2.0 GiB", "environment VKWARM_APP_BUDGET"),
        "worker-idle": ("1 s", f"file {path}:3"),
        "compile": ("yes", "default")}
    assert daemon.json("status")["workers"] == 3


def test_a_reload_takes_new_settings_and_survives_wrong_ones(tmp_path, daemons, sample):
    path = tmp_path / "file"
    path.write_text("workers = 1\n")
    daemon = daemons(RADV, "--config", path)
    daemon.cli("import", "--app", "a", sample(3))
    daemon.cli("pause")

    path.write_text("workers = many\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: f"keeping the settings in force: {path}:1" in daemon.log())
    assert daemon.json("status")["workers"] == 1

    path.write_text("workers = 2\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.log().count("listening on") == 2 and daemon.answers())
    assert (daemon.json("status")["workers"], daemon.json("status")["held_back"]) == (2, "paused")
    assert daemon.json("prime", "--app", "a")["ready"] == 3


@pytest.mark.parametrize("words, suggestion", [
    (["vkwarm", "pirme"], "prime"), (["vkwarm", "verify", "--app", "a", "--stirct"], "--strict"),
    (["vkwarmd", "--wokers", "2"], "--workers"), (["vkwarm-fleet", "invte", "f"], "invite"),
    (["vkwarm-fleet", "check", "f", "--repiar"], "--repair"),
])
def test_a_typo_gets_a_suggestion(env, words, suggestion):
    assert f"is it {suggestion}?" in run(BIN / words[0], *words[1:], env=env, status=2).stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_fleet_reads_its_file_as_the_daemon_does(fleets, encoding):
    fleet = fleets(start=False)
    path = fleet.folder / "fleet.conf"
    path.write_text(path.read_text() + "disk-budget = 2G  # for now\napp_budget = 1 GiB\n"
                    "lease_seconds = 2min\n", encoding=encoding)
    status = json.loads(fleet.cli("status", "--json").stdout)
    assert (status["disk_budget"], status["app_budget"]) == (2 << 30, 1 << 30)


def test_a_path_that_init_writes_reads_back(fleets, tmp_path, env):
    folder = tmp_path / "Bob\u2019s #1 certificates"
    (fleets(start=False).folder / "tls").rename(folder)
    run(BIN / "vkwarm-fleet", "init", tmp_path / "new", "--url", "https://127.0.0.1:1", "--cert",
        folder / "server.pem", "--key", folder / "server.key", "--ca", folder / "ca.pem", env=env)
    invite = run(BIN / "vkwarm-fleet", "invite", tmp_path / "new", "--role", "reader", "--name",
                 "a", "-o", "-", env=env).stdout
    assert json.loads(invite)["ca"] == (folder / "ca.pem").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_change_keeps_the_rest_of_the_file(tmp_path, env, encoding):
    real, path = tmp_path / "dotfiles", tmp_path / "link"
    real.write_bytes("# mine\r\n Disk_Budget : many ; for now\r\n#workers = 1\r\ndisk-budget=2G\r\n"
                     "verbose = yes".encode(encoding))
    real.chmod(0o664)
    path.symlink_to(real)

    def config(*words, status=0):
        return run(BIN / "vkwarm", "config", "--file", path, *words, env=env, status=status)

    assert f"{path}:2: disk-budget" in config("workers", "2", status=1).stderr
    config("DISK_BUDGET", "4 GiB")
    config("device", "Bob's #1")
    config("verbose", "--unset")
    after = '# mine\r\ndisk-budget = "4 GiB"  ; for now\r\n#workers = 1\r\ndevice = "Bob\'s #1"\r\n'
    assert "is it workers?" in config("wokers", "2", status=2).stderr
    assert "not a whole number" in config("workers", "two", status=2).stderr
    assert "line break" in config("device", "a\nsandbox = off", status=1).stderr
    assert "neither unix" in config("listen", "tcp:nowhere", status=1).stderr
    assert real.read_bytes().decode("utf-8-sig") == after and real.stat().st_mode & 0o777 == 0o664
    assert config("device").stdout == "Bob's #1\n"
    config("sandbox-allow", "/a b, /c")
    assert config("sandbox-allow").stdout == "/a b, /c\n"


def test_a_running_daemon_takes_a_change_at_once(daemons, tmp_path):
    daemon = daemons(RADV, "--workers=3")
    path = pathlib.Path(daemon.env["XDG_CONFIG_HOME"]) / "vkwarm/vkwarmd.conf"
    assert daemon.json("config", "disk-budget", "3G")["file"] == str(path)
    assert daemon.json("status")["disk_budget"] == 3 << 30
    assert "flag --workers" in daemon.cli("config", "workers", "1", status=1).stderr
    daemon.cli("config", "disk-budget", "--unset")
    assert daemon.json("status")["disk_budget"] == 10 << 30

    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "is as it was" in daemon.cli("config", "metrics", address, status=1).stderr
    daemon.kill()
    assert path.read_text() == "" and daemon.start().answers()
