"""Reads the parts of vk.xml that vkwarm needs. Works from Vulkan-Headers 1.3.239 on."""

from __future__ import annotations

import re
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Member:
    name: str
    type: str
    pointers: int
    fixed_length: str | None
    count: str | None
    optional: bool
    unchecked: bool  # "noautovalidity": the specification's prose says when it is read
    selector: str | None  # of a union: the earlier member that says which of its members is there
    selection: list[str]  # in a union: the selector's values that mean this member


@dataclass
class Struct:
    name: str
    stype: int | None
    extends: list[str]
    members: list[Member]


@dataclass
class Extension:
    name: str
    depends: str
    for_device: bool


def for_vulkan(element: ET.Element, attribute: str = "api") -> bool:
    return "vulkan" in element.get(attribute, "vulkan").split(",")


def enum_value(element: ET.Element, extension_number: str) -> int | None:
    if "bitpos" in element.attrib:
        return 1 << int(element.attrib["bitpos"])
    if "offset" in element.attrib:
        block = int(element.get("extnumber", extension_number)) - 1
        return 1_000_000_000 + block * 1000 + int(element.attrib["offset"])
    value = element.get("value", "")
    return int(value, 0) if re.fullmatch(r"\d+|0x[0-9A-Fa-f]+", value) else None


def dependencies(extension: ET.Element) -> str:
    """In the registry's syntax: "+" is and, "," is or. Old registries have two lists instead."""
    needs = [name for name in extension.get("requires", "").split(",") if name]
    if "requiresCore" in extension.attrib:
        needs.append("VK_VERSION_" + extension.attrib["requiresCore"].replace(".", "_"))
    return extension.get("depends", "+".join(needs))


class Registry:
    def __init__(self, path: Path) -> None:
        self.root = ET.parse(path).getroot()
        self.aliases: dict[str, str] = {}
        self.types: dict[str, ET.Element] = {}
        self.values: dict[str, int] = {}
        self.enums: dict[str, list[str]] = {}
        self.providers: dict[str, list[str]] = {}
        self.extensions: list[Extension] = []
        self.promotions: dict[str, str] = {}
        self._read_types()
        self._read_interfaces()
        self.structs = {
            name: self._read_struct(name, element)
            for name, element in self.types.items()
            if element.get("category") in ("struct", "union")
        }

    def add_struct(self, name: str, stype: int, words: list[str]) -> None:
        members = [Member(word, "uint32_t", 0, None, None, False, False, None, [])
                   for word in words]
        self.structs[name] = Struct(name, stype, [], members)
        self.providers[name] = ["VK_VERSION_1_0"]

    def resolve(self, name: str) -> str:
        while name in self.aliases:
            name = self.aliases[name]
        return name

    def category(self, name: str) -> str:
        element = self.types.get(name)
        return "" if element is None else element.get("category", "")

    def base_type(self, name: str) -> str:
        """What a typedef stands for: a mask gives uint32_t or uint64_t."""
        while self.category(name) in ("bitmask", "basetype"):
            name = self.types[name].findtext("type", "")
        return name

    def bits_of(self, mask: str) -> str:
        element = self.types[mask]
        return self.resolve(element.get("requires") or element.get("bitvalues") or "")

    def needs(self, name: str) -> str | None:
        """The versions and extensions of which one must be there. None on other platforms."""
        found = self.providers.get(name)
        if found is None:
            return None
        return "" if "VK_VERSION_1_0" in found else ",".join(dict.fromkeys(found))

    def _read_types(self) -> None:
        for element in self.root.findall("types/type"):
            name = element.get("name") or element.findtext("name") or ""
            if "alias" in element.attrib:
                self.aliases[name] = element.attrib["alias"]
            elif for_vulkan(element):
                self.types[name] = element
        for element in self.root.iter("enum"):
            if "alias" in element.attrib:
                self.aliases[element.attrib["name"]] = element.attrib["alias"]
        for group in self.root.findall("enums"):
            for element in group.findall("enum"):
                self._add_value(group.attrib["name"], element, "0")
                # It comes with its enum, even if an extension has another name for it.
                if "alias" not in element.attrib:
                    self.providers[element.attrib["name"]] = ["VK_VERSION_1_0"]

    def _add_value(self, group: str, element: ET.Element, extension_number: str) -> None:
        value = enum_value(element, extension_number)
        name = element.attrib["name"]
        if value is not None and name not in self.values:
            self.values[name] = value
            self.enums.setdefault(self.resolve(group), []).append(name)

    def _read_interfaces(self) -> None:
        for element in self.root.findall("feature") + self.root.findall("extensions/extension"):
            name = re.sub(r"^VK_\w+_VERSION_", "VK_VERSION_", element.attrib["name"])
            usable = (for_vulkan(element) and for_vulkan(element, "supported")
                      and "platform" not in element.attrib)
            if usable and element.tag == "extension":
                self.extensions.append(
                    Extension(name, dependencies(element), element.get("type") == "device"))
                if element.get("promotedto", "").startswith("VK_VERSION_"):
                    self.promotions[name] = element.attrib["promotedto"]
            for block in filter(for_vulkan, element.findall("require")):
                for item in filter(for_vulkan, block):
                    if item.tag == "enum" and "extends" in item.attrib:
                        self._add_value(item.attrib["extends"], item, element.get("number", "0"))
                    if usable and item.tag in ("type", "enum"):
                        provided = self.resolve(item.attrib["name"])
                        self.providers.setdefault(provided, []).append(name)

    def _read_struct(self, name: str, element: ET.Element) -> Struct:
        extends = [self.resolve(base) for base in element.get("structextends", "").split(",")]
        struct = Struct(name, None, extends, [])
        for item in filter(for_vulkan, element.findall("member")):
            for comment in item.findall("comment"):
                item.remove(comment)
            text = "".join(item.itertext())
            length = re.search(r"\[(\w+)\]", text)
            member = Member(
                name=item.findtext("name", ""),
                type=self.resolve(item.findtext("type", "")),
                pointers=text.count("*"),
                fixed_length=length[1] if length else None,
                count=item.get("altlen") or item.get("len"),
                optional=item.get("optional", "").startswith("true"),
                unchecked="noautovalidity" in item.attrib,
                selector=item.get("selector"),
                selection=[value for value in item.get("selection", "").split(",") if value],
            )
            if member.name == "sType":
                struct.stype = self.values.get(self.resolve(item.get("values", "")))
            elif member.name != "pNext":
                struct.members.append(member)
        return struct
