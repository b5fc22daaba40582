"""The interface and the helpers that all kinds of refinement share. Nothing communicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.support.arrays import Array, Ragged, length

Maps = Sequence[tuple[Array, Array]]  # periodic maps x ↦ matrix · x + shift
NONE = -1  # for the cell beyond the boundary, and the origin of a face inside a cell of the base
_MATCH = 1e-2  # A face or an edge may miss its periodic twin by this fraction of its size.


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells(ABC):
    """A whole mesh, stored in a form that suits cutting its kind of cell. All fields are arrays.

    Attributes:
        centres: The points x_K.
        measures: The measures |K|.
    """

    centres: Array
    measures: Array

    @classmethod
    @abstractmethod
    def of(cls, base: Polytopes) -> Self:
        """Return the cells of the base mesh, in its order."""

    @abstractmethod
    def split(self, marked: Array, maps: Maps) -> tuple[Self, Array]:
        """Cut the marked cells and any others needed. Return the new cells and their parents."""

    @abstractmethod
    def polytopes(self, base: Polytopes) -> Polytopes:
        """Return the mesh without tags. Its `origins` are faces of the base, or NONE."""

    @abstractmethod
    def reaches(self) -> Array:
        """Return the greatest distance from each cell's centre to its vertices."""


def twins(x: Array, sizes: Array, maps: Maps) -> Array:
    """Return the pairs of points that the maps identify, in both directions, with shape (2, n)."""
    from scipy.spatial import KDTree

    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for matrix, shift in maps:
        distances, images = KDTree(x).query(x @ matrix.T + shift)
        sources = np.flatnonzero(distances < _MATCH * sizes)
        pairs += [np.array([sources, images[sources]]), np.array([images[sources], sources])]
    return np.concatenate(pairs, axis=1)


def spread(marked: Array, links: Array) -> Array:
    """Return the marks after passing them from `links[0]` to `links[1]` until none is added."""
    marked = marked.copy()
    sources, targets = links
    while len(reached := targets[marked[sources] & ~marked[targets]]):
        marked[reached] = True
    return marked


def balanced(marked: Array, depths: Array, sides: Array, spans: Array, maps: Maps) -> Array:
    """Add marks, so that neighbours differ by at most one cut, and periodic twins by none.

    Args:
        marked: The cells to cut.
        depths: How often each cell's ancestors were cut.
        sides: The two cells of each face.
        spans: Two opposite corners of each face, of shape (faces, 2, d).
        maps: The periodic maps.
    """
    outer = sides.min(axis=1) == NONE
    neighbours = np.concatenate([sides[~outer], sides[~outer, ::-1]]).T
    to_coarser = neighbours[:, depths[neighbours[0]] > depths[neighbours[1]]]
    first, last = spans[outer].swapaxes(0, 1)
    across = sides[outer].max(axis=1)[twins((first + last) / 2, length(last - first), maps)]
    return spread(marked, np.concatenate([to_coarser, across], axis=1))


def sides_of(mesh: Polytopes) -> Array:
    """Return for each face the cell that its normal points out of, and the one it points into."""
    faces = mesh.cells.values
    inward = (mesh.cones.normals * mesh.face_geometry.normals[faces]).sum(axis=1) < 0
    sides = np.full((len(mesh.faces), 2), NONE)
    sides[faces, inward.astype(int)] = mesh.cells.rows
    return sides


def faces_of(sides: Array) -> Ragged:
    """Return the faces of each cell, from the cells of each face."""
    cells = sides.ravel()
    order = np.argsort(cells, kind="stable")[np.count_nonzero(cells == NONE) :]
    return Ragged.from_sizes(np.bincount(cells[order]), order // 2)


def offspring(counts: Array) -> tuple[Array, Array]:
    """Return each child's parent and each parent's first child, given the counts of children."""
    return np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """Return the index of each distinct row of integers, in sorted order, and each row's rank."""
    keys = rows[:, 0].astype(np.int64)
    for k, column in enumerate(rows.T[1:]):
        if k:  # so that the keys stay within 64 bits
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (int(column.max()) + 1) + column
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def resolution(x: Array) -> float:
    """Return the distance below which two points count as one, given the precision of files."""
    return 1e-11 * float(np.ptp(x, axis=0).max()) + 16 * float(np.spacing(abs(x).max()))


def grid_lines(x: Array) -> tuple[Array, Array]:
    """Return the coordinates with round-off evened out, and each one's rank along its axis."""
    even, ranks = np.empty_like(x), np.empty(x.shape, dtype=np.int64)
    tolerance = resolution(x)
    for axis, values in enumerate(x.T):
        distinct, which = np.unique(values, return_inverse=True)
        begins = np.diff(distinct, prepend=-np.inf) > tolerance
        ranks[:, axis] = (np.cumsum(begins) - 1)[which]
        even[:, axis] = distinct[begins][ranks[:, axis]]
    return even, ranks
