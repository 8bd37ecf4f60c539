"""Archives whose pipelines share little, against a release of vkwarm."""
import dataclasses
import os
import pathlib
from collections.abc import Iterator

import rig
from drivers import Driver
from figures import Figure, interleave

REPEATS = 5  # of a launch, which is short


def life(bench: rig.Rig, side: rig.Rig, archive: pathlib.Path) -> dict[tuple[str, str], float]:
    """From an archive to a reader's launch, with the programs of `side`. Keys are name and unit."""
    builder = rig.Daemon(side)
    builder.add(archive)
    priming = builder.make_ready("prime")["seconds"]
    fleet = rig.Fleet(side)
    builder.cli("join", fleet.invite("builder"))
    builder.cli("sync")
    cpu = builder.discard()
    reader = fleet.member("reader")
    received = reader.make_ready("prefetch")["bytes_received"]
    fleet.discard()
    packs = sum(path.stat().st_size for path in reader.state.rglob("*.pack"))
    bench.game(archive, "-r", env=reader.layered())
    os.sync()
    launches = [bench.game(archive, env=reader.layered(bench.mesa_cache())) for _ in range(REPEATS)]
    reader.discard()
    launch = sorted(launches, key=lambda each: float(each["pipeline_ns"]))[REPEATS // 2]
    return {("In vkCreate*Pipelines", "s"): launch["pipeline_ns"] / 1e9,
            ("With vkCreateShaderModule", "s"): (launch["pipeline_ns"] + launch["module_ns"]) / 1e9,
            ("Heap", "MiB"): launch["private_bytes"],
            ("Priming", "s"): priming,
            ("CPU time to import, prime and publish", "s"): cpu,
            ("Packs", "B"): packs,
            ("Download", "B"): received}


def on_driver(bench: rig.Rig, driver: Driver, build: pathlib.Path) -> rig.Rig:
    folder = bench.path("side")
    folder.mkdir()
    options = dataclasses.replace(bench.options, build=build, drivers=[driver])
    return bench.enter_context(rig.Rig(options, folder))


def compare(bench: rig.Rig) -> Iterator[Figure]:
    """The archives' launch, priming and sizes, against those with a release"""
    assert bench.options.release
    for driver in bench.options.drivers:
        today, released = (on_driver(bench, driver, build)
                           for build in (bench.options.build, bench.options.release))
        for archive in bench.options.archives:
            ours, theirs = interleave(bench.rounds, lambda: life(today, today, archive),
                                      lambda: life(today, released, archive))
            for key in ours[0]:
                yield Figure(*key, [each[key] for each in ours], "the release",
                             [each[key] for each in theirs], at_most=1.1, driver=str(driver),
                             case=archive.stem)
