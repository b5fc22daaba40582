"""Array types, and rows of unequal length."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
_BLOCK = 1 << 13  # With this many rows at a time, a few dozen doubles for each fit in the L2 cache.


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of integers: row i is `values[offsets[i]:offsets[i + 1]]`."""

    offsets: Array
    values: Array

    @classmethod
    def from_sizes(cls, sizes: npt.ArrayLike, values: npt.ArrayLike) -> Ragged:
        """Cut `values` into rows of these lengths."""
        return cls(np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]), np.asarray(values))

    @classmethod
    def from_table(cls, table: Array) -> Ragged:
        """Return the rows of a 2D array."""
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> Array:
        return self.values[self.offsets[row] : self.offsets[row + 1]]

    @cached_property
    def sizes(self) -> Array:
        """The length of each row."""
        return np.diff(self.offsets)

    @cached_property
    def rows(self) -> Array:
        """The row of each value."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.sizes)

    def positions(self, rows: Array) -> Ragged:
        """Return where the values of the given rows stand in `values`."""
        sizes = self.sizes[rows]
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        shift = np.repeat(self.offsets[rows] - offsets[:-1], sizes)
        return Ragged(offsets, np.arange(offsets[-1]) + shift)

    def take(self, rows: Array) -> Ragged:
        """Return a copy of the given rows."""
        positions = self.positions(rows)
        return Ragged(positions.offsets, self.values[positions.values])

    def run(self, rows: slice) -> Ragged:
        """Return consecutive rows, as a view of the same values."""
        offsets = self.offsets[rows.start : rows.stop + 1]
        return Ragged(offsets - offsets[0], self.values[offsets[0] : offsets[-1]])

    def successors(self) -> Array:
        """Return the value that follows each value, cyclically within its row."""
        following = np.arange(1, len(self.values) + 1)
        following[self.offsets[1:] - 1] = self.offsets[:-1]
        return self.values[following]

    def sum(self, terms: Array) -> Array:
        """Return the row sums of `terms`, which has an entry for each value. No row is empty."""
        return np.add.reduceat(terms, self.offsets[:-1], axis=0)


def blockwise(
    count: int, compute: Callable[[slice], Sequence[Array]], length: int | None = None
) -> list[Array]:
    """Call `compute` on slices of range(count), and join the results into arrays of `length`.

    The temporaries of a slice stay in the cache, while one large call's would outweigh the results.
    """
    results: list[Array] = []
    done = 0
    for start in range(0, max(count, 1), _BLOCK):
        parts = compute(slice(start, min(start + _BLOCK, count)))
        results = results or [np.empty((length or count, *p.shape[1:]), p.dtype) for p in parts]
        for result, part in zip(results, parts, strict=True):
            result[done : done + len(part)] = part
        done += len(parts[0])
    return results


def dot(a: Array, b: Array) -> Array:
    """Return the scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def length(a: Array) -> Array:
    """Return the Euclidean lengths along the last axis."""
    return np.sqrt(dot(a, a))


def bounding_box(x: Array) -> Array:
    """Return each column's minimum and maximum, ten times as quickly as `x.min(axis=0)`."""
    return np.array([(axis.min(initial=np.inf), axis.max(initial=-np.inf)) for axis in x.T]).T


def first_uses(indices: Array) -> Array:
    """Return the first position of each index in `indices`. It is undefined for an absent one."""
    first = np.empty(int(indices.max(initial=-1)) + 1, dtype=np.int64)
    first[indices[::-1]] = np.arange(len(indices))[::-1]
    return first


def compress(indices: Array) -> tuple[Array, Array]:
    """Return the distinct indices in order of first use, and `indices` renumbered to match."""
    first = first_uses(indices)
    distinct = indices[first[indices] == np.arange(len(indices))].astype(np.int64)
    first[distinct] = np.arange(len(distinct))
    return distinct, first[indices].astype(np.int32)


def inverse(a: Array) -> tuple[Array, Array]:
    """Return A⁻¹ = adj A / det A, and det A, for many matrices of order 1, 2 or 3."""
    order = a.shape[-1]
    adjugate = np.ones_like(a)
    if order == 2:
        adjugate = a[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    elif order == 3:
        for i, j in np.ndindex(3, 3):
            k, m = (i + 1) % 3, (i + 2) % 3  # the other rows; cyclic order gives the sign
            p, q = (j + 1) % 3, (j + 2) % 3  # the other columns
            adjugate[..., j, i] = a[..., k, p] * a[..., m, q] - a[..., k, q] * a[..., m, p]
    determinants = dot(a[..., 0, :], adjugate[..., 0])
    with np.errstate(divide="ignore", invalid="ignore"):
        return adjugate / determinants[..., None, None], determinants
