"""Polygons, which are cut from x_K to the middle of each side into quadrilaterals.

A side runs from corner to corner. A node that hangs on it is one more vertex of the polygon.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.refinement.cells import (
    NONE,
    Cells,
    Maps,
    balanced,
    faces_of,
    offspring,
    resolution,
    sides_of,
)
from pvi_dolfinx.support.arrays import Array, Ragged, dot, length

_STRAIGHT = 1e-6  # A vertex is no corner if the sine of its angle is below this.
_MIDDLE = 1e-3  # A vertex within this fraction of a side from its middle serves as the middle.


class _Outlines(NamedTuple):
    """The edges round some polygons, counter-clockwise from a corner.

    Attributes:
        faces: The face of each edge.
        hands: 0 if the polygon is on the left of that face, and 1 if on its right.
        tails: The vertex at which the edge begins.
        sides: The side that it is part of.
        spans: Where on that side it begins and ends, from 0 to 1.
        cells: For each side, its polygon.
        corners: For each side, the vertex at which it begins.
        following: For each side, the next one.
    """

    faces: Array
    hands: Array
    tails: Array
    sides: Array
    spans: Array
    cells: Array
    corners: Array
    following: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PolygonCells(Cells):
    """Star-shaped polygons.

    Attributes:
        vertices: Coordinates.
        ends: The two vertices of each face.
        sides: The cell on its left and the one on its right.
        origins: The face of the base that it is part of, or NONE.
        depths: How often each cell's ancestors were cut.
    """

    vertices: Array
    ends: Array
    sides: Array
    origins: Array
    depths: Array

    @classmethod
    def of(cls, base: Polytopes) -> Self:
        return cls(
            centres=base.centres,
            measures=base.measures,
            vertices=base.vertices,
            ends=base.faces.values.reshape(-1, 2),
            sides=sides_of(base),
            origins=np.arange(len(base.faces)),
            depths=np.zeros(len(base.cells), dtype=np.int8),
        )

    def reaches(self) -> Array:
        result = np.zeros(len(self.centres) + 1)  # the last is for NONE
        np.maximum.at(
            result, self.sides, length(self.vertices[self.ends] - self.centres[self.sides])
        )
        return result[:-1]

    def split(self, marked: Array, maps: Maps) -> tuple[Self, Array]:
        marked = balanced(marked, self.depths, self.sides, self.vertices[self.ends], maps)
        # One hand at a time, since the two cells of a face may want it cut at different points.
        return self._with_middles(marked, 0)._with_middles(marked, 1)._quartered(marked)

    def polytopes(self, base: Polytopes) -> Polytopes:
        faces = Ragged.from_table(self.ends)
        return Polytopes(self.vertices, faces, faces_of(self.sides), self.centres, self.origins)

    def _with_middles(self, marked: Array, hand: int) -> Self:
        """Add a vertex in the middle of each side of the marked cells, on one hand of faces."""
        outlines = self._outlines(marked)
        begins, ends = outlines.spans.T
        cut = (outlines.hands == hand) & (begins < 0.5 - _MIDDLE) & (ends > 0.5 + _MIDDLE)
        faces, sides = outlines.faces[cut], outlines.sides[cut]
        x = self.vertices[outlines.corners]
        middles = len(self.vertices) + np.arange(len(faces))
        halves = np.concatenate([self.ends, np.column_stack([middles, self.ends[faces, 1]])])
        halves[faces, 1] = middles
        return replace(
            self,
            vertices=np.concatenate([self.vertices, (x + x[outlines.following])[sides] / 2]),
            ends=halves,
            sides=np.concatenate([self.sides, self.sides[faces]]),
            origins=np.concatenate([self.origins, self.origins[faces]]),
        )

    def _quartered(self, marked: Array) -> tuple[Self, Array]:
        """Cut each marked cell into a child per corner, between two sides' middles and x_K."""
        outlines = self._outlines(marked)
        cells, following = outlines.cells, outlines.following
        parents, firsts = offspring(np.bincount(cells, minlength=len(marked)).clip(1))
        children = np.flatnonzero(marked[parents])  # by side

        distances = abs(outlines.spans[:, 0] - 0.5)
        first_edges = np.searchsorted(outlines.sides, np.arange(len(cells)))
        at_middle = np.lexsort((distances, outlines.sides))[first_edges]
        beyond = np.arange(len(distances)) >= at_middle[outlines.sides]
        sides = np.append(firsts, NONE)[self.sides]
        sides[outlines.faces, outlines.hands] = children[
            np.where(beyond, following[outlines.sides], outlines.sides)
        ]

        middles = outlines.tails[at_middle]
        hubs = len(self.vertices) + np.cumsum(marked)[cells] - 1
        vertices = np.concatenate([self.vertices, self.centres[marked]])
        quadrilaterals = [outlines.corners, middles, hubs, middles[np.argsort(following)]]
        centres, measures = self.centres[parents], self.measures[parents]
        centres[children], measures[children] = _centres_and_areas(*vertices[quadrilaterals])
        result = replace(
            self,
            centres=centres,
            measures=measures,
            vertices=vertices,
            ends=np.concatenate([self.ends, np.column_stack([middles, hubs])]),
            sides=np.concatenate([sides, np.column_stack([children, children[following]])]),
            origins=np.concatenate([self.origins, np.full(len(cells), NONE)]),
            depths=(self.depths + marked)[parents],
        )
        return result, parents

    def _outlines(self, marked: Array) -> _Outlines:
        faces, hands = np.nonzero(np.append(marked, False)[self.sides])
        cells = self.sides[faces, hands]
        tails, heads = (self.vertices[self.ends[faces, end]] for end in (hands, 1 - hands))
        order = np.lexsort((np.arctan2(*(tails - self.centres[cells]).T[::-1]), cells))
        rings = Ragged.from_sizes(np.bincount(cells)[np.flatnonzero(marked)], order)

        before, after = (heads - tails)[order], (heads - tails)[rings.successors()]
        noise = resolution(self.vertices) * length(before + after)
        is_corner = np.empty(len(order), dtype=bool)
        is_corner[rings.successors()] = (
            abs(_cross(before, after)) > _STRAIGHT * dot(before, after) + noise
        )
        turns = np.where(is_corner[order], np.arange(len(order)), len(order))
        starts = rings.offsets[:-1]
        shifts = np.minimum.reduceat(turns, starts) - 2 * starts
        places = (np.arange(len(order)) + shifts[rings.rows]) % rings.sizes[rings.rows]
        order = order[starts[rings.rows] + places]

        vertices = self.ends[faces, hands][order]
        begins = is_corner[order]
        sides = np.cumsum(begins) - 1
        counts = rings.sum(begins.astype(np.int64))
        following = Ragged.from_sizes(counts, np.arange(counts.sum())).successors()
        x = self.vertices[vertices[begins]]
        lengths = length(x[following] - x)[sides]
        spans = np.column_stack([length(end[order] - x[sides]) / lengths for end in (tails, heads)])
        return _Outlines(
            faces=faces[order],
            hands=hands[order],
            tails=vertices,
            sides=sides,
            spans=spans,
            cells=cells[order][begins],
            corners=vertices[begins],
            following=following,
        )


def _centres_and_areas(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """Return the centres and areas of quadrilaterals that contain their diagonal ac.

    The centre is the centroid of a convex quadrilateral, and otherwise the middle of ac.
    """
    right, left = _cross(b - a, c - a) / 2, _cross(c - a, d - a) / 2
    areas = right + left
    centroids = (
        a + (c - a + (right / areas)[:, None] * (b - a) + (left / areas)[:, None] * (d - a)) / 3
    )
    convex = (_cross(b - a, d - a) > 0) & (_cross(d - c, b - c) > 0)
    return np.where(convex[:, None], centroids, (a + c) / 2), areas


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
