"""What a public site holds, and what its readers ask of it; docs/sizing.md plans from these."""
import functools
import http.server
import pathlib
import threading
from collections.abc import Iterator

import rig
from figures import Figure
from gameload import Game, bytes_in


class Site:
    """A fleet's published apps on a plain web server that counts requests."""

    def __init__(self, fleet: rig.Fleet):
        self.fleet = fleet
        self.folder = fleet.bench.path("site")
        self.requests = 0
        site = self

        class Handler(http.server.SimpleHTTPRequestHandler):
            def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
                site.requests += 1

        server = http.server.HTTPServer(
            ("127.0.0.1", 0), functools.partial(Handler, directory=str(self.folder)))
        threading.Thread(target=server.serve_forever).start()
        fleet.bench.callback(server.server_close)
        fleet.bench.callback(server.shutdown)
        self.url = f"http://127.0.0.1:{server.server_port}"

    def update(self) -> int:
        """Gives the bytes of all its files."""
        self.fleet.cli("mirror", self.folder, "--published", "--keep-hours", 0)
        return sum(path.stat().st_size for path in self.folder.rglob("*") if path.is_file())

    def invite(self) -> pathlib.Path:
        path = self.fleet.bench.path("invite")
        self.fleet.cli("invite", "--role", "reader", "--name", "everyone", "--public", "--mirror",
                       self.url, "-o", path)
        return path


def one_game(name: str, game: Game, fleet: rig.Fleet) -> Iterator[Figure]:
    """The fleet has the app's recipes."""
    site = Site(fleet)
    fleet.cli("publish", "--app", rig.APP)
    sources = site.update()
    builder = fleet.member("builder", driver=game.driver)
    builder.cli("sync")
    seconds = builder.discard()
    blobs = site.update() - sources
    reader = rig.Daemon(game.bench, "--no-compile", "--sync-interval", "600h", driver=game.driver)
    reader.cli("join", site.invite())
    site.requests = 0
    fetched = reader.make_ready("prefetch")
    name = f"{name}, {fetched['total']} pipelines on {game.driver}"
    yield Figure(f"{name}: recipes and SPIR-V on the site", "B", [sources])
    yield Figure("  One target's blobs on the site", "B", [blobs])
    yield Figure("  A builder's CPU time for them", "s", [seconds])
    yield Figure("  A player's download", "B", [fetched["bytes_received"]])
    yield Figure("  Its requests", "", [site.requests])
    yield Figure("  The player's packs", "B", [bytes_in(reader.state, "*.pack")])
    reader.discard()
    fleet.discard()


def many_games(bench: rig.Rig) -> Iterator[Figure]:
    fleet, count = rig.Fleet(bench), bench.sized(1000)
    site, reporter, archive = Site(fleet), fleet.member("reporter"), bench.vary(0, 1)
    apps = [f"{rig.APP} {number}" for number in range(count)]
    for app in apps:
        reporter.add(archive, app)
    reporter.cli("sync")
    for app in apps:
        fleet.cli("publish", "--app", app)
    site.update()
    yield Figure(f"The head of {count} apps", "B", [(site.folder / "v1/head").stat().st_size])
    reader = rig.Daemon(bench, "--no-compile", "--sync-interval", "600h")
    reader.cli("join", site.invite())
    yield Figure("  A sync that finds nothing new", "B", [reader.cli("sync")["bytes_received"]])
    site.requests = 0
    rig.expect(len(reader.cli("apps", "--fleet")["apps"]) == count, "not all apps are listed")
    yield Figure("  Requests of `vkwarm apps --fleet`", "", [site.requests])


def sizes(bench: rig.Rig) -> Iterator[Figure]:
    """A public site's sizes: of gameload, of the archive, and of a head with 1,000 apps"""
    game = Game(bench, bench.driver)
    fleet = rig.Fleet(bench)
    reporter = fleet.member("reporter", driver=game.driver)
    game.record(reporter, 8 * bench.sized(250))
    reporter.cli("sync")
    yield from one_game("gameload", game, fleet)

    fleet = rig.Fleet(bench)
    reporter = fleet.member("reporter", driver=game.driver)
    reporter.add(bench.archive)
    reporter.cli("sync")
    yield from one_game(bench.archive.stem, game, fleet)
    yield from many_games(bench)
