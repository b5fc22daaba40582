"""Abaqus and CalculiX input files, with their instances, sets and surfaces.

meshio's reader is not used: it gives sets to the wrong elements where two blocks share one, keeps
only the last block of nodes, and knows neither surfaces nor the elements for heat transfer.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pvi_dolfinx.arrays import Array, Ragged
from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.building.draft import Draft, PointTag
from pvi_dolfinx.mesh.building.shells import indices
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.mesh.readers.abaqus_cards import Card, Scope, read_scopes
from pvi_dolfinx.mesh.readers.elements import Block, Elements, left_out
from pvi_dolfinx.mesh.readers.nodes import SCOPE, Numbering
from pvi_dolfinx.mesh.readers.sides import SHELL_FACES, WHOLE, Sides, free_sides, with_sides
from pvi_dolfinx.mesh.readers.tokens import lines_of_numbers, truncated

_TYPES = (  # The names of elements of each dimension, up to their number of nodes.
    (3, r"(?:[A-Z]*C3D|[FQ]3D|SC|CSS)(\d+)"),
    (1, r"(?:T[23]D|[A-Z]*C1D|R2D|RB[23]D|RAX)(\d)"),
    (2, r"(?:CP[SE]G?|[A-Z]*CG?AX|[A-Z]*C2D|S?F?M3D|R3D|STRI|D?S)(\d)"),
)
# The last digit of a beam or an axisymmetric shell is its order, and cubics have two nodes.
_BEAM = re.compile(r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|(?:SF)?MG?AX)([123])")
_SHELL = re.compile(r"D?S\d|STRI|S?F?M3D|R3D")
_CONNECTOR = re.compile(  # Masses, springs, connectors, joints, and CalculiX's fluid network D.
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|D?GAP|DCOUP|IT[ST]|COH|GK|CIN|D$"
)
_CORNERS = {  # by dimension and number of nodes
    1: {2: 2, 3: 2},
    2: {3: 3, 6: 3, 4: 4, 8: 4, 9: 4},
    3: {4: 4, 10: 4, 5: 5, 13: 5, 6: 6, 15: 6, 8: 8, 20: 8, 27: 8},
}
_SIDES: Sides = {  # S1, S2 and so on
    4: ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    5: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    6: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    8: ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}
_NONE = np.zeros(0, dtype=np.int64)

_Key = tuple[int, str]
"""The scope of a set or a surface, and its name in upper case."""


@dataclass
class _Sets:
    """The sets of nodes or of elements. A repeat of a name within one scope adds to the set.

    Attributes:
        scopes: The index of each instance, by its name in upper case.
        listed: The numbers of all nodes or elements, card by card.
        names: The name of each set as the file spells it.
        members: The numbers in each set, card by card.
        highest: The highest number in each scope.
    """

    scopes: dict[str, int]
    listed: list[Array] = field(default_factory=lambda: [_NONE])
    names: dict[_Key, str] = field(default_factory=dict)
    members: dict[_Key, list[Array]] = field(default_factory=dict)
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
        rows = _integers(card.body)
        if "GENERATE" not in card.parameters:
            return scope * SCOPE + rows.values
        ranges = [_NONE]
        for bounds in ([*rows[i].tolist(), 1] for i in range(len(rows))):
            if len(bounds) < 3 or bounds[2] < 1:
                raise InputError(f"{bounds[:-1]} is no first number, last number and step.")
            last = min(bounds[1], self.highest[scope])
            ranges.append(np.arange(max(bounds[0], 0), last + 1, bounds[2]))
        return scope * SCOPE + np.concatenate(ranges)

    def _numbered(self, scope: int) -> int:
        """Return the scope that bare numbers refer to, which may be the only one that has any."""
        having = [other for other, highest in self.highest.items() if highest]
        return having[0] if len(having) == 1 and not scope else scope

    def groups(self, numbering: Numbering, first: int) -> dict[_Key, Group]:
        """Return the sets, numbered from `first`. As in Abaqus, unused numbers are skipped."""
        return {
            key: Group(number, self.names[key], numbering.members(np.concatenate(parts)))
            for number, (key, parts) in enumerate(self.members.items(), first)
        }


def read_abaqus(path: Path) -> Draft:
    """Element sets tag cells or faces, surfaces tag faces, and node sets tag faces and points."""
    scopes, unused = read_scopes(path)
    instances = {scope.name.upper(): k for k, scope in enumerate(scopes) if scope.name}
    order = [*range(1, len(scopes)), 0]  # The model's sets may be made of those of the instances.
    cards = [(k, card) for k in order for card in scopes[k].cards]
    nodes = _Sets(instances)
    elements = _Sets(instances)
    coordinates = [np.zeros((0, 3))]
    for k in order:
        for card, numbers, x in scopes[k].nodes():
            nodes.define(k, card.parameters.get("NSET"), indices(numbers, "the nodes"))
            coordinates.append(x)
    found, thin = _elements(np.concatenate(coordinates), cards, elements)
    vertex_of = Numbering(np.concatenate(nodes.listed), "node")
    element_of = Numbering(np.concatenate(elements.listed), "element")

    for k, card in cards:
        if card.keyword == "ELSET":
            elements.add(k, card.parameters.get("ELSET"), elements.on_card(k, card))
        elif card.keyword == "NSET" and "ELSET" in card.parameters:
            members = element_of.members(elements.named(k, card.parameters["ELSET"]))
            nodes.add(k, card.parameters.get("NSET"), found.corners.take(members).values)
        elif card.keyword == "NSET":
            nodes.add(k, card.parameters.get("NSET"), nodes.on_card(k, card))
    found = replace(found, corners=vertex_of.corners(found.corners))

    surfaces = [(k, card) for k, card in cards if card.keyword == "SURFACE"]
    keys = [(k, card.parameters.get("NAME", "").upper()) for k, card in surfaces]
    groups = elements.groups(element_of, first=1)
    node_sets = nodes.groups(vertex_of, first=1 + len(groups) + len(surfaces))
    prefixes = _prefixes([*groups, *node_sets, *keys], scopes)

    def renamed(key: _Key, group: Group) -> Group:
        return group._replace(name=prefixes[key] + group.name)

    # CAE gives a region both a set of elements and one of all their nodes. If the name of that set
    # is in use elsewhere too, its nodes must not pass for a piece of the boundary.
    regions = [
        PointTag(*renamed(key, node_sets.pop(key)))
        for key, group in groups.items()
        if key[0] and prefixes[key] and key in node_sets
        if np.isin(found.corners.take(group.members).values, node_sets[key].members).all()
    ]
    found = replace(
        found,
        groups=[renamed(*item) for item in groups.items()],
        node_sets=[renamed(*item) for item in node_sets.items()],
        doubts=left_out("parts without an instance", unused),
    )
    for number, (key, (k, card)) in enumerate(zip(keys, surfaces, strict=True), 1 + len(groups)):
        group = renamed(key, Group(number, card.parameters.get("NAME", ""), _NONE))
        lines = [line.split(",") for line in card.body.split("\n") if line.strip()]
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        if kind not in ("NODE", "ELEMENT") or card.parameters.keys() & {"COMBINE", "CROP"}:
            doubts = left_out("analytical, cropped or combined surfaces", [group.name])
            found = replace(found, doubts=[*found.doubts, *doubts])
        elif kind == "NODE":
            listed = np.concatenate([_NONE, *(nodes.named(k, word) for word, *_ in lines)])
            group = group._replace(members=vertex_of.members(listed))
            found = replace(found, node_sets=[*found.node_sets, group])
        else:
            labelled: dict[str, list[Array]] = {}
            for word, label, *_ in ([*line, ""] for line in lines):
                listed = elements.named(k, word) if word.strip() else np.hstack(elements.listed)
                labelled.setdefault(label.strip().upper(), []).append(element_of.members(listed))
            pairs = [_sides(found, thin, np.hstack(m), label) for label, m in labelled.items()]
            members, sides = np.hstack([np.zeros((2, 0), dtype=int), *pairs])
            found = with_sides(found, group._replace(members=members), sides, _SIDES)
    draft = found.draft()
    return replace(draft, point_tags=[*draft.point_tags, *regions])


def _prefixes(keys: list[_Key], scopes: list[Scope]) -> dict[_Key, str]:
    """Return what goes before each name: its instance, if another scope has the name too."""
    uses = Counter(name for _, name in set(keys))
    return {(k, name): f"{scopes[k].name}." if k and uses[name] > 1 else "" for k, name in keys}


def _integers(text: str) -> Ragged:
    rows = lines_of_numbers(text.replace(",", " "))
    return Ragged(rows.offsets, indices(rows.values, "nodes and elements"))


def _elements(
    vertices: Array, cards: list[tuple[int, Card]], sets: _Sets
) -> tuple[Elements, Array]:
    """Return the elements, with numbers of nodes for corners, and a mask of shells and beams."""
    blocks = []
    thin = []
    skipped: Counter[str] = Counter()
    for k, card in cards:
        if card.keyword != "ELEMENT":
            continue
        kind = card.parameters.get("TYPE", "").upper()
        if _CONNECTOR.match(kind):
            skipped[kind] += len(re.findall(r"\S.*", card.body))
            sets.add(k, card.parameters.get("ELSET"), _NONE)
            continue
        dim, nodes = _shape(kind)
        table = _records(_integers(card.body), 1 + nodes)
        sets.define(k, card.parameters.get("ELSET"), table[:, 0])
        size = _CORNERS[dim][nodes]
        corners = table[:, [1, -1]] if dim == 1 else table[:, 1 : 1 + size]  # A line ends last.
        blocks.append(Block(dim, Ragged.from_table(k * SCOPE + corners), nodes > size))
        thin.append(np.full(len(table), bool(_SHELL.match(kind) or _BEAM.match(kind))))
    return Elements.from_blocks(vertices, blocks, skipped), np.concatenate(thin)


def _shape(kind: str) -> tuple[int, int]:
    """Return the dimension and the number of nodes of a type of element."""
    if beam := _BEAM.match(kind):
        return 1, 3 if beam[1] == "2" else 2
    for dim, pattern in _TYPES:
        if (match := re.match(pattern, kind)) and int(match[1]) in _CORNERS[dim]:
            return dim, int(match[1])
    raise InputError(
        f"its elements of TYPE={kind} are no known lines, surfaces or solids. Remove them."
    )


def _records(lines: Ragged, width: int) -> Array:
    """Return `width` numbers for each element, which starts a line and may take several.

    Further numbers on an element's one line, such as the node that orients a beam, are not used.
    """
    if (lines.sizes >= width).all():
        return lines.values[lines.offsets[:-1, None] + np.arange(width)]
    if not np.isin(np.arange(0, len(lines.values) + width, width), lines.offsets).all():
        raise truncated("nodes in an element")
    return lines.values.reshape(-1, width)


def _sides(found: Elements, thin: Array, members: Array, label: str) -> Array:
    """Return the elements and the sides, as two rows, that a label on a surface's line selects."""
    whole = np.full(len(members), WHOLE)
    if not label:  # That stands for the free faces of solids, and for both faces of shells.
        shells = np.array([members, whole])[:, thin[members]]
        return np.hstack([free_sides(found, members[~thin[members]], _SIDES), shells])
    if label in ("SPOS", "SNEG", "SP", "SN"):
        return np.array([members, whole])
    if label == "EDGE":
        return free_sides(found, members, _SIDES)
    if not (match := re.fullmatch(r"(S|E|END)([1-9])", label)):
        raise unknown("label of a face", label, ("S1", "E1", "END1", "SPOS", "SNEG", "EDGE"))
    sides = np.full(len(members), int(match[2]) - 1)
    if match[1] == "S":  # CalculiX counts a shell's faces before its edges, and a beam's flanks.
        edges = np.where(found.dims[members] == 2, np.maximum(sides - SHELL_FACES, WHOLE), WHOLE)
        sides = np.where(thin[members], edges, sides)
    return np.array([members, sides])
