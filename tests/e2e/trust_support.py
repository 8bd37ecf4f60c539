"""Small fleets of real daemons, for the tests of keys and restores."""
import json
import shutil

import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519

from fleet_support import decode, encode
from release_support import SYNC_WHEN_TOLD
from support import RADV22_SHIM

APP = "game"
EPOCH, SEQUENCE, ISSUED, EXPIRES, ROOTS = 2, 3, 11, 12, 13


@pytest.fixture
def join(fleet, daemons):
    """join(role, name) gives a daemon in the fleet. Only builders compile."""
    def make(role, name=None, *flags, invite=None, daemons=daemons):
        daemon = daemons(RADV22_SHIM, *SYNC_WHEN_TOLD, *["--no-compile"] * (role != "builder"))
        daemon.invite = invite or fleet.invite(role, name)
        daemon.cli("join", daemon.invite, *flags)
        return daemon

    return make


@pytest.fixture
def grow(sample):
    """grow(daemon, count) has it send, and a builder build, the app's first `count` pipelines."""
    def add(daemon, count):
        daemon.cli("import", "--app", APP, sample(count))
        daemon.cli("sync")

    return add


def hits(daemon):
    """After a sync, on a driver that has nothing else."""
    daemon.cli("prefetch", "--app", APP, status=None)
    daemon.cli("sync")
    return hits_offline(daemon)


def hits_offline(daemon):
    return daemon.json("verify", "--app", APP, status=None)["hits"]


def refusal(daemon):
    return daemon.cli("sync", status=1).stderr


def fleet_status(daemon):
    return daemon.json("status")["fleets"][0]


def invite_again(fleet, name):
    path = fleet.root / f"{name}.again"
    fleet.cli("invite", "--again", "--name", name, "-o", path)
    return path


def public_invite(fleet, *flags):
    path = fleet.root / "public.json"
    fleet.cli("invite", "--role", "reader", "--name", "everyone", "--public", *flags, "-o", path)
    assert "token" not in json.loads(path.read_text())
    return path


def put_back(fleet, backup, part=""):
    """Replaces the fleet's folder, or a part of it, with a backup's."""
    fleet.stop()
    shutil.rmtree(fleet.folder / part)
    shutil.copytree(backup / part, fleet.folder / part)
    fleet.start()


def rewrite_head(path, key_file, changes):
    """Sets fields of the head at `path`, and signs it with the key in a file of keys/."""
    key = ed25519.Ed25519PrivateKey.from_private_bytes(
        bytes.fromhex(key_file.read_text().split()[1]))
    data = b"VKWH\1" + encode({**decode(path.read_bytes()[5:-64]), **changes})
    path.write_bytes(data + key.sign(data))
