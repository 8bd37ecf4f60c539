"""What a game sees."""
import os
from collections.abc import Iterator

import rig
from drivers import Driver
from figures import Figure, interleave


def launch_on(bench: rig.Rig, driver: Driver) -> Iterator[Figure]:
    archive = bench.archive
    played = rig.Daemon(bench, driver=driver)
    count = bench.game(archive, env=played.layered())["created"]
    rig.expect(played.make_ready("prime")["total"] == count, "the layer did not record them all")
    # This one has blobs only for the archive's profile, which is not quite the game's.
    imported = rig.Daemon(bench, driver=driver)
    imported.add(archive)
    imported.make_ready("prime")
    imported.cli("pause")
    warm = {**bench.env(driver), **bench.mesa_cache()}
    bench.game(archive, env=warm)
    for env in (played.layered(), imported.layered(), warm):
        bench.game(archive, "-r", env=env)
    bench.settle()

    def launch(env: rig.Env) -> rig.Result:
        os.sync()
        return bench.game(archive, env=env)

    ours, nearest, theirs = interleave(
        bench.rounds, lambda: launch(played.layered(bench.mesa_cache())),
        lambda: launch(imported.layered(bench.mesa_cache())), lambda: launch(warm))

    def each(results: list[rig.Result], *fields: str) -> list[float]:
        return [sum(result[field] for field in fields) / count / 1e9 for result in results]

    peer = "second launch on Mesa's cache"
    name = f"{driver}, {count} pipelines"
    yield Figure(f"{name}: in vkCreate*Pipelines, each", "s", each(ours, "pipeline_ns"), peer,
                 each(theirs, "pipeline_ns"), at_most=0.7)
    both = ("pipeline_ns", "module_ns")
    yield Figure(f"{name}: with vkCreateShaderModule", "s", each(ours, *both), peer,
                 each(theirs, *both), at_most=0.9)
    yield Figure(f"{name}: with modules, on another profile's blobs", "s", each(nearest, *both),
                 peer, each(theirs, *both))
    played.stop()
    imported.stop()


def first_launch(bench: rig.Rig) -> Iterator[Figure]:
    """A first launch through the layer, against a second launch without it"""
    for driver in bench.options.drivers:
        yield from launch_on(bench, driver)


def recording(bench: rig.Rig) -> Iterator[Figure]:
    """A cold run that the layer records, against the same run without it"""
    def recorded() -> float:
        daemon = rig.Daemon(bench)
        os.sync()
        result = bench.game(bench.archive, env=daemon.layered(bench.mesa_cache()))
        rig.expect(daemon.cli("apps")["apps"][0]["total"] == result["created"],
                   "the layer did not record them all")
        daemon.discard()
        return float(result["whole_ns"] / 1e9)

    def plain() -> float:
        os.sync()
        env = {**bench.env(), **bench.mesa_cache()}
        return float(bench.game(bench.archive, env=env)["whole_ns"] / 1e9)

    ours, theirs = interleave(bench.rounds, recorded, plain)
    yield Figure("From vkCreateInstance to vkDestroyInstance", "s", ours, "without the layer",
                 theirs, at_most=1.03)
