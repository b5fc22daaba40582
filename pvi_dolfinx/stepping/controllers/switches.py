"""Jumps of the data at known times: landed on, read from one side, and restarted from."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.samplers import TimeSampler
from pvi_dolfinx.stepping.settings import SAME_TIME, Settings
from pvi_dolfinx.stepping.stepper import Attempt, Plan, Stepper
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest

_OWN_VALUE = 1e-6  # of a datum's size: far more than it changes smoothly from float to float
_MOST_FLOATS = 64  # tried within a switch, for a bound that holds at one instant


class Switches(Controller):
    """A switch is a pair of floats, just before and just after a jump.

    Implicit Euler on given levels stays the paper's scheme, with loads averaged between their
    switches. It lands on a switch only where that mean would be wrong: if a step would leap over
    a whole pulse of another datum, if a bound jumps under a load that changes too, and if a load
    is not averaged at all.

    Args:
        stepper: The stepper.
        settings: The run's settings.
        timelines: For each datum that depends on t, what is known of it beforehand.
    """

    def __init__(
        self, stepper: Stepper, settings: Settings, timelines: dict[TimeSampler, Timeline]
    ) -> None:
        self._stepper = stepper
        self._controlled = settings.controls_steps
        self._loads_change = any(sampler.role == "load" for sampler in timelines)
        self._always_lands = self._controlled or settings.order > 1
        self._same = SAME_TIME * (settings.end or 0.0)
        self._known = {r: line.switches for r, line in timelines.items() if len(line.switches)}
        # A front in a formula does Euler's steps no harm, and to search for it would slow them.
        self._sought = [
            sampler
            for sampler, line in timelines.items()
            if not line.complete and (self._lands_on(sampler) or not sampler.is_formula)
        ]
        for sampler, switches in self._known.items():
            if sampler.role != "bound":
                self._warn_of_instants(sampler, switches)

    def plan(self, plan: Plan) -> Plan:
        now, same = plan.start.t, self._same
        found = self._between(now, plan.t)
        if not found:
            return plan
        switches = np.unique(np.concatenate(list(found.values())), axis=0)
        before, after = switches.T
        at_start = before <= now + same
        inside = ~at_start & (after < plan.t - same)
        if not any(self._must_land(*item) for item in found.items()):
            return replace(plan, cuts=np.unique(after[inside]))
        if at_start.any():
            start, impulse = self._stepper.jumped(plan.start, [after[at_start].max()])
            plan = replace(plan, start=start, impulse=plan.impulse + impulse)
        if inside.any():
            plan = plan.shortened(_roundest(*switches[inside][0]), shown=self._controlled)
        at_end = switches[~at_start & (after >= plan.t - same) & (before <= plan.t + same)]
        if not len(at_end):
            return plan
        return replace(plan, data_time=float(at_end.min()), instants=_floats_within(at_end))

    def review(self, attempt: Attempt) -> Attempt:
        """A step that ends on a switch has seen the bounds before it; now u meets the others."""
        plan = attempt.plan
        if plan.data_time is None:
            return attempt
        state, impulse = self._stepper.jumped(attempt.state, [*plan.instants, plan.t])
        return replace(attempt, state=state, plan=replace(plan, impulse=plan.impulse + impulse))

    def _lands_on(self, sampler: TimeSampler) -> bool:
        """Return True if steps land on every switch of this datum."""
        return self._always_lands or sampler.role == "unaveraged load"

    def _must_land(self, sampler: TimeSampler, switches: Array) -> bool:
        """Return True if a step may not pass over these switches of a datum."""
        is_pressed_bound = sampler.role == "bound" and self._loads_change
        return self._lands_on(sampler) or is_pressed_bound or _holds_pulse(sampler, switches)

    def _between(self, start: float, end: float) -> dict[TimeSampler, Array]:
        """The switches in a closed interval, of each datum that has any."""
        found = {
            sampler: np.reshape(sampler.jumps(start, end), (-1, 2)) for sampler in self._sought
        }
        for sampler, switches in self._known.items():
            first = np.searchsorted(switches[:, 1], start - self._same)
            last = np.searchsorted(switches[:, 0], end + self._same, side="right")
            known = switches[first:last]
            sought = found.get(sampler, known[:0])
            apart = (abs(sought[:, :1] - known[:, 0]) > self._same).all(axis=1)
            found[sampler] = np.concatenate([known, sought[apart]])
        return {sampler: switches for sampler, switches in found.items() if len(switches)}

    def _warn_of_instants(self, sampler: TimeSampler, switches: Array) -> None:
        """Only a bound can act in no time."""
        brief = switches[:-1][np.diff(switches[:, 0]) <= self._same]
        instants = [*brief, *(row for row in switches[:_MOST_FLOATS] if _is_instant(sampler, row))]
        if instants:
            warnings.warn(
                f"{sampler.name}: its value at the instant t = {instants[0][1]:g} is "
                "ignored, as it has no time to act. Give it for an interval, or use an [[event]].",
                PviWarning,
                stacklevel=2,
            )


def _holds_pulse(sampler: TimeSampler, switches: Array) -> bool:
    """Whether a datum that is no load has a value that lasts only between these switches."""
    return sampler.role != "load" and (len(switches) > 1 or _is_instant(sampler, switches[0]))


def _is_instant(sampler: TimeSampler, switch: Array) -> bool:
    """Whether the datum has a value within the switch that is far from those on either side."""
    if switch[0] < 0:
        return False
    sides = [sampler(t) for t in switch]
    for t in _floats_within(switch[None])[1:]:
        during = sampler(t)
        distance = min(largest(sampler.comm, during - side) for side in sides)
        if distance > _OWN_VALUE * max(sampler.size(values) for values in (during, *sides)):
            return True
    return False


def _roundest(before: float, after: float) -> float:
    """The time of a switch as the user would write it."""
    candidates = [*_floats_within(np.array([[before, after]])), float(after)]
    return min(candidates, key=lambda t: len(repr(t)))


def _floats_within(switches: Array) -> tuple[float, ...]:
    """The floats of the switches in order, but for the last, which lies after them all."""
    floats = []
    for before, after in switches.tolist():
        count = min(round((after - before) / math.ulp(min(abs(before), after))), _MOST_FLOATS)
        floats += np.linspace(before, after, count + 1).tolist()
    return tuple(sorted(set(floats))[:-1])
