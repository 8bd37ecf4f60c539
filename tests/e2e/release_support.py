"""The last release: its programs, built from git history, and folders that it wrote."""
import dataclasses
import json
import pathlib
import re
import subprocess
import tarfile

import pytest

import support
from fleet_support import Fleet

COMMIT = "1a370af"
PINNED_DRIVER = support.RADV22_SHIM
SYNC_WHEN_TOLD = ("--sync-interval", "600h")


def build_release(commit):
    """The build folder. The first call on a machine takes about a minute of one processor."""
    return pathlib.Path(subprocess.check_output(
        [support.ROOT / "tests/release/build", commit], text=True).strip())


@pytest.fixture(scope="session")
def release():
    """The folder of the released programs. They load the released layer and library."""
    if "VERSION_CODENAME=bookworm" not in pathlib.Path("/etc/os-release").read_text():
        pytest.skip(f"{COMMIT} builds only on Debian 12")
    if support.SANITIZE:
        pytest.skip(f"{COMMIT} is built without sanitizers")
    support.require(
        (support.DEPS / "releases" / COMMIT / "built").exists() or subprocess.run(
            ["git", "-C", support.ROOT, "cat-file", "-e", COMMIT]).returncode == 0,
        f"{COMMIT} in git history")
    return build_release(COMMIT) / "bin"


@pytest.fixture
def released_daemons(daemons, release):
    """As `daemons`, with the released daemon and command. Set `bin` to support.BIN to upgrade."""
    def make(*arguments, start=True, **options):
        daemon = daemons(*arguments, start=False, **options)
        daemon.bin = release
        return daemon.start() if start else daemon

    return make


@dataclasses.dataclass
class Pinned:
    """What tests/release/pin.py left. `said` is what the release printed about it."""
    daemon: support.Daemon
    fleet: Fleet
    invites: pathlib.Path
    said: dict


@pytest.fixture
def pinned(daemons, fleets, tmp_path):
    """Today's daemon and fleet, not yet started, each on a copy of a folder of the release's."""
    folder = tmp_path / "pinned"
    with tarfile.open(support.ROOT / f"tests/release/{COMMIT}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "tar_filter", None)
        archive.extractall(folder)
    driver = PINNED_DRIVER if PINNED_DRIVER.available else support.RADV_SHIM
    daemon = daemons(driver, *SYNC_WHEN_TOLD, "--no-compile", start=False)
    fleet = fleets(start=False, init=False)
    for path in [folder / "state/fleet/membership", folder / "fleet/fleet.conf",
                 *folder.glob("invites/*")]:
        path.write_text(re.sub(r"(?<=127\.0\.0\.1:)\d+", str(fleet.port), path.read_text()))
    (folder / "state").rename(daemon.state)
    (folder / "fleet").rename(fleet.folder)
    return Pinned(daemon, fleet, folder / "invites", json.loads((folder / "said.json").read_text()))
