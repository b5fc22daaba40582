"""Element matrices: sums of testᵀ weight trial over the points that share their unknowns."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.patterns import (
    kernels,
    on_pattern,
    product,
    stacked,
    transposed,
    unmarked,
)
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.compiler import doubles, ints

_BUFFER = 1 << 22  # This many doubles are the 32 MB from which glibc maps memory outside the heap.


class Pairing:
    """Test and trial reconstructions at a block of points, grouped into elements.

    Args:
        count: The number of points.
        test: The test reconstruction, with the same number of consecutive rows for each point.
        trial: The trial reconstruction, in the same form.
        slots: Work space from `unmarked`, which many pairings may share.

    Attributes:
        unknowns: The unknowns of each element.
        first_points: Where each element's points begin, and at the end their number.
    """

    def __init__(self, count: int, test: sp.csr_array, trial: sp.csr_array, slots: Array) -> None:
        self.test = test = test.tocsr()
        self.trial = trial = trial.tocsr()
        self._slots = slots
        self._test = _by_point(test, count)
        self._trial = _by_point(trial, count)
        firsts, starts = np.empty((2, count + 1), dtype=np.int32)
        unknowns = np.empty(test.nnz + trial.nnz, dtype=np.int32)
        elements = kernels().group_points(
            count, *self._test, *self._trial, slots, firsts, starts, unknowns
        )
        self.first_points = firsts[: elements + 1].copy()
        self.unknowns = Ragged(starts[: elements + 1].copy(), unknowns[: starts[elements]].copy())

    def integrate(self, weights: Array) -> Array:
        """Return the element matrices one after another, each by rows.

        Args:
            weights: For each point a number, or a matrix of (test rows, trial rows).
        """
        sizes = self.unknowns.sizes.astype(np.int64)
        result = np.zeros(sizes @ sizes)
        test, trial, weights = doubles(self.test.data, self.trial.data, weights)
        kernels().element_matrices(
            len(sizes), self.first_points, self.unknowns.offsets, self.unknowns.values,
            *self._test, test, *self._trial, trial, weights, weights.ndim == 1,
            self._slots, np.empty(sizes.max(initial=0)), result,
        )  # fmt: skip
        return result

    def local_indices(self) -> tuple[Array, Array]:
        """Return the row and column in `unknowns.values` of each entry of `integrate`."""
        unknowns = self.unknowns
        entries = unknowns.positions(unknowns.rows)
        return entries.rows, entries.values

    def of_itself(self, rows: sp.csr_array) -> Pairing:
        """Return these elements with `rows` as test and trial. `rows` may add no unknown."""
        result = copy(self)
        result.test = result.trial = rows
        result._test = result._trial = _by_point(rows, self.first_points[-1])
        return result

    def trial_places(self) -> Array:
        """Return, for each entry of `trial`, which of its element's unknowns it belongs to."""
        trial, unknowns = self.trial, self.unknowns
        counts = np.diff(trial.indptr[self._trial[0] * self.first_points])
        elements = np.repeat(np.arange(len(unknowns)), counts)
        keys = unknowns.rows.astype(np.int64) * trial.shape[1] + unknowns.values
        order = np.argsort(keys)
        found = order[
            np.searchsorted(keys, elements * trial.shape[1] + trial.indices, sorter=order)
        ]
        return found - unknowns.offsets[elements]

    def with_trial_values(self, values: Array) -> Pairing:
        result = copy(self)
        result.trial = sp.csr_array(
            (values, self.trial.indices, self.trial.indptr), self.trial.shape
        )
        return result


def _by_point(rows: sp.csr_array, count: int) -> tuple[int, Array, Array]:
    """Return the number of rows for each point, and their pattern, as the kernels take them."""
    starts, columns = ints(rows.indptr, rows.indices)
    return rows.shape[0] // max(int(count), 1), starts, columns


@dataclass(frozen=True, eq=False)
class Elements:
    """The unknowns of each element, and the dense matrices over them."""

    unknowns: Ragged
    matrices: Array

    def add_to(self, values: Array, pattern: Ragged, slots: Array) -> None:
        kernels().add_elements(
            len(self.unknowns), self.unknowns.offsets, self.unknowns.values, self.matrices,
            pattern.offsets, pattern.values, slots, values,
        )  # fmt: skip


def summed(blocks: Iterable[Elements], size: int, pattern: Ragged | None = None) -> sp.csr_array:
    """Sum the element matrices, keeping zeros. The pattern of an earlier sum may be reused."""
    if pattern is None:
        stored = deque(_stored(blocks))
        unknowns = stacked([block.unknowns for block in stored])
        unknowns = Ragged(*ints(unknowns.offsets, unknowns.values))
        pattern = product(transposed(unknowns, size), unknowns, size)
        del unknowns
        blocks = (stored.popleft() for _ in range(len(stored)))  # which frees them on the way
    values, slots = np.zeros(len(pattern.values)), unmarked(size)
    for block in blocks:
        block.add_to(values, pattern, slots)
    return on_pattern(pattern, values, size)


def _stored(blocks: Iterable[Elements]) -> Iterator[Elements]:
    """Yield the blocks, with their matrices moved into a few large buffers.

    Many small arrays would leave a hole as large as the matrix in the heap, which the process
    never gives back.
    """
    room = np.empty(0)
    for block in blocks:
        count = len(block.matrices)
        if count > len(room):
            room = np.empty(max(count, _BUFFER))
        matrices, room = room[:count], room[count:]
        matrices[:] = block.matrices
        yield Elements(block.unknowns, matrices)
