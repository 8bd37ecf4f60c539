"""A 32-bit game beside a 64-bit one, with one 64-bit daemon, on Debian 13."""
import re
import shutil
import subprocess

import pytest

from clean_root import CLEAN, PLAY, PLAY_WITHOUT_COMPILING, created
from support import wait_for

I386 = CLEAN / "trixie-i386/usr"
WORKER = "vkwarm/libexec/vkwarm/vkwarm-worker-i386"


def runs_i386():
    try:
        return subprocess.run([I386 / "lib/ld-linux.so.2", "--version"],
                              capture_output=True).returncode == 0
    except OSError:
        return False


@pytest.fixture(scope="module")
def both_architectures(tmp_path_factory):
    """Mounts that add the 32-bit driver and qemu to the clean root."""
    folder = tmp_path_factory.mktemp("multiarch")
    (folder / "lib").mkdir(mode=0o755)
    (folder / "lib/ld-linux.so.2").symlink_to("i386-linux-gnu/ld-linux.so.2")
    libraries = [*(CLEAN / "trixie/usr/lib").iterdir(), I386 / "lib/i386-linux-gnu"]
    mounts = ["--bind", folder / "lib", "/usr/lib", "--dir", "/opt",
              "--ro-bind", shutil.which("qemu-i386"), "/opt/qemu-i386"]
    for path in libraries:
        if not path.is_symlink():
            mounts += ["--ro-bind", path, f"/usr/lib/{path.name}"]
    return mounts


@pytest.mark.parametrize("emulator", ["/opt/qemu-i386", ""], ids=["qemu", "native"])
def test_each_game_is_warm_from_its_own_worker(sessions, both_architectures, emulator):
    if not emulator and not runs_i386():
        pytest.skip("this kernel runs no i386 programs")
    user = sessions("trixie", *both_architectures)
    user.run("tar -xf vkwarm-x86_64.tar.gz")
    if emulator:
        # qemu takes no seccomp filter, so only the native run tries that.
        user.run(f"""mv {WORKER} {WORKER}.real && export VKWARM_SANDBOX=files &&
                 printf '#!/bin/sh\\nexec {emulator} "$0.real"\\n' > {WORKER} &&
                 chmod +x {WORKER}""")
    user.run("vkwarm/bin/vkwarm setup && vkwarm pause")
    games = {"x86_64": "./game", "i386": f"{emulator} ./game32"}
    devices = user.json("status")["devices"]
    assert [device["architecture"] for device in devices] == list(games)
    assert re.findall(r"32-bit", user.run("vkwarm status")) == ["32-bit"]

    def play(name, steps, wrapper="env VKWARM=1"):
        return user.run(f"VKWARM_APP={name} {wrapper} {games[name]} {steps}")

    for name in games:
        assert created(play(name, PLAY_WITHOUT_COMPILING)) == 0
    wait_for(lambda: [app["total"] for app in user.json("apps")["apps"]] == [4, 4], "recipes")
    if not emulator:
        user.run("vkwarm resume")
    for name in games:
        if emulator:  # at idle priority, it might take minutes
            user.run(f"vkwarm prime --app {name}")
        user.wait_until_ready(name)
        assert created(play(name, PLAY_WITHOUT_COMPILING)) == 4
        assert "4 hits, 0 misses" in play(name, PLAY, "vkwarm run --")
        assert user.json(f"verify --app {name}")["hits"] == 4
