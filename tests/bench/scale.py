"""Apps of the size of a large game. Each large step is done once."""
import concurrent.futures
import dataclasses
import os
import pathlib
import threading
from collections.abc import Callable, Iterator

import gameload
import lookups
import rig
from figures import MIB, Figure, interleave

SMALL = 1000
SYNTHETIC_BLOB_SIZE = 1000
PEAK_MAX = 256 * MIB  # what the benchmark takes "bounded" to mean


@dataclasses.dataclass
class Step:
    seconds_each: float
    cpu_each: float  # of the daemon, without its workers
    peak: int  # of the daemon
    command_peak: int


def step(daemon: rig.Daemon, count: int, action: Callable[[], rig.Result]) -> Step:
    os.sync()
    daemon.forget_peak()
    before = daemon.cpu_seconds()
    result = action()
    return Step(result["seconds"] / count, (daemon.cpu_seconds() - before) / count,
                daemon.memory("VmHWM"), result["peak"])


def growth(count: int, large: dict[str, Step], small: dict[str, Step]) -> Iterator[Figure]:
    for name, taken in large.items():
        tenth = f"at {count // 10:,}"
        yield Figure(f"{name}: time for each of {count:,} pipelines", "s", [taken.seconds_each],
                     tenth, [small[name].seconds_each], at_most=1.5)
        yield Figure(f"{name}: the daemon's own CPU time for each", "s", [taken.cpu_each], tenth,
                     [small[name].cpu_each])
        yield Figure(f"{name}: the daemon's peak memory ({small[name].peak / MIB:.0f} MiB {tenth})",
                     "MiB", [taken.peak], at_most=PEAK_MAX)
    yield Figure(f"Import: the command's peak memory ({small['Import'].command_peak / MIB:.0f} MiB "
                 f"at {count // 10:,})", "MiB", [large["Import"].command_peak], at_most=PEAK_MAX)


def idle(bench: rig.Rig, **daemons: rig.Daemon) -> Iterator[Figure]:
    bench.settle()
    bench.settle()
    for role, daemon in daemons.items():
        yield Figure(f"The idle {role}'s resident memory", "MiB", [daemon.memory("VmRSS")],
                     at_most=128 * MIB)


def start_up(bench: rig.Rig, large: rig.Daemon, small: rig.Daemon, count: int,
             first_pipeline: Callable[[rig.Env], float]) -> Iterator[Figure]:
    """The time to the first pipeline, less the same without the layer."""
    small.make_ready("prime")
    small.cli("pause")
    bench.settle()
    mesa = bench.mesa_cache()
    first_pipeline({**bench.env(), **mesa})

    def seconds(env: rig.Env) -> float:
        return first_pipeline({**env, **mesa})

    ours, base, bare = interleave(bench.sized(10) * bench.rounds,
                                  lambda: seconds(large.layered()),
                                  lambda: seconds(small.layered()), lambda: seconds(bench.env()))

    def added(samples: list[float]) -> list[float]:
        """Round by round, as the machine's drift is ten times the difference."""
        return [sample - less for sample, less in zip(samples, bare)]

    yield Figure(f"The layer's added start-up time at {count:,} pipelines", "s",
                 added(ours), f"at {bench.sized(SMALL):,}", added(base), at_most=2, paired=False)
    small.stop()


def layer_memory(bench: rig.Rig, daemon: rig.Daemon, archive: pathlib.Path) -> Figure:
    """All that the game has more than one without the layer that keeps the same modules."""
    with_layer = bench.game(archive, "-r", "-d", env=daemon.layered())
    without = bench.game(archive, "-m", env=bench.env())
    return Figure(f"The layer's private memory after {with_layer['created']:,} hits, with every "
                  "module alive", "MiB", [with_layer["private_bytes"] - without["private_bytes"]],
                  at_most=16 * MIB)


def hits_at_scale(game: gameload.Game, daemon: rig.Daemon, count: int) -> Iterator[Figure]:
    """The game destroys its pipelines, so what is left is what the layer keeps."""
    played = game.play(daemon.layered(), "strict", "destroy", f"count={count}")
    bare = game.play(game.bench.env(), "count=0")
    yield Figure(f"Each of {count:,} hits", "s", [played["create_ms"] / 1e3 / count])
    yield Figure("Their 99th percentile", "s", [gameload.percentile(played["calls"], 0.99)])
    for what, key in (("heap", "heap_kib"), ("GPU memory", "gpu_kib")):
        yield Figure(f"The {what} that the layer holds after them", "MiB",
                     [(played[key] - bare[key]) * 1024], at_most=64 * MIB)


def prefetch_step(fleet: rig.Fleet, count: int) -> tuple[rig.Daemon, Step]:
    def prefetch() -> rig.Result:
        result = reader.make_ready("prefetch")
        rig.expect(result["total"] >= count, f"prefetch gave {result}")
        return result

    reader = fleet.member("reader")
    return reader, step(reader, count, prefetch)


def join_and_sync(fleet: rig.Fleet, daemon: rig.Daemon, role: str) -> rig.Result:
    joining = daemon.cli("join", fleet.invite(role))
    return {**joining, "seconds": joining["seconds"] + daemon.cli("sync")["seconds"]}


def shared_shaders(bench: rig.Rig) -> Iterator[Figure]:
    """100,000 real pipelines that share shaders: import, prime, sync, start-up and memory"""
    game = gameload.Game(bench, bench.driver)
    bursts = []

    def take(size: int) -> tuple[dict[str, Step], rig.Daemon, rig.Daemon, pathlib.Path]:
        fleet, builder, importer = rig.Fleet(bench), rig.Daemon(bench), rig.Daemon(bench)
        builder.cli("pause")
        bursts.append(game.record(builder, size))
        archive = bench.path("archive")
        builder.cli("export", "--app", rig.APP, "--format", "foz", "-o", archive)
        steps = {"Import": step(importer, size, lambda: importer.add(archive))}
        importer.discard()
        steps["Prime"] = step(builder, size, lambda: builder.make_ready("prime"))
        builder.cli("resume")
        steps["Publish"] = step(builder, size, lambda: join_and_sync(fleet, builder, "builder"))
        reader, steps["Prefetch"] = prefetch_step(fleet, size)
        fleet.discard()
        return steps, builder, reader, archive

    count = max(bench.sized(100_000), 10)
    small, builder, reader, _ = take(count // 10)
    builder.discard()
    reader.discard()
    large, builder, reader, archive = take(count)
    yield from growth(count, large, small)
    yield from idle(bench, builder=builder, reader=reader)
    builder.discard()
    few = rig.Daemon(bench)
    game.record(few, bench.sized(SMALL))
    yield from start_up(bench, reader, few, count,
                        lambda env: float(game.play(env, "count=1")["launch_ms"] / 1e3))
    yield from hits_at_scale(game, reader, count)
    bare = rig.run(*game.command("strict", f"count={count}"), env=bench.env(), status=1)
    yield Figure(f"The layer's heap after a burst of {count:,} misses, all of which it records",
                 "MiB", [(bursts[-1]["heap_kib"] - bare["heap_kib"]) * 1024], at_most=16 * MIB)
    yield from lookups.at_scale(bench, reader, archive)


def synthetic(bench: rig.Rig) -> Iterator[Figure]:
    """1,000,000 small pipelines with SYNTHETIC blobs, beside 1,000 real ones"""
    real = bench.vary(0, bench.sized(SMALL))

    def take(size: int) -> tuple[dict[str, Step], rig.Daemon, rig.Daemon]:
        fleet = rig.Fleet(bench)
        builder = fleet.member("builder")
        builder.add(real)
        builder.cli("sync")
        builder.discard()
        archive = bench.vary(SMALL, size, "smallest")
        reporter = rig.Daemon(bench, "--no-compile")
        steps = {"Import": step(reporter, size, lambda: reporter.add(archive)),
                 "Push": step(reporter, size, lambda: join_and_sync(fleet, reporter, "reporter"))}
        archive.unlink()
        rig.expect(fleet.publish_synthetic(reporter, SYNTHETIC_BLOB_SIZE) == size,
                   "not all were published")
        reader, steps["Prefetch"] = prefetch_step(fleet, size)
        fleet.discard()
        return steps, reporter, reader

    count = max(bench.sized(1_000_000), 10)
    small, reporter, reader = take(count // 10)
    reporter.discard()
    reader.discard()
    large, reporter, reader = take(count)
    yield from growth(count, large, small)
    yield from idle(bench, reporter=reporter, reader=reader)
    reporter.discard()
    few, first = rig.Daemon(bench), bench.vary(0, 1)
    few.add(real)
    yield from start_up(bench, reader, few, count,
                        lambda env: float(bench.game(first, env=env)["first_ns"] / 1e9))
    yield layer_memory(bench, reader, real)


def additions(bench: rig.Rig) -> Iterator[Figure]:
    """2,000 pipelines imported and primed one at a time, under a running game"""
    count = max(bench.sized(2000), 2)
    singles = bench.vary(0, count, "apart")
    daemon = rig.Daemon(bench)
    daemon.cli("pause")
    packs: list[float] = []

    def add(number: int) -> None:
        daemon.add(singles / f"{number}.foz")
        daemon.make_ready("prime")
        packs.append(len(list(daemon.state.glob("packs/*/*/*.pack"))))

    add(0)
    game = rig.Process(bench, bench.programs / "bench_game", "-r", "-d", "-i",
                       bench.vary(0, count), env=daemon.layered(), talks=True)
    done = threading.Event()

    def play() -> float:
        """Once the game has had a hit, it must have it ever after."""
        known, lost = 0, 0
        while not done.wait(0.05):
            lost += game.ask(known)["refused"]
            if not game.ask(ready := max(len(packs) - 1, 1))["refused"]:
                known = ready
        return lost

    with concurrent.futures.ThreadPoolExecutor() as pool:
        playing = pool.submit(play)
        try:
            for number in range(1, count):
                add(number)
        finally:
            done.set()
    rig.wait_for(lambda: not game.ask(count)["refused"], "the game to hit every addition")
    yield Figure(f"The most packs at any time, over {count:,} additions", "", [max(packs)],
                 at_most=32)
    yield Figure("Hits that the running game lost to a merge", "", [playing.result()], at_most=0)
