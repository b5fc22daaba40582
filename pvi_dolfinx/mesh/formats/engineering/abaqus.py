"""Abaqus and CalculiX input files, with their instances, sets and surfaces.

meshio's reader is not used: it gives sets to the wrong elements where two blocks share one, keeps
only the last block of nodes, and knows neither surfaces nor the elements for heat transfer.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.building.draft import Draft, PointTag
from pvi_dolfinx.mesh.building.shells import Shapes, indices
from pvi_dolfinx.mesh.formats.elements import ElementBlock, FileElements, left_out
from pvi_dolfinx.mesh.formats.engineering.abaqus_cards import Card, Scope, integers, read_scopes
from pvi_dolfinx.mesh.formats.engineering.abaqus_sets import NO_MEMBERS, Key, Sets
from pvi_dolfinx.mesh.formats.engineering.nodes import SCOPE, Numbering
from pvi_dolfinx.mesh.formats.engineering.sides import SHELL_FACES, WHOLE, free_sides, with_sides
from pvi_dolfinx.mesh.formats.tokens import truncated
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged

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
_SIDES: Shapes = {  # S1, S2 and so on
    4: ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    5: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    6: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    8: ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}
_FULL_LINE = 16  # the most numbers that a data line may hold


def read_abaqus(path: Path) -> Draft:
    """Read an Abaqus or CalculiX input file.

    Element sets tag cells or faces, surfaces tag faces, and node sets tag faces and points.
    """
    scopes, unused = read_scopes(path)
    instances = {scope.name.upper(): k for k, scope in enumerate(scopes) if scope.name}
    order = [*range(1, len(scopes)), 0]  # The model's sets may be made of the instances' sets.
    cards = [(k, card) for k in order for card in scopes[k].cards]
    nodes = Sets(instances)
    elements = Sets(instances)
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

    def renamed(key: Key, group: Group) -> Group:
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
        group = renamed(key, Group(number, card.parameters.get("NAME", ""), NO_MEMBERS))
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        if kind not in ("NODE", "ELEMENT") or card.parameters.keys() & {"COMBINE", "CROP"}:
            doubts = left_out("analytical, cropped or combined surfaces", [group.name])
            found = replace(found, doubts=[*found.doubts, *doubts])
        elif kind == "NODE":
            members = vertex_of.members(np.hstack([NO_MEMBERS, *nodes.labelled(k, card).values()]))
            found = replace(found, node_sets=[*found.node_sets, group._replace(members=members)])
        else:
            labelled = elements.labelled(k, card).items()
            pairs = [_sides(found, thin, element_of.members(m), label) for label, m in labelled]
            members, sides = np.hstack([np.zeros((2, 0), dtype=int), *pairs])
            found = with_sides(found, group._replace(members=members), sides, _SIDES)
    draft = found.draft()
    return replace(draft, point_tags=[*draft.point_tags, *regions])


def _prefixes(keys: list[Key], scopes: list[Scope]) -> dict[Key, str]:
    """Return what goes before each name: its instance, if another scope has the name too."""
    uses = Counter(name for _, name in set(keys))
    return {(k, name): f"{scopes[k].name}." if k and uses[name] > 1 else "" for k, name in keys}


def _elements(
    vertices: Array, cards: list[tuple[int, Card]], sets: Sets
) -> tuple[FileElements, Array]:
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
            sets.add(k, card.parameters.get("ELSET"), NO_MEMBERS)
            continue
        dim, nodes = _shape(kind)
        table = _records(card.body, 1 + nodes)
        sets.define(k, card.parameters.get("ELSET"), table[:, 0])
        size = _CORNERS[dim][nodes]
        corners = table[:, [1, -1]] if dim == 1 else table[:, 1 : 1 + size]  # A line ends last.
        blocks.append(ElementBlock(dim, Ragged.from_table(k * SCOPE + corners), nodes > size))
        thin.append(np.full(len(table), bool(_SHELL.match(kind) or _BEAM.match(kind))))
    return FileElements.from_blocks(vertices, blocks, skipped), np.concatenate(thin)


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


def _records(text: str, width: int) -> Array:
    """Return `width` numbers for each element, which starts a line and may take several.

    Further numbers, such as the node that orients a beam, are not used. Gmsh gives 18 nodes for a
    quadratic C3D6, and goes on in the next line when one is full.
    """
    if width < _FULL_LINE:
        text = re.sub(rf"(?m)^((?:[^,\n]*,){{{_FULL_LINE}}})[ \t]*\n", r"\1", text)
    lines = integers(text)
    if (lines.sizes >= width).all():
        return lines.values[lines.offsets[:-1, None] + np.arange(width)]
    if not np.isin(np.arange(0, len(lines.values) + width, width), lines.offsets).all():
        raise truncated("nodes in an element")
    return lines.values.reshape(-1, width)


def _sides(found: FileElements, thin: Array, members: Array, label: str) -> Array:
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
