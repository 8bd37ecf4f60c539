"""A game whose pipelines share shaders; tests/programs/gameload has the program."""
import dataclasses
import os
import pathlib
import subprocess
from collections.abc import Iterable, Iterator

import picture
import rig
from drivers import Driver
from figures import Figure, interleave
from gameload_shaders import make_shaders

PEER = "Mesa's warm cache"
REPEATS = 3  # of a launch in each round, as it is short


class Game:
    def __init__(self, bench: rig.Rig, driver: Driver, mode: str = "whole"):
        self.bench = bench
        self.driver = driver
        self.mode = mode
        self.shaders = (make_shaders(bench.programs) if bench.options.shrink == 1
                        else make_shaders(bench.programs, 4, 6))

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

    def placed(self, figures: Iterable[Figure], *words: str) -> Iterator[Figure]:
        for figure in figures:
            yield dataclasses.replace(figure, driver=str(self.driver),
                                      case=", ".join([self.mode, *words]))


def only_recording(env: rig.Env) -> rig.Env:
    """Mesa's cache, for a run that only records."""
    return {"VKWARM_CAPTURE": "0",
            **{name: value for name, value in env.items() if name.startswith("MESA_SHADER_CACHE")}}


def bytes_in(folder: pathlib.Path | str, pattern: str) -> int:
    return sum(path.stat().st_size for path in pathlib.Path(folder).rglob(pattern))


def mesa_entries(env: rig.Env) -> int:
    """The bytes of Mesa's cache, which has a file for each entry, or on 25.0 a few databases."""
    folder = env["MESA_SHADER_CACHE_DIR"]
    return bytes_in(folder, "??/*") or bytes_in(folder, "*.db")


def percentile(samples: list[float], share: float) -> float:
    return sorted(samples)[int(share * (len(samples) - 1))]


class Published:
    """A game that was played once, cold, and a fleet that gets it."""

    def __init__(self, game: Game):
        self.game = game
        self.bench = bench = game.bench
        self.warm = {**bench.env(game.driver), **bench.mesa_cache()}
        self.cold = game.play(self.warm)
        game.play(self.warm, "strict")
        self.fleet = rig.Fleet(bench)
        self.archive = bench.path("archive").with_suffix(".foz")

    def reader(self) -> tuple[rig.Daemon, int]:
        """A machine that never ran the game, and the bytes that it fetched."""
        reader = self.fleet.member("reader", driver=self.game.driver)
        return reader, reader.make_ready("prefetch")["bytes_received"]

    def build(self) -> float:
        """A builder's CPU time. The fleet then has its blobs, and no other builder's."""
        self.fleet.discard()
        self.fleet = rig.Fleet(self.bench)
        reporter = self.fleet.member("reporter", driver=self.game.driver)
        self.game.play(reporter.layered(only_recording(self.warm)))
        reporter.cli("sync")
        reporter.cli("export", "--app", rig.APP, "--format", "foz", "-o", self.archive)
        reporter.discard()
        builder = self.fleet.member("builder", driver=self.game.driver)
        builder.cli("sync")
        return builder.discard()

    def compile(self) -> Iterator[Figure]:
        bench, driver = self.bench, self.game.driver
        cold, built, cpu, primed, replayed = [], [], [], [], []
        # Half as many rounds, as each compiles the whole game four times.
        for number in range(max(bench.rounds // 2, 1)):
            built.append(self.build())
            cold.append(self.game.play({**bench.env(driver), **bench.mesa_cache()}) if number
                        else self.cold)
            daemon = rig.Daemon(bench, driver=driver)
            daemon.add(self.archive)
            primed.append(daemon.make_ready("prime")["seconds"])
            cpu.append(daemon.discard())
            if bench.options.fossilize:
                replayed.append(rig.run(
                    bench.options.fossilize, "--num-threads", 2, "--progress", self.archive,
                    env={**bench.env(driver), **bench.mesa_cache()})["seconds"])
        cold_cpu = [each["process_cpu_ms"] / 1e3 for each in cold]
        yield Figure("CPU time of a builder", "s", built, "a cold run", cold_cpu, at_most=1.1)
        yield Figure("CPU time to import and prime", "s", cpu, "a cold run", cold_cpu, at_most=1.1)
        if replayed:
            yield Figure("Priming", "s", primed, "fossilize-replay", replayed, at_most=1)
        else:
            yield Figure("Priming", "s", primed, "a cold run", [each["seconds"] for each in cold])

    def sizes(self) -> Iterator[Figure]:
        """Also proves that a reader compiles nothing."""
        reader, received = self.reader()
        self.game.play(reader.layered(), "strict")
        yield Figure("Packs", "B", [bytes_in(reader.state, "*.pack")], "Mesa's entries",
                     [mesa_entries(self.warm)], at_most=1)
        reader.discard()
        merged = self.bench.path("cache")
        self.game.play(self.warm, f"cache={merged}")
        yield Figure("Download", "B", [received], "one merged cache under zstd -3",
                     [len(subprocess.check_output(["zstd", "-3", "-c", merged]))], at_most=1.4)

    def first_launch(self, mesa_cache: bool, *words: str) -> rig.Result:
        reader, _ = self.reader()
        os.sync()
        before = reader.cpu_seconds()
        env = reader.layered(self.bench.mesa_cache() if mesa_cache else {})
        result = self.game.play(env, *words)
        daemon_ms = (reader.cpu_seconds() - before) * 1e3
        stats = reader.cli("stats", "--app", rig.APP)
        rig.expect(stats["hits"] and not stats["misses"], f"the first launch gave {stats}")
        reader.discard()
        return {**result, "all_cpu_ms": result["process_cpu_ms"] + daemon_ms}

    def second_launch(self, *words: str) -> rig.Result:
        os.sync()
        result = self.game.play(self.warm, *words)
        return {**result, "all_cpu_ms": result["process_cpu_ms"]}

    def launches(self, *words: str, mesa_cache: bool = True,
                 picture_path: pathlib.Path | None = None) -> Iterator[Figure]:
        # Mesa's cache may file a shader that came inline under another key.
        self.game.play(self.warm, *words)
        ours, theirs = interleave(self.bench.sized(REPEATS) * self.bench.rounds,
                                  lambda: self.first_launch(mesa_cache, *words),
                                  lambda: self.second_launch(*words))
        yield from launch_figures(1 if self.game.mode == "link" else 0.7, ours, theirs,
                                  self.game.play(self.warm, "count=0"))
        if picture_path:
            typical = [sorted(side, key=lambda result: float(result["create_ms"]))[len(side) // 2]
                       for side in (theirs, ours)]
            picture_path.write_text(picture.draw(
                str(self.game.driver), *(each["calls"] for each in (self.cold, *typical))))


def launch_figures(limit: float, ours: list[rig.Result], theirs: list[rig.Result],
                   bare: rig.Result) -> Iterator[Figure]:
    """Memory is what a launch has more than a `bare` device."""
    def field(what: str, key: str, at_most: float | None = None) -> Figure:
        unit, scale, less = ("MiB", 1024, bare[key]) if key.endswith("kib") else ("s", 1e-3, 0)
        sides = [[(result[key] - less) * scale for result in side] for side in (ours, theirs)]
        return Figure(what, unit, sides[0], PEER, sides[1], at_most=at_most)

    yield field("In vkCreateGraphicsPipelines", "create_ms", limit)
    yield field("The calling thread's CPU time in it", "create_cpu_ms", limit)
    p99 = [[percentile(result["calls"], 0.99) for result in side] for side in (ours, theirs)]
    yield Figure("A call's 99th percentile", "s", p99[0], PEER, p99[1], at_most=1)
    yield Figure("The longest call", "s", [max(each["calls"]) for each in ours], at_most=2e-3)
    yield Figure("The longest call on Mesa's cache", "s", [max(each["calls"]) for each in theirs])
    yield field("From vkCreateDevice to the last pipeline", "launch_ms")
    yield field("All threads' CPU time from vkCreateDevice on", "process_cpu_ms")
    yield field("The same with the daemon's", "all_cpu_ms")
    if theirs[0]["gpu_kib"] > bare["gpu_kib"]:
        yield field("GPU memory", "gpu_kib", 1.25)
    yield field("Heap", "heap_kib", 1.5)


def games(bench: rig.Rig) -> list[Game]:
    """On the newest driver of each kind."""
    newest: dict[str, Driver] = {}
    for driver in bench.options.drivers:
        newest.setdefault(driver.kind, driver)
    return [Game(bench, driver, mode) for driver in newest.values()
            for mode in bench.options.modes if mode == "whole" or driver.has_libraries]


def measure(bench: rig.Rig, launches: bool) -> Iterator[Figure]:
    for number, game in enumerate(games(bench)):
        published = Published(game)
        costs = [*published.compile(), *published.sizes()]
        if launches:
            yield from game.placed(
                published.launches(picture_path=None if number else bench.options.picture))
        yield from game.placed(costs)
        if launches and game.driver.has_libraries:
            yield from game.placed(published.launches("inline"), "inline")
        if launches and not number:
            yield from game.placed(published.launches(mesa_cache=False), "Mesa's cache off")
        published.fleet.discard()


def everything(bench: rig.Rig) -> Iterator[Figure]:
    """A game's first launch on a fleet's blobs, and what those cost, against Mesa's cache"""
    return measure(bench, launches=True)


def compiles(bench: rig.Rig) -> Iterator[Figure]:
    """Only the costs of that: compiling, packs and the download"""
    return measure(bench, launches=False)
