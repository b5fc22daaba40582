"""The text formats of meshes: Gmsh's .msh, .typ2, OFF, OBJ, and RF's .node with .ele."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.shells import SOLIDS, join
from pvi_dolfinx.mesh.formats.workers.gmsh_side import UNTAGGED
from pvi_dolfinx.output.meshes.outline import Outline, no_tag, tag_layers
from pvi_dolfinx.output.meshes.rows import Files, counted, lines, numbered_lines, prefixed, types_of
from pvi_dolfinx.support.arrays import Ragged

# Gmsh's types of elements, by dimension and number of corners.
_GMSH_TYPES = {0: {1: 15}, 1: {2: 1}, 2: {3: 2, 4: 3}, 3: {4: 4, 5: 7, 6: 6, 8: 5}}


def msh_files(path: Path, outline: Outline) -> Files:
    """Return a Gmsh file of format 2.2, which lists an element once for each of its groups."""
    parts = []
    names = []
    for dim, rows, groups in (
        (outline.dim, outline.standard_corners(), outline.cell_groups),
        (outline.dim - 1, outline.facets, outline.face_groups),
    ):
        # Group 0 is "no group" to Gmsh, unless it is listed here.
        names += [f'{dim} {g.number} "{g.name}"\n' for g in groups if g.name or g.number == 0]
        filler = no_tag(groups)
        tags = np.column_stack(tag_layers(groups, len(rows)) or [np.full(len(rows), filler)])
        listed = tags != filler
        listed[~listed.any(axis=1), 0] = True
        tags = tags[listed]
        physical = np.where(tags == filler, 0, tags)
        entities = 1 + np.unique(tags, return_inverse=True)[1]
        if groups:
            entities[tags == filler] = UNTAGGED
        rows = Ragged(rows.offsets, rows.values + 1).take(np.nonzero(listed)[0])
        parts.append(prefixed(rows, types_of(rows, _GMSH_TYPES[dim]), 2, physical, entities))
    elements = join(parts)
    elements = prefixed(elements, 1 + np.arange(len(elements)))
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n"
        f"$Nodes\n{len(outline.vertices)}\n{numbered_lines(outline.points, 1)}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{lines(elements)}$EndElements\n"
    )
    return {path: text}


def _polygons(outline: Outline) -> Ragged:
    if outline.dim != 2:
        raise InputError(f"this format holds 2D meshes, not {outline.dim}D. Write .vtu instead.")
    return outline.corners


def typ2_files(path: Path, outline: Outline) -> Files:
    cells = counted(_polygons(outline), base=1)
    x = outline.vertices
    return {path: f"Vertices\n{len(x)}\n{lines(x)}cells\n{len(cells)}\n{lines(cells)}"}


def off_files(path: Path, outline: Outline) -> Files:
    cells = counted(_polygons(outline))
    x = outline.points
    return {path: f"OFF\n{len(x)} {len(cells)} 0\n{lines(x)}{lines(cells)}"}


def obj_files(path: Path, outline: Outline) -> Files:
    """Return an OBJ file in which cell tags are groups, by name or else by number."""
    cells = _polygons(outline)
    faces = lines(Ragged(cells.offsets, cells.values + 1), "f ").splitlines(keepends=True)
    labels = {g.number: "_".join(g.name.split()) or str(g.number) for g in outline.cell_groups}
    if labels:
        tags = np.column_stack(tag_layers(outline.cell_groups, len(cells)))
        for cell in np.flatnonzero(
            np.diff(tags, axis=0, prepend=no_tag(outline.cell_groups)).any(axis=1)
        ):
            names = " ".join(labels[number] for number in tags[cell] if number in labels)
            faces[cell] = f"g {names or 'default'}\n{faces[cell]}"
    return {path: lines(outline.points, "v ") + "".join(faces)}


def node_ele_files(path: Path, outline: Outline) -> Files:
    """Return the .node and the .ele file of the RF format."""
    if outline.dim != 3:
        raise InputError(f"this format holds 3D meshes, not {outline.dim}D. Write .vtu instead.")
    sides = outline.sides
    counts = outline.counts
    x = outline.vertices
    if not len(sides):
        tetrahedra = outline.corners.values.reshape(-1, 4)
        sides = Ragged.from_table(tetrahedra[:, SOLIDS[4]].reshape(-1, 3))
    cells = np.arange(len(counts))
    owners = np.repeat(cells, counts)
    local = np.arange(len(sides)) - (np.cumsum(counts) - counts)[owners]
    heads = Ragged.from_table(np.column_stack([cells, counts]))
    order = np.argsort(np.concatenate([cells, owners]), kind="stable")
    records = join([heads, prefixed(counted(sides), local)]).take(order)
    texts = {
        ".node": f"{len(x)} 3 0 0\n{numbered_lines(x, 0)}",
        ".ele": f"{len(cells)} 0\n{lines(records)}",
    }
    case = str.upper if path.suffix.isupper() else str.lower
    return {path.with_suffix(case(suffix)): text for suffix, text in texts.items()}
