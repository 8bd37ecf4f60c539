"""An unprivileged user's shell on a system that has a Vulkan driver, and nothing else of use."""
import json
import os
import re
import select
import shutil
import subprocess
import time

from support import DEPS, ROOT, TIMEOUT, wait_for

PACKAGES = ROOT / "build-packages"
ARCHIVE = PACKAGES / "vkwarm-x86_64.tar.gz"
CLEAN = DEPS / "clean"
GAME = PACKAGES / "game"
HOME = "/home/a player's 100% $home"
USER = 4321
TOOLS = {name: value for name, value in os.environ.items() if not name.startswith("VKWARM")}
# By name, so that each architecture finds its own.
DECK = {"LD_PRELOAD": "libamdgpu_noop_drm_shim.so", "AMDGPU_GPU_ID": "vangogh",
        "VK_LOADER_DRIVERS_SELECT": "*radeon*", "MESA_SHADER_CACHE_DISABLE": "true"}
NULL_DEVICE = {**DECK, "LD_PRELOAD": "", "RADV_FORCE_FAMILY": "vangogh"}
# The driver may not compile, so it gives a pipeline only if the layer brought its blob.
PLAY = "modules:0:4"
PLAY_WITHOUT_COMPILING = f"strict {PLAY}"


def created(output):
    """How many pipelines tests/programs/layer/player.c says that it got."""
    return "".join(re.findall(r"^[-+]+$", output, re.M)).count("+")


def code_blocks(page, heading):
    """The blocks under one heading of the manual."""
    section = re.split(r"^#+ ", (ROOT / "docs" / page).read_text(), flags=re.M)
    (text,) = [part for part in section if part.startswith(f"{heading}\n")]
    return re.findall(r"^```\w*\n(.*?)^```", text, re.M | re.S)


def read_only(tree):
    """bwrap's options for the tree as the root, which may still get mount points."""
    options = []
    for entry in sorted(tree.iterdir()):
        if entry.is_symlink():
            options += ["--symlink", os.readlink(entry), f"/{entry.name}"]
        elif entry.name in ("bin", "etc", "lib", "lib64", "sbin", "usr"):
            options += ["--ro-bind", entry, f"/{entry.name}"]
    return options


class Session:
    """All that it starts ends with it. `mounts` are further options for bwrap."""

    def __init__(self, suite, home, *mounts):
        self.home = home
        home.mkdir()
        for path in (ARCHIVE, GAME, PACKAGES / "game32"):
            shutil.copy(path, home)
        shutil.chown(home, USER, USER)
        env = {"HOME": HOME, "PATH": f"{HOME}/.local/bin:/usr/bin:/bin:/usr/sbin",
               "XDG_RUNTIME_DIR": "/tmp", "VKWARM_PATIENCE_MS": "60000",
               **(NULL_DEVICE if suite == "bookworm" else DECK)}
        command = ["bwrap", *read_only(CLEAN / suite), "--dev", "/dev", "--proc", "/proc",
                   "--ro-bind", "/sys", "/sys", "--perms", "1777", "--tmpfs", "/tmp",
                   "--dir", "/home", "--bind", home, HOME, *mounts, "--unshare-pid",
                   "--unshare-net", "--die-with-parent", "--cap-add", "ALL", "--clearenv",
                   *(word for pair in env.items() for word in ("--setenv", *pair)),
                   "chroot", f"--userspec={USER}:{USER}", "--groups=", "/", "dash"]
        self.shell = subprocess.Popen([str(word) for word in command], stdin=subprocess.PIPE,
                                      stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0)

    def __enter__(self):
        self.run("cd")
        return self

    def __exit__(self, *_):
        with self.shell:
            self.shell.kill()

    def run(self, script, status=0):
        """Gives stdout and stderr together."""
        self.shell.stdin.write(f"{{ {script}\n}} </dev/null; echo \"<status $?>\"\n".encode())
        output = ""
        while not (end := re.search(r"<status (\d+)>\n", output)):
            assert select.select([self.shell.stdout], [], [], TIMEOUT)[0], f"{script}\n{output}"
            more = self.shell.stdout.read(65536)
            assert more, f"the shell ended:\n{output}"
            output += more.decode(errors="replace")
        output = output[:end.start()]
        assert status in (None, int(end[1])), f"{script} gave {end[1]}\n{output}"
        return output

    def json(self, words):
        return json.loads(self.run(f"vkwarm {words} --json 2>/dev/null"))

    def wait_until_ready(self, app, count=4):
        def ready():
            return any((entry["name"], entry["total"], entry["ready"]) == (app, count, count)
                       for entry in self.json("apps")["apps"])

        # The daemon compiles at idle priority, so on a busy machine it is slow, and so is this.
        wait_for(lambda: ready() or time.sleep(0.5), f"{app} to be ready", timeout=600)

    def files(self):
        return {str(path.relative_to(self.home)) for path in self.home.rglob("*")
                if path.is_symlink() or not path.is_dir()}
