"""Sparsity patterns, as rows of sorted columns. Nothing here communicates."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.compiler import ints, loader

kernels = loader(__file__, "kernels")


def unmarked(size: int) -> Array:
    """Return a fresh work array `slot` for the kernels."""
    return np.full(size, -1, dtype=np.int32)


def pattern_of(matrix: sp.csr_array) -> Ragged:
    return Ragged(matrix.indptr, matrix.indices)


def on_pattern(pattern: Ragged, values: Array, width: int) -> sp.csr_array:
    """Return a matrix that shares its index arrays with the pattern."""
    return sp.csr_array((values, pattern.values, pattern.offsets), shape=(len(pattern), width))


def stacked(patterns: list[Ragged]) -> Ragged:
    """Return the rows of all the patterns, one after another."""
    sizes = np.concatenate([np.diff(pattern.offsets) for pattern in patterns])
    return Ragged.from_sizes(sizes, np.concatenate([pattern.values for pattern in patterns]))


def transposed(pattern: Ragged, width: int) -> Ragged:
    entries = np.ones(len(pattern.values), dtype=np.bool_)
    return pattern_of(on_pattern(pattern, entries, width).T.tocsr())


def product(left: Ragged, right: Ragged, width: int) -> Ragged:
    """Return the pattern of a matrix product, leaving out the right factor's negative columns."""
    factors = len(left), *ints(left.offsets, left.values, right.offsets, right.values)
    starts = np.empty(len(left) + 1, dtype=np.int32)
    kernels().product_pattern(*factors, unmarked(width), starts, None)
    columns = np.empty(starts[-1], dtype=np.int32)
    kernels().product_pattern(*factors, unmarked(width), starts, columns)
    return Ragged(starts, columns)


def merged(rows: Ragged, targets: Array, height: int, width: int) -> Ragged:
    """Return the pattern with row i merged into row `targets[i]`, or dropped if that is < 0."""
    kept = targets >= 0
    destinations = Ragged(*ints(np.insert(np.cumsum(kept), 0, 0), targets[kept]))
    return product(transposed(destinations, height), rows, width)
