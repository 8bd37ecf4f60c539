"""One machine among several fleets: what it trusts, what it sends, and when blobs arrive."""
import concurrent.futures
import contextlib
import fcntl
import os
import pathlib
import shutil
import subprocess
import threading

import pytest

import foz
from client_support import APP as PLAYED, Played, paused
from fault_support import hits
from fleet_support import Forger, Member, Site, decode, encode, public, serving, sha
from release_support import SYNC_WHEN_TOLD
from support import BIN, BUILD, PROGRAMS, RADV, pick, require, wait_for
from test_steam import install, plain, without_users

PLAYER = PROGRAMS / "player"


@pytest.fixture
def machine(daemons):
    """machine(invite...) is in those fleets. It compiles nothing, and syncs only when told."""
    def make(*invites, **options):
        daemon = daemons(RADV, *SYNC_WHEN_TOLD, "--no-compile", **options)
        for invite in invites:
            daemon.cli("join", "--add", invite)
        return daemon

    return make


@pytest.fixture
def stocked(fleets, daemons, sample):
    """stocked(app, count) is a fleet whose `builder` has published that app."""
    def make(app=None, count=3):
        fleet = fleets()
        fleet.builder = daemons(RADV, *SYNC_WHEN_TOLD)
        fleet.builder_invite = fleet.invite("builder", "builder")
        fleet.builder.cli("join", fleet.builder_invite)
        if app:
            fleet.builder.cli("import", "--app", app, sample(count))
        else:
            Played(PLAYER, f"modules:0:{count}", env=fleet.builder.env)
            wait_for(lambda: ready(fleet.builder) == {PLAYED: count}, "the recording")
        fleet.builder.cli("sync")
        return fleet

    return make


class GatedSite(Site):
    """Holds back the replies for `gated` paths until `gate` is set."""

    def __init__(self, folder):
        super().__init__(folder)
        self.gated, self.gate, self.waiting = set(), threading.Event(), threading.Event()
        site = self

        class Handler(self.RequestHandlerClass.func):
            def copyfile(self, source, out):
                if self.path.rsplit("/", 1)[1] in site.gated:
                    site.waiting.set()
                    site.gate.wait(60)
                super().copyfile(source, out)

        self.RequestHandlerClass = lambda *arguments: Handler(*arguments, directory=folder)

    def hold_blobs(self, fleet, app):
        self.gated = {entry[1][0].hex() for entry in fleet.member("reader").blob_entries(app)}


def ready(daemon):
    return {app["name"]: app["ready"] for app in daemon.json("apps")["apps"] if app["ready"]}


def urls(daemon):
    return sorted(fleet["url"] for fleet in daemon.json("status")["fleets"])


def held(fleet):
    return {app["name"]: app["recipes"] for app in fleet.json("status")["apps"]}


def names(items):
    return [item["name"] for item in items]


def public_invite(fleet, *flags):
    path = fleet.root / "public"
    fleet.cli("invite", "--role", "reader", "--name", "everyone", "--public", *flags, "-o", path)
    return path


def test_each_fleet_gives_and_revokes_only_its_own(stocked, machine):
    one, two = stocked("one", 3), stocked("two", 4)
    reader = machine(one.invite("reader"), two.invite("reader")).restart()
    assert [pick(app, "name", "fleet", "total", "ready")
            for app in reader.json("apps", "--fleet")["apps"]] == [
        ("one", one.url, 3, 3), ("two", two.url, 4, 4)]
    assert [reader.json("prefetch", "--app", app)["ready"] for app in ("one", "two")] == [3, 4]
    assert 'no app "three"' in reader.cli("prefetch", "--app", "three", status=1).stderr

    two.cli("revoke", "--name", "builder")
    one.stop()
    assert one.url in reader.cli("sync", status=1).stderr
    assert ready(reader) == {"one": 3}

    assert two.url in reader.cli("leave", status=1).stderr
    assert "no fleet" in reader.cli("leave", "elsewhere.example", status=1).stderr
    reader.cli("leave", one.url)
    assert ready(reader) == {} and urls(reader.restart()) == [two.url]
    reader.cli("join", "--add", one.start().invite("reader"))
    assert reader.json("prefetch", "--app", "one")["ready"] == hits(reader, "one") == 3
    reader.cli("join", two.invite("reader"))
    assert ready(reader) == {} and urls(reader) == [two.url]
    reader.cli("leave")
    assert "joined no fleet" in reader.cli("sync", status=1).stderr


def test_a_fleet_cannot_revoke_anothers_builder(stocked, fleet, machine, tmp_path):
    good = stocked("game")
    fleet.cli("mirror", tmp_path / "mirror")
    reader = machine(good.invite("reader"))
    reader.cli("join", "--add", fleet.invite("reader"), "--mirror", tmp_path / "mirror")
    path = tmp_path / "mirror/v1/head"
    head = decode(path.read_bytes()[5:-64])
    head.update({3: sum(head[3]) + 100, 5: public(Member(good.builder_invite).key)})
    path.write_bytes(Forger(fleet, "game").sign(b"VKWH\1" + encode(head)))
    for _ in range(2):
        reader.cli("sync")
        assert reader.json("prefetch", "--app", "game")["ready"] == 3
    assert "removed all" not in reader.log()


def test_a_builder_revoked_during_a_download_leaves_nothing(stocked, machine, tmp_path):
    fleet, reader = stocked("game"), machine()
    fleet.cli("mirror", tmp_path / "mirror")
    with serving(GatedSite(tmp_path / "mirror")) as site, (
            concurrent.futures.ThreadPoolExecutor()) as pool:
        site.hold_blobs(fleet, "game")
        reader.cli("join", fleet.invite("reader"), "--mirror", site.url)
        download = pool.submit(reader.cli, "prefetch", "--app", "game", status=None)
        assert site.waiting.wait(60)
        fleet.cli("revoke", "--name", "builder")
        fleet.cli("mirror", tmp_path / "mirror")
        later = (tmp_path / "mirror/v1/head").stat().st_mtime + 5
        os.utime(tmp_path / "mirror/v1/head", (later, later))
        assert reader.json("apps", "--fleet")["apps"][0]["ready"] == 0
        site.gate.set()
        done = download.result()
    assert ready(reader) == {} and not list(reader.state.rglob("*.pack"))
    assert "revoked during the download" in done.stderr


def test_invites_in_fleets_d_are_joined_offline(stocked, fleets, machine):
    fleet, other = stocked("game"), fleets()
    reader = machine(start=False)
    folder = pathlib.Path(reader.env["XDG_CONFIG_HOME"]) / "vkwarm/fleets.d"
    folder.mkdir(parents=True)
    shutil.copy(fleet.invite("reader"), folder / "studio.invite")
    shutil.copy(other.invite("reader"), folder / "old.invite~")
    fleet.stop()
    assert urls(reader.start()) == [fleet.url]
    fleet.start()
    assert reader.json("prefetch", "--app", "game")["ready"] == 3
    reader.cli("join", other.invite("reader"))
    assert urls(reader) == sorted([fleet.url, other.url])

    (folder / "studio.invite").write_text("{")
    assert ready(reader.restart()) == {"game": 3} and "studio.invite" in reader.log()
    (folder / "studio.invite").unlink()
    assert urls(reader.restart()) == [other.url] and ready(reader) == {}


def test_an_image_needs_one_file_which_a_user_can_hide(stocked, machine, tmp_path):
    require(subprocess.run(["unshare", "--mount", "true"]).returncode == 0, "a mount namespace")
    fleet, etc = stocked(), tmp_path / "etc"
    fleet.cli("publish", "--app", PLAYED)
    (etc / "vkwarm/fleets.d").mkdir(parents=True)
    shutil.copy("/etc/ld.so.cache", etc)
    shutil.copy(public_invite(fleet), etc / "vkwarm/fleets.d/distribution.invite")
    image = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc && exec "$@"', etc]
    player = machine(start=False).start(image)
    played = Played(BIN / "vkwarm", "run", "--wait", "1min", PLAYER, "modules:0:3", env=player.env,
                    layer=False)
    assert (played.cached, played.compiled) == (3, 0)

    player.stop()
    own = pathlib.Path(player.env["XDG_CONFIG_HOME"]) / "vkwarm/fleets.d"
    own.mkdir(parents=True)
    (own / "distribution.invite").touch()
    assert urls(player.start(image)) == [] and ready(player) == {}


@pytest.mark.parametrize("role, flags", [("reader", []), ("reporter", ["--add"])])
def test_what_came_from_one_fleet_goes_to_no_other(stocked, fleet, machine, sample, role, flags):
    studio = stocked("secret")
    member = machine(studio.invite(role))
    member.cli("prefetch", "--app", "secret")
    member.cli("import", "--app", "secret", sample(5))
    member.cli("import", "--app", "mine", sample(2))
    invite = fleet.invite("reporter")
    plan = member.json("join", *flags, invite, "--dry-run")
    assert [pick(app, "name", "pipelines") for app in plan["sends"]] == [("mine", 2)]
    assert names(plan["keeps"]) == ["secret"] and urls(member) == [studio.url]

    said = member.cli("join", *flags, invite).stdout
    assert said.index("mine: ") < said.index("Not secret") < said.index("Joined")
    member.cli("sync")
    assert held(fleet) == {"mine": 2}
    assert held(studio) == ({"secret": 5, "mine": 2} if flags else {"secret": 3})

    member.cli("purge", "--app", "secret", "--force")
    member.restart().cli("import", "--app", "secret", sample(4))
    member.cli("join", invite)
    assert "secret came from another fleet" in member.json("sync")["note"]
    assert held(fleet) == {"mine": 2}

    member.cli("join", invite, "--app", "secret")
    member.restart().cli("import", "--app", "mine", sample(6))
    member.cli("sync")
    assert held(fleet) == {"mine": 2, "secret": 4}


def test_an_app_that_a_read_fleet_has_is_kept_before_it_is_fetched(stocked, fleet, machine, sample):
    member = machine(stocked("secret").invite("reader"))
    member.cli("import", "--app", "secret", sample(3))
    member.cli("join", fleet.invite("reporter"))
    member.cli("sync")
    assert held(fleet) == {}


def test_a_released_store_sends_nothing_that_it_fetched(pinned, fleet):
    member = pinned.daemon.start()
    assert "game" in names(member.json("join", fleet.invite("reporter"))["keeps"])
    member.cli("sync")
    assert "game" not in held(fleet)


def test_a_public_invite_sends_nothing(stocked, machine, sample):
    fleet = stocked("game")
    fleet.cli("publish", "--app", "game")
    reader = machine()
    reports = set(fleet.folder.glob("storage/reports/*/*"))
    assert "send nothing" in reader.cli("join", public_invite(fleet)).stdout
    assert reader.json("prefetch", "--app", "game")["ready"] == hits(reader, "game") == 3
    reader.cli("import", "--app", "game", sample(5))
    assert pick(reader.json("sync"), "note") == ("",)
    assert held(fleet) == {"game": 3} and set(fleet.folder.glob("storage/reports/*/*")) == reports


def test_a_game_that_just_starts_is_warm(stocked, machine, tmp_path):
    fleet = stocked()
    for app in (None, PLAYED):
        player = machine(fleet.invite("reader"))
        played = Played(BIN / "vkwarm", "run", "--wait", "1min", *(["--app", app] if app else []),
                        PLAYER, "modules:0:3", env=player.env, layer=False)
        assert (played.cached, played.compiled) == (3, 0)
    player = machine(fleet.invite("reader"))
    player.cli("run", "--app", PLAYED, "--wait", "1min", "true")
    assert ready(player) == {PLAYED: 3}
    assert "--wait takes" in player.cli("run", "--wait", "soon", "true", status=2).stderr

    fleet.cli("publish", "--app", PLAYED)
    fleet.cli("mirror", tmp_path / "mirror", "--published")
    for wait in ("0", "200ms"):
        with serving(GatedSite(tmp_path / "mirror")) as site:
            site.hold_blobs(fleet, PLAYED)
            player = machine(public_invite(fleet, "--mirror", site.url))
            with paused(BIN / "vkwarm", "run", "--wait", wait, PLAYER, "strict", "modules:0",
                        "wait", "until:0", env=player.env) as program:
                assert program.lines() == ["-"] and site.waiting.wait(60)
                site.gate.set()
                assert program.resume() == ["+"]
            player.cli("sync")
        assert all(path == "/v1/head" or sha(PLAYED).hex() in path for path, *_ in site.requests)


def test_the_layer_alone_begins_the_fetch(stocked, machine):
    player = machine(stocked().invite("reader"))
    env = {**player.env, "VKWARM": "1", "XDG_DATA_DIRS": f"{BUILD}/share:/usr/share"}
    with paused(PLAYER, "strict", "until:0", "until:2", env=env) as program:
        assert program.lines() == ["+", "+"]


def test_a_game_that_has_run_is_fetched_before_its_next_launch(stocked, machine):
    fleet, player = stocked(), machine(env={"VKWARM_CAPTURE": "0"})
    assert Played(PLAYER, "modules:0", env=player.env).compiled == 1
    wait_for(lambda: player.json("stats")["misses"], "the miss to be counted")
    player.cli("join", fleet.invite("reader"))
    player.flags += ["--sync-interval", "3min"]
    player.restart()
    wait_for(lambda: ready(player) == {PLAYED: 3}, "the blobs")
    fleet.stop()
    assert Played(PLAYER, "modules:0:3", env=player.env).compiled == 0


def test_a_steam_game_is_fetched_before_its_first_launch(fleet, daemons, sample, tmp_path):
    records = [plain(1, "game"), *without_users(foz.read(sample(3)))]
    install(tmp_path / "steam", 10, "Ten", {"steam_pipeline_cache.foz": records})
    builder, player = daemons(RADV, *SYNC_WHEN_TOLD), daemons(
        RADV, "--no-compile", "--sync-interval", "3min")
    for daemon, role in (builder, "builder"), (player, "reader"):
        daemon.cli("join", fleet.invite(role))
        daemon.cli("import", "--steam", tmp_path / "steam")
        if role == "builder":
            daemon.cli("sync")
    wait_for(lambda: ready(player) == {"10": 3}, "the blobs", timeout=30)


def test_a_builder_learns_of_work_long_before_its_next_sync(fleet, daemons, machine, sample):
    builder = daemons(RADV, "--sync-interval", "3min", "--no-back-off")
    builder.cli("join", fleet.invite("builder"))
    builder.cli("sync")
    reporter = machine(fleet.invite("reporter"))
    reporter.cli("import", "--app", "game", sample(3))
    reporter.cli("sync")
    wait_for(lambda: any(target["ready"] == 3 for target in fleet.coverage("game")["targets"]),
             "the builder", timeout=30)


@contextlib.contextmanager
def locked(fleet):
    """Holds the storage's lock. Gives a function that tells whether the server waits for it."""
    folder = os.open(fleet.folder / "storage", os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield lambda: any("->" in line and f":{os.fstat(folder).st_ino} " in line
                          for line in pathlib.Path("/proc/locks").read_text().splitlines())
    finally:
        os.close(folder)


def test_a_sync_builds_what_an_upload_under_way_brings(fleet, daemons, sample):
    builder = daemons(RADV, "--sync-interval", "3min")
    builder.cli("join", fleet.invite("builder"))
    builder.cli("sync")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with locked(fleet) as waiters:
            builder.cli("import", "--app", "game", sample(3))
            wait_for(waiters, "the daemon's own upload")
            sync = pool.submit(builder.json, "sync")
            concurrent.futures.wait([sync], timeout=1)
        assert sync.result()["compiled"] == 3
