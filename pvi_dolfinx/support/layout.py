"""Vectors that are shared out over the ranks, with ghost entries."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import by_rank, offsets, private, total
from pvi_dolfinx.support.routing import Routing

Routes = list[tuple[int, Array]]  # ranks, each with the entries that go to it or come from it
_TAG = 30211  # Any tag would do for ghost exchanges, as the communicator is ours alone.
_GOLDEN = 2654435761  # 2³² over the golden ratio: multiplying by it spreads keys that are in a row


class Layout:
    """How a vector is shared out: a rank holds the entries it owns, then its ghosts.

    Args:
        comm: The ranks. Construction is collective.
        owned: How many entries this rank owns.
        ghosts: The global indices of its ghosts.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Array) -> None:
        private(comm)  # Made now, as a rank with nothing to exchange may never open a channel.
        self.comm = comm
        self.owned = owned
        self.ghosts = np.asarray(ghosts, dtype=np.int64)
        starts = offsets(comm, owned)
        self.start = int(starts[comm.rank])
        self.total = int(starts[-1])
        self.size = owned + len(ghosts)
        self.owners = np.searchsorted(starts, self.ghosts, side="right") - 1
        wanted = by_rank(comm, self.owners)
        asked = comm.alltoall([self.ghosts[w] for w in wanted])
        self._ghosted = [(rank, w + owned) for rank, w in enumerate(wanted) if len(w)]
        self._shared = [(rank, a - self.start) for rank, a in enumerate(asked) if len(a)]

    def global_indices(self) -> Array:
        """Return the global index of each of this rank's entries."""
        return np.concatenate([np.arange(self.start, self.start + self.owned), self.ghosts])

    def moved(self, places: Array, owned: int) -> Layout:
        """Return a layout whose entry i has moved to `places[i]`, with ghosts from `owned` on."""
        result = copy(self)
        result.owned = owned
        result.size = owned + len(self.ghosts)
        result._ghosted = [(rank, places[entries]) for rank, entries in self._ghosted]
        result._shared = [(rank, places[entries]) for rank, entries in self._shared]
        return result

    def only(self, chosen: Array) -> Layout:
        """Return a layout that exchanges only the chosen entries. Owners and ghosts must agree."""
        result = copy(self)
        result._ghosted, result._shared = (
            [(rank, entries[chosen[entries]]) for rank, entries in routes if chosen[entries].any()]
            for routes in (self._ghosted, self._shared)
        )
        return result

    def forward(self, x: Array) -> Array:
        """Copy owners' values to their ghosts, in place. Collective."""
        return x if self.comm.size == 1 else self.channel(x).start().finish()

    def extended(self, x: Array) -> Array:
        """Return a vector on this layout from any that has the same owned entries. Collective."""
        if self.comm.size == 1:
            return x
        return self.forward(np.concatenate([x[: self.owned], np.zeros(len(self.ghosts), x.dtype)]))

    def channel(self, x: Array) -> Channel:
        """Return a reusable `forward` exchange, for a vector that needs one very often."""
        return Channel(self.comm, x, self._shared, self._ghosted)

    def reverse(self, x: Array, op: np.ufunc = np.add) -> Array:
        """Fold ghosts' values into their owners', in place. Collective."""
        if self.comm.size == 1:
            return x
        return Channel(self.comm, x, self._ghosted, self._shared).start().finish(op)

    def combine(self, x: Array, op: np.ufunc = np.add) -> Array:
        """Give owners and ghosts alike the folded value, in place. Collective."""
        return self.forward(self.reverse(x, op))

    def mean(self, entries: Array, values: Array, fill: float = 0.0) -> Array:
        """Return the mean of the values that all ranks give each entry, or `fill` if none does."""
        sums, counts = (
            self.combine(np.bincount(entries, w, self.size).astype(np.float64))
            for w in (values, None)
        )
        return np.divide(sums, counts, out=np.full(self.size, fill), where=counts > 0)

    def dot(self, x: Array, y: Array) -> float:
        """Return the scalar product of two vectors. Collective."""
        return total(self.comm, np.einsum("i,i", x[: self.owned], y[: self.owned]))


class Channel:
    """An exchange that keeps its buffers, and can run beside other work.

    Its requests are not persistent, since MPICH complains of those that are left at exit.
    """

    def __init__(self, comm: MPI.Comm, x: Array, out: Routes, into: Routes) -> None:
        self._comm = private(comm)
        self._x = x
        self._out = [(rank, np.asarray(entries, np.intp)) for rank, entries in out]
        self._into = [(rank, np.asarray(e, np.intp), np.empty(len(e), x.dtype)) for rank, e in into]
        self._requests: list[MPI.Request] = []

    @cached_property
    def longest(self) -> int:
        """The number of entries in the longest message."""
        return max([len(e) for _, e in self._out] + [len(e) for _, e, _ in self._into], default=0)

    def start(self) -> Channel:
        """Post the receives, and send the entries as they are now."""
        for rank, _, values in self._into:
            self._requests.append(self._comm.Irecv(values, rank, _TAG))
        for rank, entries in self._out:
            self._requests.append(self._comm.Isend(self._x[entries], rank, _TAG))
        return self

    def finish(self, op: np.ufunc | None = None) -> Array:
        """Wait, and put the entries in place or fold them in, before the next `start`."""
        while self._requests:
            self._requests.pop().Wait()
        for _, entries, values in self._into:
            self._x[entries] = values if op is None else op(self._x[entries], values)
        return self._x


def number(
    comm: MPI.Comm, keys: Array, shared: Array, foreign: Array | None = None
) -> tuple[Layout, Array]:
    """Number things that ranks know by a common integer key. Collective.

    Args:
        comm: The ranks.
        keys: The keys of this rank's things, in the order that it wants them in.
        shared: Which of them another rank may have too.
        foreign: Which of them this rank must not own.

    Returns:
        The layout, and the place of each thing in it.
    """
    if comm.size == 1:
        return Layout(comm, len(keys), np.zeros(0)), np.arange(len(keys), dtype=np.int32)
    asks = np.flatnonzero(shared)
    routing = Routing.to_ranks(comm, (keys[asks] * _GOLDEN >> 16) % comm.size)
    distinct, inverse = np.unique(routing.send(keys[asks]), return_inverse=True)

    def least(offers: Array) -> Array:
        """Return the least offer for each key, as agreed on the rank that the key hashes to."""
        best = np.full(len(distinct), np.iinfo(np.int64).max)
        np.minimum.at(best, inverse, routing.send(offers[asks]))
        offers[asks] = routing.reply_in_order(best[inverse])
        return offers

    bids = np.full(len(keys), comm.rank)
    if foreign is not None:
        bids[foreign] = comm.size
    mine = least(bids) == comm.rank
    owned = int(mine.sum())
    places = np.where(mine, np.cumsum(mine) - 1, owned + np.cumsum(~mine) - 1)
    start = offsets(comm, owned)[comm.rank]
    indices = least(np.where(mine, start + places, np.iinfo(np.int64).max))
    return Layout(comm, owned, indices[~mine]), places.astype(np.int32)
