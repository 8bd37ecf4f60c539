"""The layer, through tests/programs/layer/player.c, which prints + or - for each pipeline."""
import dataclasses

import pytest

import support
from client_support import (APP, EACH_RADV, LAYER, RECENT_RADV, VALIDATION, Played, causes,
                            complaints, dynamic_names, paused, primed_unasked, settle, stack, tsan)
from client_support import paused_daemons  # noqa: F401
from support import BIN, BUILD, PROGRAMS, RADV, RADV26, run

PLAYER = PROGRAMS / "player"
RUN = [BIN / "vkwarm", "run", "--"]
OTHER_GPU = dataclasses.replace(RADV, gpu="navi21")


def play(daemon, *steps, **extra):
    return Played(PLAYER, *steps, env={**daemon.env, **extra})


def bare(daemon, *steps):
    """The lines of a run without the layer."""
    return Played(PLAYER, *steps, env=daemon.env, layer=False).lines


def warm(daemon, *steps, total=None):
    played = play(daemon, *steps)
    settle(daemon, total=total)
    return played


def robust(driver):
    """RADV 25 makes the same compute shaders with and without the first level of robustness."""
    return "robust:2" if driver.version >= 25 else "robust:1"


def test_it_needs_only_libc_and_exports_only_its_entry(env):
    assert dynamic_names(LAYER, env) == (["libc.so.6"], {"vkNegotiateLoaderLayerInterfaceVersion"})


def test_once_installed_it_is_off_until_asked_for_and_then_silent(daemon, tmp_path):
    prefix = tmp_path / "some prefix"
    run("cmake", "--install", BUILD, "--prefix", prefix, "--component", "layer", env=daemon.env)
    env = {**daemon.env, "XDG_DATA_DIRS": f"{prefix}/share"}
    run(PLAYER, "modules:0", env=env)
    run(PLAYER, "modules:1", env={**env, "VKWARM": "1", "VKWARM_DISABLE": "1"})
    assert run(PLAYER, "modules:2", env={**env, "VKWARM": "1"}).stderr == ""
    settle(daemon, total=1)
    assert run(PLAYER, "strict", "modules:0:3", env={**env, "VKWARM": "1"}).stdout.split() == [
        "--+"]


@pytest.mark.parametrize("driver", EACH_RADV, ids=str)
def test_a_pipeline_is_one_recipe_however_it_is_asked_for(daemons, driver):
    daemon = daemons(driver)
    first = warm(daemon, "modules:0:3", "inline:3:6", "junk", "graphics:0", total=7)
    assert (first.hits, first.misses, first.compiled) == (0, 7, 7)
    identifiers, = bare(daemon, "identify:0:6")
    second = play(daemon, "inline:0:3", "modules:3:6", f"identifiers:{identifiers}", "batch:0:6",
                  "graphics:0", "cache", "modules:0:6")
    assert (second.hits, second.misses, second.cached, second.compiled) == (25, 0, 25, 0)
    settle(daemon, total=7)
    stats = daemon.json("stats", "--app", APP)
    assert (stats["hits"], stats["misses"], stats["never_seen"]) == (25, 7, 7)
    assert stats["saved_us"] > 0


def test_libraries_ray_tracing_and_flags2_hit(daemons):
    daemon = daemons(RECENT_RADV)
    steps = ["rays:0", "flags2:0", "flags2:1", "libraries:0"]
    assert warm(daemon, "modern", "junk", *steps, total=9).compiled == 6
    second = play(daemon, "modern", *steps)
    assert (second.hits, second.misses, second.cached, second.compiled) == (6, 0, 6, 0)


@pytest.mark.parametrize("driver", support.MESA26, ids=str)
def test_links_hit_even_where_they_have_no_code(daemons, driver):
    daemon = daemons(driver)
    steps = ["modern", "modules:0", "graphics:0", "libraries:1"]
    warm(daemon, *steps, total=8)
    second = play(daemon, *steps)
    assert (second.hits, second.misses, second.cached, second.compiled) == (5, 0, 5, 0)
    assert causes(daemon) == {"never_seen": 5}


@pytest.mark.parametrize("driver", [RADV26], ids=str)
def test_descriptor_heaps_hit_and_their_mappings_count(daemons, driver):
    daemon = daemons(driver)
    steps = ["modules:0", "inline:1", "graphics:0", "libraries:1"]
    assert warm(daemon, "modern", "heaps:1", *steps, total=9).compiled == 6
    identifiers, = bare(daemon, "modern", "heaps:1", "identify:0:2")
    second = play(daemon, "modern", "heaps:1", *steps, f"identifiers:{identifiers}")
    assert (second.hits, second.misses, second.cached, second.compiled) == (8, 0, 8, 0)

    # Another heap offset, and then another embedded sampler.
    variants = ["modern", "heaps:2", "modules:0", "heaps:3", "modules:0"]
    assert warm(daemon, *variants, total=11).hits == 0
    again = play(daemon, *variants)
    assert (again.hits, again.compiled) == (2, 0)
    assert causes(daemon) == {"never_seen": 8}


def test_a_new_link_of_warm_libraries_is_recorded(daemons):
    daemon = daemons(RECENT_RADV)
    warm(daemon, "modern", "libraries:0", total=6)
    # The two interface libraries are shared.
    warm(daemon, "modern", "libraries:1", total=10)
    assert play(daemon, "modern", "libraries:1").compiled == 0


@pytest.mark.parametrize("device", ["plain", "long", "plain long", "old"])
def test_cache_control_is_enabled_once_on_any_device(daemon, device):
    steps = [*device.split(), "graphics:0"]
    warm(daemon, *steps)
    second = play(daemon, *steps)
    assert (second.hits, second.compiled) == (1, 0)


@pytest.mark.parametrize("refused, device", [("instance", "old"), ("device", "old"),
                                             ("device", "plain")])
def test_a_refused_instance_or_device_is_created_as_the_program_gave_it(daemon, refused, device):
    played = play(daemon, device, "graphics:0", WITNESS_REFUSES=refused, VKWARM_DEBUG="1")
    assert played.lines == ["+"]
    assert f"vkCreate{refused.title()} gave -" in played.done.stderr


def test_refused_pipelines_are_created_as_the_program_gave_them(daemon):
    warm(daemon, "modules:1")
    for refused in ("batch", "strict"):
        played = play(daemon, "batch:0:3", WITNESS_REFUSES=refused)
        assert (played.lines, played.hits, played.misses) == (["+++"], 0, 3)


@pytest.mark.parametrize("driver", EACH_RADV, ids=str)
def test_identifiers_hit_on_what_is_primed_and_on_nothing_else(daemons, driver):
    daemon = daemons(driver)
    level = robust(driver)
    warm(daemon, "modules:0:4", "close", level, "modules:4:8", "modules:2", total=8)
    identifiers, = bare(daemon, "identify:0:10")
    plain = play(daemon, f"identifiers:{identifiers}")
    other = play(daemon, level, f"identifiers:{identifiers}")
    assert (plain.lines, plain.hits, plain.misses) == (["++++------"], 4, 6)
    assert (other.lines, other.hits, other.misses) == (["--+-++++--"], 5, 5)

    # The modules of 0 to 7 are known, so their misses get primed. Those of 8 and 9 are not.
    assert daemon.json("prime", "--app", APP)["total"] == 8
    for profile in ([], [level]):
        assert play(daemon, *profile, f"identifiers:{identifiers}").lines == ["++++++++--"]


def test_an_identifier_outside_the_packs_is_resolved_and_primed(daemon):
    identifier, = play(daemon, "identify:0").lines
    assert warm(daemon, f"identifiers:{identifier}", total=1).lines == ["-"]
    assert play(daemon, f"identifiers:{identifier}", "strict", "modules:0").lines == ["+", "+"]


def test_a_blob_of_another_profile_serves_until_there_is_a_better_one(daemon):
    warm(daemon, "modules:0")
    assert warm(daemon, "plain", "modules:0").hits == 1
    assert daemon.json("verify", "--app", APP)["hits"] == 1
    # Only a blob of the profile itself can be rejected.
    play(daemon, "plain", "modules:0", WITNESS_SPOILS="1")
    assert causes(daemon) == {"never_seen": 1, "rejected": 1}


def test_a_mixed_batch_keeps_derivatives_and_early_return(daemon):
    warm(daemon, "modules:0", "modules:2", "modules:5", total=3)
    mixed = play(daemon, "batch:0:6")
    assert (mixed.lines, mixed.hits, mixed.misses, mixed.compiled) == (["++++++"], 3, 3, 3)
    strict = play(daemon, "strict", "batch:0:6", "early:0:6")
    assert (strict.lines, strict.hits) == (["+-+--+", "+-----"], 4)
    assert bare(daemon, "strict", "early:0:3") == ["---"]


@pytest.mark.parametrize("driver", EACH_RADV, ids=str)
def test_the_programs_own_cache_fills_and_its_feedback_is_true(daemons, tmp_path, driver):
    daemon = daemons(driver)
    warm(daemon, "modules:0:8")
    assert play(daemon, "feedback:0", "feedback:20").lines == ["+ valid", "+ valid"]
    saved = tmp_path / "cache"
    played = play(daemon, "cache", "threads:0:10", "feedback:21", "feedback:21", f"save:{saved}")
    assert played.hits == 48
    assert played.lines[1:] == ["+ valid", "+ from-own-cache"]
    assert bare(daemon, f"cache:{saved}", "strict", "modules:0:11") == ["+" * 10 + "-"]


def test_what_it_does_not_understand_is_left_alone(daemons):
    daemon = daemons(RECENT_RADV)
    warm(daemon, "modern", "modules:0", total=1)
    steps = ["modern", "capture:0", "cache", "unknown:0"]
    played = play(daemon, *steps, VKWARM_DEBUG="1")
    assert played.lines == bare(daemon, *steps)
    assert (played.hits, played.misses, played.cached) == (0, 2, 0)
    assert "sType 1000999000" in played.done.stderr
    assert causes(daemon) == {"never_seen": 1, "unsupported_struct": 2}
    settle(daemon, total=1)


def test_shader_objects_count_as_unsupported(daemons):
    daemon = daemons(RECENT_RADV)
    played = play(daemon, "objects", "shaders:0:3", VKWARM_DEBUG="1")
    assert (played.lines, played.hits, played.misses) == (["+++"], 0, 3)
    assert "shader objects have no recipe" in played.done.stderr
    assert played.done.stderr.splitlines()[-2].startswith("vkwarm: 3 unsupported")
    assert causes(daemon) == {"unsupported_struct": 3}


@pytest.mark.parametrize("defers", [{}, {"WITNESS_DEFERS": "1"}], ids=["driver", "until-joined"])
def test_deferred_ray_tracing_is_recorded_and_then_served(daemons, defers):
    daemon = daemons(RECENT_RADV)
    steps = ["modern", "deferred:0:2"]
    first = play(daemon, *steps, **defers)
    assert first.lines == (["++ deferred"] if defers else bare(daemon, *steps))
    settle(daemon, total=2)
    second = play(daemon, *steps, "rays:1", **defers)
    assert second.lines == ["++ not-deferred", "+"]
    assert (second.hits, second.misses, second.cached, second.compiled) == (3, 0, 3, 0)

    mixed = play(daemon, "modern", "cache", "deferred:1:3", **defers)
    assert (mixed.lines, mixed.hits, mixed.misses) == (first.lines, 0, 2)
    assert causes(daemon) == {"never_seen": 3, "not_primed": 1}
    settle(daemon, total=3)


def test_a_deferred_library_can_be_linked(daemons):
    daemon = daemons(RECENT_RADV)
    warm(daemon, "modern", "deferred-library:0", total=2)
    second = play(daemon, "modern", "deferred-library:0")
    assert (second.lines, second.hits, second.misses, second.compiled) == (["++"], 2, 0, 0)


def test_pipeline_binaries_are_left_alone(daemons):
    daemon = daemons(RECENT_RADV)
    warm(daemon, "modern", "modules:0", total=1)
    played = play(daemon, "modern", "binaries:0", VKWARM_DEBUG="1")
    assert played.lines == bare(daemon, "modern", "binaries:0") == ["++"]
    assert "VkPipelineBinaryInfoKHR" in played.done.stderr
    assert causes(daemon) == {"never_seen": 1, "unsupported_struct": 2}


def test_each_miss_has_its_cause(daemon):
    play(daemon, "modules:0")
    play(daemon, "modules:0")
    assert causes(daemon) == {"never_seen": 1, "not_primed": 1}
    daemon.cli("prime", "--app", APP)
    play(daemon, robust(RADV), "modules:0")
    play(daemon, "modules:0", **OTHER_GPU.env())
    play(daemon, "unknown:0")
    spoiled = play(daemon, "modules:0", WITNESS_SPOILS="1")
    assert (spoiled.hits, spoiled.compiled) == (0, 1)
    assert set(causes(daemon).values()) == {1} and len(causes(daemon)) == 6
    rows = [row.split() for row in daemon.cli("stats", "--app", APP).stdout.splitlines()]
    assert (rows[0][:2], rows[1], rows[2][:3]) == (["Hits", "0"], ["Misses", "6"],
                                                   ["never", "seen", "1"])


def test_a_damaged_blob_never_reaches_the_driver(daemon):
    warm(daemon, "modules:0")
    for pack in daemon.state.rglob("*.pack"):
        data = bytearray(pack.read_bytes())
        data[140] ^= 1
        pack.chmod(0o600)
        pack.write_bytes(data)
    played = play(daemon, "modules:0")
    assert (played.hits, played.misses, played.compiled) == (0, 1, 1)
    support.wait_for(lambda: daemon.json("stats", "--app", APP)["damaged"], "the repair")


def test_packs_finished_during_a_run_get_used(daemon):
    steps = ["strict", "modules:0", "wait", "until:0"]
    with paused(*RUN, PLAYER, *steps, env=daemon.env) as program:
        assert program.lines() == ["-"]
        primed_unasked(daemon, 1)
        assert program.resume() == ["+"]


def test_it_follows_the_programs_device(daemons):
    """One program on two drivers at once, under a daemon whose default is a third."""
    daemon = daemons(OTHER_GPU)
    play(daemon, "modules:0")
    settle(daemon, total=1)
    both = {**RADV.env(), "VK_ICD_FILENAMES": ":".join(
        driver.env()["VK_ICD_FILENAMES"] for driver in (RADV, support.LAVAPIPE))}
    steps = ["plain", "modules:0", "swap", "plain", "gpu:1", "modules:0", "swap", "modules:1",
             "close", "swap", "modules:1"]
    env = {**daemon.env, **both}
    assert "0 hits, 4 misses" in run(*RUN, PLAYER, *steps, env=env).stderr
    daemon.restart(RADV).cli("prime", "--app", APP)
    assert "2 hits, 2 misses" in run(*RUN, PLAYER, *steps, env=env).stderr


def test_a_forked_child_records_and_hits(daemon):
    # In the child, what the parent's other threads held looks leaked.
    daemon.env["ASAN_OPTIONS"] = "detect_leaks=0"
    steps = ["modules:0", "fork:1:3", "modules:3", "close", "modules:4", "exit"]
    assert warm(daemon, *steps, total=5).misses == 5
    second = play(daemon, *steps)
    assert (second.hits, second.misses, second.compiled) == (5, 0, 0)
    assert causes(daemon) == {"never_seen": 5}
    assert daemon.json("stats", "--app", APP)["hits"] == 5


@pytest.mark.threads
def test_many_threads(daemons):
    daemon = daemons(RECENT_RADV)
    env = tsan(daemon.env)
    steps = ["threads:0:15", "cache", "threads:10:25"]
    run(*RUN, PLAYER, *steps, env=env)
    settle(daemon, total=25)
    done = run(*RUN, PLAYER, "strict", *steps, "threads:20:30", env=env)
    assert done.stdout.split()[:2] == ["+" * 90] * 2


def test_apps_are_named_by_the_first_thing_that_is_set(daemon):
    play(daemon, "modules:0", SteamAppId="440", VKWARM_APP="mine\n" + "é" * 100)
    play(daemon, "modules:0", SteamAppId="440")
    play(daemon, "modules:0", SteamAppId="0")
    names = {app["name"] for app in daemon.json("apps")["apps"]}
    assert names == {"mine\\x0a" + "é" * 60, "440", APP}


def test_a_disabled_app_is_neither_served_nor_recorded(daemon):
    warm(daemon, "modules:0")
    daemon.cli("disable", "--app", APP)
    played = play(daemon, "modules:0:2")
    assert (played.hits, played.misses, played.compiled) == (0, 0, 2)
    assert daemon.json("apps")["apps"][0]["total"] == 1


@pytest.mark.parametrize("layers", [(VALIDATION, "vkwarm"), ("vkwarm", VALIDATION)],
                         ids=["above", "below"])
@pytest.mark.parametrize("device", [[], ["plain"]], ids=["full", "plain"])
def test_validation_finds_nothing_new(daemon, tmp_path, layers, device):
    steps = [*device, "modules:0:2", "graphics:0", "feedback:0", "cache", "batch:0:5",
             "threads:0:5", f"save:{tmp_path}/cache"]
    before = complaints(run(PLAYER, *steps, env=stack(daemon.env, VALIDATION)))
    warm(daemon, *device, "modules:1", "modules:3", "graphics:0")
    done = run(PLAYER, *steps, env=stack(daemon.env, *layers))
    assert complaints(done) == before == set()
    assert daemon.json("stats", "--app", APP)["hits"] >= 16
    control = run(PLAYER, "plain", "strict", "modules:0", env=stack(daemon.env, VALIDATION),
                  status=None)
    assert complaints(control)
