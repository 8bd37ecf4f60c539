"""What the end-to-end tests share: where things are, drivers, and a daemon to talk to."""
import dataclasses
import json
import os
import pathlib
import platform
import re
import signal
import subprocess
import time

import pytest

from ports import free_port  # noqa: F401

ROOT = pathlib.Path(__file__).resolve().parents[2]
BUILD = pathlib.Path(os.environ.get("VKWARM_BUILD", ROOT / "build")).resolve()
DEPS = pathlib.Path(os.environ.get("VKWARM_DEPS", ROOT / ".deps")).resolve()
CORPUS = pathlib.Path(os.environ.get("VKWARM_CORPUS", ROOT.parent / "shared/corpus")).resolve()
BIN = BUILD / "bin"
PROGRAMS = BUILD / "tests"
SYSTEM_LIB = next(path for path in map(pathlib.Path, [
    f"/usr/lib/{platform.machine()}-linux-gnu", "/usr/lib64", "/usr/lib"]) if path.exists())
MESA25_LIB = DEPS / f"mesa25/usr/lib/{platform.machine()}-linux-gnu"
TIMEOUT = 180  # seconds; only a hang reaches it


def build_setting(name):
    cache = (BUILD / "CMakeCache.txt").read_text()
    return re.search(rf"^{name}:\w+=(.*)$", cache, re.MULTILINE).group(1)


SANITIZE = build_setting("VKWARM_SANITIZE")
# gcc's runtime, which must come before any other library in a process that has sanitized code.
ASAN = subprocess.check_output(
    [build_setting("CMAKE_C_COMPILER"), "-print-file-name=libasan.so"],
    text=True).strip() if "address" in SANITIZE else ""
SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|SUMMARY): \w+Sanitizer|: runtime error: ")


def require(present, what):
    """Skips a test that lacks something, except in CI, where nothing may go untested."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def wait_for(condition, what="the condition", timeout=60):
    """Returns the first true value of condition()."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def system_mesa():
    """The major version of the system's Mesa: 22 on Debian 12, 25 on Debian 13, 26 on unstable."""
    library = SYSTEM_LIB / "libvulkan_radeon.so"
    found = library.exists() and re.search(rb"Mesa (\d\d)\.\d", library.read_bytes())
    return int(found[1]) if found else 22


MESA = system_mesa()
# For each driver: its manifest, its DRM shim, and the variable that tells the shim which GPU to be.
DRIVERS = {
    "radv": ("radeon", "libamdgpu_noop_drm_shim.so", "AMDGPU_GPU_ID"),
    "anv": ("intel", "libi915_shim.so", "I915_STUB_ID"),
    "nvk": ("nouveau", "libnouveau_noop_drm_shim.so", "NOUVEAU_CHIPSET"),
    "turnip": ("freedreno", "libfreedreno_noop_drm_shim.so", "FD_GPU_ID"),
}


def find_file(name, *folders):
    found = [path for folder in folders for path in sorted(folder.glob(name))]
    require(found, f"{name}; run deploy/setup --tests")
    return found[0]


@dataclasses.dataclass(frozen=True)
class Driver:
    """A driver of one Mesa version, on a DRM shim or RADV's null device. Version 0 is lavapipe."""
    version: int
    gpu: str = "vangogh"
    shim: bool = False
    name: str = "radv"

    def __str__(self):
        if not self.version:
            return "lavapipe"
        return f"{self.name}{self.version}-{self.gpu}{'-shim' * self.shim}"

    @property
    def unpacked(self):
        """On Debian 12, deploy/setup puts RADV 25 beside the system's drivers."""
        return (self.name, self.version) == ("radv", 25) and MESA < 25

    @property
    def available(self):
        """26 stands for every later version too, as Debian unstable moves on."""
        return self.version in (0, min(MESA, 26)) or self.unpacked

    def env(self):
        if not self.available:
            pytest.skip(f"needs Mesa {self.version}, and this system has {MESA}")
        manifest, shim, gpu_variable = DRIVERS[self.name]
        if self.unpacked:
            env = {"VK_ICD_FILENAMES": str(find_file("radeon_icd.json", DEPS / "mesa25")),
                   "LD_LIBRARY_PATH": str(MESA25_LIB)}
        else:
            folder = pathlib.Path("/usr/share/vulkan/icd.d")
            stem = f"{manifest if self.version else 'lvp'}_icd"
            native = folder / f"{stem}.{platform.machine()}.json"
            env = {"VK_ICD_FILENAMES":
                   str(native if native.exists() else find_file(f"{stem}.json", folder))}
        if self.shim:
            shim = find_file(shim, PROGRAMS, SYSTEM_LIB, MESA25_LIB)
            env.update({gpu_variable: self.gpu}, LD_PRELOAD=f"{ASAN} {shim}".strip(),
                       MESA_VK_WSI_DEBUG="sw,linear")
            if ASAN:
                # ASan's symbolizer wakes the shim before there is an environment to read, and the
                # shim then plays its default GPU.
                env["ASAN_OPTIONS"] = "symbolize=0"
        elif self.version:
            env["RADV_FORCE_FAMILY"] = self.gpu
        return env


RADV22 = Driver(22)
RADV25 = Driver(25)
RADV22_SHIM = Driver(22, shim=True)
RADV25_SHIM = Driver(25, shim=True)
ANV22 = Driver(22, "9a49", shim=True, name="anv")
RADV26 = Driver(26, shim=True)  # Mesa 26 has no null device
ANV26 = Driver(26, "9a49", shim=True, name="anv")
NVK26 = Driver(26, "174", shim=True, name="nvk")
TURNIP26 = Driver(26, "750", shim=True, name="turnip")
MESA26 = [RADV26, ANV26, NVK26, TURNIP26]
LAVAPIPE = Driver(0)
# The system's own RADV, for tests that any driver will do for. Programs that draw need the shim.
RADV = Driver(min(MESA, 26), shim=MESA >= 26)
RADV_SHIM = dataclasses.replace(RADV, shim=True)


# RADV 22 compiles its own internal shaders for every device, for 0.4 s, until it has saved them in
# this file. It holds no program's pipelines, so each test starts with the first daemon's copy.
BUILT_IN = "radv_builtin_shaders64"
built_in = {}


def environment(home, driver=None, **extra):
    """A whole environment with nothing of the user's in it, and the driver's disk cache off.

    An extra value of None takes a variable out.
    """
    env = {
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "HOME": home,
        "LANG": "C.UTF-8",
        "MESA_SHADER_CACHE_DISABLE": "true",
        "VKWARM_SOCKET": home / "no-daemon",
        # A busy test machine can keep a healthy daemon silent for longer than a game would wait.
        "VKWARM_PATIENCE_MS": 60000,
        "LSAN_OPTIONS": f"suppressions={ROOT}/tests/e2e/leaks.supp:print_suppressions=0",
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "TSAN_OPTIONS": f"suppressions={ROOT}/tests/e2e/races.supp",
        "ASAN_OPTIONS": "handle_segv=0",  # some tests crash a driver, and expect just that
    }
    for name in ("RUNTIME_DIR", "CACHE_HOME", "CONFIG_HOME", "DATA_HOME", "STATE_HOME"):
        env[f"XDG_{name}"] = home / name.lower()
        env[f"XDG_{name}"].mkdir(mode=0o700, parents=True, exist_ok=True)
    if driver and (saved := built_in.get((driver.version, driver.gpu))):
        (env["XDG_CACHE_HOME"] / BUILT_IN).write_bytes(saved)
    env.update(driver.env() if driver else {}, **extra)
    return {name: str(value) for name, value in env.items() if value is not None}


def foreign(env):
    """The environment for a program that we did not build, but that loads our layer or library."""
    if not ASAN:
        return env
    preload = [ASAN] + [name for name in env.get("LD_PRELOAD", "").split() if name != ASAN]
    return {**env, "LD_PRELOAD": " ".join(preload),
            "ASAN_OPTIONS": f"{env.get('ASAN_OPTIONS', '')}:detect_leaks=0"}


def run(*command, env, status=0, **options):
    """Runs to the end, and checks the exit status (unless None) and that no sanitizer spoke."""
    options = {"text": True, "errors": "replace", "timeout": TIMEOUT, **options}
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run([str(word) for word in command], env=env, capture_output=True, **options)
    assert not SANITIZER_REPORT.search(str(done.stderr)), done.stderr
    assert status in (None, done.returncode), (
        f"{done.args} gave {done.returncode}, not {status}\n{done.stdout}\n{done.stderr}")
    return done


class Daemon:
    """A vkwarmd with a folder of its own. `env` is its environment, and its clients'.

    Between a stop and a start, `flags` and `env` may be changed; use() changes the driver.
    """

    def __init__(self, folder, driver=RADV, flags=(), env=None):
        self.bin = BIN
        self.folder = folder
        self.state = folder / "state"
        self.socket = folder / "socket"
        self.flags = list(flags)
        self.extra = {"VKWARM_SOCKET": self.socket, **(env or {})}
        self.process = None
        self.use(driver)

    def use(self, driver):
        self.driver = driver
        self.env = environment(self.folder / "home", driver, **self.extra)

    def start(self, wrapper=(), **options):
        """`wrapper` is a command that execs the daemon. `options` are for Popen."""
        command = [*wrapper, self.bin / "vkwarmd", "--state-dir", self.state,
                   "--listen", f"unix:{self.socket}", *self.flags]
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                [str(word) for word in command], env=self.env, stdin=subprocess.DEVNULL,
                stdout=log, stderr=log, **options)
        wait_for(self.answers, "the daemon to answer")
        saved = pathlib.Path(self.env["XDG_CACHE_HOME"]) / BUILT_IN
        if self.driver and self.driver.version == 22 and saved.exists():
            built_in.setdefault((22, self.driver.gpu), saved.read_bytes())
        return self

    def answers(self):
        assert self.process.poll() is None, f"the daemon ended:\n{self.log()}"
        return self.cli("status", status=None).returncode == 0

    def end(self, signal_number):
        process, self.process = self.process, None
        process.send_signal(signal_number)
        try:
            return process.wait(TIMEOUT)
        finally:
            process.kill()

    def stop(self):
        assert self.end(signal.SIGTERM) == 0, self.log()
        assert not SANITIZER_REPORT.search(self.log()), self.log()

    def kill(self):
        self.end(signal.SIGKILL)

    def restart(self, driver=None):
        self.stop()
        if driver:
            self.use(driver)
        return self.start()

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def cli(self, *words, status=0, env=None, **options):
        """Runs vkwarm, with `env` added to the environment."""
        return run(self.bin / "vkwarm", *words, env={**self.env, **(env or {})}, status=status,
                   **options)

    def json(self, command, *words, **options):
        """The object that `vkwarm COMMAND --json WORDS...` prints."""
        return json.loads(self.cli(command, "--json", *words, **options).stdout)


def pick(result, *names):
    """Some fields of a JSON object, to compare in one assertion."""
    return tuple(result[name] for name in names)
