"""Ceph's S3 gateway, nginx and replicas, all on loopback, with the settings in deploy/scale."""
import contextlib
import copy
import json
import os
import platform
import secrets
import shutil
import socket
import subprocess
import uuid

import support

SETTINGS = support.ROOT / "deploy/scale"
SERVERS = support.DEPS / "servers"
LIBRARIES = SERVERS / f"usr/lib/{platform.machine()}-linux-gnu"


def program(path):
    support.require((SERVERS / path).exists(), f"{SERVERS / path}; run deploy/setup --tests")
    return SERVERS / path


def server_env(folder):
    libraries = [LIBRARIES, LIBRARIES / "ceph", SERVERS / "lib" / LIBRARIES.name, LIBRARIES.parent]
    return {"PATH": os.environ["PATH"], "HOME": str(folder),
            "LD_LIBRARY_PATH": ":".join(map(str, libraries)),
            "PYTHONPATH": f"{SERVERS}/usr/lib/python3/dist-packages"}


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def credentials(port, key="tester", secret="not-a-secret"):
    return {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": secret}


class Ceph(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.port = support.free_port()
        self.secret = secrets.token_hex(20)
        self.env = {**server_env(folder), "CEPH_CONF": str(folder / "ceph.conf")}

    def run(self, name, *words):
        python = ["/usr/bin/python3"] if name == "ceph" else []
        return support.run(*python, program(f"usr/bin/{name}"), *words, env=self.env).stdout

    def spawn(self, name, *words):
        with open(self.folder / f"{name}.out", "wb") as log:
            process = self.enter_context(subprocess.Popen(
                [program(f"usr/bin/{name}"), "-f", *words], env=self.env, stdout=log, stderr=log))
        self.callback(process.kill)
        return process

    def start(self):
        fsid, osd, monitor_port = str(uuid.uuid4()), str(uuid.uuid4()), support.free_port()
        (self.folder / "osd").mkdir(parents=True)
        (self.folder / "keyring").touch()
        (self.folder / "ceph.conf").write_text((SETTINGS / "ceph.conf").read_text().format(
            fsid=fsid, folder=self.folder, libraries=LIBRARIES, monitor_port=monitor_port,
            gateway_port=self.port))
        monmap = self.folder / "monmap"
        self.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a",
                 f"[v1:127.0.0.1:{monitor_port}]", monmap)
        self.run("ceph-mon", "--mkfs", "-i", "a", "--monmap", monmap)
        self.spawn("ceph-mon", "-i", "a")
        support.wait_for(lambda: listens(monitor_port), "Ceph's monitor")
        self.run("ceph", "osd", "new", osd)
        self.run("ceph", "osd", "crush", "add", "osd.0", "1", "root=default")
        self.run("ceph-osd", "-i", "0", "--mkfs", "--osd-uuid", osd)
        self.spawn("ceph-osd", "-i", "0")
        self.run("radosgw-admin", "user", "create", "--uid", "tester", "--display-name", "tester",
                 "--access-key", "tester", "--secret", self.secret)
        self.spawn("radosgw")
        support.wait_for(lambda: listens(self.port), "Ceph's gateway", support.TIMEOUT)
        return self

    def credentials(self, port=None):
        return credentials(port or self.port, secret=self.secret)

    def make_bucket(self):
        name = f"fleet-{secrets.token_hex(4)}"
        support.run("curl", "-sS", "--fail-with-body", "-X", "PUT", "--aws-sigv4",
                    "aws:amz:us-east-1:s3", "--user", f"tester:{self.secret}", "-H",
                    "x-amz-content-sha256: UNSIGNED-PAYLOAD",
                    f"http://127.0.0.1:{self.port}/{name}", env={"PATH": os.environ["PATH"]})
        return name

    def sizes(self, bucket):
        """{key: bytes}, by Ceph's own tool."""
        listing = self.run("radosgw-admin", "bucket", "list", "--bucket", bucket,
                           "--max-entries", "100000")
        return {item["name"]: item["meta"]["size"] for item in json.loads(listing)}


def replica_of(fleet, folder, **env):
    """Another server of a fleet, not yet started, from only what docs/scale.md says to copy."""
    replica = copy.copy(fleet)
    replica.root, replica.folder = folder, folder / "fleet"
    replica.env = {**fleet.env, **env}
    replica.port, replica.process = support.free_port(), None
    furnish(replica, fleet)
    return replica


def furnish(replica, fleet):
    for name, secret in (("keys", "authority.key"), ("tls", "ca.key")):
        shutil.copytree(fleet.folder / name, replica.folder / name,
                        ignore=shutil.ignore_patterns(secret))
    shutil.copy(fleet.folder / "fleet.conf", replica.folder)


@contextlib.contextmanager
def nginx(folder, port, replicas, without=""):
    """Gives its process. `without` is a line to leave out of its settings."""
    folder.mkdir()
    (folder / "nginx.conf").write_text((SETTINGS / "nginx.conf").read_text().replace(without, ""))
    for name in ("ca.pem", "server.pem", "server.key"):
        shutil.copy(replicas[0].folder / "tls" / name, folder)
    (folder / "site.conf").write_text((SETTINGS / "site.conf").read_text().replace(
        "listen 8443", f"listen 127.0.0.1:{port}").replace("fleet.example.com", "vkwarm"))
    (folder / "replicas.conf").write_text("".join(
        f"server 127.0.0.1:{replica.port} fail_timeout=1s;\n" for replica in replicas))
    command = [program("usr/sbin/nginx"), "-p", folder, "-c", "nginx.conf", "-e", "error.log",
               "-g", "daemon off;" + " user root;" * (os.geteuid() == 0)]
    with subprocess.Popen(command, env=server_env(folder)) as process:
        try:
            support.wait_for(lambda: process.poll() is not None or listens(port), "nginx")
            assert process.poll() is None, (folder / "error.log").read_text()
            yield process
        finally:
            process.terminate()


def samples(text):
    """{name with its labels: value} of Prometheus's text format."""
    pairs = (line.rsplit(" ", 1) for line in text.split("\n") if line and line[0] != "#")
    return {name: float(value) for name, value in pairs}


def answered(replica, member, route):
    """How many requests of a route one replica has answered with success."""
    direct = copy.copy(member)
    direct.port = replica.port
    return samples(direct.send("metrics").body.decode())[
        f'vkwarm_fleet_requests_total{{route="{route}",code="2xx"}}']
