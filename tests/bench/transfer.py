"""What a reader downloads and keeps."""
import os
import pathlib
import shutil
import time
from collections.abc import Iterator

import rig
from figures import Figure, interleave
from gameload import mesa_entries
from ports import free_port

BLOB_SIZE = 100_000
NGINX = """
daemon off;
master_process off;
pid {folder}/pid;
error_log stderr;
events {{}}
http {{
    access_log off;
    sendfile on;
    client_body_temp_path {folder};
    proxy_temp_path {folder};
    fastcgi_temp_path {folder};
    uwsgi_temp_path {folder};
    scgi_temp_path {folder};
    server {{
        listen 127.0.0.1:{port} ssl;
        ssl_protocols TLSv1.2 TLSv1.3;
        ssl_certificate {tls}/server.pem;
        ssl_certificate_key {tls}/server.key;
        root {folder};
    }}
}}
"""


def fresh_prefetch(fleet: rig.Fleet) -> tuple[rig.Daemon, float]:
    reader = fleet.member("reader")
    return reader, reader.make_ready("prefetch")["bytes_received"]


def bytes_and_disk(bench: rig.Rig) -> Iterator[Figure]:
    """Bytes to prefetch and to catch up, and a reader's disk, against Mesa's cache"""
    mesa = bench.mesa_cache()
    count = bench.game(bench.archive, env={**bench.env(), **mesa})["created"]
    cache = pathlib.Path(mesa["MESA_SHADER_CACHE_DIR"])

    fleet = rig.Fleet(bench)
    builder = fleet.member("builder")
    builder.add(bench.archive)
    builder.cli("sync")
    reader, whole = fresh_prefetch(fleet)
    rig.expect(reader.cli("verify", "--strict", "--app", rig.APP)["hits"] == count, "not all hit")
    yield Figure(f"Prefetching {bench.archive.stem}", "B", [whole], "Mesa's compressed entries",
                 [mesa_entries(mesa)], at_most=0.6)
    reader.discard()
    reader, _ = fresh_prefetch(fleet)
    bench.settle()
    yield Figure("A reader's whole state folder, by du", "B", [rig.disk_usage(reader.state)],
                 "Mesa's cache", [rig.disk_usage(cache)], at_most=1)

    # Each round holds back another hundredth of the real pipelines.
    added = max(count // 101, 1)
    caught_up = []
    for turn in range(min(bench.rounds, 3)):
        fleet = rig.Fleet(bench)
        builder = fleet.member("builder")
        first = turn * added % (count - added)
        for start, end in ((0, first), (first + added, count)):
            if end > start:
                builder.add(bench.vary(start, end - start))
        builder.cli("sync")
        reader, _ = fresh_prefetch(fleet)
        builder.add(bench.vary(first, added))
        builder.cli("sync")
        result = reader.make_ready("prefetch")
        rig.expect(result["total"] == count, f"the reader did not catch up: {result}")
        caught_up.append(float(result["bytes_received"]))
    yield Figure(f"Catching up after {added} more pipelines", "B", caught_up, "the full download",
                 [whole], at_most=0.03)


def gigabyte(bench: rig.Rig) -> Iterator[Figure]:
    """Prefetching 1 GB of synthetic blobs that do not compress, against curl from nginx"""
    count = bench.sized(10**9 // BLOB_SIZE)
    fleet = rig.Fleet(bench)
    reporter = fleet.member("reporter")
    reporter.add(bench.vary(1, count, "smallest"))
    reporter.cli("sync")
    rig.expect(fleet.publish_synthetic(reporter, BLOB_SIZE) == count, "not all were published")
    reporter.stop()

    site, port, tls = bench.path("site"), free_port(), fleet.folder / "tls"
    site.mkdir()
    with open(site / "file", "wb") as file:
        for _ in range(count):
            file.write(os.urandom(BLOB_SIZE))
    (site / "nginx.conf").write_text(NGINX.format(folder=site, port=port, tls=tls))
    bench.serve("nginx", "-e", "stderr", "-p", site, "-c", site / "nginx.conf", at=port)

    def prefetch() -> float:
        reader = fleet.member("reader")
        os.sync()
        result = reader.make_ready("prefetch")
        rig.expect(result["bytes_received"] > count * BLOB_SIZE, f"prefetch gave {result}")
        reader.discard()
        return float(result["seconds"])

    def curl() -> float:
        folder = bench.path("download")
        folder.mkdir()
        os.sync()
        start = time.perf_counter()
        rig.run("curl", "--fail", "--silent", "--show-error", "--cacert", tls / "ca.pem", "-o",
                folder / "file", f"https://127.0.0.1:{port}/file", env=bench.plain_env())
        rig.run("sync", folder / "file", folder, env=bench.plain_env())
        seconds = time.perf_counter() - start
        shutil.rmtree(folder)
        return seconds

    ours, theirs = interleave(bench.rounds, prefetch, curl)
    yield Figure(f"{count} blobs of {BLOB_SIZE // 1000} kB from vkwarm-fleet, checked and durable",
                 "s", ours, "curl, then sync", theirs, at_most=1.5)
