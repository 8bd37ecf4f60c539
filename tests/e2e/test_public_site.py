"""A public fleet from end to end: one builder, a static site, and DXVK on three GPUs."""
import dataclasses
import pathlib
import shutil
import socket

import pytest

import support
from client_support import Played
from fault_support import hits
from fleet_support import Fleet, Site, serving
from release_support import SYNC_WHEN_TOLD
from support import BIN, RADV26, ROOT, foreign, run
from test_dxvk import COUNT, KINDS, compile_shaders, native  # noqa: F401

pytestmark = pytest.mark.mesa26
GPUS = ["vangogh", "navi21", "navi31"]
NO_GPU = {"LD_PRELOAD": support.ASAN or None, "AMDGPU_GPU_ID": None}


@pytest.fixture
def machine(daemons):
    """machine(gpu) is yet to start. It makes no blobs, so each hit is a builder's."""
    return lambda gpu: daemons(dataclasses.replace(RADV26, gpu=gpu), *SYNC_WHEN_TOLD,
                               "--no-compile", env={"VKWARM_CAPTURE": "0"}, start=False)


@pytest.fixture
def launch(native, display, tmp_path, env):  # noqa: F811
    """launch(machine) gives how many pipelines its driver found, and how many it compiled."""
    command, settings = native
    compile_shaders(tmp_path, 11, env)

    def play(daemon):
        played = Played(BIN / "vkwarm", "run", "--app", "game", "--wait", "2min", "--", *command,
                        11, COUNT, layer=False, cwd=tmp_path, env=foreign({
                            **daemon.env, **settings, "DISPLAY": display, "DXVK_LOG_PATH": "none",
                            "DXVK_CONFIG": KINDS["libraries"]}))
        return played.cached, played.compiled

    return play


@pytest.fixture
def studio(fleet, daemons, sample):
    """A private fleet with an app of its own."""
    builder = daemons(RADV26, *SYNC_WHEN_TOLD, "--emulate", ",".join(GPUS), env=NO_GPU)
    builder.cli("join", fleet.invite("builder", "builder"))
    builder.cli("import", "--app", "unreleased", sample(3))
    builder.cli("sync")
    builder.stop()
    return fleet


def test_three_gpus_play_from_a_static_site_and_follow_its_keys(machine, launch, studio, tmp_path):
    # DXVK fits its shaders to the GPU, so the maintainer has an archive from each.
    archives, folder = tmp_path / "archives", tmp_path / "site"
    (archives / "game").mkdir(parents=True)
    cold = []
    for gpu in GPUS:
        tester = machine(gpu).start()
        cold.append(launch(tester))
        tester.cli("export", "--app", "game", "-o", archives / "game" / f"{gpu}.foz")
        tester.stop()
    assert all(compiled >= 3 * COUNT for _, compiled in cold)
    warm = [(cached + compiled, 0) for cached, compiled in cold]

    public = Fleet(tmp_path / "maintainer", init=False)
    job = support.environment(tmp_path / "job", RADV26, **NO_GPU, PORT=public.port)
    with serving(Site(folder)) as site:
        def update_site():
            run(ROOT / "deploy/examples/site/update-site", archives, public.root, folder, site.url,
                ",".join(GPUS), env=job)
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.1", public.port)).close()

        update_site()
        players = [machine(gpu) for gpu in GPUS]
        for player in players:
            invites = pathlib.Path(player.env["XDG_CONFIG_HOME"]) / "vkwarm/fleets.d"
            invites.mkdir(parents=True)
            shutil.copy(folder / "invite.json", invites)
            player.start().cli("join", studio.invite("reporter"))
            player.cli("prefetch", "--app", "unreleased")
        assert [launch(player) for player in players] == warm

        public.cli("rotate", "--head", "--authority")
        update_site()
        for player in players:
            player.cli("sync")
        assert [launch(player) for player in players] == warm

        # Only the new key signs the revocation, and a launch is enough to learn of it.
        public.cli("revoke", "--name", "builder")
        public.cli("mirror", folder)
        assert [launch(player) for player in players] == cold

        # Its successor has a grant from the new authority alone.
        (public.root / "builder.json").unlink()
        shutil.rmtree(public.root / "builder")
        update_site()
        assert [launch(player) for player in players] == warm

        for player in players:
            player.cli("sync")
            assert hits(player, "unreleased") == 3
    assert [app["name"] for app in studio.json("status")["apps"]] == ["unreleased"]
    assert not any("Authorization" in headers for *_, headers in site.requests)
