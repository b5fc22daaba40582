"""Events: changes of u at given times."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, naming, place
from pvi_dolfinx.methods.base import Nodes
from pvi_dolfinx.methods.locate import values_at
from pvi_dolfinx.models.gradient.contact import sides_within
from pvi_dolfinx.models.gradient.model import System
from pvi_dolfinx.models.gradient.step import describe
from pvi_dolfinx.problem.data.datum import State as PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.sampling import read_tolerantly
from pvi_dolfinx.problem.events import Change
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.settings import NEAR_TIME
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import user_code
from pvi_dolfinx.support.parallel import collective, total


class Events(Controller):
    """Applies the events of a level once it is reached. `Settings.levels` lands on their times."""

    def __init__(self, system: System, end: float) -> None:
        self._system = system
        self._near = NEAR_TIME * end
        self._nodes = Nodes(system.D, np.ones(system.D.layout.size, dtype=bool))
        self._changes = changes = system.problem.changes
        times = np.concatenate([change.times for change in changes])
        owners = np.repeat(np.arange(len(changes)), [len(change.times) for change in changes])
        order = np.argsort(times)
        self._times, self._owners = times[order], owners[order]  # of all events, for bisection
        for change in changes:
            if change.times[-1] > end + self._near:
                warnings.warn(
                    f"{change.name}: its times after the end, {end:g}, are ignored. Remove them, "
                    "or give a later final_time.",
                    PviWarning,
                    stacklevel=2,
                )

    def begin(self, state: State) -> State:
        return self._applied(state, -np.inf) if state.index == 0 else state

    def review(self, attempt: Attempt) -> Attempt:
        if not attempt.plan.shown:
            return attempt
        return replace(attempt, state=self._applied(attempt.state, attempt.plan.start.t))

    def _applied(self, state: State, last_level: float) -> State:
        """Apply the events that are due, in the order in which they were given.

        An event belongs to the nearer of two levels that both all but equal its time.
        """
        first = np.searchsorted(self._times, state.t - self._near)
        last = np.searchsorted(self._times, state.t + self._near, side="right")
        times, owners = self._times[first:last], self._owners[first:last]
        for owner in np.unique(owners[abs(times - state.t) < abs(times - last_level)]):
            state = self._changed(self._changes[owner], state)
        return state

    def _changed(self, change: Change, state: State) -> State:
        u = state.values[0]
        if change.read_at:
            u = self._read(change.read_at, u, state.t)
        if change.value:
            u = self._evaluated(change.value, u, state.t)
        if change.callback:
            u = self._called(change, state.restarted(u))
        constraints = self._system.constraints
        lower, upper, *_ = self._system.convex_set.bounds(state.t)
        u = np.where(constraints.is_fixed, state.values[0], constraints.admissible(u))
        u = np.clip(u, lower, upper)
        with naming(change.name):
            self._system.refuse_outside_domains(u, state.t, u != state.values[0])
        sides = np.where(u == state.values[0], state.sides, sides_within(u, lower, upper, 0.0))
        return replace(state.restarted(u), sides=sides)

    def _read(self, read_at: Field, u: Array, t: float) -> Array:
        D = self._system.D
        unknowns, points = self._nodes.sides
        x = np.column_stack([D.layout.mean(unknowns, axis) for axis in read_at(points, t).T])
        free = np.flatnonzero(~self._system.constraints.is_fixed[: D.layout.owned])
        result = D.values_at_nodes(u).copy()
        result[free] = values_at(D, u, x[free])
        with collective(D.mesh.comm):
            if (outside := np.isnan(result)).any():
                raise InputError(
                    f"{read_at.name}: at x = {place(D.x[outside.argmax()])}, t = {t:g} it gives "
                    f"{place(x[outside.argmax()])}, which is outside the mesh. Keep it inside "
                    "with min and max."
                )
        return D.from_values_at_nodes(D.layout.forward(result))

    def _evaluated(self, value: Field, u: Array, t: float) -> Array:
        D = self._system.D
        unknowns, points = self._nodes.sides
        gradients = None
        if value.uses_gradient:
            gradients = (D.gradient(D.with_pieces(points)) @ u).reshape(-1, D.mesh.dim)
        old = D.values_at_nodes(u)[unknowns]
        limits = partial(self._system.convex_set.limits, points, t)
        changes = read_tolerantly(value, points, t, PointState(old, gradients), limits) - old
        # The mean of the changes, so that what is left alone stays the same to the last bit.
        return u + D.from_values_at_nodes(D.layout.mean(unknowns, changes))

    def _called(self, change: Change, state: State) -> Array:
        assert change.callback is not None
        D = self._system.D
        step = describe(self._system, state)
        with user_code(D.mesh.comm):
            result = change.callback(step)
            if result is None:
                raise InputError(f"{change.name}.callback: it returned None. Return the new u.")
        is_vector = isinstance(result, np.ndarray) and result.shape == (D.layout.size,)
        if total(D.mesh.comm, not is_vector):
            with collective(D.mesh.comm):
                field = Field(f"{change.name}.callback", result)
            return D.interpolate(field, state.t)
        with collective(D.mesh.comm):
            if not np.isfinite(result[: D.layout.owned]).all():
                raise InputError(f"{change.name}.callback: its result is not finite. Mend it.")
        return D.layout.forward(result.astype(np.float64))
