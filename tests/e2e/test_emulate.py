"""One daemon that builds for several GPUs, and the example that makes a static site with it."""
import dataclasses
import pathlib
import time

import pytest

import support
from fleet_support import decode
from support import BIN, LAVAPIPE, RADV25_SHIM, RADV26, ROOT, pick, run

SHIM = RADV26 if support.MESA >= 26 else RADV25_SHIM
GPUS = ["vangogh", "navi21", "navi31"]
pytestmark = pytest.mark.mesa26


def no_gpu():
    """The shim can be found, and nothing has loaded it."""
    return {"LD_PRELOAD": support.ASAN or None, "AMDGPU_GPU_ID": None}


def player(daemons, gpu):
    return daemons(dataclasses.replace(SHIM, gpu=gpu), "--no-compile")


def is_warm(daemon, app, count):
    fetched = daemon.json("prefetch", "--app", app)
    return (pick(fetched, "ready", "compiled") == (count, 0) and
            pick(daemon.json("verify", "--app", app), "hits", "misses") == (count, 0))


def test_one_builder_serves_the_gpus_that_it_is_told(daemons, fleet, sample):
    builder = daemons(SHIM, "--emulate", "vangogh,NAVI21", env=no_gpu())
    assert "no physical card" in builder.log()
    assert len(builder.json("status")["devices"]) == 2
    builder.cli("join", fleet.invite("builder"))
    builder.cli("import", "--app", "game", sample(3))
    builder.cli("sync")
    for gpu in GPUS:
        reader = player(daemons, gpu)
        reader.cli("join", fleet.invite("reader"))
        if gpu == "navi31":
            assert reader.json("prefetch", "--app", "game", status=None)["ready"] == 0
        else:
            assert is_warm(reader, "game", 3)
    assert [target["emulate"] for target in fleet.json("status")["unserved"]] == ["navi31"]
    assert "--emulate navi31" in fleet.cli("status").stdout


def test_all_is_what_the_shim_knows_and_no_other_device(daemons):
    env = {**no_gpu(), "RADV_FORCE_FAMILY": "navi22", "VK_ICD_FILENAMES": ":".join(
        driver.env()["VK_ICD_FILENAMES"] for driver in (SHIM, LAVAPIPE))}
    names = [device["device_name"]
             for device in daemons(SHIM, "--emulate", "all", env=env).json("status")["devices"]]
    assert len(names) >= 15 and all("RADV" in name and "NAVI22" not in name for name in names)


@pytest.mark.parametrize("gpus, driver, status, said", [
    ("vangogh,rtx4090", SHIM, 2, '"rtx4090" is not one of vangogh, '),
    ("vangogh,strix1,gfx1150", SHIM, 1, "libamdgpu_noop_drm_shim.so that knows it"),
    ("vangogh", LAVAPIPE, 1, "cannot emulate vangogh"),
    ("all", LAVAPIPE, 1, "cannot emulate vangogh"),
])
def test_a_gpu_that_cannot_be_emulated_stops_the_daemon(tmp_path, gpus, driver, status, said):
    env = support.environment(tmp_path, driver, **no_gpu())
    done = run(BIN / "vkwarmd", "--state-dir", tmp_path / "state", "--emulate", gpus, env=env,
               status=status)
    assert said in done.stderr


class SiteJob:
    """deploy/examples/site/update-site, with the folders that it keeps between runs."""

    def __init__(self, folder):
        self.archives, self.site, self.state = (folder / name for name in ("in", "site", "state"))
        self.archives.mkdir()
        self.env = support.foreign(
            support.environment(folder / "ci", SHIM, **no_gpu(), PORT=support.free_port()))

    def run(self, gpus, status=0):
        done = run(ROOT / "deploy/examples/site/update-site", self.archives, self.state, self.site,
                   self.site.as_uri(), ",".join(gpus), env=self.env, status=status)
        assert not [path for path in pathlib.Path("/proc").glob("[0-9]*/cmdline")
                    if bytes(self.state) in read_or_nothing(path)]
        return done

    def days_left(self):
        (expires_ms,) = decode((self.site / "v1/head").read_bytes()[5:-64])[12]
        return (expires_ms / 1000 - time.time()) / (24 * 60 * 60)


def read_or_nothing(path):
    try:
        return path.read_bytes()
    except OSError:
        return b""


def test_the_ci_example_makes_a_site_and_updates_it(daemons, sample, tmp_path):
    job = SiteJob(tmp_path)
    (job.archives / "other game").mkdir()
    sample(2).rename(job.archives / "game.foz")
    sample(1).rename(job.archives / "other game/a.foz")
    job.run(GPUS[:2])
    players = [player(daemons, gpu) for gpu in GPUS]
    for each in players:
        each.cli("join", "--add", job.site / "invite.json")
    assert is_warm(players[0], "game", 2) and is_warm(players[1], "game", 2)

    sample(4).replace(job.archives / "game.foz")
    job.run(GPUS)
    for each in players:
        assert is_warm(each, "game", 4)
    assert is_warm(players[2], "other game", 1)


def test_the_ci_example_renews_a_site_even_if_an_archive_is_bad(daemons, sample, tmp_path):
    job = SiteJob(tmp_path)
    sample(2).rename(job.archives / "game.foz")
    job.run(GPUS[:1])
    settings = job.state / "fleet/fleet.conf"
    usual = settings.read_text()
    settings.write_text(f"{usual}head-lifetime = 1s\n")
    run(BIN / "vkwarm-fleet", "mirror", job.state / "fleet", job.site, env=job.env)
    settings.write_text(usual)
    support.wait_for(lambda: job.days_left() < 0, "the head to expire")

    (job.archives / "bad.foz").write_text("not an archive")
    assert "bad.foz failed" in job.run(GPUS[:1], status=1).stderr
    assert job.days_left() > 29
    reader = player(daemons, GPUS[0])
    reader.cli("join", "--add", job.site / "invite.json")
    assert is_warm(reader, "game", 2)
