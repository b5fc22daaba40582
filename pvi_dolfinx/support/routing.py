"""Questions sent to other ranks, and their answers brought back. Everything here is collective."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, bounding_box
from pvi_dolfinx.support.communicators import by_rank


class Routing:
    """Sends rows of arrays to chosen ranks, and returns one answer for each row that was sent.

    Args:
        comm: The ranks.
        routes: For each rank, the rows that it receives. A row may go to several ranks, or to none.
        count: The number of rows.

    Attributes:
        rows: The row that each reply belongs to.
    """

    def __init__(self, comm: MPI.Comm, routes: list[Array], count: int) -> None:
        self._comm = comm
        self._routes = routes
        self._count = count
        self._received = np.cumsum(comm.alltoall([len(route) for route in routes]))
        self.rows = np.concatenate(routes)

    @classmethod
    def to_ranks(cls, comm: MPI.Comm, ranks: Array) -> Routing:
        """Route row i to the rank `ranks[i]`."""
        return cls(comm, by_rank(comm, ranks), len(ranks))

    @classmethod
    def to_boxes(cls, comm: MPI.Comm, x: Array, vertices: Array, margin: float = 0.0) -> Routing:
        """Route each point to every rank whose vertices' bounding box, with a margin, holds it."""
        routes = [
            np.flatnonzero(((x >= lower - margin) & (x <= upper + margin)).all(axis=1))
            for lower, upper in comm.allgather(bounding_box(vertices))
        ]
        return cls(comm, routes, len(x))

    def send(self, values: Array) -> Array:
        """Send the rows of `values`, and return the rows received, in order of their senders."""
        return self._exchange([values[route] for route in self._routes])

    def reply(self, answers: Array) -> Array:
        """Answer each row received, and return the replies to our own, in the order of `rows`."""
        return self._exchange(np.split(answers, self._received[:-1]))

    def reply_in_order(self, answers: Array) -> Array:
        """Return the replies in the order of the original rows, each of which went to one rank."""
        replies = self.reply(answers)
        result = np.empty_like(replies)
        result[self.rows] = replies
        return result

    def mean(self, received: Array, values: Array) -> Array:
        """Return the mean of all ranks' values for each original row, or NaN if it has none.

        `values[i]` is one of any number of values for the received row `received[i]`.
        """
        own = (np.bincount(received, weights, self._received[-1]) for weights in (values, None))
        sums, counts = (np.bincount(self.rows, self.reply(part), self._count) for part in own)
        return np.divide(sums, counts, out=np.full(self._count, np.nan), where=counts > 0)

    def _exchange(self, parcels: list[Array]) -> Array:
        return parcels[0] if self._comm.size == 1 else np.concatenate(self._comm.alltoall(parcels))
