"""Disk budgets on the daemon: what is evicted, in which order, and what never is."""
import os
import time

import pytest

from fault_support import SUBMIT, NO_SPACE, Client, Refused, module
from support import RADV22, RADV25, Driver, run

KIB = 1024


def du(daemon, folder=""):
    return int(run("du", "-sB1", daemon.state / folder, env=daemon.env).stdout.split()[0])


def ready(daemon):
    return {app["name"]: app["ready"] for app in daemon.json("apps")["apps"]}


def warm(daemon, app, archive):
    daemon.cli("import", "--app", app, archive)
    assert daemon.json("prime", "--app", app)["ready"] == 40


def pack_bytes(daemon, app):
    return next(each["bytes"] for each in daemon.json("apps")["apps"] if each["name"] == app)


def next_second():
    """Apps' last use is kept in seconds."""
    time.sleep(1.01 - time.time() % 1)


def squeeze(daemon, over):
    """Restarts with a budget that the store is `over` bytes past, and has it make room."""
    for _ in range(2):  # the first start moves the database's log into its files
        daemon.restart()
    daemon.flags += ["--disk-budget", du(daemon) - over]
    daemon.restart()
    with Client(daemon, "asking") as client:
        client.call(SUBMIT)


def test_old_targets_go_first_then_the_least_recently_used(daemons, sample):
    archive = sample(40)
    daemon = daemons(Driver(22, "navi21"))
    warm(daemon, "newest", archive)
    old_target = pack_bytes(daemon, "newest")
    daemon.restart(RADV22)
    for app in ("pinned", "oldest", "newest"):
        warm(daemon, app, archive)
        next_second()
    daemon.cli("pin", "--app", "pinned")
    one_app = pack_bytes(daemon, "oldest")

    squeeze(daemon, old_target // 4)
    assert ready(daemon) == {"asking": 0, "pinned": 40, "oldest": 40, "newest": 40}
    assert pack_bytes(daemon, "newest") < one_app + old_target // 2

    squeeze(daemon, one_app // 4)
    assert ready(daemon) == {"asking": 0, "pinned": 40, "oldest": 0, "newest": 40}
    assert daemon.json("verify", "--app", "newest")["hits"] == 40
    assert daemon.json("verify", "--app", "oldest", status=1)["total"] == 40


def test_pinned_packs_and_the_only_copy_of_a_recipe_are_never_evicted(daemons, sample):
    daemon = daemons(RADV22)
    for app in ("pinned", "local"):
        warm(daemon, app, sample(40))
    daemon.cli("pin", "--app", "pinned")
    with pytest.raises(Refused, match="disk-budget .* is spent") as refusal:
        squeeze(daemon, pack_bytes(daemon, "local") + pack_bytes(daemon, "pinned") // 2)
    assert refusal.value.code == NO_SPACE
    assert "disk-budget" in daemon.json("status")["disk_problem"]
    assert ready(daemon) == {"pinned": 40, "local": 0}
    assert daemon.json("verify", "--app", "pinned")["hits"] == 40

    daemon.cli("purge", "--app", "pinned", status=1)
    daemon.cli("purge", "--app", "pinned", "--force")
    assert {app["name"]: app["total"] for app in daemon.json("apps")["apps"]} == {"local": 40}
    daemon.flags += ["--disk-budget", "0"]
    assert daemon.restart().json("prime", "--app", "local")["compiled"] == 40


def test_room_is_reserved_before_it_is_written(daemons):
    daemon = daemons(RADV22, "--disk-budget", "2M")
    with Client(daemon) as client, pytest.raises(Refused, match="disk-budget"):
        for number in range(20):
            words = b"".join(b"\0\0\2\0" + os.urandom(4) for _ in range(32 * KIB))
            client.call(SUBMIT, {1: module(number) + words})
            assert du(daemon) <= 2048 * KIB
    assert du(daemon) > 1024 * KIB


def test_one_apps_budget_stops_that_app_alone(daemons, sample):
    daemon = daemons(RADV25)
    daemon.cli("import", "--app", "large", sample(400))
    daemon.cli("import", "--app", "small", sample(3))
    budget = daemon.json("apps")["apps"][0]["recipe_bytes"] + 96 * KIB
    daemon.flags += ["--app-budget", budget]
    assert "app-budget" in daemon.restart().cli("prime", "--app", "large", status=1).stderr
    assert ready(daemon)["large"] < 400
    assert pack_bytes(daemon, "large") <= 96 * KIB
    assert daemon.json("prime", "--app", "small")["ready"] == 3


def test_sizes_are_those_of_du(daemon, sample):
    warm(daemon, "a", sample(40))
    daemon.restart()
    assert daemon.json("status")["disk_bytes"] == pytest.approx(du(daemon), rel=0.05)
    (folder,) = (daemon.state / "packs").iterdir()
    assert pack_bytes(daemon, "a") == pytest.approx(du(daemon, folder), rel=0.05)
