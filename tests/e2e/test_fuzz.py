"""The fuzz targets on their seeds, and on each input that once broke a parser."""
import support
from support import PROGRAMS, ROOT


def test_seeds_and_past_findings(env, sample, tmp_path):
    support.run(PROGRAMS / "fuzz_seeds", tmp_path / "seeds", sample("basic", "libraries", "rays"),
                env=env)
    for source in sorted((ROOT / "tests/fuzz").glob("fuzz_*.c")):
        target = source.stem.removeprefix("fuzz_")
        inputs = [*(tmp_path / "seeds" / target).iterdir(),
                  *(ROOT / "tests/fuzz/found").glob(f"{target}/*")]
        done = support.run(PROGRAMS / source.stem, *inputs, env=env)
        assert len(done.stdout.splitlines()) == len(inputs)
