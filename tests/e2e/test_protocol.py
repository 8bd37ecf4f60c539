"""The daemon's protocol, spoken by hand, and its TCP listener."""
import concurrent.futures
import os
import socket
import ssl
import struct

import pytest

from fault_support import HELLO, LOOKUP, STATUS, SUBMIT, Client, Refused, frame, module
from fleet_support import decode, encode, sha
from support import RADV, free_port, pick, run

INCOMPLETE, RECORDED, READY, COMPILED = range(4)
WAIT = 2


def test_the_handshake_settles_on_the_lower_version(daemon):
    with Client(daemon, greet=False) as newer:
        assert newer.call(HELLO, {1: 99})[1] == [1]
        with pytest.raises(Refused, match="does not know this request"):
            newer.call(900)
        assert newer.call(STATUS)
    for kind, words in ((HELLO, "version 0"), (STATUS, "starts with Hello")):
        with Client(daemon, greet=False) as wrong, pytest.raises(Refused, match=words):
            wrong.call(kind)


def test_pipelined_requests_are_answered_in_order(daemon):
    requests = []
    for number in range(50):
        alias, spirv = b"alias%d" % number, module(number)
        requests += [{SUBMIT: encode({1: spirv, 3: encode({1: alias, 2: sha(spirv)})})},
                     {LOOKUP: encode({1: [encode({1: alias + b"?"}), encode({2: b""})]})}]
    with Client(daemon) as client:
        client.write(b"".join(frame(encode({1: n, **body})) for n, body in enumerate(requests, 1)))
        replies = [decode(client.read(struct.unpack("<I", client.read(4))[0])) for _ in requests]
        assert [reply[1][0] for reply in replies] == list(range(1, 101))

        batch = client.call(LOOKUP, {1: [encode({1: b"alias%d" % n}) for n in range(51)]})
        answers = [decode(answer) for answer in batch[2]]
        assert [answer[2] for answer in answers] == [[sha(module(n))] for n in range(50)] + [[]]
        assert len({answer[3][0] for answer in answers[:50]}) == 50


def test_what_a_client_sent_before_it_left_still_counts(daemon):
    with Client(daemon) as leaving:
        for number in range(30):
            leaving.send(SUBMIT, {1: module(number), 3: encode({1: b"k", 2: sha(module(number))})})
        leaving.socket.shutdown(socket.SHUT_WR)
        while leaving.socket.recv(4096):
            pass
    with Client(daemon) as client:
        assert client.resolve(b"k") == sha(module(29))


def test_a_submit_learns_what_is_missing(daemons, sample):
    source, daemon = daemons(), daemons()
    source.cli("import", "--app", "a", sample(1))
    with Client(source) as client:
        uses = client.uses()
        objects = {sha(each): each for chunk in client.chunks for each in chunk[1]}
    with Client(daemon) as client:
        sending = []
        while (reply := client.call(SUBMIT, {1: sending, 4: uses, 5: WAIT}))[1]:
            assert reply[2] == [bytes([INCOMPLETE])]
            sending = [objects.pop(name) for name in reply[1]]
        assert (reply[2], objects) == ([bytes([COMPILED])], {})
        assert client.call(SUBMIT, {4: uses, 5: WAIT})[2] == [bytes([READY])]


def test_requests_for_one_pipeline_share_one_compile(daemon, sample):
    for app in "ab":
        daemon.cli("import", "--app", app, sample(60))
    with concurrent.futures.ThreadPoolExecutor() as threads:
        results = list(threads.map(lambda app: daemon.json("prime", "--app", app), "aabb"))
    assert [result["ready"] for result in results] == [60] * 4
    assert sum(result["compiled"] for result in results) == 60
    assert [daemon.json("verify", "--app", app)["hits"] for app in "ab"] == [60, 60]


@pytest.fixture
def remote(daemons):
    port = free_port()
    daemon = daemons(RADV, "--listen", f"tcp:127.0.0.1:{port}")
    daemon.port = port
    return daemon


def over_tcp(daemon, name, *flags, issuer=None):
    path = daemon.folder / name
    (issuer or daemon).cli("credential", "--name", name, *flags, "-o", path)
    return {"VKWARM_SOCKET": f"tcp:127.0.0.1:{daemon.port}", "VKWARM_CREDENTIAL": str(path)}


def test_the_main_job_over_tcp(remote, sample, tmp_path):
    user, admin = over_tcp(remote, "user"), over_tcp(remote, "admin", "--admin")
    remote.restart()
    remote.cli("import", "--app", "a", sample(20), env=user)
    assert pick(remote.json("prime", "--app", "a", env=user), "ready", "compiled") == (20, 20)
    assert remote.json("verify", "--app", "a", env=user)["hits"] == 20
    for name, env in (("far", user), ("near", {})):
        remote.cli("export", "--app", "a", "-o", tmp_path / name, env=env)
    assert (tmp_path / "far").read_bytes() == (tmp_path / "near").read_bytes()
    assert "admin" in remote.cli("purge", "--app", "a", env=user, status=1).stderr
    remote.cli("purge", "--app", "a", "--force", env=admin)
    assert (remote.folder / "user").read_text().split()[2] not in remote.log()


def test_tcp_takes_only_its_own_credentials_under_tls_1_3(remote, daemons):
    foreign = over_tcp(remote, "foreign", issuer=daemons())
    assert "credential" in remote.cli("status", env=foreign, status=1).stderr
    own = over_tcp(remote, "own")
    tag, identity, _ = (remote.folder / "own").read_text().split()
    (remote.folder / "own").write_text(f"{tag} {identity} {os.urandom(32).hex()}\n")
    assert "handshake failed" in remote.cli("status", env=own, status=1).stderr

    with socket.create_connection(("127.0.0.1", remote.port)) as plain:
        plain.sendall(frame(encode({1: 1, HELLO: encode({1: 1})})))
        with pytest.raises(ConnectionResetError):
            while data := plain.recv(100):
                assert data[0] == 21  # a TLS alert
            raise ConnectionResetError
    for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.maximum_version = version
        with socket.create_connection(("127.0.0.1", remote.port)) as raw, pytest.raises(OSError):
            context.wrap_socket(raw)


def test_tcp_is_off_by_default(daemon, remote):
    def listening(each):
        return f"pid={each.process.pid}," in run("ss", "-Htlnp", env=each.env).stdout

    assert (listening(daemon), listening(remote)) == (False, True)
