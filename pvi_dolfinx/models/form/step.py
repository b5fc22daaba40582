"""What a step of a form hands out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.models.form.bounds import FormBounds
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.models.step import Statistics, Step
from pvi_dolfinx.problem.form import FormProblem
from pvi_dolfinx.solvers.contact import sides_within
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

if TYPE_CHECKING:
    from pvi_dolfinx.models.form.model import FormModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FormStep(Step):
    """A step of a FormProblem. Its Functions are in the space of u.

    Attributes:
        bounds: The bounds of the unknowns.
        multipliers: The force of the bounds at each unknown, for each unit of measure.
        inflow: The total force of the Dirichlet conditions on the component of `integral`.
    """

    problem: FormProblem
    method: FormSpace
    bounds: FormBounds
    multipliers: Array
    inflow: float

    def nodal(self, name: str) -> Array:
        u, (lower, upper, *_) = self.values, self.bounds
        if name == "u_t":
            return self._rates()
        if name == "gap":
            values = np.minimum(u - lower, upper - u)
        else:
            forces = {"multiplier": self.multipliers, "contact": self.touching}
            values = {"u": u, "obstacle": lower, "upper_obstacle": upper, **forces}[name]
        return np.where(np.isfinite(values), values, np.nan)

    def _function(self, name: str) -> dolfinx.fem.Function:
        return self.method.function(self.nodal(name), name)


def describe(model: FormModel, state: State, attempt: Attempt | None) -> FormStep:
    """Return the step for a state. Collective."""
    space, is_fixed = model.space, model.constraints.is_fixed
    u, bounds = state.values[0], model.admissible.bounds(state.t)
    is_solved = attempt is not None or state.index > 0
    sides = state.sides if is_solved else sides_within(u, bounds.lower, bounds.upper, state.slack)
    solution = attempt.solution if attempt and attempt.solution else state
    forces = np.where((solution.sides != 0) & ~is_fixed, state.forces, 0)
    touching = (sides != 0) & (~is_fixed | _beside_contact(model, sides != 0))

    owned = slice(space.layout.owned)
    multipliers, measures = np.zeros(len(u)), [0.0, 0.0]  # of contact inside, and on the boundary
    for label in bounds.bounded:
        is_own, on_boundary = space.labels == label, label in bounds.on_boundary
        measures[on_boundary] += bounds.weights[owned][(touching & is_own)[owned]].sum()
        multipliers += _densities(space, label, forces, bounds.weights) * (touching & is_own)
    is_main = (space.labels == bounds.main)[owned]
    sums = [
        (space.weights * u)[owned][is_main].sum(),
        forces[owned].sum(),
        state.forces[owned][is_main & is_fixed[owned]].sum(),
    ]
    integral, reaction, inflow, *measures = reduce(space.comm, sums + measures).tolist()
    return FormStep(
        problem=model.problem,
        method=space,
        statistics=Statistics(),
        dt=state.dt,
        integral=integral if space.components[bounds.main].is_nodal else np.nan,
        contact_measure=measures[0],
        boundary_contact_measure=measures[1],
        reaction=reaction,
        state=state,
        touching=touching,
        stencil=attempt.problem.stencil if attempt and attempt.problem else None,
        solved=solution.values[0],
        bounds=bounds,
        multipliers=multipliers,
        inflow=inflow if attempt else np.nan,
    )


def _beside_contact(model: FormModel, on_bound: Array) -> Array:
    """Return which unknowns share a cell with a fixed unknown and with a free one on its bound.

    A Dirichlet value that merely equals the bound is no contact.
    """
    is_held = on_bound & ~model.constraints.is_fixed
    marks = np.zeros(len(on_bound))
    for dofs in model.cells_at_fixed:
        marks[dofs[is_held[dofs].any(axis=1)]] = 1
    return model.space.layout.combine(marks) > 0


def _densities(space: FormSpace, label: int, forces: Array, weights: Array) -> Array:
    """Return the forces on a component's unknowns over their weights.

    The vertices of quadratic simplices have no positive weight. For such an element, the forces
    and the weights are first summed over the cells round each unknown.
    """
    component = space.components[label]
    if component.has_weightless_unknowns:
        forces, weights = space.pooled(forces, component), space.pooled(weights, component)
    return np.divide(forces, weights, out=np.zeros(len(forces)), where=weights > 0)
