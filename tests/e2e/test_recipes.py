"""Recipes with state that few programs have, through archives and on real drivers."""
import pathlib
import sys

import pytest

import foz
import support
from client_support import Played, settle
from support import pick

FLAGS2, HEAP_BIT, MAPPINGS = 1000470005, 1 << 36, 1000135006


@pytest.fixture
def heap_headers():
    foz.require_struct(MAPPINGS)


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
    return foz.write(tmp_path / "mapped.foz", list(on_heaps(samplers + foz.read(sample(4)))))


def test_every_mapping_source_survives_an_export(daemons, heap_headers, sample, tmp_path):
    def members(names):
        return {name: 8 * place for place, name in enumerate(names.split(), 1)}

    heap = "heapOffset samplerHeapOffset "
    array = "heapArrayStride samplerHeapArrayStride "
    index = "heapIndexStride samplerHeapIndexStride "
    push = "pushOffset samplerPushOffset "
    address = "addressOffset samplerAddressOffset"
    shader_record = "shaderRecordOffset samplerShaderRecordOffset"
    combined = {"useCombinedImageSamplerIndex": 1}
    sources = {  # in the order of VkDescriptorMappingSourceEXT
        "constantOffset": members(heap + array),
        "pushIndex": members(heap + array + index + push) | combined,
        "indirectIndex": members(heap + array + index + push + address) | combined,
        "indirectIndexArray": members(heap + index + push + address) | combined,
        "heapData": members("heapOffset pushOffset"),
        "pushDataOffset": 8,
        "pushAddressOffset": 16,
        "indirectAddress": members("pushOffset addressOffset"),
        "shaderRecordIndex": members(heap + array + index + shader_record) | combined,
        "shaderRecordDataOffset": 24,
        "shaderRecordAddressOffset": 32,
    }
    mappings = [mapping(source, source, **{name: data})
                for source, (name, data) in enumerate(sources.items())]
    records = foz.read(sample(4))
    first = foz.tagged(records, foz.COMPUTE)[0]
    value = first.value()
    value["stage"]["pNext"] = [{"sType": MAPPINGS, "mappings": mappings}]
    parts = [record for record in records if record.tag not in (*foz.PIPELINES, foz.LINK)]
    archive = foz.write(tmp_path / "in.foz", [*parts, foz.Record.of(first.tag, first.hash, value)])
    daemon = daemons(support.RADV, "--no-compile")
    daemon.cli("import", "--app", "game", archive)
    daemon.cli("export", "--app", "game", "-o", tmp_path / "out.foz")
    exported, = foz.tagged(foz.read(tmp_path / "out.foz"), foz.COMPUTE)
    assert exported.value()["stage"]["pNext"][0]["mappings"] == mappings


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


@pytest.mark.parametrize("driver", [support.RADV26, support.ANV26], ids=str)
def test_descriptor_heaps_hit(daemons, heaps, sample, driver):
    daemon = daemons(driver)
    daemon.cli("import", "--app", "game", heaps, sample("heaps"))
    result = daemon.json("prime", "--app", "game")
    assert pick(result, "total", "ready") == (5, 5), result
    assert pick(daemon.json("verify", "--app", "game"), "hits", "misses") == (5, 0)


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


RADVS = [support.RADV22, support.RADV25, support.RADV26]


def play(daemon, *steps):
    return Played(support.PROGRAMS / "oddities", *steps, env=daemon.env, app="game")


def assert_second_run_hits(daemon, total, *steps):
    assert play(daemon, *steps).compiled
    settle(daemon, "game", total)
    second = play(daemon, *steps)
    assert (second.hits, second.misses, second.compiled) == (total, 0, 0)


@pytest.mark.parametrize("driver", RADVS, ids=str)
def test_specialization_data_without_entries_hits(daemons, driver):
    assert_second_run_hits(daemons(driver), 2, "unmapped:1:3")


@pytest.mark.parametrize("driver", RADVS, ids=str)
def test_custom_border_colours_hit_in_any_slot(daemons, driver, tmp_path):
    daemon = daemons(driver)
    # Samplers 5, 6 and 7 end up in slots 4, 1 and 5. One that repeats takes none.
    assert_second_run_hits(daemon, 3, "repeating:0", "clamping:1:6", "immutable:1", "immutable:4",
                           "destroy:2", "clamping:6:8", "immutable:5:8")
    daemon.cli("export", "--app", "game", "-o", tmp_path / "out.foz")
    samplers = [each.value() for each in foz.tagged(foz.read(tmp_path / "out.foz"), foz.SAMPLER)]
    assert sorted(each.get("vkwarmBorderSlot", 0) for each in samplers) == [0, 1, 3, 4, 5]
    assert {link["sType"] for each in samplers for link in each["pNext"]} == {1000287000}
    assert daemon.json("import", "--app", "game", tmp_path / "out.foz")["added"] == 0


def test_an_unknown_feature_struct_is_reported(daemon, tmp_path):
    play(daemon, "feature:1000999000", "unmapped:0")
    settle(daemon, "game", 1)
    assert "sType 1000999000" in daemon.log()
    daemon.cli("export", "--app", "game", "-o", tmp_path / "out.foz")
    problem, = daemon.json("import", "--app", "game", tmp_path / "out.foz")["problems"]
    assert "sType 1000999000" in problem


def test_the_registry_check_names_what_is_new(env, tmp_path):
    prefix = support.build_setting("VKWARM_VULKAN_PREFIX") or support.DEPS / "vulkan/usr"
    registry = next(path for root in (prefix, "/usr")
                    if (path := pathlib.Path(root, "share/vulkan/registry/vk.xml")).exists())
    new = """<type category="struct" name="VkNew" structextends="VkSamplerCreateInfo">
        <member values="VK_STRUCTURE_TYPE_SUBMIT_INFO"><type>VkStructureType</type>
        <name>sType</name></member><member><type>VkImage</type> <name>image</name></member></type>
        <type category="struct" name="VkNewFeatures" structextends="VkPhysicalDeviceFeatures2">
        <member><type>float</type> <name>level</name></member></type></types>"""
    (tmp_path / "vk.xml").write_text(registry.read_text().replace("</types>", new))
    done = support.run(sys.executable, "-B", support.ROOT / "lib/recipe/gen/check.py",
                       tmp_path / "vk.xml", env=env, status=1)
    assert [line.split()[0] for line in done.stderr.splitlines()[:-1]] == ["VkNew", "VkNewFeatures"]
