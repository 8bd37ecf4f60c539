"""Recipes with state that few programs have, through archives and on real drivers."""
import pytest

import foz
import support
from support import pick

FLAGS2, HEAP_BIT, MAPPINGS = 1000470005, 1 << 36, 1000135006


@pytest.fixture
def heap_headers():
    tables = (support.BUILD / "generated/recipe/schema_tables.c").read_text()
    support.require(str(MAPPINGS) in tables, "Vulkan headers with VK_EXT_descriptor_heap")


def mapping(binding, source, **data):
    return {"descriptorSet": 0, "firstBinding": binding, "bindingCount": 1,
            "resourceMask": 0x7fffffff, "source": source, "sourceData": data}


def on_heaps(records):
    """Gives each pipeline mappings in place of its layout. Binding 0 is a sampled image."""
    sampler = foz.tagged(records, foz.SAMPLER)[0].value()
    for number, record in enumerate(records):
        if record.tag in foz.PIPELINES:
            value = record.value()
            image = {"heapOffset": 64 * number, "heapArrayStride": 64}
            if record.tag == foz.GRAPHICS:
                image["embeddedSampler"] = sampler
            for stage in value.get("stages") or [value["stage"]]:
                stage.setdefault("pNext", []).append({"sType": MAPPINGS, "mappings": [
                    mapping(0, 0, constantOffset=image), mapping(1, 6, pushAddressOffset=64)]})
            value["layout"] = foz.name(0)
            value.setdefault("pNext", []).append({"sType": FLAGS2, "flags": HEAP_BIT})
            record = foz.Record.of(record.tag, record.hash, value)
        yield record


@pytest.fixture
def heaps(heap_headers, sample, tmp_path):
    samplers = foz.tagged(foz.read(sample("basic")), foz.SAMPLER)
    return foz.write(tmp_path / "heaps.foz", list(on_heaps(samplers + foz.read(sample(4)))))


def test_descriptor_heaps_survive_an_export(daemons, heaps, tmp_path):
    daemon = daemons(support.RADV, "--no-compile")
    assert pick(daemon.json("import", "--app", "game", heaps), "added", "skipped") == (4, 0)
    daemon.cli("export", "--app", "game", "-o", tmp_path / "out.foz")
    stage = foz.tagged(foz.read(tmp_path / "out.foz"), foz.GRAPHICS)[0].value()["stages"][0]
    image, buffer = (each["sourceData"] for each in stage["pNext"][0]["mappings"])
    assert list(image) == ["constantOffset"] and "maxLod" in image["constantOffset"][
        "embeddedSampler"]
    assert buffer == {"pushAddressOffset": 64}
    again = daemon.json("import", "--app", "game", tmp_path / "out.foz")
    assert pick(again, "pipelines", "added", "skipped") == (4, 0, 0)


@pytest.mark.parametrize("driver", [support.RADV26], ids=str)
def test_descriptor_heaps_hit(daemons, heaps, driver):
    daemon = daemons(driver)
    daemon.cli("import", "--app", "game", heaps)
    result = daemon.json("prime", "--app", "game")
    assert pick(result, "total", "ready") == (4, 4), result
    assert pick(daemon.json("verify", "--app", "game"), "hits", "misses") == (4, 0)


@pytest.mark.parametrize("driver", [support.RADV26], ids=str)
def test_descriptor_heaps_under_an_old_api_version(daemons, heap_headers, corpus, driver):
    daemon = daemons(driver)
    daemon.cli("import", "--app", "game", corpus / "faults/descriptor-heap.foz")
    result = daemon.json("prime", "--app", "game")
    assert pick(result, "total", "ready") == (1, 1), result
    assert pick(daemon.json("verify", "--app", "game"), "hits", "misses") == (1, 0)


def test_descriptor_heaps_on_a_driver_without_them(daemons, heaps):
    daemon = daemons(support.RADV25)
    daemon.cli("import", "--app", "game", heaps)
    result = daemon.json("prime", "--app", "game")
    assert pick(result, "total", "unsupported") == (4, 4), result
    assert "VK_EXT_descriptor_heap" in result["reasons"][0]["reason"]
