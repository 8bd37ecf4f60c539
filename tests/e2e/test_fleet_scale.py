"""Replicas on Ceph's S3 gateway, behind nginx, with real daemons and drivers."""
import concurrent.futures
import contextlib
import copy
import shutil
import threading
import types

import pytest

import support
from crowd import Reader, at_once
from fleet_support import Member, Pipeline, Target, object_path, records
from s3_faults import Gate, running
from scale_support import Ceph, answered, furnish, nginx, replica_of
from support import wait_for

pytestmark = [
    pytest.mark.xdist_group("ceph"),
    pytest.mark.skipif(bool(support.SANITIZE), reason="test_fleet_s3.py runs this code sanitized"),
]

APP = "game"
TARGET = Target()


@pytest.fixture(scope="session")
def ceph(tmp_path_factory):
    with Ceph(tmp_path_factory.mktemp("ceph")) as made:
        yield made.start()


@pytest.fixture
def site(ceph, fleets, tmp_path):
    """A fleet in a bucket: two replicas behind nginx, each with its own gate to the bucket."""
    port, bucket = support.free_port(), ceph.make_bucket()
    fleet = fleets(url_port=port, start=False)
    fleet.env.update(ceph.credentials())
    fleet.cli("migrate", "--to", f"s3://{bucket}/fleet")
    with contextlib.ExitStack() as stack:
        replicas = []
        for name in "ab":
            gate = stack.enter_context(running(Gate(ceph.port)))
            replicas.append(replica_of(fleet, tmp_path / name, **ceph.credentials(gate.port)))
            replicas[-1].gate = gate
            stack.callback(lambda replica: replica.process and replica.stop(), replicas[-1])
            replicas[-1].start()
        stack.enter_context(nginx(tmp_path / "nginx", port, replicas))
        yield types.SimpleNamespace(fleet=fleet, replicas=replicas, bucket=bucket)


def joined(daemons, fleet, role, *flags):
    daemon = daemons(support.RADV, *flags, *["--no-compile"] * (role != "builder"))
    daemon.invite = fleet.invite(role)
    daemon.cli("join", daemon.invite)
    return daemon


def hits(daemon, app=APP):
    result = daemon.json("verify", "--app", app)
    assert result["misses"] == 0
    return result["hits"]


def at(replica, member):
    direct = copy.copy(member)
    direct.port = replica.port
    return direct


def test_members_carry_on_after_a_move_into_a_bucket(ceph, fleet, daemons, sample, tmp_path):
    builder, reader = joined(daemons, fleet, "builder"), joined(daemons, fleet, "reader")
    revoked = fleet.member("reader", "gone")
    fleet.cli("revoke", "--name", "gone")
    builder.cli("import", "--app", APP, sample(60))
    builder.cli("sync")
    fleet.stop()
    bucket = ceph.make_bucket()
    fleet.env.update(ceph.credentials(), AWS_SECRET_ACCESS_KEY="wrong")
    assert "SignatureDoesNotMatch" in fleet.cli("migrate", "--to", f"s3://{bucket}",
                                                status=1).stderr
    fleet.env.update(ceph.credentials())
    assert "NoSuchBucket" in fleet.cli("migrate", "--to", "s3://absent", status=1).stderr
    fleet.cli("migrate", "--to", f"s3://{bucket}")
    shutil.rmtree(fleet.folder / "storage")
    fleet.start()

    builder.cli("import", "--app", APP, sample(61))
    builder.cli("sync")
    assert reader.json("prefetch", "--app", APP)["ready"] == hits(reader) == 61
    assert revoked.send("v1/head").status == 403
    objects = fleet.json("mirror", tmp_path / "mirror")["objects"]
    fleet.stop()
    assert fleet.json("collect")["removed"]
    sizes = ceph.sizes(bucket)
    assert len([key for key in sizes if key.startswith("v1/apps/")]) == objects > 10
    assert fleet.json("status")["disk_bytes"] == sum(sizes.values())


def test_a_replica_is_killed_in_a_publish_and_wiped(site, daemons, sample):
    fleet = site.fleet
    for count in (40, 61):
        reporter = joined(daemons, fleet, "reporter")
        reporter.cli("import", "--app", APP, sample(count))
        reporter.cli("sync")
    killed, once = [], threading.Lock()

    def arm(replica):
        def kill_at_the_head(data):
            if data.startswith(b"PUT ") and b"/v1/head " in data[:200] and once.acquire(False):
                replica.kill()
                shutil.rmtree(replica.folder)
                killed.append(replica)
                return True
        replica.gate.stop = kill_at_the_head

    for replica in site.replicas:
        arm(replica)
    builders = [joined(daemons, fleet, "builder") for _ in range(2)]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        list(pool.map(lambda builder: builder.cli("sync"), builders))
    assert len(killed) == 1
    assert fleet.coverage(APP)["targets"][0]["ready"] == 61

    # The wiped one comes back empty, and then has to do alone.
    furnish(killed[0], fleet)
    killed[0].start()
    next(replica for replica in site.replicas if replica is not killed[0]).kill()
    wait_for(lambda: Member(reporter.invite).send("health").status == 200, "nginx to retry")
    reporter.cli("import", "--app", APP, sample(70))
    reporter.cli("sync")
    builders[0].cli("sync")
    reader = joined(daemons, fleet, "reader")
    assert reader.json("prefetch", "--app", APP)["ready"] == hits(reader) == 70


def test_writers_race_through_both_replicas_and_a_collector(site):
    fleet = site.fleet
    builder = fleet.member("builder")

    def write(first):
        for pipeline in map(Pipeline, range(first, first + 3)):
            builder.report(APP, [pipeline])
            builder.publish(APP, TARGET, [pipeline.use])

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write, first) for first in range(0, 12, 3)]
        for _ in range(3):
            wait_for(lambda: fleet.json("collect")["removed"] or
                     all(writer.done() for writer in writers), "something to collect")
        for writer in writers:
            writer.result()
    assert all(answered(replica, builder, "recipes") + answered(replica, builder, "blobs")
               for replica in site.replicas)
    for replica in site.replicas:
        member = at(replica, builder)
        assert {payload[:64] for entry in member.blob_entries(APP)
                for _, payload in records(member.get(APP, entry[1][0]))} == {
                    Pipeline(number).use for number in range(12)}


def test_the_proxy_caches_objects_for_members_only(site):
    fleet = site.fleet
    builder, reader = fleet.member("builder"), fleet.member("reader", "player")
    builder.report(APP, [Pipeline(0)])
    builder.publish(APP, TARGET, [Pipeline(0).use])
    crowd = [Reader(reader, number) for number in range(20)]
    for action in (Reader.fetch, Reader.poll, Reader.report):
        assert at_once(action, crowd) == 0
    names = crowd[0].names
    path = object_path(APP, names[-1])
    assert reader.send(path, Range="bytes=5-")[::2] == (206, reader.get(APP, names[-1])[5:])
    assert sum(answered(replica, builder, "object") for replica in site.replicas) == len(names) == 5

    assert reader.send(path, Authorization="Bearer wrong").status == 401
    assert fleet.member("reader", apps=["other"]).send(path).status == 403
    assert all(at(replica, reader).head() for replica in site.replicas)
    fleet.cli("revoke", "--name", "player")
    assert [at(replica, reader).send("v1/head").status for replica in site.replicas] == [403, 403]
    assert reader.send(path).status == 403


def test_with_the_bucket_away_daemons_serve_and_send_later(site, daemons, sample):
    fleet = site.fleet
    builder = joined(daemons, fleet, "builder", "--sync-interval", "500ms")
    builder.cli("import", "--app", APP, sample(60))
    builder.cli("sync")
    for replica in site.replicas:
        replica.gate.shut = True
    refusal = Member(builder.invite).report("other", [Pipeline(0)], status=503)
    assert b"cannot be reached" in refusal
    assert hits(builder) == 60
    builder.cli("import", "--app", APP, sample(61))
    assert f"the bucket {site.bucket} cannot be reached" in builder.cli("sync", status=1).stderr
    assert fleet.coverage(APP)["total"] == 60
    for replica in site.replicas:
        replica.gate.shut = False
    wait_for(lambda: fleet.coverage(APP)["targets"][0]["ready"] == 61, "the daemon to try again")


def test_a_builder_copes_with_a_balancer_that_spreads_its_leases(fleets, daemons, sample, tmp_path):
    port = support.free_port()
    fleet = fleets(url_port=port)
    fleet.set("storage", fleet.folder / "storage")
    other = replica_of(fleet, tmp_path / "other")
    with contextlib.ExitStack() as stack:
        stack.callback(other.start().stop)
        stack.enter_context(nginx(tmp_path / "nginx", port, [fleet, other],
                                  without="hash $uri consistent;"))
        builder = joined(daemons, fleet, "builder")
        builder.cli("import", "--app", APP, sample(20))
        builder.cli("sync")
        assert all(answered(replica, Member(builder.invite), "lease") for replica in (fleet, other))
    assert fleet.coverage(APP)["targets"][0]["ready"] == 20
