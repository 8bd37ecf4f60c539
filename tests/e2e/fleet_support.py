"""A fleet to test against, and a member written from docs/fleet-protocol.md alone."""
import collections
import contextlib
import functools
import hashlib
import http.client
import http.server
import json
import select
import signal
import socket
import socketserver
import ssl
import struct
import subprocess
import threading
import urllib.parse

import pytest
import zstandard
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

import support

OBJECT, USE, ALIAS, MODULE, BLOB, IDENTIFIER, STATUS = range(1, 8)
TITLE = 11
Reply = collections.namedtuple("Reply", "status headers body")


class Fleet:
    """A vkwarm-fleet folder and its server. `url_port` is for a proxy in front of it.

    Between a stop and a start, `bin` may be changed. Without `init`, the caller makes the folder.
    """

    def __init__(self, folder, *init_flags, url_port=None, bin=support.BIN, init=True):
        self.bin = bin
        self.root = folder
        self.folder = folder / "fleet"
        self.env = support.environment(folder / "home")
        self.port = support.free_port()
        self.url = f"https://127.0.0.1:{url_port or self.port}"
        self.process = None
        if init:
            self.cli("init", "--url", self.url, *init_flags)

    def cli(self, command, *words, status=0):
        return support.run(self.bin / "vkwarm-fleet", command, self.folder, *words,
                           env=self.env, status=status)

    def json(self, command, *words, **options):
        return json.loads(self.cli(command, "--json", *words, **options).stdout)

    def set(self, name, value):
        with open(self.folder / "fleet.conf", "a") as settings:
            print(name, "=", value, file=settings)

    def invite(self, role, name=None, apps=()):
        path = self.root / f"{len(list(self.root.glob('*.invite')))}.invite"
        self.cli("invite", "--role", role, "--name", name or f"{role}-{path.stem}", "-o", path,
                 *(word for app in apps for word in ("--app", app)))
        return path

    def member(self, role, name=None, apps=()):
        return Member(self.invite(role, name, apps))

    def coverage(self, app):
        """The app's entry in the status, or None."""
        return next((item for item in self.json("status")["apps"] if item["name"] == app), None)

    def reported_target(self):
        """The target of a member that has synced."""
        report = next((self.folder / "storage/reports").glob("*/*"))
        return Target(message=decode(report.read_bytes()[5:])[2][0])

    def object_path(self, app, name):
        return self.folder / "storage" / object_path(app, name)

    def start(self, wrapper=()):
        command = [*wrapper, self.bin / "vkwarm-fleet", "serve", self.folder, "--verbose",
                   "--listen", f"127.0.0.1:{self.port}"]
        with open(self.root / "log", "ab") as log:
            self.process = subprocess.Popen(command, env=self.env, stdin=subprocess.DEVNULL,
                                            stdout=log, stderr=log)
        support.wait_for(self.listens, "the fleet to listen")
        return self

    def listens(self):
        assert self.process.poll() is None, f"the fleet ended:\n{self.log()}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def end(self, signal_number):
        process, self.process = self.process, None
        process.send_signal(signal_number)
        try:
            return process.wait(support.TIMEOUT)
        finally:
            process.kill()

    def stop(self):
        assert self.end(signal.SIGTERM) == 0, self.log()
        assert not support.SANITIZER_REPORT.search(self.log()), self.log()

    def kill(self):
        self.end(signal.SIGKILL)

    def log(self):
        path = self.root / "log"
        return path.read_text(errors="replace") if path.exists() else ""


@pytest.fixture
def fleets(tmp_path):
    """fleets(*init_flags) makes and starts one. Each must stop cleanly when the test ends."""
    made = []

    def finish(fleet):
        print(f"--- {fleet.root.name}\n{fleet.log()}")
        if fleet.process:
            fleet.stop()

    with contextlib.ExitStack() as stack:
        def make(*flags, start=True, **options):
            made.append(Fleet(tmp_path / f"fleet{len(made)}", *flags, **options))
            stack.callback(finish, made[-1])
            return made[-1].start() if start else made[-1]

        yield make


@pytest.fixture
def fleet(fleets):
    return fleets()


def sha(data):
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).digest()


def public(key):
    return key.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw)


def object_path(app, name):
    return f"v1/apps/{sha(app).hex()}/{name.hex()}"


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def sized(data):
    return varint(len(data)) + data


def take_varint(data, at):
    number = shift = 0
    while data[at] & 128:
        number, shift, at = number | (data[at] & 127) << shift, shift + 7, at + 1
    return number | data[at] << shift, at + 1


def take_sized(data, at):
    size, at = take_varint(data, at)
    return data[at:at + size], at + size


def encode(fields):
    """A protobuf message from {number: value or list of values}."""
    out = b""
    for number, values in fields.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, int):
                out += varint(number << 3) + varint(value)
            else:
                out += varint(number << 3 | 2) + sized(
                    value.encode() if isinstance(value, str) else value)
    return out


def decode(data):
    """{number: list of values}."""
    fields, at = collections.defaultdict(list), 0
    while at < len(data):
        tag, at = take_varint(data, at)
        value, at = (take_sized if tag & 7 else take_varint)(data, at)
        fields[tag >> 3].append(value)
    return fields


def record(kind, *parts):
    return bytes([kind]) + sized(b"".join(parts))


def bundle(body, signature=b""):
    return b"VKWB\1" + zstandard.compress(sized(body) + sized(signature))


def records(file):
    """The (type, payload) of each record in a bundle."""
    sections, at = zstandard.decompress(file[5:]), 0
    while at < len(sections):
        body, at = take_sized(sections, at)
        at, inner = take_sized(sections, at)[1], 0
        while inner < len(body):
            kind = body[inner]
            payload, inner = take_sized(body, inner + 1)
            yield kind, payload


class Target:
    """A made-up driver, or the one that `message` describes."""

    def __init__(self, device_id=1, message=None):
        self.message = message or encode({
            1: 0x1002, 2: device_id, 5: "Test 1", 6: bytes([device_id]) * 16, 7: "x86_64",
            8: f"Test device {device_id}"})
        fields = decode(self.message)
        numbers = [sum(fields[number]) for number in (1, 2, 3, 4)]
        self.name = sha(b"vkwarm target 1\0" + struct.pack("<4I", *numbers) +
                        b"%b\0%b%b\0" % (fields[5][0], fields[6][0], fields[7][0]))
        if fields[10] == [b"null device"]:
            mask = sha(fields[10][0])[:8] + bytes(24)
            self.name = bytes(a ^ b for a, b in zip(self.name, mask))
        self.header = struct.pack("<4I", 32, 1, *numbers[:2]) + fields[6][0]


class Pipeline:
    """Objects that are well formed as far as a fleet can tell."""
    PROFILE = b"\1\2\0profile"

    def __init__(self, number):
        self.module = struct.pack("<6I", 0x07230203, 0x10000, 0, 1, 0, number)
        self.recipe = b"\1\12\1\1" + sha(self.module)
        self.use = sha(self.recipe) + sha(self.PROFILE)
        self.records = [record(OBJECT, part) for part in (self.module, self.recipe, self.PROFILE)]
        self.records.append(record(USE, self.use))


class Member:
    def __init__(self, path):
        self.path = path
        self.invite = json.loads(path.read_text())
        self.token = self.invite.get("token")
        self.port = urllib.parse.urlsplit(self.invite["url"]).port
        self.tls = ssl.create_default_context(cadata=self.invite["ca"])
        if "signing_key" in self.invite:
            self.key = ed25519.Ed25519PrivateKey.from_private_bytes(
                bytes.fromhex(self.invite["signing_key"]))

    def send(self, path, body=None, method=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if self.token:
            headers.setdefault("Authorization", f"Bearer {self.token}")
        connection = http.client.HTTPSConnection("127.0.0.1", self.port, context=self.tls,
                                                 timeout=support.TIMEOUT)
        with contextlib.closing(connection):
            connection.request(method or ("GET" if body is None else "POST"), f"/{path}", body,
                               headers)
            reply = connection.getresponse()
            return Reply(reply.status, reply.headers, reply.read())

    def post(self, app, action, fields, status=200):
        reply = self.send(f"v1/apps/{sha(app).hex()}/{action}", encode(fields))
        assert reply.status == status, reply.body
        return reply.body

    def head(self):
        reply = self.send("v1/head")
        assert reply.body[:5] == b"VKWH\1", reply
        key = ed25519.Ed25519PublicKey.from_public_bytes(bytes.fromhex(self.invite["head_key"]))
        key.verify(reply.body[-64:], reply.body[:-64])
        return decode(reply.body[5:-64])

    def get(self, app, name):
        reply = self.send(object_path(app, name))
        assert sha(reply.body) == name, reply
        return reply.body

    def manifest(self, app):
        names = {entry[1][0]: entry[2][0] for entry in map(decode, self.head()[6])}
        return decode(self.get(app, names[sha(app)])[5:])

    def entries(self, app, name):
        return [decode(entry) for entry in decode(self.get(app, name)[5:])[1]]

    def blob_entries(self, app):
        """Of the app's first blobs."""
        return self.entries(app, decode(self.manifest(app)[5][0])[2][0])

    def report(self, app, pipelines, status=200, extra=()):
        body = b"".join([item for pipeline in pipelines for item in pipeline.records] + list(extra))
        return self.post(app, "recipes", {1: app, 3: bundle(body)}, status)

    def offer(self, app, pipelines):
        uses = [encode({1: pipeline.use[:32], 2: pipeline.use[32:]}) for pipeline in pipelines]
        return self.post(app, "offer", {1: uses})

    def lease(self, app, target, count, holder=1, release=False):
        fields = {1: target.name, 2: bytes([holder]) * 16, 3: count, 4: int(release)}
        uses = map(decode, decode(self.post(app, "lease", fields))[1])
        return [use[1][0] + use[2][0] for use in uses]

    def signed(self, app, target, body):
        return bundle(body, self.signature(self.key, app, target.name, body))

    def signature(self, key, app, target, body):
        return key.sign(b"vkwarm blobs 1\0\0" + bytes.fromhex(self.invite["authority"]) +
                        sha(app) + target + public(key) + sha(body))

    def publish(self, app, target, uses, status=200, filling=b"code"):
        body = b"".join(record(BLOB, use, bytes(4), target.header, filling) for use in uses)
        return self.post(app, "blobs",
                         {1: app, 2: target.message, 3: self.signed(app, target, body)}, status)


class Forger:
    """Has all that a server has: the storage and the head's key. The fleet has one app."""

    def __init__(self, fleet, app):
        self.fleet, self.app, self.member = fleet, app, fleet.member("reader")
        seed = (fleet.folder / "keys/head.key").read_text().split()[1]
        self.key = ed25519.Ed25519PrivateKey.from_private_bytes(bytes.fromhex(seed))

    def store(self, data):
        self.fleet.object_path(self.app, sha(data)).write_bytes(data)
        return sha(data)

    def sign(self, data):
        return data + self.key.sign(data)

    def replace_blobs(self, body, key, signed, as_builder, grant):
        head, manifest = self.member.head(), self.member.manifest(self.app)
        blobs = decode(manifest[5][0])
        listing = decode(self.member.get(self.app, blobs[2][0])[5:])
        entry = decode(listing[1][0])
        signature = self.member.signature(key, self.app, blobs[1][0], body) if signed else b""
        file = bundle(body, signature)
        entry.update({1: self.store(file), 2: len(file),
                      4: sha(sha(body) + sized(signature)),
                      7: entry[7] if as_builder else public(key)})
        listing[1] = encode(entry)
        if grant:
            listing[3] = self.sign(b"VKWG\1" + encode({1: public(key)}))
        blobs[2] = self.store(b"VKWL\1" + encode(listing))
        manifest[5] = encode(blobs)
        head[6] = encode({1: sha(self.app), 2: self.store(b"VKWA\1" + encode(manifest))})
        (self.fleet.folder / "storage/v1/head").write_bytes(self.sign(b"VKWH\1" + encode(head)))


class Relay(socketserver.ThreadingTCPServer):
    """A TCP hop in front of `upstream` that counts bytes, and cuts the line when `budget` bytes
    have come down it. A budget of 0 is a partition, and None mends it."""
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.upstream = self.budget = None
        self.up = self.down = 0

    def finish_request(self, near, address):
        with contextlib.suppress(OSError), socket.create_connection(
                ("127.0.0.1", self.upstream)) as far:
            while self.budget != 0:
                source = select.select([near, far], [], [])[0][0]
                data = source.recv(65536)
                if not data:
                    return
                if source is near:
                    self.up += len(data)
                    far.sendall(data)
                    continue
                data = data[:self.budget]
                self.down += len(data)
                if self.budget is not None:
                    self.budget -= len(data)
                near.sendall(data)


class Site(http.server.ThreadingHTTPServer):
    """Python's plain file server, which knows no ranges or ETags, with a list of its requests."""

    def __init__(self, folder):
        requests = self.requests = []

        class Handler(http.server.SimpleHTTPRequestHandler):
            def log_request(self, code, size=None):
                requests.append((self.path, int(code), dict(self.headers)))

        super().__init__(("127.0.0.1", 0), functools.partial(Handler, directory=folder))
        self.url = f"http://127.0.0.1:{self.server_address[1]}"


@contextlib.contextmanager
def serving(server):
    thread = threading.Thread(target=server.serve_forever, args=[0.02])
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()
        server.server_close()
