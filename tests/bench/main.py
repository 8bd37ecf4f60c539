"""The command line, and the table of rows."""
import argparse
import dataclasses
import json
import os
import pathlib
import platform
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator

import alone
import drivers
import figures
import gameload
import launch
import lookups
import priming
import readers
import release
import rig
import scale
import static_site
import tables
import transfer


@dataclasses.dataclass(frozen=True)
class Row:
    measure: Callable[[rig.Rig], Iterator[figures.Figure]]
    tools: tuple[str, ...] = ()
    long: bool = False
    reads_archives: bool = True


MODES = ["whole", "link", "optimise"]
ROWS = {
    "gameload": Row(gameload.everything, ("glslangValidator", "zstd"), reads_archives=False),
    "compile": Row(gameload.compiles, ("glslangValidator", "zstd"), long=True,
                   reads_archives=False),
    "alone": Row(alone.runs, ("glslangValidator",), long=True, reads_archives=False),
    "launch": Row(launch.first_launch),
    "record": Row(launch.recording),
    "prime": Row(priming.prime),
    "release": Row(release.compare, long=True),
    "socket": Row(lookups.on_socket, ("redis-server",)),
    "latency": Row(lookups.latency, ("redis-server",)),
    "pack": Row(lookups.in_packs, ("redis-server",)),
    "bytes": Row(transfer.bytes_and_disk),
    "gigabyte": Row(transfer.gigabyte, ("nginx", "curl")),
    "readers": Row(readers.crowd, ("curl",), long=True),
    "rush": Row(readers.rush),
    "site": Row(static_site.sizes, ("glslangValidator",), long=True),
    "additions": Row(scale.additions, long=True),
    "scale": Row(scale.shared_shaders, ("glslangValidator", "redis-server"), long=True,
                 reads_archives=False),
    "million": Row(scale.synthetic, long=True),
}


def parse() -> argparse.Namespace:
    listing = "\n".join(f"  {name:10} {row.measure.__doc__}" for name, row in ROWS.items())
    parser = argparse.ArgumentParser(
        prog="tests/bench/run", formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Measures vkwarm beside its peers, and says whether each limit holds.",
        epilog=f"rows:\n{listing}\n\nThe exit status is 1 if a limit does not hold, and 2 if "
        "something could not be measured.")
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="`all`, or by default all but the longest")
    add("--rounds", type=int, default=7, help="samples of each side (default: 7)")
    add("--driver", action="append", choices=list(drivers.KINDS), help="only this; may be repeated")
    add("--mode", action="append", choices=MODES, help="of gameload: only this; may be repeated")
    add("--picture", type=pathlib.Path, metavar="FILE", help="draw gameload's first launch, as SVG")
    add("--fossilize", type=pathlib.Path, metavar="PATH", help="fossilize-replay, to compare with")
    add("--release", type=pathlib.Path, metavar="DIR",
        help="a release to compare with: what `tests/release/build COMMIT optimised` prints")
    add("--tables", type=pathlib.Path, metavar="FILE", help="write the figures here, as Markdown")
    add("--json", type=pathlib.Path, metavar="FILE", help="write every sample here")
    add("--shrink", type=int, default=1, metavar="N",
        help="divide sizes and durations by N, to try the benchmark out; judges nothing")
    add("--archive", type=pathlib.Path, metavar="FILE", help="use this in place of the corpus")
    add("--scratch", type=pathlib.Path, metavar="DIR", default="/var/tmp",
        help="a folder on a real disk, with 10 GB free (default: /var/tmp)")
    for name, default in (("build", rig.ROOT / "build"), ("deps", rig.ROOT / ".deps"),
                          ("corpus", rig.ROOT.parent / "shared/corpus")):
        variable = f"VKWARM_{name.upper()}"
        add(f"--{name}", type=pathlib.Path, metavar="DIR",
            default=os.environ.get(variable, default), help=f"as for tests/run, or ${variable}")
    options = parser.parse_args()
    if options.rows == ["all"]:
        options.rows = list(ROWS)
    options.rows = options.rows or [name for name, row in ROWS.items() if not row.long]
    for name in options.rows:
        if name not in ROWS:
            parser.error(f"there is no row \"{name}\"; they are {', '.join(ROWS)}")
    if options.rounds < 1 or options.shrink < 1:
        parser.error("--rounds and --shrink are at least 1")
    return options


def lacking(options: rig.Options, rows: list[str]) -> Iterator[str]:
    for tool in sorted({tool for name in rows for tool in ROWS[name].tools}):
        if not shutil.which(tool, path=options.path()):
            yield f"{tool}: install the packages in deploy/packages/bench.txt"
    if not (options.build / "tests/bench_game").exists():
        yield (f"a build: cmake -S . -B {options.build} -DVKWARM_TESTS=ON && "
               f"cmake --build {options.build} --target bench")
    if not options.drivers:
        yield "a driver and its DRM shim: run deploy/setup --tests; ANV and NVK need Mesa 26"
    if "release" in rows and not (options.release and (options.release / "bin/vkwarmd").exists()):
        yield '--release "$(tests/release/build COMMIT optimised)"'
    archives = options.archives if any(ROWS[name].reads_archives for name in rows) else []
    for path in (*archives, options.fossilize, options.scratch):
        if path and not path.exists():
            yield str(path)


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    return (f"{model.group(1) if model else platform.machine()}, {os.cpu_count()} CPUs, Linux "
            f"{platform.release()}, load {os.getloadavg()[0]:.1f}; DRM shims, no GPU")


def main() -> int:
    given = parse()
    archives = [given.archive] if given.archive else [
        given.corpus / name for name in ("piglit-zink.foz", "vkfft.foz")]
    found = drivers.find(given.build.resolve() / "tests", given.deps.resolve())
    chosen = [driver for driver in found if driver.kind in (given.driver or drivers.KINDS)]
    options = rig.Options(given.build.resolve(), given.deps.resolve(), given.scratch.resolve(),
                          [path.resolve() for path in archives],
                          given.fossilize and given.fossilize.resolve(), given.rounds, given.shrink,
                          chosen, given.mode or MODES, given.picture,
                          given.release and given.release.resolve())
    if needs := list(lacking(options, given.rows)):
        print("The benchmark needs:", *needs, sep="\n  ", file=sys.stderr)
        return 2
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(2))
    print(machine())
    print("Each value is a median, with the least and greatest sample in brackets. Each ratio is "
          "the\nmedian of the rounds' ratios, with its 95% confidence interval.", flush=True)
    taken: list[dict[str, object]] = []
    markdown = [machine()]
    status = 0
    for name in given.rows:
        print(f"\n== {name}: {ROWS[name].measure.__doc__}", flush=True)
        of_row = []
        try:
            with tempfile.TemporaryDirectory(prefix="vkwarm-", dir=options.scratch) as folder, \
                    rig.Rig(options, pathlib.Path(folder)) as bench:
                for figure in ROWS[name].measure(bench):
                    holds = figure.holds() if options.shrink == 1 else None
                    print(figure.describe(holds), flush=True)
                    taken.append({"row": name, **dataclasses.asdict(figure), "holds": holds})
                    of_row.append(figure)
                    status = max(status, int(holds is False))
        except rig.Failure as failure:
            print(f"{name} could not be measured: {failure}", file=sys.stderr, flush=True)
            status = 2
        markdown += [f"## {name}", *tables.lay_out(of_row)]
        if given.tables:
            given.tables.write_text("\n\n".join(markdown) + "\n")
        if given.json:
            given.json.write_text(json.dumps({"machine": machine(), "figures": taken}, indent=1))
    return status
