"""Many readers sync at once through nginx, from two replicas on Ceph (docs/scale.md).

A real builder publishes a real archive. The readers are simulated: each makes its own TLS
connection and a daemon's requests, and checks every hash, but stores nothing. tests/bench
runs this as: crowd.py FOLDER ARCHIVE READERS
"""
import asyncio
import contextlib
import json
import pathlib
import resource
import sys
import time

import aiohttp

import support
from fleet_support import Fleet, Target, decode, encode, object_path, sha
from s3_faults import Gate, running
from scale_support import Ceph, answered, nginx, replica_of

APP = "game"


class Reader:
    def __init__(self, member, number):
        self.member, self.number = member, number
        self.names, self.received, self.tag = [], 0, None

    def connect(self):
        return aiohttp.ClientSession(
            self.member.invite["url"], connector=aiohttp.TCPConnector(ssl=self.member.tls),
            headers={"Authorization": f"Bearer {self.member.token}"}, raise_for_status=True)

    async def get(self, session, name):
        async with session.get(f"/{object_path(APP, name)}") as reply:
            body = await reply.read()
        assert sha(body) == name, (reply.status, body[:200])
        self.names.append(name)
        self.received += len(body)
        return body

    async def fetch(self):
        async with self.connect() as session:
            async with session.get("/v1/head") as reply:
                head, self.tag = decode((await reply.read())[5:-64]), reply.headers["ETag"]
            manifest = decode((await self.get(session, decode(head[6][0])[2][0]))[5:])
            for name in (manifest[3][0], decode(manifest[5][0])[2][0]):
                for entry in decode((await self.get(session, name))[5:])[1]:
                    await self.get(session, decode(entry)[1][0])

    async def poll(self):
        async with self.connect() as session:
            async with session.get("/v1/head", headers={"If-None-Match": self.tag}) as reply:
                assert reply.status == 304

    async def report(self):
        body = encode({1: self.number.to_bytes(16, "little"), 2: Target().message,
                       3: encode({1: APP, 2: 1, 3: 100})})
        async with self.connect() as session:
            async with session.post("/v1/report", data=body) as reply:
                assert reply.status == 200, await reply.text()


def cpu_seconds(pids):
    """Of these processes and their living children."""
    total = 0
    for task in (task for pid in pids for task in pathlib.Path(f"/proc/{pid}/task").iterdir()):
        total += int((task / "schedstat").read_text().split()[0]) / 1e9
        total += cpu_seconds((task / "children").read_text().split())
    return total


def at_once(action, readers):
    """Gives how many times a reader had to try again, which it does when a daemon would."""
    async def persist(reader):
        for retries in range(3):
            with contextlib.suppress(aiohttp.ClientError):
                await action(reader)
                return retries
            await asyncio.sleep(2 << retries)
        await action(reader)
        return 3

    async def together():
        return sum(await asyncio.gather(*map(persist, readers)))

    return asyncio.run(together())


def stampede(action, readers, servers, requests):
    """What it costs when every reader does `action` at the same moment."""
    requests.clear()
    before = {name: cpu_seconds(pids) for name, pids in servers.items()}
    began = time.monotonic()
    retries = at_once(action, readers)
    costs = {"seconds": time.monotonic() - began, "retries": retries,
             "bucket_requests": len(requests)}
    for name, pids in servers.items():
        costs[f"{name}_cpu_seconds"] = (cpu_seconds(pids) - before[name]) / len(readers)
    return costs


def publish(folder, fleet, archive):
    builder = support.Daemon(folder, support.RADV).start()
    try:
        builder.cli("import", "--app", APP, archive)
        builder.cli("prime", "--app", APP, timeout=3600)
        builder.cli("join", fleet.invite("builder"))
        builder.cli("sync")
    finally:
        builder.stop()
    return fleet.coverage(APP)["targets"][0]["ready"]


def measure(folder, archive, readers):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    requests = []

    def count(data):
        if data.startswith((b"GET /", b"PUT /")):
            requests.append(data[:3])

    with contextlib.ExitStack() as stack:
        ceph = stack.enter_context(Ceph(folder / "ceph")).start()
        gate = stack.enter_context(running(Gate(ceph.port)))
        gate.stop = count
        port = support.free_port()
        fleet = Fleet(folder / "fleet", url_port=port)
        fleet.env.update(ceph.credentials(gate.port))
        fleet.cli("migrate", "--to", f"s3://{ceph.make_bucket()}")
        replicas = [replica_of(fleet, folder / name) for name in "ab"]
        for replica in replicas:
            stack.callback(replica.start().stop)
        with nginx(folder / "publishing", port, replicas):
            pipelines = publish(folder / "builder", fleet, archive)

        # This one's cache is empty.
        proxy = stack.enter_context(nginx(folder / "nginx", port, replicas))
        member = fleet.member("reader")
        crowd = [Reader(member, number) for number in range(readers)]
        servers = {"nginx": [proxy.pid], "replicas": [item.process.pid for item in replicas]}
        before = sum(answered(replica, member, "object") for replica in replicas)
        fetch = stampede(Reader.fetch, crowd, servers, requests)
        served = sum(answered(replica, member, "object") for replica in replicas) - before
        objects = len({name for reader in crowd for name in reader.names})
        return {
            "readers": readers, "pipelines": pipelines, "objects": objects,
            "object_requests": sum(len(reader.names) for reader in crowd),
            "origin_object_requests": int(served), "bytes_each": crowd[0].received,
            "fetch": fetch,
            "unchanged": stampede(Reader.poll, crowd, servers, requests),
            "report": stampede(Reader.report, crowd, servers, requests),
        }


if __name__ == "__main__":
    print(json.dumps(measure(pathlib.Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))))
