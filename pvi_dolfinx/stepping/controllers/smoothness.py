"""BDF2 is right only on levels that are evenly spaced and between which the data are smooth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.samplers import TimeSampler
from pvi_dolfinx.stepping.settings import SAME_TIME
from pvi_dolfinx.stepping.state import REMEMBERED, State
from pvi_dolfinx.stepping.stepper import Attempt, Plan, Stepper
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce

# Levels such as t = n² begin with this ratio. It passes on less than half of an error in u_t.
_MOST_RATIO = 3 * (1 + 1e-6)
# Smooth data that start like t² change their slope threefold, which is by 2/3 of the greater.
_ABRUPT = 0.75
_TURNING = 3  # times the last change of slope: a smooth turning point changes it no more than that
_NOISE = 1e-12  # of a datum's size
_OVERTAKEN = 10  # times u's last change: a bound that is further beyond u has jumped

Samples = tuple[Array, ...]


class StepRatio(Controller):
    """Reaches a level that is far beyond the last step's length in stages that grow."""

    def plan(self, plan: Plan) -> Plan:
        start = plan.start
        way = plan.t - start.t
        if len(start.times) == 1 or way <= _MOST_RATIO * start.dt:
            return plan
        return plan.shortened(start.t + min(2 * start.dt, way / 2), shown=False)


class AbruptChanges(Controller):
    """Restarts where a datum's slope in time changes abruptly from one step to the next.

    That finds what has no time to land on: a Function that the user has changed, a step in a bound
    that travels through the mesh, a ramp that is shorter than a step.
    """

    def __init__(self, stepper: Stepper, end: float) -> None:
        self._stepper = stepper
        self._comm = stepper.model.space.layout.comm
        self._same = SAME_TIME * end
        self._samplers = [
            sampler
            for sampler in stepper.model.samplers
            if sampler.is_mutable or (sampler.role == "bound" and sampler.is_timed)
        ]
        self._mutable = any(sampler.is_mutable for sampler in self._samplers)

    def begin(self, state: State) -> State:
        """A run that goes on from another may have other bounds."""
        if len(state.times) > 1:
            u, bounds = state.values[0], self._stepper.model.bounds(state.t)
            beyond = largest(self._comm, np.clip(u, *bounds) - u)
            if beyond > _OVERTAKEN * largest(self._comm, u - state.values[1]) + state.slack:
                state = self._stepper.jumped(state, [state.t])[0]
        return replace(state, samples=(self._read(state.t + self._same),))

    def plan(self, plan: Plan) -> Plan:
        if not self._samplers:
            return plan
        start = plan.start
        samples = [self._read(plan.t if plan.data_time is None else plan.data_time)]
        samples += start.samples[: len(start.times)]
        if not self._mutable:
            samples += [self._read(t + self._same) for t in start.times[len(samples) - 1 :]]
        elif len(start.times) == 1 and len(samples) == 2 and not self._differ(*samples):
            del samples[1]  # Functions may have been set for the first step before the run began
        times = np.array([plan.t, *start.times])[: len(samples)]
        histories = zip(self._samplers, zip(*samples, strict=True), strict=True)
        abrupt = [r for r, past in histories if len(past) > 2 and self._is_abrupt(r, times, past)]
        if not abrupt:
            return replace(plan, samples=tuple(samples[:REMEMBERED]))
        plan = replace(plan, start=start.restarted(), samples=tuple(samples[:1]))
        if any(sampler.is_timed for sampler in abrupt):  # somewhere within the step
            return replace(plan, restarts=True)
        start, impulse = self._stepper.jumped(start, [start.t])  # a Function changes between steps
        return replace(plan, start=start, impulse=plan.impulse + impulse)

    def review(self, attempt: Attempt) -> Attempt:
        plan, state = attempt.plan, attempt.state
        if not self._samplers or len(state.times) == 1:
            return attempt
        return replace(
            attempt,
            state=replace(state.restarted() if plan.restarts else state, samples=plan.samples),
        )

    def _read(self, t: float) -> Samples:
        return tuple(sampler(t) for sampler in self._samplers)

    def _differ(self, first: Samples, second: Samples) -> bool:
        return bool(reduce(self._comm, not all(map(np.array_equal, first, second))))

    def _is_abrupt(self, sampler: TimeSampler, times: Array, values: Samples) -> bool:
        """Whether the slope has changed by most of itself: in sum, or where it is greatest.

        A kink that travels through the mesh does neither, since few points meet it in one step.
        """
        slopes = [
            (values[i] - values[i + 1]) / (times[i] - times[i + 1]) for i in range(len(times) - 1)
        ]
        earlier_turn = slopes[1] - slopes[2] if len(slopes) > 2 else np.zeros(0)
        moduli = [abs(v) for v in (slopes[0], slopes[1], slopes[0] - slopes[1], earlier_turn)]
        now, before, turn, turn_before = reduce(
            self._comm, [v.max(initial=0) for v in moduli], MPI.MAX
        )
        if turn * (times[0] - times[1]) <= _NOISE * sampler.size(values[0]):
            return False
        if abs(now - before) > _ABRUPT * max(now, before) and turn > _TURNING * turn_before:
            return True
        now, before, turn, turn_before = reduce(self._comm, [v.sum() for v in moduli])
        return bool(turn > _ABRUPT * max(now, before) and turn > _TURNING * turn_before)
