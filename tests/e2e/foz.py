"""Fossilize's container, written apart from lib/foz so that tests can take archives to pieces."""
import dataclasses
import json
import struct
import zlib

import support

APPLICATION, SAMPLER, SET_LAYOUT, LAYOUT, MODULE, RENDER_PASS, GRAPHICS, COMPUTE, LINK, RAYS = \
    range(10)
PIPELINES = (GRAPHICS, COMPUTE, RAYS)
GROUPS = {SAMPLER: "samplers", SET_LAYOUT: "setLayouts", LAYOUT: "pipelineLayouts",
          MODULE: "shaderModules", GRAPHICS: "graphicsPipelines", COMPUTE: "computePipelines",
          RAYS: "raytracingPipelines"}


@dataclasses.dataclass
class Record:
    tag: int
    hash: int
    payload: bytes

    @classmethod
    def of(cls, tag, hash, value, version=6):
        body = {GROUPS[tag]: {name(hash): value}} if tag in GROUPS else value
        return cls(tag, hash, json.dumps({"version": version, **body}).encode())

    def json(self):
        return json.loads(self.payload.split(b"\0")[0])

    def value(self):
        """The create info."""
        return self.json()[GROUPS[self.tag]][name(self.hash)]

    def spirv(self):
        words, word, shift = [], 0, 0
        for byte in self.payload.split(b"\0", 1)[1]:
            word, shift = word | (byte & 127) << shift, shift + 7
            if byte < 128:
                words.append(word)
                word = shift = 0
        return struct.pack(f"<{len(words)}I", *words)

    def pack(self, deflate=True, crc=None, size=None):
        stored = zlib.compress(self.payload, 1) if deflate else self.payload
        return b"%024x%016x" % (self.tag, self.hash) + struct.pack(
            "<4I", len(stored), 2 if deflate else 1, zlib.crc32(stored) if crc is None else crc,
            len(self.payload) if size is None else size) + stored


def name(hash):
    return f"{hash:016x}"


def read(path):
    data, at, records = path.read_bytes(), 16, []
    assert data[:16] == header()
    while at < len(data):
        size, storage, crc, _ = struct.unpack_from("<4I", data, at + 40)
        stored = data[at + 56:at + 56 + size]
        assert crc in (0, zlib.crc32(stored))
        records.append(Record(int(data[at:at + 24], 16), int(data[at + 24:at + 40], 16),
                              zlib.decompress(stored) if storage == 2 else stored))
        at += 56 + size
    return records


def header(version=6):
    return b"\x81FOSSILIZEDB\0\0\0" + bytes([version])


def write(path, records, version=6):
    """Records may also be bytes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header(version) + b"".join(
        record if isinstance(record, bytes) else record.pack() for record in records))
    return path


def require_struct(stype):
    tables = (support.BUILD / "generated/recipe/schema_tables.c").read_text()
    support.require(f".stype = {stype}," in tables, f"Vulkan headers with sType {stype}")


def tagged(records, *tags):
    return [record for record in records if record.tag in tags]


def keys(path):
    """In our exports, a record's hash is the start of its object's name."""
    return {(record.tag, record.hash) for record in read(path)}
