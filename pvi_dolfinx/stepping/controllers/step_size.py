"""Step sizes for a tolerance on the local error, which Milne's device estimates."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from pvi_dolfinx.exceptions import PviError
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.controllers.pace import Pace
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan, Stepper
from pvi_dolfinx.support.arrays import Array

# These three are shares of the final time.
_FIRST = 1e-3
_LONGEST = 0.05  # so that a step does not leap over a change in data that no formula shows
SHORTEST = 1e-9  # a step this short passes, as just after a jump, where u is not smooth in time
_SAFETY = 0.85  # of the step that would just meet the tolerance, so that few are rejected
_LEAST_FACTOR = 0.1
_MOST_FACTOR = {1: 5.0, 2: 2.0}  # by order: BDF2 is stable for step ratios below 1 + √2
_WORTH_A_MATRIX = 1.3  # a smaller growth saves less than a new matrix costs
_STRETCH = 1.05  # by which a step may exceed the proposal, to land on a level
_AHEAD = 1e-3  # of the size that u will have: an error in less than that is of no account
_TRIALS = (0.0517, 0.0213)  # shares of the run; not round, as rates of reaction often are


class Verdict(NamedTuple):
    """On a solved step.

    Attributes:
        error: Its error, over that which it may have.
        power: That of dt with which this grows.
        scale: The size of u that the next step is measured against.
    """

    error: float
    power: int
    scale: float


class StepSize(Controller):
    """The local error is a known multiple of the distance from u to its extrapolation."""

    _OPTION = "tolerance"  # what messages call it

    def __init__(
        self,
        stepper: Stepper,
        tolerance: float,
        order: int,
        end: float,
        timelines: Collection[Timeline],
        pace: Pace,
    ) -> None:
        self._pace = pace
        self._stepper = stepper
        self._tolerance = tolerance
        self._order = order
        self._end = end
        self._shortest = SHORTEST * end
        pulses = [
            (start, peak) for line in timelines for start, peak, _ in line.pulses[:1].tolist()
        ]
        fifths = [(end * (k - _TRIALS[1]) / 5, end * k / 5) for k in range(1, 6)]
        self._windows = [w for w in pulses + fifths if w[0] < w[1]] if timelines else []

    def plan(self, plan: Plan) -> Plan:
        start = plan.start
        if not proposal_of(start):
            start = proposing(start, _FIRST * self._end, scale=self._expected_size(start))
            plan = replace(plan, start=start)
        way = plan.t - start.t
        if way <= _STRETCH * proposal_of(start):
            return plan
        # Two halves are better than a whole step and a sliver.
        return plan.shortened(start.t + min(proposal_of(start), way / 2), shown=True)

    def recover(self, attempt: Attempt) -> Attempt:
        start = attempt.plan.start
        dt = attempt.plan.t - start.t
        if self._is_shortest(dt):
            return attempt
        return attempt.rejected(proposing(start, self._clipped(_LEAST_FACTOR * dt)))

    def review(self, attempt: Attempt) -> Attempt:
        start, state = attempt.plan.start, attempt.state
        dt = state.t - start.t
        error, power, scale = self._judged(attempt)
        exact_factor = max(error, 1e-10) ** (-1 / power)  # on dt, to just meet the tolerance
        factor = min(max(_SAFETY * exact_factor, _LEAST_FACTOR), _MOST_FACTOR[self._order])
        if error > 1 and not self._is_shortest(dt):
            return attempt.rejected(proposing(start, self._clipped(factor * dt)))
        self._check_pace(start, state, exact_factor, power)
        if _SAFETY <= factor < _WORTH_A_MATRIX:
            factor = 1.0
        return replace(attempt, state=proposing(state, self._clipped(factor * dt), scale=scale))

    def _judged(self, attempt: Attempt) -> Verdict:
        start, state = attempt.plan.start, attempt.state
        scale = max(scale_of(start), self._norm(state.values[0]))
        degree = min(self._order, len(start.times) - 1)
        error = self._local_error(start, state, degree) / (scale or 1.0) / self._tolerance
        return Verdict(error, degree + 1, scale)

    def _check_pace(self, start: State, state: State, factor: float, power: int) -> None:
        """Tell `Pace` of the step that would just meet the tolerance, which is factor · dt."""
        needed = factor * (state.t - start.t) / self._end
        size = self._norm(state.values[0]) or 1.0
        change = factor * self._norm(state.values[0] - start.values[0]) / size
        # From rest, u is too small to measure against. The tolerance then implies the change.
        change = min(change, self._tolerance ** (1 / power))
        self._pace.check(self._OPTION, state.t, needed, change)

    def _is_shortest(self, dt: float) -> bool:
        return dt <= _STRETCH**2 * self._shortest

    def _clipped(self, dt: float) -> float:
        return min(max(dt, self._shortest), _LONGEST * self._end)

    def _expected_size(self, start: State) -> float:
        """The size of u early in the run; or from rest, a share of what a later load makes of it.

        The early size is the lesser of two long steps', since a negative reaction can make one
        singular. Without the later one, the far tail of a pulse would be followed to the tolerance.
        """
        left = self._end - start.t
        early = self._trial_sizes(start, [(start.t, start.t + share * left) for share in _TRIALS])
        size = self._norm(start.values[0])
        later = [] if size else self._trial_sizes(start, self._windows)
        return max(size, min(early, default=0.0), _AHEAD * max(later, default=0.0))

    def _trial_sizes(self, start: State, windows: Sequence[tuple[float, float]]) -> list[float]:
        """The size of u after one step over each window that allows it."""
        sizes = []
        for first, last in windows:
            with suppress(PviError):
                moved = replace(start.restarted(), times=(first,))
                trial = self._stepper.attempt(Plan(start=moved, t=last))
                if not trial.failure:
                    sizes.append(self._norm(trial.state.values[0]))
        return sizes

    def _local_error(self, start: State, state: State, degree: int) -> float:
        """Return dt/(dt + t − t_oldest) · ‖u − extrapolation‖, or ‖u − uⁿ‖ if there is no past."""
        distance = self._norm(state.values[0] - start.extrapolate(state.t, degree))
        if not degree:
            return distance
        dt = state.t - start.t
        carried = 1.5 if degree == 2 else 1.0  # BDF2 carries a local error on, half as large again
        return carried * dt / (dt + state.t - start.times[degree]) * distance

    def _norm(self, v: Array) -> float:
        """Return the L² norm with lumped mass."""
        model = self._stepper.model
        return math.sqrt(model.space.layout.dot(abs(model.error_weights) * v, v))


def proposal_of(state: State) -> float:
    """Return the length that the control wants for the next step, or 0 if it has not begun."""
    return float(state.recalled("step_size").get("proposal", 0.0))


def scale_of(state: State) -> float:
    """Return the norm of u against which the control measures errors."""
    return float(state.recalled("step_size").get("scale", 0.0))


def proposing(state: State, dt: float, **numbers: float) -> State:
    """Return the state with the length that is wanted for the next step."""
    return state.remembering("step_size", proposal=dt, **numbers)
