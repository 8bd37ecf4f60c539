"""A driver update under a running daemon that has no fleet, and the driver's own cache."""
import json
import pathlib
import shutil

from client_support import Played
from fault_support import REPORT, Client
from support import MESA25_LIB, RADV22, RADV25, RADV25_SHIM, foreign, pick, require, wait_for
from test_layer_programs import FFMPEG


def install(driver, manifest):
    """As a package manager does."""
    source = pathlib.Path(driver.env()["VK_ICD_FILENAMES"])
    manifest.with_suffix(".new").write_text(source.read_text().replace('"./', f'"{source.parent}/'))
    manifest.with_suffix(".new").rename(manifest)


def test_an_update_primes_played_apps_again_and_going_back_is_free(daemons, sample, tmp_path):
    manifest = tmp_path / "icd.d/radeon.json"
    manifest.parent.mkdir()
    install(RADV22, manifest)
    daemon = daemons(RADV22, env={"VK_ICD_FILENAMES": manifest, "LD_LIBRARY_PATH": MESA25_LIB})
    for app in ("played", "shelved"):
        daemon.cli("import", "--app", app, sample(5))
        daemon.cli("prime", "--app", app)
    with Client(daemon, "played") as game:
        game.call(REPORT, {1: 5})

    install(RADV25, manifest)
    # Either app can come first, and the other then copies its blobs.
    wait_for(lambda: ": compiled 5" in daemon.log(), "the daemon to notice by itself")
    assert "Mesa 25" in json.dumps(daemon.json("status"))
    for app in ("played", "shelved"):
        wait_for(lambda: daemon.json("verify", "--app", app, status=None)["hits"] == 5, app)

    install(RADV22, manifest)
    for app in ("played", "shelved"):
        assert pick(daemon.json("prime", "--app", app), "ready", "compiled") == (5, 0)
        assert daemon.json("verify", "--app", app)["hits"] == 5


def test_a_daemon_without_a_driver_serves_and_finds_one_later(daemons, sample, tmp_path):
    manifest = tmp_path / "radeon.json"
    daemon = daemons(RADV22, env={"VK_ICD_FILENAMES": manifest})
    daemon.cli("import", "--app", "a", sample(2))
    assert "no Vulkan device" in daemon.cli("prime", "--app", "a", status=1).stderr
    install(RADV22, manifest)
    assert daemon.json("prime", "--app", "a")["ready"] == 2


def test_the_drivers_own_cache_warms_a_program_without_the_layer(daemons, tmp_path):
    require(shutil.which("ffmpeg"), "ffmpeg")
    daemon = daemons(RADV25_SHIM, "--no-compile")
    command = [*FFMPEG, "-f", "null", "-"]
    Played(*command, env=foreign(daemon.env), app="a")
    assert "MESA_SHADER_CACHE_DISABLE" in daemon.cli(
        "prime", "--app", "a", "--driver-cache", status=1).stderr

    def entries(cache, prime):
        """What the driver has to add to its cache when the program runs."""
        env = {"MESA_SHADER_CACHE_DISABLE": "false", "MESA_SHADER_CACHE_DIR": str(cache),
               "MESA_DISK_CACHE_MULTI_FILE": "true"}
        if prime:
            assert daemon.json("prime", "--app", "a", "--driver-cache", env=env)["ready"] == 3
        before = set(pathlib.Path(cache).glob("*/*/*"))
        Played(*command, env=foreign({**daemon.env, **env}), layer=False)
        return len(set(pathlib.Path(cache).glob("*/*/*")) - before)

    # A shader and a pipeline for each of the three. The driver's internal ones stay in both.
    assert entries(tmp_path / "cold", False) - entries(tmp_path / "warm", True) >= 6
