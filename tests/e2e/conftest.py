"""Fixtures. support.py has what they are made of."""
import contextlib
import os
import shutil
import subprocess

import pytest

pytest.register_assert_rewrite("support", "fleet_support", "release_support")
import support  # noqa: E402
from fleet_support import fleet, fleets  # noqa: E402, F401
from gameload_support import gameload  # noqa: E402, F401
from release_support import pinned, release, released_daemons  # noqa: E402, F401


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that has a driver of Mesa 26 for a parameter needs no marker of its own."""
    for item in items:
        values = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if any(isinstance(value, support.Driver) and value.version == 26 for value in values):
            item.add_marker("mesa26")


@pytest.fixture
def daemons(tmp_path):
    """daemons(driver, *flags, env={...}) starts one. Each must stop cleanly when the test ends."""
    made = []

    def finish(daemon):
        if (daemon.folder / "log").exists():
            print(f"--- {daemon.folder.name}\n{daemon.log()}")
        if daemon.process:
            daemon.stop()

    with contextlib.ExitStack() as stack:
        def make(driver=support.RADV, *flags, env=None, start=True):
            daemon = support.Daemon(tmp_path / f"daemon{len(made)}", driver, flags, env)
            made.append(daemon)
            stack.callback(finish, daemon)
            return daemon.start() if start else daemon

        yield make


@pytest.fixture
def daemon(daemons):
    """A running daemon on the system's RADV."""
    return daemons()


@pytest.fixture
def env(tmp_path):
    """An environment with no driver and no daemon."""
    return support.environment(tmp_path / "home")


@pytest.fixture(scope="session")
def corpus():
    """The folder of real programs' archives, which are not ours to ship."""
    support.require((support.CORPUS / "vkcube.foz").exists(), "archives in VKWARM_CORPUS")
    return support.CORPUS


@pytest.fixture(scope="session")
def display():
    """The value of DISPLAY for an X server without a screen."""
    support.require(shutil.which("Xvfb"), "Xvfb")
    ours, theirs = os.pipe()
    command = ["Xvfb", "-displayfd", str(theirs), "-screen", "0", "640x480x24", "-nolisten", "tcp",
               "-noreset"]
    with subprocess.Popen(command, pass_fds=[theirs], stderr=subprocess.DEVNULL) as server:
        os.close(theirs)
        try:
            with open(ours) as pipe:
                number = pipe.readline().strip()
            assert number, "Xvfb did not start"
            yield f":{number}"
        finally:
            server.terminate()


@pytest.fixture
def sample(tmp_path, env):
    """sample(SET...) is an archive of the project's own pipelines; see vkwarm-sample."""
    def make(*sets):
        path = tmp_path / f"{'-'.join(map(str, sets))}.foz"
        support.run(support.BIN / "vkwarm-sample", path, *sets, env=env)
        return path

    return make
