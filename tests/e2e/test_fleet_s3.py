"""The S3 back end and collection under injected faults. test_fleet_scale.py has a real service."""
import concurrent.futures
import random

import pytest

import support
from fleet_support import Pipeline, Target, decode, object_path, sha
from s3_faults import FaultyBucket, Hold, running
from scale_support import credentials

APP = "game"
TARGET = Target()
PIPELINES = [Pipeline(number) for number in range(10)]
USES = [pipeline.use for pipeline in PIPELINES]
PLACE = "s3://bucket/some/fleet"


@pytest.fixture
def bucket():
    with running(FaultyBucket()) as made:
        yield made


@pytest.fixture
def embedded(bucket, fleets):
    """A stopped fleet with recipes, a builder, and the bucket in its environment."""
    fleet = fleets()
    fleet.builder = fleet.member("builder")
    fleet.builder.report(APP, PIPELINES)
    fleet.stop()
    fleet.env.update(credentials(bucket.port))
    return fleet


@pytest.fixture
def fleet(embedded):
    embedded.cli("migrate", "--to", PLACE)
    return embedded.start()


def times(count, fault, matches):
    faults = [fault] * count
    return lambda request: faults.pop() if faults and matches(request) else None


def writes_head(request):
    return request.method == "PUT" and request.key.endswith("v1/head")


def blobs(member):
    return [member.get(APP, entry[1][0]) for entry in member.blob_entries(APP)]


@pytest.mark.parametrize("place, env, status, words", [
    ("elsewhere", {}, 2, "--to is s3://BUCKET"),
    ("s3://No_Bucket", {}, 1, "not a bucket's name"),
    ("s3://bucket/a b", {}, 1, "letters, digits"),
    ("s3://bucket/a/../b", {}, 1, "letters, digits"),
    (PLACE, {"AWS_SECRET_ACCESS_KEY": ""}, 1, "needs AWS_ACCESS_KEY_ID"),
    (PLACE, {"AWS_ENDPOINT_URL": ""}, 1, "set AWS_REGION"),
    (PLACE, {"AWS_ENDPOINT_URL": "127.0.0.1:{}"}, 1, "must be like https://"),
])
def test_a_wrong_place_is_named_before_any_request(bucket, fleets, place, env, status, words):
    fleet = fleets(start=False)
    fleet.env.update(credentials(bucket.port),
                     **{name: value.format(bucket.port) for name, value in env.items()})
    assert words in fleet.cli("migrate", "--to", place, status=status).stderr
    assert not bucket.requests


def test_a_migration_that_cannot_be_safe_changes_nothing(bucket, embedded, fleets):
    settings = (embedded.folder / "fleet.conf").read_text()
    embedded.start()
    assert "stop the server" in embedded.cli("migrate", "--to", PLACE, status=1).stderr
    embedded.stop()
    bucket.conditional = False
    assert "ignores conditional" in embedded.cli("migrate", "--to", PLACE, status=1).stderr
    bucket.conditional = True
    other = fleets(start=False)
    other.env.update(credentials(bucket.port))
    other.cli("migrate", "--to", PLACE)
    assert "holds a fleet already" in embedded.cli("migrate", "--to", PLACE, status=1).stderr
    assert (embedded.folder / "fleet.conf").read_text() == settings


def test_a_cut_migration_carries_on_and_remembers_the_endpoint(bucket, embedded):
    bucket.fault = times(1, (403, "AccessDenied"), writes_head)
    assert "403 AccessDenied" in embedded.cli("migrate", "--to", PLACE, status=1).stderr
    bucket.requests.clear()
    embedded.env.update(AWS_SESSION_TOKEN="a/session=", AWS_REGION="moon-1")
    embedded.cli("migrate", "--to", PLACE)
    assert not [request for request in bucket.requests if "v1/apps" in request.key]
    headers = bucket.requests[-1].headers
    assert headers["x-amz-security-token"] == "a/session="
    assert "/moon-1/s3/aws4_request" in headers["Authorization"]
    assert f"s3_endpoint = http://127.0.0.1:{bucket.port}\n" in (
        embedded.folder / "fleet.conf").read_text()
    assert embedded.coverage(APP)["total"] == len(PIPELINES)
    assert embedded.json("migrate", "--to", PLACE)["copied"] == 0


def test_slow_downs_and_cut_replies_are_tried_again(bucket, fleet):
    bucket.fault = times(2, (503, "SlowDown"), writes_head)
    fleet.builder.publish(APP, TARGET, USES, filling=random.randbytes(200000))
    name = fleet.builder.blob_entries(APP)[0][1][0]
    bucket.fault = times(2, "cut", lambda request: name.hex() in request.key)
    assert fleet.builder.get(APP, name) == bucket.objects[f"some/fleet/{object_path(APP, name)}"]
    bucket.fault = times(1, "lose", lambda request: request.method == "PUT")
    assert fleet.member("reader").head()


@pytest.mark.parametrize("fault", [(404, "NoSuchBucket"), (403, "InvalidAccessKeyId"),
                                   (301, "PermanentRedirect"), (500, "InternalError")])
def test_a_fault_of_the_bucket_is_never_the_members(bucket, fleet, fault):
    bucket.fault = lambda request: fault
    reply = fleet.builder.publish(APP, TARGET, USES, status=503).decode()
    assert fault[1] in reply and "private words" not in reply
    assert fleet.builder.send("health").status == 503
    bucket.fault = lambda request: None
    fleet.builder.publish(APP, TARGET, USES)
    assert fleet.builder.send("health").status == 200


@pytest.mark.parametrize("held", [writes_head, lambda request: request.method == "PUT"],
                         ids=["at the head", "between objects"])
def test_collection_spares_an_upload_in_progress(bucket, fleet, held):
    first = times(1, True, lambda request: request.method == "PUT" and "v1/apps" in request.key)
    bucket.fault = hold = Hold(lambda request: not first(request) and held(request))
    with concurrent.futures.ThreadPoolExecutor() as pool:
        upload = pool.submit(fleet.builder.publish, APP, TARGET, USES)
        assert hold.reached.wait(support.TIMEOUT)
        removed = fleet.json("collect")["removed"]
        hold.released.set()
        upload.result()
    assert removed and len(blobs(fleet.builder)) == 1


def test_a_slow_delete_cannot_remove_an_object_that_is_written_again(bucket, fleet):
    fleet.builder.publish(APP, TARGET, USES)
    name = fleet.builder.blob_entries(APP)[0][1][0]
    bucket.fault = hold = Hold(lambda request: request.method == "DELETE" and
                               name.hex() in request.key)

    def publish_again():
        fleet.builder.report(APP, PIPELINES)
        fleet.builder.publish(APP, TARGET, USES)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        purge = pool.submit(fleet.cli, "purge", "--app", APP)
        assert hold.reached.wait(support.TIMEOUT)
        assert decode(bucket.objects["some/fleet/v1/head"][5:-64])[9], "no fence is up"
        bucket.requests.clear()
        upload = pool.submit(publish_again)
        support.wait_for(lambda: upload.done() or sum(
            request.key.endswith("v1/head") for request in bucket.requests) > 8, "the writer")
        hold.released.set()
        purge.result()
        upload.result()
    assert [sha(blob) for blob in blobs(fleet.builder)] == [name]


def test_collection_leaves_other_keys_alone(bucket, fleet):
    others = ["some/fleet/v1/apps/", "some/fleet/v1/apps/notes.txt", "some/other/v1/head",
              f"some/fleet/{object_path(APP, bytes(32))}.old"]
    bucket.objects.update(dict.fromkeys(others, b""))
    bucket.objects[f"some/fleet/{object_path(APP, bytes(32))}"] = b"unused"
    assert fleet.json("collect") == {"removed": 1, "bytes_removed": 6}
    assert all(key in bucket.objects for key in others)


def test_a_repair_does_not_take_collection_for_damage(bucket, fleet):
    manifest = decode(fleet.builder.head()[6][0])[2][0]
    fleet.stop()
    bucket.fault = hold = Hold(lambda request: manifest.hex() in request.key)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        repair = pool.submit(fleet.cli, "check", "--repair", status=1)
        assert hold.reached.wait(support.TIMEOUT)
        fleet.start().builder.publish(APP, TARGET, USES)
        fleet.cli("collect")
        hold.released.set()
        assert "run it again" in repair.result().stderr
    assert len(blobs(fleet.builder)) == 1
