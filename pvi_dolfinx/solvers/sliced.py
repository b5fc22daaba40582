"""Matrices in the order and the storage that the sweeps of `kernels.c` are fast in."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.parallel import largest, total
from pvi_dolfinx.solvers.kernels import kernels
from pvi_dolfinx.solvers.matrix import Matrix, csr

Slices = tuple[Array, Array, Array]
LANES = 8
_BLOCK = (
    1 << 16
)  # rows coloured together: smaller blocks converge more slowly, larger ones leave the cache


class Sliced:
    """A square matrix as L + diagonal + U, its rows coloured and padded to whole slices.

    It holds `scale` times the given matrix, with L and U rounded to single precision, and without
    entries below the share `negligible` of the diagonal if there are many.

    Attributes:
        accuracy: About its relative distance from the true matrix.
        n: The number of rows, padding included.
        places: The new place of each owned unknown, then of each ghost.
        layout: The layout of vectors in the new order.
        phases: Where runs of rows begin and end that no other rank's rows of the same run are
            coupled to. With ghosts updated after each, a parallel sweep is a true one.
    """

    def __init__(self, A: Matrix, scale: float = 1.0, negligible: float = 0.0) -> None:
        (rows, dropped), owned = _strong(A, negligible), A.columns.owned
        self.accuracy = max(1e-6, 10 * dropped)
        colours = np.zeros(owned, dtype=np.int32)
        kernels().paint(*csr(rows), _BLOCK, colours, np.zeros(_BLOCK + 1, dtype=np.int32))
        phases = _phases(A)
        blocks = phases * (owned // _BLOCK + 1) + np.arange(owned) // _BLOCK
        groups = blocks * (colours.max(initial=0) + 1) + colours
        ranks = np.concatenate([groups, np.full(len(A.columns.ghosts), 2**30)]).astype(np.int32)
        # Rows of like lengths go into one slice, which keeps the padding small.
        before, after = (_lengths(rows, ranks, ranks, side).clip(max=1023) for side in (-1, 1))
        shapes = 1024 * before + np.where(before % 2, 1023 - after, after)
        order = np.argsort((groups << 20) + shapes, kind="stable")
        sizes = np.bincount(groups)
        padding = -sizes % LANES
        self.n = owned + int(padding.sum())
        self.places = np.arange(self.n - owned, self.n + len(A.columns.ghosts), dtype=np.int32)
        self.places[order] = np.arange(owned) + (np.cumsum(padding) - padding)[groups[order]]
        self._owned = self.places[:owned].astype(np.intp)
        self.layout = A.columns.moved(self.places, self.n)
        last = int(largest(A.columns.comm, phases))
        self.phases = [int(self._owned[phases >= k].min(initial=self.n)) for k in range(last + 2)]
        self.L, self.U = (
            slices(rows, self.places, self.places, self.n, side, scale) for side in (-1, 1)
        )
        # The diagonal makes up for what its row has lost, so that smooth errors see none.
        self.diagonal, sums = np.zeros((2, self.n))
        kernels().multiply(self.n, *self.L, *self.U, self.diagonal, self.vector(fill=1.0), sums)
        self.diagonal = self.vector(scale * A.rows.sum(axis=1), fill=1.0)[: self.n] - sums

    def vector(self, values: Array | None = None, fill: float = 0.0) -> Array:
        """A new vector with room for ghosts, holding the owned `values` in the new order."""
        result = np.full(self.layout.size, fill)
        if values is not None:
            self.put(values, result)
        return result

    def put(self, values: Array, vector: Array) -> None:
        vector[self._owned] = values[: len(self._owned)]

    def get(self, vector: Array, values: Array) -> None:
        np.take(vector, self._owned, out=values[: len(self._owned)], mode="clip")


def slices(
    rows: sp.csr_array, places: Array, columns: Array, n: int, side: int = 0, scale: float = 1.0
) -> Slices:
    """The `n` rows of a matrix, or of its part L or U, with rows and columns in new places."""
    lengths = np.zeros(n, dtype=np.int64)
    lengths[places[: rows.shape[0]]] = _lengths(rows, places, columns, side)
    starts = LANES * np.concatenate([[0], np.cumsum(lengths.reshape(-1, LANES).max(axis=1))])
    result = starts, np.zeros(starts[-1], dtype=np.int32), np.zeros(starts[-1], dtype=np.float32)
    kernels().pack(*csr(rows), places, columns, side, scale, *result)
    return result


def _strong(A: Matrix, share: float) -> tuple[sp.csr_array, float]:
    """The rows without their negligible entries, and the largest share that one of those has."""
    rows, comm = A.rows, A.columns.comm
    strong = np.ones(rows.nnz, dtype=bool)
    dropped = kernels().sift(*csr(rows), A.columns.forward(A.vector(A.diagonal)), share, strong)
    if total(comm, np.count_nonzero(strong) - 0.8 * rows.nnz) >= 0:
        return rows, 0.0
    starts = np.concatenate([[0], np.cumsum(strong, dtype=np.int32)])[rows.indptr].astype(np.int32)
    kept = sp.csr_array((rows.data[strong], rows.indices[strong], starts), rows.shape)
    return kept, largest(comm, np.array(dropped))


def _lengths(rows: sp.csr_array, places: Array, columns: Array, side: int) -> Array:
    result = np.zeros(rows.shape[0], dtype=np.int32)
    kernels().measure(*csr(rows), places, columns, side, result)
    return result


def _phases(A: Matrix) -> Array:
    """A row's phase comes after those of the rows on lower ranks that it is coupled to."""
    layout = A.columns
    phases = np.zeros(layout.size, dtype=np.int64)
    coupling = A.rows[:, layout.owned :].tocoo()
    earlier = layout.owners[coupling.col] < layout.comm.rank
    rows, ghosts = coupling.row[earlier], layout.owned + coupling.col[earlier]
    while total(layout.comm, (phases[rows] <= layout.forward(phases)[ghosts]).sum()):
        np.maximum.at(phases, rows, phases[ghosts] + 1)
    return phases[: layout.owned]
