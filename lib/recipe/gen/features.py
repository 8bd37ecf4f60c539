"""Writes the tables of features, extensions and SPIR-V requirements."""

from __future__ import annotations

import json
import re
import xml.etree.ElementTree as ET
from pathlib import Path

from registry import Registry, Struct
from schema import initializer

FEATURES2 = "VkPhysicalDeviceFeatures2"
PROPERTIES = {"VkPhysicalDeviceVulkan11Properties": "vulkan11",
              "VkPhysicalDeviceVulkan12Properties": "vulkan12"}
# Translation layers need maintenance5, so it is known even with headers that are older than it.
MAINTENANCE5 = (1000470000, "VK_KHR_maintenance5", ["maintenance5"])


def feature_names(registry: Registry, struct: Struct) -> list[str]:
    if struct.name == FEATURES2:
        struct = registry.structs["VkPhysicalDeviceFeatures"]
    if any(member.type != "VkBool32" for member in struct.members) or len(struct.members) > 63:
        return []
    return [member.name for member in struct.members]


def feature_structs(registry: Registry) -> list[str]:
    rows = {MAINTENANCE5[0]: MAINTENANCE5[1:]}
    for struct in registry.structs.values():
        needs = "" if struct.name == FEATURES2 else registry.needs(struct.name)
        if struct.name == FEATURES2 or FEATURES2 in struct.extends:
            names = feature_names(registry, struct)
            if names and needs is not None and struct.stype is not None:
                rows[struct.stype] = (needs, names)
    lines = ["const struct vkw_feature_struct vkw_feature_structs[] = {"]
    for stype, (needs, names) in sorted(rows.items()):
        listed = ", ".join(map(json.dumps, names))
        lines.append(f'    {{{stype}, "{needs}", {len(names)}, '
                     f'(const char *const[]){{{listed}}}}},')
    return lines + ["};", "const size_t vkw_feature_struct_count = VKW_COUNT(vkw_feature_structs);"]


def device_structs(registry: Registry) -> list[str]:
    stypes = {struct.stype for struct in registry.structs.values()
              if struct.stype and "VkDeviceCreateInfo" in struct.extends
              and FEATURES2 not in struct.extends and struct.name != FEATURES2}
    stypes.add(registry.values["VK_STRUCTURE_TYPE_LOADER_DEVICE_CREATE_INFO"])
    listed = ", ".join(map(str, sorted(stypes)))
    return [f"const uint32_t vkw_device_stypes[] = {{{listed}, 0}};"]


def extensions(registry: Registry) -> list[str]:
    rows = {e.name: e.depends for e in registry.extensions if e.for_device}
    rows.setdefault(MAINTENANCE5[1], "VK_VERSION_1_1+VK_KHR_dynamic_rendering,VK_VERSION_1_3")
    return [
        "const struct vkw_extension vkw_extensions[] = {",
        *(f'    {{"{name}", "{depends}"}},' for name, depends in sorted(rows.items())),
        "    {0},", "};",
        "const struct vkw_extension vkw_promotions[] = {",
        *(f'    {{"{name}", "{core}"}},' for name, core in sorted(registry.promotions.items())),
        "    {0},", "};",
    ]


def enabler(registry: Registry, element: ET.Element) -> dict[str, object]:
    needs = element.get("version") or element.get("extension") or element.get("requires") or ""
    row: dict[str, object] = {"needs": json.dumps(needs.replace("VK_API_VERSION", "VK_VERSION"))}
    struct = registry.structs.get(registry.resolve(element.get("struct", "")))
    if struct:
        stype = registry.structs[FEATURES2].stype if struct.stype is None else struct.stype
        row.update(feature_stype=stype, feature=json.dumps(element.get("feature")))
    group = PROPERTIES.get(element.get("property", ""))
    if group:
        member = element.attrib["member"]
        row.update(property_offset=f"offsetof(struct vkw_properties, {group}.{member})",
                   property_mask=element.attrib["value"])
    return row


def spirv(registry: Registry, grammar: Path) -> list[str]:
    kinds = json.loads(grammar.read_text(encoding="utf-8"))["operand_kinds"]
    numbers = {name: entry["value"]
               for kind in kinds if kind["kind"] == "Capability" for entry in kind["enumerants"]
               for name in [entry["enumerant"], *entry.get("aliases", [])]}
    lines = []
    for tag, table in (("spirvcapability", "capabilities"), ("spirvextension", "extensions")):
        lines.append(f"const struct vkw_enabler vkw_spirv_{table}[] = {{")
        for element in registry.root.iter(tag):
            name = element.attrib["name"]
            if tag == "spirvextension" or name in numbers:
                head = {"name": json.dumps(name), "number": numbers.get(name, 0)}
                lines += [f"    {initializer({**head, **enabler(registry, way)})},"
                          for way in element.findall("enable")]
        lines += ["    {0},", "};"]
    return lines


def dynamic_state_features(registry: Registry) -> list[str]:
    """Each state of VK_EXT_extended_dynamic_state3 has a feature that is named after it."""
    lines = ["const struct vkw_value vkw_dynamic_state_features[] = {"]
    states = {re.sub(r"^VK_DYNAMIC_STATE_|_(EXT|NV)$|_", "", name).lower(): name
              for name in registry.enums["VkDynamicState"]}
    for member in registry.structs["VkPhysicalDeviceExtendedDynamicState3FeaturesEXT"].members:
        state = states[member.name.removeprefix("extendedDynamicState3").lower()]
        lines.append(f'    {{{state}, "{state}", "{member.name}"}},')
    return lines + ["    {0},", "};"]


def source(registry: Registry, grammar: Path) -> list[str]:
    return ['#include "lib/recipe/features.h"', *feature_structs(registry), *extensions(registry),
            *device_structs(registry), *spirv(registry, grammar), *dynamic_state_features(registry)]
