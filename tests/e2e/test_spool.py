"""A program that creates more than the daemon can take in: the rest waits in a file."""
import contextlib
import os
import pathlib
import signal

import pytest

from client_support import APP, RECENT_RADV, Played, paused, settle
from client_support import paused_daemons  # noqa: F401
from fault_support import LOOKUP, Client, module
from fleet_support import decode, encode, sha
from support import BIN, PROGRAMS, environment, wait_for

PLAYER = PROGRAMS / "player"
MIB = 1 << 20
BALLAST = 200  # modules of 64 KiB


def spools(folder):
    """The sizes of the files in `folder` that any process has open."""
    sizes = []
    for fd in pathlib.Path("/proc").glob("[0-9]*/fd/*"):
        with contextlib.suppress(OSError):
            if os.readlink(fd).startswith(f"{folder}/"):
                sizes.append(fd.stat().st_size)
    return sizes


@pytest.fixture
def daemon(daemons):
    return daemons(RECENT_RADV)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "spools").mkdir()
    return tmp_path / "spools"


@contextlib.contextmanager
def burst(daemon, folder, *steps, wrapper=()):
    """Runs the steps behind the ballast, while the daemon stands still."""
    with paused(*wrapper, BIN / "vkwarm", "run", "--", PLAYER, "modern", "modules:0", "wait",
                f"ballast:0:{BALLAST}", *steps, "wait",
                env={**daemon.env, "TMPDIR": str(folder)}) as program:
        program.lines()
        settle(daemon, total=1)
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            program.resume()
            sizes = spools(folder)
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        yield sizes
        wait_for(lambda: not spools(folder), "the spool to be given back")
        program.resume()


def ballast_known(daemon):
    queries = [encode({3: sha(module(number, 65536))}) for number in range(BALLAST)]
    with Client(daemon, APP) as client:
        return [bool(decode(answer)[1]) for answer in client.call(LOOKUP, {1: queries})[2]]


def test_all_of_a_burst_arrives_and_is_warm_next_time(daemon, folder):
    steps = ["modules:1:4", "inline:4", "graphics:0", "libraries:1", "rays:0"]
    with burst(daemon, folder, *steps) as (size,):
        assert size > 10 * MIB and not list(folder.iterdir())
    assert all(ballast_known(daemon))
    settle(daemon)
    again = Played(PLAYER, "modern", *steps, env=daemon.env)
    assert (again.compiled, again.misses) == (0, 0) and again.hits >= 8


def test_a_limit_on_file_sizes_loses_the_rest_and_not_the_program(daemon, folder):
    with burst(daemon, folder, wrapper=["prlimit", f"--fsize={4 * MIB}"]) as (size,):
        assert 3 * MIB < size <= 4 * MIB
    known = ballast_known(daemon)
    assert all(known[:60]) and not known[-1]


def test_a_forked_child_leaves_its_parents_spool_alone(daemon, folder):
    daemon.env["VKWARM_PATIENCE_MS"] = "500"
    daemon.env["ASAN_OPTIONS"] = "detect_leaks=0"  # the child lacks the thread that holds memory
    with burst(daemon, folder, "modules:1", "fork:2", "modules:3"):
        pass
    assert all(ballast_known(daemon))
    settle(daemon)
    assert Played(PLAYER, "modern", "modules:1", "modules:3", env=daemon.env).compiled == 0


def test_little_is_spooled_for_a_daemon_that_is_not_there(tmp_path, folder):
    with paused(BIN / "vkwarm", "run", "--", PLAYER, f"ballast:0:{BALLAST}", "wait",
                env=environment(tmp_path, RECENT_RADV, TMPDIR=folder)) as program:
        program.lines()
        (size,) = spools(folder)
        assert 8 * MIB <= size < 9 * MIB
        program.resume()
