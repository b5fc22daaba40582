"""Pairs of .node and .ele files: RF's polyhedra, and TetGen's or Triangle's simplices."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import Shells, indices
from pvi_dolfinx.mesh.formats.elements import FileElements, groups_by_value
from pvi_dolfinx.mesh.formats.tokens import Stream, load, shifted, spans, truncated
from pvi_dolfinx.support.arrays import Array, Ragged


def read_node_ele(path: Path) -> Draft:
    """Read the pair that either file names. Numbering starts from the first vertex's number."""
    nodes = Stream(load(_partner(path, ".node")), "vertices")
    count, dim, attributes, markers = (nodes.count() for _ in range(4))
    if dim not in (2, 3) or count == 0:
        raise InputError("the .node file must start with the number of vertices, and 2 or 3.")
    table = nodes.take(count, 1 + dim + attributes + markers)
    nodes.expect_end(len(nodes.values))
    base = int(indices(table[0, 0], "the vertex numbers"))
    if (table[:, 0] != base + np.arange(count)).any():
        raise InputError("the vertices in the .node file are not numbered consecutively.")
    vertices = table[:, 1 : 1 + dim]
    cells = Stream(load(_partner(path, ".ele")), "cells")
    count = cells.count()
    width = cells.count()
    if width <= dim:  # It is RF's flag, and no number of nodes.
        values = cells.rest()
        counts, faces, used = _polyhedra(values, count)
        cells.expect_end(len(values) - used)
        return Draft(vertices, Shells.from_counts(3, counts, shifted(faces, base)))
    table = cells.take(count, 1 + width + cells.count())
    cells.expect_end(len(cells.values))
    corners = Ragged.from_table(indices(table[:, 1 : dim + 2], "the cells") - base)
    regions = table[:, 1 + width : 2 + width].ravel()
    tagged = np.flatnonzero(regions == np.rint(regions.clip(-(2**31), 2**31)))
    groups = groups_by_value(regions[tagged].astype(int), tagged)
    curved = width > dim + 1
    return FileElements(vertices, np.full(count, dim), corners, curved, groups).draft()


def _partner(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    upper = path.with_suffix(suffix.upper())
    return upper if upper.exists() else path.with_suffix(suffix)


def _polyhedra(values: Array, count: int) -> tuple[Array, Ragged, int]:
    """Return the counts of faces, the faces, and how many of the values they take up.

    Each record `id nfaces` is followed by its faces, `id n v1 … vn`.
    """
    view = values.data
    at = 0
    counts = []
    starts = []
    try:
        for _ in range(count):
            counts.append(view[at + 1])
            at += 2
            for _ in range(counts[-1]):
                starts.append(at + 2)
                at += 2 + abs(view[at + 1])
    except IndexError:
        raise truncated("cells or faces") from None
    first = np.array(starts, dtype=np.int64)
    if at > len(values):
        raise truncated("cells or faces")
    return np.array(counts, dtype=int), spans(values, first, values[first - 1].clip(0)), at
