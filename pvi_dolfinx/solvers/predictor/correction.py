"""Sweeps of projected over-relaxation on the correction to an iterate, in single precision."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.ordering import MatrixPart, Ordering
from pvi_dolfinx.solvers.predictor.sell import FilteredMatrix, pack_part
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce
from pvi_dolfinx.support.layout import Channel

PIPELINE_DEPTH = 10  # sweeps that run together, between global reductions
_EAGER_LIMIT = 1000  # floats in a message that MPI libraries send without a handshake

Relax = Callable[[float, int], None]  # takes ω, and the number of the sweep in the pipeline


class Correction:
    """The d for which u + δ d solves the problem, where δ is the defect of u. Collective.

    With D = diag A, it solves the complementarity problem for

        D⁻¹A d + D⁻¹(A u − b)/δ,   between (lower − u)/δ and (upper − u)/δ,

    whose numbers are of size 1 in any units. A few digits of d are enough, since the next
    correction starts from the true residual: this is iterative refinement.

    Attributes:
        accuracy: About the relative error of the matrix that the sweeps use.
    """

    def __init__(self, A: FilteredMatrix) -> None:
        self.accuracy = A.accuracy
        self._ordering = ordering = A.ordering
        self._inverse_diagonal = 1 / A.lumped_diagonal()
        self._d = np.zeros(ordering.layout.size, dtype=np.float32)
        self._side_and_bounds = tuple(np.zeros((3, ordering.n), dtype=np.float32))
        self._norms = np.zeros((PIPELINE_DEPTH, 2))  # each sweep's change, and max |d| after it
        off_diagonal = pack_part(A, MatrixPart.OFF_DIAGONAL, self._inverse_diagonal)

        def relaxations(starts: list[int]) -> list[Relax]:
            arrays = (*off_diagonal, *self._side_and_bounds, self._d, self._norms)
            return [kernels().relax.bind(first, end, *arrays) for first, end in pairwise(starts)]

        self._interface = _InterfaceBlock(relaxations(ordering.phases), ordering, self._d)
        self._blocks: list[Relax] = [*relaxations(ordering.blocks), self._interface]

    def begin(self, problem: Complementarity, iterate: Iterate) -> None:
        """Start from d = 0, for an iterate within the bounds."""
        self._unknowns = len(problem.b)
        unit = iterate.defect or 1.0
        self._origin = self._ordering.places, problem.lower, problem.upper, iterate.u, unit
        kernels().pose_correction(
            self._unknowns,
            *self._origin,
            iterate.residual,
            self._inverse_diagonal,
            *self._side_and_bounds,
        )
        self._d[:] = 0

    def sweep(self, count: int, omega: float) -> tuple[list[float], float]:
        """Do `count` sweeps, and return the largest change in each and max |d| after them.

        Each sweep follows one block behind the one before. That changes no result, but the matrix
        comes from memory once for all of them, and ranks meet only in the last block.
        """
        blocks = self._blocks
        norms = self._norms[:count]
        norms[:] = 0
        for front in range(len(blocks) + count - 1):
            for sweep in range(max(0, front + 1 - len(blocks)), min(front + 1, count)):
                blocks[front - sweep](omega, sweep)
        self._interface.wait()
        changes, sizes = reduce(self._ordering.layout.comm, norms, MPI.MAX).T.tolist()
        return changes, sizes[-1]

    def corrected(self) -> Array:
        """Return u + δ d."""
        result = np.empty(self._unknowns)
        kernels().add_correction(self._unknowns, *self._origin, self._d, result)
        return result


class _InterfaceBlock:
    """The last block, which relaxes phase by phase and waits only for ghosts that it reads.

    A rank that has sent a phase's values goes on to other blocks while its neighbours answer. Long
    messages are awaited at once, since MPI may move those only while both ends call it.
    """

    def __init__(self, phases: list[Relax], ordering: Ordering, d: Array) -> None:
        has_rows = (first < end for first, end in pairwise(ordering.phases))
        channels = (halo.channel(d) for halo in ordering.phase_halos)
        self._phases = list(zip(phases, has_rows, channels, strict=True))
        self._pending: list[Channel] = []

    def __call__(self, omega: float, sweep: int) -> None:
        for relax, has_rows, channel in self._phases:
            if has_rows:
                self.wait()
                relax(omega, sweep)
            channel.start()
            self._pending.append(channel)
            if channel.longest > _EAGER_LIMIT:
                self.wait()

    def wait(self) -> None:
        """Finish the exchanges that have been started."""
        for channel in self._pending:
            channel.finish()
        self._pending.clear()
