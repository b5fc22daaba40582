"""Simplices, which DOLFINx cuts by the algorithm of Plaza and Carey: no node hangs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from pvi_dolfinx.mesh.distribution.hosts import SIMPLICES, ordered_mesh
from pvi_dolfinx.mesh.points import simplex_measures
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.refinement.cells import NONE, Cells, Maps, spread, twins, unique_rows
from pvi_dolfinx.stack import MPI, basix, dolfinx
from pvi_dolfinx.support.arrays import Array, Ragged, first_uses, length

# The longest edge of a face is cut first. Under this slight map no two directions are equally
# long, so that round-off does not choose between them, and periodic twins choose alike.
_TIE_BREAKER = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
_LONGER = 1.9  # A neighbour this much longer is cut too, or it would become 4 times as long.


@dataclass(frozen=True, eq=False, kw_only=True)
class SimplexCells(Cells):
    """Intervals, triangles or tetrahedra. A marked one has all its edges halved.

    Attributes:
        vertices: Coordinates. New ones are appended.
        corners: The vertices of each simplex.
        origins: The face of the base in which the side opposite each corner lies, or NONE.
    """

    vertices: Array
    corners: Array
    origins: Array

    @classmethod
    def of(cls, base: Polytopes) -> Self:
        faces = base.cells.values.reshape(-1, base.dim + 1)
        sums = base.faces.sum(base.faces.values.astype(np.int64))[faces]
        # Each corner is in d faces, and is all that the opposite face lacks.
        return cls.at(base.vertices, sums.sum(axis=1, keepdims=True) // base.dim - sums, faces)

    @classmethod
    def at(cls, vertices: Array, corners: Array, origins: Array) -> Self:
        x = vertices[corners]
        return cls(
            centres=x.mean(axis=1),
            measures=simplex_measures(x),
            vertices=vertices,
            corners=corners.astype(np.int32),
            origins=origins,
        )

    def reaches(self) -> Array:
        return length(self.vertices[self.corners] - self.centres[:, None]).max(axis=1)

    def split(self, marked: Array, maps: Maps) -> tuple[Self, Array]:
        count, d = self.vertices.shape
        x = (self.vertices - self.vertices[0]) @ _TIE_BREAKER[:d, :d]
        unshared = np.zeros(count, dtype=bool)
        mesh = ordered_mesh(
            MPI.COMM_SELF, SIMPLICES[d - 1], self.corners, x, np.arange(count), unshared
        )
        mesh.topology.create_connectivity(d, 1)
        edges = mesh.topology.connectivity(d, 1).array.reshape(len(self.corners), -1)
        ends = np.empty((edges.max() + 1, 2), dtype=np.int32)
        ends[edges] = self.corners[:, basix.topology(mesh.basix_cell())[1]]
        links = self._twin_edges(edges, ends, maps)
        if d == 1:
            marked = spread(marked, self._to_longer_neighbours(maps))

        halved = np.zeros(len(ends), dtype=bool)
        halved[edges[marked]] = True
        while True:  # until the twins of all the edges that DOLFINx halves are halved too
            corners, parents, cut = _refined(mesh, spread(halved, links), edges, ends)
            halved[cut] = True
            if halved[links[1][halved[links[0]]]].all():
                break
        between = np.concatenate([np.repeat(np.arange(count), 2).reshape(-1, 2), ends[cut]])
        origins = self.origins[parents]
        changed = np.bincount(parents)[parents] > 1
        origins[changed] = self._origins(between[corners[changed]], parents[changed])
        return self.at(self.vertices[between].mean(axis=1), corners, origins), parents

    def polytopes(self, base: Polytopes) -> Polytopes:
        sides = self.sides()
        firsts, faces = unique_rows(sides)
        return Polytopes(
            vertices=self.vertices,
            faces=Ragged.from_table(sides[firsts]),
            cells=Ragged.from_table(faces.reshape(self.corners.shape)),
            centres=self.centres,
            origins=self.origins.ravel()[firsts],
        )

    def sides(self) -> Array:
        """Return the sorted vertices of the side opposite each corner of each simplex."""
        d = self.vertices.shape[1]
        others = [np.delete(np.arange(d + 1), k) for k in range(d + 1)]
        return np.sort(self.corners[:, others].reshape(-1, d), axis=1)

    def _to_longer_neighbours(self, maps: Maps) -> Array:
        """Link intervals to much longer neighbours, since conformity grades no mesh in 1D."""
        ends = self.corners.ravel()
        order = np.argsort(ends)
        shared = np.flatnonzero(np.diff(ends[order]) == 0)
        inner = np.array([order[shared], order[shared + 1]])
        outer = np.flatnonzero(np.bincount(ends)[ends] == 1)
        across = outer[twins(self.vertices[ends[outer]], self.measures[outer // 2], maps)]
        pairs = np.concatenate([inner, inner[::-1], across], axis=1) // 2
        return pairs[:, self.measures[pairs[1]] > _LONGER * self.measures[pairs[0]]]

    def _twin_edges(self, edges: Array, ends: Array, maps: Maps) -> Array:
        """Return the pairs of periodic edges, sought on simplices at a face of the base."""
        if not maps or self.vertices.shape[1] == 1:
            return np.zeros((2, 0), dtype=np.int64)
        candidates = np.unique(edges[(self.origins != NONE).any(axis=1)])
        first, last = self.vertices[ends[candidates].T]
        return candidates[twins((first + last) / 2, length(last - first), maps)]

    def _origins(self, between: Array, parents: Array) -> Array:
        """Return the face of the base that each side of each child lies in, or NONE.

        A child's side lies in a side of its parent if none of its vertices is a mean that involves
        the parent's opposite corner.

        Args:
            between: For each corner of each child, the two old vertices that it is the mean of.
            parents: The parent of each child.
        """
        old = self.corners[parents][:, None]
        draws = (between[..., :1] == old) | (between[..., 1:] == old)
        within = draws.sum(axis=1, keepdims=True) == draws
        origins = np.take_along_axis(self.origins[parents], within.argmax(axis=2), axis=1)
        return np.where(within.any(axis=2), origins, NONE)


def _refined(
    mesh: dolfinx.mesh.Mesh, halved: Array, edges: Array, ends: Array
) -> tuple[Array, Array, Array]:
    """Return the corners and the parents of the new simplices, and each new vertex's edge."""
    chosen = np.flatnonzero(halved).astype(np.int32)
    fine, parents, _ = dolfinx.mesh.refine(mesh, chosen, partitioner=None)
    # DOLFINx reorders the new cells and nodes, but not the parents.
    numbers = np.asarray(fine.geometry.input_global_indices)
    corners = np.empty_like(fine.geometry.dofmaps[0])
    corners[fine.topology.original_cell_index] = numbers[fine.geometry.dofmaps[0]]
    old = mesh.geometry.x
    new = fine.geometry.x[np.argsort(numbers)[len(old) :]]
    candidates = edges[parents[first_uses(corners.ravel())[len(old) :] // corners.shape[1]]]
    nearest = length(old[ends[candidates]].mean(axis=2) - new[:, None]).argmin(axis=1)
    return corners, parents.astype(np.int64), candidates[np.arange(len(new)), nearest]
