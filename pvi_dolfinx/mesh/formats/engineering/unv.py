"""I-DEAS universal files, as Salome, Gmsh and Simcenter write them.

Gmsh's reader is not used, as it knows only one of the data sets in which groups are saved.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import indices, join
from pvi_dolfinx.mesh.formats.elements import FileElements, groups_by_value
from pvi_dolfinx.mesh.formats.engineering.nodes import Numbering
from pvi_dolfinx.mesh.formats.tokens import numbers, plain, truncated, uncommented
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import read_text

_NODES = ("2411", "781", "15")  # Each node has a number, three more integers, and x, y and z.
_ELEMENTS = ("2412",)
_GROUPS = {  # The data sets of groups, and how many integers describe a member.
    **dict.fromkeys(("752", "2417", "2429", "2430", "2432"), 2),
    **dict.fromkeys(("2435", "2452", "2467", "2477"), 4),
}
_NODE, _ELEMENT = 7, 8  # The codes for the kind of a group's member.

_BEAMS = range(11, 33)  # These have three integers for their cross-section before their nodes.
_CONNECTORS = range(121, 233)  # Rigid bars, springs, dampers, gaps, masses and interfaces.
_DIMENSIONS = {  # by the descriptor of an element's type
    **dict.fromkeys((*_BEAMS, 171, 172), 1),
    **{kind: 2 for kind in range(41, 97) if kind % 10 != 3},  # Cubic triangles end in 3.
    **dict.fromkeys((*range(101, 120), 312), 3),
}
_LINEAR = {  # The corners of the linear types. Gmsh uses these for further orders too.
    21: 2,
    **dict.fromkeys((41, 51, 61, 74, 81, 91), 3),
    **dict.fromkeys((44, 54, 64, 71, 84, 94, 111), 4),
    112: 6,
    115: 8,
}
_CORNERS = {  # by dimension and number of nodes. Corners alternate with the middles of edges.
    **{(dim, n): range(n) for dim, n in ((1, 2), (2, 3), (2, 4), (3, 4), (3, 5), (3, 6), (3, 8))},
    (1, 3): (0, 2),
    **dict.fromkeys(((2, 6), (2, 7)), (0, 2, 4)),
    **dict.fromkeys(((2, 8), (2, 9)), (0, 2, 4, 6)),
    (3, 10): (0, 2, 4, 9),
    (3, 13): (0, 2, 4, 6, 12),
    (3, 15): (0, 2, 4, 9, 11, 13),
    (3, 20): (0, 2, 4, 6, 12, 14, 16, 18),
}


def read_unv(path: Path) -> Draft:
    """Read a universal file. Its groups become tags; without any, the material numbers do."""
    parts = re.split(r"(?m)^[ \t]{0,5}-1[ \t]*$", plain(read_text(path)))
    if len(parts) % 2 == 0:
        raise InputError("its last data set has no closing -1: the file is truncated.")
    headed = (part.lstrip().partition("\n") for part in parts[1::2])
    data_sets = [(heading.strip(), body) for heading, _, body in headed]

    def values(kinds: tuple[str, ...]) -> Array:
        if not (bodies := [body for kind, body in data_sets if kind in kinds]):
            raise InputError(f"it lacks data set {kinds[0]}. Export the nodes and the elements.")
        return numbers(uncommented("".join(bodies)))

    nodes = values(_NODES)
    if len(nodes) % 7:
        raise truncated("coordinates")
    nodes = nodes.reshape(-1, 7)
    nodes = nodes[np.argsort(nodes[:, 0])]
    vertex_of = Numbering(indices(nodes[:, 0], "the nodes"), "node")
    found, labels, materials = _elements(indices(values(_ELEMENTS), "the elements"), nodes[:, 4:])
    element_of = Numbering(labels, "element")

    groups = []
    node_sets = []
    for number, name, members in _groups(data_sets):
        vertices = vertex_of.members(members[members[:, 0] == _NODE, 1])
        elements = element_of.members(members[members[:, 0] == _ELEMENT, 1])
        if len(vertices):
            node_sets.append(Group(number, name, vertices))
        if len(elements) or not len(vertices):
            groups.append(Group(number, name, elements))
    groups = groups or groups_by_value(materials[materials > 0], np.flatnonzero(materials > 0))
    corners = vertex_of.corners(found.corners)
    found = replace(found, corners=corners, groups=groups, node_sets=node_sets)
    return found.without_copies().draft()


def _elements(values: Array, vertices: Array) -> tuple[FileElements, Array, Array]:
    """Return the elements in the order of their numbers, these numbers, and their materials.

    A record holds the number, the type, the property, the material, the colour, the number of
    nodes, and then the nodes. The corners that are returned are still numbers of nodes.
    """
    view = values.data
    records = []
    at = 0
    while at + 6 <= len(view) and view[at + 5] > 0:
        first = at + (9 if view[at + 1] in _BEAMS else 6)
        records.append((view[at], view[at + 1], view[at + 3], view[at + 5], first))
        at = first + view[at + 5]
    if at != len(view) or not records:
        raise truncated("nodes in an element")
    labels, kinds, materials, sizes, starts = np.array(records).T

    skipped: Counter[str] = Counter()
    dims = np.zeros(len(labels), dtype=int)
    rows = [np.zeros(0, dtype=int)]
    tables = [Ragged.from_table(np.zeros((0, 1), dtype=int))]
    for kind, size in sorted(set(zip(kinds.tolist(), sizes.tolist(), strict=True))):
        alike = np.flatnonzero((kinds == kind) & (sizes == size))
        corners = _CORNERS.get((_DIMENSIONS.get(kind, 0), size))
        if kind in _LINEAR and size > _LINEAR[kind] + 1:  # Then the corners come first.
            corners = range(_LINEAR[kind])
        if corners:
            dims[alike] = _DIMENSIONS[kind]
            rows.append(alike)
            tables.append(Ragged.from_table(values[starts[alike, None] + corners]))
        elif kind in _CONNECTORS:
            skipped[str(kind)] += len(alike)
        else:
            raise InputError(
                f"its elements of type {kind} with {size} nodes are not read. Export linear or "
                "quadratic elements."
            )
    order = np.argsort(labels[np.concatenate(rows)])
    kept = np.concatenate(rows)[order]
    listed = join(tables).take(order)
    curved = bool((sizes[kept] > listed.sizes).any())
    found = FileElements(vertices, dims[kept], listed, curved, skipped=skipped)
    return found, labels[kept], materials[kept]


def _groups(data_sets: list[tuple[str, str]]) -> Iterator[tuple[int, str, Array]]:
    """Yield each group's number and name, and rows of the kind and the number of each member."""
    for kind, body in data_sets:
        lines = iter(body.split("\n") if kind in _GROUPS else ())
        for line in lines:
            if not len(header := indices(numbers(uncommented(line)), "a group's heading")):
                continue
            name = next(lines, "").strip()
            size = max(int(header[-1]), 0) * _GROUPS[kind]
            rows = islice(filter(str.strip, lines), -(-size // 8))  # A line holds eight integers.
            members = indices(numbers("\n".join(rows)), "the members of a group")
            if len(members) != size:
                raise truncated(f"members of the group '{name}'")
            # A group that is named "3" must be the one that the tag 3 selects.
            number = int(name) if re.fullmatch("[0-9]{1,9}", name) else int(header[0]) % 2**31
            yield number, name, members.reshape(-1, _GROUPS[kind])
