"""Walks along the couplings of a distributed matrix. All is collective."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.solvers.linear.matrix import Matrix, csr
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total
from pvi_dolfinx.support.compiler import loader

kernels = loader(__file__, "graphs")


def greatest_nearby(A: Matrix, values: Array) -> Array:
    """For each owned unknown, the greatest value of itself and those that it is coupled to."""
    result = np.empty(A.columns.owned)
    kernels().raise_to_neighbours(*_pattern(A), A.with_ghosts(values), result)
    return result


def greatest_connected(A: Matrix, values: Array, passable: Array) -> Array:
    """For each passable unknown, the greatest value on a path of passable ones, or just beside it.

    The others keep their values. Each rank settles its own connected pieces at once, so the
    exchanges are as many as the ranks that a piece passes through.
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
