"""The bounds and the Dirichlet conditions of a form. All is collective."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, naming, place
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.models.form.values import NodalValues, not_nodal
from pvi_dolfinx.problem.form import FormProblem
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, reduce
from pvi_dolfinx.support.memo import Memo

_ROUND_OFF = 1e-10  # of the size of a component: bounds that cross by less than this are equal
_DISCRETISATION = 1e-2  # of that size: an initial value may miss a bound by this much unremarked


class FormBounds(NamedTuple):
    """The bounds at one time.

    Attributes:
        lower: The lower bound of each unknown.
        upper: The upper bound of each unknown.
        bounded: The numbers of the components that have a bound anywhere.
        on_boundary: Those of them that have one on the boundary alone.
        weights: The measure that each unknown stands for: of the boundary, in those components.
    """

    lower: Array
    upper: Array
    bounded: list[int]
    on_boundary: list[int]
    weights: Array

    @property
    def main(self) -> int:
        """The component that pictures and integrals show: the first one with a bound."""
        return self.bounded[0] if self.bounded else 0


class AdmissibleSet:
    """The functions that lie between the bounds and meet the Dirichlet conditions.

    Attributes:
        data: The lower and the upper bound.
        constraints: The unknowns that the Dirichlet conditions fix.
    """

    def __init__(self, problem: FormProblem, space: FormSpace) -> None:
        self._space, self._conditions = space, problem.bcs
        self.data = [
            NodalValues("obstacle", problem.obstacle, space, problem.t, np.maximum),
            NodalValues("upper_obstacle", problem.upper_obstacle, space, problem.t, np.minimum),
        ]
        for datum in self.data:
            is_state = any(each is problem.u or each is problem.u_t for each in datum.inputs)
            if is_state or any("u" in formula.variables for formula in datum.formulas):
                raise InputError(
                    f"{datum.name}: it depends on the unknown, which a bound may not. For the last "
                    "solution, give a second Function and copy u into it between the steps."
                )
        is_given = np.zeros(space.layout.size)
        for condition in problem.bcs:
            is_given[condition.dof_indices()[0]] = 1
        self.constraints = Constraints(space.layout, space.layout.forward(is_given) > 0)
        self.memo: Memo[FormBounds] = Memo()

    def bounds(self, t: float) -> FormBounds:
        return self.memo.get(tuple(datum.stamp(t) for datum in self.data), lambda: self._read(t))

    def given_values(self) -> Array:
        """Return the values of the fixed unknowns. Of two conditions the later counts."""
        u = np.zeros(self._space.layout.size)
        for condition in self._conditions:
            condition.set(u)
        return self._space.layout.forward(u)[self.constraints.fixed]

    def dirichlet_values(self, t: float, last: Array) -> Array:
        """Return the values of the fixed unknowns, or refuse them if they are beyond a bound."""
        bounds, fixed, g = self.bounds(t), self.constraints.fixed, self.given_values()
        inside = np.clip(g, bounds.lower[fixed], bounds.upper[fixed])
        with np.errstate(invalid="ignore"):
            excess = abs(inside - g)
        if self._anywhere(excess != 0):
            u = np.clip(last, bounds.lower, bounds.upper)
            u[fixed] = np.nan_to_num(g)
            self._refuse(
                ~(excess <= _ROUND_OFF * self._scales(u, bounds.lower, bounds.upper)[fixed]),
                fixed,
                f"bcs: at x = {{}}, t = {t:g} the boundary value is below the obstacle, above the "
                "upper one or not finite, so no solution exists. Move the data or the obstacle.",
            )
        return inside

    def nearest(self, u: Array, warns: bool) -> Array:
        """Return an initial value moved within the bounds."""
        everywhere, bounds = np.arange(len(u)), self.bounds(0.0)
        message = "u: its value at x = {} is not finite. Give it a finite initial value."
        self._refuse(~np.isfinite(u), everywhere, message)
        result = np.clip(u, bounds.lower, bounds.upper)
        scales = self._scales(u)
        if warns and self._anywhere((scales > 0) & (abs(result - u) > _DISCRETISATION * scales)):
            warnings.warn(
                "u: the initial value is below the obstacle, or above the upper one. It is moved "
                "onto the obstacle.",
                PviWarning,
                stacklevel=2,
            )
        return result

    def _read(self, t: float) -> FormBounds:
        space = self._space
        lower, upper = (
            datum(t, np.full(space.layout.size, none))
            for datum, none in zip(self.data, (-np.inf, np.inf), strict=True)
        )
        is_empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
        if self._anywhere(is_empty):
            self._refuse(
                is_empty & ~(lower < upper + _ROUND_OFF * self._scales(lower, upper)),
                np.arange(len(lower)),
                f"obstacle and upper_obstacle cross at x = {{}}, t = {t:g}. Keep the lower bound "
                "below the upper one, with −inf for no lower bound and inf for no upper one.",
            )
            upper = np.maximum(lower, upper)
        has_bound = np.isfinite(lower) | np.isfinite(upper)
        bounded = self._components_with(has_bound)
        for label in bounded:
            if not space.components[label].is_nodal:
                is_lower = label in self._components_with(np.isfinite(lower))
                with naming(self.data[not is_lower].name):
                    raise not_nodal(space.components[label])
        on_boundary = sorted({*bounded} & {*self._components_with(~has_bound)})
        if on_boundary:
            inside = self._components_with(has_bound & ~space.on_boundary)
            on_boundary = [label for label in on_boundary if label not in inside]
        weights = space.weights
        if on_boundary:
            is_on_boundary = np.isin(space.labels, on_boundary)
            weights = np.where(is_on_boundary, space.boundary_weights(has_bound), weights)
        lower.flags.writeable = upper.flags.writeable = False
        return FormBounds(lower, upper, bounded, on_boundary, weights)

    def _scales(self, *arrays: Array) -> Array:
        """Return for each unknown the size of its component in the finite parts of the arrays."""
        space = self._space
        finite = (np.where(np.isfinite(values), values, 0) for values in arrays)
        return np.max([space.sizes(values, slice(None)) for values in finite], axis=0)[space.labels]

    def _components_with(self, chosen: Array) -> list[int]:
        counts = np.bincount(self._space.labels[chosen], minlength=len(self._space.components))
        return np.flatnonzero(reduce(self._space.comm, counts)).tolist()

    def _anywhere(self, chosen: Array) -> bool:
        return bool(reduce(self._space.comm, chosen.any()))

    def _refuse(self, is_faulty: Array, unknowns: Array, message: str) -> None:
        """Raise an InputError with the place of the first faulty one of the unknowns, if any."""
        x = self._space.x
        with collective(self._space.comm):
            if is_faulty.any():
                raise InputError(message.format(place(x[unknowns[is_faulty.argmax()]])))
