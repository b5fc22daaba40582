"""The vectors of projected conjugate gradients, held in the order of the sweeps."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate, Operator
from pvi_dolfinx.solvers.linear.complementarity import kernels as defect_kernels
from pvi_dolfinx.solvers.predictor.correction import Correction
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.sell import FilteredMatrix, SellMatrix
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

_AIM = 0.8  # Aim at this share of the tolerance, as the defect here uses the rounded diagonal.


class CGWorkspace:
    """The vectors x and r = A x − b that conjugate gradients work on. All calls are collective.

    Attributes:
        operator: The true matrix.
        A: The true matrix, scaled, filtered and rounded.
        x: The iterate, with its ghosts.
        r: Its residual.
        lower: Its lower bound.
        upper: Its upper bound.
        inverse_diagonal: 1 / diag A.
        measured: x as it was at the last `rebase`, measured in the true problem.
        tolerance: The defect that x had to reach at the last call of `excess`.
    """

    def __init__(self, operator: Operator, filtered: FilteredMatrix) -> None:
        self.operator = operator
        self.comm = operator.comm
        self.A = A = SellMatrix(filtered, operator.scale)
        self.x = A.ordering.vector()
        self.r, self.lower, self.upper, self._b = np.zeros((4, A.n))
        self.inverse_diagonal = 1 / A.diagonal
        self._filtered = filtered
        self._u = np.empty(operator.matrix.columns.owned)  # x in the problem's order
        self._norms = np.zeros(2)  # the defect, and max |x|
        self._emphasis = 1.0
        self._loaded_lower: Array | None = None
        self._loaded_upper: Array | None = None
        self._multiply = kernels().multiply.bind(A.n, *A.L, *A.U, A.diagonal, self.x, self.r)
        self._measure_defect = defect_kernels().defect.bind(
            A.n, self.inverse_diagonal, self.lower, self.upper, self.x, self.r, self._norms
        )

    def load(self, problem: Complementarity, first: Iterate, test: StoppingTest) -> None:
        """Begin a problem with this matrix, from x = `first`."""
        self._problem = problem
        self._test = test
        if self._loaded_lower is not problem.lower or self._loaded_upper is not problem.upper:
            self._loaded_lower = problem.lower
            self._loaded_upper = problem.upper
            self.A.ordering.put(problem.lower, self.lower)
            self.A.ordering.put(problem.upper, self.upper)
        self.A.ordering.put(first.u, self.x)
        self.rebase(first)

    def project(self) -> None:
        """Clip x to its bounds."""
        owned = self.x[: self.A.n]
        np.maximum(owned, self.lower, out=owned)
        np.minimum(owned, self.upper, out=owned)
        self.A.layout.forward(self.x)

    def rebase(self, known: Iterate | None = None) -> None:
        """Take the true residual r, and set b = A x − r, so that the rounded matrix has it too.

        This is iterative refinement: it holds until the error has fallen by about `A.accuracy`.
        """
        self.A.ordering.get(self.x, self._u)
        self.A.layout.forward(self.x)
        self._multiply()
        self._b[:] = self.r
        self.measured = known or self._problem.measure(self._u)
        self.A.ordering.put(self.measured.residual, self.r)
        self.r *= self.A.scale
        self._b -= self.r
        if self.operator.matrix.components:  # The defect of a small component counts for more.
            self._emphasis = self.measured.defect / (self._plain_norms()[0] or 1.0) or 1.0

    def update_residual(self) -> None:
        """Set r = A x − b with the rounded matrix, which is cheaper than the true one."""
        self.A.layout.forward(self.x)
        self._multiply()
        self.r -= self._b

    def excess(self) -> float:
        """Return the defect of x as a multiple of the tolerance."""
        defect, size = self._plain_norms()
        self.tolerance = _AIM * self._test.tolerance(size) / self._emphasis
        return defect / self.tolerance

    def _plain_norms(self) -> list[float]:
        """Return the defect of x, with all components alike, and the size of x."""
        self._norms[:] = 0
        self._measure_defect()
        return reduce(self.comm, self._norms, MPI.MAX).tolist()

    def sweep(self) -> None:
        """Do one sweep of projected Gauss-Seidel."""
        self.A.ordering.get(self.x, self._u)
        self._correction.begin(self._problem, self._problem.measure(self._u))
        self._correction.sweep(count=1, omega=1.0)
        self.A.ordering.put(self._correction.corrected(), self.x)
        self.update_residual()

    @cached_property
    def _correction(self) -> Correction:
        return Correction(self._filtered)
