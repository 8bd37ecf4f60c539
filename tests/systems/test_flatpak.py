"""The extension, with the real flatpak, on a runtime that is made of Debian unstable's files."""
import os
import re
import shutil

import pytest

import support
from clean_root import (ARCHIVE, CLEAN, DECK, GAME, PLAY, PLAY_WITHOUT_COMPILING, code_blocks,
                        created)
from support import ROOT, run

MANIFEST = "deploy/flatpak/org.freedesktop.Platform.VulkanLayer.vkwarm.yml"
BRANCH = re.search(r'^branch: "(.*)"', (ROOT / MANIFEST).read_text(), re.M)[1]
APP = "org.example.Game"
# A sandbox gets a /proc only where one is whole, and tests/systems/root covers parts of its own.
NESTING = ["unshare", "--mount-proc"]
# The extension point is Freedesktop's. Its loader searches that folder; Debian's has to be told.
RUNTIME = f"""[Runtime]
name=org.freedesktop.{{}}
runtime=org.freedesktop.Platform/x86_64/{BRANCH}
sdk=org.freedesktop.Sdk/x86_64/{BRANCH}

[Environment]
XDG_DATA_DIRS=/usr/lib/extensions/vulkan/share:/usr/share

[Extension org.freedesktop.Platform.VulkanLayer]
version={BRANCH}
directory=lib/extensions/vulkan
subdirectories=true
no-autodownload=true
merge-dirs=share/vulkan/implicit_layer.d;share/vulkan/explicit_layer.d;
"""
APPLICATION = f"""[Application]
name={APP}
runtime=org.freedesktop.Platform/x86_64/{BRANCH}
command=game

[Environment]
""" + "".join(f"{name}={value}\n" for name, value in DECK.items() if name != "LD_PRELOAD")


def install_runtime_and_game(folder, env):
    repository = folder / "repository"
    run("ostree", "init", "--mode=bare-user-only", f"--repo={repository}", env=env)
    runtime, game = folder / "runtime", folder / "game"
    unused = shutil.ignore_patterns("doc", "locale", "man", "gconv", "libvulkan_[!r]*")
    shutil.copytree(CLEAN / "sid/usr", runtime / "usr", symlinks=True, ignore=unused)
    for path in ("files", "usr/etc", "usr/lib/extensions/vulkan"):
        (runtime / path).mkdir(parents=True)
    (runtime / "usr/bin/ldconfig").symlink_to("../sbin/ldconfig")
    for name in ("Platform", "Sdk"):
        (runtime / "metadata").write_text(RUNTIME.format(name))
        run("flatpak", "build-export", "--runtime", "--disable-fsync", repository, runtime, BRANCH,
            env=env)
    (game / "files/bin").mkdir(parents=True)
    (game / "export").mkdir()
    shutil.copy(GAME, game / "files/bin/game")
    (game / "metadata").write_text(APPLICATION)
    run("flatpak", "build-export", "--disable-fsync", repository, game, env=env)
    run("flatpak", "remote-add", "--user", "--no-gpg-verify", "local", repository, env=env)
    run("flatpak", "install", "--user", "-y", "--noninteractive", "local", APP,
        "org.freedesktop.Platform", "org.freedesktop.Sdk", env=env)


@pytest.fixture
def daemon(tmp_path, unpacked):
    """On Mesa 25, which the runtime does not have, and on the socket that apps look for."""
    runtime = f"/run/user/{os.getuid()}"  # of the test's root; a sandbox looks nowhere else
    os.makedirs(runtime, mode=0o700, exist_ok=True)
    host = support.Daemon(tmp_path / "host", support.RADV_SHIM,
                          env={"VKWARM_SOCKET": None, "XDG_RUNTIME_DIR": runtime})
    host.bin = unpacked / "bin"
    host.socket = f"{runtime}/vkwarm/socket"
    yield host.start()
    host.stop()


def test_a_flatpak_game_is_warm_after_the_manuals_steps(daemon, tmp_path):
    env = {name: value for name, value in daemon.env.items()
           if name in ("HOME", "PATH", "LANG") or name.startswith("XDG_")}
    install_runtime_and_game(tmp_path, env)
    project = tmp_path / "project"
    shutil.copytree(ROOT / "deploy/flatpak", project / "deploy/flatpak")
    (project / "build").mkdir()
    shutil.copy(ARCHIVE, project / "build")
    build, override, prime = [block.replace("APP-ID", APP).replace("GAME", "'Test game'")
                              for block in code_blocks("containers.md", "Flatpak")]
    shim = f"--env=LD_PRELOAD={DECK['LD_PRELOAD']}"

    def play(steps, *options):
        done = run(*NESTING, "flatpak", "run", shim, *options, APP, *steps.split(), env=env)
        return created(done.stdout)

    run(*NESTING, "sh", "-ec", build.replace("--user", "--user --disable-rofiles-fuse"),
        cwd=project, env=env)
    assert play(PLAY, "--env=VKWARM=1") == 4
    assert not daemon.json("apps")["apps"], "without the override, it cannot reach the daemon"

    run(*NESTING, "sh", "-ec", override, env=env)
    assert play(PLAY_WITHOUT_COMPILING) == 0
    run(*NESTING, "sh", "-ec", prime.replace("flatpak run", f"flatpak run {shim}"), env=env)
    assert play(PLAY_WITHOUT_COMPILING) == 4
