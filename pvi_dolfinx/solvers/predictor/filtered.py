"""A matrix without the entries that are too small to be worth reading in every sweep."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.solvers.linear.matrix import Matrix, csr
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.ordering import Ordering
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_SINGLE_PRECISION = 1e-6  # the relative error of a row whose entries are rounded to floats
_DROPPED_PER_ROW = 10  # about how many entries a row loses
_WORTHWHILE = 0.8  # if this share of the entries would stay, the loss of accuracy does not pay


class FilteredMatrix:
    """A square matrix without its negligible entries, and an order for its rows. Collective.

    Args:
        A: The matrix.
        negligible: Entries with |A_ij| < negligible · min(A_ii, A_jj) are dropped, if many are.
        before: An earlier one, whose ordering is kept if it has the same pattern.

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
        """A_ii plus the dropped entries of row i, so that smooth errors see no loss."""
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


def row_sums(rows: sp.csr_array) -> Array:
    """Σ_j A_ij, by a product, which is quicker than scipy's sum."""
    return rows @ np.ones(rows.shape[1])


def _filter(A: Matrix, negligible: float) -> tuple[sp.csr_array, float]:
    """The rows without their negligible entries, and the largest share that one of those has."""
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
