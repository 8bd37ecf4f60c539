"""How often the driver loads a blob, and on which thread, as a witness below the layer sees it."""
import collections
import pathlib

import pytest

from client_support import APP, EACH_RADV, RECENT_RADV, Played, paused, settle, stack
from client_support import paused_daemons  # noqa: F401
from support import BIN, PROGRAMS, wait_for


class Watched:
    def __init__(self, daemon, **extra):
        self.path = pathlib.Path(daemon.env["HOME"]) / "caches.log"
        self.path.write_text("")
        self.env = stack({**daemon.env, "WITNESS_LOG": "/dev/null",
                          "WITNESS_CACHES": str(self.path), **extra}, "witness")

    def loads(self, thread=""):
        """For each blob's checksum, how often it was loaded."""
        lines = [line.split() for line in self.path.read_text().splitlines()]
        return collections.Counter(blob for where, blob in lines if where.startswith(thread))


@pytest.mark.parametrize("driver", EACH_RADV, ids=str)
def test_a_blob_is_loaded_once_unless_there_is_no_room_for_it(daemons, gameload, driver):
    daemon = daemons(driver)
    gameload.prime(daemon)
    kept = Watched(daemon)
    gameload.play(kept.env, "whole", "strict")
    blobs = kept.loads()
    assert set(blobs.values()) == {1} and len(blobs) <= gameload.PIPELINES / 4

    none = Watched(daemon, VKWARM_KEEP_MIB="0")
    gameload.play(none.env, "whole", "strict")
    assert none.loads().keys() == blobs.keys() and none.loads().total() == gameload.PIPELINES


def test_blobs_are_loaded_before_they_are_needed(daemons, gameload):
    daemon = daemons()
    gameload.prime(daemon)
    # The program's allocator may not be called on any thread of ours.
    alone = Watched(daemon)
    gameload.play(alone.env, "whole", "strict", "allocator")
    blobs = alone.loads("main")
    assert blobs and not alone.loads("other")

    ahead = Watched(daemon)
    command = [BIN / "vkwarm", "run", "--", *gameload.command("whole", "strict", "wait")]
    with paused(*command, env=ahead.env) as game:
        game.lines()
        wait_for(lambda: ahead.loads("other") == blobs, "every blob to be loaded")
        game.resume()
    assert list(ahead.loads("other")) == list(blobs) and not ahead.loads("main")


def test_inline_spirv_is_served_by_identifier_and_told_apart_by_content(daemons, gameload):
    daemon = daemons(RECENT_RADV)
    gameload.prime(daemon)
    # The second level changes each shader in place.
    played = Played(*gameload.command("whole", "inline", "strict", "count=192"), env=daemon.env,
                    status=1)
    assert (played.hits, played.misses, played.cached) == (96, 96, 96)
    assert (pathlib.Path(daemon.env["HOME"]) / "witness.log").read_text().count("identified") == 96


def test_interface_libraries_hit_whatever_layout_they_are_given(daemons, gameload):
    # They have no code, but a miss searches the driver's disk cache, for up to several frames.
    daemon = daemons(RECENT_RADV)
    gameload.prime(daemon, "link")
    played = Played(*gameload.command("link"), env=daemon.env, app=gameload.APP)
    assert (played.hits, played.compiled, played.refused) == (10, 0, 0)


def test_what_the_program_saves_serves_it_without_the_layer(daemons, gameload, tmp_path):
    daemon = daemons()
    gameload.prime(daemon)
    cache = f"cache={tmp_path}/cache"
    gameload.play(daemon.env, "whole", "strict", cache)
    gameload.play(daemon.env, "whole", "strict", cache, layer=False)


def test_a_pipeline_saves_its_compile_time_once_in_a_run(daemon):
    def saved_by(*steps):
        before = daemon.json("stats", "--app", APP)["saved_us"]
        played = Played(PROGRAMS / "player", *steps, env=daemon.env)
        assert "saved against a cold run" in played.done.stderr
        return played.hits, daemon.json("stats", "--app", APP)["saved_us"] - before

    Played(PROGRAMS / "player", "modules:0:4", env=daemon.env)
    settle(daemon, total=4)
    hits, saved = saved_by("modules:0:4")
    assert hits == 4 and saved > 0
    assert saved_by(*["modules:0:4"] * 3) == (12, saved)
