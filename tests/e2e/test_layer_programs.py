"""Real programs, unmodified, on real drivers with a DRM shim."""
import itertools
import shutil

import pytest

from client_support import VALIDATION, Played, complaints, settle, stack
from client_support import paused_daemons  # noqa: F401
from support import (BIN, LAVAPIPE, MESA26, RADV22_SHIM, RADV25_SHIM, RADV_SHIM, foreign, require,
                     run)

FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "error", "-init_hw_device", "vulkan", "-f", "lavfi",
          "-i", "testsrc2=s=160x90", "-frames:v", "2", "-vf",
          "format=yuv420p,hwupload,gblur_vulkan,scale_vulkan=320:180,hwdownload,format=yuv420p"]
SCENES = ["build", "texture", "shading:shading=phong", "bump:bump-render=normals", "pulsar",
          "desktop:effect=blur"]
# With the least that each creates. vkd3d-gears never ends by itself.
PROGRAMS = {
    "ffmpeg": ([*FFMPEG, "-f", "null", "-"], 3),
    "vkcube": (["vkcube", "--c", "5"], 1),
    "vkd3d-gears": (["sh", "-c", 'vkd3d-gears & until [ "$(wc -l < "$WITNESS_LOG")" -ge 14 ] && '
                     'eval "$READY" || ! kill -0 $!; do sleep 0.05; done; kill $!; wait'], 14),
    "glmark2": (["glmark2", "-s", "64x64",
                 *(word for scene in SCENES for word in ("-b", f"{scene}:nframes=2"))], 6),
}
ZINK = {"MESA_LOADER_DRIVER_OVERRIDE": "zink", "GALLIUM_DRIVER": "zink"}


def program_env(daemon, display, name):
    require(shutil.which(name), name)
    return foreign({**daemon.env, **ZINK, "DISPLAY": display, "READY": "true"})


def warm_twice(daemon, display, name):
    command, least = PROGRAMS[name]
    env = program_env(daemon, display, name)
    recorded = f"vkwarm apps --json | grep -q '\"total\": *{least}'"
    first = Played(*command, env={**env, "READY": recorded}, app=name)
    assert first.compiled >= least
    settle(daemon, name)
    return Played(*command, env=env, app=name)


@pytest.mark.parametrize("name, driver", [
    *itertools.product(PROGRAMS, [RADV22_SHIM, RADV25_SHIM]),
    *itertools.product(["vkcube"], MESA26),
], ids=str)
def test_the_second_run_compiles_nothing(daemons, display, driver, name):
    second = warm_twice(daemons(driver), display, name)
    assert second.compiled == 0
    assert second.cached >= PROGRAMS[name][1]
    assert second.misses == 0 and second.hits >= PROGRAMS[name][1]


@pytest.mark.parametrize("driver", [RADV22_SHIM, RADV25_SHIM], ids=str)
@pytest.mark.parametrize("name", ["vkcube", "vkd3d-gears"])
def test_an_imported_archive_warms_the_first_run(daemons, display, corpus, driver, name):
    daemon = daemons(driver)
    command, count = PROGRAMS[name]
    daemon.cli("import", "--app", name, corpus / f"{name}.foz")
    daemon.cli("prime", "--app", name)
    first = Played(*command, env=program_env(daemon, display, name), app=name)
    assert (first.cached, first.compiled) == (count, 0)


def test_ffmpeg_renders_the_same_on_lavapipe(daemons):
    require(shutil.which("ffmpeg"), "ffmpeg")
    daemon = daemons(LAVAPIPE)
    command = [*FFMPEG, "-f", "rawvideo", "-"]
    env = foreign(daemon.env)
    frames = run(*command, env=env, text=False, errors=None).stdout
    assert len(frames) == 2 * 320 * 180 * 3 // 2 and len(set(frames)) > 100
    for _ in range(2):
        done = run(BIN / "vkwarm", "run", "--", *command, env=env, text=False, errors=None)
        assert done.stdout == frames
        assert b"0 hits, 3 misses" in done.stderr


@pytest.mark.parametrize("name", ["ffmpeg", "vkcube"])
def test_validation_finds_nothing_new(daemons, display, name):
    daemon = daemons(RADV_SHIM)
    command, count = PROGRAMS[name]
    env = {**program_env(daemon, display, name), "VKWARM_APP": name}
    before = complaints(run(*command, env=stack(env, VALIDATION)))
    for layers in [("vkwarm", VALIDATION), (VALIDATION, "vkwarm"), ("vkwarm", VALIDATION)]:
        assert complaints(run(*command, env=stack(env, *layers))) <= before
        settle(daemon, name)
    assert daemon.json("stats", "--app", name)["hits"] >= 2 * count
