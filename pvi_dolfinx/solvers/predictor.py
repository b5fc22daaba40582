"""The first iterate for SNES, by whichever of two projected iterations has been the cheaper."""

from __future__ import annotations

import math

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.parallel import total
from pvi_dolfinx.solvers.complementarity import Complementarity, Operator, Work
from pvi_dolfinx.solvers.conjugate import Conjugate
from pvi_dolfinx.solvers.iterate import Iterate
from pvi_dolfinx.solvers.multigrid import Multigrid
from pvi_dolfinx.solvers.relaxation import Relaxation
from pvi_dolfinx.stack import PETSc

_SWEEPS_PER_CYCLE = 10  # the cost of an iteration of conjugate gradients
_USUAL_CYCLES = 32


class Predictor:
    """Costs are counted in sweeps and never timed, so that runs repeat exactly.

    An iteration that fails is not tried again on a like matrix; SNES finishes whatever is left.
    """

    def __init__(self) -> None:
        self._iterate: Iterate | None = None
        self._diagonal, self._relaxation = np.zeros(0), Relaxation(1.0)
        self._multigrid: Multigrid | None = None
        self._conjugate: Conjugate | None = None
        self._cost = math.inf  # of conjugate gradients

    def improve(
        self, problem: Complementarity, u: Array, rtol: float, A: PETSc.Mat, scale: float
    ) -> Work:
        """Bring `u` to the tolerance, in place. `A` is `scale` times the matrix. Collective."""
        if self._iterate is None or self._iterate.operator is not problem.operator:
            self._iterate = self._adopt(problem.operator, scale)
        iterate, work, converged = self._iterate, Work(), False
        while not converged and min(self._relaxation.cost, self._cost) < math.inf:
            iterate.load(problem, u, rtol)
            if self._relaxation.cost <= self._cost:
                converged, sweeps = self._relaxation.run(iterate)
                work = work.plus(Work(1, 0, sweeps))
            else:
                self._multigrid = self._multigrid or Multigrid(iterate.A, A)
                self._conjugate = self._conjugate or Conjugate(iterate, self._multigrid)
                converged, cycles = self._conjugate.run()
                cost = _SWEEPS_PER_CYCLE * cycles.inner_iterations
                self._cost = (self._cost + cost) / 2 if converged else math.inf
                work = work.plus(cycles)
            if not converged:
                iterate.rebase()
            if converged or iterate.excess() * iterate.tolerance < problem.initial.value:
                iterate.A.get(iterate.x, u)
        return work

    def _adopt(self, operator: Operator, scale: float) -> Iterate:
        """Take a new matrix. If it is much like the old, keep the hierarchy and what was learnt."""
        self._conjugate = None
        old, iterate, diagonal = self._iterate, Iterate(operator, scale), operator.matrix.diagonal
        alike = (
            old is not None
            and old.scale == scale
            and np.array_equal(old.A.places, iterate.A.places)
            and bool((abs(np.log(diagonal / self._diagonal)) < 0.5).all())
            and abs(math.log(operator.stiffness / self._relaxation.stiffness)) < 0.25
        )
        if total(iterate.comm, not alike):
            self._diagonal, self._relaxation = diagonal, Relaxation(operator.stiffness)
            self._multigrid, self._cost = None, _SWEEPS_PER_CYCLE * _USUAL_CYCLES
        return iterate
