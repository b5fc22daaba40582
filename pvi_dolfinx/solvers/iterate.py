"""A complementarity problem and a guess at its solution, held in sliced order."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.parallel import reduce
from pvi_dolfinx.solvers.complementarity import Complementarity, Operator
from pvi_dolfinx.solvers.kernels import kernels
from pvi_dolfinx.solvers.sliced import Sliced
from pvi_dolfinx.stack import MPI

# On a regular grid and a long step, most entries come from the mass matrix alone. Under a
# contrast, entries as small as those may be all that couples two unknowns.
_NEGLIGIBLE, _EVEN = 5e-4, 10


class Iterate:
    """The vectors x and r = A x − b that the predictor's iterations work on. All is collective."""

    def __init__(self, operator: Operator, scale: float) -> None:
        self.operator, self.comm = operator, operator.matrix.columns.comm
        negligible = _NEGLIGIBLE if operator.contrast < _EVEN else 0.0
        self.scale, self.A = scale, Sliced(operator.matrix, scale, negligible)
        A, self._u = self.A, operator.matrix.vector()
        self.x = A.vector()
        self.b, self.lower, self.upper, self.r = np.zeros((4, A.n))
        self.reciprocal, self._measures = 1 / A.diagonal, np.zeros(2)
        k, box = kernels(), (self.lower, self.upper, self.x)
        self._multiply = k.multiply.bind(A.n, *A.L, *A.U, A.diagonal, self.x, self.r)
        self._defect = k.defect.bind(A.n, self.reciprocal, *box, self.r, self._measures)
        self._sweeps = [
            k.relax.bind(*run, *A.L, *A.U, self.reciprocal, self.b, *box)
            for run in pairwise(A.phases)
        ]
        self._bounds: tuple[Array, ...] = (self.r, self.r)

    def load(self, problem: Complementarity, guess: Array, rtol: float) -> None:
        self.problem, self.rtol = problem, rtol
        if self._bounds[0] is not problem.lower or self._bounds[1] is not problem.upper:
            self._bounds = problem.lower, problem.upper
            self.A.put(problem.lower, self.lower)
            self.A.put(problem.upper, self.upper)
        self.A.put(guess, self.x)
        self.project()
        self.rebase()

    def project(self) -> None:
        owned = self.x[: self.A.n]
        np.minimum(np.maximum(owned, self.lower, out=owned), self.upper, out=owned)
        self.A.layout.forward(self.x)

    def rebase(self) -> None:
        """Take the true residual, and choose b so that the rounded matrix has that residual too.

        This is iterative refinement: it holds until the error has fallen by about `A.accuracy`.
        """
        self.A.get(self.x, self._u)
        self.A.layout.forward(self.x)
        self._multiply()
        self.b[:] = self.r
        self.A.put(self.problem.residual(self._u), self.r)
        self.r *= self.scale
        self.b -= self.r

    def refresh(self) -> None:
        """Recompute the residual from the rounded matrix, which is cheaper."""
        self.A.layout.forward(self.x)
        self._multiply()
        self.r -= self.b

    def excess(self) -> float:
        """The defect as a multiple of the tolerance, with a margin for SNES's own rounding."""
        self._defect()
        defect, size = reduce(self.comm, self._measures, MPI.MAX).tolist()
        self.tolerance = 0.8 * self.problem.tolerance(self.rtol, size)
        return defect / self.tolerance

    def sweep(self, omega: float) -> float:
        """Projected over-relaxation. Returns the largest change on this rank."""
        change = 0.0
        for relax in self._sweeps:
            change = max(change, relax(omega))
            self.A.layout.forward(self.x)
        return change
