"""Injecting faults (tests/programs/faults), and a client that speaks proto/daemon.proto by hand."""
import contextlib
import os
import pathlib
import socket
import struct
import subprocess

import support
from fleet_support import decode, encode, sha

# Fields of Request and of Reply, and values of enum vkw_code.
HELLO, LOOKUP, SUBMIT, GET_BLOBS, OPEN_PACKS, REPORT, CANCEL, STATUS, APPS, STATS, PRIME, VERIFY, \
    EXPORT, JOIN, SYNC, PREFETCH, MANAGE, CHECK, QUARANTINE, CREDENTIAL = range(4, 24)
ERROR, PROGRESS, CHUNK, PACKS_CHANGED = 2, 15, 16, 17
INVALID, LIMIT, NO_SPACE, DENIED = 2, 4, 7, 9


class Faults:
    """Preloads the library into a daemon or a fleet that is yet to start."""

    def __init__(self, server, folder):
        self.folder = folder
        folder.mkdir(parents=True)
        shims = [name for name in server.env.get("LD_PRELOAD", "").split() if "shim" in name]
        preload = [support.ASAN, f"{support.PROGRAMS}/libfaults.so", *shims]
        server.env.update(FAULTS=str(folder), LD_PRELOAD=" ".join(preload).strip())

    def set(self, name, value):
        (self.folder / "next").write_text(str(value))
        (self.folder / "next").rename(self.folder / name)

    def clear(self, name):
        (self.folder / name).unlink(missing_ok=True)


def faulty(daemons, *flags, **options):
    """A running daemon with `faults`."""
    daemon = daemons(support.RADV, *flags, start=False, **options)
    daemon.faults = Faults(daemon, daemon.folder / "faults")
    daemon.flags += ["--sandbox-allow", daemon.faults.folder]
    return daemon.start()


def spawn(daemon, *words):
    """Starts vkwarm. Leaving a `with` waits for it."""
    return subprocess.Popen([daemon.bin / "vkwarm", *map(str, words)], env=daemon.env,
                            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def hits(daemon, app="a"):
    """What the driver creates in a fresh process without compiling: all that is ready."""
    verified = daemon.json("verify", "--app", app, status=None)
    # More, if a sync brings blobs in the meantime.
    assert verified["hits"] >= verified["ready"], verified
    return verified["hits"]


def totals(daemon):
    return {app["name"]: app["total"] for app in daemon.json("apps")["apps"]}


def workers(daemon):
    found = []
    for children in pathlib.Path(f"/proc/{daemon.process.pid}/task").glob("*/children"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            found += map(int, children.read_text().split())
    return found


def memory(process, field="VmRSS"):
    status = pathlib.Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) * 1024


def module(number, size=24):
    """SPIR-V as far as the daemon can tell: a header, then OpNop."""
    return struct.pack("<5I", 0x07230203, 0x10000, number, 1, 0) + b"\0\0\1\0" * (size // 4 - 5)


def frame(data):
    return struct.pack("<I", len(data)) + data


def as_user(user, action, groups=()):
    """Whether action() is true in a child that is that user."""
    support.require(os.geteuid() == 0, "root, to be other users")
    if not (child := os.fork()):
        status = 2
        try:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
            status = int(not action())
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 1)
    return status == 0


class Refused(Exception):
    def __init__(self, error):
        self.code, self.text = error[1][0], error[2][0].decode()
        super().__init__(self.code, self.text)


class Client:
    def __init__(self, daemon, app="a", user=None, groups=(), greet=True):
        self.socket = socket.socket(socket.AF_UNIX)
        self.fds = []
        # Through the folder's descriptor, as the folders above it are closed to other users.
        folder = os.open(daemon.folder, os.O_PATH)
        try:
            def connect():
                return self.socket.connect_ex(f"/proc/self/fd/{folder}/{daemon.socket.name}") == 0
            assert connect() if user is None else as_user(user, connect, groups)
        finally:
            os.close(folder)
        self.socket.settimeout(support.TIMEOUT)
        if greet:
            self.call(HELLO, {1: 1, 2: app})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.socket.close()
        while self.fds:
            os.close(self.fds.pop())

    def write(self, data):
        """If the daemon has hung up, its reason is still there to receive."""
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            self.socket.sendall(data)

    def send(self, kind, fields=None, app=""):
        self.write(frame(encode({1: 1, 2: app or [], kind: encode(fields or {})})))

    def read(self, size):
        data = b""
        while len(data) < size:
            more, fds, _, _ = socket.recv_fds(self.socket, size - len(data), 64)
            self.fds += fds
            if not more:
                raise EOFError
            data += more
        return data

    def receive(self):
        """The fields of the next last reply. Those of the chunks before it are in `chunks`."""
        self.chunks = []
        while True:
            reply = decode(self.read(struct.unpack("<I", self.read(4))[0]))
            (kind,) = set(reply) - {1}
            body = decode(reply[kind][0])
            if kind == ERROR:
                raise Refused(body)
            if kind == CHUNK:
                self.chunks.append(body)
            elif kind not in (PROGRESS, PACKS_CHANGED):
                return body

    def call(self, kind, fields=None, app=""):
        self.send(kind, fields, app)
        return self.receive()

    def bind(self, alias, spirv, app=""):
        self.call(SUBMIT, {1: spirv, 3: encode({1: alias, 2: sha(spirv)}), 6: 1}, app)

    def resolve(self, alias, app=""):
        """The module's name, or None."""
        answer = decode(self.call(LOOKUP, {1: encode({1: alias})}, app)[2][0])
        return answer[2][0] if answer[1] else None

    def uses(self, app=""):
        self.call(EXPORT, app=app)
        return [use for chunk in self.chunks for use in chunk[2]]

    def blobs(self, uses, app=""):
        return [b"".join(decode(blob)[1]) for blob in self.call(GET_BLOBS, {1: uses}, app)[1]]
