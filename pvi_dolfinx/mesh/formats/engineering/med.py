"""MED files, as Salome, code_aster and Gmsh write them, read straight from their HDF5 groups.

meshio's reader is not used: it knows no polygons, and fails on many valid families and fields.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.annotations import Location, NamedArray
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.formats.elements import (
    SEVERAL_TIMES,
    ElementBlock,
    FileElements,
    groups_by_value,
    left_out,
    refusing_damage,
    united,
)
from pvi_dolfinx.mesh.formats.tokens import spans
from pvi_dolfinx.mesh.formats.workers import hdf_side, run
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import decode

_SHAPES = {  # The dimension and the number of corners, which come first among the nodes.
    "PO1": (0, 1),
    **dict.fromkeys(("SE2", "SE3", "SE4"), (1, 2)),
    **dict.fromkeys(("TR3", "TR6", "TR7"), (2, 3)),
    **dict.fromkeys(("QU4", "QU8", "QU9"), (2, 4)),
    **dict.fromkeys(("TE4", "T10"), (3, 4)),
    **dict.fromkeys(("PY5", "P13"), (3, 5)),
    **dict.fromkeys(("PE6", "P15", "P18"), (3, 6)),
    **dict.fromkeys(("HE8", "H20", "H27"), (3, 8)),
    "O12": (3, 12),
}
_POLYGON, _QUADRATIC_POLYGON, _POLYHEDRON = "POG", "PO2", "POE"
_NAME_LENGTH = 80  # The names of groups are padded to so many bytes.
_SEVERAL_POINTS = "is given at several points of each cell, and their mean is used."

_Tree = dict[str, Any]


def read_med(path: Path) -> Draft:
    """Read the first mesh of a MED file, with its groups as tags and its fields as arrays."""
    file = run("HDF5", hdf_side.tree, str(path), size=10 * path.stat().st_size)
    with refusing_damage("MED"):
        return _elements(file).draft()


def _children(group: _Tree) -> _Tree:
    return {name: child for name, child in group.items() if isinstance(child, dict)}


def _elements(file: _Tree) -> FileElements:
    (name, mesh), *others = _children(file["ENS_MAA"]).items()
    if mesh.get("TYP"):
        raise InputError("its mesh is a structured grid. Save it as an unstructured mesh.")
    step = mesh if "NOE" in mesh else next(iter(_children(mesh).values()))
    vertices = _table(step["NOE"]["COO"]).astype(float)

    blocks = []
    families: list[Array] = []
    rows: dict[str, Array] = {}  # The elements of each type, under the name that fields use.
    skipped: Counter[str] = Counter()
    for entity in ("MAI", "FAC", "ARE"):  # cells, faces and edges
        for kind, group in _children(step.get(entity, {})).items():
            if "NOD" not in group:
                raise InputError("its cells are not given by their nodes. Save nodal connectivity.")
            if (block := _block(kind, group)) is None:
                skipped[kind] += int(group["NOD"]["NBR"])
                continue
            rows[f"{entity}.{kind}"] = sum(map(len, families)) + np.arange(len(block.corners))
            families.append(_families(group, len(block.corners)))
            blocks.append(block)
    found = FileElements.from_blocks(vertices, blocks, skipped)

    declared = mesh.get("FAS") or file.get("FAS", {}).get(name, {})
    on_elements = _group_names(declared.get("ELEME", {}))
    on_nodes = _group_names(declared.get("NOEUD", {}))
    groups = _groups(np.concatenate(families), on_nodes | on_elements, first=1)
    first = 1 + max([0, *(group.number for group in groups)])
    node_sets = _groups(_families(step["NOE"], len(vertices)), on_elements | on_nodes, first)
    all_names = {name for names in (*on_elements.values(), *on_nodes.values()) for name in names}
    empty = sorted(all_names - {group.name for group in (*groups, *node_sets)})
    return replace(
        found,
        groups=groups,
        node_sets=[group for group in node_sets if group.name],
        arrays=united(
            _fields(file, name, "cell", rows),
            _fields(file, name, "vertex", {"NOE": np.arange(len(vertices))}),
        ),
        doubts=[
            *left_out(f"meshes other than '{name}'", [other for other, _ in others]),
            *left_out("groups without members", empty),
        ],
    )


def _table(dataset: _Tree) -> Array:
    """Return a row for each node or element. MED stores its tables column by column."""
    return dataset["values"].reshape(-1, int(dataset["NBR"])).T


def _block(kind: str, group: _Tree) -> ElementBlock | None:
    """Return the elements of one type, or None for structural elements such as balls."""
    if kind in _SHAPES:
        dim, size = _SHAPES[kind]
        return ElementBlock.from_nodes(dim, _table(group["NOD"]) - 1, size)
    if kind not in (_POLYGON, _QUADRATIC_POLYGON, _POLYHEDRON):
        return None
    cycles = Ragged(group["INN"]["values"] - 1, group["NOD"]["values"] - 1)
    if kind == _POLYHEDRON:
        first_faces = group["IFN"]["values"] - 1
        corners = Ragged(cycles.offsets[first_faces], cycles.values)
        return ElementBlock(3, corners, curved=False, faces=(np.diff(first_faces), cycles))
    curved = kind == _QUADRATIC_POLYGON
    return ElementBlock(
        2, spans(cycles.values, cycles.offsets[:-1], cycles.sizes // (1 + curved)), curved
    )


def _families(group: _Tree, count: int) -> Array:
    """Return the family of each node or element, which is 0 unless the file gives one."""
    return group["FAM"]["values"].reshape(count) if "FAM" in group else np.zeros(count, dtype=int)


def _group_names(declared: _Tree) -> dict[int, list[str]]:
    """Return the names of the groups that each family belongs to."""
    names = {}
    for family in _children(declared).values():
        raw = family["GRO"]["NOM"]["values"].tobytes() if "NOM" in family.get("GRO", {}) else b""
        padded = (raw[at : at + _NAME_LENGTH] for at in range(0, len(raw), _NAME_LENGTH))
        names[int(family["NUM"])] = [decode(name.split(b"\0")[0]).strip() for name in padded]
    return names


def _groups(families: Array, names: dict[int, list[str]], first: int) -> list[Group]:
    """Return the groups, numbered from `first`, given the family of each node or element.

    A family is a tag by its own number if the file does not declare it, or has no groups at all.
    """
    found = [f for f in groups_by_value(families) if f.number != 0]
    nameless = [f for f in found if f.number not in names] if any(names.values()) else found
    members: dict[str, list[Array]] = {}
    for family in reversed(found):  # Families of elements are counted downwards from −1.
        for name in names.get(family.number, ()):
            members.setdefault(name, []).append(family.members)
    first = max([first, *(family.number + 1 for family in nameless)])
    named = enumerate(members.items(), first)
    return [*nameless, *(Group(n, name, np.concatenate(parts)) for n, (name, parts) in named)]


def _fields(
    file: _Tree, mesh: str, location: Location, rows: dict[str, Array]
) -> dict[str, NamedArray]:
    """Return the fields that have values on the given rows of cells or of vertices.

    A field of several times gives its first under its own name, and each as `NAME[i] - time`.
    """
    arrays = {}
    for name, field in _children(file.get("CHA", {})).items():
        if decode(np.bytes_(field.get("MAI", b""))).strip() != mesh.strip():
            continue
        steps = list(_children(field).values())
        for i, step in enumerate(steps):
            try:
                array = _field(step, int(field["NCO"]), file.get("PROFILS", {}), location, rows)
            except (KeyError, IndexError, ValueError) as error:
                array = NamedArray(None, location, f"its values do not fit the mesh ({error!r}).")
            if array and len(steps) > 1:
                arrays[f"{name}[{i}] - {step['PDT']:g}"] = array
                array = array._replace(note=array.note or SEVERAL_TIMES)
            if array:
                arrays.setdefault(name, array)
    return arrays


def _field(
    step: _Tree, components: int, profiles: _Tree, location: Location, rows: dict[str, Array]
) -> NamedArray | None:
    """Return a field at one time, with NaN where it has no value, or None if it has none at all."""
    values = np.full((sum(map(len, rows.values())), components), np.nan)
    note = None
    for support, parts in _children(step).items():
        own = rows.get(support.replace("NOE.", "MAI."))  # NOE.TR3 is at each triangle's nodes.
        if own is None:
            continue
        for profile, part in _children(parts).items():  # A profile picks some of the rows.
            chosen = own[profiles[profile]["PFL"]["values"] - 1] if profile in profiles else own
            given = part["CO"]["values"].reshape(components, len(chosen), -1)
            values[chosen] = given.mean(axis=2).T
            note = _SEVERAL_POINTS if given.shape[2] > 1 else note or ""
    return None if note is None else NamedArray(values, location, note)
