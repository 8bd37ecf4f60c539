"""The product as it is installed: a moved prefix, the .debs, the units, and use from CMake."""
import os
import re
import shutil
import signal
import socket
import subprocess
import threading

import pytest

import support
from support import BUILD, ROOT, RADV, RADV_SHIM, pick, run

pytestmark = pytest.mark.skipif(bool(support.SANITIZE), reason="packages are of plain builds")
TOOLS = {name: value for name, value in os.environ.items() if not name.startswith("VKWARM_")}
TOOLS["VKWARM_DEPS"] = str(support.DEPS)
EXAMPLE = ROOT / "client/examples/speculative.c"


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    path = tmp_path_factory.mktemp("install") / "a prefix"
    run("cmake", "--install", BUILD, "--prefix", path, env=TOOLS)
    return path


def start_from(daemons, folder, driver=RADV):
    daemon = daemons(driver, start=False)
    daemon.bin = folder
    return daemon.start()


def do_the_main_job(daemon, archive):
    daemon.cli("import", "--app", "a", archive)
    assert daemon.json("prime", "--app", "a")["compiled"] == 8
    assert pick(daemon.json("verify", "--app", "a"), "hits", "misses") == (8, 0)


def run_the_example_twice(daemon, program, **extra):
    assert " 8 shaders generated" in run(program, env={**daemon.env, **extra}).stdout
    for app in daemon.json("apps")["apps"]:
        daemon.cli("prime", "--app", app["name"])
    assert " 0 shaders generated" in run(program, env={**daemon.env, **extra}).stdout


def build_with_cmake(folder, how, *options, targets=("engine",)):
    folder.mkdir()
    shutil.copy(EXAMPLE, folder / "engine.c")
    manual = (ROOT / "docs/install.md").read_text()
    linking = manual.split("FetchContent_MakeAvailable(vkwarm)")[1].split("```")[0]
    (folder / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.20)
        project(engine C)
        {how}
        add_executable(engine engine.c)
        {linking}""")
    run("cmake", "-S", folder, "-B", folder / "build", "-G", "Ninja", *options, env=TOOLS,
        timeout=900)
    run("cmake", "--build", folder / "build", "--target", *targets, env=TOOLS, timeout=900)
    return folder / "build/engine"


def test_a_prefix_works_after_it_is_moved(daemons, sample, tmp_path, display):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "first", env=TOOLS)
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    daemon = start_from(daemons, moved / "bin", RADV_SHIM)
    do_the_main_job(daemon, sample("basic"))

    run("vkcube", "--c", "3", env={**daemon.env, "DISPLAY": display, "VKWARM": "1",
                                   "VKWARM_APP": "cube", "XDG_DATA_DIRS": str(moved / "share")})
    support.wait_for(lambda: "cube" in daemon.cli("apps").stdout, "the layer's recording")

    (package,) = moved.rglob("vkwarm.pc")
    libraries = package.parent.parent
    flags = run("pkg-config", "--cflags", "--libs", "vkwarm", "vulkan",
                env={**TOOLS, "PKG_CONFIG_PATH": str(package.parent)}).stdout.split()
    run("cc", EXAMPLE, "-o", tmp_path / "engine", *flags, env=TOOLS)
    assert "[libvkwarm.so.0]" in run("readelf", "-d", tmp_path / "engine", env=TOOLS).stdout
    run_the_example_twice(daemon, tmp_path / "engine", LD_LIBRARY_PATH=str(libraries))
    for compiler, language, standard in [("cc", "c", "c99"), ("c++", "c++", "c++11")]:
        run(compiler, "-x", language, f"-std={standard}", "-Wall", "-Wextra", "-pedantic",
            "-Werror", "-o", tmp_path / "header", "-", *flags, env=TOOLS,
            input="#include <vkwarm.h>\nint main(void) { return !vkwarm_version(); }\n")

    program = build_with_cmake(tmp_path / "project", "find_package(vkwarm 0.1 REQUIRED)",
                               f"-DCMAKE_PREFIX_PATH={moved}")
    assert " 0 shaders generated" in run(program, env=daemon.env).stdout


def test_the_debs(daemons, sample, tmp_path):
    run(ROOT / "deploy/debian/build", BUILD, tmp_path, env=TOOLS)
    debs = {deb.name.split("_")[0]: deb for deb in tmp_path.glob("*.deb")}
    depends = {name: run("dpkg-deb", "--field", deb, "Depends", env=TOOLS).stdout
               for name, deb in debs.items()}
    assert "vkwarm-layer" in depends["vkwarm"] and "librocksdb" in depends["vkwarm"]
    assert re.fullmatch(r"libc6 \(>= 2\.\d+\), libvulkan1\n", depends["vkwarm-layer"])
    root = tmp_path / "root"
    for name in ("vkwarm", "vkwarm-layer"):
        run("dpkg-deb", "--extract", debs.pop(name), root, env=TOOLS)
    assert os.listdir(root) == ["usr"] and not list(root.rglob("vkwarm-fleet*"))
    unit = (root / "usr/lib/systemd/system/vkwarmd.service").read_text()
    assert 'ExecStart="/usr/bin/vkwarmd"' in unit
    do_the_main_job(start_from(daemons, root / "usr/bin"), sample("basic"))

    for deb in debs.values():
        run("dpkg-deb", "--extract", deb, root, env=TOOLS)
    assert (root / "usr/bin/vkwarm-fleet").exists()
    for name in ("libVkLayer_vkwarm.so", "libvkwarm.so", "pkgconfig/vkwarm.pc"):
        assert (root / support.SYSTEM_LIB.relative_to("/") / name).exists()


def test_the_installed_manual_has_no_dead_link(prefix):
    manual = prefix / "share/doc/vkwarm"
    links = [(page, link) for page in manual.rglob("*.md")
             for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert len(links) > 50
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
    assert (manual / "examples/speculative.c").read_text() == EXAMPLE.read_text()


def test_fetch_content_from_a_clone(daemons, sample, tmp_path):
    support.require((ROOT / ".git").exists(), "a git checkout")
    commit = run("git", "-C", ROOT, "rev-parse", "HEAD", env=TOOLS).stdout.strip()
    fetch = f"""
        include(FetchContent)
        FetchContent_Declare(vkwarm GIT_REPOSITORY "file://{ROOT}" GIT_TAG {commit})
        FetchContent_MakeAvailable(vkwarm)"""
    program = build_with_cmake(tmp_path / "project", fetch,
                               targets=("engine", "vkwarm", "vkwarmd", "vkwarm-worker"))
    daemon = start_from(daemons, program.parent / "_deps/vkwarm-build/bin")
    do_the_main_job(daemon, sample("basic"))
    run_the_example_twice(daemon, program)


def test_manual_pages(prefix):
    for page, words in [("man1/vkwarm.1", "--strict"), ("man8/vkwarmd.8", "--state-dir"),
                        ("man8/vkwarm-fleet.8", "--keep-hours")]:
        done = run("man", "--warnings", "-l", prefix / "share/man" / page,
                   env={**TOOLS, "LC_ALL": "C", "MANWIDTH": "120"})
        assert words in done.stdout and not done.stderr


@pytest.mark.parametrize("line, offered", [
    ("vkwarm pr", "prime prefetch"),
    ("vkwarm verify --app a --st", "--strict"),
    ("vkwarm export --format v", "vkcache"),
    ("vkwarm import --app a fil", ""),
    ("vkwarmd --state", "--state-dir"),
    ("vkwarmd --no-c", "--no-compile"),
    ("vkwarmd --sandbox = sy", "system-calls"),
    ("vkwarm quarantine cl", "clear"),
    ("vkwarm run game --qu", ""),
    ("vkwarm-fleet invite dir --role re", "reader reporter"),
    ("vkwarm-fleet inv", "invite"),
    ("vkwarm-fleet invite dir --ro", "--role"),
])
def test_completion(prefix, env, line, offered):
    script = prefix / "share/bash-completion/completions" / line.split()[0]
    done = run("bash", "-c", '. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _vkwarm; '
               'echo "${COMPREPLY[*]}"', script, *line.split(), env=env)
    assert done.stdout.strip() == offered


def offered_by_zsh(share, line):
    """Its completion functions need a terminal, so one that prints stands in for _describe."""
    return ["zsh", "-fc", '_describe() { print -rl -- "${(@P)2}" }; words=("$@"); CURRENT=$#; '
            'f() { . "$1" }; f "$0"', share / "zsh/vendor-completions/_vkwarm", *line.split()]


def offered_by_fish(share, line):
    return ["fish", "-Nc", "source $argv[1]; complete -C $argv[2]",
            share / "fish/vendor_completions.d/vkwarm.fish", line]


def offered_by_bash(share, line):
    return ["bash", "-c", '. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _vkwarm; '
            'eval "printf \'%s\\n\' ${COMPREPLY[*]}"', share / "bash-completion/completions/vkwarm",
            *line.split()]


@pytest.mark.parametrize("shell", [offered_by_bash, offered_by_zsh, offered_by_fish])
def test_app_names_are_completed_and_stay_text(prefix, env, daemons, sample, tmp_path, shell):
    name = "my game $(touch x)"
    daemon = daemons()
    for app in (name, "other"):
        daemon.cli("import", "--app", app, sample(1))
    done = run(*shell(prefix / "share", "vkwarm prime --app m"), cwd=tmp_path,
               env={**daemon.env, "PATH": env["PATH"]})
    assert done.stdout.splitlines() == [name] and not (tmp_path / "x").exists()


@pytest.mark.parametrize("scope", ["system", "user"])
def test_systemd_accepts_the_units(prefix, env, scope):
    units = sorted((prefix / "lib/systemd" / scope).iterdir())
    done = run("systemd-analyze", f"--{scope}", "verify", *units,
               env={**env, "MANPATH": str(prefix / "share/man")})
    assert "vkwarm" not in done.stdout + done.stderr


@pytest.mark.parametrize("name", ["vkwarmd.service", "vkwarm-fleet.service"])
def test_exposure_is_2_or_less(prefix, env, name):
    report = run("systemd-analyze", "security", "--offline=true",
                 prefix / "lib/systemd/system" / name, env=env).stdout
    assert float(re.search(r"Overall exposure level for \S+: ([\d.]+)", report).group(1)) <= 2.0


def test_users_and_folders(prefix, env, tmp_path):
    (tmp_path / "etc").mkdir()
    made = run("systemd-sysusers", "--dry-run", f"--root={tmp_path}",
               *(prefix / "lib/sysusers.d").iterdir(), env=env).stderr
    for name in ("vkwarmd.service", "vkwarm-fleet.service"):
        user = re.search(r"^User=(.*)", (prefix / "lib/systemd/system" / name).read_text(), re.M)
        assert f"Creating user '{user.group(1)}'" in made
    assert "Creating group 'render'" in made


@pytest.fixture
def notifications(tmp_path):
    """What arrives on a NOTIFY_SOCKET. A thread reads it, as a full one would block the sender."""
    heard = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))

        def listen():
            while message := manager.recv(4096):
                heard.append(message.decode())

        listener = threading.Thread(target=listen)
        listener.start()
        yield heard
        manager.shutdown(socket.SHUT_RD)
        listener.join()


def test_socket_activation_and_notifications(daemons, notifications, tmp_path):
    def expect(*words):
        support.wait_for(lambda: all(word in "".join(notifications) for word in words), words)
        notifications.clear()

    daemon = daemons(start=False)
    second = tmp_path / "second"
    env = {**daemon.env, "NOTIFY_SOCKET": tmp_path / "notify", "WATCHDOG_USEC": 200000}
    with open(daemon.folder / "log", "w") as log:
        daemon.process = subprocess.Popen(
            ["systemd-socket-activate", "-l", daemon.socket, "-l", second,
             *(f"--setenv={name}={value}" for name, value in env.items()),
             support.BIN / "vkwarmd", "--state-dir", daemon.state], env=daemon.env, stderr=log)
    support.wait_for(lambda: f"Listening on {second}" in daemon.log(), "the sockets")
    assert not daemon.state.exists()
    daemon.cli("status", "--socket", second)
    expect("READY=1", "STATUS=", "WATCHDOG=1")
    daemon.process.send_signal(signal.SIGHUP)
    expect("RELOADING=1", "READY=1")
    daemon.cli("status")
    daemon.stop()
    expect("STOPPING=1")
    assert daemon.socket.exists(), "the socket is systemd's, and stays"
