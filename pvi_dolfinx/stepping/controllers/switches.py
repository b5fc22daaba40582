"""Jumps of the data at known times: landed on, read from one side, and restarted from."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.models.gradient.model import System
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.readings import Reading
from pvi_dolfinx.stepping.settings import SAME_TIME, Settings
from pvi_dolfinx.stepping.stepper import Attempt, Plan
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.parallel import largest

_OWN_VALUE = 1e-6  # of a datum's size: far more than it changes smoothly from float to float
_MOST_FLOATS = 64  # tried within a switch, for a bound that holds at one instant


class Switches(Controller):
    """A switch is a pair of floats, just before and just after a jump.

    Implicit Euler on given levels stays the paper's scheme, with data averaged between their
    switches. It lands on a switch in two cases only: if a step would leap over a whole pulse of a
    datum that is no load, and if a bound jumps while the terms that press on it change too.

    Args:
        system: The system.
        settings: The run's settings.
        timelines: For each datum that depends on t, what is known of it beforehand.
    """

    def __init__(
        self, system: System, settings: Settings, timelines: dict[Reading, Timeline]
    ) -> None:
        self._system = system
        self._controlled = settings.controls_steps
        self._always_lands = self._controlled or settings.order > 1
        self._terms_change = any(reading.role in ("load", "coefficient") for reading in timelines)
        self._same = SAME_TIME * (settings.end or 0.0)
        self._known = {r: line.switches for r, line in timelines.items() if len(line.switches)}
        # A front in a formula does Euler's steps no harm, and to search for it would slow them.
        self._sought = [
            reading
            for reading, line in timelines.items()
            if not line.complete
            and (self._always_lands or not isinstance(reading.field.datum, Formula))
        ]
        for reading, switches in self._known.items():
            if reading.role != "bound":
                self._warn_of_instants(reading, switches)

    def plan(self, plan: Plan) -> Plan:
        now, same = plan.start.t, self._same
        found = self._between(now, plan.t)
        if not found:
            return plan
        switches = np.unique(np.concatenate(list(found.values())), axis=0)
        before, after = switches.T
        at_start = before <= now + same
        inside = ~at_start & (after < plan.t - same)
        lands = self._always_lands or any(_holds_pulse(*item) for item in found.items())
        if not lands and not (self._terms_change and any(r.role == "bound" for r in found)):
            return replace(plan, cuts=np.unique(after[inside]))
        if at_start.any():
            start, impulse = self._system.jumped(plan.start, [after[at_start].max()])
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
        state, impulse = self._system.jumped(attempt.state, [*plan.instants, plan.t])
        return replace(attempt, state=state, plan=replace(plan, impulse=plan.impulse + impulse))

    def _between(self, start: float, end: float) -> dict[Reading, Array]:
        """The switches in a closed interval, of each datum that has any."""
        found = {
            reading: np.reshape(reading.jumps(start, end), (-1, 2)) for reading in self._sought
        }
        for reading, switches in self._known.items():
            first = np.searchsorted(switches[:, 1], start - self._same)
            last = np.searchsorted(switches[:, 0], end + self._same, side="right")
            known = switches[first:last]
            sought = found.get(reading, known[:0])
            apart = (abs(sought[:, :1] - known[:, 0]) > self._same).all(axis=1)
            found[reading] = np.concatenate([known, sought[apart]])
        return {reading: switches for reading, switches in found.items() if len(switches)}

    def _warn_of_instants(self, reading: Reading, switches: Array) -> None:
        """Only a bound can act in no time."""
        brief = switches[:-1][np.diff(switches[:, 0]) <= self._same]
        instants = [*brief, *(row for row in switches[:_MOST_FLOATS] if _is_instant(reading, row))]
        if instants:
            warnings.warn(
                f"{reading.field.name}: its value at the instant t = {instants[0][1]:g} is "
                "ignored, as it has no time to act. Give it for an interval, or use an [[event]].",
                PviWarning,
                stacklevel=2,
            )


def _holds_pulse(reading: Reading, switches: Array) -> bool:
    """Whether a datum that is no load has a value that lasts only between these switches."""
    return reading.role != "load" and (len(switches) > 1 or _is_instant(reading, switches[0]))


def _is_instant(reading: Reading, switch: Array) -> bool:
    """Whether the datum has a value within the switch that is far from those on either side."""
    if switch[0] < 0:
        return False
    sides = [reading(t) for t in switch]
    for t in _floats_within(switch[None])[1:]:
        during = reading(t)
        distance = min(largest(reading.points.mesh.comm, during - side) for side in sides)
        if distance > _OWN_VALUE * max(reading.size(values) for values in (during, *sides)):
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
