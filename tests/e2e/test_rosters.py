"""The daemon answers a busy app's lookups from memory. No answer may differ from the database's,
outlive its truth, or reach the wrong asker."""
import struct

import pytest

import foz
from fault_support import HELLO, LOOKUP, STATUS, SUBMIT, Client, frame, module
from fleet_support import Target, decode, encode, sha
from support import RADV, wait_for

ALIAS, IDENTIFIER, MODULE, SPIRV, ALGORITHM = range(1, 6)


@pytest.fixture
def daemon(daemons):
    return daemons(RADV, "--verbose")


def ask(client, *queries, app="", id=1):
    """The reply's bytes. A request that names its app is always answered from the database."""
    lookup = encode({1: [encode(query) for query in queries]})
    client.write(frame(encode({1: id, 2: app or [], LOOKUP: lookup})))
    return client.read(struct.unpack("<I", client.read(4))[0])


def answer(client, query):
    """The module and its identifier, or None."""
    fields = decode(client.call(LOOKUP, {1: encode(query)})[2][0])
    return (fields[2][0], b"".join(fields[3])) if fields[1] else None


def bring_into_memory(daemon, client, query):
    def loads():
        return daemon.log().count("all of its names are in memory")

    before = loads()
    ask(client, *[query] * 300)
    wait_for(lambda: loads() > before, "the roster")


def test_every_reply_is_the_databases(daemon):
    with Client(daemon) as client:
        keys = []
        for number in range(1, 40):
            alias = bytes([number]) * (number * 3)
            client.bind(alias, module(number))
            name, identifier = answer(client, {ALIAS: alias})
            keys += [{ALIAS: alias}, {MODULE: name}, {IDENTIFIER: identifier}]
        algorithm = client.call(LOOKUP)[1][0]
        bring_into_memory(daemon, client, keys[0])
        odd = [{ALIAS: b"unknown"}, {ALIAS: name}, {MODULE: bytes(32)}, {MODULE: b"short"}, {},
               {IDENTIFIER: name}, {IDENTIFIER: identifier, ALGORITHM: algorithm},
               {IDENTIFIER: identifier, ALGORITHM: bytes(16)}, {ALIAS: alias, MODULE: name},
               {SPIRV: module(1)}]
        for queries in [[], keys, keys * 40, *([key] for key in keys),
                        *([keys[0], query] for query in odd)]:
            for id in (1, 2**64 - 1):
                assert ask(client, *queries, id=id) == ask(client, *queries, id=id, app="a")


def test_a_large_roster_answers_pipelined_lookups(daemon):
    """One too large for a processor's cache, so that the daemon looks ahead in its input."""
    aliases = [struct.pack("<I", number) * 64 for number in range(5000)]
    with Client(daemon) as client:
        for number in (0, 1):
            client.bind(b"key", module(number))
            client.call(SUBMIT, {3: [encode({1: alias, 2: sha(module(number))})
                                     for alias in aliases[number::2]]})
            name, identifier = answer(client, {ALIAS: b"key"})
        bring_into_memory(daemon, client, {MODULE: name})
        queries = [{ALIAS: alias} for alias in aliases[::50]]
        queries[3:3] = [{MODULE: name}, {IDENTIFIER: identifier}, {ALIAS: b"unknown"}, {}]
        client.write(b"".join(frame(encode({1: 1, LOOKUP: encode({1: encode(query)})}))
                              for query in queries))
        replies = [client.read(struct.unpack("<I", client.read(4))[0]) for _ in queries]
        assert replies == [ask(client, query, app="a") for query in queries]
        assert sha(module(0)) in replies[0] and sha(module(1)) in replies[3]


def test_an_answer_follows_every_change(daemon):
    key = {ALIAS: b"key"}
    with Client(daemon) as client:
        for number in (1, 2):
            client.bind(b"key", module(number))
            assert client.resolve(b"key") == sha(module(number))
            bring_into_memory(daemon, client, key)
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
            bring_into_memory(daemon, client, key)
        assert [first.resolve(b"key"), second.resolve(b"key"), first.resolve(b"key", "b"),
                third.resolve(b"key")] == [sha(module(0)), sha(module(1)), sha(module(1)), None]

        own.call(HELLO, {1: 1, 2: "a", 3: decode(first.call(STATUS)[2][0])[2][0]})
        foreign.call(HELLO, {1: 1, 2: "a", 3: Target().message})
        assert answer(own, key) == answer(first, key) != answer(foreign, key)
        assert answer(foreign, key) == (sha(module(0)), b"")


def test_a_revoked_builders_identifiers_are_forgotten(daemons, fleet, sample):
    builder, reader = daemons(), daemons(RADV, "--verbose", "--no-compile")
    builder.cli("join", fleet.member("builder", name="first").path)
    builder.cli("import", "--app", "a", sample(1))
    builder.cli("sync")
    reader.cli("join", fleet.member("reader").path)
    reader.cli("prefetch", "--app", "a")
    (spirv,) = [record.spirv() for record in foz.read(sample(1)) if record.tag == foz.MODULE]
    with Client(reader) as client:
        key = {IDENTIFIER: answer(client, {MODULE: sha(spirv)})[1]}
        bring_into_memory(reader, client, key)
        assert answer(client, key)[0] == sha(spirv)
        fleet.cli("revoke", "--name", "first")
        reader.cli("sync")
        assert answer(client, key) is None
