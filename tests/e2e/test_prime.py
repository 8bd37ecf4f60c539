"""Prime, verify, lookup and export on the project's own pipelines."""
import hashlib
import re
import struct

import pytest

import foz
import support
from support import LAVAPIPE, RADV25, RADV22_SHIM, RADV25_SHIM, pick

SETS = {"basic": 8, "ycbcr": 1, "libraries": 8, "mesh": 2, "rays": 4}


@pytest.fixture
def primed(daemon, sample):
    daemon.cli("import", "--app", "a", sample("basic"))
    assert daemon.json("prime", "--app", "a")["compiled"] == 8
    return daemon


@pytest.mark.parametrize("driver", [RADV25, RADV25_SHIM], ids=str)
def test_every_kind_of_pipeline_on_radv_25(daemons, sample, driver):
    daemon = daemons(driver)
    assert "VANGOGH" in daemon.cli("status").stdout
    for name, total in SETS.items():
        daemon.cli("import", "--app", name, sample(name))
        primed = daemon.json("prime", "--app", name)
        assert pick(primed, "total", "ready", "compiled") == (total,) * 3, (name, primed)
        verified = daemon.json("verify", "--app", name, "--strict")
        assert pick(verified, "hits", "misses") == (total, 0), name
        # RADV wants the SPIR-V of libraries that keep link-time information, but compiles nothing.
        assert name == "libraries" or verified["hits_with_spirv"] == 0


def test_what_radv_22_lacks_is_unsupported_with_a_reason(daemon, sample):
    daemon.cli("import", "--app", "a", sample(*SETS))
    primed = daemon.json("prime", "--app", "a")
    assert pick(primed, "total", "ready", "unsupported", "failed") == (23, 9, 14, 0)
    assert sum(reason["count"] for reason in primed["reasons"]) == 14
    text = daemon.cli("prime", "--app", "a").stdout.lower()
    assert "librar" in text and "mesh" in text and "ray" in text
    assert pick(daemon.json("verify", "--app", "a"), "hits", "misses", "unsupported") == (9, 0, 14)
    daemon.cli("verify", "--app", "a", "--strict", status=1)


def test_a_second_prime_compiles_nothing_also_after_a_restart(primed):
    assert pick(primed.json("prime", "--app", "a"), "ready", "compiled") == (8, 0)
    primed.restart()
    assert pick(primed.json("prime", "--app", "a"), "ready", "compiled") == (8, 0)
    assert primed.json("verify", "--app", "a")["hits"] == 8


def test_import_is_durable_and_compiles_nothing(daemon, sample):
    daemon.cli("import", "--app", "a", sample("basic"))
    assert daemon.json("status")["queued"] == 0
    daemon.kill()
    daemon.start()
    assert pick(daemon.json("apps")["apps"][0], "name", "total") == ("a", 8)


def test_verify_fails_for_a_pipeline_that_was_not_primed(primed, sample):
    primed.cli("pause")
    primed.cli("import", "--app", "a", sample(1))
    assert pick(primed.json("verify", "--app", "a", status=1), "hits", "misses") == (8, 1)
    assert "1 missed" in primed.cli("verify", "--app", "a", status=1).stdout


def test_verify_fails_when_the_blobs_are_gone(primed):
    primed.cli("pause")
    primed.stop()
    packs = list(primed.state.rglob("*.pack"))
    assert packs
    for pack in packs:
        pack.unlink()
    primed.flags.append("--no-compile")
    primed.start()
    assert pick(primed.json("verify", "--app", "a", status=1), "hits", "misses") == (0, 8)


def test_lookup_names_a_module_as_the_driver_does(primed, sample, tmp_path):
    spirv = foz.tagged(foz.read(sample("basic")), foz.MODULE)[0].spirv()
    (tmp_path / "noise.spv").write_bytes(spirv)
    found = primed.json("lookup", "--app", "a", "--module", tmp_path / "noise.spv")
    assert pick(found, "module", "identifier", "pipelines", "ready") == (
        hashlib.sha256(spirv).hexdigest(), hashlib.sha1(spirv).hexdigest(), 2, 2)
    assert bytes.fromhex(found["algorithm"]).startswith(b"MESA-SHA1")
    assert primed.json("lookup", "--app", "a", "--identifier", found["identifier"].upper()) == found
    for unknown in (["--identifier", found["identifier"][:-2]], ["--alias", "none"],
                    ["--identifier", found["identifier"] + "00"]):
        assert not primed.json("lookup", "--app", "a", *unknown, status=1)["found"]
    assert "SPIR-V" in primed.cli("lookup", "--app", "a", "--module", __file__, status=1).stderr


def test_export_keeps_every_kind_of_key(daemon, sample, tmp_path):
    archive = sample(*SETS, 4)
    daemon.cli("import", "--app", "a", archive)
    assert daemon.json("export", "--app", "a", "-o", tmp_path / "out.foz")["pipelines"] == 27
    assert foz.keys(tmp_path / "out.foz") == foz.keys(archive)
    piped = daemon.cli("export", "--app", "a", "-o", "-", text=False, errors=None).stdout
    assert piped == (tmp_path / "out.foz").read_bytes()


def test_export_as_one_pipeline_cache(primed, tmp_path):
    result = primed.json("export", "--app", "a", "--format", "vkcache", "-o", tmp_path / "cache")
    cache = (tmp_path / "cache").read_bytes()
    device = primed.json("status")["devices"][0]
    assert struct.unpack_from("<4I16s", cache) == (
        32, 1, device["vendor_id"], device["device_id"], bytes.fromhex(device["cache_uuid"]))
    assert pick(result, "pipelines", "bytes") == (8, len(cache)) and len(cache) > 8000


def test_a_failed_export_leaves_the_old_file(daemon, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a.foz").write_text("old")
    assert "absent" in daemon.cli("export", "--app", "absent", "-o", tmp_path / "out/a.foz",
                                  status=1).stderr
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["old"]


@pytest.mark.parametrize("driver", [RADV22_SHIM, RADV25_SHIM], ids=str)
def test_the_validation_layer_has_nothing_to_say(daemons, sample, tmp_path, driver):
    # Debian 12's layer is older than RADV 25, and objects to feature structs that it does not know.
    muted = "VUID-VkDeviceCreateInfo-pNext-pNext" if driver == RADV25_SHIM else None
    daemon = daemons(driver, env={"VK_INSTANCE_LAYERS": "VK_LAYER_KHRONOS_validation",
                                  "VK_LAYER_MESSAGE_ID_FILTER": muted})
    daemon.cli("import", "--app", "a", sample(*SETS, 2))
    ready = daemon.json("prime", "--app", "a")["ready"]
    assert ready == daemon.json("verify", "--app", "a")["hits"] == (25 if muted else 11)
    daemon.cli("export", "--app", "a", "--format", "vkcache", "-o", tmp_path / "cache")
    daemon.restart()
    assert "Validation" not in daemon.log()

    # The layer was listening: it objects to a sampler that drivers do not mind.
    records = foz.read(sample("basic"))
    (sampler,) = foz.tagged(records, foz.SAMPLER)
    records[records.index(sampler)] = foz.Record.of(
        foz.SAMPLER, sampler.hash, {**sampler.value(), "minLod": 2.0, "maxLod": 1.0})
    daemon.cli("import", "--app", "b", foz.write(tmp_path / "invalid.foz", records))
    daemon.cli("prime", "--app", "b", status=None)
    daemon.stop()
    assert "VUID-VkSamplerCreateInfo-maxLod" in daemon.log()


def test_lavapipe_is_told_plainly_that_it_cannot_be_helped(daemons, sample):
    daemon = daemons(LAVAPIPE)
    assert "keeps nothing" in daemon.cli("status").stdout
    assert "no shader module identifiers" in daemon.cli("status").stdout
    daemon.cli("import", "--app", "a", sample("basic"))
    primed = daemon.json("prime", "--app", "a")
    assert pick(primed, "ready", "failed") == (0, 0) and "cache" in primed["note"]
    assert primed["note"] in daemon.cli("prime", "--app", "a").stdout
    assert "cache" in daemon.cli("verify", "--app", "a", status=1).stderr
    assert "keeps nothing" in daemon.cli("doctor", status=1).stdout


def test_target_chooses_the_device(primed):
    target = primed.json("status")["devices"][0]["target"]
    assert primed.json("prime", "--app", "a", "--target", target[:8])["ready"] == 8
    other = f"{int(target[:8], 16) ^ 1:08x}"
    assert "target" in primed.cli("prime", "--app", "a", "--target", other, status=1).stderr


@pytest.mark.skipif(bool(support.SANITIZE), reason="a sanitizer's own memory would count")
def test_a_low_limit_on_memory_does_not_cost_a_worker_for_each_pipeline(daemons, sample):
    daemon = daemons(RADV25, "--verbose", "--workers", "1", "--worker-memory", "128M")
    daemon.cli("import", "--app", "a", sample(12))
    before = len(daemon.log())
    assert daemon.json("prime", "--app", "a")["compiled"] == 12
    # The null device prints a line when it starts. The proof takes one worker more.
    assert len(set(re.findall(r"worker (\d+):", daemon.log()[before:]))) == 2
