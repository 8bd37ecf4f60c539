"""Local users, told apart by their peer credentials."""
import fcntl
import os
import shutil
import socket
import tempfile

import pytest

import support
from fault_support import (CHECK, CREDENTIAL, DENIED, JOIN, MANAGE, OPEN_PACKS,
                           QUARANTINE, STATUS, SUBMIT, Client, Refused, as_user, hits, module)
from fleet_support import sha

ONE, OTHER, ADMINS = 61001, 61002, 61003
PURGE = 2


@pytest.fixture
def daemon(daemons, sample):
    daemon = daemons(support.RADV, "--admin-group", str(ADMINS))
    daemon.cli("import", "--app", "a", sample(3))
    daemon.cli("prime", "--app", "a")
    return daemon


def test_only_the_owner_and_admins_manage(daemon):
    requests = [(MANAGE, {1: action, 2: 1}) for action in range(7)] + [
        (JOIN, {1: b"{}"}), (CHECK, {1: 1}), (QUARANTINE, {1: 1}), (CREDENTIAL, {1: "x", 2: 1})]
    with Client(daemon, user=ONE) as client:
        for request in requests:
            with pytest.raises(Refused, match="owner and its admin-group") as refusal:
                client.call(*request)
            assert refusal.value.code == DENIED
        client.call(STATUS)
    assert hits(daemon) == 3
    with Client(daemon, user=OTHER, groups=[ADMINS]) as admin:
        admin.call(MANAGE, {1: PURGE, 2: 1})
    assert daemon.json("apps")["apps"] == []


def test_an_alias_is_its_users(daemon):
    with Client(daemon, user=ONE) as one, Client(daemon, user=OTHER) as other:
        one.bind("key", module(1))
        other.bind("key", module(1))
        with pytest.raises(Refused, match="belongs to another user"):
            other.bind("key", module(2))
        assert other.resolve("key") == sha(module(1))
        one.bind("key", module(3))
        assert other.resolve("key") == sha(module(3))
    with Client(daemon.restart(), user=OTHER) as other, pytest.raises(Refused):
        other.bind("key", module(2))


def test_a_client_can_neither_write_to_a_pack_nor_supply_a_blob(daemon):
    def can_change(fd):
        for attempt in (lambda: os.pwrite(fd, b"x", 0), lambda: os.ftruncate(fd, 0),
                        lambda: os.fchmod(fd, 0o666),
                        lambda: os.open(f"/proc/self/fd/{fd}", os.O_WRONLY)):
            try:
                attempt()
                return True
            except OSError:
                pass
        return False

    with Client(daemon, user=ONE) as client:
        client.call(OPEN_PACKS)
        assert client.fds
        for fd in client.fds:
            assert fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
            assert not as_user(ONE, lambda: can_change(fd))
        blob = client.blobs(client.uses())[0]
        with pytest.raises(Refused):
            client.call(SUBMIT, {1: blob})
    assert hits(daemon) == 3
    assert all(path.stat().st_mode & 0o077 == 0 for path in (daemon.state, daemon.state / "db"))


def test_a_client_tells_a_stranger_nothing(env):
    folder = tempfile.mkdtemp()
    try:
        os.chmod(folder, 0o1777)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(f"{folder}/socket")
            assert as_user(ONE, lambda: listener.listen() is None)
            done = support.run(support.BIN / "vkwarm", "status", status=1,
                               env={**env, "VKWARM_SOCKET": f"{folder}/socket"})
            assert str(ONE) in done.stderr and "VKWARM_DAEMON_UID" in done.stderr
            with listener.accept()[0] as connection:
                assert connection.recv(1) == b""
    finally:
        shutil.rmtree(folder)
