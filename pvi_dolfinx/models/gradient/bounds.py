"""The discrete convex set K_D: obstacles and Signorini conditions as bounds on the unknowns."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes
from pvi_dolfinx.models.conditions.boundary import Boundaries
from pvi_dolfinx.models.conditions.dirichlet import DirichletConstraints
from pvi_dolfinx.models.gradient.obstacles import Obstacle
from pvi_dolfinx.problem.data.datum import Limits, PointState
from pvi_dolfinx.problem.data.field import NO_BOUND, Field, stamp
from pvi_dolfinx.problem.data.sampling import sample, steepened
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest
from pvi_dolfinx.support.memo import Memo

_ROUND_OFF = 1e-10  # of the size of u: by how much data that are meant to be equal may differ
_STANDS_FOR_INFINITY = 1e6  # users write such a bound for none, so its round-off does not count
_DISCRETISATION = 0.1  # of the size of u: the most that two discrete data may differ unremarked


class Bounds(NamedTuple):
    """The bounds of all unknowns at one time, and the obstacles' part in them."""

    lower: Array
    upper: Array
    obstacle: Array
    upper_obstacle: Array


class ConvexSet:
    """Bounds are sampled at Dirichlet unknowns too, to check the data there. Collective.

    Where unknowns are not point values, those of data that touch may cross by the error of
    interpolation. So data are refused only if their values at the unknowns' places cross too.
    """

    def __init__(
        self,
        problem: ObstacleProblem,
        D: GradientDiscretisation,
        boundaries: Boundaries,
        constraints: DirichletConstraints,
    ) -> None:
        self._D = D
        self._constraints = constraints
        self._signorini = [(c.field, D.interpolant(c.unknowns)) for c in boundaries.signorini]
        self.obstacles = []
        for key in ("obstacle", "upper_obstacle"):
            if key in problem.fields:
                where = getattr(problem, key + "_where")
                region = None if where is None else Region(key + "_where", where, problem.names)
                self.obstacles.append(
                    Obstacle(problem.fields[key], region, D, constraints.is_fixed)
                )
        self._obstacles = [(obstacle.field, obstacle.nodes) for obstacle in self.obstacles]
        self._boundaries = boundaries
        self.data = self._obstacles + self._signorini
        self.fields = [field for field, _ in self.data]
        self._bounds: Memo[Bounds] = Memo()
        self._reduced: Memo[tuple[Array, Array]] = Memo()

    def bounds(self, t: float) -> Bounds:
        """The bounds on u."""
        return self._bounds.get(stamp(self.fields, t), lambda: self._interpolate(t))

    def reduced(self, t: float) -> tuple[Array, Array]:
        """The lower and the upper bounds on the free unknowns."""
        lower, upper, *_ = self.bounds(t)
        select = self._constraints.select
        return self._reduced.get(stamp(self.fields, t), lambda: (select(lower), select(upper)))

    def limits(self, points: Points, t: float) -> Limits | None:
        """Return the bounds as the user gave them, at any points, or None if there are none."""
        if not self.fields:
            return None
        bounds = [(obstacle.field, obstacle.at(points, t)) for obstacle in self.obstacles]
        for patch in self._boundaries.signorini if points.cones is not None else ():
            on_face = self._boundaries.faces.hold(points, patch.faces)
            values = np.full(len(points), np.nan)
            values[on_face] = patch.field.datum(points[on_face], t).ravel()
            bounds.append((patch.field, values))
        lower, upper = (np.broadcast_to(none, len(points)) for none in NO_BOUND.values())
        for field, values in bounds:
            if field.kind == "lower bound":
                lower = np.fmax(lower, values)
            else:
                upper = np.fmin(upper, values)
        return lower, upper

    def clip(self, values: Array, points: Points, t: float) -> Array:
        """Return values at any points, moved within the bounds as the user gave them."""
        return PointState(values, limits=self.limits(points, t)).within_limits().u

    def read(self, field: Field, points: Points, stencil: Stencil, state: PointState) -> Array:
        """Return a datum's mean over a step, read as the scheme reads it in this state."""
        if not field.nonlinear:
            return field.mean(points, stencil.times, stencil.weights)
        if state.gradient is not None:
            steepest = largest(self._D.mesh.comm, state.gradient)
            state = state._replace(gradient=steepened(state.gradient, steepest)[0])
        if field.uses_value:
            state = state._replace(limits=self.limits(points, stencil.t))
        return sample(field, points, stencil.rule_for(field), state).values

    def _interpolate(self, t: float) -> Bounds:
        lower, upper, *obstacles = self._limits(t)
        if len({field.kind for field in self.fields}) == 2:
            slack = _ROUND_OFF * self._size(np.clip(0, lower, upper)) + self._noise(lower, upper)
            names = " and ".join(field.name for field in self.fields)
            if self._worst(lower - upper, slack) and (
                crossing := self._worst(np.subtract(*self._limits(t, sampled=True)[:2]), slack)
            ):
                raise InputError(
                    f"{names} cross: at x = {crossing[1]}, t = {t:g} the lower bound is "
                    f"{crossing[0]:g} above the upper one. Keep the lower bound below the upper."
                )
            upper = np.maximum(lower, upper)
        for array in (lower, upper, *obstacles):
            array.flags.writeable = False
        return Bounds(lower, upper, *obstacles)

    def admissible_data(self, g: Array, t: float, scale: Callable[[], float]) -> Array:
        """The Dirichlet values `g`, which may miss the bounds by round-off in the `scale` of u."""
        bounds, fixed = self.bounds(t), self._constraints.fixed
        nearest = np.clip(g, bounds.lower[fixed], bounds.upper[fixed])
        if self._size(nearest - g) > 0:
            size = max(self._size(g), self._size(np.clip(0, bounds.lower, bounds.upper)), scale())
            slack = _ROUND_OFF * size + self._noise(*bounds[:2])
            if self._size(nearest - g) > slack and (worst := self._worst(self._misses(t), slack)):
                raise InputError(
                    f"dirichlet: at x = {worst[1]}, t = {t:g} the boundary value is {worst[0]:g} "
                    "below the obstacle or above the upper one, so no solution exists. "
                    "Move the boundary data or the obstacle."
                )
        return nearest

    def initial(self, field: Field | None) -> Array:
        """J_D u_ini, moved into the set. A gap that discretisation explains draws no warning."""
        D, bounds = self._D, self.bounds(0.0)
        if field is None:
            return np.clip(0.0, bounds.lower, bounds.upper)
        u = self._constraints.admissible(D.interpolate(field, 0.0))
        nearest = np.clip(u, bounds.lower, bounds.upper)
        if self._size(nearest - u) > 0:
            nodal = Nodes(D, nearest != u)(field, 0.0)
            lower, upper, *_ = self._limits(0.0, sampled=True)
            miss = np.where(nearest != u, abs(np.clip(nodal, lower, upper) - nodal), 0)
            exact = all(f.datum.pointwise for f in (field, *self.fields))
            share = _ROUND_OFF if exact else min(D.mesh.h / D.mesh.extent, _DISCRETISATION)
            if worst := self._worst(miss, share * max(self._size(nearest), self._size(u))):
                warnings.warn(
                    f"initial: the initial value is below the obstacle, or above the upper one, by "
                    f"up to {worst[0]:g} at x = {worst[1]}. It is moved onto the obstacle.",
                    PviWarning,
                    stacklevel=2,
                )
        return nearest

    def _misses(self, t: float) -> Array:
        """How far the Dirichlet data lie beyond the bounds, where each unknown sits."""
        lower, upper, *_ = self._limits(t, sampled=True)
        g, fixed = self._constraints.sampled(t), self._constraints.fixed
        result = np.zeros(self._D.layout.size)
        result[fixed] = abs(np.clip(g, lower[fixed], upper[fixed]) - g)
        return result

    def _limits(self, t: float, sampled: bool = False) -> Bounds:
        """The bounds of the unknowns, or the data's values where they sit."""
        none = (np.full(self._D.layout.size, v) for v in NO_BOUND.values())
        obstacles = self._tightest(self._obstacles, t, sampled, *none)
        both = self._tightest(self._signorini, t, sampled, *obstacles)
        return Bounds(*self._constraints.tightest(*both), *obstacles)

    @staticmethod
    def _tightest(
        terms: list[tuple[Field, Nodes]], t: float, sampled: bool, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        for field, nodes in terms:
            values = (nodes.sampled if sampled else nodes)(field, t, NO_BOUND[field.kind])
            if field.kind == "lower bound":
                lower = np.maximum(lower, values)
            else:
                upper = np.minimum(upper, values)
        return lower, upper

    def _size(self, values: Array) -> float:
        return largest(self._D.mesh.comm, values)

    def _noise(self, lower: Array, upper: Array) -> float:
        """Round-off in the bounds, leaving out values so large that they stand for no bound."""
        return 1e-15 * max(self._size(b[abs(b) < _STANDS_FOR_INFINITY]) for b in (lower, upper))

    def _worst(self, miss: Array, slack: float) -> tuple[float, str] | None:
        """The largest miss on any rank and its place, if it exceeds the slack."""
        layout, x = self._D.layout, self._D.x
        i = int(miss[: layout.owned].argmax()) if layout.owned else None
        worst = max(
            layout.comm.allgather((0.0, "") if i is None else (float(miss[i]), place(x[i])))
        )
        return worst if worst[0] > slack else None
