"""What a device cannot take counts as unsupported, with its reason, before the driver sees it."""
import base64
import struct

import pytest

import foz
from support import RADV22, Driver, pick


def with_instruction(records, *words):
    """Puts an instruction first in each module."""
    for record in records:
        if record.tag != foz.MODULE:
            yield record
            continue
        code = record.spirv()
        code = code[:20] + struct.pack(f"<{len(words)}I", *words) + code[20:]
        yield foz.Record.of(foz.MODULE, record.hash, {
            "flags": 0, "codeSize": len(code), "code": base64.b64encode(code).decode()})


def with_change(records, change):
    """Keeps one graphics pipeline that uses dynamic rendering."""
    record = next(each for each in foz.tagged(records, foz.GRAPHICS)
                  if not int(each.value()["renderPass"], 16))
    value = record.value()
    change(value)
    return [each for each in records if each.tag not in foz.PIPELINES] + [
        foz.Record.of(foz.GRAPHICS, record.hash, value)]


def refused(daemon, path, records):
    daemon.cli("import", "--app", path.name, foz.write(path, list(records)))
    result = daemon.json("prime", "--app", path.name)
    assert pick(result, "total", "unsupported", "failed", "ready") == (1, 1, 0, 0), result
    assert pick(daemon.json("verify", "--app", path.name), "hits", "misses") == (0, 0)
    return result["reasons"][0]["reason"]


def test_spirv_that_the_device_lacks(daemons, sample, tmp_path):
    daemon = daemons(Driver(22, "polaris10"))
    records = foz.read(sample(1))
    extension = struct.unpack("<8I", b"SPV_NV_shader_sm_builtins".ljust(32, b"\0"))
    for number, (words, reason) in enumerate([
        ((2 << 16 | 17, 4472), "capability RayQueryKHR needs rayQuery"),
        ((2 << 16 | 17, 6), "capability 6 is not one that Vulkan"),
        ((9 << 16 | 10, *extension), "needs VK_NV_shader_sm_builtins"),
    ]):
        assert reason in refused(daemon, tmp_path / str(number), with_instruction(records, *words))


def set_format(value):
    rendering = next(link for link in value["pNext"] if link["sType"] == 1000044002)
    rendering["colorAttachmentFormats"] = [131]  # BC1, which nothing renders to


def require_subgroups_of_8(value):
    value["stages"][0]["pNext"] = [{"sType": 1000225001, "requiredSubgroupSize": 8}]


@pytest.mark.parametrize("change, reason", [
    (set_format, "cannot use format 131 for an attachment"),
    (require_subgroups_of_8, "no subgroups of size 8"),
    (lambda value: value["multisampleState"].update(alphaToOneEnable=1), "feature alphaToOne"),
    (lambda value: value["multisampleState"].update(rasterizationSamples=32, sampleMask=[1]),
     "cannot rasterize 32 samples"),
    (lambda value: value["rasterizationState"].update(polygonMode=1000153000),
     "VK_POLYGON_MODE_FILL_RECTANGLE_NV needs VK_NV_fill_rectangle"),
], ids=["format", "subgroup", "feature", "samples", "extension"])
def test_state_that_the_device_lacks(daemons, sample, tmp_path, change, reason):
    records = with_change(foz.read(sample("basic")), change)
    assert reason in refused(daemons(RADV22), tmp_path / "changed", records)


def test_a_flag_that_is_newer_than_the_headers(daemons, sample, tmp_path):
    flags2 = {"sType": 1000470005, "flags": 1 << 62}  # needs maintenance5, which RADV 22 lacks
    records = with_change(foz.read(sample("basic")), lambda value: value["pNext"].append(flags2))
    reason = refused(daemons(Driver(25)), tmp_path / "changed", records)
    assert "flags 0x4000000000000000 are newer" in reason
