"""Places where a program has a driver that the daemon cannot load, and a home of its own."""
import json
import pathlib
import shutil

import support
from client_support import APP, closing_counts
from support import BIN, PROGRAMS, Daemon, Driver, run

PLAYER = PROGRAMS / "player"
OTHER_GPU = Driver(support.RADV.version, "navi21", support.RADV.shim)


class Place:
    """Another environment on the daemon's machine, with the driver's disk cache off."""

    def __init__(self, daemon: Daemon, name: str = "place", driver: Driver = OTHER_GPU):
        self.daemon = daemon
        self.home = daemon.folder / name
        self.use(driver)

    def use(self, driver: Driver) -> None:
        self.env = support.environment(self.home, driver, VKWARM_SOCKET=self.daemon.socket)

    def wrapper(self) -> list:
        return []

    def run(self, *command, env: dict | None = None, **options):
        return run(*self.wrapper(), *command, env={**self.env, **(env or {})}, **options)

    def cli(self, *words, **options):
        return self.run(BIN / "vkwarm", *words, **options)

    def json(self, command: str, *words, **options) -> dict:
        return json.loads(self.cli(command, "--json", *words, **options).stdout)

    def play(self, *steps: str, app: str = APP, **options) -> tuple[int, int]:
        """Hits and misses, under `vkwarm run`."""
        return closing_counts(self.cli("run", "--app", app, "--", PLAYER, *steps, **options).stderr)

    def layered(self, app: str = APP) -> dict:
        """The layer alone, so nothing starts workers here."""
        return {"VKWARM": "1", "VKWARM_APP": app, "XDG_DATA_DIRS": str(support.BUILD / "share")}

    def strict(self, *steps: str, app: str = APP) -> str:
        """+ for each pipeline that the driver did not have to compile."""
        return "".join(self.run(PLAYER, "strict", *steps, env=self.layered(app)).stdout.split())


class Container(Place):
    """Under bubblewrap. Of the daemon it sees the socket, and of other homes nothing. RADV 25 is at
    a path that exists only inside. A command returns when all that it started has ended."""

    def __init__(self, daemon: Daemon, name: str = "container",
                 driver: Driver = support.RADV25_SHIM):
        support.require(shutil.which("bwrap"), "bubblewrap")
        self.runtime = daemon.folder / "runtime"
        super().__init__(daemon, name, driver)

    def use(self, driver: Driver) -> None:
        super().use(driver)
        self.env = {name: value.replace(str(support.DEPS / "mesa25"), str(self.runtime))
                    for name, value in self.env.items()}

    def wrapper(self) -> list[str | pathlib.Path]:
        socket = self.daemon.socket
        return ["bwrap", "--unshare-all", "--ro-bind", "/", "/", "--dev", "/dev", "--proc", "/proc",
                "--tmpfs", self.daemon.folder.parent, "--bind", self.home, self.home,
                "--ro-bind-try", support.DEPS / "mesa25", self.runtime, "--bind", socket, socket]
