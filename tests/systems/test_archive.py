"""The archive, for a user who is not root and has no compiler."""
import re

import pytest

from clean_root import ARCHIVE, CLEAN, HOME, PLAY, PLAY_WITHOUT_COMPILING, code_blocks, created
from support import ROOT, run

UNPACK = "tar -xf vkwarm-x86_64.tar.gz"
EVERY_GAME = ".config/environment.d/60-vkwarm.conf"
DAEMONS = "for p in /proc/[0-9]*; do readlink $p/exe; done 2>/dev/null; true"


def daemons(session):
    return [line for line in session.run(DAEMONS).splitlines() if "/vkwarmd" in line]


@pytest.mark.parametrize("suite", ["bookworm", "trixie", "sid"])
def test_from_the_archive_to_a_warm_game_as_the_manual_says(sessions, suite):
    for name in ("rocksdb", "protobuf-c", "uv", "websockets", "curl", "json-c", "inih"):
        assert not list((CLEAN / suite).rglob(f"lib{name}.so*"))
    user = sessions(suite)
    before = user.files()
    install, launch_options = code_blocks("desktop.md", "Playing")[:2]
    said = user.run(install)
    assert re.search(r"^ok +layer", said, re.M) and re.search(r"^ok +sandbox +seccomp", said, re.M)
    user.run("rm -r vkwarm")

    def play(steps):
        return created(user.run(launch_options.replace("%command%", f"./game {steps}")))

    assert play(PLAY) == 4
    user.wait_until_ready("Test game")
    assert play(PLAY_WITHOUT_COMPILING) == 4
    assert created(user.run(f"./game {PLAY_WITHOUT_COMPILING}")) == 0

    playing = (ROOT / "docs/desktop.md").read_text().split("\n## ")[1]
    table = re.findall(r"^\|.*\| `(vkwarm [^`]*)` \|$", playing, re.M)
    assert len(table) > 5
    for command in sorted(table, key=lambda command: ("--remove" in command, " pin " in command)):
        user.run(command.replace("GAME", "'Test game'"))
    assert not daemons(user)
    left = user.files() - before
    assert left and [name for name in left if not name.startswith(
        (".local/state/vkwarm", ".config/vkwarm/", ".cache/"))] == []


def test_only_glibc_and_the_loader_come_from_the_system(sessions):
    user = sessions("bookworm")
    user.run(UNPACK)
    for path in ("bin/vkwarm", "bin/vkwarmd", "bin/vkwarm-fleet", "libexec/vkwarm/vkwarm-worker",
                 "lib/x86_64-linux-gnu/libVkLayer_vkwarm.so", "lib/x86_64-linux-gnu/libvkwarm.so"):
        found = re.findall(r"(\S+) => (.*)", user.run(
            f"LD_LIBRARY_PATH=/usr/lib/x86_64-linux-gnu /lib64/ld-linux-x86-64.so.2 --list "
            f"vkwarm/{path}"))
        system = {name.split(".")[0] for name, place in found if "vkwarm-bundled" not in place}
        assert {"libc"} <= system <= {"libc", "libm", "libpthread", "libresolv", "libvulkan"}, path
        # A driver or a game must never get a library of ours in place of the system's.
        assert path.startswith("bin/") or len(system) == len(found)


def test_an_update_keeps_the_store_and_the_choice_and_removal_puts_files_back(sessions):
    user = sessions("trixie")
    user.run(f"{UNPACK} && mkdir -p .local/bin && echo mine > .local/bin/vkwarmd")
    assert "vkwarmd.before-setup" in user.run("vkwarm/bin/vkwarm setup --every-game")
    user.run(f"env $(cat {EVERY_GAME}) ./game {PLAY}")
    user.wait_until_ready("Test game")

    for setup in ("vkwarm/bin/vkwarm setup", "vkwarm setup"):
        user.run(setup)
        assert daemons(user) == [f"{HOME}/.local/lib/vkwarm/bin/vkwarmd"]
        assert created(user.run(f"env $(cat {EVERY_GAME}) ./game {PLAY_WITHOUT_COMPILING}")) == 4

    user.run("chmod 0 vkwarm/libexec/vkwarm/vkwarm-worker")
    assert "vkwarm-worker: Permission denied" in user.run("vkwarm/bin/vkwarm setup", status=1)
    user.run("vkwarm doctor")
    assert not (user.home / ".local/lib/vkwarm.new").exists()

    user.run("vkwarm setup --no-every-game")
    assert EVERY_GAME not in user.files()
    for _ in range(2):
        user.run("vkwarm/bin/vkwarm setup --remove")
        assert (user.home / ".local/bin/vkwarmd").read_text() == "mine\n"


def test_a_folder_that_is_not_ours_is_left_alone(sessions):
    user = sessions("trixie")
    user.run(f"{UNPACK} && mkdir -p .local/lib/vkwarm && echo mine > .local/lib/vkwarm/notes")
    assert "is in the way" in user.run("vkwarm/bin/vkwarm setup", status=1)
    user.run("vkwarm/bin/vkwarm setup --remove")
    assert user.run("cat .local/lib/vkwarm/notes") == "mine\n"


def test_under_systemd_the_service_is_enabled_and_disabled(tmp_path):
    """No manager runs here. Unit files are handled by the real systemctl; the rest is noted."""
    home = tmp_path / "a home"
    home.mkdir()
    (tmp_path / "systemctl").write_text("""#!/bin/sh
        case $2 in
        enable | disable) SYSTEMD_OFFLINE=1 exec /usr/bin/systemctl "$@" ;;
        restart | stop) echo "$*" >> "$HOME/asked" ;;
        esac""")
    (tmp_path / "systemctl").chmod(0o755)
    env = {"HOME": str(home), "PATH": f"{tmp_path}:/usr/bin", "XDG_RUNTIME_DIR": str(tmp_path)}
    run("tar", "-xf", ARCHIVE, "-C", tmp_path, env=env)
    said = run(tmp_path / "vkwarm/bin/vkwarm", "setup", env=env, status=1).stdout
    assert re.search(r"^failed +socket", said, re.M), "doctor has the last word"
    units = home / ".config/systemd/user"
    for link in ("default.target.wants/vkwarmd.service", "sockets.target.wants/vkwarmd.socket"):
        assert (units / link).exists()
    checked = run("systemd-analyze", "--user", "--man=no", "verify", "vkwarmd.service", env=env)
    assert "vkwarm" not in checked.stdout + checked.stderr

    run(home / ".local/bin/vkwarm", "setup", "--remove", env=env)
    assert (home / "asked").read_text().splitlines() == [
        "--user restart vkwarmd.service", "--user stop vkwarmd.socket vkwarmd.service"]
    assert [path.name for path in home.rglob("*") if not path.is_dir()] == ["asked"]
