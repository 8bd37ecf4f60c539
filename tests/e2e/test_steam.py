"""Steam's libraries and buckets, and games' titles."""
import pytest

import foz
from client_support import Played, settle
from client_support import paused_daemons  # noqa: F401
from foz import Record
from support import PROGRAMS, RADV, pick
from targets_support import member
from test_import import BASIC, application, users

PLAYER = PROGRAMS / "player"
BUCKET = "steamapprun_pipeline_cache.00000000000000b1"
TITLE = 'Gears: "Première" <b>\\ Edition'


@pytest.fixture
def pipelines(sample):
    """As Steam has them: with no application info and no links."""
    return without_users(foz.read(sample("basic")))


def without_users(records):
    return [record for record in records if record.tag not in (foz.APPLICATION, foz.LINK)]


def install(library, id, title, files):
    apps = library / "steamapps"
    apps.mkdir(parents=True, exist_ok=True)
    escaped = title.replace("\\", "\\\\").replace('"', '\\"')
    (apps / f"appmanifest_{id}.acf").write_text(
        f'"AppState"\n{{\n\t"appid"\t\t"{id}"\n\t"name"\t\t"{escaped}"\n'
        '\t"UserConfig" { "name" "not this" }\n}\n')
    for name, records in files.items():
        foz.write(apps / f"shadercache/{id}/fozpipelinesv6/{name}", records)
    return apps / f"shadercache/{id}"


def recording(user, number=1):
    return f"steamapprun_pipeline_cache.{user:016x}.{number}.foz"


def apps(daemon):
    return {app["name"]: (app["title"], app["total"]) for app in daemon.json("apps")["apps"]}


def users_of(daemon, app):
    daemon.cli("export", "--app", app, "-o", daemon.folder / "export.foz")
    return set(map(frozenset, users(foz.read(daemon.folder / "export.foz")).values()))


def plain(hash, name):
    return Record.of(foz.APPLICATION, hash, {
        "applicationInfo": {"applicationName": name, "apiVersion": 1 << 22}})


def test_every_library_is_found_and_its_games_stay_apart(daemon, pipelines, tmp_path):
    home = daemon.folder / "home"
    assert "no Steam library" in daemon.json("import", "--steam", status=1)["error"]
    files = {"steam_pipeline_cache.foz": [plain(1, "game"), *pipelines]}
    native, card, old = home / ".local/share/Steam", tmp_path / 'my "card"', tmp_path / "old"
    flatpak = home / ".var/app/com.valvesoftware.Steam/.local/share/Steam"
    install(native, 10, "Ten", files)
    install(native, 11, "Proton", {})
    install(flatpak, 20, "Twenty", files)
    install(old, 40, "Forty\x1b[2J" + "é" * 100, files)
    moved = install(card, 30, TITLE, files)
    moved.symlink_to(moved.rename(tmp_path / "elsewhere"))
    (home / ".steam").mkdir()
    (home / ".steam/steam").symlink_to(native)
    (native / "steamapps/libraryfolders.vdf").write_text(
        f'"libraryfolders" {{ "0" {{ "path" "{native}" "apps" {{ "10" "1" }} }} // the card\r\n'
        f'"1" {{ "path" "{tmp_path}/my \\"card\\"" }} "2" {{ "path" "{tmp_path}/out" }} }}')
    (flatpak / "steamapps/libraryfolders.vdf").write_text(
        f'"LibraryFolders" {{ "ContentStatsID" "-1" "1" "{old}" }}', encoding="utf-16")
    done = daemon.cli("import", "--steam")
    assert done.stderr == f"vkwarm: the library {tmp_path}/out is not there now\n"
    assert done.stdout.endswith("4 games imported and 0 unchanged, in 4 libraries\n")
    assert apps(daemon) == {"10": ("Ten", BASIC), "20": ("Twenty", BASIC), "30": (TITLE, BASIC),
                            "40": ("Forty\\x1b[2J" + "é" * 58, BASIC)}
    assert f"30  {TITLE}\n" in daemon.restart().cli("apps").stdout
    for spelling in (card, card / "steamapps", f"{card}/steamapps/shadercache/"):
        assert [game["app"] for game in daemon.json("import", "--steam", spelling)["games"]] == [
            "30"]
    assert "no steamapps" in daemon.json("import", "--steam", tmp_path, status=1)["error"]


def test_a_second_run_reads_only_what_changed(daemon, pipelines, tmp_path):
    *early, late = sorted(pipelines, key=lambda record: record.tag == foz.COMPUTE)
    folder = install(tmp_path, 10, "Ten", {recording(1): [plain(1, "game"), *early]})

    def again(*flags):
        return pick(daemon.json("import", "--steam", tmp_path, *flags), "files", "pipelines",
                    "added")

    assert again() == (1, BASIC - 1, BASIC - 1)
    assert again() == (0, 0, 0)
    # Its parts are in the file that has not changed.
    foz.write(folder / "fozpipelinesv6" / recording(1, 2), [late])
    assert again() == (1, 1, 1)
    daemon.restart()
    assert again() == (0, 0, 0)
    assert again("--again") == (2, BASIC, 0)
    daemon.cli("purge", "--app", "10", "--force")
    assert again() == (2, BASIC, BASIC)


@pytest.mark.parametrize("layout", ["by its name", "by its bucket"])
def test_a_pipeline_without_a_link_finds_its_application(daemon, pipelines, tmp_path, layout):
    files = {recording(0xa2): [plain(0xa2, "launcher")]}
    if layout == "by its name":
        files[recording(0xa1)] = pipelines
        files["steamapp_pipeline_cache.foz"] = [plain(0xa3, "other"), plain(0xa1, "game")]
    else:
        files[f"{BUCKET}/steam_pipeline_cache.foz"] = pipelines
        files[f"{BUCKET}/{recording(0xa1)}"] = [plain(0xa1, "game")]
    install(tmp_path, 10, "Ten", files)
    assert daemon.json("import", "--steam", tmp_path)["guessed"] == 0
    assert users_of(daemon, "10") == {frozenset(["game"])}


def test_an_unknown_profile_becomes_the_one_that_the_game_is_seen_with(daemon, tmp_path):
    def play(steps, id):
        return Played(PLAYER, "robust:2", steps, env={**daemon.env, "SteamAppId": id})

    play("modules:0:4", "99")
    settle(daemon, "99", total=4)
    daemon.cli("export", "--app", "99", "-o", tmp_path / "played.foz")
    daemon.cli("purge", "--app", "99", "--force")
    install(tmp_path, 10, "Ten", {f"{BUCKET}/steam_pipeline_cache.foz":
                                  without_users(foz.read(tmp_path / "played.foz"))})
    assert "may miss" in daemon.cli("import", "--steam", tmp_path).stderr
    assert daemon.json("import", "--steam", tmp_path)["files"] == 0
    play("modules:9", "10")
    assert "was seen with" in daemon.cli("import", "--steam", tmp_path).stderr
    settle(daemon, "10", total=5)
    assert play("modules:0:4", "10").cached == 4


def test_a_healthy_folder_imports_without_a_word(daemon, pipelines, tmp_path):
    folder = install(tmp_path, 10, "Ten", {
        recording(1): [plain(1, "game"), *pipelines],
        "steam_pipeline_cache_whitelist.foz": [Record(foz.GRAPHICS, 1, b"")]})
    video = foz.write(folder / "transcoded_video.foz", [Record(3 << 64 | 7 << 60, 1, b"x" * 99)])
    foz.write(folder / "fozpipelinesv4/steam_pipeline_cache.foz", [], version=4)
    (folder / "fozpipelinesv6" / recording(1, 2)).touch()
    for words in (["--steam", tmp_path], ["--app", "by hand", folder]):
        done = daemon.cli("import", *words)
        assert done.stderr == "" and f"{BASIC} pipelines" in done.stdout
    assert "Proton's" in daemon.cli("import", "--app", "a", video, status=1).stderr


def test_one_bad_game_keeps_no_other_out(daemon, pipelines, tmp_path):
    for id in (10, 20, 30):
        install(tmp_path, id, "Game", {"a.foz": [application(1, "game"), *pipelines]})
    foz.write(tmp_path / "steamapps/shadercache/10/fozpipelinesv6/a.foz", [], version=9)
    (tmp_path / "steamapps/appmanifest_20.acf").write_text('"AppState"\n{\n"name" "cut')
    daemon.cli("disable", "--app", "30")
    errors = daemon.cli("import", "--steam", tmp_path, status=1).stderr
    assert "format 9" in errors and "appmanifest_20.acf: line 3: a quote is not closed" in errors
    assert apps(daemon) == {"20": ("", BASIC), "30": ("Game", 0)}


def test_a_real_games_bucket(daemon, corpus):
    done = daemon.cli("import", "--steam", corpus / "faults/steam library")
    assert done.stderr == ""
    assert apps(daemon) == {"700100": ('Gears: "Première" Edition', 14)}
    daemon.cli("export", "--app", "700100", "-o", daemon.folder / "export.foz")
    exported = foz.read(daemon.folder / "export.foz")
    (name,), = set(map(frozenset, users(exported).values()))
    assert [record.json()["physicalDeviceFeatures"]["robustBufferAccess"]
            for record in foz.tagged(exported, foz.APPLICATION)
            if record.json()["applicationInfo"].get("applicationName", "") == name] == [1]


def test_a_title_stands_for_its_app(daemon, sample):
    for app, title in [("1", TITLE), ("2", "Twin"), ("3", "twin"), ("4", "140")]:
        daemon.cli("import", "--app", app, "--title", title, sample(2))
    assert daemon.json("prime", "--app", TITLE.lower())["ready"] == 2
    Played(PLAYER, "modules:0", env=daemon.env, app=TITLE)
    assert "both 2 and 3" in daemon.json("prime", "--app", "Twin", status=1)["error"]
    daemon.cli("import", "--app", "Twin", sample(3), status=1)
    daemon.cli("import", "--app", "140", sample(3))
    assert {name: total for name, (_, total) in apps(daemon).items()} == {
        "1": 3, "2": 2, "3": 2, "4": 2, "140": 3}


def test_a_title_goes_to_the_fleet_and_only_a_builder_changes_it(daemons, fleet, sample):
    def send(daemon, *title):
        daemon.cli("import", "--app", "1", *title, sample(2))
        daemon.cli("sync")
        return [app["title"] for app in reader.json("apps", "--fleet")["apps"]]

    reader, first, second, builder = (member(daemons, fleet, role, RADV)
                                      for role in ("reader", "reporter", "reporter", "builder"))
    assert send(first) == [""]
    assert send(first, "--title", TITLE) == send(second, "--title", "Other") == [TITLE]
    assert f"1  {TITLE} (" in reader.cli("apps", "--fleet").stdout
    assert f"1 {TITLE}: 2 pipelines" in fleet.cli("status").stdout
    assert send(builder, "--title", "Mended") == ["Mended"]
    fleet.cli("purge", "--app", "1")
    first.cli("import", "--app", "1", sample(3))
    assert send(first) == [TITLE]
