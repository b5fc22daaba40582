"""Events: changes of u at given times."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.models.base import ProblemModel
from pvi_dolfinx.problem.events import Change
from pvi_dolfinx.solvers.contact import sides_within
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.settings import NEAR_TIME
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt


class Events(Controller):
    """Applies the events of a level once it is reached. `Settings.levels` lands on their times."""

    def __init__(self, model: ProblemModel, end: float) -> None:
        self._model = model
        self._near = NEAR_TIME * end
        self._changes = changes = model.changes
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
        u = self._model.after_event(change, state)
        on_bounds = sides_within(u, *self._model.bounds(state.t), 0.0)
        sides = np.where(u == state.values[0], state.sides, on_bounds)
        return replace(state.restarted(u), sides=sides)
