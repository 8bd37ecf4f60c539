"""Many members at once. tests/e2e/crowd.py and rush.py do the work."""
import sys
from collections.abc import Iterator

import rig
from figures import Figure


def crowd(bench: rig.Rig) -> Iterator[Figure]:
    """1,000 simulated readers at once, through nginx, from two replicas on Ceph"""
    options = bench.options
    rig.expect((options.deps / "servers").exists(), "it needs Ceph: run deploy/setup --tests")
    result = rig.run(sys.executable, rig.ROOT / "tests/e2e/crowd.py", bench.path("crowd"),
                     bench.archive, bench.sized(1000),
                     env=bench.plain_env(VKWARM_BUILD=str(options.build),
                                         VKWARM_DEPS=str(options.deps)))
    yield Figure(f"Objects that the origin served, of {result['object_requests']} asked for", "",
                 [result["origin_object_requests"]], "distinct objects", [result["objects"]],
                 at_most=1.2)
    yield Figure(f"One reader's download of {result['pipelines']} pipelines", "B",
                 [result["bytes_each"]])
    for key, what in (("fetch", "fetch the app"), ("unchanged", "find nothing new"),
                      ("report", "report")):
        costs = result[key]
        yield Figure(f"{result['readers']} readers {what}", "s", [costs["seconds"]])
        yield Figure("  Times that one had to try again", "", [costs["retries"]])
        for server in ("nginx", "replicas"):
            yield Figure(f"  CPU for each, in {server}", "s", [costs[f"{server}_cpu_seconds"]])
        yield Figure("  Requests to the bucket, in all", "", [costs["bucket_requests"]])


def rush(bench: rig.Rig) -> Iterator[Figure]:
    """200 simulated reporters at once, on a bucket that takes 30 ms a request"""
    count = bench.sized(200)
    result = rig.run(sys.executable, rig.ROOT / "tests/e2e/rush.py", bench.path("rush"), count,
                     env=bench.env(VKWARM_BUILD=str(bench.options.build)))
    yield Figure("Reporters that succeeded", "", [result["succeeded"]], "all", [count], at_least=1)
    yield Figure("Until the last had", "s", [result["seconds"]])
    yield Figure("Requests to the bucket, for each", "", [result["requests"] / count])
