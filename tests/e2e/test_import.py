"""Archives that are damaged, odd or foreign. Nothing here compiles, so tests share one daemon."""
import base64
import json
import os
import random
import resource
import struct

import pytest

import foz
import support
from foz import Record
from support import pick

BASIC = 8  # pipelines in that sample, of which 2 are compute pipelines with one module


@pytest.fixture(scope="module")
def shared_daemon(tmp_path_factory):
    daemon = support.Daemon(tmp_path_factory.mktemp("import"), flags=["--no-compile"]).start()
    yield daemon
    daemon.stop()


class App:
    def __init__(self, daemon, folder):
        self.daemon = daemon
        self.folder = folder
        self.name = folder.name

    def add(self, *paths, **options):
        return self.daemon.json("import", "--app", self.name, *paths, **options)

    def add_records(self, records, version=6, **options):
        return self.add(foz.write(self.folder / "made.foz", records, version), **options)

    def export(self):
        self.daemon.cli("export", "--app", self.name, "-o", self.folder / "export.foz")
        return foz.read(self.folder / "export.foz")


@pytest.fixture
def app(shared_daemon, tmp_path):
    return App(shared_daemon, tmp_path)


@pytest.fixture
def records(sample):
    return foz.read(sample("basic"))


def compute_like(records, hash, **changes):
    return Record.of(foz.COMPUTE, hash, {**foz.tagged(records, foz.COMPUTE)[0].value(), **changes})


def hashes(records):
    return {(record.tag, record.hash) for record in records}


def test_order_and_repeats_do_not_matter(app, records):
    mixed = records * 2
    random.Random(1).shuffle(mixed)
    result = app.add_records(mixed)
    assert pick(result, "pipelines", "modules", "skipped", "added") == (BASIC, 6, 0, BASIC)
    assert result["repeated"] == len(records) - len(foz.tagged(records, foz.LINK))
    assert hashes(app.export()) == hashes(records)
    assert pick(app.add_records(records), "pipelines", "added") == (BASIC, 0)


def test_parts_split_over_more_files_than_descriptors(app, sample, tmp_path):
    records = foz.read(sample("basic", 60))
    for number, record in enumerate(reversed(records)):
        foz.write(tmp_path / f"parts/{number % 3}/part.{number}.foz", [record])
    (tmp_path / "parts/notes.txt").write_text("passed over in silence")
    (tmp_path / "parts/loop").symlink_to(tmp_path / "parts")
    os.mkfifo(tmp_path / "parts/fifo.foz")
    result = app.add(tmp_path / "parts",
                     preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))
    assert pick(result, "pipelines", "skipped", "files") == (BASIC + 60, 0, len(records))


@pytest.mark.parametrize("kept", [1, 55, 56, 70])
def test_a_cut_off_last_record(app, records, kept):
    result = app.add_records([*records, compute_like(records, 1).pack()[:kept]])
    assert pick(result, "pipelines", "skipped") == (BASIC, 1)
    assert "is cut off" in result["problems"][0]


def test_unknown_tags_are_reported(app, records):
    result = app.add_records([Record(77, 1, b"future"), Record(10, 2, b"{}"), *records])
    assert pick(result, "pipelines", "skipped") == (BASIC, 1)
    assert "unknown tag 77" in result["problems"][0]


def test_a_wrong_checksum_costs_that_record_and_what_needs_it(app, records):
    module = foz.tagged(records, foz.MODULE)[0]
    damaged = [record.pack(crc=1) if record is module else record for record in records]
    result = app.add_records(damaged)
    assert pick(result, "pipelines", "modules", "skipped") == (BASIC - 2, 5, 3)
    assert f"module {foz.name(module.hash)}: its checksum is wrong" in result["problems"][0]
    assert f"needs module {foz.name(module.hash)}" in result["problems"][1]
    assert pick(app.add_records([*damaged, module]), "pipelines", "skipped", "added") == (
        BASIC, 0, 2), "a whole copy stands in for a damaged one"


def test_skipping_every_pipeline_is_a_failure(app, records):
    parts = [record for record in records if record.tag not in (*foz.PIPELINES, foz.LINK)]
    assert pick(app.add_records(parts), "pipelines", "modules") == (0, 6)
    unknown = compute_like(records, 1, pNext=[{"sType": 1999999999}])
    result = app.add_records([*parts, unknown], status=1)
    assert pick(result, "pipelines", "modules", "skipped") == (0, 6, 1)


def test_a_feature_chain_is_read_to_its_end(app, records):
    chain = [{"sType": 1000335000}] * 100 + [{"sType": 1000286000, "nullDescriptor": 1},
                                             {"sType": 1999999999}]
    user = Record.of(foz.APPLICATION, 1, {"physicalDeviceFeatures": {"pNext": chain}})
    rest = [record for record in records if record.tag not in (foz.APPLICATION, foz.LINK)]
    problem, = app.add_records([user, *rest])["problems"]
    assert "1 unknown struct (sType 1999999999)" in problem
    features = foz.tagged(app.export(), foz.APPLICATION)[0].json()["physicalDeviceFeatures"]
    assert features["pNext"][0]["nullDescriptor"] == 1


@pytest.mark.parametrize("link", [
    {"sType": 1000143000, "sampleLocationsPerPixel": 1, "sampleLocations": [{"x": 0.5, "y": 0.25}],
     "sampleLocationGridSize": {"width": 1, "height": 1}},
    {"sType": 1000611002, "maxFragmentDensityMapLayers": 2},
    {"sType": 1000628002, "customResolve": 1, "colorAttachmentFormats": [37],
     "depthAttachmentFormat": 124, "stencilAttachmentFormat": 0},
    {"sType": 1000569007, "allowClusterAccelerationStructure": 1},
], ids=["sample locations", "layered density map", "custom resolve", "clusters"])
def test_fossilizes_newer_structs_are_kept(app, records, link):
    foz.require_struct(link["sType"])
    assert app.add_records([*records, compute_like(records, 1, pNext=[link])])["skipped"] == 0
    links = [each for record in foz.tagged(app.export(), foz.COMPUTE)
             for each in record.value().get("pNext", [])]
    assert any(link.items() <= each.items() for each in links)


def test_a_missing_part_is_named(app, records):
    result = app.add_records(record for record in records if record.tag != foz.SAMPLER)
    assert pick(result, "pipelines", "skipped") == (BASIC - 1, 3)
    assert "needs sampler" in result["problems"][0] and "missing" in result["problems"][0]


@pytest.mark.parametrize("offset, junk", [(0, b"\xff" * 56), (40, b"\xff\xff\xff\x7f"),
                                          (40, b"\x01\0\0\0"), (40, b"\0\4\0\0")])
def test_reading_goes_on_after_a_damaged_header(app, records, offset, junk):
    bad = bytearray(compute_like(records, 1).pack())
    bad[offset:offset + len(junk)] = junk
    result = app.add_records([records[0], bytes(bad), *records[1:]])
    assert result["pipelines"] == BASIC and result["skipped"]


def test_format_5_with_plain_records_and_base64_modules(app, records):
    def old(record):
        if record.tag == foz.MODULE:
            value = {"flags": 0, "codeSize": len(record.spirv()),
                     "code": base64.b64encode(record.spirv()).decode()}
            record = Record.of(foz.MODULE, record.hash, value, version=5)
        else:
            record = Record(record.tag, record.hash,
                            json.dumps({**record.json(), "version": 5}, indent=2).encode())
        return record.pack(deflate=False, crc=0)

    assert pick(app.add_records(map(old, records), version=5), "pipelines", "skipped") == (BASIC, 0)
    assert hashes(app.export()) == hashes(records)


def test_what_vulkan_ignores_does_not_count(app, records):
    same = compute_like(records, 1, flags=0x104, basePipelineHandle=foz.name(99), fromTheFuture=[1],
                        pNext=[{"sType": 1000192000}] * 100)
    assert pick(app.add_records([*records, same]), "pipelines", "skipped", "added") == (
        BASIC + 1, 0, BASIC)


def test_floats_that_json_has_no_word_for(app, records):
    sampler = foz.tagged(records, foz.SAMPLER)[0]
    odd = {**sampler.value(), "maxLod": float("inf"), "minLod": float("-inf"),
           "mipLodBias": float("nan")}
    assert app.add_records([Record.of(foz.SAMPLER, sampler.hash, odd) if record is sampler
                            else record for record in records])["skipped"] == 0
    exported = app.export()
    written = foz.tagged(exported, foz.SAMPLER)[0]
    assert b"NaN" not in written.payload and b"Infinity" not in written.payload
    assert written.value()["maxLod"] > 3.5e38 > -3.5e38 > written.value()["minLod"]
    assert app.add_records(exported)["added"] == 0


def application(hash, name):
    return Record.of(foz.APPLICATION, hash, {
        "applicationInfo": {"applicationName": name, "apiVersion": 1 << 22},
        "physicalDeviceFeatures": {"robustBufferAccess": 1, "pNext": [
            {"sType": 1000286000, "robustBufferAccess2": 0}, {"sType": 1999999999, "new": 1}]}})


def users(records):
    """The applications' names for each pipeline."""
    names = {foz.name(record.hash): record.json()["applicationInfo"].get("applicationName", "")
             for record in foz.tagged(records, foz.APPLICATION)}
    found = {}
    for link in (record.json()["link"] for record in foz.tagged(records, foz.LINK)):
        found.setdefault(int(link["hash"], 16), set()).add(names[link["application"]])
    return found


def test_links_say_which_application_used_a_pipeline(app, records):
    both, second = foz.tagged(records, foz.COMPUTE)
    links = [Record.of(foz.LINK, number, {"link": {
        "application": foz.name(user), "tag": foz.COMPUTE, "hash": foz.name(pipeline.hash)}})
        for number, (user, pipeline) in enumerate([(1, both), (2, both), (2, second)])]
    rest = [record for record in records if record.tag not in (foz.APPLICATION, foz.LINK)]
    app.add_records([application(1, "one"), application(2, "two"), *links, *rest])
    exported = app.export()
    assert users(exported) == {
        both.hash: {"one", "two"}, second.hash: {"two"},
        **{record.hash: {"one", "two"} for record in foz.tagged(records, foz.GRAPHICS)}}
    assert foz.tagged(exported, foz.APPLICATION)[0].json()["physicalDeviceFeatures"] == {
        "robustBufferAccess": 1, "pNext": [{"sType": 1000286000, "robustBufferAccess2": 0,
                                            "robustImageAccess2": 0, "nullDescriptor": 0}]}


def test_an_archive_without_application_info(app, records):
    result = app.add_records(record for record in records if record.tag != foz.APPLICATION)
    assert pick(result, "pipelines", "skipped") == (BASIC, 0)
    assert list(users(app.export()).values()) == [{""}] * BASIC


def limit_memory():
    if not support.SANITIZE:
        resource.setrlimit(resource.RLIMIT_AS, (256 << 20, 256 << 20))


BAD_RECORDS = {
    "sType 1999999999": lambda like: like(pNext=[{"sType": 1999999999}]),
    "chained twice": lambda like: like(pNext=[{"sType": 1000183000}] * 65),
    "flags is not a whole number": lambda like: like(flags="many"),
    "flags is not in range": lambda like: like(flags=1 << 32),
    "layout is not a record's hash": lambda like: like(layout="\x1b[2J"),
    "conversion is not a record's hash": lambda like: like(
        pNext=[{"sType": 1000156001, "conversion": foz.name(8)}]),
    "no module": lambda like: like(stage={"name": "main"}),
    "not as long as it should be": lambda like: like(
        stage={"specializationInfo": {"dataSize": 9, "data": "AAAA"}}),
    "past the limit of 1048576 elements": lambda like: like(
        pNext=[{"sType": 1000044002, "colorAttachmentCount": 1 << 31,
                "colorAttachmentFormats": [1]}]),
    "nested past the limit": lambda like: Record(foz.COMPUTE, 1, b"[" * 100000),
    "too many values": lambda like: Record(foz.COMPUTE, 1, b"[" + b"{}," * 5000000),
    "not JSON": lambda like: Record(foz.COMPUTE, 1, like().payload[:-1]),
    "JSON is of format 7": lambda like: Record.of(foz.COMPUTE, 1, {}, version=7),
    "does not hold what its header says": lambda like: Record(foz.COMPUTE, 2, like().payload),
    "past the limit of 67108864": lambda like: like().pack(size=0xffffffff),
    "does not inflate": lambda like: Record(foz.COMPUTE, 1, bytes(1 << 24)).pack(size=100),
    "past the limit of 33554432": lambda like: Record.of(foz.MODULE, 1, {"codeSize": 1 << 40}),
    "varints do not make": lambda like: Record.of(
        foz.MODULE, 1, {"codeSize": 20, "varintOffset": (1 << 64) - 1, "varintSize": 2}),
    "SPIR-V": lambda like: Record.of(foz.MODULE, 1, {"codeSize": 24, "code": "A" * 32}),
}


@pytest.mark.parametrize("words", BAD_RECORDS)
def test_a_bad_record_costs_only_itself(app, records, words):
    bad = BAD_RECORDS[words](lambda **changes: compute_like(records, 1, **changes))
    result = app.add_records([bad, *records], preexec_fn=limit_memory)
    assert pick(result, "pipelines", "skipped") == (BASIC, 1)
    assert words in result["problems"][0]


def linking(hash, library):
    return Record.of(foz.GRAPHICS, hash, {"flags": 0x800, "pNext": [
        {"sType": 1000290000, "libraries": [foz.name(library)] if library else []}]})


def test_libraries_in_a_cycle(app, records):
    result = app.add_records([*records, linking(1, 2), linking(2, 1), linking(3, 3)])
    assert pick(result, "pipelines", "skipped") == (BASIC, 3)
    assert "cycle" in result["problems"][0]


@pytest.mark.parametrize("order", [list, reversed])
def test_libraries_nested_too_deep(app, order):
    result = app.add_records(order([linking(hash, hash - 1) for hash in range(1, 2001)]))
    assert pick(result, "pipelines", "skipped") == (16, 2000 - 16)
    assert "nested past the limit" in result["problems"][0]
    assert len(result["problems"]) == 20


OTHER_FILES = {
    "it is empty": b"",
    "Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n",
    "a SPIR-V module": struct.pack("<5I", 0x07230203, 0x10000, 0, 1, 0),
    "a ZIP file": b"PK\3\4" + bytes(30),
    "a VkPipelineCache": struct.pack("<2I", 32, 1) + bytes(24),
    "cut off within its header": foz.header()[:14],
    "of format 7": foz.header(7),
    "of format 4": foz.header(4),
    "lists of hashes": foz.header() + Record(foz.MODULE, 1, b"").pack(deflate=False),
    "some other kind of file": b"\1" * 100,
}


@pytest.mark.parametrize("words", OTHER_FILES)
def test_another_kind_of_file_is_named(app, tmp_path, words):
    (tmp_path / "other.foz").write_bytes(OTHER_FILES[words])
    done = app.daemon.cli("import", "--app", app.name, tmp_path / "other.foz", status=1)
    assert "other.foz" in done.stderr and words in done.stderr
    assert app.name not in app.daemon.cli("apps").stdout


def test_mesas_own_cache_is_named(app, sample, tmp_path, display):
    env = support.environment(
        tmp_path / "cube", support.RADV22_SHIM, DISPLAY=display, MESA_DISK_CACHE_SINGLE_FILE="1",
        MESA_SHADER_CACHE_DISABLE=None, MESA_SHADER_CACHE_DIR=tmp_path / "steam")
    support.run("vkcube", "--c", "3", env=support.foreign(env))
    caches = [path for path in (tmp_path / "steam").rglob("*.foz") if path.stat().st_size > 16]
    assert caches
    for cache in caches:
        assert "Mesa's binary shader cache" in app.add(cache, status=1)["problems"][0]
    # As in Steam's folders, where it lies beside the archives.
    sample("basic").rename(tmp_path / "steam/game.foz")
    assert pick(app.add(tmp_path / "steam"), "pipelines", "skipped") == (BASIC, 0)


def test_a_bad_path_fails_but_the_rest_is_imported(app, sample, tmp_path):
    result = app.add(tmp_path / "absent\x1b.foz", "/dev/null", sample("basic"), status=1)
    assert pick(result, "pipelines", "skipped") == (BASIC, 2)
    assert "absent\\x1b.foz" in result["problems"][0] and "regular file" in result["problems"][1]
    (tmp_path / "empty").mkdir()
    assert "no Fossilize archive" in app.add(tmp_path / "empty", status=1)["error"]
