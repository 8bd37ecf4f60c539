"""Many reporters upload at once to a fleet in a slow bucket. tests/bench runs this as:
rush.py FOLDER REPORTERS

The reporters are simulated: each makes a daemon's requests, with recipes of its own for one app.
"""
import concurrent.futures
import contextlib
import json
import pathlib
import sys
import time

from fleet_support import Fleet, Pipeline, Target, encode
from s3_faults import FaultyBucket, running
from scale_support import credentials

APP = "game"
ROUND_TRIP = 0.03
MEMBERS_PATIENCE = 30


def sync(member, number):
    pipelines = [Pipeline(5 * number + each) for each in range(5)]
    report = encode({1: number.to_bytes(16, "little"), 2: Target().message})
    steps = [member.head, lambda: member.offer(APP, pipelines),
             lambda: member.report(APP, pipelines), member.head,
             lambda: member.send("v1/report", report)]
    with contextlib.suppress(AssertionError, OSError):
        for step in steps:
            began = time.monotonic()
            step()
            assert time.monotonic() - began < MEMBERS_PATIENCE
        return True
    return False


def main(folder, count):
    with running(FaultyBucket()) as bucket:
        fleet = Fleet(folder)
        members = [fleet.member("reporter") for _ in range(count)]
        fleet.env.update(credentials(bucket.port))
        fleet.cli("migrate", "--to", "s3://bucket")
        fleet.start()
        try:
            bucket.requests.clear()
            bucket.fault = lambda request: time.sleep(ROUND_TRIP)
            began = time.monotonic()
            with concurrent.futures.ThreadPoolExecutor(count) as pool:
                succeeded = sum(pool.map(sync, members, range(count)))
            result = {"seconds": time.monotonic() - began, "succeeded": succeeded,
                      "requests": len(bucket.requests)}
            bucket.fault = lambda request: None
            assert fleet.coverage(APP)["total"] >= 5 * succeeded
        finally:
            fleet.kill()
    print(json.dumps(result))


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]), int(sys.argv[2]))
