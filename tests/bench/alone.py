"""A player with no fleet, whose driver's disk cache is on."""
import os
import pathlib
import resource
import shutil
import time
from collections.abc import Iterator

import rig
from figures import Figure, interleave
from gameload import Game, games

PEER = "without vkwarm"
REPEATS = 5  # of a second run, which is short


def daemon_cpu(daemon: rig.Daemon) -> float:
    """With that of the workers that have ended."""
    pid = daemon.process.pid
    fields = pathlib.Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()
    workers = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return time.clock_gettime(~pid << 3 | 2) + workers  # as clock_getcpuclockid names it


def timed(game: Game, env: rig.Env, daemon: rig.Daemon | None = None, runs: int = 1) -> rig.Result:
    """The mean of some runs: `cpu` is of the whole process, and of all that the daemon does."""
    spent = daemon_cpu(daemon) if daemon else 0
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    results = [rig.run(*game.command(), env=env) for _ in range(runs)]
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    if daemon:
        game.bench.settle()
        cpu += daemon_cpu(daemon) - spent
        status = daemon.cli("status")
        rig.expect(not status["queued"] and not status["workers_running"], "a worker still runs")
    return {"cpu": cpu / runs, "create": sum(each["create_ms"] for each in results) / runs / 1e3,
            "gpu": results[0]["gpu_kib"] * 1024}


def with_vkwarm(game: Game) -> list[rig.Result]:
    daemon = rig.Daemon(game.bench, "--worker-idle", "10ms", driver=game.driver)
    mesa = game.bench.mesa_cache()
    game.bench.settle()
    runs = [timed(game, daemon.layered(mesa), daemon, count) for count in (1, REPEATS)]
    shutil.rmtree(mesa["MESA_SHADER_CACHE_DIR"])
    game.play(daemon.layered(), "strict")
    daemon.discard()
    return runs


def without(game: Game) -> list[rig.Result]:
    env = {**game.bench.env(game.driver), **game.bench.mesa_cache()}
    return [timed(game, env, None, count) for count in (1, REPEATS)]


def runs(bench: rig.Rig) -> Iterator[Figure]:
    """A player alone: the first and second run, with the daemon's and its workers' CPU time"""
    for game in games(bench):
        sides = interleave(bench.rounds, lambda: with_vkwarm(game), lambda: without(game))
        for run, key, what, unit, limit in [
                (0, "cpu", "the first run's CPU time", "s", 1.15),
                (0, "gpu", "its GPU memory", "MiB", None),
                (1, "cpu", "the second run's CPU time", "s", 1),
                (1, "create", "its time in vkCreateGraphicsPipelines", "s", 1)]:
            ours, theirs = ([sample[run][key] for sample in side] for side in sides)
            yield Figure(f"{game.driver}, {game.mode}: {what}", unit, ours, PEER, theirs,
                         at_most=limit)
