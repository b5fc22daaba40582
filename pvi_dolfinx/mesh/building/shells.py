"""Cells as lists of sides: the form that every source takes before its faces are matched."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, place
from pvi_dolfinx.support.arrays import Array, Ragged

Shapes = dict[int, tuple[tuple[int, ...], ...]]
"""The corners of each side of a solid, by the solid's number of corners."""


def prism(k: int) -> tuple[tuple[int, ...], ...]:
    """Return the faces of a prism whose vertices go round the k-sided base, then round the top."""
    walls = ((i, (i + 1) % k, k + (i + 1) % k, k + i) for i in range(k))
    return (tuple(range(k)), tuple(range(k, 2 * k)), *walls)


SOLIDS: Shapes = {
    4: ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)),
    5: ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    6: prism(3),
    8: prism(4),
}
"""The faces of a tetrahedron, pyramid, prism and hexahedron, by number of vertices."""


@dataclass(frozen=True, eq=False)
class Shells:
    """Each cell's own copy of its faces.

    Attributes:
        dim: The dimension of the cells.
        sides: The vertices of each side: one in 1D, two in 2D, a cycle in 3D.
        owners: The cell of each side, in ascending order.
        sources: The side, as first given, that each side is a part of.
    """

    dim: int
    sides: Ragged
    owners: Array
    sources: Array

    @classmethod
    def from_counts(cls, dim: int, counts: Array, sides: Ragged) -> Shells:
        """Return the cells in which cell i has the next `counts[i]` sides."""
        if (few := np.flatnonzero(counts <= dim)).size:
            raise InputError(
                f"cell {few[0]} (counted from 0) has {counts[few[0]]} faces, so it is open or of"
                f" zero measure. A cell in {dim}D needs at least {dim + 1}."
            )
        if not sides.sizes.all():
            raise InputError("a face has no vertices. Remove it.")
        owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return cls(dim, sides, owners, np.arange(len(owners), dtype=np.int32))

    @classmethod
    def from_corners(cls, dim: int, corners: Ragged, solids: Shapes = SOLIDS) -> Shells:
        """Return intervals, polygons or solids from their corners, given in VTK's order."""
        sizes = corners.sizes
        if dim == 2:
            ends = corners.successors() if sizes.all() else corners.values
            edges = Ragged.from_table(np.column_stack([corners.values, ends]))
            return cls.from_counts(2, sizes, edges)
        shapes = solids if dim == 3 else {2: ((0,), (1,))}
        if (odd := np.flatnonzero(~np.isin(sizes, list(shapes)))).size:
            raise InputError(
                f"cell {odd[0]} (counted from 0) has {sizes[odd[0]]} vertices, but the vertices"
                f" span {dim}D, where a cell has {' or '.join(map(str, shapes))}. Give a polyhedron"
                " as a list of faces; a surface or curve in space and a cell of zero measure"
                " cannot be solved on."
            )
        kinds = np.searchsorted(list(shapes), sizes)
        widths = _ragged([[len(face) for face in shape] for shape in shapes.values()]).take(kinds)
        local = _ragged([sum(shape, ()) for shape in shapes.values()]).take(kinds)
        values = corners.values[np.repeat(corners.offsets[:-1], local.sizes) + local.values]
        return cls.from_counts(dim, widths.sizes, Ragged.from_sizes(widths.values, values))

    def take(self, sides: Array) -> Shells:
        return Shells(self.dim, self.sides.take(sides), self.owners[sides], self.sources[sides])

    def renumbered(self, numbers: Array) -> Shells:
        return replace(self, sides=Ragged(self.sides.offsets, numbers[self.sides.values]))

    def edges(self) -> tuple[Array, Array]:
        """Return both ends of every edge of every side, or in 1D of every cell."""
        values = self.sides.values
        return (values, self.sides.successors()) if self.dim == 3 else (values[::2], values[1::2])

    def describe(self, vertices: Array, cell: int) -> str:
        """Return the phrase by which messages name a cell."""
        corners = self.sides.take(np.flatnonzero(self.owners == cell)).values
        return name_cell(cell, vertices[corners].mean(axis=0))


def name_cell(cell: int, near: Array) -> str:
    return f"cell {cell} (counted from 0) near {place(near)}"


def indices(values: Any, what: str) -> Array:
    """Return the values as integers, accepting floats only if they are whole numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    kind = array.dtype.kind
    if kind == "f" and (abs(array) < 2**53).all() and (array == np.rint(array)).all():
        return array.astype(np.int64)
    if kind not in "iu":
        raise InputError(f"{what} must be given by whole numbers.")
    return array.astype(np.int64) if kind == "u" else array


def as_rows(rows: Any, what: str) -> Ragged:
    """Return rows of vertex numbers, given a table or nested lists."""
    if isinstance(rows, Ragged):
        return Ragged(rows.offsets, indices(rows.values, what))
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        return Ragged.from_table(indices(rows, what))
    try:
        sizes = [len(row) for row in rows]
        values = indices([v for r in rows for v in r], what)
    except TypeError:
        raise InputError(f"{what} must be lists of vertex numbers.") from None
    if values.ndim != 1:
        raise InputError(f"{what} must be lists of vertex numbers.")
    return Ragged.from_sizes(sizes, values)


def join(parts: list[Ragged]) -> Ragged:
    """Return the rows of all the parts, one after another."""
    return Ragged.from_sizes(
        np.concatenate([part.sizes for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def stacked(parts: list[Ragged], counts: list[int]) -> Ragged:
    """Join tables of indices, where part i refers to its own block of `counts[i]` items."""
    shifts = np.cumsum([0, *counts[:-1]])
    return join([Ragged(p.offsets, p.values + s) for p, s in zip(parts, shifts, strict=True)])


def interleave(standard: Shells, general: Array, counts: Array, faces: Ragged) -> Shells:
    """Merge standard solids with general polyhedra, whose places the mask `general` marks."""
    owners = np.concatenate(
        [np.flatnonzero(~general)[standard.owners], np.repeat(np.flatnonzero(general), counts)]
    )
    sides = join([standard.sides, faces]).take(np.argsort(owners, kind="stable"))
    return Shells.from_counts(3, np.bincount(owners, minlength=len(general)), sides)


def _ragged(rows: list[Any]) -> Ragged:
    return Ragged.from_sizes([len(row) for row in rows], np.concatenate(rows).astype(np.int8))
