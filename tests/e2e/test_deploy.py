"""The quickstart and the examples, run as they are shipped."""
import re

import support
from support import LAVAPIPE, RADV, RADV_SHIM, ROOT, foreign, run

EXAMPLES = ROOT / "deploy/examples"


def test_quickstart_without_a_gpu(tmp_path):
    env = support.environment(tmp_path, LAVAPIPE, VKWARM_BUILD=support.BUILD,
                              VKWARM_DEPS=support.DEPS,
                              ASAN_OPTIONS="verify_asan_link_order=0:symbolize=0")
    shown = run(ROOT / "deploy/quickstart", env=env, cwd=tmp_path, timeout=900).stdout
    assert "using Mesa's DRM shim" in shown
    assert "ninja" not in shown and "Building C" not in shown
    assert "208 of 208 pipelines created without compiling" in shown
    assert re.search(r"\d .?s cold, .* warm", shown)
    assert "no file absent.foz" in run(ROOT / "deploy/quickstart", "absent.foz", env=env,
                                       status=2).stderr


def test_quickstart_shows_a_build_that_fails(tmp_path):
    env = support.environment(tmp_path, VKWARM_BUILD=tmp_path / "build", VKWARM_DEPS=support.DEPS,
                              CFLAGS="--no-such-option")
    assert "--no-such-option" in run(ROOT / "deploy/quickstart", env=env, status=1).stderr


def test_the_desktops_settings(daemons):
    daemon = daemons(RADV, "--config", EXAMPLES / "desktop/vkwarmd.conf")
    assert daemon.json("status")["disk_budget"] == 5 << 30


def test_a_studio_builds_and_a_launcher_prefetches(daemons, fleet, sample, tmp_path):
    run(EXAMPLES / "studio/build-shaders", "game", fleet.invite("builder"), sample("basic"),
        env=foreign(support.environment(tmp_path / "ci", RADV_SHIM)))
    player = daemons(RADV_SHIM, "--no-compile")
    player.cli("join", fleet.invite("reader"))
    played = run(EXAMPLES / "launcher/play", "game", "echo", "playing", env=foreign(player.env))
    assert played.stdout == "playing\n" and "8 of 8 pipelines are ready" in played.stderr


def test_the_launcher_starts_the_game_without_a_daemon(env):
    played = run(EXAMPLES / "launcher/play", "game", "sh", "-c", "exit 7", env=env, status=7)
    assert "without prepared shaders" in played.stderr
