"""The processes that the rows are made of. All that a Rig starts ends with it."""
import contextlib
import dataclasses
import json
import os
import pathlib
import platform
import re
import resource
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

from drivers import Driver
from ports import free_port

ROOT = pathlib.Path(__file__).resolve().parents[2]
APP = "game"
TIMEOUT = 3600  # seconds; only a hang reaches it
QUIET = 4.0  # seconds after its last write by which a daemon has tidied up

Env = dict[str, str]
Result = dict[str, Any]


class Failure(Exception):
    """What was measured is not what was meant."""


def expect(condition: object, problem: str) -> None:
    if not condition:
        raise Failure(problem)


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        expect(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(0.02)


def listens(place: pathlib.Path | int) -> bool:
    with socket.socket(socket.AF_INET if isinstance(place, int) else socket.AF_UNIX) as probe:
        return probe.connect_ex(("127.0.0.1", place) if isinstance(place, int) else str(place)) == 0


def run(*command: object, env: Env, status: int = 0) -> Result:
    """The JSON object that it prints, if it does, with its `seconds` and its `peak` memory."""
    words = [str(word) for word in command]
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        start = time.perf_counter()
        process = subprocess.Popen(words, env=env, stdin=subprocess.DEVNULL, stdout=stdout,
                                   stderr=stderr)
        watchdog = threading.Timer(TIMEOUT, process.kill)
        watchdog.start()
        try:
            _, ending, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            process.returncode = os.waitstatus_to_exitcode(ending)
        finally:
            watchdog.cancel()
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        output, errors = (file.read().decode(errors="replace") for file in (stdout, stderr))
    expect(process.returncode == status,
           f"{' '.join(words)} gave {process.returncode}\n{output[-2000:]}{errors[-2000:]}")
    return {**(json.loads(output) if output.startswith("{") else {}), "seconds": seconds,
            "peak": usage.ru_maxrss * 1024}


def disk_usage(folder: pathlib.Path) -> int:
    return int(subprocess.check_output(["du", "-sB1", folder]).split()[0])


@dataclasses.dataclass(frozen=True)
class Options:
    build: pathlib.Path
    deps: pathlib.Path
    scratch: pathlib.Path
    archives: list[pathlib.Path]  # most rows use only the first
    fossilize: pathlib.Path | None
    rounds: int
    shrink: int
    drivers: list[Driver]  # most rows use only the first
    modes: list[str]
    picture: pathlib.Path | None
    release: pathlib.Path | None  # its build folder

    def path(self) -> str:
        """The system's servers, else those that deploy/setup unpacked for the tests."""
        unpacked = self.deps / "servers/usr"
        return f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:{unpacked}/bin:{unpacked}/sbin"

    def libraries(self, folder: str) -> str:
        return str(self.deps / f"{folder}/usr/lib/{platform.machine()}-linux-gnu")


class Process:
    """Runs until it is stopped. One that `talks` answers each line with a JSON object."""

    def __init__(self, bench: "Rig", *command: object, env: Env, talks: bool = False):
        self.log = bench.path("log")
        with open(self.log, "wb") as log:
            self.process = subprocess.Popen(
                [str(word) for word in command], env=env, text=True, stderr=log,
                stdin=subprocess.PIPE if talks else subprocess.DEVNULL,
                stdout=subprocess.PIPE if talks else log)
        bench.callback(self.stop)

    def check(self) -> bool:
        expect(self.process.poll() is None,
               f"{self.process.args!r} ended\n{self.log.read_text(errors='replace')[-2000:]}")
        return True

    def wait_to_listen(self, place: pathlib.Path | int) -> None:
        wait_for(lambda: self.check() and listens(place), f"{place} to listen")

    def ask(self, *words: object) -> Result:
        assert self.process.stdin and self.process.stdout
        with contextlib.suppress(BrokenPipeError):
            print(*words, file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            self.process.wait()
            self.check()
        return dict(json.loads(line))

    def memory(self, field: str) -> int:
        """VmRSS is resident now, and VmHWM the most since forget_peak."""
        status = pathlib.Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024

    def cpu_seconds(self) -> float:
        """Without its children's."""
        return time.clock_gettime(~self.process.pid << 3 | 2)  # as clock_getcpuclockid names it

    def forget_peak(self) -> None:
        pathlib.Path(f"/proc/{self.process.pid}/clear_refs").write_text("5")

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(60)
        finally:
            self.process.kill()


class Daemon(Process):
    def __init__(self, bench: "Rig", *flags: object, driver: Driver | None = None):
        self.bench = bench
        self.state = bench.path("state")
        address = bench.path("socket")
        self.env = bench.env(driver, VKWARM_SOCKET=str(address))
        super().__init__(bench, bench.bin / "vkwarmd", "--state-dir", self.state, "--listen",
                         f"unix:{address}", "--workers", 2, *flags, env=self.env)
        self.wait_to_listen(address)
        expect(self.cli("status")["devices"], f"{driver or bench.driver} does not start")

    def cli(self, command: str, *words: object) -> Result:
        return run(self.bench.bin / "vkwarm", command, "--json", *words, env=self.env)

    def add(self, archive: pathlib.Path, app: str = APP) -> Result:
        return self.cli("import", "--app", app, archive)

    def make_ready(self, command: str) -> Result:
        """`prime` or `prefetch`, which must leave nothing out."""
        result = self.cli(command, "--app", APP)
        expect(result["ready"] == result["total"] > 0, f"{command} gave {result}")
        return result

    def layered(self, env: Env | None = None) -> Env:
        """What `vkwarm run` would give a program."""
        return {**self.env, **(env or {}), "VKWARM": "1", "VKWARM_APP": APP,
                "XDG_DATA_DIRS": f"{self.bench.options.build}/share:/usr/share"}

    def discard(self) -> float:
        """Gives the CPU time of its whole life, with its workers'."""
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        self.stop()
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        shutil.rmtree(self.state)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


class Fleet(Process):
    def __init__(self, bench: "Rig"):
        self.bench = bench
        self.folder = bench.path("fleet")
        self.port = free_port()
        self.cli("init", "--url", f"https://127.0.0.1:{self.port}")
        super().__init__(bench, bench.bin / "vkwarm-fleet", "serve", self.folder, "--listen",
                         f"127.0.0.1:{self.port}", env=bench.plain_env())
        self.wait_to_listen(self.port)

    def cli(self, command: str, *words: object) -> Result:
        return run(self.bench.bin / "vkwarm-fleet", command, self.folder, *words,
                   env=self.bench.plain_env())

    def invite(self, role: str) -> pathlib.Path:
        path = self.bench.path(role)
        self.cli("invite", "--role", role, "--name", path.name, "-o", path)
        return path

    def member(self, role: str, *join_flags: object, driver: Driver | None = None) -> Daemon:
        """Only a builder compiles."""
        daemon = Daemon(self.bench, *([] if role == "builder" else ["--no-compile"]),
                        driver=driver)
        daemon.cli("join", self.invite(role), *join_flags)
        return daemon

    def publish_synthetic(self, daemon: Daemon, size: int) -> int:
        """Random bytes, as the blobs of all that the fleet lacks for the daemon's target."""
        return int(run(self.bench.programs / "bench_publish", self.invite("builder"), APP, size,
                       env=daemon.env)["published"])

    def discard(self) -> None:
        self.stop()
        shutil.rmtree(self.folder)


class Rig(contextlib.ExitStack):
    def __init__(self, options: Options, folder: pathlib.Path):
        super().__init__()
        self.options = options
        self.folder = folder
        self.bin = options.build / "bin"
        self.programs = options.build / "tests"
        self.archive = options.archives[0]
        self.driver = options.drivers[0]
        self.rounds = options.rounds
        self.paths = 0

    def path(self, name: str) -> pathlib.Path:
        """One that nothing has yet."""
        self.paths += 1
        return self.folder / f"{name}{self.paths}"

    def sized(self, size: int) -> int:
        return max(size // self.options.shrink, 1)

    def settle(self) -> None:
        time.sleep(QUIET / self.options.shrink)

    def plain_env(self, **extra: str) -> Env:
        """Nothing of the user's."""
        return {"PATH": self.options.path(), "HOME": str(self.folder),
                "XDG_RUNTIME_DIR": str(self.folder), "XDG_CACHE_HOME": str(self.folder),
                "VKWARM_PATIENCE_MS": "60000",  # a slow daemon must cost time, not lose recipes
                "ASAN_OPTIONS": "detect_leaks=0:verify_asan_link_order=0:symbolize=0", **extra}

    def env(self, driver: Driver | None = None, **extra: str) -> Env:
        """With a driver, whose disk cache is off."""
        return self.plain_env(**(driver or self.driver).env, MESA_SHADER_CACHE_DISABLE="true",
                              **extra)

    def serve(self, *command: object, at: pathlib.Path | int) -> None:
        """Starts a peer's server."""
        env = self.plain_env(LD_LIBRARY_PATH=self.options.libraries("servers"))
        Process(self, *command, env=env).wait_to_listen(at)

    def mesa_cache(self) -> Env:
        """To add to an environment: the driver's disk cache on, and empty."""
        return {"MESA_SHADER_CACHE_DISABLE": "false",
                "MESA_SHADER_CACHE_DIR": str(self.path("mesa"))}

    def vary(self, first: int, count: int, *mode: str) -> pathlib.Path:
        """An archive; see vary.c."""
        path = self.path("archive")
        if "apart" in mode:
            path.mkdir()
        run(self.programs / "bench_vary", self.archive, path, first, count, *mode,
            env=self.plain_env())
        return path

    def game(self, archive: pathlib.Path, *flags: object, env: Env) -> Result:
        """See game.c. With -r, the driver must have compiled nothing."""
        result = run(self.programs / "bench_game", *flags, archive, env=env)
        expect(not result["refused"], f"the driver had to compile {result['refused']} pipelines")
        return result
