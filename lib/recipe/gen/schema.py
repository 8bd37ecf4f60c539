"""Writes the table of structs that drives encoding, decoding and Fossilize's JSON."""

from __future__ import annotations

import dataclasses
import functools
import json
import operator
from itertools import takewhile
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
        for name, (stype, words) in policy.OWN_STRUCTS.items():
            registry.add_struct(name, stype, words)
        self.gates = self._resolved(policy.GATES)
        self.dynamic = self._resolved(policy.DYNAMIC)
        self.passed_over = self._resolved(policy.PASSED_OVER)
        self.refused = self._resolved(policy.REFUSED)
        self.lines: list[str] = []
        self.described: list[str] = []
        self.enums: set[str] = set()
        self.links: dict[int, dict[str, object]] = {}
        self.unlisted: dict[str, str] = {}  # refused, though policy.py does not say so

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
            bits = {registry.values[value] for value in own + registry.enums.get(wider, [])}
            known = functools.reduce(operator.or_, bits, 0) if is_mask else 0
            self.lines += ["    {0},", "};", f"static const struct vkw_enum enum_{name} = "
                           f'{{"{name}", {int(is_mask)}, values_{name}, {known}ULL}};']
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

    @staticmethod
    def _earlier(struct: Struct, member: Member) -> list[str]:
        """The members that this one can refer to by index. A union takes more than one index."""
        earlier = struct.members[:struct.members.index(member)]
        return [other.name for other in takewhile(lambda other: not other.selector, earlier)]

    def _shape(self, struct: Struct, member: Member) -> dict[str, object]:
        if not member.pointers:
            return {"shape": "VKW_SHAPE_INLINE", "length": member.fixed_length or 1}
        if not member.count:
            return {"shape": "VKW_SHAPE_POINTER", "optional": int(member.optional)}
        words = member.count == SAMPLE_MASK_COUNT
        count = "rasterizationSamples" if words else member.count
        earlier = self._earlier(struct, member)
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
        if any(other.selector == member.name for other in struct.members):
            field["is_selector"] = 1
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

    def _union_fields(self, struct: Struct, member: Member) -> list[str]:
        """A field for each value of the selector, whose struct has the one member that it means."""
        union = self.registry.structs[member.type]
        if member.pointers or member.selector not in self._earlier(struct, member):
            raise Undescribable(f"{member.name} is a union without a selector before it")
        fields = []
        for choice in union.members:
            symbol = f"{union.name}_{choice.name}"
            self._emit(dataclasses.replace(union, members=[choice]), symbol)
            fields += [initializer({
                "name": f'"{member.name}"', "offset": f"offsetof({struct.name}, {member.name})",
                "type": "VKW_TYPE_STRUCT", "child": f"&struct_{symbol}", "length": 1,
                "in_union": 1, "selection": value,
                "selector_field": self._earlier(struct, member).index(member.selector),
            }) for value in choice.selection]
        return fields

    def describe(self, name: str) -> None:
        self._emit(self.registry.structs[name], name)

    def _emit(self, struct: Struct, symbol: str) -> None:
        if symbol in self.described:
            return
        name = struct.name
        fields: list[str] = []
        for member in struct.members:
            fields += (self._union_fields(struct, member) if member.selector
                       else [self._field(struct, member)])
        self.described.append(symbol)
        self.lines.append(f"static const struct vkw_field fields_{symbol}[] = {{")
        self.lines += [f"    {field}," for field in fields]
        summary = initializer({
            "name": f'"{name}"', "size": f"sizeof({name})",
            "chained": int(struct.stype is not None), "stype": struct.stype or 0,
            "gate": "VKW_GATE_" + self.gates.get(name, "OPEN"),
            "needs": json.dumps(self.registry.needs(name) or ""),
            "field_count": len(fields), "fields": f"fields_{symbol}"})
        self.lines += ["};", f"static const struct vkw_struct struct_{symbol} = {summary};"]

    def _link(self, name: str) -> dict[str, object]:
        if name in self.passed_over:
            return {"passed_over": 1, "reason": json.dumps(self.passed_over[name])}
        if name in self.refused:
            return {"reason": json.dumps(self.refused[name])}
        if self.registry.needs(name) is None:
            return self._refuse_unlisted(name, "it is provisional, or belongs to another platform")
        before = list(self.lines), list(self.described), set(self.enums)
        try:
            self.describe(name)
        except Undescribable as problem:
            self.lines, self.described, self.enums = before
            return self._refuse_unlisted(name, f"vkwarm cannot describe it: {problem}")
        return {"type": f"&struct_{name}"}

    def _refuse_unlisted(self, name: str, reason: str) -> dict[str, object]:
        self.unlisted[name] = reason
        return {"reason": json.dumps(reason)}

    def _find_links(self) -> None:
        """Describing a link can bring in structs with links of their own."""
        while True:
            found = [struct for struct in self.registry.structs.values()
                     if struct.stype is not None and struct.stype not in self.links
                     and (struct.name in self.passed_over or struct.name in policy.ALSO_CHAINED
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
            "const struct vkw_pnext_entry vkw_pnext_entries[] = {",
            *(f"    {initializer(link)}," for _, link in sorted(self.links.items())),
            "};",
            "const size_t vkw_pnext_entry_count = VKW_COUNT(vkw_pnext_entries);",
        ]
