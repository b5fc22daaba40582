"""The times that a run must land on."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.samplers import TimeSampler
from pvi_dolfinx.stepping.settings import SAME_TIME, with_times
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Plan
from pvi_dolfinx.support.arrays import Array


class Levels(Controller):
    """Steps to the next of the given times, and ends at the last.

    Args:
        times: The levels.
        marks: Further times to land on, which give way to levels that they all but equal.
    """

    def __init__(self, times: Array, marks: Sequence[float] | Array = ()) -> None:
        within = np.unique(np.clip(marks, 0, times[-1]))
        self._times = with_times(within, times, SAME_TIME * times[-1])
        self._same = SAME_TIME * times[-1]

    def finished(self, state: State) -> bool:
        return bool(state.t >= self._times[-1] - self._same)

    def plan(self, plan: Plan) -> Plan:
        following = np.searchsorted(self._times, plan.start.t + self._same)
        return replace(plan, t=float(self._times[following]))


class OneStep(Controller):
    """The steady problem is a single step."""

    def finished(self, state: State) -> bool:
        return state.index > 0


def warn_of_pulses(timelines: dict[TimeSampler, Timeline], levels: Array) -> None:
    """Name the first smooth pulse of each datum that fewer than two of the levels fall into."""
    for sampler, timeline in timelines.items():
        starts, peaks, ends = timeline.pulses.T
        missed = np.searchsorted(levels, ends) - np.searchsorted(levels, starts, side="right") < 2
        if missed.any():
            i = missed.argmax()
            warnings.warn(
                f"{sampler.name}: its pulse at t = {peaks[i]:g} lasts about "
                f"{ends[i] - starts[i]:.2g}, which these steps do not resolve. Give a tolerance in "
                "their place, or take shorter ones.",
                PviWarning,
                stacklevel=2,
            )
