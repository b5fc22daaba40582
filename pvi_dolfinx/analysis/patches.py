"""Patches of unknowns round given places.

A patch grows by rings of cells. So it follows the mesh's grading and anisotropy, does not cross a
crack, and is the same on any number of ranks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.assembly.patterns import pattern_of, unmarked
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, offsets
from pvi_dolfinx.support.compiler import ints, loader

_RINGS = {1: 16, 2: 16, 3: 8}  # These leave room, by dimension, for a one-sided patch.
_BLOCK = 2**17  # This many members of patches are fitted at a time, to limit the temporaries.
_FLAT = 1e-12  # Below this share of its largest variance, a patch is flat in that direction.

_kernels = loader(__file__, "patches")


class Patch(NamedTuple):
    """A block of patches, padded to one length k.

    Attributes:
        members: Their unknowns, of shape (n, k).
        present: 1 for a member and 0 for padding.
        local: The coordinates ξ = frame (x − centre) of the members, which have unit covariance.
        frame: Of shape (n, d, d).
    """

    members: Array
    present: Array
    local: Array
    frame: Array


class Surroundings:
    """All unknowns that patches round some places can reach, known to every rank. Collective.

    Args:
        D: The method.
        centres: The places, the same on every rank.
        rows: With `cells`, pairs of a place and a cell of this rank that it touches.
        cells: See `rows`.
        size: How many members the largest patch should have.

    Attributes:
        unknowns: This rank's unknowns among them, once for each host that they touch.
        points: The place of each entry of `unknowns`, seen from its host.
        x: The places of the unknowns of all ranks.
        seeds: For each centre, the unknowns of the cells that it touches.
        adjacency: Which unknowns share a cell.
    """

    def __init__(
        self, D: GradientDiscretisation, centres: Array, rows: Array, cells: Array, size: int = 0
    ) -> None:
        mesh = D.mesh
        with collective(mesh.comm):  # a compiler may fail on one rank alone
            _kernels()
        self.centres = centres
        self._mesh = mesh
        self._rings = max(_RINGS[mesh.dim], round(size ** (1 / mesh.dim) / 2))
        unknowns, hosts = D.neighbourhood()
        chosen = _within_reach(D, unknowns, mesh.parents[hosts], cells, self._rings)
        self.unknowns = unknowns[chosen]
        self.points = Points(mesh, D.x[self.unknowns], hosts[chosen])

        numbers = self._joined(D.layout.global_indices()[self.unknowns])
        self._index = np.unique(numbers, return_inverse=True)[1]
        starts = offsets(mesh.comm, len(self.unknowns))
        self._own = self._index[starts[mesh.comm.rank] : starts[mesh.comm.rank + 1]]
        self.x = np.column_stack([self.mean(axis) for axis in self.points.x.T])
        first_cell = offsets(mesh.comm, len(mesh.polytopes.cells))[mesh.comm.rank]
        cell_numbers, cell_index = np.unique(
            self._joined(first_cell + self.points.cells), return_inverse=True
        )
        seed_index = np.searchsorted(cell_numbers, self._joined(first_cell + cells))
        in_cell = _relation(cell_index, self._index, (len(cell_numbers), len(self.x)))
        touched = _relation(self._joined(rows), seed_index, (len(centres), len(cell_numbers)))
        self.seeds = touched @ in_cell
        self.adjacency = (in_cell.T @ in_cell).tocsr()
        self._at_axis = self.mean(_at_axis(D)[self.points.cells]) > 0

    def mean(self, values: Array) -> Array:
        """Return, for each row of `x`, the mean of the values given at `points`. Collective."""
        return np.bincount(self._index, self._joined(values)) / np.bincount(self._index)

    def own(self, values: Array) -> Array:
        """Restrict values for the rows of `x` to this rank's `points`."""
        return values[self._own]

    def holds(self, mask: Array) -> Array:
        """Turn a mask over each rank's unknowns into a mask over the rows of `x`. Collective."""
        return self.mean(mask[self.unknowns]) > 0

    def patches(
        self, chosen: Array, trusted: Array, passable: Array, sizes: Sequence[int]
    ) -> Iterator[tuple[Array, list[Patch]]]:
        """Yield blocks of the chosen centres, with the smallest patches that reach each size.

        Args:
            chosen: Rows of `centres`.
            trusted: Which unknowns may be members.
            passable: Which unknowns a patch may grow beyond.
            sizes: Numbers of members, in increasing order.
        """
        at_a_time = max(_BLOCK // sizes[-1], 1)
        for start in range(0, len(chosen), at_a_time):
            block = chosen[start : start + at_a_time]
            members, rings = self._grow(block, trusted, passable, sizes[-1])
            result = []
            for size in sizes:
                last = rings[:, min(size, rings.shape[1]) - 1, None]
                present = (rings <= last) & np.isfinite(rings)
                width = max(present.sum(axis=1).max(), 1)
                kept = members[:, :width]
                result.append(self._framed(block, kept, present[:, :width], self.x[kept]))
            yield block, result

    def reaches_axis(self, patch: Patch) -> Array:
        """Return which of the patches hold an unknown of a cell that touches the axis."""
        return (self._at_axis[patch.members] * patch.present).any(axis=1)

    def mirrored(self, block: Array, patch: Patch) -> Patch:
        """Return the patches, with their mirror images added to those that reach the axis."""
        present, x = patch.present > 0, self.x[patch.members]
        images = np.concatenate([-x[..., :1], x[..., 1:]], axis=-1)
        present = np.hstack([present, present & self.reaches_axis(patch)[:, None]])
        return self._framed(block, np.tile(patch.members, 2), present, np.hstack([x, images]))

    def _grow(
        self, block: Array, trusted: Array, passable: Array, size: int
    ) -> tuple[Array, Array]:
        """Return the members in breadth-first order, and their rings. Padding has the ring ∞."""
        seeds, count = pattern_of(self.seeds).take(block), len(self.x)
        graphs = ints(seeds.offsets, seeds.values, self.adjacency.indptr, self.adjacency.indices)
        queue = np.empty(count, dtype=np.int32)
        arguments = len(block), *graphs, trusted, passable, size, self._rings
        width = max(_kernels().grow(*arguments, unmarked(count), queue, 0, None, None), 1)
        members = np.zeros((len(block), width), dtype=np.long)
        rings = np.full(members.shape, np.inf)
        _kernels().grow(*arguments, unmarked(count), queue, width, members, rings)
        return members, rings

    def _framed(self, block: Array, members: Array, present: Array, x: Array) -> Patch:
        sides = self._mesh.box[1] - self._mesh.box[0]  # so that the units of an axis do not matter
        weights = present[..., None].astype(np.float64)
        arms = (x - self.centres[block, None]) / sides * weights
        counts = weights.sum(axis=1, keepdims=True).clip(1)
        spread = (arms - arms.sum(axis=1, keepdims=True) / counts) * weights
        variances, axes = np.linalg.eigh(spread.mT @ spread / counts)
        extended = variances > _FLAT * variances[:, -1:]
        axes = axes * (extended / np.sqrt(np.where(extended, variances, 1)))[:, None]
        return Patch(members, weights[..., 0], arms @ axes, axes.mT / sides)

    def _joined(self, values: Array) -> Array:
        return np.concatenate(self._mesh.comm.allgather(values))


def _within_reach(
    D: GradientDiscretisation, unknowns: Array, cells: Array, seeds: Array, rings: int
) -> Array:
    """Return which pairs of an unknown and a cell lie within the rings round the seed cells."""
    near = np.zeros(len(D.mesh.polytopes.cells), dtype=bool)
    near[seeds] = True
    for _ in range(rings):
        reached = np.zeros(D.layout.size)
        reached[unknowns[near[cells]]] = 1
        near[cells[(D.layout.combine(reached) > 0)[unknowns]]] = True
    return near[cells]


def _at_axis(D: GradientDiscretisation) -> Array:
    """Return which of this rank's cells have a vertex on the axis."""
    polytopes = D.mesh.polytopes
    result = np.zeros(len(polytopes.cells), dtype=bool)
    if D.coordinate_system.power:
        corners = polytopes.cell_vertices()
        on_axis = D.coordinate_system.on_axis(D.mesh, polytopes.vertices)
        result[corners.rows[on_axis[corners.values]]] = True
    return result


def _relation(rows: Array, columns: Array, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)
