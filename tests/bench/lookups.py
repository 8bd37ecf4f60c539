"""Lookups, against Redis. lookups.c makes them."""
import functools
import time
from collections.abc import Iterator

import rig
from figures import Figure, interleave

DEPTH = 16


class Lookups:
    def __init__(self, bench: rig.Rig):
        self.bench = bench
        # While it primes, it takes both cores, and never rests.
        self.daemon = rig.Daemon(bench, "--background-workers", 2, "--no-back-off")
        self.daemon.add(bench.archive)
        self.daemon.make_ready("prime")
        address = bench.path("redis")
        bench.serve("redis-server", "--port", 0, "--unixsocket", address, "--save", "", "--dir",
                    bench.folder, at=address)
        bench.settle()
        self.client = rig.Process(bench, bench.programs / "bench_lookups", bench.archive, rig.APP,
                                  address, env=self.daemon.env, talks=True)

    def measure(self, place: str, subject: str, clients: int, depth: int) -> rig.Result:
        return self.client.ask(place, subject, clients, depth, self.bench.sized(400))

    def rates(self, places: list[str], subject: str, clients: int = 1,
              depth: int = 1) -> list[list[float]]:
        def side(place: str) -> float:
            return float(self.measure(place, subject, clients, depth)["rate"])

        return interleave(self.bench.rounds,
                          *(functools.partial(side, place) for place in places))


def label(clients: int, depth: int = 1) -> str:
    return f"{clients} client{'s' * (clients > 1)}, {f'{depth} deep' if depth > 1 else 'singly'}"


def while_priming(bench: rig.Rig, lookups: Lookups) -> Iterator[Figure]:
    daemon = lookups.daemon
    daemon.add(bench.vary(10**6, bench.sized(3000 * (bench.rounds + 1))), "other")
    daemon.cli("pause")
    primer = rig.Process(bench, bench.bin / "vkwarm", "prime", "--background", "--app", "other",
                         env=daemon.env)

    def p99s() -> list[float]:
        return [lookups.measure("daemon", "names", clients, 1)["p99_ns"] / 1e9
                for clients in (1, 64)]

    def busy() -> list[float]:
        daemon.cli("resume")
        time.sleep(0.3)
        samples = p99s()
        if bench.options.shrink == 1:
            primer.check()
            rig.expect(daemon.cli("status")["workers_running"] == 2, "the daemon is not priming")
        daemon.cli("pause")
        time.sleep(0.1)
        return samples

    ours, idle = interleave(bench.rounds, busy, p99s)
    for at, clients in enumerate((1, 64)):
        yield Figure(f"p99 while priming at idle priority, {label(clients)}", "s",
                     [pair[at] for pair in ours], "idle", [pair[at] for pair in idle], at_most=2)


def on_socket(bench: rig.Rig) -> Iterator[Figure]:
    """Lookups on the socket, against Redis"""
    lookups = Lookups(bench)
    for clients in (1, 64):
        for depth in (1, DEPTH):
            ours, first, theirs = lookups.rates(["daemon", "store", "redis"], "names", clients,
                                                depth)
            yield Figure(f"Identifiers, {label(clients, depth)}", "/s", ours, "Redis", theirs,
                         at_least=1)
            yield Figure("The same, each read from the database", "/s", first, "Redis", theirs)
    for clients, depth in ((1, 1), (64, DEPTH)):
        ours, theirs = lookups.rates(["daemon", "redis"], "blobs", clients, depth)
        yield Figure(f"Whole blobs, as remote clients get them, {label(clients, depth)}", "/s",
                     ours, "Redis", theirs)
    yield from while_priming(bench, lookups)


def in_packs(bench: rig.Rig) -> Iterator[Figure]:
    """Lookups in a pack by the client's own code, against Redis"""
    lookups = Lookups(bench)
    for subject, what, least in (("names", "Identifiers", 20),
                                 ("blobs", "Whole blobs, checked and inflated", None)):
        ours, read, mapped, theirs = lookups.rates(["pack", "pread", "mapping", "redis"], subject)
        yield Figure(what, "/s", ours, f"Redis, {label(1)}", theirs, at_least=least)
        yield Figure(f"{what}, with the index left in the file", "/s", read, "from a mapping",
                     mapped)
