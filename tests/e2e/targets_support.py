"""A game that is launched in a way of its own: under some name, with options, or on some driver."""
import dataclasses

import support
from gameload_support import Gameload
from release_support import SYNC_WHEN_TOLD

SMALL = "pairs=2"
PIPELINES = 16


class WithItsRules(support.Driver):
    """An unpacked Mesa would otherwise read the per-game rules of the system's."""

    def env(self):
        rules = support.DEPS / "mesa25/usr/share/drirc.d"
        return {**super().env(), **({"DRIRC_CONFIGDIR": str(rules)} if self.unpacked else {})}


RADV25_RULES = WithItsRules(25, shim=True)


@dataclasses.dataclass
class Game:
    load: Gameload
    app: str = "game"
    variables: dict = dataclasses.field(default_factory=dict)
    driver: support.Driver = None  # the daemon's

    def env(self, daemon):
        if not self.driver:
            return {**daemon.env, **self.variables}
        return support.environment(daemon.folder / "home", self.driver, **daemon.extra,
                                   **self.variables)

    def hits(self, daemon):
        """A run that may not compile, so what it creates is the driver's own word for a hit."""
        played = self.load.play(self.env(daemon), "whole", SMALL, "strict", app=self.app,
                                status=None)
        return PIPELINES - played["refused"]

    def play(self, daemon):
        return self.load.play(self.env(daemon), "whole", SMALL, app=self.app)

    def entry(self, daemon):
        return next((app for app in daemon.json("apps")["apps"] if app["name"] == self.app), {})

    def record(self, daemon):
        """Leaves the recipes, and no blob of the game's own."""
        assert self.hits(daemon) == 0
        support.wait_for(lambda: self.entry(daemon).get("total") == PIPELINES, "the recipes")

    def await_ready(self, daemon):
        support.wait_for(lambda: self.entry(daemon).get("ready") == PIPELINES
                         and not daemon.json("status")["queued"], "priming in the background")


def member(daemons, fleet, role, driver, *flags, **options):
    """Only a builder compiles, unless `flags` are given."""
    flags = flags or (() if role == "builder" else ("--no-compile",))
    daemon = daemons(driver, *SYNC_WHEN_TOLD, *flags, **options)
    daemon.cli("join", fleet.invite(role))
    return daemon


def publish(game, reporter, *builders):
    game.record(reporter)
    for daemon in (reporter, *builders):
        daemon.cli("sync")
