"""Writes the table of structs that drives encoding, decoding and Fossilize's JSON."""

from __future__ import annotations

import json
from typing import TypeVar

import policy
from registry import Member, Registry, Struct

SCALARS = {"uint8_t": "U8", "uint16_t": "U16", "uint32_t": "U32", "int32_t": "I32",
           "uint64_t": "U64", "size_t": "SIZE", "float": "FLOAT"}
SAMPLE_MASK_COUNT = "(rasterizationSamples + 31) / 32"
Rule = TypeVar("Rule")


class Undescribable(Exception):
    """A member needs a rule in policy.py."""


def initializer(values: dict[str, object]) -> str:
    return "{" + ", ".join(f".{key} = {value}" for key, value in values.items()) + "}"


class Schema:
    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.gates = self._resolved(policy.GATES)
        self.dynamic = self._resolved(policy.DYNAMIC)
        self.passed_over = self._resolved(policy.PASSED_OVER)
        self.refused = self._resolved(policy.REFUSED)
        self.lines: list[str] = []
        self.described: list[str] = []
        self.enums: set[str] = set()
        self.links: dict[int, dict[str, object]] = {}

    def _resolved(self, rules: dict[str, Rule]) -> dict[str, Rule]:
        parts = ((key.partition("."), rule) for key, rule in rules.items())
        return {self.registry.resolve(name) + dot + member: rule
                for (name, dot, member), rule in parts}

    def _enum(self, name: str, is_mask: bool, wider: str = "") -> str:
        """The values of an enum that need more than Vulkan 1.0, and those that `wider` adds."""
        registry = self.registry
        if name not in self.enums:
            self.enums.add(name)
            self.lines.append(f"static const struct vkw_value values_{name}[] = {{")
            own = registry.enums.get(name, [])
            taken = {registry.values[value] for value in own}
            for value in own + [value for value in registry.enums.get(wider, [])
                                if registry.values[value] not in taken]:
                needs = registry.needs(value)
                if needs:
                    self.lines.append(f'    {{{registry.values[value]}ULL, "{value}", "{needs}"}},')
            self.lines += ["    {0},", "};", f"static const struct vkw_enum enum_{name} = "
                           f'{{"{name}", {int(is_mask)}, values_{name}}};']
        return f"&enum_{name}"

    def _element(self, struct: Struct, member: Member) -> dict[str, object]:
        registry = self.registry
        category = registry.category(member.type)
        if member.name == "flags" and struct.name in policy.PIPELINES:
            # A flag that fits the old member is given there, and so does not need maintenance5.
            wider = registry.resolve("VkPipelineCreateFlagBits2KHR")
            return {"type": "VKW_TYPE_PIPELINE_FLAGS",
                    "values": self._enum("VkPipelineCreateFlagBits", True, wider)}
        if member.type in policy.HANDLES:
            return {"type": "VKW_TYPE_HANDLE", "family": "VKW_KIND_" + policy.HANDLES[member.type]}
        if member.type in policy.UNIONS and not member.pointers:
            return {"type": "VKW_TYPE_U32", "length": policy.UNIONS[member.type]}
        if category == "struct":
            self.describe(member.type)
            return {"type": "VKW_TYPE_STRUCT", "child": f"&struct_{member.type}"}
        if category == "enum":
            return {"type": "VKW_TYPE_U32", "values": self._enum(member.type, False)}
        base = "uint8_t" if member.type == "void" and member.count else member.type
        base = registry.base_type(base)
        if base not in SCALARS:
            raise Undescribable(f"{member.name} is a {member.type}")
        element: dict[str, object] = {"type": "VKW_TYPE_" + SCALARS[base]}
        if category == "bitmask" and member.name == "flags" and registry.bits_of(member.type):
            element["values"] = self._enum(registry.bits_of(member.type), True)
        return element

    def _shape(self, struct: Struct, member: Member) -> dict[str, object]:
        if not member.pointers:
            return {"shape": "VKW_SHAPE_INLINE", "length": member.fixed_length or 1}
        if not member.count:
            return {"shape": "VKW_SHAPE_POINTER", "optional": int(member.optional)}
        words = member.count == SAMPLE_MASK_COUNT
        count = "rasterizationSamples" if words else member.count
        earlier = [other.name for other in struct.members[:struct.members.index(member)]]
        if count not in earlier or member.pointers > 1:
            raise Undescribable(f"{member.name} has the length {member.count}")
        return {"shape": "VKW_SHAPE_BITS" if words else "VKW_SHAPE_ARRAY",
                "count_field": earlier.index(count),
                "optional": int((member.optional or member.unchecked)
                                and member.name not in policy.PADDED)}

    def _field(self, struct: Struct, member: Member) -> str:
        field: dict[str, object] = {"name": f'"{member.name}"',
                                    "offset": f"offsetof({struct.name}, {member.name})"}
        if member.name in policy.DROPPED:
            return initializer({**field, "type": "VKW_TYPE_DROPPED",
                                "neutral": policy.DROPPED[member.name]})
        if member.type == "char" and member.count == "null-terminated":
            return initializer({**field, "type": "VKW_TYPE_STRING", "length": 1})
        field.update(self._shape(struct, member))
        field.update(self._element(struct, member))
        gate = self.gates.get(f"{struct.name}.{member.name}")
        state = self.dynamic.get(struct.name, {}).get(member.name)
        if gate:
            field["gate"] = "VKW_GATE_" + gate
        if state:
            field.update(has_dynamic=1, dynamic="VK_DYNAMIC_STATE_" + state)
        if gate or state:
            field.update(neutral=policy.NEUTRAL.get(member.name, 0),
                         padded=int(member.name in policy.PADDED))
        elif member.pointers and member.unchecked and member.name not in policy.ALWAYS_READ:
            raise Undescribable(f"no rule says when {member.name} may be read")
        return initializer(field)

    def describe(self, name: str) -> None:
        if name in self.described:
            return
        struct = self.registry.structs[name]
        fields = [self._field(struct, member) for member in struct.members]
        self.described.append(name)
        self.lines.append(f"static const struct vkw_field fields_{name}[] = {{")
        self.lines += [f"    {field}," for field in fields]
        summary = initializer({
            "name": f'"{name}"', "size": f"sizeof({name})",
            "chained": int(struct.stype is not None), "stype": struct.stype or 0,
            "gate": "VKW_GATE_" + self.gates.get(name, "OPEN"),
            "needs": json.dumps(self.registry.needs(name) or ""),
            "field_count": len(fields), "fields": f"fields_{name}"})
        self.lines += ["};", f"static const struct vkw_struct struct_{name} = {summary};"]

    def _link(self, name: str) -> dict[str, object]:
        if name in self.passed_over:
            return {"passed_over": 1, "reason": json.dumps(self.passed_over[name])}
        if name in self.refused:
            return {"reason": json.dumps(self.refused[name])}
        if self.registry.needs(name) is None:
            return {"reason": '"it is provisional, or belongs to another platform"'}
        before = list(self.lines), list(self.described), set(self.enums)
        try:
            self.describe(name)
        except Undescribable as problem:
            self.lines, self.described, self.enums = before
            return {"reason": json.dumps(f"vkwarm cannot describe it: {problem}")}
        return {"type": f"&struct_{name}"}

    def _find_links(self) -> None:
        """Describing a link can bring in structs with links of their own."""
        while True:
            found = [struct for struct in self.registry.structs.values()
                     if struct.stype is not None and struct.stype not in self.links
                     and (struct.name in self.passed_over
                          or not set(struct.extends).isdisjoint(self.described))]
            if not found:
                return
            for struct in found:
                self.links[struct.stype or 0] = {
                    "stype": struct.stype, "name": f'"{struct.name}"', **self._link(struct.name)}

    def source(self) -> list[str]:
        for name in policy.ROOTS.values():
            self.describe(name)
        self._find_links()
        return [
            '#include "lib/recipe/schema.h"',
            *self.lines,
            "const struct vkw_struct *const vkw_roots[VKW_KIND_END] = {",
            *(f"    [VKW_KIND_{kind}] = &struct_{name}," for kind, name in policy.ROOTS.items()),
            "};",
            "const struct vkw_link vkw_links[] = {",
            *(f"    {initializer(link)}," for _, link in sorted(self.links.items())),
            "};",
            "const size_t vkw_link_count = VKW_COUNT(vkw_links);",
        ]
