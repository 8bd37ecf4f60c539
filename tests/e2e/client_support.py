"""What the tests of the library and the layer share."""
import collections
import contextlib
import json
import pathlib
import re
import subprocess

import pytest

import support
from support import BIN, BUILD, PROGRAMS, run, wait_for

LAYER = BUILD / "lib/libVkLayer_vkwarm.so"
LIBRARY = BUILD / "lib/libvkwarm.so.0"
VALIDATION = "VK_LAYER_KHRONOS_validation"
APP = "Test game"  # as the test programs call themselves
CAUSES = ["never_seen", "not_primed", "other_driver", "other_profile", "unsupported_struct",
          "rejected"]
# With pipeline libraries, ray tracing and shader objects.
RECENT_RADV = support.RADV if support.MESA >= 25 else support.RADV25
EACH_RADV = list(dict.fromkeys([support.RADV, RECENT_RADV]))


@pytest.fixture(name="daemons")
def paused_daemons(daemons):
    """Daemons that prime only when asked, so that a test knows what is warm at each step."""
    def make(*arguments, start=True, **options):
        daemon = daemons(*arguments, start=False, **options)
        plain_start = daemon.start

        def start_paused():
            plain_start().cli("pause")
            return daemon

        daemon.start = start_paused
        return daemon.start() if start else daemon

    return make


def tsan(env):
    """Drivers are not built for ThreadSanitizer, which then cannot see how they synchronise."""
    return {**env, "TSAN_OPTIONS": "ignore_noninstrumented_modules=1:die_after_fork=0"}


def stack(env, *layers):
    """Adds explicit layers, from the program down. They all lie below the implicit ones."""
    folder = pathlib.Path(env["HOME"]) / "layers"
    folder.mkdir(exist_ok=True)
    for name, path in [("witness", PROGRAMS / "libVkLayer_witness.so"), ("vkwarm", LAYER)]:
        layer = {"name": f"VK_LAYER_TEST_{name}", "type": "GLOBAL", "library_path": str(path),
                 "api_version": "1.3.239", "implementation_version": "1", "description": name}
        (folder / f"{name}.json").write_text(
            json.dumps({"file_format_version": "1.1.2", "layer": layer}))
    names = [name if name == VALIDATION else f"VK_LAYER_TEST_{name}" for name in layers]
    return {**env, "VK_LAYER_PATH": f"{folder}:/usr/share/vulkan/explicit_layer.d",
            "VK_INSTANCE_LAYERS": ":".join(names)}


def complaints(done):
    """The kinds of message that the validation layer printed."""
    return set(re.findall(r"Validation (?:Error|Warning): \[ (\S+) \]", done.stdout + done.stderr))


class Played:
    """One run with a witness on the driver: `cached` and `compiled` are the driver's own word.

    With the layer, `hits` and `misses` are those of the closing line of `vkwarm run`.
    """

    def __init__(self, *command, env, layer=True, app=None, **options):
        log = pathlib.Path(env["HOME"]) / "witness.log"
        log.write_text("")
        wrapper = [BIN / "vkwarm", "run", *(["--app", app] if app else []), "--"] if layer else []
        self.done = run(*wrapper, *command,
                        env=stack({**env, "WITNESS_LOG": str(log)}, "witness"),
                        **options)
        self.lines = [line.strip() for line in self.done.stdout.splitlines() if line]
        seen = collections.Counter(log.read_text().split())
        self.cached, self.compiled, self.refused = seen["cached"], seen["compiled"], seen["refused"]
        if layer:
            self.hits, self.misses = closing_counts(self.done.stderr)


def closing_counts(stderr):
    match = re.match(r"vkwarm: (\d+) hits?, (\d+) miss(?:es)?, .* of compile time saved",
                     stderr.splitlines()[-1])
    assert match, stderr
    return int(match[1]), int(match[2])


def counts(daemon, app):
    entry = next((each for each in daemon.json("apps")["apps"] if each["name"] == app), {})
    return entry.get("total", 0), entry.get("ready", 0)


def settle(daemon, app=APP, total=None):
    """Primes what was recorded, once there are `total` recipes."""
    if total:
        wait_for(lambda: counts(daemon, app)[0] >= total, f"{total} recipes")
    done = daemon.json("prime", "--app", app)
    assert done["ready"] == done["total"] == (total or done["total"]) > 0, done


def primed_unasked(daemon, total, app=APP):
    daemon.cli("resume")
    wait_for(lambda: counts(daemon, app) == (total, total) and not daemon.json("status")["queued"],
             "priming in the background")


def causes(daemon, app=APP):
    """The causes of misses that have happened."""
    stats = daemon.json("stats", "--app", app)
    assert stats["misses"] == sum(stats[cause] for cause in CAUSES)
    return {cause: stats[cause] for cause in CAUSES if stats[cause]}


class Paused:
    """A test program that stops at each `wait` step."""

    def __init__(self, process):
        self.process = process

    def lines(self):
        """What it prints up to the next `wait` or its end."""
        lines = []
        while (line := self.process.stdout.readline()) not in ("waiting\n", ""):
            lines += [line.strip()] if line.strip() else []
        return lines

    def resume(self):
        self.process.stdin.write("\n")
        self.process.stdin.flush()
        return self.lines()


@contextlib.contextmanager
def paused(*command, env):
    with subprocess.Popen([str(word) for word in command], env=env, text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Paused(process)
            assert process.wait(support.TIMEOUT) == 0
        finally:
            process.kill()


def dynamic_names(path, env):
    """The libraries that a shared object needs, and the symbols that it exports."""
    needed = re.findall(r"\(NEEDED\).*\[(.*)\]", run("readelf", "-d", path, env=env).stdout)
    symbols = run("nm", "-D", "--defined-only", "--format=just-symbols", path, env=env).stdout
    runtimes = re.compile(r"lib(a|ub|t)san|ld-linux" if support.SANITIZE else r"$^")
    return [name for name in needed if not runtimes.match(name)], set(symbols.split())
