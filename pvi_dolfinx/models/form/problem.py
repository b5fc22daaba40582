"""The problem of one step of a form. All is collective."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.exceptions import SolveError, StateError
from pvi_dolfinx.models.form.assembly import FormJacobian
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Operator
from pvi_dolfinx.solvers.problem import Balance, LastStep, RoughSolver
from pvi_dolfinx.stepping.model import PosedStep
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest

if TYPE_CHECKING:
    from pvi_dolfinx.models.form.model import FormModel

# Of a component's size at the last level. One that falls below this is measured against the data.
_COLLAPSE = 1e-3
_UNMOVED = 1e-12  # of their size: Dirichlet values that change by less have only been rounded


class FormStepProblem(PosedStep):
    """F(v) = Pᵀ F(u, α u − history) for u = P v + g, between the bounds on v.

    Args:
        model: The model that poses it.
        stencil: The formula in time.
        last: The last level, or the first guess of a steady problem.
    """

    degenerates = True  # Nothing is known of the form, so its diffusion may vanish.

    def __init__(self, model: FormModel, stencil: Stencil, last: Array) -> None:
        self.stencil = stencil
        self._model, self._constraints = model, model.constraints
        self.layout = model.constraints.free
        self.lower, self.upper = map(model.constraints.select, model.bounds(stencil.t))
        self.g = model.admissible.dirichlet_values(stencil.t, last)
        self.least_size = largest(self.comm, self.g)
        if len(model.space.components) > 1:
            given = model.space.sizes(self.g, model.constraints.fixed)
            self.least_sizes = np.maximum(given, _COLLAPSE * model.space.sizes(last, slice(None)))
        self._last = last

    def balance(self, v: Array) -> Balance:
        forces = self._forces(self._constraints.expand(v, self.g))
        return Balance(self._constraints.restrict(forces), None)

    def jacobian(self, v: Array, damping: float = 0.0, last: LastStep | None = None) -> Operator:
        return self._derivative(self._constraints.expand(v, self.g)).operator

    def reactions(self, u: Array) -> Array:
        return self._forces(u)[self._constraints.fixed]

    def is_far_from(self, last: Array) -> bool:
        self._last = last
        moved = largest(self.comm, self.g - last[self._constraints.fixed])
        return moved > _UNMOVED * self.least_size

    def first_guess(self, v: Array, solve: RoughSolver) -> Array:
        """Return the solution of the problem that is linearised about the last level.

        That spreads a change of the Dirichlet values over the domain. If only the fixed unknowns
        moved, the cells beside them could turn inside out, or have far too steep a gradient.
        """
        constraints, u = self._constraints, self._last
        with suppress(StateError, SolveError):
            J, lifting, _ = self._derivative(u)
            if J.positive or J.is_saddle:
                forces = self._forces(u)
                lifting.subtract_from(forces, u[constraints.fixed] - self.g)
                b = J.matrix @ constraints.select(u) - constraints.restrict(forces)
                guess = solve(Complementarity(J, b, self.lower, self.upper, self.least_sizes), v)
                self.balance(guess)  # F must have a value there.
                return guess
        return v

    def _forces(self, u: Array) -> Array:
        self._model.set_time(self.stencil.t)
        return self._model.assembler.residual(u, self.stencil.rate(u))

    def _derivative(self, u: Array) -> FormJacobian:
        self._model.set_time(self.stencil.t)
        return self._model.assembler.jacobian(u, self.stencil)


class AffineStepProblem(FormStepProblem):
    """The step of an affine form, which takes one assembly of F and a matrix that is given."""

    is_affine = True

    def __init__(
        self, model: FormModel, stencil: Stencil, last: Array, matrix: FormJacobian
    ) -> None:
        super().__init__(model, stencil, last)
        # Only the lowest order has a maximum principle, by which contact is told from a tiny gap.
        self.degenerates = model.problem.u.ufl_element().embedded_superdegree > 1
        constraints = self._constraints
        b = -self._forces(np.zeros(len(last)))
        self._fixed_load, self._fixed_rows = b[constraints.fixed], matrix.fixed_rows
        matrix.lifting.subtract_from(b, self.g)
        self._linear = Complementarity(
            matrix.operator, constraints.restrict(b), self.lower, self.upper, self.least_sizes
        )

    def jacobian(self, v: Array, damping: float = 0.0, last: LastStep | None = None) -> Operator:
        return self._linear.operator

    def linearised(self, v: Array) -> Complementarity:
        return self._linear

    def reactions(self, u: Array) -> Array:
        unbalanced = self._fixed_load.copy()
        self._fixed_rows.subtract_from(unbalanced, u)
        return -unbalanced
