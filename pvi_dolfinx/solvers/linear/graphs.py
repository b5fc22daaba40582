"""Walks along the couplings of a distributed matrix. All calls are collective."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.solvers.linear.matrix import Matrix, csr
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total
from pvi_dolfinx.support.compiler import loader

kernels = loader(__file__, "graphs")


def greatest_nearby(A: Matrix, values: Array) -> Array:
    """Return the greatest value among each owned unknown and the unknowns coupled to it."""
    result = np.empty(A.columns.owned)
    kernels().raise_to_neighbours(*_pattern(A), A.with_ghosts(values), result)
    return result


def greatest_connected(A: Matrix, values: Array, passable: Array) -> Array:
    """Return the greatest value on or beside each connected piece of passable unknowns.

    Other unknowns keep their values. Each rank settles its own pieces at once, so there is one
    exchange for each rank that a piece passes through.
    """
    layout = A.columns
    result = A.with_ghosts(values)
    roots = np.empty(layout.owned, dtype=np.int32)
    while True:
        grown = kernels().raise_on_pieces(*_pattern(A), passable, roots, result)
        if layout.comm.size == 1 or not total(layout.comm, grown):
            return result[: layout.owned]
        layout.forward(result)


def _pattern(A: Matrix) -> tuple[int, Array, Array]:
    return csr(A.rows)[:3]
