"""Checks that includes between folders run one way, and that no type tag is defined twice."""

import collections
import re
import subprocess
import sys
from pathlib import Path

LIB = ["lib/util", "lib/cli", "lib/crypto", "lib/db", "lib/http", "lib/recipe", "lib/foz",
       "lib/pack", "lib/net", "lib/config", "lib/fleet", "lib/worker_client", "lib/steam"]
CLIENT = [*LIB, "client/include", "client/core"]
# A folder, with those under it that are not named, may include only what is before it in its row.
ROWS = [
    [*CLIENT, "client/library"],
    [*CLIENT, "client/layer"],
    [*CLIENT, "client/cli"],
    ["client/examples"],
    [*LIB, "daemon/worker"],
    [*LIB, "daemon/store", "daemon/workers", "daemon/jobs", "daemon/sync", "daemon/maintenance",
     "daemon/server", "daemon/requests", "daemon/metrics", "daemon"],
    [*LIB, "fleet/storage", "fleet/config", "fleet/catalog", "fleet/members", "fleet/maintenance",
     "fleet/server", "fleet"],
]
FOLDERS = {folder for row in ROWS for folder in row}


def folder_of(path: Path) -> str | None:
    return next((str(parent) for parent in path.parents if str(parent) in FOLDERS), None)


def wrong_includes(path: Path, text: str) -> list[str]:
    own = folder_of(path)
    if own is None:
        return [] if path.parts[0] in ("tests", "deploy") else [f"{path}: its folder has no row"]
    row = next(row for row in ROWS if own in row)
    allowed = [None, *row[:row.index(own) + 1]]
    return [f"{path}: {own} may not include {name}"
            for name in re.findall(r'^#include "(.*)"', text, re.MULTILINE)
            if folder_of(Path(name)) not in allowed or name.startswith("tests/")]


def main() -> int:
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard", "*.c", "*.h"]
    problems = []
    tags = collections.defaultdict(set)
    for name in subprocess.check_output(listing, text=True).splitlines():
        text = Path(name).read_text()
        problems += wrong_includes(Path(name), text)
        for tag in re.findall(r"\b(?:struct|enum|union) (\w+) \{", text):
            tags[tag].add(name)
    problems += [f"the tag {tag} is defined in {' and '.join(sorted(names))}"
                 for tag, names in tags.items() if len(names) > 1]
    for problem in problems:
        print(problem)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
