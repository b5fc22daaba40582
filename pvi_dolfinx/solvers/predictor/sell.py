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

from pvi_dolfinx.solvers.linear.matrix import csr
from pvi_dolfinx.solvers.predictor.filtered import FilteredMatrix, row_sums
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.ordering import LANES, Part, row_lengths
from pvi_dolfinx.support.arrays import Array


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
        ordering: That order.
        n: The number of rows, padding included.
        layout: The layout of its vectors.
        scale: The factor.
        accuracy: About its relative error.
        L: The entries before the diagonal.
        U: Those after it, and those in the columns of ghosts.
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
        self.L = pack_part(A, Part.LOWER, factors)
        self.U = pack_part(A, Part.UPPER, factors)

        ones = ordering.vector(fill=1.0)
        off_diagonal_sums = np.zeros(n)
        kernels().multiply(n, *self.L, *self.U, np.zeros(n), ones, off_diagonal_sums)
        true_sums = ordering.vector(scale * row_sums(A.matrix.rows), fill=1.0)[:n]
        self.diagonal = true_sums - off_diagonal_sums


def pack_part(A: FilteredMatrix, part: Part, factors: Array) -> Slices:
    """A part of a square matrix in its own ordering, with each row times its factor."""
    places = A.ordering.places
    return pack(A.rows, places, places, A.ordering.n, part=part, factors=factors)


def pack(
    rows: sp.csr_array,
    row_places: Array,
    column_places: Array,
    n: int,
    *,
    part: Part = Part.WHOLE,
    factors: Array | None = None,
) -> Slices:
    """A part of any matrix as `n` rows, each times its factor, with all entries in new places."""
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
