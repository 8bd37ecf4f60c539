"""The container file, built and run by Buildah on a root that tests/systems/root made."""
import contextlib
import json
import os
import shutil
import signal
import subprocess

import pytest

import support
from clean_root import ARCHIVE, GAME, PLAY_WITHOUT_COMPILING, TOOLS, created
from support import DEPS, ROOT, Driver, run, wait_for

BASE = DEPS / "roots/trixie.tar"
# Buildah would raise these past what a machine may allow.
LIMITS = ["--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"]


class Containers:
    """Each image has one container and one volume. They share this machine's network."""

    def __init__(self, folder):
        self.folder = folder
        self.env = {**TOOLS, "BUILDAH_ISOLATION": "chroot"}
        self.command = ["buildah", "--root", folder / "storage", "--runroot", folder / "run",
                        "--storage-driver", "vfs"]

    def buildah(self, *words, **options):
        return run(*self.command, *words, env=self.env, timeout=600, **options).stdout.strip()

    def build(self):
        base = self.buildah("from", "scratch")
        self.buildah("add", base, BASE, "/")
        self.buildah("commit", "--rm", base, "base")
        context = self.folder / "context"
        context.mkdir()
        shutil.copy(ARCHIVE, context)
        for image in ("server", "builder"):
            self.buildah("build", "--layers", "--pull=never", "--build-arg", "BASE=localhost/base",
                         "-f", ROOT / "deploy/container/Containerfile", "--target", image,
                         "-t", image, *LIMITS, context)
            self.buildah("from", "--pull=never", "--name", image, *LIMITS, f"localhost/{image}")
            (self.folder / image).mkdir()
            shutil.chown(self.folder / image, 1000, 1000)

    def inside(self, image):
        return ["run", "-v", f"{self.folder / image}:/var/lib/vkwarm", image, "--"]

    def entry(self, image, *words):
        """What an engine would start, which `buildah run` leaves to its caller."""
        config = json.loads(self.buildah("inspect", image))["OCIv1"]["config"]
        return [*self.inside(image), *config["Entrypoint"], *(words or config["Cmd"])]

    @contextlib.contextmanager
    def running(self, image, *words):
        command = [str(word) for word in [*self.command, *self.entry(image, *words)]]
        with subprocess.Popen(command, env=self.env, stdin=subprocess.DEVNULL,
                              start_new_session=True) as process:
            try:
                yield
            finally:
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def containers(tmp_path):
    support.require(BASE.exists(), f"{BASE}; remove the root beside it, so that both are made")
    made = Containers(tmp_path)
    made.build()
    yield made
    shutil.rmtree(tmp_path / "storage")


def test_a_server_and_a_builder_warm_a_player_who_cannot_compile(containers, unpacked, tmp_path):
    def invite(role):
        return containers.buildah(*containers.entry("server", "invite", "fleet", "--role", role,
                                                    "--name", role, "-o", "-"))

    def on_builder(*words, **options):
        return containers.buildah(*containers.inside("builder"), *words, **options)

    def play(steps):
        return created(player.cli("run", "--", GAME, *steps.split()).stdout)

    url = f"https://127.0.0.1:{support.free_port()}"
    containers.buildah(*containers.entry("server", "init", "fleet", "--url", url))
    (tmp_path / "reporter.json").write_text(invite("reporter"))
    player = support.Daemon(tmp_path / "player", Driver(25, "navi21", shim=True), ["--no-compile"])
    player.bin = unpacked / "bin"
    with contextlib.ExitStack() as stack:
        stack.enter_context(containers.running("server", "serve", "fleet", "--listen", url[8:]))
        stack.enter_context(containers.running("builder"))
        stack.callback(player.start().stop)
        wait_for(lambda: not player.cli("join", tmp_path / "reporter.json", status=None).returncode)
        wait_for(lambda: on_builder("vkwarm", "status", status=None), "the builder")
        on_builder("sh", "-c", "cat >invite.json && vkwarm join invite.json",
                   input=invite("builder"))
        assert on_builder("id", "-u") == "1000"

        assert play(PLAY_WITHOUT_COMPILING) == 0
        wait_for(lambda: any(app["total"] == 4 for app in player.json("apps")["apps"]), "recipes")
        player.cli("sync")
        on_builder("vkwarm", "sync")
        assert player.json("prefetch", "--app", "Test game")["compiled"] == 0
        assert play(PLAY_WITHOUT_COMPILING) == 4
