"""Full and read-only disks, and the order of writes that a power cut needs."""
import os
import pathlib
import re
import shutil
import socket
import subprocess

import pytest

import support
from fault_support import EXPORT, Client, hits, totals
from support import RADV, wait_for


class Disk:
    """A small tmpfs at `path`, in a mount namespace that `enter` leads into."""

    def __init__(self, path, holder):
        self.path = path
        self.enter = ["nsenter", "--target", str(holder.pid), "--mount"]
        self.filler = pathlib.Path(f"/proc/{holder.pid}/root{path}/filler")

    def mount(self, options, *more):
        subprocess.run([*self.enter, "mount", "-o", options, *more, self.path], check=True)

    def fill(self):
        with open(self.filler, "ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
            for _ in range(1024):
                file.write(bytes(65536))


@pytest.fixture
def disk(tmp_path):
    support.require(subprocess.run(["unshare", "--mount", "true"]).returncode == 0,
                    "a mount namespace")
    (tmp_path / "disk").mkdir()
    with subprocess.Popen(["unshare", "--mount", "--propagation", "private", "cat"],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as holder:
        holder.stdin.write(b"?")
        assert holder.stdout.read(1) == b"?"
        made = Disk(tmp_path / "disk", holder)
        made.mount("size=48m", "-t", "tmpfs", "tmpfs")
        yield made


@pytest.fixture
def primed(disk, daemons, sample):
    """Has "a" primed, and "b" imported."""
    daemon = daemons(start=False)
    daemon.state = disk.path / "state"
    daemon.start(disk.enter).cli("import", "--app", "a", sample("basic"))
    daemon.cli("prime", "--app", "a")
    daemon.cli("import", "--app", "b", sample(5))
    return daemon


def refuses_and_serves(daemon, sample, words):
    for command in (["import", "--app", "c", sample(9)], ["prime", "--app", "b"]):
        assert words in daemon.cli(*command, status=1).stderr
    assert words in daemon.cli("status").stdout
    assert hits(daemon) == 8 and totals(daemon)["b"] == 5
    assert not daemon.json("quarantine")["crashers"]


def recovers(daemon, sample):
    wait_for(lambda: daemon.cli("import", "--app", "c", sample(9), status=None).returncode == 0)
    assert daemon.json("prime", "--app", "b")["ready"] == hits(daemon, "b") == 5
    assert not daemon.json("status")["disk_problem"]
    assert daemon.json("check")["damaged"] == 0 and "rebuilt" not in daemon.log()


def fail_a_write(daemon):
    """Pinning asks for no room first, so it is the database that meets the full disk."""
    for _ in range(200):
        if (done := daemon.cli("pin", "--app", "a", status=None)).returncode:
            assert "full" in done.stderr
            return
    pytest.fail("the disk never filled")


def test_a_disk_that_fills(disk, primed, sample):
    disk.fill()
    fail_a_write(primed)
    refuses_and_serves(primed, sample, "full")
    disk.filler.unlink()
    recovers(primed, sample)
    primed.kill()
    assert totals(primed.start(disk.enter)) == {"a": 8, "b": 5, "c": 9}


def test_writes_resume_while_a_slow_reader_holds_a_scan_open(disk, primed, sample):
    primed.cli("import", "--app", "large", sample(12000))
    with Client(primed, "large") as reader:
        reader.send(EXPORT)
        reader.socket.recv(1, socket.MSG_PEEK)
        disk.fill()
        fail_a_write(primed)
        disk.filler.unlink()
        wait_for(lambda: primed.cli("pin", "--app", "a", status=None).returncode == 0, timeout=20)
        reader.receive()
        uses = [use for chunk in reader.chunks for use in chunk[2]]
    assert len(uses) == len(set(uses)) == 12000


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_starting_on_a_full_disk(disk, primed, sample, end):
    getattr(primed, end)()
    disk.fill()
    refuses_and_serves(primed.start(disk.enter), sample, "full")
    disk.filler.unlink()
    recovers(primed, sample)


def test_starting_on_a_read_only_disk(disk, primed, sample):
    primed.kill()
    disk.mount("remount,ro")
    refuses_and_serves(primed.start(disk.enter), sample, "read-only")
    disk.mount("remount,rw")
    recovers(primed, sample)


def test_a_fleet_on_a_full_disk(disk, fleets, daemons, sample):
    fleet = fleets(start=False)
    builder, reader = daemons(), daemons(RADV, "--no-compile")
    invites = fleet.invite("builder"), fleet.invite("reader")
    shutil.copytree(fleet.folder, disk.filler.parent / "fleet")
    fleet.folder = disk.path / "fleet"
    fleet.start(disk.enter)
    builder.cli("join", invites[0])
    reader.cli("join", invites[1])
    builder.cli("import", "--app", "a", sample(3))
    builder.cli("sync")
    disk.fill()
    builder.cli("import", "--app", "a", sample(6))
    assert re.search("full|No space", builder.cli("sync", status=1).stderr)
    assert reader.json("prefetch", "--app", "a")["ready"] == 3
    disk.filler.unlink()
    wait_for(lambda: builder.cli("sync", status=None).returncode == 0)
    assert reader.json("prefetch", "--app", "a")["ready"] == hits(reader) == 6


class Trace:
    """Follows what a power cut would lose, call by call, below one folder."""

    def __init__(self, server, folder, path):
        support.require(shutil.which("strace"), "strace")
        self.folder, self.path = str(folder), path
        server.env["ASAN_OPTIONS"] = "detect_leaks=0"  # which needs ptrace for itself
        server.start(["strace", "-D", "-f", "--seccomp-bpf", "-y", "-z", "-qq", "-s0", "-o", path,
                      "-e", "signal=none", "-e",
                      "trace=/^(write|pwrite64|f(data)?sync|rename.*|unlink.*|mkdir.*)$"])

    def calls(self):
        for line in self.path.read_text().splitlines():
            paths = re.findall(rf'[<"]({re.escape(self.folder)}(?:/[^>"]*)?)[>"]', line)
            if paths:
                yield re.search(r"(write|sync|rename|unlink|mkdir)\w*\(", line)[1], paths

    def replay(self, before=lambda call, path, unsynced: None):
        """Gives the files with unsynced data, and the names that their folder has not synced."""
        data, names = set(), set()
        for call, (path, *more) in self.calls():
            before(call, (more or [path])[0], names)
            if call == "write":
                data.add(path)
            elif call == "sync":
                data.discard(path)
                names -= {name for name in names if os.path.dirname(name) == path}
            elif call == "rename":
                assert path not in data, f"{path} was renamed before it was synced"
                names.add(more[0])
            elif call == "mkdir" and path != self.folder:
                names.add(path)
            elif call == "unlink":
                data.discard(path)
        return data, names


def test_the_daemon_syncs_before_it_renames_removes_and_answers(daemons, sample, tmp_path):
    daemon = daemons(start=False)
    trace = Trace(daemon, daemon.state, tmp_path / "trace")
    removed = []

    def before(call, path, unsynced):
        if call == "unlink" and path.endswith(".pack"):
            assert not [name for name in unsynced if "/packs" in name]
            removed.append(path)

    for count in range(1, 6):
        daemon.cli("import", "--app", "a", sample(count))
        assert not [path for path in trace.replay()[0] if path.endswith(".log")]
        daemon.cli("prime", "--app", "a")
        if count == 1:
            assert not [name for name in trace.replay()[1] if "/packs" in name]
    wait_for(lambda: len(list(daemon.state.rglob("*.pack"))) < 5, "a merge")
    daemon.stop()
    assert not trace.replay(before)[1] and removed


def test_the_fleet_syncs_all_that_a_head_names_before_the_head(fleets, daemon, sample, tmp_path):
    fleet = fleets(start=False)
    trace = Trace(fleet, fleet.folder / "storage", tmp_path / "trace")
    heads = []

    def before(call, path, unsynced):
        if call == "rename" and path.endswith("/v1/head"):
            heads.append([name for name in unsynced if "/v1/" in name])

    daemon.cli("join", fleet.invite("builder"))
    daemon.cli("import", "--app", "a", sample(3))
    daemon.cli("sync")
    data, names = trace.replay(before)
    assert len(heads) >= 2 and not any(heads)
    assert not [path for path in data | names if "/v1/" in path]
