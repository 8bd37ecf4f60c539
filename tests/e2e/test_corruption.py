"""A flipped bit or a cut in any stored file is a miss, is counted, and heals."""
import os
import random
import shutil
import signal

import pytest

import foz
import support
from fault_support import Client, hits, module, totals
from fleet_support import sha
from support import RADV, pick, wait_for

TOTAL = 8


def flip(path, where=0.5, bit=4):
    with open(path, "r+b") as file:
        at = min(int(path.stat().st_size * where), path.stat().st_size - 1)
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ bit]), at)


def cut(path, where=0.5):
    os.truncate(path, int(path.stat().st_size * where))


def largest(folder, pattern):
    path = max(folder.rglob(pattern), key=lambda path: path.stat().st_size)
    path.chmod(0o600)
    return path


def contents(folder):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
            for path in [folder, *folder.rglob("*")]}


def is_whole(daemon):
    return pick(daemon.json("check"), "damaged", "problems") == (0, [])


def import_again(daemon, archive):
    daemon.cli("import", "--app", "a", archive)
    assert daemon.json("prime", "--app", "a")["ready"] == hits(daemon) == TOTAL
    assert is_whole(daemon)


@pytest.fixture
def archive(sample):
    return sample("basic")


@pytest.fixture
def primed(daemon, archive):
    daemon.cli("import", "--app", "a", archive)
    daemon.cli("prime", "--app", "a")
    return daemon


def test_check_counts_what_it_read(primed, archive):
    checked = primed.json("check")
    objects = [record for record in foz.read(archive) if record.tag != foz.LINK]
    assert pick(checked, "blobs", "objects", "damaged") == (TOTAL, len(objects), 0)


@pytest.mark.parametrize("damage, where", [(flip, 0), (flip, 0.3), (cut, 0.5)])
def test_a_damaged_pack_is_counted_and_compiled_again(primed, damage, where):
    with Client(primed) as client:
        uses = client.uses()
        before = client.blobs(uses)
        damage(largest(primed.state, "*.pack"), where)
        checked = primed.json("check", status=1)
        assert checked["damaged"] and checked["problems"][0].startswith("a: ")
        assert all(now in (then, b"") for now, then in zip(client.blobs(uses), before))
    primed.cli("check", "--repair")
    assert primed.json("stats", "--app", "a")["damaged"]
    assert primed.json("prime", "--app", "a")["ready"] == hits(primed) == TOTAL
    assert is_whole(primed)


@pytest.mark.parametrize("pattern, damage, where", [
    ("*.sst", flip, 0), ("*.sst", flip, 0.4), ("*.sst", flip, 0.999), ("*.sst", cut, 0.5),
    ("MANIFEST-*", flip, 0.9), ("MANIFEST-*", cut, 0.5), ("CURRENT", flip, 0.8),
    ("CURRENT", cut, 0),
])
def test_a_damaged_database_starts_and_keeps_its_blobs(primed, archive, pattern, damage, where):
    primed.stop()
    damage(largest(primed.state / "db", pattern), where)
    tables = {path.name: path.read_bytes() for path in primed.state.glob("db/*.sst")}
    if where > 0.99:
        # Under a wrong footer each read asks for a gigabyte, which ASan takes long to poison.
        primed.env["ASAN_OPTIONS"] += ":poison_heap=0"
    primed.start().cli("check", "--repair")
    assert "was rebuilt" in primed.log() and is_whole(primed)
    assert tables.items() <= {path.name: path.read_bytes()
                              for path in primed.state.glob("db.damaged/*.sst")}.items()
    if pattern != "*.sst":
        assert hits(primed) == TOTAL
    primed.cli("import", "--app", "a", archive)
    assert pick(primed.json("prime", "--app", "a"), "ready", "compiled") == (TOTAL, 0)
    assert hits(primed) == TOTAL


@pytest.mark.parametrize("damage", [flip, cut])
def test_a_damaged_log_does_not_go_unnoticed(daemon, archive, damage):
    daemon.cli("import", "--app", "a", archive)
    daemon.kill()
    damage(largest(daemon.state / "db", "[0-9]*.[ls][os][gt]"))
    daemon.start().cli("check", "--repair")
    assert "was rebuilt" in daemon.log()
    import_again(daemon, archive)


def fill(daemon, count=200):
    """Modules that do not compress, so that each has a block of the table to itself."""
    noise = random.Random(1)
    modules = [module(number, 20) + (2048 << 16).to_bytes(4, "little") + noise.randbytes(8188)
               for number in range(count)]
    with Client(daemon) as client:
        for number, spirv in enumerate(modules):
            client.bind(str(number), spirv)
    daemon.restart()
    return modules


def test_one_damaged_block_costs_only_what_is_in_it(daemons):
    daemon = daemons(RADV, "--no-compile")
    modules = fill(daemon)
    for where in (0.3, 0.6):
        flip(largest(daemon.state, "*.sst"), where)
    before = contents(daemon.state / "db")
    assert "checksum" in daemon.json("check", status=1)["problems"][0]
    assert all(path.read_bytes() == kept[1]
               for path, kept in before.items() if path.suffix == ".sst")

    repaired = daemon.json("check", "--repair")
    assert pick(repaired, "objects", "repaired") == (len(modules) - 2, repaired["damaged"])
    assert any("2 aliases have lost a part" in problem for problem in repaired["problems"])
    assert is_whole(daemon) and daemon.json("stats", "--app", "a")["damaged"] == 2
    with Client(daemon.restart()) as client:
        found = [client.resolve(str(number)) for number in range(len(modules))]
    assert found.count(None) == 2
    assert all(name in (None, sha(spirv)) for name, spirv in zip(found, modules))


def test_damage_that_a_request_meets_is_repaired_unasked(daemon, archive):
    daemon.cli("import", "--app", "a", archive)
    daemon.stop()
    flip(largest(daemon.state, "*.sst"), 0.4)
    daemon.start().cli("prime", "--app", "a", status=None)
    wait_for(lambda: "whole again" in daemon.log())
    assert "quarantine" not in daemon.log()
    import_again(daemon, archive)


def test_random_damage_anywhere(primed, archive, tmp_path):
    """VKWARM_DAMAGE_ROUNDS=200 for a longer run."""
    primed.stop()
    shutil.copytree(primed.state, tmp_path / "whole")
    for seed in range(int(os.environ.get("VKWARM_DAMAGE_ROUNDS", 2))):
        dice = random.Random(seed)
        shutil.rmtree(primed.state)
        shutil.copytree(tmp_path / "whole", primed.state)
        files = sorted(path for path in primed.state.rglob("*")
                       if path.is_file() and path.stat().st_size and path.name != "FORMAT")
        path = dice.choice(files + [path for path in files if path.suffix in (".sst", ".pack")] * 4)
        path.chmod(0o600)
        dice.choice([flip, flip, cut])(path, dice.random())
        print("seed", seed, path)
        primed.start().cli("check", "--repair")
        import_again(primed, archive)
        primed.stop()


def test_a_damaged_format_file_is_written_again(primed):
    for damage in (flip, cut):
        primed.stop()
        damage(primed.state / "FORMAT")
        assert totals(primed.start()) == {"a": TOTAL}
        assert (primed.state / "FORMAT").read_text() == "vkwarm store 1\n"


def test_a_store_that_is_not_ours_to_use_is_left_untouched(primed, daemons):
    def is_refused(words):
        before = contents(primed.state)
        done = support.run(support.BIN / "vkwarmd", "--state-dir", primed.state, "--listen",
                           f"unix:{primed.folder}/second", env=primed.env, status=1)
        return words in done.stderr and contents(primed.state) == before

    # Stopped, so that it changes nothing itself.
    primed.process.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, primed.process.pid, os.WSTOPPED)
        assert is_refused("another vkwarmd")
    finally:
        primed.process.send_signal(signal.SIGCONT)
    primed.stop()
    for text, words in [("vkwarm store 2\n", "newer"), ("vkwarm store 3\n", "newer"),
                        ("something else\n", "not vkwarm's")]:
        (primed.state / "FORMAT").write_text(text)
        assert is_refused(words)


@pytest.fixture
def builder(fleet, daemon, archive):
    daemon.cli("join", fleet.invite("builder", "first"))
    daemon.cli("import", "--app", "a", archive)
    daemon.cli("sync")
    return daemon


@pytest.fixture
def reader(fleet, builder, daemons):
    daemon = daemons(RADV, "--no-compile")
    daemon.cli("join", fleet.invite("reader"))
    return daemon


def prefetch(daemon):
    assert daemon.json("prefetch", "--app", "a")["ready"] == hits(daemon) == TOTAL


def test_the_fleet_restores_a_readers_database_and_can_still_revoke(fleet, reader):
    prefetch(reader)
    reader.stop()
    cut(largest(reader.state, "*.sst"))
    prefetch(reader.start())
    assert "was rebuilt" in reader.log() and is_whole(reader)
    fleet.cli("revoke", "--name", "first")
    reader.cli("sync")
    assert hits(reader) == 0


def test_damaged_fleet_state_on_a_reader(fleet, reader):
    prefetch(reader)
    reader.stop()
    shutil.rmtree(reader.state / "packs")
    cached = [path for path in (reader.state / "fleet/cache").rglob("*") if path.is_file()]
    assert cached
    for path in cached:
        flip(path)
    prefetch(reader.start())

    reader.stop()
    cut(reader.state / "fleet/membership")
    assert "membership" in reader.start().cli("status").stdout and hits(reader) == TOTAL
    reader.cli("join", fleet.invite("reader"))
    prefetch(reader)


@pytest.mark.parametrize("damage", [flip, cut])
def test_a_damaged_index_of_the_fleet_is_made_again(fleet, builder, sample, damage):
    fleet.stop()
    damage(largest(fleet.folder / "index", "*.sst"), 0.1)
    fleet.start()
    builder.cli("import", "--app", "a", sample("basic", 2))
    wait_for(lambda: builder.cli("sync", status=None).returncode == 0)
    assert "made again" in fleet.log()
    assert fleet.coverage("a")["recipes"] == TOTAL + 2


@pytest.mark.parametrize("part, words", [("blobs", "of blobs"), ("recipes", "what needs it")])
def test_a_damaged_object_of_the_fleet_is_sent_again(fleet, builder, reader, part, words):
    assert fleet.json("check")["damaged"] == 0
    member = fleet.member("reader")
    entries = (member.blob_entries("a") if part == "blobs" else
               member.entries("a", member.manifest("a")[3][0]))
    flip(fleet.object_path("a", entries[0][1][0]))
    reader.cli("prefetch", "--app", "a", status=1)
    (problem,) = fleet.json("check", status=1)["problems"]
    assert entries[0][1][0].hex() in problem and words in problem

    fleet.cli("check", "--repair")
    assert fleet.json("check")["damaged"] == 0
    builder.cli("sync")
    prefetch(reader)


def test_a_damaged_head_of_the_fleet_comes_back_from_a_mirror(fleet, reader, tmp_path):
    fleet.cli("mirror", tmp_path / "mirror")
    fleet.stop()
    flip(fleet.folder / "storage/v1/head")
    assert "vkwarm-fleet restored" in fleet.cli("check", "--repair", status=1).stderr
    shutil.copy(tmp_path / "mirror/v1/head", fleet.folder / "storage/v1/head")
    fleet.cli("restored")
    fleet.start()
    prefetch(reader)
