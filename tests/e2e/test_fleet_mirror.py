"""A mirror under readers, a redirect and HTTPS. test_fleet.py has stale and altered ones."""
import concurrent.futures
import http.server
import shutil
import ssl
import subprocess

import pytest

import support
from fleet_support import Pipeline, Site, Target, decode, object_path, serving, sha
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
    reporter, invite = daemons(support.RADV, "--no-compile"), fleet.member("reporter")
    with running(http.server.ThreadingHTTPServer(
            ("127.0.0.1", 0), lambda *words: Edge(*words, directory=tmp_path))) as edge:
        reporter.cli("join", invite.path, "--mirror", f"http://127.0.0.1:{edge.port}")
        reporter.cli("import", "--app", APP, sample(2))
        reporter.cli("sync")
    assert fleet.coverage(APP)["total"] == 2
    assert any(" /mirror/v1/head " in request for request in heard)
    assert not any(invite.token in request or "Authorization" in request for request in heard)


@pytest.mark.parametrize("system", ["bundle", "SSL_CERT_FILE", "SSL_CERT_DIR"])
def test_an_https_mirror_may_have_the_systems_authority_or_the_fleets(fleets, daemons, tmp_path,
                                                                      system):
    fleet, stranger = fleets(start=False), fleets(start=False)
    public = tmp_path / "public"
    public.mkdir()
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=Test",
                    "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", public / "server.key",
                    "-out", public / "server.pem"], check=True)
    fleet.cli("mirror", tmp_path / "mirror")
    certs = tmp_path / "certs"
    certs.mkdir()
    bundle = shutil.copy(public / "server.pem", certs / "ca-certificates.crt")
    env, wrapper = {system: bundle}, []
    if system == "SSL_CERT_DIR":
        subprocess.run(["openssl", "rehash", certs], check=True)
        env = {system: certs}
    elif system == "bundle":
        # With no hashed names beside the bundle, as where libcurl has no CA path.
        support.require(subprocess.run(["unshare", "--mount", "true"]).returncode == 0,
                        "a mount namespace")
        env, wrapper = {}, ["unshare", "--mount", "sh", "-c",
                            'mount --bind "$0" /etc/ssl/certs && exec "$@"', certs]
    reader = daemons(support.RADV, "--no-compile", env=env, start=False).start(wrapper)
    invite = fleet.invite("reader")

    def join(keys, status):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(keys / "server.pem", keys / "server.key")
        site = Site(tmp_path / "mirror")
        site.socket = tls.wrap_socket(site.socket, server_side=True)
        with serving(site):
            done = reader.cli("join", invite, "--mirror", site.url.replace("http:", "https:"),
                              status=status)
        assert bool(site.requests) == (status == 0)
        return done

    assert "not trusted" in join(stranger.folder / "tls", 1).stderr
    join(public, 0)
    join(fleet.folder / "tls", 0)
