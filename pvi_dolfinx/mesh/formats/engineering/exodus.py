"""Exodus II files: netCDF variables for blocks of elements, side sets, node sets and results.

meshio's reader is not used, as it drops the side sets and the blocks' numbers and names.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.annotations import NamedArray
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import Shapes, indices
from pvi_dolfinx.mesh.formats.elements import (
    SEVERAL_TIMES,
    ElementBlock,
    FileElements,
    left_out,
    named_array,
    refusing_damage,
    united,
)
from pvi_dolfinx.mesh.formats.engineering.sides import SHELL_FACES, WHOLE, free_sides, with_sides
from pvi_dolfinx.mesh.formats.workers import hdf_side, run
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import decode, read_bytes

_SHAPES = {  # The first three letters of a type: dimension and corners.
    **dict.fromkeys(("SPH", "CIR"), (0, 1)),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), (1, 2)),
    "TRI": (2, 3),
    **dict.fromkeys(("QUA", "SHE"), (2, 4)),
    "TET": (3, 4),
    "PYR": (3, 5),
    "WED": (3, 6),
    "HEX": (3, 8),
}
_SMALL_SHELLS = {2: (1, 2), 3: (2, 3), 6: (2, 3)}  # A SHELL's shape, by its number of nodes.
_CONNECTORS = ("MAS", "SPR", "DAS", "RBA", "RBE", "JOI", "GAP", "SUP")
_OTHER_SETS = {"els": "element sets", "fs": "face sets", "es": "edge sets"}
_SIDES: Shapes = {
    4: ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    5: ((0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)),
    6: ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    8: ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
}

_Variables = dict[str, Array]
_NONE = np.zeros(0)


def read_exodus(path: Path) -> Draft:
    """Read an Exodus file. Blocks tag cells, side sets faces, and node sets faces and points."""
    if read_bytes(path, 4) == b"CDF\x05":
        raise InputError("netCDF's 64-bit data format is not read. Convert it by `nccopy -k nc4`.")
    content = run("HDF5", hdf_side.netcdf, str(path), size=10 * path.stat().st_size)
    variables = {name: values for name, (values, _) in content.items()}
    with refusing_damage("Exodus"):
        return _elements(variables, {name: kind for name, (_, kind) in content.items()}).draft()


def _elements(variables: _Variables, types: dict[str, str]) -> FileElements:
    if "coord" in variables:
        vertices = variables["coord"].T.astype(float)
    else:
        axes = ["coordx", *(name for name in ("coordy", "coordz") if name in variables)]
        vertices = np.column_stack([variables[name] for name in axes]).astype(float)
    parts: list[ElementBlock] = []
    kinds = []
    blocks: dict[int, Group] = {}
    skipped: Counter[str] = Counter()
    for k, number, name in _sets(variables, "eb", "connect"):
        kind = types.get(f"connect{k}", "").upper()
        first = sum(len(part.corners) for part in parts)
        if f"connect{k}" in variables or f"facconn{k}" in variables:
            parts.append(_block(variables, k, kind))
            kinds.append(np.full(len(parts[-1].corners), kind))
        members = np.arange(first, sum(len(part.corners) for part in parts))
        if kind.startswith(_CONNECTORS):
            skipped[kind] += len(members)
            members = members[:0]
        blocks[k] = Group(number, name, members)
    found = replace(
        FileElements.from_blocks(vertices, parts, skipped), groups=list(blocks.values())
    )

    side_sets = []
    for k, number, name in _sets(variables, "ss", "elem_ss"):
        group = Group(number, name, _members(variables, f"elem_ss{k}"))
        side_sets.append((group, _members(variables, f"side_ss{k}")))
    is_shell = _shells(found, np.concatenate(kinds), side_sets)
    for group, sides in side_sets:
        sides = np.where(is_shell[group.members], np.maximum(sides - SHELL_FACES, WHOLE), sides)
        found = with_sides(found, group, sides, _SIDES)

    doubts = list(found.doubts)
    for kind, what in _OTHER_SETS.items():
        doubts += left_out(what, [name or n for _, n, name in _sets(variables, kind, f"_{kind}")])
    return replace(
        found,
        node_sets=[
            Group(number, name, _members(variables, f"node_ns{k}"))
            for k, number, name in _sets(variables, "ns", "node_ns")
        ],
        arrays=united(
            _on_elements(variables, blocks, len(found.dims)), _on_nodes(variables, len(vertices))
        ),
        doubts=doubts,
    )


def _block(variables: _Variables, k: int, kind: str) -> ElementBlock:
    """Return the elements of block k. Connectors are kept as points, to keep the numbering."""
    if f"facconn{k}" in variables:  # Polyhedra list their faces, which have blocks of their own.
        places = [j for j, *_ in _sets(variables, "fa", "fbconn")]
        sizes = np.concatenate([variables[f"fbepecnt{j}"] for j in places])
        nodes = np.concatenate([_members(variables, f"fbconn{j}") for j in places])
        faces = Ragged.from_sizes(sizes, nodes).take(_members(variables, f"facconn{k}"))
        counts = variables[f"ebepecnt{k}"].astype(np.int64)
        corners = Ragged(faces.offsets[np.append(0, np.cumsum(counts))], faces.values)
        return ElementBlock(3, corners, curved=False, faces=(counts, faces))
    table = _members(variables, f"connect{k}")
    if kind == "NSIDED":
        return ElementBlock(2, Ragged.from_sizes(variables[f"ebepecnt{k}"], table), curved=False)
    if kind.startswith(_CONNECTORS):
        return ElementBlock(0, Ragged.from_table(table[:, :1]), curved=False)
    if kind[:3] not in _SHAPES:
        raise unknown("kind of element", kind, _SHAPES)
    dim, size = _SHAPES[kind[:3]]
    if kind.startswith("SHE"):
        dim, size = _SMALL_SHELLS.get(table.shape[1], (dim, size))
    return ElementBlock.from_nodes(dim, table, size)


def _shells(found: FileElements, kinds: Array, side_sets: list[tuple[Group, Array]]) -> Array:
    """Return a mask of the elements whose sides are numbered like a shell's.

    A SHELL is one in any file. In a file with three coordinates Cubit numbers a TRI as a shell too,
    and libMesh does not. Sides 1 to 3 are then taken for edges if most lie on the boundary.
    """
    shells = np.char.find(kinds, "SHELL") >= 0
    triangles = np.char.startswith(kinds, "TRI") & ~shells
    pairs = np.hstack([np.zeros((2, 0), int), *([g.members, sides] for g, sides in side_sets)])
    members, sides = pairs[:, triangles[pairs[0]]]
    if not len(members) or sides.max() > 2:
        return shells | triangles
    if found.vertices.shape[1] < 3:
        return shells
    free = free_sides(found, members, _SIDES)
    on_boundary = np.isin(3 * members + sides, 3 * free[0] + free[1])
    return shells if on_boundary.mean() > 0.5 else shells | triangles


def _members(variables: _Variables, key: str) -> Array:
    """Return a variable's numbers, counted from 0. An empty set has no variable."""
    return indices(variables.get(key, _NONE), "nodes, elements and sides").astype(np.int64) - 1


def _names(variables: _Variables, key: str) -> list[str]:
    return [decode(row.tobytes().split(b"\0")[0]).strip() for row in variables.get(key, ())]


def _sets(variables: _Variables, kind: str, prefix: str) -> list[tuple[int, int, str]]:
    """Return the place in the file, the number and the name of each block or set of one kind."""
    numbers = dict(enumerate(variables.get(f"{kind}_prop1", ()), 1))
    names = dict(enumerate(_names(variables, f"{kind}_names"), 1))
    ends = (key.removeprefix(prefix) for key in variables if key.startswith(prefix))
    places = sorted({*numbers, *(int(end) for end in ends if end.isdecimal())})
    return [(k, int(numbers.get(k, k)), names.get(k, "")) for k in places]


def _on_nodes(variables: _Variables, count: int) -> dict[str, NamedArray]:
    arrays = {}
    for i, name in enumerate(_names(variables, "name_nod_var"), 1):
        together = variables.get("vals_nod_var")
        times = variables.get(f"vals_nod_var{i}", _NONE) if together is None else together[:, i - 1]
        if len(times):
            note = SEVERAL_TIMES if len(times) > 1 else ""
            arrays[name] = named_array(times[0].astype(float), "vertex", count, note)
    return arrays


def _on_elements(
    variables: _Variables, blocks: dict[int, Group], count: int
) -> dict[str, NamedArray]:
    arrays = {}
    for i, name in enumerate(_names(variables, "name_elem_var"), 1):
        values = np.full(count, np.nan)
        for k, block in blocks.items():
            times = variables.get(f"vals_elem_var{i}eb{k}", _NONE)
            if len(times) and len(block.members):
                values[block.members] = times[0]
                note = SEVERAL_TIMES if len(times) > 1 else ""
                arrays[name] = named_array(values, "cell", count, note)
    return arrays
