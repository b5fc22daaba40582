"""An early end, once nothing changes any more."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.samplers import TimeSampler
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_LOOKS = 2000  # at a datum over the whole run, besides at its switches and pulses
_LOOKS_BACK = 32
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no period


class SteadyState(Controller):
    """Ends the run once u has stopped changing, and no datum will change again.

    Args:
        tolerance: The share of its size by which u may change, at its present rate, over the run.
        timelines: Those of the data that depend on t.
        end: The final time.
        not_before: The last time at which output or an event is due.
    """

    def __init__(
        self,
        tolerance: float,
        timelines: dict[TimeSampler, Timeline],
        end: float,
        not_before: float,
    ) -> None:
        self._tolerance = tolerance
        self._timelines = timelines
        self._end = end
        self._not_before = not_before

    def finished(self, state: State) -> bool:
        if len(state.times) == 1 or state.t < self._not_before:
            return False
        comm, u = state.space.layout.comm, state.values[0]
        change = largest(comm, u - state.values[1]) * self._end / state.dt
        if change > self._tolerance * largest(comm, u):
            return False
        if state.fractions:  # While a body melts, u may stand still.
            newest, before = (*state.fractions, np.zeros(1))[:2]
            if largest(comm, (newest - before).ravel()) * self._end > self._tolerance * state.dt:
                return False
        for sampler, timeline in self._timelines.items():
            if (later := self._next_change(sampler, timeline, state.t)) is not None:
                self._not_before = later  # which saves looking again until then
                return False
        return True

    def _next_change(self, sampler: TimeSampler, timeline: Timeline, now: float) -> float | None:
        """A later time at which the datum differs; that it fades out from next to nothing is no
        difference."""
        present = sampler(now)
        size = sampler.size(present)
        past = max(sampler.size(sampler(t)) for t in _scattered(now, _LOOKS_BACK))
        allowed = self._tolerance * size + abs(present) * (size <= self._tolerance * past)
        marks = [_scattered(self._end, _LOOKS), timeline.switches[:, 1], timeline.pulses[:, 1]]
        times = np.unique(np.concatenate([*marks, timeline.switches.mean(axis=1), [self._end]]))
        for t in times[(times > now) & (times <= self._end)].tolist():
            if total(sampler.comm, (abs(sampler(t) - present) > allowed).any()):
                return t
        return None


def _scattered(end: float, count: int) -> Array:
    """One time in each of so many equal parts of (0, end)."""
    parts = np.arange(count)
    return (parts + (_GOLDEN * (parts + 1)) % 1) * end / count
