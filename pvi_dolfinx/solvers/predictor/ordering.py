"""The order in which sweeps visit the rows of a matrix."""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.solvers.linear.matrix import csr
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total
from pvi_dolfinx.support.layout import Layout

LANES = 8  # rows in a slice, as the kernels assume: the floats in a 256-bit register
_STRONG = 0.2  # A strong coupling has this share of a row's strongest. A grid's mass terms do not.
_BLOCK = 1 << 15  # With this many rows, the blocks that a few sweeps work on stay in the cache.
_LENGTH_BITS = 10  # A sort key has this many bits for each of a row's two lengths.
_GHOST_GROUP = 2**30  # Ghosts count as after the diagonal, so their group follows all others.


class MatrixPart(IntEnum):
    """The strict lower triangle, the strict upper triangle, both, or the whole matrix."""

    LOWER = 1
    UPPER = 2
    OFF_DIAGONAL = 3
    WHOLE = 7


class Ordering:
    """Orders rows by block and then by colour, padding each colour to whole slices. Collective.

    The blocks are layers, each coupled only to the one before and the one after. The last holds
    all rows that are coupled to other ranks, and is cut into phases: no two ranks have coupled rows
    in the same phase. With ghosts updated after each phase, a parallel sweep is a true one.
    Where the pattern is not symmetric, a row may see a value of another sweep, which does no harm.

    Attributes:
        n: The number of rows, padding included.
        places: The new place of each owned unknown, then of each ghost.
        layout: The layout of vectors in the new order.
        blocks: Where each block begins.
        phases: Where each phase begins, and `n`.
        phase_halos: For each phase, the layout that exchanges its rows alone.
    """

    def __init__(self, rows: sp.csr_array, layout: Layout) -> None:
        owned = layout.owned
        to_ghosts = rows[:, owned:].tocoo()
        layers = _bfs_layers(rows, seeds=np.unique(to_ghosts.row))
        phases = _phases(to_ghosts, layout)
        colours = _colours(rows)
        inner_blocks = int(layers.max(initial=0))
        phase_count = int(largest(layout.comm, phases)) + 1
        colour_count = int(colours.max(initial=0)) + 1

        # A stage is an inner block or a phase, and a group is the rows of one colour in a stage.
        stages = inner_blocks - layers + phases[:owned]
        groups = stages * colour_count + colours
        keys = (groups.astype(np.int64) << 2 * _LENGTH_BITS) + _length_keys(rows, groups)
        order = np.argsort(keys, kind="stable")

        sizes = np.bincount(groups, minlength=(inner_blocks + phase_count) * colour_count)
        padding = -sizes % LANES
        group_ends = np.cumsum(sizes + padding)
        stage_starts = [0, *group_ends[colour_count - 1 :: colour_count].tolist()]
        self.n = stage_starts[-1]
        self.blocks = stage_starts[: inner_blocks + 1]
        self.phases = stage_starts[inner_blocks:]

        self.places = np.empty(layout.size, dtype=np.int32)
        self.places[order] = np.arange(owned) + (np.cumsum(padding) - padding)[groups[order]]
        self.places[owned:] = self.n + np.arange(len(layout.ghosts))
        self.layout = layout.moved(self.places, self.n)
        self.phase_halos = [
            layout.only(phases == phase).moved(self.places, self.n) for phase in range(phase_count)
        ]

    @cached_property
    def _owned_places(self) -> Array:
        return self.places[: len(self.places) - len(self.layout.ghosts)].astype(np.intp)

    def vector(self, values: Array | None = None, fill: float = 0.0) -> Array:
        """Return a new vector with room for ghosts, holding the owned `values` in the new order."""
        result = np.full(self.layout.size, fill)
        if values is not None:
            self.put(values, result)
        return result

    def put(self, values: Array, vector: Array) -> None:
        """Copy the owned `values` into a vector that is in the new order."""
        vector[self._owned_places] = values[: len(self._owned_places)]

    def get(self, vector: Array, values: Array) -> None:
        """Copy the owned entries of a vector in the new order back into `values`."""
        # In its default mode `take` would go through a buffer.
        np.take(vector, self._owned_places, out=values[: len(self._owned_places)], mode="clip")


def row_lengths(
    rows: sp.csr_array, row_places: Array, column_places: Array, part: MatrixPart
) -> Array:
    """Count each row's entries in the part, once rows and columns are in their new places."""
    result = np.zeros(rows.shape[0], dtype=np.int32)
    kernels().row_lengths(*csr(rows), row_places, column_places, part, result)
    return result


def _colours(rows: sp.csr_array) -> Array:
    """Return a colour for each row, such that rows of one colour are not coupled.

    Heavy rows choose first, which saves up to a third of the sweeps on distorted meshes.

    Where the strong couplings form a chequerboard, as on a grid, one side goes before the other.
    That saves up to a fifth, and a greedy choice alone does not find it on the part of a grid
    that a rank has. Blocks play no part, since they would break the pattern.
    """
    count = rows.shape[0]
    sides = np.full(count, -1, dtype=np.int8)
    queue = np.empty(count, dtype=np.int32)
    if not kernels().bipartition(*csr(rows), _STRONG, queue, sides):
        sides[:] = 0
    exponents = np.frexp(rows.diagonal())[1].astype(np.int16)
    heaviest_first = np.argsort(-exponents, kind="stable").astype(np.int32)
    colours = np.full(count, -1, dtype=np.int32)
    taken = np.full(count + 1, -1, dtype=np.int32)
    kernels().greedy_colouring(*csr(rows), heaviest_first, sides, colours, taken)
    return colours + sides * (colours.max(initial=np.int32(-1)) + 1)


def _length_keys(rows: sp.csr_array, groups: Array) -> Array:
    """Return a key that brings rows of similar length into one slice, to keep padding small.

    It sorts by the length of L's row, and then of U's row: upwards and downwards in turn, so
    that the second does not jump where the first changes.
    """
    longest = (1 << _LENGTH_BITS) - 1
    places = np.full(rows.shape[1], _GHOST_GROUP, dtype=np.int32)
    places[: len(groups)] = groups
    before = row_lengths(rows, places, places, MatrixPart.LOWER).clip(max=longest)
    after = row_lengths(rows, places, places, MatrixPart.UPPER).clip(max=longest)
    return (before << _LENGTH_BITS) + np.where(before % 2, longest - after, after)


def _bfs_layers(rows: sp.csr_array, seeds: Array) -> Array:
    """Return the layer of each row, counted outwards from the seeds."""
    layers = np.full(rows.shape[0], -1, dtype=np.int32)
    queue = np.empty_like(layers)
    queue[: len(seeds)] = seeds
    kernels().bfs_layers(*csr(rows), len(seeds), _BLOCK, queue, layers)
    return layers


def _phases(to_ghosts: sp.coo_array, layout: Layout) -> Array:
    """Return each row's phase, which follows the phases of coupled rows on lower ranks."""
    phases = np.zeros(layout.size, dtype=np.int32)
    on_lower_rank = layout.owners[to_ghosts.col] < layout.comm.rank
    rows = to_ghosts.row[on_lower_rank]
    ghosts = layout.owned + to_ghosts.col[on_lower_rank]
    while total(layout.comm, (phases[rows] <= layout.forward(phases)[ghosts]).sum()):
        np.maximum.at(phases, rows, phases[ghosts] + 1)
    return phases
