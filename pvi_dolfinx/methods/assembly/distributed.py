"""The sum of all ranks' matrices over the free unknowns, on a pattern that is found once."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.patterns import kernels, merged, on_pattern, pattern_of, stacked
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.communicators import offsets
from pvi_dolfinx.support.compiler import ints
from pvi_dolfinx.support.layout import Layout
from pvi_dolfinx.support.routing import Routing

_RUN = 1 << 15  # This many columns are renumbered at a time, as `take` copies indices to 64 bits.

Summand = tuple[float, sp.csr_array]


class DistributedSum:
    """Σ factor Pᵀ A P, where P takes free unknown `places[i]` to unknown i. Collective.

    Args:
        matrices: Each rank's share of the terms. Later ones must lie within their patterns.
        places: For each local unknown its place among the free ones, or −1 if it is fixed.
        free: The layout of the free unknowns.

    Attributes:
        columns: The layout of the sum's columns: `free`, with more ghosts.
        pattern: The pattern of the rows that this rank owns. It has the whole diagonal.
    """

    def __init__(self, matrices: Sequence[sp.csr_array], places: Array, free: Layout) -> None:
        self._places = places
        diagonal = Ragged.from_table(np.arange(len(places), dtype=np.int32)[:, None])
        rows = stacked([diagonal, *map(pattern_of, matrices)])
        for run in np.array_split(rows.values, 1 + len(rows.values) // _RUN):
            run[:] = places.take(run)
        # Rows of ghosts are summed here too, and then sent to their owners.
        targets = np.concatenate([places, *(places[: matrix.shape[0]] for matrix in matrices)])
        self._rows = merged(rows, targets, free.size, free.size)
        self.columns = free
        self._entries: Layout | None = None
        if free.comm.size > 1:
            self._connect(free)
        owned = self._rows.offsets[: free.owned + 1]
        self.pattern = Ragged(owned, self._rows.values[: owned[-1]])
        self._blank = on_pattern(self.pattern, np.broadcast_to(0.0, owned[-1]), self.columns.size)

    def __call__(self, summands: Sequence[Summand]) -> sp.csr_array:
        """Return the owned rows of the sum."""
        values = np.zeros(len(self._rows.values))
        slots = np.empty(self.columns.size, dtype=np.int32)
        for factor, matrix in summands:
            kernels().add_matrix(
                matrix.shape[0], *ints(matrix.indptr, matrix.indices), matrix.data, factor,
                self._places, self._rows.offsets, self._rows.values, slots, values,
            )  # fmt: skip
        if self._entries:
            self._entries.reverse(values)
        result = copy(self._blank)  # which spares scipy's checks of the pattern
        result.data = values[: len(self.pattern.values)]
        return result

    def _connect(self, free: Layout) -> None:
        """Make room for other ranks' entries in our rows, and learn where ours go in theirs."""
        comm, numbers = free.comm, free.global_indices()
        far = self._rows.run(slice(free.owned, free.size))
        routing = Routing.to_ranks(comm, free.owners[far.rows])
        received = routing.send(np.column_stack([free.ghosts[far.rows], numbers[far.values]]))

        foreign = (received[:, 1] < free.start) | (received[:, 1] >= free.start + free.owned)
        ghosts = np.concatenate([free.ghosts, np.setdiff1d(received[foreign, 1], free.ghosts)])
        self.columns = Layout(comm, free.owned, ghosts)
        rows, columns = (received - free.start).T
        columns[foreign] = free.owned + _find(ghosts, received[foreign, 1])
        everything = stacked([self._rows, Ragged.from_table(ints(columns)[0][:, None])])
        targets = np.concatenate([np.arange(free.size), rows])
        self._rows = merged(everything, targets, free.size, self.columns.size)

        owned_entries = int(self._rows.offsets[free.owned])
        first_entry = offsets(comm, owned_entries)[comm.rank]
        entries = first_entry + _positions(self._rows, rows, columns, self.columns.size)
        self._entries = Layout(comm, owned_entries, routing.reply_in_order(entries))


def _find(among: Array, wanted: Array) -> Array:
    """Return the position of each wanted number in `among`."""
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


def _positions(pattern: Ragged, rows: Array, columns: Array, width: int) -> Array:
    """Return where the given entries stand in a pattern."""
    distinct = np.unique(rows)
    candidates = pattern.positions(distinct)
    keys = distinct[candidates.rows] * width + pattern.values[candidates.values]
    return candidates.values[np.searchsorted(keys, rows * width + columns)]
