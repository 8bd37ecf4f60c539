"""Small additions are merged in the background, and a running program loses nothing by it."""
import json
import pathlib
import subprocess

import support

ADDITIONS = 60
PACKS_MAX = 5


def test_small_additions_are_merged_under_a_running_reader(daemon, sample, tmp_path):
    whole, singles = tmp_path / "whole.foz", tmp_path / "singles"
    singles.mkdir()
    source = sample(4)
    for output, *mode in ([whole], [singles, "apart"]):
        support.run(support.PROGRAMS / "bench_vary", source, output, 0, ADDITIONS, *mode,
                    env=daemon.env)
    # Nothing is compiled for the reader's own sake, so each pack is one of the additions.
    daemon.cli("pause")
    layered = {**daemon.env, "VKWARM": "1", "VKWARM_APP": "game",
               "XDG_DATA_DIRS": f"{support.BUILD}/share"}
    with subprocess.Popen([support.PROGRAMS / "bench_game", "-r", "-d", "-i", whole], env=layered,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as reader:
        def refused(count):
            """Of the first pipelines, by a driver that may not compile."""
            print(count, file=reader.stdin, flush=True)
            return json.loads(reader.stdout.readline())["refused"]

        def stored():
            return {str(path) for path in daemon.state.glob("packs/*/*/*.pack")}

        def held():
            try:
                links = [str(fd.readlink())
                         for fd in pathlib.Path(f"/proc/{reader.pid}/fd").iterdir()]
            except FileNotFoundError:
                return None
            return {link for link in links if ".pack" in link}

        assert refused(1) == 1
        for number in range(ADDITIONS):
            daemon.cli("import", "--app", "game", singles / f"{number}.foz")
            assert daemon.json("prime", "--app", "game")["compiled"] >= 1
            assert refused(number) == 0
            support.wait_for(lambda: refused(number + 1) == 0, "the addition to reach the reader")

        support.wait_for(lambda: len(stored()) <= PACKS_MAX and held() == stored(),
                         "the packs to be merged, and the reader to let go of the old ones")
        assert refused(ADDITIONS) == 0
        reader.communicate(timeout=support.TIMEOUT)
    assert reader.returncode == 0
    assert daemon.json("verify", "--strict", "--app", "game")["hits"] == ADDITIONS
