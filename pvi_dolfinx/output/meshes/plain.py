"""The plain text formats of polygons and polyhedra."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.shells import SOLIDS, join
from pvi_dolfinx.output.meshes.outline import Outline, no_tag, tag_layers
from pvi_dolfinx.output.meshes.rows import counted, lines, numbered_lines, prefixed
from pvi_dolfinx.support.arrays import Ragged


def _polygons(outline: Outline) -> Ragged:
    if outline.dim != 2:
        raise InputError(f"this format holds 2D meshes, not {outline.dim}D. Write .vtu instead.")
    return outline.corners


def write_typ2(path: Path, outline: Outline) -> None:
    cells = counted(_polygons(outline), base=1)
    x = outline.vertices
    path.write_text(f"Vertices\n{len(x)}\n{lines(x)}cells\n{len(cells)}\n{lines(cells)}")


def write_off(path: Path, outline: Outline) -> None:
    cells = counted(_polygons(outline))
    x = outline.points
    path.write_text(f"OFF\n{len(x)} {len(cells)} 0\n{lines(x)}{lines(cells)}")


def write_obj(path: Path, outline: Outline) -> None:
    """Cell tags become groups, by name if they have one and else by number."""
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
    path.write_text(lines(outline.points, "v ") + "".join(faces), encoding="utf-8")


def write_node_ele(path: Path, outline: Outline) -> None:
    """Both files of the RF format."""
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
    for suffix, text in (
        (".node", f"{len(x)} 3 0 0\n{numbered_lines(x, 0)}"),
        (".ele", f"{len(cells)} 0\n{lines(records)}"),
    ):
        path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix).write_text(text)
