"""The sets of an Abaqus or CalculiX input file, and the words and numbers that refer to them."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.formats.engineering.abaqus_cards import Card, integers
from pvi_dolfinx.mesh.formats.engineering.nodes import SCOPE, Numbering
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array

NO_MEMBERS = np.zeros(0, dtype=np.int64)

Key = tuple[int, str]
"""The scope of a set or a surface, and its name in upper case."""


@dataclass
class Sets:
    """The sets of nodes or of elements. A repeat of a name within one scope adds to the set.

    Attributes:
        scopes: The index of each instance, by its name in upper case.
        listed: The numbers of all nodes or elements, card by card.
        names: The name of each set as the file spells it.
        members: The numbers in each set, card by card.
        highest: The highest number in each scope.
    """

    scopes: dict[str, int]
    listed: list[Array] = field(default_factory=lambda: [NO_MEMBERS])
    names: dict[Key, str] = field(default_factory=dict)
    members: dict[Key, list[Array]] = field(default_factory=dict)
    highest: Counter[int] = field(default_factory=Counter)

    def define(self, scope: int, name: str | None, numbers: Array) -> None:
        """Record the numbers on a *NODE or *ELEMENT card, which may name a set too."""
        self.highest[scope] = max(self.highest[scope], int(numbers.max(initial=0)))
        self.listed.append(scope * SCOPE + numbers)
        self.add(scope, name, self.listed[-1])

    def add(self, scope: int, name: str | None, members: Array) -> None:
        if name:
            self.names.setdefault((scope, name.upper()), name)
            self.members.setdefault((scope, name.upper()), []).append(members)

    def named(self, scope: int, word: str) -> Array:
        """Return the one number, or the members of the set, that a word stands for."""
        word = word.replace('"', "").strip().upper()
        instance, _, rest = word.partition(".")
        if rest and instance in self.scopes:
            scope, word = self.scopes[instance], rest
        if word.isdecimal() and len(word) < 13:
            return np.array([self._numbered(scope) * SCOPE + int(word)])
        for key in ((scope, word), *((other, word) for other in (0, *self.scopes.values()))):
            if key in self.members:
                return np.concatenate(self.members[key])
        raise unknown("set", word, self.names.values())

    def on_card(self, scope: int, card: Card) -> Array:
        """Return the members that a *NSET or *ELSET card lists."""
        scope = self.scopes.get(card.parameters.get("INSTANCE", "").upper(), scope)
        if re.search("[A-Za-z]", card.body):
            words = filter(str.strip, re.split("[,\n]", card.body))
            return np.concatenate([self.named(scope, word) for word in words])
        scope = self._numbered(scope)
        rows = integers(card.body)
        if "GENERATE" not in card.parameters:
            return scope * SCOPE + rows.values
        ranges = [NO_MEMBERS]
        for bounds in ([*rows[i].tolist(), 1] for i in range(len(rows))):
            if len(bounds) < 3 or bounds[2] < 1:
                raise InputError(f"{bounds[:-1]} is no first number, last number and step.")
            last = min(bounds[1], self.highest[scope])
            ranges.append(np.arange(max(bounds[0], 0), last + 1, bounds[2]))
        return scope * SCOPE + np.concatenate(ranges)

    def labelled(self, scope: int, card: Card) -> dict[str, Array]:
        """Return the members of a *SURFACE, by the label after them. A blank stands for all."""
        parts: dict[str, list[Array]] = {}
        for line in filter(str.strip, card.body.split("\n")):
            word, label, *_ = f"{line},".split(",")
            members = self.named(scope, word) if word.strip() else np.concatenate(self.listed)
            parts.setdefault(label.strip().upper(), []).append(members)
        return {label: np.concatenate(members) for label, members in parts.items()}

    def _numbered(self, scope: int) -> int:
        """Return the scope that bare numbers refer to, which may be the only one that has any."""
        having = [other for other, highest in self.highest.items() if highest]
        return having[0] if len(having) == 1 and not scope else scope

    def groups(self, numbering: Numbering, first: int) -> dict[Key, Group]:
        """Return the sets, numbered from `first`. As in Abaqus, unused numbers are skipped."""
        return {
            key: Group(number, self.names[key], numbering.members(np.concatenate(parts)))
            for number, (key, parts) in enumerate(self.members.items(), first)
        }
