"""The daemon remembers replies to lookups. None may outlive its truth, or reach the wrong asker."""
import struct

import pytest

from fault_support import HELLO, LOOKUP, STATUS, Client, frame, module
from fleet_support import Target, decode, encode, sha


@pytest.fixture
def connect(daemon):
    """As a program does: with the target of its own device."""
    with Client(daemon) as client:
        own = decode(client.call(STATUS)[2][0])[2][0]
    clients = []

    def make(app, target=own):
        clients.append(Client(daemon, greet=False))
        clients[-1].call(HELLO, {1: 1, 2: app, 3: target})
        return clients[-1]

    yield make
    for client in clients:
        client.close()


def resolve(client, app=""):
    """Often enough for a reply to be remembered, and then used."""
    (answer,) = {client.resolve(b"key", app) for _ in range(4)}
    return answer


def test_a_repeated_lookup_follows_every_change(daemon, connect):
    client = connect("a")
    assert resolve(client) is None
    for number in (1, 2):
        client.bind(b"key", module(number))
        assert resolve(client) == sha(module(number))
    daemon.cli("purge", "--app", "a", "--force")
    assert resolve(client) is None


def test_the_same_bytes_get_each_askers_own_answer(connect):
    first, second = connect("a"), connect("b")
    first.bind(b"key", module(1))
    second.bind(b"key", module(2))
    assert [resolve(first), resolve(second), resolve(first, "b"), resolve(connect("c"))] == [
        sha(module(1)), sha(module(2)), sha(module(2)), None]

    query = {1: encode({1: b"key"})}
    assert decode(first.call(LOOKUP, query)[2][0])[3]
    assert not decode(connect("a", Target().message).call(LOOKUP, query)[2][0])[3]

    for id in (1, 300, 2**64 - 1):
        first.write(frame(encode({1: id, LOOKUP: encode(query)})))
        assert decode(first.read(struct.unpack("<I", first.read(4))[0]))[1] == [id]
