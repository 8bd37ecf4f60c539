"""Past a stated limit comes a clear refusal, from a daemon whose memory is capped. test_import.py
has the limits of archives."""
import contextlib
import resource
import threading

import pytest

import support
from fault_support import (HELLO, LIMIT, LOOKUP, OPEN_PACKS, PRIME, REPORT, STATUS, SUBMIT,
                           Client, Refused, faulty, frame, hits, memory, module)
from fleet_support import encode, sha, varint
from support import wait_for

MIB = 1 << 20
ONE, OTHER = 61001, 61002
SAMPLER, GRAPHICS = 4, 9


def cap(daemon, more):
    if not support.SANITIZE:
        limit = memory(daemon.process, "VmData") + more
        resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA, (limit, limit))
    return daemon


@pytest.fixture
def daemon(daemons):
    return cap(daemons(support.RADV, "--no-compile"), 512 * MIB)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as made:
        yield made


def refused(words):
    return pytest.raises(Refused, match=words)


def test_frames(daemon):
    for greet, data, words in [
        (False, (4097).to_bytes(4, "little"), "limit"),
        (True, (64 * MIB + 1).to_bytes(4, "little"), "limit"),
        (True, b"\xff" * 4, "limit"),
        (True, frame(b"\xff" * 9), "malformed"),
        (False, frame(encode({1: 1, STATUS: b""})), "starts with Hello"),
        (True, frame(encode({1: 1, LOOKUP: b"\n\0" * MIB})), "too many parts"),
    ]:
        with Client(daemon, greet=greet) as client:
            client.write(data)
            with refused(words):
                client.receive()
            with pytest.raises((EOFError, ConnectionResetError)):
                client.receive()
    assert daemon.answers()


def test_parts_of_requests(daemon):
    with Client(daemon) as client:
        for kind, fields, words in [
            (LOOKUP, {1: [encode({1: "x"})] * 4097}, "limit of 4096"),
            (SUBMIT, {2: [bytes(32)] * 4097}, "limit of 4096"),
            (SUBMIT, {1: module(1, 32 * MIB + 4)}, "limit"),
            (SUBMIT, {1: bytes([1, SAMPLER, 0]) + bytes(4 * MIB)}, "limit"),
            (SUBMIT, {1: bytes([1, GRAPHICS]) + varint(1 << 40)}, "more than 65536"),
            (SUBMIT, {1: bytes([1, SAMPLER, 0, 65]) + bytes(99)}, "pNext chain .* limit of 64"),
            (SUBMIT, {3: encode({1: "x" * 257, 2: bytes(32)})}, "1 to 256 bytes"),
        ]:
            with refused(words):
                client.call(kind, fields)
        with refused("128"):
            client.call(SUBMIT, app="x" * 129)
        client.bind("x" * 256, module(1, 32 * MIB))
        assert len(client.call(LOOKUP, {1: [encode({1: "x"})] * 4096})[2]) == 4096


def test_slow_peers_are_dropped_and_idle_ones_kept(daemons, stack):
    daemon = daemons(support.RADV, "--no-compile", "--peer-timeout", "1s")
    idle, deaf, halfway = (stack.enter_context(Client(daemon)) for _ in range(3))
    silent = stack.enter_context(Client(daemon, greet=False))
    halfway.write(frame(bytes(100))[:50])
    # It asks and never reads, until the daemon hangs up.
    with pytest.raises((BrokenPipeError, ConnectionResetError)):
        for _ in range(1000):
            deaf.socket.sendall(frame(encode({1: 1, 2: "\1", LOOKUP: b""})) * 1000)
    for client in (silent, halfway):
        with refused("too slow"):
            client.receive()
    idle.call(STATUS)


def test_one_process_cannot_take_every_connection(daemon, stack):
    clients = [stack.enter_context(Client(daemon)) for _ in range(256)]
    with Client(daemon, greet=False) as extra, refused("256 connections from one process"):
        extra.receive()
    assert daemon.answers()
    clients[0].call(STATUS)


def test_one_user_cannot_take_all_memory_for_large_frames(daemon, stack):
    clients = [stack.enter_context(Client(daemon, user=ONE)) for _ in range(5)]
    for client in clients:
        client.write((64 * MIB).to_bytes(4, "little") + bytes(MIB))
    with refused("too many large messages"):
        clients[4].receive()
    with Client(daemon, user=OTHER) as other:
        other.bind("large", module(1, 4 * MIB))


def test_one_user_cannot_take_every_name(daemon):
    target = {1: 1, 6: bytes(16), 7: "any"}
    with Client(daemon, user=ONE) as client, refused("new apps") as refusal:
        for number in range(1025):
            client.call(OPEN_PACKS, app=str(number))
    assert refusal.value.code == LIMIT
    with Client(daemon, user=OTHER) as other:
        other.bind("key", module(1), app="new")
    with Client(daemon, user=ONE, greet=False) as client:
        client.call(HELLO, {1: 1, 2: "new", 3: encode(target)})
        with refused("new apps"):
            client.call(OPEN_PACKS)
        client.call(REPORT, {1: 1})


def test_waiting_work_is_bounded_and_holds_up_nobody_else(daemons, sample, stack):
    daemon = faulty(daemons, "--workers", "2")
    daemon.cli("import", "--app", "a", sample(3))
    daemon.cli("import", "--app", "b", sample("basic"))
    daemon.faults.set("pipeline", "hang")
    client = stack.enter_context(Client(daemon, user=ONE))
    for _ in range(65):
        client.send(PRIME)
    with refused("too many long requests"):
        client.receive()
    wait_for(lambda: "fault: hang" in daemon.log())

    # Each of these holds its bytes for as long as it waits.
    heavy = stack.enter_context(Client(daemon, user=ONE))
    request = frame(encode({1: 1, PRIME: encode({99: bytes(60 * MIB)})}))
    for _ in range(5):
        heavy.write(request)
    with refused("too many large messages"):
        heavy.receive()
    assert daemon.json("prime", "--app", "b")["ready"] == hits(daemon, "b") == 8


def test_a_flood_starves_nobody(daemon, stack):
    with Client(daemon) as client:
        client.bind("key", module(1))
    stop, answered = threading.Event(), [0] * 12
    requests = [frame(encode({1: 1, kind: encode(fields)})) for kind, fields in [
        (LOOKUP, {1: encode({1: "none"})}), (SUBMIT, {1: module(2, 4096)})]]

    def pour(client, data):
        while not stop.is_set():
            client.write(data)

    def drain(client, index):
        with contextlib.suppress(OSError):
            while data := client.socket.recv(MIB):
                answered[index] += len(data)

    flooders = [stack.enter_context(Client(daemon, user=ONE)) for _ in answered]
    threads = [threading.Thread(target=target, args=[client, argument])
               for index, client in enumerate(flooders)
               for target, argument in [(pour, requests[index % 2] * 200), (drain, index)]]
    for thread in threads:
        thread.start()
    try:
        wait_for(lambda: all(answered), "the flood")
        with Client(daemon, user=OTHER) as other:
            for number in range(10):
                other.bind(str(number), module(number))
                assert other.resolve(str(number)) == sha(module(number))
    finally:
        stop.set()
        for client in flooders:
            client.socket.shutdown(2)
        for thread in threads:
            thread.join()
