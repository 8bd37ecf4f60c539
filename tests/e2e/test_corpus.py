"""The main job on real programs' archives. The counts are those that fossilize-replay reaches."""
import pytest

import foz
from support import ANV26, MESA26, RADV, RADV22, RADV25, TURNIP26, pick

# Modules, pipelines, and the pipelines that RADV 22 supports.
ARCHIVES = {
    "vkcube.foz": (2, 1, 1),
    "vkd3d-gears.foz": (15, 14, 14),
    "gtk4-demo-zink.foz": (39, 37, 37),
    "ffmpeg.foz": (56, 60, 60),
    "vkfft.foz": (120, 120, 120),
    "piglit-zink.foz": (2375, 2059, 2059),
    "glmark2-zink-gpl.foz": (70, 159, 0),
    "2019": (23, 12, 12),  # 29 and 14 file by file: four of them share their user interface
}
# Features that a simulated GPU of Mesa 26 lacks, and how many pipelines need each.
LACKING = {ANV26: {"shaderFloat64": 210},
           TURNIP26: {"shaderFloat64": 210, "extendedDynamicState3LineStippleEnable": 151}}


@pytest.mark.parametrize("driver", [RADV22, RADV25], ids=str)
@pytest.mark.parametrize("name", ARCHIVES)
def test_import_prime_verify(daemons, corpus, name, driver):
    modules, total, on_22 = ARCHIVES[name]
    ready = on_22 if driver == RADV22 else total
    daemon = daemons(driver)
    read = daemon.json("import", "--app", "a", corpus / name)
    assert pick(read, "modules", "pipelines", "skipped") == (modules, total, int(name == "2019"))
    primed = daemon.json("prime", "--app", "a")
    assert pick(primed, "total", "ready", "compiled", "unsupported", "failed") == (
        total, ready, ready, total - ready, 0), primed
    verified = daemon.json("verify", "--app", "a")
    assert pick(verified, "total", "hits", "misses") == (total, ready, 0), verified
    # RADV wants the SPIR-V of libraries that keep link-time information, but compiles nothing.
    assert "gpl" in name or verified["hits_with_spirv"] == 0


def prime_and_verify(daemon, corpus, names):
    lacking = LACKING.get(daemon.driver, {})
    daemon.cli("import", "--app", "a", *(corpus / name for name in names))
    total = sum(ARCHIVES[name][1] for name in names)
    ready = total - sum(lacking.values())
    primed = daemon.json("prime", "--app", "a")
    assert pick(primed, "total", "ready", "failed") == (total, ready, 0), primed
    assert {each["reason"].split()[-1]: each["count"] for each in primed["reasons"]} == lacking
    assert pick(daemon.json("verify", "--app", "a"), "hits", "misses") == (ready, 0)


@pytest.mark.parametrize("driver", MESA26, ids=str)
def test_all_that_a_device_supports_is_ready_and_verifies(daemons, corpus, driver):
    prime_and_verify(daemons(driver), corpus, ARCHIVES)


def test_the_archives_of_2019_one_by_one(daemon, corpus):
    read = [daemon.json("import", "--app", path.name, path) for path in corpus.glob("2019/*.foz")]
    assert [sum(each[name] for each in read) for name in ("modules", "added")] == [29, 14]


def test_export_then_import_gives_the_same_keys(daemons, corpus, tmp_path):
    first, second = daemons(RADV, "--no-compile"), daemons(RADV, "--no-compile")
    recordings = [*corpus.glob("*.foz"), corpus / "2019"]
    total = first.json("import", "--app", "a", *recordings)["added"]
    assert total == 1 + sum(pipelines for _, pipelines, _ in ARCHIVES.values()), "with the crasher"
    first.cli("export", "--app", "a", "--format", "foz", "-o", tmp_path / "first.foz")
    assert pick(first.json("import", "--app", "a", tmp_path / "first.foz"),
                "pipelines", "skipped", "added") == (total, 0, 0)
    second.cli("import", "--app", "b", tmp_path / "first.foz")
    second.cli("export", "--app", "b", "-o", tmp_path / "second.foz")
    assert foz.keys(tmp_path / "second.foz") == foz.keys(tmp_path / "first.foz")


def test_the_crasher_compiles_on_radv_22(daemons, corpus):
    daemon = daemons(RADV22)
    daemon.cli("import", "--app", "a", corpus / "piglit-zink-crasher.foz")
    assert pick(daemon.json("prime", "--app", "a"), "ready", "failed") == (1, 0)
    assert daemon.json("verify", "--app", "a")["hits"] == 1


def test_the_crasher_is_quarantined_on_radv_25(daemons, corpus, tmp_path):
    daemon = daemons(RADV25)
    daemon.cli("import", "--app", "a", corpus / "piglit-zink-crasher.foz", corpus / "vkcube.foz")
    assert pick(daemon.json("prime", "--app", "a", status=1), "ready", "failed") == (1, 1)
    assert pick(daemon.json("verify", "--app", "a"), "hits", "misses", "failed") == (1, 0, 1)
    daemon.cli("verify", "--app", "a", "--strict", status=1)

    (crasher,) = daemon.json("quarantine", "list")["crashers"]
    assert crasher["app"] == "a" and crasher["reason"] in daemon.cli("quarantine").stdout
    daemon.cli("quarantine", "export", "--app", "a", "-o", tmp_path / "report.foz")
    (pipeline,) = foz.tagged(foz.read(tmp_path / "report.foz"), *foz.PIPELINES)
    assert crasher["recipe"].startswith(foz.name(pipeline.hash))
    assert pick(daemon.json("import", "--app", "b", tmp_path / "report.foz"),
                "pipelines", "modules", "skipped") == (1, 4, 0)
    daemon.cli("quarantine", "clear")
    assert daemon.json("quarantine")["crashers"] == []
