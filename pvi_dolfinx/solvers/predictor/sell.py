"""Matrices in the SELL-C-σ format, in which the compiled sweeps are fast.

A *slice* is C = 8 consecutive rows, padded with zeros to the longest and stored column by column,
so that its 8 sums run side by side in vector registers. To keep the padding small, rows are sorted
by length within windows of σ rows: here a window is one colour of one block of the `Ordering`.

The format is that of Kreutzer, Hager, Wellein, Fehske and Bishop, "A unified sparse matrix data
format for efficient general sparse matrix-vector multiplication on modern processors with wide
SIMD units", SIAM J. Sci. Comput. 36 (2014).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.solvers.linear.matrix import Matrix, csr
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.ordering import LANES, MatrixPart, Ordering, row_lengths
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_SINGLE_PRECISION = 1e-6  # the relative error of a row whose entries are rounded to floats
_DROPPED_PER_ROW = 10  # Filtering drops about this many entries of a row.
_WORTHWHILE = 0.8  # If this share of the entries would stay, the loss of accuracy does not pay.


class FilteredMatrix:
    """A square matrix without its negligible entries, and an order for its rows. Collective.

    Args:
        A: The matrix.
        negligible: Entries with |A_ij| < negligible · min(A_ii, A_jj) are dropped, if many are.
        before: An earlier filtered matrix, whose ordering is kept if it has the same pattern.

    Attributes:
        matrix: A, unfiltered.
        rows: What is left of its rows.
        accuracy: About its relative distance from A, once it is rounded to single precision.
        ordering: The order in which sweeps visit the rows.
    """

    def __init__(
        self, A: Matrix, negligible: float = 0.0, before: FilteredMatrix | None = None
    ) -> None:
        self.matrix = A
        self.rows, largest_dropped = _filter(A, negligible)
        self.accuracy = max(_SINGLE_PRECISION, _DROPPED_PER_ROW * largest_dropped)
        if before is None or total(A.columns.comm, not self._has_pattern_of(before)):
            self.ordering: Ordering = Ordering(self.rows, A.columns)
        else:
            self.ordering = before.ordering

    def lumped_diagonal(self) -> Array:
        """Return A_ii plus the dropped entries of row i, so that smooth errors see no loss."""
        A = self.matrix
        if self.rows is A.rows:
            return A.diagonal
        return A.diagonal + (row_sums(A.rows) - row_sums(self.rows))

    def _has_pattern_of(self, other: FilteredMatrix) -> bool:
        return (
            np.array_equal(self.rows.indptr, other.rows.indptr)
            and np.array_equal(self.rows.indices, other.rows.indices)
            and np.array_equal(self.matrix.columns.ghosts, other.matrix.columns.ghosts)
        )


class Slices(NamedTuple):
    """The arrays of the format. Entry k of row i is at `starts[i // 8] + 8 k + i % 8`.

    Attributes:
        starts: Where each slice begins, and the end of the last.
        columns: The column of each entry.
        values: Its value, in single precision: memory bandwidth limits the speed of a sweep.
    """

    starts: Array
    columns: Array
    values: Array


class SellMatrix:
    """scale · A = L + diagonal + U, with its rows and columns in the order of the sweeps.

    Attributes:
        ordering: The order of the sweeps.
        n: The number of rows, padding included.
        layout: The layout of its vectors.
        scale: The factor.
        accuracy: About its relative error.
        L: The entries before the diagonal.
        U: The entries after the diagonal, and the entries in the columns of ghosts.
        diagonal: In double precision, and such that each row has the sum that it has in scale · A.
            So neither filtering nor rounding changes the product with a constant vector.
    """

    def __init__(self, A: FilteredMatrix, scale: float = 1.0) -> None:
        self.ordering = ordering = A.ordering
        self.n = n = ordering.n
        self.layout = ordering.layout
        self.scale = scale
        self.accuracy = A.accuracy
        factors = np.full(A.rows.shape[0], scale)
        self.L = pack_part(A, MatrixPart.LOWER, factors)
        self.U = pack_part(A, MatrixPart.UPPER, factors)

        ones = ordering.vector(fill=1.0)
        off_diagonal_sums = np.zeros(n)
        kernels().multiply(n, *self.L, *self.U, np.zeros(n), ones, off_diagonal_sums)
        true_sums = ordering.vector(scale * row_sums(A.matrix.rows), fill=1.0)[:n]
        self.diagonal = true_sums - off_diagonal_sums


def pack_part(A: FilteredMatrix, part: MatrixPart, factors: Array) -> Slices:
    """Pack a part of a square matrix in its own ordering, with each row times its factor."""
    places = A.ordering.places
    return pack(A.rows, places, places, A.ordering.n, part=part, factors=factors)


def pack(
    rows: sp.csr_array,
    row_places: Array,
    column_places: Array,
    n: int,
    *,
    part: MatrixPart = MatrixPart.WHOLE,
    factors: Array | None = None,
) -> Slices:
    """Pack a part of any matrix into `n` rows, with its rows scaled and its entries reordered."""
    lengths = np.zeros(n, dtype=np.int32)
    lengths[row_places[: rows.shape[0]]] = row_lengths(rows, row_places, column_places, part)
    widths = lengths.reshape(-1, LANES).max(axis=1)
    starts = LANES * np.concatenate([[0], np.cumsum(widths)])
    result = Slices(
        starts=starts,
        columns=np.zeros(starts[-1], dtype=np.int32),
        values=np.zeros(starts[-1], dtype=np.float32),
    )
    factors = np.ones(rows.shape[0]) if factors is None else factors
    kernels().pack_slices(*csr(rows), row_places, column_places, part, factors, *result)
    return result


def row_sums(rows: sp.csr_array) -> Array:
    """Return Σ_j A_ij, by a product, which is quicker than scipy's sum."""
    return rows @ np.ones(rows.shape[1])


def _filter(A: Matrix, negligible: float) -> tuple[sp.csr_array, float]:
    """Return the rows without their negligible entries, and the largest relative entry dropped."""
    rows = A.rows
    comm = A.columns.comm
    if not negligible:
        return rows, 0.0
    kept = np.ones(rows.nnz, dtype=bool)
    dropped = kernels().mark_kept(*csr(rows), A.with_ghosts(A.diagonal), negligible, kept)
    count = np.count_nonzero(kept)
    if total(comm, count - _WORTHWHILE * rows.nnz) >= 0:
        return rows, 0.0
    starts = np.empty(rows.shape[0] + 1, dtype=np.int32)
    columns, values = np.empty(count + 1, dtype=np.int32), np.empty(count + 1)
    kernels().copy_kept(*csr(rows), kept, starts, columns, values)
    filtered = sp.csr_array((values[:count], columns[:count], starts), rows.shape)
    return filtered, largest(comm, np.array(dropped))
