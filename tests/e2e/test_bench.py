"""The benchmark still runs. Shrunk like this it judges nothing, and neither does this test."""
import json
import runpy

import pytest

import support

RUN = support.ROOT / "tests/bench/run"
PLACES = ("--build", support.BUILD, "--deps", support.DEPS)


@pytest.mark.parametrize("row, figures", [
    ("launch", 6), ("record", 1), ("prime", 1), ("socket", 4), ("latency", 8), ("pack", 4),
    ("bytes", 3), ("gigabyte", 1), ("additions", 2), ("scale", 24), ("million", 14),
    ("gameload", 32), ("compile", 5), ("release", 14), ("alone", 4), ("site", 15)])
def test_a_row_gives_its_figures(row, figures, sample, env, tmp_path):
    support.require((support.DEPS / "servers").exists(), "servers; run deploy/setup --tests")
    output = tmp_path / "figures.json"
    support.run(RUN, row, *PLACES, "--archive", sample(8), "--rounds", 1, "--json", output,
                "--shrink", 20000 if row in ("scale", "million") else 500,
                "--release", support.BUILD, "--tables", tmp_path / "a.md",
                "--driver", "radv", "--mode", "whole", "--picture", tmp_path / "a.svg", env=env)
    taken = json.loads(output.read_text())["figures"]
    assert len(taken) == figures
    assert all(figure["ours"] and figure["holds"] is None for figure in taken)
    assert all(figure["what"] in (tmp_path / "a.md").read_text() for figure in taken)
    assert row != "gameload" or "each of 8 pipelines" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("driver", [support.RADV26, support.ANV26, support.NVK26], ids=str)
def test_the_game_is_measured_on_each_vendors_driver(driver, tmp_path):
    output = tmp_path / "figures.json"
    support.run(RUN, "compile", *PLACES, "--rounds", 1, "--shrink", 500, "--json", output,
                "--driver", driver.name, "--mode", "whole",
                env=support.environment(tmp_path, driver, LD_PRELOAD=None))
    taken = json.loads(output.read_text())["figures"]
    assert {figure["driver"] for figure in taken} == {f"{driver.name.upper()} {support.MESA}"}


def test_a_ratio_is_the_median_of_the_rounds_ratios():
    figure = runpy.run_path(RUN.parent / "figures.py")["Figure"]
    # The machine slows to half its speed in the middle of the second round.
    drifting = figure("", "s", [1.1, 2.2, 2.2], "peer", [1, 1, 2], at_most=1.2)
    assert drifting.value() == pytest.approx(1.1) and drifting.holds()
    assert figure("", "s", [1, 2, 9], "peer", [4], at_least=1).holds() is False
    # Tables of the sign test give the 6th and the 16th of 21.
    assert "11x [6, 16]" in figure("", "", list(range(1, 22)), "peer", [1] * 21).describe(None)
    assert "x [" not in figure("", "", [1, 2, 3, 4, 5], "peer", [1] * 5).describe(None)


def test_tables_set_cases_side_by_side(monkeypatch):
    monkeypatch.syspath_prepend(RUN.parent)
    tables = runpy.run_path(RUN.parent / "tables.py")
    figure = tables["Figure"]
    listed, grid = tables["lay_out"]([
        figure("Heap", "B", [3], "Mesa", [2], at_most=1, driver="NVK", case="whole"),
        figure("Call", "s", [.001], driver="NVK", case="whole"),
        figure("Heap", "B", [1], "Mesa", [2], at_most=2, driver="NVK", case="link")])
    assert listed.splitlines()[2] == "| Heap | 3 B | Mesa | 2 B | 1.5x |"
    assert grid.splitlines()[2:] == ["| Heap | 1.50 | 0.50 |", "| Call | 1 ms |  |"]


def test_it_says_what_it_needs(env, tmp_path):
    done = support.run(RUN, "gigabyte", *PLACES, "--archive", tmp_path / "absent.foz",
                       env={**env, "PATH": str(tmp_path)}, status=2)
    assert "curl: install the packages in deploy/packages/bench.txt" in done.stderr
    assert "absent.foz" in done.stderr
