"""Compiling ahead of time."""
import concurrent.futures
import pathlib
from collections.abc import Iterator

import rig
from figures import Figure, interleave


def prime_archive(bench: rig.Rig, archive: pathlib.Path) -> Iterator[Figure]:
    imports: list[float] = []

    def ours() -> float:
        daemon = rig.Daemon(bench)
        imports.append(daemon.add(archive)["seconds"])
        result = daemon.make_ready("prime")
        rig.expect(result["compiled"] == result["total"], f"prime gave {result}")
        daemon.discard()
        return float(result["seconds"])

    def driver() -> float:
        """Both cores are busy here too, as one may slow the other."""
        with concurrent.futures.ThreadPoolExecutor() as pool:
            halves = [pool.submit(bench.game, archive, "-d", "-h", half, env=bench.env())
                      for half in range(2)]
        return float(sum(half.result()["pipeline_ns"] for half in halves) / 2e9)

    def fossilize() -> float:
        """Its results go to Mesa's disk cache, or it would keep none."""
        return float(rig.run(bench.options.fossilize, "--num-threads", 2, "--progress", archive,
                             env={**bench.env(), **bench.mesa_cache()})["seconds"])

    samples = interleave(bench.rounds, ours, driver, *[fossilize] * bool(bench.options.fossilize))
    yield Figure(f"{archive.stem}: vkwarm prime", "s", samples[0], "the driver's time over 2 cores",
                 samples[1], at_most=1.1)
    if bench.options.fossilize:
        yield Figure(f"{archive.stem}: vkwarm prime", "s", samples[0], "fossilize-replay",
                     samples[2], at_most=1)
        yield Figure(f"{archive.stem}: vkwarm import, then prime", "s",
                     [first + second for first, second in zip(imports, samples[0])],
                     "fossilize-replay", samples[2])


def prime(bench: rig.Rig) -> Iterator[Figure]:
    """Priming with 2 workers, against the driver's own time and Fossilize"""
    for archive in bench.options.archives:
        yield from prime_archive(bench, archive)
