"""Blobs that are taken from a program's own compiles, while the driver's disk cache is on."""
import shutil

import pytest

import support
from client_support import APP, EACH_RADV, RECENT_RADV, Played, counts, paused
from gameload_support import Gameload
from support import BIN, PROGRAMS, run, wait_for

PLAYER = PROGRAMS / "player"


def with_disk_cache(daemon, **extra):
    return {**daemon.env, "MESA_SHADER_CACHE_DISABLE": "false",
            "MESA_SHADER_CACHE_DIR": str(daemon.folder / "mesa"), **extra}


def strict(env, *steps):
    """+ for each pipeline that the driver, with its disk cache off, did not have to compile."""
    return "".join(Played(PLAYER, "strict", *steps, env=env).lines)


def assert_daemon_compiled_nothing(daemon):
    wait_for(lambda: not daemon.json("status")["queued"], "the daemon to be idle")
    folders = wait_for(lambda: list(daemon.state.glob("packs/*/*")), "a pack")
    assert {bytes.fromhex(folder.name)[16:24] for folder in folders} == {b"\1private"}


@pytest.mark.parametrize("driver", [*EACH_RADV, *support.MESA26], ids=str)
def test_a_first_run_warms_the_second_and_the_daemon_compiles_nothing(daemons, driver):
    daemon = daemons(driver)
    steps = ["modules:0:3", "batch:3:7", "graphics:0", "cache", "modules:7:9"]
    first = Played(PLAYER, *steps, "exit", env=with_disk_cache(daemon))
    assert (first.hits, first.misses) == (0, 10)
    assert counts(daemon, APP) == (10, 10)
    assert_daemon_compiled_nothing(daemon)
    daemon.restart()
    second = Played(PLAYER, *steps, env=daemon.env)
    assert (second.hits, second.misses, second.compiled) == (10, 0, 0)
    assert_daemon_compiled_nothing(daemon)


@pytest.mark.parametrize("own_cache", [[], ["cache"]], ids=["plain", "own-cache"])
def test_what_only_the_drivers_disk_cache_had_is_taken_too(daemons, own_cache):
    daemon = daemons(RECENT_RADV)
    run(PLAYER, "modules:0:3", env=with_disk_cache(daemon))
    Played(PLAYER, *own_cache, "modules:0:3", env=with_disk_cache(daemon))
    assert_daemon_compiled_nothing(daemon)
    shutil.rmtree(daemon.folder / "mesa")
    identifiers = run(PLAYER, "identify:0:3", env=daemon.env).stdout.strip()
    assert strict(daemon.env, f"identifiers:{identifiers}", "modules:3") == "+++-"


def test_a_lookup_finds_them_for_their_owner_alone(daemons, tmp_path):
    daemon = daemons(RECENT_RADV)
    Played(PLAYER, "modules:0", env=with_disk_cache(daemon))
    assert_daemon_compiled_nothing(daemon)
    words = ["--app", APP, "--identifier", run(PLAYER, "identify:0", env=daemon.env).stdout.strip()]
    assert daemon.json("lookup", *words)["ready"] == 1
    assert daemon.json("lookup", *words, env={"XDG_STATE_HOME": str(tmp_path)})["ready"] == 0


@pytest.mark.parametrize("driver", EACH_RADV, ids=str)
def test_the_programs_own_cache_still_gets_what_it_compiled(daemons, driver, tmp_path):
    daemon = daemons(driver)
    saved = tmp_path / "saved"
    env = with_disk_cache(daemon)
    Played(PLAYER, "modules:0", "cache", "modules:1:3", "threads:3:9", f"save:{saved}", env=env)
    alone = run(PLAYER, f"cache:{saved}", "strict", "modules:0:9", env=daemon.env)
    assert alone.stdout.split() == ["-++++++++"]
    assert strict(daemon.env, "modules:0:9") == "+" * 9


@pytest.mark.parametrize("mode", ["whole", "link", "optimise"])
def test_pipelines_that_share_shaders_share_a_blob(daemons, mode):
    daemon, game = daemons(support.RADV25_SHIM if support.MESA < 26 else support.RADV26), Gameload()
    game.play(with_disk_cache(daemon), mode)
    assert_daemon_compiled_nothing(daemon)
    total, ready = counts(daemon, game.APP)
    assert ready == total > game.PAIRS
    assert game.play(daemon.env, mode, "strict")["refused"] == 0
    size = sum(pack.stat().st_size for pack in daemon.state.glob("packs/*/*/*.pack"))
    assert size < 1024 * game.PIPELINES  # a blob for each would take several times that


def test_blobs_are_handed_over_while_the_program_goes_on(daemon):
    with paused(BIN / "vkwarm", "run", "--", PLAYER, "modules:0:2", "wait",
                env=with_disk_cache(daemon)) as player:
        player.lines()
        wait_for(lambda: counts(daemon, APP) == (2, 2), "the blob")
        player.resume()
    assert_daemon_compiled_nothing(daemon)


def test_they_serve_no_other_home_or_app(daemons, tmp_path):
    daemon = daemons(support.RADV, "--no-compile")
    Played(PLAYER, "modules:0:2", env=with_disk_cache(daemon))
    assert strict(daemon.env, "modules:0:2") == "++"
    assert strict({**daemon.env, "VKWARM_APP": "other"}, "modules:0:2") == "--"
    copied = shutil.copytree(daemon.env["XDG_STATE_HOME"], tmp_path / "copied")
    assert strict({**daemon.env, "XDG_STATE_HOME": str(copied)}, "modules:0:2") == "--"


def test_the_daemon_borrows_none_of_them(daemon):
    Played(PLAYER, "modules:0:2", env=with_disk_cache(daemon))
    assert counts(daemon, APP) == (2, 2)
    assert daemon.json("prime", "--app", APP)["compiled"] == 2


def test_nothing_is_taken_from_a_driver_that_keeps_nothing(daemons):
    daemon = daemons(support.LAVAPIPE)
    daemon.cli("run", "--", PLAYER, "plain", "modules:0:2", env=with_disk_cache(daemon))
    assert counts(daemon, APP) == (2, 0)
