"""Boxes along the axes in 3D, which are cut into eight. Nodes hang on their neighbours."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pvi_dolfinx.mesh.building.search import bounds
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.refinement.cells import (
    NONE,
    Cells,
    Maps,
    balanced,
    faces_of,
    grid_lines,
    offspring,
    resolution,
    sides_of,
    unique_rows,
)
from pvi_dolfinx.support.arrays import Array, Ragged, length

_FULL = 1 - 1e-9  # the share of its bounding box that a box or a rectangle fills


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxCells(Cells):
    """Boxes and their faces, each stored by its lower and upper corner, with shape (n, 2, 3).

    Attributes:
        spans: The corners of each cell.
        rectangles: The corners of each face.
        sides: The two cells of each face.
        origins: The face of the base that it is part of, or NONE.
        depths: How often each cell's ancestors were cut.
    """

    spans: Array
    rectangles: Array
    sides: Array
    origins: Array
    depths: Array

    @classmethod
    def suits(cls, base: Polytopes) -> bool:
        """Return True if all cells are boxes along the axes, and no two vertices coincide."""
        boxes, ranks = cls.of(base), grid_lines(base.vertices)[1]
        widths = np.sort(np.diff(boxes.rectangles, axis=1)[:, 0], axis=1)
        return bool(
            (base.measures > _FULL * np.diff(boxes.spans, axis=1).prod(axis=(1, 2))).all()
            and not widths[:, 0].any()
            and (base.face_geometry.measures > _FULL * widths[:, 1:].prod(axis=1)).all()
            and len(unique_rows(ranks)[0]) == len(ranks)
        )

    @classmethod
    def of(cls, base: Polytopes) -> Self:
        x = grid_lines(base.vertices)[0]
        return cls(
            centres=base.centres,
            measures=base.measures,
            spans=np.stack(bounds(base.cell_vertices(), x, x), axis=1),
            rectangles=np.stack(bounds(base.faces, x, x), axis=1),
            sides=sides_of(base),
            origins=np.arange(len(base.faces)),
            depths=np.zeros(len(base.cells), dtype=np.int8),
        )

    def reaches(self) -> Array:
        return length(self.spans[:, 1] - self.centres)

    def split(self, marked: Array, maps: Maps) -> tuple[Self, Array]:
        marked = balanced(marked, self.depths, self.sides, self.rectangles, maps)
        result, parents = self, np.arange(len(marked))
        for axis in range(3):
            result, halves = result._halved(marked[parents], axis)
            parents = parents[halves]
        return replace(result, depths=(self.depths + marked)[parents]), parents

    def polytopes(self, base: Polytopes) -> Polytopes:
        count = len(self.rectangles)
        normals = np.diff(self.rectangles, axis=1)[:, 0].argmin(axis=1)
        # Round a rectangle, the edges run along the two other axes in turn: up, up, down, down.
        axes = np.add.outer(normals, [1, 2, 1, 2]).astype(np.int64) % 3
        upper = np.zeros((count, 4, 3), dtype=bool)
        upper[np.arange(count), 1:3, axes[:, 0]] = True
        upper[np.arange(count), 2:, axes[:, 1]] = True
        places = np.where(upper, self.rectangles[:, 1:], self.rectangles[:, :1])
        x, ranks = grid_lines(places.reshape(-1, 3))
        firsts, corners = unique_rows(ranks)
        edges = _along_lines(ranks[firsts], Ragged.from_table(corners.reshape(-1, 4)), axes.ravel())
        faces = Ragged(edges.offsets[::4], edges.values)
        return Polytopes(x[firsts], faces, faces_of(self.sides), self.centres, self.origins)

    def _halved(self, marked: Array, axis: int) -> tuple[Self, Array]:
        """Cut the marked cells across one axis."""
        planes = np.append(np.where(marked, self.spans[:, :, axis].mean(axis=1), np.nan), np.nan)
        tolerance = resolution(self.spans.reshape(-1, 3))
        rectangles, faces = self.rectangles, np.arange(len(self.sides))
        for side in self.sides.T:
            at = planes[side[faces]]
            lower, upper = rectangles[:, :, axis].T
            crossed = (lower < at - tolerance) & (upper > at + tolerance)
            rectangles, wholes = _cut(rectangles, crossed, axis, at)
            faces = faces[wholes]
        parents, firsts = offspring(1 + marked)
        sides = self.sides[faces]
        above = rectangles[:, :, axis].mean(axis=1, keepdims=True) > planes[sides]
        walls = self.spans[marked]
        walls[:, :, axis] = planes[:-1][marked, None]
        spans = _cut(self.spans, marked, axis, planes[:-1])[0]
        result = replace(
            self,
            centres=spans.mean(axis=1),
            measures=np.diff(spans, axis=1).prod(axis=(1, 2)),
            spans=spans,
            rectangles=np.concatenate([rectangles, walls]),
            sides=np.concatenate(
                [np.append(firsts, NONE)[sides] + above, firsts[marked, None] + [0, 1]]
            ),
            origins=np.concatenate([self.origins[faces], np.full(len(walls), NONE)]),
        )
        return result, parents


def _cut(spans: Array, chosen: Array, axis: int, planes: Array) -> tuple[Array, Array]:
    """Cut each chosen box in two at its plane. Return the boxes and the parent of each."""
    wholes, firsts = offspring(1 + chosen)
    result = spans[wholes]
    result[firsts[chosen], 1, axis] = result[firsts[chosen] + 1, 0, axis] = planes[chosen]
    return result, wholes


def _along_lines(ranks: Array, corners: Ragged, axes: Array) -> Ragged:
    """Return the vertices along each edge, from its first corner up to but excluding the next.

    An edge's vertices are consecutive when all vertices are sorted with the edge's axis last.
    """
    orders = np.array([np.lexsort(np.roll(ranks, -axis, axis=1).T) for axis in range(3)])
    places = np.argsort(orders, axis=1)
    first, last = places[axes, corners.values], places[axes, corners.successors()]
    edges, starts = offspring(abs(last - first))
    steps = (np.arange(len(edges)) - starts[edges]) * np.sign(last - first)[edges]
    return Ragged.from_sizes(abs(last - first), orders[axes[edges], first[edges] + steps])
