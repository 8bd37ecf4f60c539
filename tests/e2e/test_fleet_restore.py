"""Restores, rollbacks and withdrawals, as real members see them."""
import re
import shutil
import time

import pytest

from fleet_support import Member, Pipeline, records
from trust_support import (APP, EPOCH, grow, hits, hits_offline, join, put_back,  # noqa: F401
                           refusal, rewrite_head)

# flake8: noqa: F811


@pytest.fixture
def backup(fleet, tmp_path):
    def make():
        fleet.cli("backup", tmp_path / "backup")
        return tmp_path / "backup"

    return make


def test_a_builder_invited_after_the_backup_leaves_with_the_restore(fleet, join, grow, backup):
    first, reader = join("builder", "first"), join("reader")
    grow(first, 2)
    saved = backup()
    grow(join("builder", "late"), 5)
    assert hits(reader) == 5

    put_back(fleet, saved)
    assert "give --invite" in fleet.cli("revoke", "--name", "late", status=1).stderr
    fleet.cli("restored")
    assert hits(reader) == 2
    grow(first, 5)
    assert hits(reader) == 5


def test_a_released_member_drops_a_lost_builder_by_its_invite(fleet, join, grow, backup,
                                                              released_daemons):
    reader = join("reader", daemons=released_daemons)
    saved = backup()
    late = join("builder", "late")
    grow(late, 3)
    assert hits(reader) == 3
    put_back(fleet, saved)
    fleet.cli("restored")
    fleet.cli("revoke", "--invite", late.invite)
    reader.cli("sync")
    assert hits_offline(reader) == 0


def test_a_rollback_is_refused_even_once_its_sequence_has_caught_up(fleet, join, grow, backup):
    reporter, other = join("reporter"), fleet.member("reporter")
    grow(reporter, 2)
    saved = backup()
    grow(reporter, 5)
    put_back(fleet, saved)
    for number in range(6):
        other.report("other", [Pipeline(number)])
    assert "was rolled back" in refusal(reporter.restart())
    assert fleet.coverage(APP)["total"] == 2
    fleet.cli("restored")
    reporter.cli("sync")
    assert fleet.coverage(APP)["total"] == 5


def test_a_member_that_was_away_too_long_to_tell_sends_everything_again(fleet, join, grow, backup):
    reporter = join("reporter")
    saved = backup()
    grow(reporter, 3)
    put_back(fleet, saved)
    for number in range(65):
        fleet.cli("disable", "--app", f"other-{number}")
    reporter.cli("sync")
    assert fleet.coverage(APP)["total"] == 3


@pytest.mark.parametrize("part", ["storage", ""], ids=["storage", "whole folder"])
def test_a_restore_under_a_fast_clock_does_not_block_the_next(fleet, join, grow, backup, part):
    reporter = join("reporter")
    saved = backup()
    # What `restored` leaves when the clock is ten years ahead.
    rewrite_head(fleet.folder / "storage/v1/head", fleet.folder / "keys/head.key",
                 {EPOCH: int(time.time() + 3e8) * 1000})
    fleet.cli("restored")
    grow(reporter, 3)

    put_back(fleet, saved, part)
    fleet.cli("restored")
    if not part:
        advice = re.search(r'"vkwarm-fleet (restored --above \d+)"', refusal(reporter))
        fleet.cli(*advice[1].split())
    reporter.cli("sync")
    assert fleet.coverage(APP)["total"] == 3


def test_a_backup_from_before_a_rotation_is_restored(fleet, join, grow, backup):
    builder, reader = join("builder"), join("reader")
    grow(builder, 2)
    saved = backup()
    fleet.cli("rotate", "--head", "--authority")
    grow(builder, 4)
    assert hits(reader) == 4
    fleet.stop()
    shutil.rmtree(fleet.folder / "storage")
    shutil.copytree(saved / "storage", fleet.folder / "storage")
    fleet.cli("restored")
    fleet.start()
    builder.cli("sync")
    assert hits(reader) == hits(join("reader")) == 4


@pytest.mark.parametrize("what", ["recipe", "blob"])
def test_a_withdrawn_blob_leaves_the_machines_that_fetched_it(fleet, join, grow, what):
    builder, reader = join("builder"), join("reader")
    grow(builder, 4)
    assert hits(reader) == 4
    member = Member(reader.invite)
    summary = member.get(APP, member.blob_entries(APP)[0][6][0])
    choice = ["--app", APP, "--recipe", next(records(summary))[1][:32].hex()]
    if what == "blob":
        choice += ["--target", fleet.coverage(APP)["targets"][0]["target"]]
    fleet.cli("withdraw", *choice)
    assert hits(reader) == 3
    builder.cli("sync")
    assert hits(reader) == hits(join("reader")) == 3
    if what == "blob":
        fleet.cli("withdraw", *choice, "--undo")
        builder.cli("sync")
        assert hits(reader) == 4
