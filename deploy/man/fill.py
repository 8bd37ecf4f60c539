"""fill.py PROGRAM VERSION TEMPLATE OUTPUT: puts a program's own help into its manual page."""

import re
import subprocess
import sys
from pathlib import Path


def help_of(*command: str) -> str:
    return subprocess.check_output([*command, "--help"], text=True)


def verbatim(text: str) -> str:
    lines = text.replace("\\", r"\e").replace("-", r"\-").splitlines()
    return "\n".join([".EX", *(rf"\&{line}" for line in lines), ".EE"])


def main(program: str, version: str, template: str, output: str) -> None:
    overview = help_of(program)
    page = Path(template).read_text().replace("@VERSION@", version)
    if "@COMMANDS@" in page:
        names = re.findall(r"^  ([a-z][a-z-]*) +[A-Z]", overview, re.MULTILINE)
        page = page.replace("@COMMANDS@", "\n".join(
            f".SS {name}\n{verbatim(help_of(program, name))}" for name in names))
    Path(output).write_text(page.replace("@HELP@", verbatim(overview)))


if __name__ == "__main__":
    main(*sys.argv[1:])
