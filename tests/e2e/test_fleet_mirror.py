"""A mirror under readers, and behind a redirect. test_fleet.py has stale and altered ones."""
import concurrent.futures
import http.server

import support
from fleet_support import Pipeline, Target, decode, object_path, sha
from s3_faults import running

APP = "game"


def blobs_in(mirror, head):
    """Reads all that a head needs, as a reader would."""
    def read(name):
        data = (mirror / object_path(APP, name)).read_bytes()
        assert sha(data) == name
        return data

    manifest = decode(read(decode(decode(head[5:-64])[6][0])[2][0])[5:])
    lists = [manifest[3][0], manifest[4][0], decode(manifest[5][0])[2][0]]
    return [[read(decode(entry)[1][0]) for entry in decode(read(name)[5:])[1]] for name in lists][2]


def test_every_head_is_whole_during_an_update_and_after_it(fleet, tmp_path):
    mirror, builder = tmp_path / "mirror", fleet.member("builder")
    pipelines = [Pipeline(number) for number in range(4)]
    builder.report(APP, pipelines)

    def update(some):
        for pipeline in some:
            builder.publish(APP, Target(), [pipeline.use])
            fleet.cli("mirror", mirror)

    update(pipelines[:1])
    first = (mirror / "v1/head").read_bytes()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        updating = pool.submit(update, pipelines[1:])
        while not updating.done():
            assert blobs_in(mirror, (mirror / "v1/head").read_bytes())
        updating.result()
    assert len(blobs_in(mirror, first)) == 1
    assert len(blobs_in(mirror, (mirror / "v1/head").read_bytes())) == 4


def test_a_reporter_reads_through_a_redirect_and_sends_it_no_secret(fleet, daemons, sample,
                                                                    tmp_path):
    heard = []

    class Edge(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            heard.append(f"{self.requestline}{self.headers}")
            if self.path.startswith("/mirror/"):
                return super().do_GET()
            self.send_response(302)
            self.send_header("Location", f"/mirror{self.path}")
            self.end_headers()

    fleet.cli("mirror", tmp_path / "mirror")
    reporter, invite = daemons(support.RADV22, "--no-compile"), fleet.member("reporter")
    with running(http.server.ThreadingHTTPServer(
            ("127.0.0.1", 0), lambda *words: Edge(*words, directory=tmp_path))) as edge:
        reporter.cli("join", invite.path, "--mirror", f"http://127.0.0.1:{edge.port}")
        reporter.cli("import", "--app", APP, sample(2))
        reporter.cli("sync")
    assert fleet.coverage(APP)["total"] == 2
    assert any(" /mirror/v1/head " in request for request in heard)
    assert not any(invite.token in request or "Authorization" in request for request in heard)
