"""libvkwarm, through tests/programs/library/engine.c and the example.

The engine prints a letter for each pipeline: b from a blob, d from the driver, a capital if it had
to supply SPIR-V, and - for none.
"""
import re
import signal

import pytest

import support
from client_support import (APP, EACH_RADV, LIBRARY, RECENT_RADV, VALIDATION, Played, causes,
                            complaints, dynamic_names, paused, settle, stack, tsan)
from client_support import paused_daemons  # noqa: F401
from fleet_support import Relay, serving
from support import BIN, LAVAPIPE, PROGRAMS, RADV, RADV26, ROOT, run

ENGINE = PROGRAMS / "engine"
EXAMPLE = BIN / "vkwarm-example"
HEADER = ROOT / "client/include/vkwarm.h"


def engine_env(daemon, **extra):
    return {**daemon.env, "VKWARM_APP": APP, **extra}


def engine(daemon, *steps, **extra):
    return Played(ENGINE, *steps, env=engine_env(daemon, **extra), layer=False)


def modules(line):
    """(name, identifier, algorithm) or None, for each answer on a line."""
    result, *answers = line.split()
    assert result == "ok"
    return [None if answer == "-" else tuple(answer.split("/")) for answer in answers]


def test_it_needs_only_libc_and_exports_only_its_header(env):
    needed, exported = dynamic_names(LIBRARY, env)
    declared = re.findall(r"^VKWARM_API .*?(vkwarm_\w+)\(", HEADER.read_text(), re.MULTILINE)
    assert needed == ["libc.so.6"]
    assert exported == {"VKWARM_0.1", *(f"{name}@@VKWARM_0.1" for name in declared)}


@pytest.mark.parametrize("language, standard", [("c", "c99"), ("c++", "c++11")])
def test_the_header_stands_alone_and_links(env, tmp_path, language, standard):
    source = ("#include <vkwarm.h>\n#include <stdio.h>\n"
              "int main(void) { return puts(vkwarm_version()) < 0; }\n")
    sanitize = [f"-fsanitize={support.SANITIZE}"] if support.SANITIZE else []
    run("cc", f"-std={standard}", "-Wall", "-Wextra", "-pedantic", "-Werror", *sanitize,
        f"-I{HEADER.parent}", "-x", language, "-", "-x", "none", LIBRARY,
        f"-Wl,-rpath,{LIBRARY.parent}", "-o", tmp_path / "user", input=source, env=env)
    assert f"vkwarm {run(tmp_path / 'user', env=env).stdout}" == run(
        BIN / "vkwarm", "--version", env=env).stdout


@pytest.mark.parametrize("driver", EACH_RADV, ids=str)
def test_the_example_generates_no_spirv_on_its_second_run(daemons, driver):
    daemon = daemons(driver)
    first = Played(EXAMPLE, env=daemon.env, layer=False)
    assert first.lines == ["8 pipelines: 0 from the cache, 8 shaders generated"]
    second = Played(EXAMPLE, env=daemon.env, layer=False)
    assert second.lines == ["8 pipelines: 8 from the cache, 0 shaders generated"]
    assert (first.compiled, second.compiled, second.cached) == (8, 0, 8)
    assert causes(daemon, "vkwarm-example") == {"never_seen": 8}
    assert daemon.json("stats", "--app", "vkwarm-example")["hits"] == 8


def test_validation_has_nothing_to_say_about_the_example(daemon):
    env = {**stack(daemon.env, VALIDATION), "VK_LOADER_DEBUG": "layer"}
    for hits in (0, 8):
        done = run(EXAMPLE, env=env)
        assert f'Inserted device layer "{VALIDATION}"' in done.stderr
        assert f"{hits} from the cache" in done.stdout
        assert complaints(done) == set()


def test_modules_are_found_by_every_key_without_a_device(daemon):
    registered = modules(engine(daemon, "register:0:3").lines[0])
    name, identifier, _ = registered[1]
    assert len(set(registered)) == 3
    told = run(PROGRAMS / "player", "identify:1", env=daemon.env).stdout.strip()
    assert identifier == told

    daemon.restart()
    # One byte longer, or where there are 32 already, with another last byte.
    other = identifier[:62] + ("01" if identifier[62:] == "00" else "00")
    lines = engine(daemon, "alias:0:4", "spirv:1", f"name:{name}", f"identifier:{identifier}",
                   f"identifier:{identifier[:-2]}", f"identifier:{other}", "identifier:",
                   f"identifier:{'ab' * 33}").lines
    assert modules(lines[0]) == [*registered, None]
    assert [modules(line) for line in lines[1:7]] == [[registered[1]]] * 3 + [[None]] * 3
    assert lines[7] == "invalid -"
    assert modules(engine(daemon, "alias:0", VKWARM_APP="another").lines[0]) == [None]


def test_a_batch_may_be_larger_than_a_request(daemon):
    registered, found = engine(daemon, "register:4090:4100", "alias:0:4200").lines
    assert modules(found) == [None] * 4090 + modules(registered) + [None] * 100


def test_an_old_identifier_is_translated_after_a_driver_update(daemons):
    daemon = daemons(support.RADV22)
    (name, old, algorithm), = modules(engine(daemon, "register:5").lines[0])
    daemon.restart(support.RADV25)
    new = run(PROGRAMS / "player", "identify:5", env=daemon.env).stdout.strip()
    translated, untranslated = engine(daemon, f"identifier:{old}/{algorithm}",
                                      f"identifier:{old}").lines
    assert modules(translated)[0][:2] == (name, new)
    assert (len(old), len(new)) == (40, 64)
    assert modules(untranslated) == [None]


def test_submit_waits_for_a_blob_that_the_driver_takes(daemon):
    assert engine(daemon, "blob:0", "prime:0", "submit:1:3").lines == ["miss -", "ok", "ok ok"]
    settle(daemon, total=3)
    assert engine(daemon, "blob:0", "blob:2", "blob:3").lines == ["ok +", "ok +", "miss -"]
    assert engine(daemon, "prime:7", "create:7").lines == ["ok", "B"]


def test_graphics_pipelines_and_libraries_hit(daemons):
    daemon = daemons(RECENT_RADV)
    assert engine(daemon, "modern", "graphics:0", "linked:1").lines == ["D", "Dd"]
    settle(daemon, total=3)
    second = engine(daemon, "modern", "graphics:0", "linked:1")
    # RADV wants the SPIR-V of a library that may be optimised later, though it does not compile.
    assert second.lines == ["b", "Bb"]
    assert (second.cached, second.compiled) == (3, 0)


@pytest.mark.parametrize("driver", [RADV26], ids=str)
def test_descriptor_heaps_hit_from_identifiers(daemons, driver):
    daemon = daemons(driver)
    steps = ["modern", "heaps:1", "create:0", "graphics:0", "linked:1"]
    assert engine(daemon, *steps).lines == ["D", "D", "Dd"]
    settle(daemon, total=4)
    second = engine(daemon, *steps)
    assert (second.lines, second.compiled) == (["b", "b", "Bb"], 0)
    # The identifier is known, and the mappings before it in the chain must outlast it.
    other = ["modern", "heaps:3", "create:0"]
    assert engine(daemon, *other).lines == ["D"]
    settle(daemon, total=5)
    assert engine(daemon, *other).lines == ["b"]


def test_a_miss_compiles_only_when_it_may(daemon):
    played = engine(daemon, "register:0:2", "sourceless:0", "sourceless:9", "strict", "create:1")
    assert played.lines[1:] == ["-", "-", "-"]
    assert played.compiled == 0
    settle(daemon, total=2)
    assert engine(daemon, "sourceless:0:2").lines == ["bb"]


def test_an_error_from_identifiers_falls_back_to_spirv(daemon):
    engine(daemon, "register:0", "prime:0")
    assert engine(daemon, "create:0", WITNESS_REFUSES="strict").lines == ["D"]


def test_identifiers_are_not_used_without_the_feature(daemon):
    engine(daemon, "plain", "register:0", "prime:0")
    played = engine(daemon, "plain", "create:0")
    assert (played.lines, played.cached) == (["D"], 1)
    done = run(ENGINE, "plain", "create:0:2", env=stack(engine_env(daemon), VALIDATION))
    # The engine destroys its set layout early, on purpose. Newer validation layers object to that.
    own = "references deleted object VkDescriptorSetLayout" in done.stdout
    assert complaints(done) == ({"VUID-VkComputePipelineCreateInfo-layout-parameter"} if own
                                else set())


def test_lavapipe_only_gets_no_help(daemons):
    daemon = daemons(LAVAPIPE)
    for _ in range(2):
        assert "0 from the cache, 8 shaders" in run(EXAMPLE, env=daemon.env).stdout


def test_wrong_arguments_are_refused_with_their_reason(daemon):
    assert engine(daemon, "misuse").lines == ["refused"]


@pytest.mark.parametrize("call", ["prime-app", "prefetch"])
def test_warming_an_app_reports_progress_and_can_be_cancelled(daemon, fleet, tmp_path, call):
    assert engine(daemon, call).lines[0].startswith("miss")
    daemon.cli("join", fleet.invite("reporter"))
    run(BIN / "vkwarm-sample", tmp_path / "many.foz", "150", env=daemon.env)
    daemon.cli("import", "--app", APP, tmp_path / "many.foz")
    assert engine(daemon, f"{call}:1").lines[0].startswith("cancelled")
    assert daemon.json("apps")["apps"][0]["ready"] < 150
    line, = engine(daemon, call).lines
    assert re.fullmatch(r"ok total=150 ready=150 compiled=[1-9]\d* shown=[1-9]\d*", line)


def test_without_a_daemon_pipelines_are_still_created(daemons):
    daemon = daemons(start=False)
    assert engine(daemon, "alias:0", "prefetch", "create:0:2", "submit:0", "flush").lines == [
        "unavailable -", "unavailable total=0 ready=0 compiled=0 shown=0", "DD", "unavailable",
        "unavailable"]


def test_a_stopped_daemon_times_out(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        played = engine(daemon, "timeout:50", "alias:0", "create:0", "flush",
                        VKWARM_PATIENCE_MS="")
    finally:
        daemon.process.send_signal(signal.SIGCONT)
    assert played.lines == ["timeout -", "D", "timeout"]


def test_it_reconnects_and_sends_what_it_owes(daemon):
    steps = ["prime:0", "register:0", "wait", "alias:0", "wait", "create:1", "wait", "flush"]
    with paused(ENGINE, *steps, env=engine_env(daemon)) as program:
        registered = program.lines()[1]
        daemon.restart()
        assert program.resume() == [registered]
        daemon.kill()
        assert program.resume() == ["D"]
        daemon.start()
        assert program.resume() == ["ok"]
    settle(daemon, total=2)
    assert engine(daemon, "create:0:2").lines == ["bb"]


def test_a_forked_child_goes_on_with_the_client(daemon):
    assert engine(daemon, "create:0", "fork:1", "create:2").lines == ["D", "D", "D"]
    settle(daemon, total=3)
    assert engine(daemon, "create:0", "fork:1", "create:2").lines == ["b", "b", "b"]
    assert causes(daemon) == {"never_seen": 3}


@pytest.mark.threads
def test_many_threads_share_a_client(daemons):
    daemon = daemons(RECENT_RADV)
    env = tsan(engine_env(daemon))
    assert len(run(ENGINE, "threads:0:12", env=env).stdout.strip()) == 72
    settle(daemon, total=12)
    assert run(ENGINE, "threads:0:12", env=env).stdout.strip() == "b" * 72


def test_everything_works_over_tcp(daemons, tmp_path):
    address = f"tcp:127.0.0.1:{support.free_port()}"
    daemon = daemons(RADV, "--listen", address)
    daemon.cli("credential", "--name", "engine", "-o", tmp_path / "credential")
    remote = {"VKWARM_SOCKET": address, "VKWARM_CREDENTIAL": str(tmp_path / "credential")}
    first = engine(daemon, "register:0", "create:1:3", "prime:0", "prime-app", **remote)
    assert first.lines[1:3] == ["DD", "ok"]
    assert first.lines[3].startswith("ok total=3 ready=3")
    second = engine(daemon, "create:0:3", "blob:1", "alias:0", **remote)
    assert second.lines == ["bbb", "ok +", first.lines[0]]
    assert second.compiled == 0
    assert daemon.json("stats", "--app", APP)["hits"] == 3

    daemon.cli("credential", "--name", "engine", "--revoke")
    assert engine(daemon, "alias:0", "create:0", **remote).lines == ["denied -", "D"]


def test_a_loaded_blob_does_not_cross_tcp_again(daemons, tmp_path):
    port = support.free_port()
    daemon = daemons(RADV, "--listen", f"tcp:127.0.0.1:{port}")
    daemon.cli("credential", "--name", "engine", "-o", tmp_path / "credential")
    engine(daemon, "graphics:0")
    settle(daemon, total=1)

    def downloaded(times):
        with serving(Relay()) as relay:
            relay.upstream = port
            played = engine(daemon, *["graphics:0"] * times,
                            VKWARM_SOCKET=f"tcp:127.0.0.1:{relay.port}",
                            VKWARM_CREDENTIAL=str(tmp_path / "credential"))
        assert (played.cached, played.compiled) == (times, 0)
        return relay.down

    # The blob has more than 2 kB. The answers to a pipeline's lookups have far less.
    assert downloaded(21) - downloaded(1) < 20 * 1000
