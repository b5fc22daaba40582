"""Whether a step has one solution, where u feeds its own growth. All is collective."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from pvi_dolfinx.exceptions import NotConvexError, PviWarning
from pvi_dolfinx.mesh.points import Points, cell_centres
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import DATA_DEGREE
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.gradient.equation import Equation
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total
from pvi_dolfinx.support.memo import Memo


class Convexity:
    """A step is convex if α c + r > 0 everywhere and no Robin coefficient is negative.

    Failing that, diffusion may still make it so, which only the matrix can tell.

    Args:
        controlled: Whether a step that is not convex will be shortened, and so must fail.
    """

    def __init__(
        self, D: GradientDiscretisation, equation: Equation, convex_set: ConvexSet, controlled: bool
    ) -> None:
        self._D = D
        self._equation = equation
        self._controlled = controlled
        self._bounded = bool(convex_set.fields)
        self._reactions = equation.reading("u")
        integrals = (*self._reactions, *equation.reading("u_t"))
        self._fields = [field for integral in integrals for field in integral.fields]
        self._rate: Memo[float] = Memo()

    def check(self, stencil: Stencil, operator: Operator, symmetric: Callable[[], Matrix]) -> None:
        """Warn or fail unless the step is convex, given the sum of its symmetric terms."""
        # A steady linear system may well be indefinite, and nonlinear terms are not known here.
        has_nonlinear_flux = any(each.is_diffusive for each in self._equation.nonlinear)
        if (not stencil.dt and not self._bounded) or has_nonlinear_flux or self._equation.storage:
            return
        rate = self._rate.get(
            stencil.unaveraged.stamp(self._fields), lambda: self._growth_rate(stencil)
        )
        if not rate or rate < stencil.alpha or is_positive_definite(symmetric()):
            return
        self._report(stencil, rate, fatal=not operator.positive)

    def check_nonlinear(self, stencil: Stencil, u: Array, jacobian: Callable[[], Matrix]) -> None:
        """Warn or fail unless the step is convex at its solution u, with sources that read u."""
        rates = [
            self._rate_at(block.rule.points, -slopes, stencil)
            for integral in self._equation.nonlinear
            if stencil.dt and integral.is_local and integral.place.in_cells
            for block, slopes in integral.local_slopes(u, stencil)
        ]
        rate = max(rates, default=0)
        if rate >= stencil.alpha > 0 and not is_positive_definite(jacobian()):
            self._report(stencil, rate, fatal=False)

    def _report(self, stencil: Stencil, rate: float, fatal: bool) -> None:
        if not stencil.dt:
            mend = "Give a final_time, and follow u from an initial value."
        elif math.isfinite(rate):
            mend = (
                f"The longest safe step is {1 / rate:.3g}: take shorter ones, or give a tolerance."
            )
        else:
            mend = "Take shorter steps, or give a tolerance."
        message = (
            "the reaction, a Robin coefficient or a source feeds u so fast that a step is not "
            f"convex, and may have several solutions or a false one. {mend}"
        )
        if self._controlled or fatal:
            raise NotConvexError(message)
        warnings.warn(message, PviWarning, stacklevel=2)

    def _growth_rate(self, stencil: Stencil) -> float:
        """Return max(−r/c, 0), or infinity if a Robin coefficient is negative."""
        D = self._D
        for robin in (each for each in self._reactions if not each.place.in_cells):
            if total(D.mesh.comm, np.any(robin.slope(robin.place.watched, stencil, "u").value < 0)):
                return math.inf
        reactions = [each for each in self._reactions if each.place.in_cells]
        if not reactions:
            return 0.0
        blocks: Iterable[Points] = [cell_centres(D.mesh)]
        if not all(field.datum.constant for each in reactions for field in each.fields):
            blocks = (rule.points for rule in D.quadrature(DATA_DEGREE, gradient=False))
        return max(
            self._rate_at(x, -self._equation.slope(x, stencil, "u"), stencil) for x in blocks
        )

    def _rate_at(self, points: Points, growth: Array, stencil: Stencil) -> float:
        capacity = (
            self._equation.slope(points, stencil, "u_t") if stencil.dt else np.ones(len(points))
        )
        with np.errstate(divide="ignore"):
            return largest(self._D.mesh.comm, growth[growth > 0] / capacity[growth > 0])


def is_positive_definite(A: Matrix) -> bool:
    """Whether conjugate gradients converge without meeting a direction of negative curvature.

    The right side is positive, and so has a large share of the lowest mode, which is too.
    """
    comm = A.columns.comm
    if reduce(comm, (A.diagonal <= 0).any()):
        return False
    matrix = A.to_petsc()
    x, b = matrix.createVecs()
    ksp = PETSc.KSP().create(comm)
    try:
        b.array[:] = A.diagonal
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-6, atol=0, divtol=1e12, max_it=max(10 * A.columns.total, 100))
        ksp.setOperators(matrix)
        ksp.solve(b, x)
        return bool(ksp.reason > 0)
    finally:
        for thing in (ksp, x, b, matrix):
            thing.destroy()
