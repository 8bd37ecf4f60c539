"""Fails if vk.xml has what vkwarm neither supports nor lists in policy.py: check.py VK_XML."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import policy
from features import FEATURES2, feature_names
from registry import Registry
from schema import Schema


def chain_problems(registry: Registry) -> Iterator[str]:
    schema = Schema(registry)
    schema.source()
    for name, why in schema.unlisted.items():
        yield f"{name} can be chained to a recipe, but {why}"
    header = (Path(__file__).parent.parent / "vulkan.h").read_text(encoding="utf-8")
    limit = int(re.findall(r"#define VKW_CHAIN_MAX (\d+)", header)[0])
    lengths = Counter(base for struct in registry.structs.values() for base in struct.extends)
    for name in schema.described:
        if lengths[name] > limit:
            yield f"{name} takes {lengths[name]} structs, and VKW_CHAIN_MAX is {limit}"


def pipeline_problems(registry: Registry) -> Iterator[str]:
    for command in registry.root.findall("commands/command"):
        if re.fullmatch(r"vkCreate\w+Pipelines[A-Z]*", command.findtext("proto/name", "")):
            for parameter in command.findall("param[name='pCreateInfos']"):
                name = parameter.findtext("type", "")
                if name not in policy.PIPELINES and name not in policy.OTHER_PIPELINES:
                    yield f"{name} makes a pipeline, but is no root of a recipe"


def feature_problems(registry: Registry) -> Iterator[str]:
    for struct in registry.structs.values():
        if FEATURES2 in struct.extends and not feature_names(registry, struct):
            yield f"{struct.name} has features, but a profile cannot hold them"


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    registry = Registry(Path(sys.argv[1]))
    problems = [*chain_problems(registry), *pipeline_problems(registry),
                *feature_problems(registry)]
    if problems:
        sys.exit("\n".join([*problems, "Support each, or give lib/recipe/gen/policy.py a reason."]))


if __name__ == "__main__":
    main()
