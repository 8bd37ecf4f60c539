"""Uploads that wait for one another are committed together."""
import concurrent.futures

import support
from fleet_support import Pipeline, record, sha, USE
from s3_faults import Hold
from test_fleet_s3 import APP, PIPELINES, bucket, embedded, fleet, writes_head  # noqa: F401


def test_waiting_uploads_share_a_head_and_a_bad_one_fails_alone(bucket, fleet):  # noqa: F811
    member = fleet.builder
    bucket.fault = hold = Hold(writes_head)
    before = member.head()[3][0]
    with concurrent.futures.ThreadPoolExecutor(22) as pool:
        sent = [pool.submit(member.report, APP, [Pipeline(100)])]
        assert hold.reached.wait(support.TIMEOUT)
        sent += [pool.submit(member.report, [APP, "other"][number % 2], [Pipeline(101 + number)])
                 for number in range(20)]
        lacking = record(USE, sha("no such recipe"), sha("no such profile"))
        sent.append(pool.submit(member.report, APP, [Pipeline(200)], 409, [lacking]))
        support.wait_for(lambda: b"requests_running 23" in member.send("metrics").body, "all")
        hold.released.set()
        for each in sent:
            each.result()
    assert member.head()[3][0] - before <= 6
    assert [fleet.coverage(app)["total"] for app in (APP, "other")] == [len(PIPELINES) + 11, 10]
