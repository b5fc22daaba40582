"""The problem that a step poses. It is all that a solver knows of an equation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.solvers.jumps import Chart, Jumps
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Operator
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.layout import Layout

RoughSolver = Callable[[Complementarity, Array], Array]  # from a problem and a guess to a solution


class Balance(NamedTuple):
    """The forces on some unknowns v.

    Attributes:
        residual: F(v).
        load: The sum of the moduli of the forces that make up F(v), over all ranks. It is None
            if they are not known one by one, and is then taken from the linearised problem.
    """

    residual: Array
    load: float | None


class Barrier(NamedTuple):
    """What keeps a Newton step on its own side of the poles of F.

    Attributes:
        lower: Lower bounds that stop the unknowns short of the poles.
        upper: Upper bounds that do so.
        share: The share of the step that is safe without them.
    """

    lower: Array
    upper: Array
    share: float


class LastStep(NamedTuple):
    """The Jacobian that the last Newton step used, and the solution of its linear problem."""

    jacobian: Operator
    target: Array


class StepProblem(ABC):
    """Find lower ≤ v ≤ upper with F(v) ≥ 0 where v < upper, and F(v) ≤ 0 where v > lower.

    Vectors hold this rank's owned unknowns, and all methods are collective. A linear step is the
    affine case.

    Attributes:
        layout: The layout of v.
        lower: The lower bounds.
        upper: The upper bounds.
        is_affine: Whether F is affine, so that `linearised` gives the problem itself.
        degenerates: Whether rows of the Jacobian may vanish, as where a diffusion does.
        has_chart: Whether `chart` gives one, so that a plain Newton step would not do.
        floating: The unknowns whose level an affine F leaves open, if there are any.
        least_size: The size of the values that are given, such as Dirichlet data. Their rounding
            errors enter F.
        least_sizes: If v has several components, the least size that each is measured against.
    """

    layout: Layout
    lower: Array
    upper: Array
    is_affine: bool = False
    degenerates: bool = False
    has_chart: bool = False
    floating: Array | None = None
    least_size: float = 0.0
    least_sizes: Array | float = 0.0

    @abstractmethod
    def balance(self, v: Array) -> Balance:
        """Return F(v) with its load, or raise a StateError where F has no value."""

    @abstractmethod
    def jacobian(self, v: Array, damping: float = 0.0, last: LastStep | None = None) -> Operator:
        """Return F′(v).

        Args:
            v: The unknowns.
            damping: The multiple of a definite matrix of its own kind that the problem may add.
            last: The Newton step that led to v. With it, the problem may return a matrix that
                makes for a better step, and that tends to F′(v) as the steps converge.
        """

    def chart(self, v: Array) -> Chart:
        """Return the variable that `jacobian` differentiates in at v, with the jumps of F."""
        return Chart(v, Jumps.none(len(v)))

    def residual(self, v: Array) -> Array:
        """Return F(v)."""
        return self.balance(v).residual

    def linearised(self, v: Array) -> Complementarity:
        """Return the linear problem with the same bounds that agrees with this one at v."""
        J = self.jacobian(v)
        b = J.matrix @ v - self.residual(v)
        return Complementarity(J, b, self.lower, self.upper, self.least_sizes)

    def first_guess(self, v: Array, solve: RoughSolver) -> Array:
        """Return a better start than v for a steady problem that has been given none."""
        return v

    def barrier(self, v: Array, target: Array) -> Barrier | None:
        """Return a barrier if F has a pole between v and the target."""
        return None

    def check(self, v: Array) -> None:
        """Raise an InputError, or warn, if the problem has reason to distrust this solution."""
        return

    def project(self, v: Array) -> Array:
        """Return the nearest vector within the bounds."""
        return np.clip(v, self.lower, self.upper)

    @property
    def comm(self) -> MPI.Comm:
        return self.layout.comm
