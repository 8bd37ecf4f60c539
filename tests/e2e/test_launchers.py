"""The layer under launchers other than Steam, and switched on for a whole desktop."""
import os
import pathlib
import shutil

import pytest

from client_support import APP, Played, settle
from client_support import paused_daemons  # noqa: F401
from support import BUILD, PROGRAMS, Daemon, run

PLAYER = PROGRAMS / "player"
SHORTCUT = "3141592653"  # the id that Steam gives a launcher that was added to it


def names(daemon: Daemon) -> set[str]:
    return {app["name"] for app in daemon.json("apps")["apps"]}


def everywhere(daemon: Daemon, **extra: str) -> dict[str, str]:
    return {**daemon.env, "VKWARM": "1", "XDG_DATA_DIRS": f"{BUILD}/share:/usr/share", **extra}


def test_games_without_a_steam_id_stay_apart(daemon: Daemon) -> None:
    heroic = {"HEROIC_APP_NAME": "1207658924", "HEROIC_APP_SOURCE": "gog"}
    launches = {
        APP: {"SteamAppId": "default", "GAME_NAME": "set by something else"},
        "gog-1207658924": {"SteamAppId": "default", **heroic},
        "epic-Quail": {"SteamAppId": SHORTCUT, "HEROIC_APP_NAME": "Quail",
                       "HEROIC_APP_SOURCE": "epic"},
        "292030": {"SteamAppId": "292030", **heroic},
        "Old <Game>": {"SteamAppId": "0", "GAME_NAME": "Old <Game>", "LUTRIS_GAME_UUID": "1"},
        "Older": {"game_name": "Older", "LUTRIS_GAME_UUID": "2"},
        "starcitizen": {"SteamAppId": "starcitizen"},
        SHORTCUT: {"SteamAppId": SHORTCUT},
    }
    seen = set()
    for name, variables in launches.items():
        run(PLAYER, "modules:0", env=everywhere(daemon, **variables))
        seen.add(name)
        assert names(daemon) == seen
    settle(daemon, "gog-1207658924")
    played = Played(PLAYER, "modules:0", env={**daemon.env, **launches["gog-1207658924"]})
    assert (played.cached, played.compiled) == (1, 0)


@pytest.mark.parametrize("program", ["gamescope", "firefox"])
def test_the_desktop_is_left_alone_unless_asked_for(daemon: Daemon, tmp_path: pathlib.Path,
                                                    program: str) -> None:
    copy = shutil.copy(PLAYER, tmp_path / program)
    assert run(copy, "modules:0", env=everywhere(daemon, SteamAppId="440")).stdout.strip() == "+"
    run("renamed --type=gpu", "modules:0", executable=copy, env=everywhere(daemon))
    assert not names(daemon)
    run(copy, "modules:0", env=everywhere(daemon, VKWARM_APP="named"))
    Played(copy, "modules:0", env=daemon.env)
    assert names(daemon) == {"named", APP}


def test_a_log_file_gets_what_a_launcher_hides(daemon: Daemon, tmp_path: pathlib.Path) -> None:
    log = pathlib.Path(daemon.env["HOME"]) / "game.log"
    done = run(PLAYER, "modules:0", env=everywhere(daemon, VKWARM_LOG="~/game.log"))
    assert "vkwarm" not in done.stderr
    assert f"app {APP} on" in log.read_text() and "there is no blob" in log.read_text()

    os.truncate(log, 8 << 20)
    daemon.cli("run", "--", "sh", "-c", 'cd / && exec "$0" modules:1', PLAYER,
               env={"VKWARM_LOG": log.name}, cwd=log.parent)
    assert "there is no blob" in log.read_text() and "0 hits, 1 miss," in log.read_text()
    assert log.stat().st_size < 4096 and log.with_name("game.log.old").exists()

    done = daemon.cli("run", "--", PLAYER, "modules:2", env={"VKWARM_LOG": f"{tmp_path}/no/log"})
    assert "cannot write to VKWARM_LOG" in done.stderr and done.stdout.strip() == "+"
