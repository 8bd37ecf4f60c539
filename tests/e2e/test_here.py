"""Workers that start in the caller's environment: --here, and `vkwarm run` unasked."""
import os
import pathlib
import re
import signal
import subprocess

import pytest

import support
from client_support import APP, counts, paused
from fault_support import Faults, workers
from here_support import OTHER_GPU, PLAYER, Container, Place
from support import BIN, RADV22, RADV22_SHIM, RADV25_SHIM, pick, wait_for
from test_budget import KIB, du


@pytest.fixture
def place(daemon):
    return Place(daemon)


def with_faults(place):
    place.faults = Faults(place, place.home / "faults")
    place.env["VKWARM_SANDBOX_ALLOW"] = str(place.faults.folder)
    return place


def processes_of(place, name):
    """The ids of the programs of that name that have the place's home."""
    found = []
    for folder in pathlib.Path("/proc").glob("[0-9]*"):
        try:
            if (os.readlink(folder / "exe") == str(BIN / name) and
                    f"\0HOME={place.home}\0".encode() in (folder / "environ").read_bytes()):
                found.append(int(folder.name))
        except OSError:
            pass
    return found


def start_hanging(place, *words):
    """A command whose worker hangs in its first compile."""
    with_faults(place).faults.set("pipeline", "hang")
    command = subprocess.Popen([BIN / "vkwarm", *words], env=place.env, stderr=subprocess.PIPE,
                               stdout=subprocess.DEVNULL, text=True)
    assert any("fault: hang" in line for line in command.stderr)
    return command


def test_prime_names_the_command_that_mends_it_and_that_works(place):
    assert place.strict("modules:0:3") == "---"
    wait_for(lambda: counts(place.daemon, APP) == (3, 0), "the recipes")
    assert "vkwarm prime --here" in place.cli("prime", "--app", APP, status=1).stdout
    assert place.json("verify", "--app", APP, "--here", status=1)["misses"] == 3
    assert pick(place.json("prime", "--app", APP, "--here"), "ready", "compiled") == (3, 3)
    place.daemon.restart()
    assert place.strict("modules:0:4") == "+++-"
    assert pick(place.json("prime", "--app", APP, "--here"), "ready", "compiled") == (4, 1)
    assert counts(place, APP) == (4, 4)
    for flags in ([], ["--here"]):
        assert pick(place.json("verify", "--app", APP, *flags), "hits", "misses") == (4, 0)
    assert not workers(place.daemon) and not processes_of(place, "vkwarm-worker")


def test_outside_the_programs_environment_it_says_so(place):
    place.strict("modules:0")
    wait_for(lambda: counts(place.daemon, APP) == (1, 0), "the recipe")
    for command in ("prime", "verify"):
        done = place.daemon.cli(command, "--app", APP, "--here", status=1)
        assert "run this in the program's own environment" in done.stderr


@pytest.mark.parametrize("env, words", [
    ({"HOME": "", "XDG_STATE_HOME": ""}, "needs a home"),
    ({"XDG_STATE_HOME": "/proc/none"}, "needs to write /proc/none"),
    ({"VK_ICD_FILENAMES": "/none.json"}, "there is no Vulkan device"),
])
def test_what_is_missing_here_is_named(place, sample, env, words):
    place.cli("import", "--app", "a", sample(1))
    assert words in place.cli("prime", "--app", "a", "--here", env=env, status=1).stderr


def test_a_crash_here_costs_one_recipe_and_only_here(daemons, sample):
    place = with_faults(Place(daemons(support.RADV, "--workers", "1"), driver=support.RADV))
    place.cli("import", "--app", "a", sample(4))
    place.faults.set("pipeline", "crash")
    done = place.json("prime", "--app", "a", "--here", status=1)
    assert pick(done, "ready", "failed") == (3, 1)
    assert "crashed with SIGSEGV" in done["reasons"][0]["reason"]
    place.faults.clear("pipeline")
    assert len(place.json("quarantine")["crashers"]) == 1
    place.cli("quarantine", "clear")
    assert pick(place.json("prime", "--app", "a", "--here"), "ready", "compiled") == (4, 1)


def test_a_hang_here_meets_the_daemons_deadline(daemons, sample):
    daemon = daemons(support.RADV, "--workers", "1", "--compile-timeout", "2s")
    place = with_faults(Place(daemon))
    place.cli("import", "--app", "a", sample(4))
    place.faults.set("pipeline", "hang")
    done = place.json("prime", "--app", "a", "--here", status=1)
    assert pick(done, "ready", "failed") == (3, 1)
    assert "hung" in done["reasons"][0]["reason"]


@pytest.mark.parametrize("ending", ["interrupt", "kill", "daemon"])
def test_no_worker_outlives_its_command_and_no_recipe_is_blamed(place, sample, ending):
    place.cli("import", "--app", "a", sample(4))
    with start_hanging(place, "prime", "--app", "a", "--here") as command:
        if ending == "daemon":
            place.daemon.restart()
        else:
            command.send_signal(signal.SIGINT if ending == "interrupt" else signal.SIGKILL)
        assert command.wait(support.TIMEOUT)
    wait_for(lambda: not processes_of(place, "vkwarm-worker"), "the workers to end")
    wait_for(lambda: not place.json("status")["queued"], "the request to end")
    place.faults.clear("pipeline")
    assert pick(place.json("prime", "--app", "a", "--here"), "ready", "failed") == (4, 0)


def test_a_worker_here_is_sandboxed_and_idle_if_nobody_waits(daemons, sample):
    place = Place(daemons(support.RADV, "--workers", "1"))
    place.cli("import", "--app", "a", sample(4))
    with start_hanging(place, "prime", "--app", "a", "--here", "--background") as command:
        try:
            (child,) = (int(pid) for each in pathlib.Path(f"/proc/{command.pid}/task").iterdir()
                        for pid in (each / "children").read_text().split())
            status = pathlib.Path(f"/proc/{child}/status").read_text()
            assert "NoNewPrivs:\t1" in status and "Seccomp:\t2" in status
            assert os.sched_getscheduler(child) == os.SCHED_IDLE
        finally:
            command.terminate()


def test_run_warms_the_second_run_unasked(place):
    assert place.play("modules:0:3") == (0, 3)
    wait_for(lambda: counts(place, APP) == (3, 3), "workers here")
    wait_for(lambda: not processes_of(place, "vkwarm"), "the command that was left behind to end")
    assert place.strict("modules:0:3") == "+++"


def test_run_compiles_what_is_known_while_the_program_goes_on(place):
    place.strict("modules:0:3")
    wait_for(lambda: counts(place, APP) == (3, 0), "the recipes")
    with paused(BIN / "vkwarm", "run", "--", PLAYER, "identify:0", "wait",
                env=place.env) as player:
        player.lines()
        wait_for(lambda: counts(place, APP) == (3, 3), "workers here")
        assert place.strict("modules:0:3") == "+++"
        player.resume()


@pytest.mark.parametrize("how", ["paused", "no-compile"])
def test_run_starts_no_worker_against_the_daemons_settings(daemons, how):
    daemon = daemons(support.RADV, *["--no-compile"] * (how == "no-compile"))
    if how == "paused":
        daemon.cli("pause")
    container = Container(daemon, driver=OTHER_GPU)
    container.play("modules:0:2")
    assert container.strict("modules:0:2") == "--"


def test_a_container_is_warm_from_an_imported_archive(daemons, gameload, tmp_path):
    elsewhere, container = daemons(RADV22_SHIM), Container(daemons(RADV22))
    gameload.record(elsewhere)
    wait_for(lambda: counts(elsewhere, gameload.APP)[0] == gameload.PIPELINES, "the recipes")
    elsewhere.cli("export", "--app", gameload.APP, "-o", tmp_path / "game.foz")
    container.daemon.cli("import", "--app", gameload.APP, tmp_path / "game.foz")
    done = container.json("prime", "--app", gameload.APP, "--here")
    assert pick(done, "ready", "failed") == (gameload.PIPELINES, 0)
    container.cli("run", "--app", gameload.APP, "--", *gameload.command("whole", "strict"))
    assert container.json("verify", "--app", gameload.APP, "--here")["hits"] == gameload.PIPELINES


def test_a_worker_goes_on_to_the_next_version_of_an_engine(daemons, corpus):
    place = Place(daemons(RADV22, "--workers", "1"), driver=RADV25_SHIM)
    place.daemon.cli("import", "--app", APP, corpus / "faults/twelve-versions.foz")
    done = place.cli("prime", "--app", APP, "--here")
    assert "14 of 14" in done.stdout
    # The shim prints a line in each process.
    assert 0 < len(set(re.findall(r"worker (\d+):", done.stderr))) <= 3


def test_a_container_is_warm_from_a_builder(daemons, fleet, gameload):
    builder, container = daemons(RADV25_SHIM), Container(daemons(RADV22, "--no-compile"))
    builder.cli("join", fleet.invite("builder"))
    gameload.prime(builder)
    builder.cli("sync")
    container.daemon.cli("join", fleet.invite("reader"))
    container.cli("run", "--wait", "1min", "--app", gameload.APP, "--",
                  *gameload.command("whole", "strict"))
    assert pick(container.json("prime", "--app", gameload.APP, "--here"), "ready", "compiled") == (
        gameload.PIPELINES, 0)
    assert container.json("verify", "--app", gameload.APP, "--here")["hits"] == gameload.PIPELINES


def test_a_driver_update_inside_a_container_is_noticed(daemons):
    container = Container(daemons(support.LAVAPIPE), driver=RADV22_SHIM)
    assert container.play("modules:0:3") == (0, 3)
    assert container.strict("modules:0:3") == "+++"
    container.use(RADV25_SHIM)
    assert container.play("modules:0") == (0, 1)
    assert container.strict("modules:0:3") == "+++"


def test_the_budget_does_not_take_a_driver_out_of_reach_for_one_that_is_gone(daemon, sample):
    place = Place(daemon)
    daemon.cli("import", "--app", "older", sample(600))
    daemon.cli("prime", "--app", "older")
    place.strict("modules:0:3")
    place.cli("prime", "--app", APP, "--here")
    daemon.restart().stop()
    daemon.flags += ["--disk-budget", du(daemon) - 16 * KIB]
    daemon.start().cli("import", "--app", "newer", sample(1))
    assert "older: evicting its packs" in daemon.log() and "is gone" not in daemon.log()
    assert place.strict("modules:0:3") == "+++"
