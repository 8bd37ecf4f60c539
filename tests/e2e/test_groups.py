"""Pipelines that share shaders are compiled together, and share a blob."""
import collections
import re
import struct

import pytest

from fault_support import hits
from release_support import SYNC_WHEN_TOLD
from support import ANV26, NVK26, RADV25_SHIM, pick, wait_for
from targets_support import member

SLOT = struct.Struct("<16sQQQIIIIB3xI")
BLOB_SLOT = 1


def blobs(daemon):
    """For each blob in each pack, as (pack, offset, size), the number of slots that name it."""
    found = collections.Counter()
    for path in daemon.state.glob("packs/*/*/*.pack"):
        data = path.read_bytes()
        offset, _, count = struct.unpack_from("<QQQ", data, 72)
        for slot in SLOT.iter_unpack(data[offset:offset + count * SLOT.size]):
            if slot[8] == BLOB_SLOT:
                found[path, slot[2], slot[5]] += 1
    return found


def test_related_pipelines_share_blobs_and_all_hit(daemon, gameload):
    assert pick(gameload.prime(daemon), "total", "ready") == (gameload.PIPELINES,) * 2
    assert sum(blobs(daemon).values()) == gameload.PIPELINES
    assert len(blobs(daemon)) <= gameload.PAIRS
    assert gameload.play(daemon.env, "whole", "strict")["created"] == gameload.PIPELINES
    assert daemon.json("verify", "--app", gameload.APP)["hits"] == gameload.PIPELINES


@pytest.mark.parametrize("driver", [RADV25_SHIM, ANV26, NVK26], ids=str)
@pytest.mark.parametrize("words", [["whole", "inline"], ["link"], ["optimise"]], ids="-".join)
def test_shared_blobs_travel_whole(daemons, fleet, gameload, driver, words):
    reporter = member(daemons, fleet, "reporter", driver, "--no-compile")
    gameload.record(reporter, *words)
    reporter.cli("sync")
    member(daemons, fleet, "builder", driver).cli("sync")
    reader = member(daemons, fleet, "reader", driver)
    fetched = reader.json("prefetch", "--app", gameload.APP)
    assert fetched["ready"] == fetched["total"] > gameload.PIPELINES / 2
    assert len(blobs(reader)) < fetched["total"] / 2
    gameload.play(reader.env, *words, "strict")


def test_a_large_app_sends_each_blob_once_and_a_released_reader_compiles_the_rest(
        daemons, released_daemons, fleet, sample):
    builder = member(daemons, fleet, "builder", RADV25_SHIM)
    builder.cli("import", "--app", "a", sample(1000))
    builder.cli("sync")
    reader = member(daemons, fleet, "reader", RADV25_SHIM)
    assert reader.json("prefetch", "--app", "a")["ready"] == hits(reader) == 1000
    released = released_daemons(RADV25_SHIM, *SYNC_WHEN_TOLD)
    released.cli("join", fleet.invite("reader"))
    assert 0 < released.json("prefetch", "--app", "a")["compiled"] < 1000 == hits(released)


def test_twelve_versions_of_an_engine_are_compiled_and_stored_once(daemons, corpus):
    daemon = daemons(RADV25_SHIM, "--workers", "1")
    daemon.cli("import", "--app", "a", corpus / "faults/twelve-versions.foz")
    assert daemon.json("prime", "--app", "a")["ready"] == 14
    # The shim prints a line in each process: a probe, and two for the proof.
    assert len(set(re.findall(r"worker (\d+):", daemon.log()))) == 3
    assert hits(daemon) == 14
    wait_for(lambda: len(list(daemon.state.glob("packs/*/*/*.pack"))) == 1, "a merge")
    assert sum(blobs(daemon).values()) == 12 * 14 and len(blobs(daemon)) < 2 * 14
