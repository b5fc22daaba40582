"""Sweeps of projected over-relaxation on the correction to an iterate, in single precision."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.parallel import Layout, reduce
from pvi_dolfinx.solvers.complementarity import Complementarity, Defect
from pvi_dolfinx.solvers.kernels import kernels
from pvi_dolfinx.solvers.ordering import Part
from pvi_dolfinx.solvers.sliced import Sifted
from pvi_dolfinx.stack import MPI


class Correction:
    """The d for which u + d solves the problem, in units of the defect of u. All is collective.

    A few digits of d are enough, since the next correction starts from the true residual.
    """

    def __init__(self, A: Sifted) -> None:
        self.accuracy, self._order = A.accuracy, A.order
        self._weights = 1 / A.lumped_diagonal()
        self._d = np.zeros(A.order.layout.size, dtype=np.float32)
        self._data = tuple(np.zeros((3, A.order.n), dtype=np.float32))  # right side and bounds
        arrays = (*A.slices(Part.OFF_DIAGONAL, self._weights), *self._data, self._d)
        blocks, phases = (
            [kernels().relax.bind(*run, *arrays) for run in pairwise(starts)]
            for starts in (A.order.blocks, A.order.phases)
        )
        self._blocks = [*blocks, partial(_in_phases, phases, A.order.news, self._d)]

    def begin(self, problem: Complementarity, u: Array, defect: Defect) -> None:
        """Start from d = 0, for a `u` within the bounds."""
        box, unit = (problem.lower, problem.upper), defect.value or 1.0
        self._iterate = len(problem.b), self._order.places, *box, u, unit
        kernels().shift(*self._iterate, defect.residual, self._weights, *self._data)
        self._d[:] = 0

    def sweep(self, count: int, omega: float) -> tuple[list[float], float]:
        """The largest change in each of `count` sweeps, and the size of d after them.

        Each sweep follows one block behind the one before. That changes no result, but the matrix
        comes from memory once for all of them, and ranks meet only in the last block.
        """
        measures, blocks = np.zeros((count, 2)), self._blocks
        first, stride = measures.ctypes.data, measures.strides[0]
        for front in range(len(blocks) + count - 1):
            for k in range(max(0, front + 1 - len(blocks)), min(front + 1, count)):
                blocks[front - k](omega, first + k * stride)
        changes, sizes = reduce(self._order.layout.comm, measures, MPI.MAX).T.tolist()
        return changes, sizes[-1]

    def apply(self) -> None:
        """Add d to u, in place."""
        kernels().correct(*self._iterate, self._d)


def _in_phases(
    phases: list[Callable[..., None]], news: list[Layout], d: Array, omega: float, measures: int
) -> None:
    """Relax the last block. As a method it would make a cycle, and old matrices would linger."""
    for relax, layout in zip(phases, news, strict=True):
        relax(omega, measures)
        layout.forward(d)
