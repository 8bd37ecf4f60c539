"""A small game whose pipelines share shaders; tests/programs/gameload has its options."""
import json

import pytest

from gameload_shaders import make_shaders
from support import BIN, PROGRAMS, run, wait_for


class Gameload:
    """96 pipelines: 12 pairs of 4 vertex and 6 fragment shaders, in 8 states.

    `whole` runs on every driver. `link`, `optimise` and `inline` need RADV 25 or Mesa 26.
    """
    APP = "gameload"
    PAIRS = 12
    PIPELINES = 8 * PAIRS

    def __init__(self):
        self.shaders = make_shaders(PROGRAMS, 4, 6)

    def command(self, mode="whole", *options):
        return [PROGRAMS / "gameload", self.shaders, mode, f"pairs={self.PAIRS}", *options]

    def play(self, env, *words, layer=True, app=APP, status=0):
        """What it prints, and its `stderr`. With "strict", status 0 proves that all were hits."""
        wrapper = [BIN / "vkwarm", "run", "--app", app, "--"] if layer else []
        done = run(*wrapper, *self.command(*words), env=env, status=status)
        return {**json.loads(done.stdout), "stderr": done.stderr}

    def record(self, daemon, mode="whole", *options, app=APP):
        """Gives the daemon the recipes. Only libraries have to be compiled for that."""
        strict = ["strict"] if mode == "whole" else []
        self.play(daemon.env, mode, *options, *strict, app=app, status=None)
        wait_for(lambda: any(each["name"] == app for each in daemon.json("apps")["apps"]), app)

    def prime(self, daemon, *words, app=APP):
        self.record(daemon, *words, app=app)
        return daemon.json("prime", "--app", app)


@pytest.fixture(scope="session")
def gameload():
    return Gameload()
