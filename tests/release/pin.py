#!/usr/bin/python3
"""Has a release write a state folder and a fleet folder, and packs them as COMMIT.tar.gz.

After tests/run, and under a host name that may be published, as RocksDB stores it:

    unshare --uts sh -c 'hostname vkwarm && tests/release/pin.py COMMIT'
"""
import contextlib
import datetime
import importlib
import json
import pathlib
import shutil
import sys
import tarfile
import tempfile
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

HERE = pathlib.Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))
# The tests' own modules, which have no annotations.
support: Any = importlib.import_module("support")
fleet_support: Any = importlib.import_module("fleet_support")
release_support: Any = importlib.import_module("release_support")

ALIAS_APP = "vkwarm-example"


def prolong(tls: pathlib.Path) -> None:
    """Signs the fleet's certificates again with other dates, so that no clock is outside them."""
    key: Any = serialization.load_pem_private_key((tls / "ca.key").read_bytes(), None)
    for path in (tls / "ca.pem", tls / "server.pem"):
        old = x509.load_pem_x509_certificate(path.read_bytes())
        new = x509.CertificateBuilder(
            old.issuer, old.subject, old.public_key(), old.serial_number,
            datetime.datetime(2000, 1, 1), datetime.datetime(2200, 1, 1), list(old.extensions))
        path.write_bytes(new.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))


def live(programs: pathlib.Path, work: pathlib.Path, out: pathlib.Path) -> dict[str, Any]:
    """Leaves the folders in `out`, and gives what the release says of them."""
    fleet = fleet_support.Fleet(work / "server", bin=programs)
    prolong(fleet.folder / "tls")
    (out / "invites").mkdir()
    with contextlib.ExitStack() as running:
        running.callback(fleet.start().stop)

        def member(role: str, name: str) -> Any:
            daemon = support.Daemon(work / name, release_support.PINNED_DRIVER,
                                    release_support.SYNC_WHEN_TOLD)
            daemon.bin = programs
            running.callback(daemon.start().stop)
            daemon.cli("join", shutil.copy(fleet.invite(role, name), out / "invites" / name))
            return daemon

        revoked, player = member("builder", "revoked"), member("reporter", "player")
        archive = work / "basic.foz"
        support.run(programs / "vkwarm-sample", archive, "basic", env=fleet.env)
        revoked.cli("import", "--app", "game", archive)
        revoked.cli("sync")
        player.cli("prefetch", "--app", "game")
        fleet.cli("revoke", "--name", "revoked")
        builder = member("builder", "builder")
        builder.cli("sync")
        player.cli("sync")
        for _ in range(2):
            support.run(programs / "vkwarm-example", env=player.env)
            player.cli("prime", "--app", ALIAS_APP)
        player.cli("import", "--app", "disabled", archive)
        player.cli("disable", "--app", "disabled")
        for app in ("game", ALIAS_APP):
            player.cli("pin", "--app", app)
        fleet.cli("pin", "--app", "game")
        for daemon in (player, builder, player):
            daemon.cli("sync")
        shutil.copy(fleet.invite("reader", "reader"), out / "invites/reader")
        fleet.stop()
        (fleet.folder / "storage/upkeep/unused").unlink(missing_ok=True)
        fleet.start()
        support.wait_for((fleet.folder / "storage/upkeep/unused").exists, "a collection")

        alias = next(alias for alias in (f"generator 1, width {width}" for width in range(257))
                     if not player.cli("lookup", "--app", ALIAS_APP, "--alias", alias,
                                       status=None).returncode)
        said = {"target": player.json("status")["devices"][0]["target"],
                "apps": player.json("apps")["apps"],
                "check": player.json("check"),
                "hits": player.json("stats", "--app", ALIAS_APP)["hits"],
                "alias": alias,
                "module": player.json("lookup", "--app", ALIAS_APP, "--alias", alias)["module"],
                "fleet": fleet.json("status")}
    player.state.rename(out / "state")
    fleet.folder.rename(out / "fleet")
    return said


def without_owner(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry


def main(commit: str) -> None:
    programs = release_support.build_release(commit) / "bin"
    with tempfile.TemporaryDirectory() as work:
        out = pathlib.Path(work) / "out"
        out.mkdir()
        said = live(programs, out.parent, out)
        (out / "said.json").write_text(json.dumps(said, indent=1))
        for path in filter(pathlib.Path.is_file, out.rglob("*")):
            for local in (work, str(support.ROOT), str(support.DEPS)):
                if local.encode() in path.read_bytes():
                    sys.exit(f"{path} names {local}")
        with tarfile.open(HERE / f"{commit}.tar.gz", "w:gz") as archive:
            for path in sorted(out.iterdir()):
                archive.add(path, path.name, filter=without_owner)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
