"""Each app's share of the disk, and a state folder that is moved or taken away."""
import dataclasses
import os
import shutil

import pytest

from fault_support import SUBMIT, Client, Refused, module
from support import RADV, wait_for
from test_budget import KIB, du, ready, warm


def record_without_end(daemon, app, budget):
    with Client(daemon, app) as client, pytest.raises(Refused, match=budget):
        for number in range(200):
            words = b"".join(b"\0\0\2\0" + os.urandom(4) for _ in range(8 * KIB))
            client.call(SUBMIT, {1: module(number) + words})


def listed(daemon, name):
    return next(app for app in daemon.json("apps")["apps"] if app["name"] == name)


@pytest.mark.parametrize("flags, most", [(["--app-budget", "1M"], 1024), ([], 2731)])
def test_a_game_that_records_without_end_costs_no_other(daemons, sample, flags, most):
    daemon = daemons(RADV, "--disk-budget", "4M", *flags)
    warm(daemon, "old", sample(40))
    record_without_end(daemon, "endless", "app-budget" if flags else "two thirds")
    held = listed(daemon, "endless")["recipe_bytes"]
    assert (most - 128) * KIB < held <= most * KIB
    assert " 0 B" not in daemon.cli("apps").stdout
    warm(daemon, "new", sample(40))
    assert ready(daemon.restart()) == {"old": 40, "endless": 0, "new": 40}
    assert listed(daemon, "endless")["recipe_bytes"] == held
    # What two apps share counts for both.
    assert listed(daemon, "new")["recipe_bytes"] == listed(daemon, "old")["recipe_bytes"]


@pytest.mark.parametrize("moved", ["", "db"])
def test_the_budget_follows_a_link_to_another_disk(daemons, tmp_path, moved):
    daemon = daemons(RADV, "--disk-budget", "2M")
    daemon.stop()
    link = daemon.state / moved
    link.symlink_to(link.rename(tmp_path / "card"))
    daemon.start()
    for app in ("one", "two"):
        record_without_end(daemon, app, "disk-budget")
    assert "one: evicting" in daemon.log()
    assert 512 * KIB < daemon.json("status")["disk_bytes"] <= 2048 * KIB
    assert du(daemon, tmp_path / "card") <= 2048 * KIB


def test_a_deleted_state_folder_is_made_again(daemon, sample):
    daemon.cli("import", "--app", "before", sample(3))
    shutil.rmtree(daemon.state)
    early = daemon.cli("import", "--app", "early", sample(3), status=None)
    wait_for(lambda: "starting again" in daemon.log() and daemon.answers(), "a new store")
    daemon.cli("import", "--app", "after", sample(3))
    assert set(ready(daemon.restart())) == {"after", *["early"] * (early.returncode == 0)}


def test_nothing_is_taken_while_the_card_is_out(daemons, sample, tmp_path):
    daemon = daemons(start=False)
    (tmp_path / "card").mkdir()
    daemon.state.symlink_to(tmp_path / "card")
    daemon.start().cli("import", "--app", "before", sample(3))
    (tmp_path / "card").rename(tmp_path / "out")
    assert "is gone" in daemon.json("import", "--app", "lost", sample(4), status=1)["error"]
    assert "is gone" in daemon.json("status")["disk_problem"]
    (tmp_path / "out").rename(tmp_path / "card")
    assert set(ready(daemon.restart())) == {"before"}


def test_an_import_that_was_never_played_is_primed_for_a_new_driver(daemons, sample):
    daemon = daemons(dataclasses.replace(RADV, gpu="navi21"))
    warm(daemon, "primed", sample(40))
    daemon.cli("import", "--app", "never primed", sample(3))
    daemon.restart(RADV)
    wait_for(lambda: "primed: compiled 40" in daemon.log(), "priming in the background")
    assert daemon.json("verify", "--app", "primed")["hits"] == 40
    assert ready(daemon)["never primed"] == 0


def test_starting_leaves_no_temporary_files(daemon):
    daemon.stop()
    (daemon.state / "db/OPTIONS-000003.dbtmp").write_text("left by an earlier start")
    daemon.start()
    assert not list(daemon.state.rglob("*.dbtmp"))
