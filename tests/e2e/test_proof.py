"""What a worker's device is given, and that "ready" is only said of a driver that gives hits."""
import re

import pytest

import foz
import support
from client_support import Played
from fault_support import Faults, faulty, hits
from support import ANV22, MESA26, RADV26, pick
from test_layer_programs import FFMPEG
from test_support import with_instruction

HOPELESS = "cannot help this driver: a fresh process compiles again"


def check(daemon, name, status=0):
    return next(each for each in daemon.json("doctor", status=status)["checks"]
                if each["name"] == name)


def test_anv_22_is_told_that_it_cannot_be_helped(daemons, sample):
    daemon = daemons(ANV22)
    daemon.cli("import", "--app", "a", sample(3))
    primed = daemon.json("prime", "--app", "a")
    assert pick(primed, "ready", "compiled", "unsupported") == (0, 0, 3)
    assert HOPELESS in primed["reasons"][0]["reason"]
    assert HOPELESS in daemon.cli("verify", "--app", "a", status=1).stderr
    assert HOPELESS in daemon.cli("status").stdout
    assert HOPELESS in check(daemon, "driver", status=1)["found"]


def test_the_answer_is_remembered_until_the_quarantine_is_cleared(daemons, sample):
    daemon = faulty(daemons)
    daemon.cli("import", "--app", "a", sample(3))
    daemon.faults.set("forgetful", "yes")
    assert daemon.json("prime", "--app", "a")["ready"] == 0
    daemon.faults.clear("forgetful")
    assert daemon.restart().json("prime", "--app", "a")["ready"] == 0
    daemon.cli("quarantine", "clear")
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == 3

    daemon.restart().faults.set("device", "say")
    assert daemon.json("prime", "--app", "a")["ready"] == 3
    assert "fault: say" not in daemon.log(), "no worker was started"


def test_blobs_from_before_the_proof_are_neither_ready_nor_published(daemons, fleet, sample):
    builder = faulty(daemons, "--sync-interval", "600h")
    builder.cli("import", "--app", "a", sample(3))
    assert builder.json("prime", "--app", "a")["ready"] == 3
    builder.cli("quarantine", "clear")
    builder.faults.set("forgetful", "yes")
    builder.cli("join", fleet.invite("builder"))
    builder.cli("sync")
    assert builder.json("apps")["apps"][0]["ready"] == 0

    reader = daemons(builder.driver, "--no-compile")
    reader.cli("join", fleet.invite("reader"))
    fetched = reader.json("prefetch", "--app", "a")
    assert pick(fetched, "total", "ready") == (3, 0) and HOPELESS in fetched["reasons"][0]["reason"]


def test_an_archive_gets_only_the_extensions_that_its_recipes_need(daemons, sample):
    daemon = faulty(daemons)
    daemon.faults.set("extension", "VK_KHR_external_memory_fd")
    daemon.cli("import", "--app", "a", sample("basic"))
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == 8
    assert "fault: " not in daemon.log()


def test_a_refused_extension_of_the_profile_is_left_out(daemons, tmp_path):
    daemon = daemons(support.RADV_SHIM, start=False)
    env = support.foreign(dict(daemon.env))
    faults = Faults(daemon, tmp_path / "faults")
    daemon.env["LD_PRELOAD"] += " " + env["LD_PRELOAD"]
    daemon.flags += ["--sandbox-allow", faults.folder]
    faults.set("extension", "VK_KHR_external_memory_fd")
    daemon.start()
    assert Played(*FFMPEG, "-f", "null", "-", env=env, app="a").compiled
    support.wait_for(lambda: daemon.json("prime", "--app", "a")["ready"] >= 3)
    assert "fault: VK_KHR_external_memory_fd" in daemon.log()
    assert Played(*FFMPEG, "-f", "null", "-", env=env, app="a").compiled == 0


def test_a_recipe_that_needs_shader_abort_costs_the_others_nothing(daemons, sample, tmp_path):
    daemon = daemons(RADV26, "--workers", "1")
    aborting = with_instruction(foz.read(sample(1)), 2 << 16 | 17, 5120)  # OpCapability AbortKHR
    daemon.cli("import", "--app", "abort", foz.write(tmp_path / "abort.foz", list(aborting)))
    primed = daemon.json("prime", "--app", "abort")
    assert pick(primed, "ready", "unsupported") == (0, 1)
    assert re.search("cache off|is not one that Vulkan", primed["reasons"][0]["reason"])
    daemon.cli("import", "--app", "a", sample(3))
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == 3


@pytest.mark.parametrize("driver", MESA26, ids=str)
def test_libraries_and_their_links_on_mesa_26(daemons, sample, driver):
    """Turnip compiles nothing to link, so those blobs are empty."""
    daemon = daemons(driver)
    daemon.cli("import", "--app", "a", sample("basic", "libraries"))
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == 16
    assert check(daemon, "sandbox")["result"] == "ok"


def test_doctor_says_when_the_driver_is_newer_than_the_headers(daemons):
    daemon = faulty(daemons)
    daemon.faults.set("newer", "yes")
    found = check(daemon.restart(), "headers")
    driver, built = map(int, re.findall(r"1\.\d\.(\d+)", found["found"]))
    assert found["result"] == "warning" and driver == built + 1
