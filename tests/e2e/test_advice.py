"""What status, apps, stats, doctor and explain say of a miss is true, and their advice works."""
import json
import re
import shlex

import pytest

import support
from client_support import APP, Played, closing_counts, counts, settle
from client_support import paused_daemons  # noqa: F401
from here_support import OTHER_GPU, PLAYER, Place
from release_support import SYNC_WHEN_TOLD
from support import RADV, RADV_SHIM, pick, wait_for


def check(place, name, *words, status):
    (found,) = (each for each in place.json("doctor", *words, status=status)["checks"]
                if each["name"] == name)
    return found


def follow(place, remedy):
    place.cli(*shlex.split(re.search(r"`vkwarm (.*)`", remedy)[1]))


@pytest.fixture
def stranded(daemon):
    """A place whose driver the daemon cannot load, where the game has run."""
    place = Place(daemon)
    place.strict("modules:0:2")
    wait_for(lambda: counts(place, APP) == (2, 0), "the recipes")
    return place


def test_a_driver_out_of_reach_is_named_everywhere_and_doctor_mends_it(daemon, stranded):
    assert "Test game runs on a driver that the daemon cannot load" in daemon.cli("status").stdout
    (app,) = daemon.json("apps")["apps"]
    assert [target["local"] for target in app["targets"]] == [False]
    assert "--here" in app["problem"] and app["problem"] in daemon.cli("apps").stdout
    assert "cannot load that driver" in daemon.cli("stats", "--app", APP).stdout
    assert check(daemon, "caller", status=1)["result"] == "ok"
    assert check(stranded, "caller", status=1)["result"] == "warning"

    found = check(stranded, "app", "--app", APP, status=1)
    assert found == check(stranded, "app", status=1)
    follow(stranded, found["remedy"])
    assert stranded.strict("modules:0:2") == "++"
    assert check(stranded, "app", status=0)["result"] == "ok"


def test_doctor_prefers_what_a_fleet_has(daemons, fleet):
    daemon, builder = daemons(RADV, *SYNC_WHEN_TOLD), daemons(OTHER_GPU, *SYNC_WHEN_TOLD)
    place = Place(daemon)
    place.strict("modules:0:2")
    for member, role in [(daemon, "reporter"), (builder, "builder")]:
        member.cli("join", fleet.invite(role))
        member.cli("sync")
    assert [app["ready"] for app in builder.json("apps", "--fleet")["apps"]] == [2]
    remedy = check(place, "app", "--app", APP, status=1)["remedy"]
    assert "prefetch" in remedy
    follow(place, remedy)
    fleet.stop()
    assert place.strict("modules:0:2") == "++"


def test_doctor_of_an_app_that_is_only_not_primed_or_not_there(daemon, sample):
    daemon.cli("import", "--app", "it's mine", sample(2))
    follow(daemon, check(daemon, "app", "--app", "it's mine", status=0)["remedy"])
    assert daemon.json("verify", "--app", "it's mine")["hits"] == 2
    assert "there is no app" in check(daemon, "app", "--app", "other", status=1)["found"]


def test_a_driver_that_keeps_nothing_is_not_told_to_prime(daemons):
    daemon = daemons(support.LAVAPIPE)
    for _ in range(2):
        Played(PLAYER, "modules:0", env=daemon.env)
    for words in (["--app", APP], []):
        said = daemon.cli("stats", *words).stdout
        assert "keeps no pipeline cache" in said and "vkwarm prime" not in said


def test_other_driver_needs_a_blob_for_another_driver(daemon):
    place = Place(daemon)
    for _ in range(2):
        place.strict("modules:0")
        Played(PLAYER, "modules:0", env=daemon.env)
    assert pick(daemon.json("stats"), "never_seen", "not_primed", "other_driver") == (1, 3, 0)


def test_an_identifier_without_spirv_is_not_called_recorded(daemon):
    Played(PLAYER, f"identifiers:{'ab' * 20}", env=daemon.env)
    said = daemon.cli("stats").stdout
    assert re.search(r"not recorded +1  an identifier", said) and "now recorded" not in said


def test_run_counts_a_program_in_another_pid_namespace(daemon):
    Played(PLAYER, "modules:0:2", env=daemon.env)
    settle(daemon, total=2)
    done = daemon.cli("run", "--", "bwrap", "--unshare-pid", "--dev-bind", "/", "/", "--proc",
                      "/proc", PLAYER, "strict", "modules:0:2")
    assert done.stdout.split() == ["++"] and closing_counts(done.stderr) == (2, 0)


@pytest.mark.parametrize("origin", ["local", "fleet"])
def test_a_rejected_blob_is_compiled_once_more_and_then_not_ready(daemons, fleet, origin):
    daemon = daemons(RADV_SHIM, *SYNC_WHEN_TOLD)
    Played(PLAYER, "modules:0", env=daemon.env)
    if origin == "fleet":
        builder = daemons(RADV_SHIM, *SYNC_WHEN_TOLD)
        for member, role in [(daemon, "reporter"), (builder, "builder")]:
            member.cli("join", fleet.invite(role))
            member.cli("sync")
        assert daemon.json("prefetch", "--app", APP)["compiled"] == 0
    settle(daemon, total=1)

    def reject():
        Played(PLAYER, "modules:0", env={**daemon.env, "WITNESS_SPOILS": "1"})
        wait_for(lambda: counts(daemon, APP) == (1, 0), "the report")

    before = set(daemon.state.glob("packs/*/*/*.pack"))
    reject()
    assert daemon.json("prime", "--app", APP)["ready"] == 1
    assert not before & set(daemon.state.glob("packs/*/*/*.pack"))
    assert Played(PLAYER, "modules:0", env=daemon.env).cached == 1
    reject()
    assert pick(daemon.json("prime", "--app", APP), "ready", "compiled") == (0, 0)
    assert "also once it was compiled again" in daemon.cli("apps").stdout


def test_explain_names_the_field_that_differs(daemon, gameload):
    gameload.prime(daemon, "whole", "pairs=1", "count=1")
    gameload.play(daemon.env, "whole", "pairs=1", "count=2")
    run = daemon.json("explain", "--app", gameload.APP)
    (miss,) = run["pipelines"]
    assert run["misses"] == 1 and run["cost_us"] == miss["cost_us"] > 0
    assert miss["cause"] == "never_seen" and miss["nearest"] not in ("", miss["recipe"])
    assert all(each["field"].startswith("pVertexInputState.") and each["value"] != each["nearest"]
               for each in miss["differences"])
    assert miss["differences"][0]["field"] in daemon.cli("explain", "--app", gameload.APP).stdout

    settle(daemon, gameload.APP, total=2)
    gameload.play(daemon.env, "whole", "pairs=1", "count=2", "strict")
    assert "nothing missed" in daemon.cli("explain", "--app", gameload.APP).stdout


def test_a_builders_bar_shows_the_whole_job_and_the_app(daemons, fleet, sample):
    reporter, builder = daemons(RADV, "--no-compile"), daemons(RADV, *SYNC_WHEN_TOLD)
    reporter.cli("import", "--app", "first", sample(300))
    reporter.cli("import", "--app", "second", sample(400))
    reporter.cli("join", fleet.invite("reporter"))
    reporter.cli("sync")
    builder.cli("join", fleet.invite("builder"))
    lines = map(json.loads, builder.cli("sync", "--json", "--progress", "json").stdout.splitlines())
    steps = [line for line in lines if line.get("stage") in ("build", "compile")]
    assert {pick(step, "stage", "total") for step in steps} == {("build", 700)}
    assert {step["app"] for step in steps} <= {"first", "second"}
    assert [step["done"] for step in steps] == sorted(step["done"] for step in steps)
