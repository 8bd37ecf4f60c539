"""No answer to a lookup may outlive its truth, or reach the wrong asker."""
import pytest

import foz
from fault_support import HELLO, LOOKUP, STATUS, Client, module
from fleet_support import Target, decode, encode, sha
from support import RADV

ALIAS, IDENTIFIER, MODULE, SPIRV, ALGORITHM = range(1, 6)


@pytest.fixture
def daemon(daemons):
    return daemons(RADV)


def answer(client, query):
    """The module and its identifier, or None."""
    fields = decode(client.call(LOOKUP, {1: encode(query)})[2][0])
    return (fields[2][0], b"".join(fields[3])) if fields[1] else None


def test_an_answer_follows_every_change(daemon):
    key = {ALIAS: b"key"}
    with Client(daemon) as client:
        for number in (1, 2):
            client.bind(b"key", module(number))
            assert client.resolve(b"key") == sha(module(number))
        client.bind(b"later", module(3))
        assert client.resolve(b"later") == sha(module(3))
        daemon.cli("purge", "--app", "a", "--force")
        assert answer(client, key) is None


def test_the_same_bytes_get_each_askers_own_answer(daemon):
    key = {ALIAS: b"key"}
    with Client(daemon) as first, Client(daemon, "b") as second, Client(daemon, "c") as third, \
            Client(daemon, greet=False) as own, Client(daemon, greet=False) as foreign:
        for number, client in enumerate((first, second)):
            client.bind(b"key", module(number))
        assert [first.resolve(b"key"), second.resolve(b"key"), first.resolve(b"key", "b"),
                third.resolve(b"key")] == [sha(module(0)), sha(module(1)), sha(module(1)), None]

        own.call(HELLO, {1: 1, 2: "a", 3: decode(first.call(STATUS)[2][0])[2][0]})
        foreign.call(HELLO, {1: 1, 2: "a", 3: Target().message})
        assert answer(own, key) == answer(first, key) != answer(foreign, key)
        assert answer(foreign, key) == (sha(module(0)), b"")


def test_a_revoked_builders_identifiers_are_forgotten(daemons, fleet, sample):
    builder, reader = daemons(), daemons(RADV, "--no-compile")
    builder.cli("join", fleet.member("builder", name="first").path)
    builder.cli("import", "--app", "a", sample(1))
    builder.cli("sync")
    reader.cli("join", fleet.member("reader").path)
    reader.cli("prefetch", "--app", "a")
    (spirv,) = [record.spirv() for record in foz.read(sample(1)) if record.tag == foz.MODULE]
    with Client(reader) as client:
        key = {IDENTIFIER: answer(client, {MODULE: sha(spirv)})[1]}
        assert answer(client, key)[0] == sha(spirv)
        fleet.cli("revoke", "--name", "first")
        reader.cli("sync")
        assert answer(client, key) is None
