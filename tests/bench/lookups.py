"""Lookups, against Redis. lookups.c makes them."""
import functools
import pathlib
import time
from collections.abc import Iterator

import rig
from figures import Figure, interleave

DEPTH = 16
BATCH_SIZE = 256  # as in lookups.c


class Lookups:
    """Of a daemon that has all of the archive ready. `subjects` is "names", or "all" with blobs."""

    def __init__(self, bench: rig.Rig, daemon: rig.Daemon, archive: pathlib.Path, subjects: str):
        self.bench = bench
        self.daemon = daemon
        address = bench.path("redis")
        bench.serve("redis-server", "--port", 0, "--unixsocket", address, "--save", "", "--dir",
                    bench.folder, at=address)
        bench.settle()
        self.client = rig.Process(bench, bench.programs / "bench_lookups", archive, rig.APP,
                                  address, subjects, env=daemon.env, talks=True)

    def measure(self, place: str, subject: str, clients: int, depth: int) -> rig.Result:
        return self.client.ask(place, subject, clients, depth, self.bench.sized(400))

    def rates(self, places: list[str], subject: str, clients: int = 1,
              depth: int = 1) -> list[list[float]]:
        def side(place: str) -> float:
            return float(self.measure(place, subject, clients, depth)["rate"])

        return interleave(self.bench.rounds,
                          *(functools.partial(side, place) for place in places))


def primed(bench: rig.Rig, *flags: object) -> Lookups:
    daemon = rig.Daemon(bench, *flags)
    daemon.add(bench.archive)
    daemon.make_ready("prime")
    return Lookups(bench, daemon, bench.archive, "all")


def label(clients: int, depth: int = 1) -> str:
    return f"{clients} client{'s' * (clients > 1)}, {f'{depth} deep' if depth > 1 else 'singly'}"


def while_priming(bench: rig.Rig, workers: int) -> Iterator[Figure]:
    """The workers never rest. Redis, beside the same ones, shows what the scheduler costs."""
    lookups = primed(bench, "--background-workers", workers, "--no-back-off")
    daemon = lookups.daemon
    rounds = 2 * bench.rounds + 1
    daemon.add(bench.vary(10**6, bench.sized(1000 * workers * (rounds + 1))), "other")
    daemon.cli("pause")
    bench.settle()
    primer = rig.Process(bench, bench.bin / "vkwarm", "prime", "--background", "--app", "other",
                         env=daemon.env)
    cases = [(place, clients) for clients in (1, 64) for place in ("daemon", "redis")]

    def p99s() -> list[float]:
        return [lookups.measure(place, "names", clients, 1)["p99_ns"] / 1e9
                for place, clients in cases]

    def busy() -> list[float]:
        daemon.cli("resume")
        time.sleep(0.3)
        samples = p99s()
        if bench.options.shrink == 1:
            primer.check()
            rig.expect(daemon.cli("status")["workers_running"] >= workers, "it is not priming")
        daemon.cli("pause")
        time.sleep(0.1)
        return samples

    ours, idle = interleave(rounds, busy, p99s)
    for at, (place, clients) in enumerate(cases):
        what = f"p99 while priming at idle priority on {workers} of 2 CPUs, {label(clients)}"
        yield Figure(what if place == "daemon" else "The same for Redis", "s",
                     [each[at] for each in ours], "idle", [each[at] for each in idle],
                     at_most=2 if place == "daemon" else None)
    for process in (primer, lookups.client, daemon):
        process.stop()


def latency(bench: rig.Rig) -> Iterator[Figure]:
    """The p99 of lookups on the socket while priming, against an idle daemon's"""
    for workers in (1, 2):
        yield from while_priming(bench, workers)


def identifiers(lookups: Lookups) -> Iterator[Figure]:
    for subject, keys, what in (("batches", BATCH_SIZE, f"in batches of {BATCH_SIZE}"),
                                ("names", 1, "one to a request")):
        ours, theirs = ([rate * keys for rate in side]
                        for side in lookups.rates(["daemon", "redis"], subject))
        yield Figure(f"Identifiers, {what}", "/s", ours, "Redis", theirs)


def at_scale(bench: rig.Rig, daemon: rig.Daemon, archive: pathlib.Path) -> Iterator[Figure]:
    lookups = Lookups(bench, daemon, archive, "names")
    yield from identifiers(lookups)
    ours, theirs = lookups.rates(["pack", "redis"], "names")
    yield Figure("Identifiers in packs", "/s", ours, f"Redis, {label(1)}", theirs)
    lookups.client.stop()


def on_socket(bench: rig.Rig) -> Iterator[Figure]:
    """Lookups on the socket, against Redis"""
    lookups = primed(bench)
    yield from identifiers(lookups)
    for clients, depth in ((1, 1), (64, DEPTH)):
        ours, theirs = lookups.rates(["daemon", "redis"], "blobs", clients, depth)
        yield Figure(f"Whole blobs, as remote clients get them, {label(clients, depth)}", "/s",
                     ours, "Redis", theirs)


def in_packs(bench: rig.Rig) -> Iterator[Figure]:
    """Lookups in a pack by the client's own code, against Redis"""
    lookups = primed(bench)
    for subject, what, least in (("names", "Identifiers", 20),
                                 ("blobs", "Whole blobs, checked and inflated", None)):
        ours, read, mapped, theirs = lookups.rates(["pack", "pread", "mapping", "redis"], subject)
        yield Figure(what, "/s", ours, f"Redis, {label(1)}", theirs, at_least=least)
        yield Figure(f"{what}, with the index left in the file", "/s", read, "from a mapping",
                     mapped)
