"""Pipelines that share shaders are compiled together, and share a blob."""
import collections
import struct

from support import pick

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
