"""A game whose pipelines share shaders; tests/programs/gameload has the program."""
import os
import pathlib
import statistics
import subprocess
from collections.abc import Iterator

import picture
import rig
from drivers import Driver
from figures import Figure, interleave
from gameload_shaders import make_shaders

PEER = "second launch on Mesa's cache"


class Game:
    def __init__(self, bench: rig.Rig, driver: Driver, mode: str = "whole"):
        self.bench = bench
        self.driver = driver
        self.mode = mode
        self.shaders = make_shaders(bench.programs, *([] if bench.options.shrink == 1 else [4, 6]))

    def command(self, *words: object) -> list[object]:
        return [self.bench.programs / "gameload", self.shaders, self.mode,
                f"pairs={self.bench.sized(250)}", *words]

    def play(self, env: rig.Env, *words: object) -> rig.Result:
        """With `calls`, the wall time of each in seconds."""
        times = self.bench.path("times")
        result = rig.run(*self.command(*words, f"times={times}"), env=env)
        calls = [float(line.split()[0]) / 1e6 for line in times.read_text().splitlines()]
        times.unlink()
        return {**result, "calls": calls}

    def record(self, daemon: rig.Daemon, count: int) -> rig.Result:
        """Whole pipelines only. The driver refuses each, so the daemon gets nothing but recipes."""
        result = rig.run(*self.command("strict", f"count={count}"), env=daemon.layered(), status=1)
        rig.wait_for(lambda: sum(app["total"] for app in daemon.cli("apps")["apps"]) == count,
                     "the layer to record them all")
        return result

    def run_cold(self) -> tuple[rig.Result, rig.Env]:
        """And the environment in which Mesa's cache is then warm."""
        warm = {**self.bench.env(self.driver), **self.bench.mesa_cache()}
        return self.play(warm), warm

    def report(self, fleet: rig.Fleet, warm: rig.Env) -> rig.Daemon:
        """A player's machine, from which the fleet gets the recipes and their order."""
        reporter = fleet.member("reporter", driver=self.driver)
        self.play(reporter.layered(only_recording(warm)))
        reporter.cli("sync")
        return reporter


def only_recording(env: rig.Env) -> rig.Env:
    """Mesa's cache, for a run that only records."""
    return {"VKWARM_CAPTURE": "0",
            **{name: value for name, value in env.items() if name.startswith("MESA_SHADER_CACHE")}}


def bytes_in(folder: pathlib.Path | str, pattern: str) -> int:
    return sum(path.stat().st_size for path in pathlib.Path(folder).rglob(pattern))


def percentile(samples: list[float], share: float) -> float:
    return sorted(samples)[int(share * (len(samples) - 1))]


def launch_figures(name: str, limit: float, ours: list[rig.Result], theirs: list[rig.Result],
                   bare: rig.Result) -> Iterator[Figure]:
    def field(what: str, unit: str, key: str, scale: float, at_most: float | None = None) -> Figure:
        less = bare[key] if unit == "MiB" else 0
        sides = [[(result[key] - less) * scale for result in side] for side in (ours, theirs)]
        return Figure(f"{name}: {what}", unit, sides[0], PEER, sides[1], at_most=at_most)

    yield field("in vkCreateGraphicsPipelines", "s", "create_ms", 1e-3, limit)
    yield field("the calling thread's CPU time in it", "s", "create_cpu_ms", 1e-3, limit)
    yield field("from vkCreateDevice to the last pipeline", "s", "launch_ms", 1e-3)
    yield field("all threads' CPU time, from vkCreateDevice to the end", "s", "process_cpu_ms",
                1e-3)
    p99 = [[percentile(result["calls"], 0.99) for result in side] for side in (ours, theirs)]
    yield Figure(f"{name}: a call's 99th percentile", "s", p99[0], PEER, p99[1], at_most=1)
    longest = statistics.median(max(result["calls"]) for result in theirs)
    yield Figure(f"{name}: the longest call ({longest * 1e3:.2f} ms on Mesa's cache)", "s",
                 [max(result["calls"]) for result in ours], at_most=2e-3)
    if theirs[0]["gpu_kib"] > bare["gpu_kib"]:
        yield field("GPU memory", "MiB", "gpu_kib", 1024, 1.25)
    yield field("heap", "MiB", "heap_kib", 1024, 1.5)


def size_figures(name: str, game: Game, fleet: rig.Fleet, warm: rig.Env) -> Iterator[Figure]:
    """Also proves that a machine which never ran the game compiles nothing."""
    reader = fleet.member("reader", driver=game.driver)
    received = reader.make_ready("prefetch")["bytes_received"]
    game.play(reader.layered(), "strict")
    yield Figure(f"{name}: packs", "B", [bytes_in(reader.state, "*.pack")], "Mesa's entries",
                 [bytes_in(warm["MESA_SHADER_CACHE_DIR"], "??/*") or
                  bytes_in(warm["MESA_SHADER_CACHE_DIR"], "*.db")], at_most=1)
    reader.discard()
    merged = game.bench.path("cache")
    game.play(warm, f"cache={merged}")
    yield Figure(f"{name}: the download", "B", [received], "one merged cache under zstd -3",
                 [len(subprocess.check_output(["zstd", "-3", "-c", merged]))], at_most=1.4)


def measure(game: Game, draws: bool) -> Iterator[Figure]:
    bench, name = game.bench, f"{game.driver}, {game.mode}"
    cold, warm = game.run_cold()
    game.play(warm, "strict")
    fleet = rig.Fleet(bench)
    game.report(fleet, warm).discard()
    builder = fleet.member("builder", driver=game.driver)
    builder.cli("sync")
    yield Figure(f"{name}: a builder's CPU time, with its workers'", "s", [builder.discard()],
                 "a cold run", [cold["process_cpu_ms"] / 1e3], at_most=1.1)
    yield from size_figures(name, game, fleet, warm)

    def first_launch(*words: str) -> rig.Result:
        reader = fleet.member("reader", driver=game.driver)
        reader.make_ready("prefetch")
        os.sync()
        result = game.play(reader.layered(bench.mesa_cache()), *words)
        rig.expect(not reader.cli("stats", "--app", rig.APP)["misses"], "the first launch missed")
        reader.discard()
        return result

    def second_launch(*words: str) -> rig.Result:
        os.sync()
        return game.play(warm, *words)

    bare = game.play(warm, "count=0")
    for words in [[], ["inline"]][:1 + (game.mode == "whole" and game.driver.has_libraries)]:
        ours, theirs = interleave(bench.rounds, lambda: first_launch(*words),
                                  lambda: second_launch(*words))
        yield from launch_figures(", ".join([name, *words]), 1 if game.mode == "link" else 0.7,
                                  ours, theirs, bare)
        if draws and not words and bench.options.picture:
            typical = [sorted(side, key=lambda result: result["create_ms"])[len(side) // 2]
                       for side in (theirs, ours)]
            bench.options.picture.write_text(
                picture.draw(str(game.driver), *(each["calls"] for each in (cold, *typical))))
    fleet.discard()


def games(bench: rig.Rig) -> list[Game]:
    """On the newest driver of each kind."""
    drivers = {driver.kind: driver for driver in bench.options.drivers}.values()
    return [Game(bench, driver, mode) for driver in drivers for mode in bench.options.modes
            if mode == "whole" or driver.has_libraries]


def launches(bench: rig.Rig) -> Iterator[Figure]:
    """A game's first launch on a fleet's blobs, against its second launch on Mesa's cache"""
    for number, game in enumerate(games(bench)):
        yield from measure(game, draws=number == 0)


def compile_locally(game: Game) -> Iterator[Figure]:
    bench, name = game.bench, f"{game.driver}, {game.mode}"
    cold, warm = game.run_cold()
    player = rig.Daemon(bench, "--no-compile", driver=game.driver)
    game.play(player.layered(only_recording(warm)))
    archive = bench.path("archive")
    player.cli("export", "--app", rig.APP, "--format", "foz", "-o", archive)
    player.discard()
    daemon = rig.Daemon(bench, driver=game.driver)
    daemon.add(archive)
    seconds = daemon.make_ready("prime")["seconds"]
    yield Figure(f"{name}: the CPU time to import and prime, with the workers'", "s",
                 [daemon.discard()], "a cold run", [cold["process_cpu_ms"] / 1e3], at_most=1.1)
    if bench.options.fossilize:
        replay = rig.run(bench.options.fossilize, "--num-threads", 2, "--progress", archive,
                         env={**bench.env(game.driver), **bench.mesa_cache()})
        yield Figure(f"{name}: vkwarm prime", "s", [seconds], "fossilize-replay",
                     [replay["seconds"]], at_most=1)
    else:
        yield Figure(f"{name}: vkwarm prime", "s", [seconds], "a cold run", [cold["seconds"]])


def compiles(bench: rig.Rig) -> Iterator[Figure]:
    """Priming that game with 2 workers, against a cold run and Fossilize"""
    for game in games(bench):
        yield from compile_locally(game)
