"""Adds up JUnit files, and checks that have no file, into one line."""
import argparse
from xml.etree import ElementTree

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--passed", type=int, default=0)
parser.add_argument("--failed", type=int, default=0)
parser.add_argument("files", nargs="*")
counts = parser.parse_args()
skipped = 0
for path in counts.files:
    for case in ElementTree.parse(path).iter("testcase"):
        tags = {child.tag for child in case}
        if tags & {"failure", "error"}:
            counts.failed += 1
        elif "skipped" in tags:
            skipped += 1
        else:
            counts.passed += 1
print(f"{counts.passed} passed, {counts.failed} failed" + f", {skipped} skipped" * bool(skipped))
