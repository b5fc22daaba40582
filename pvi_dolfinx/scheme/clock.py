"""Time: the levels, the difference formulas, and the control of the step size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import InputError, count, naming, positive, unknown
from pvi_dolfinx.problem.expression import Node
from pvi_dolfinx.problem.formula import parse

ORDERS = {"euler": 1, "bdf2": 2}
MAX_STEPS = 10**8
_SAME = 1e-12  # times closer than this share of the final time are one level
_LONGEST = 0.05  # of the final time, so that a controlled step does not leap over a change in data
_SHORTEST = 1e-9  # a controlled step of this share of the final time passes, as at a jump in data


@dataclass(frozen=True)
class State:
    """All that the next step needs from the past, and so all that a checkpoint holds.

    Attributes:
        index: The number of steps taken.
        times: The last few levels, newest first.
        values: The unknowns at those levels.
        sides: The contact sets: 1 on a lower bound, −1 on an upper one, else 0.
        forces: A u − b at the last level.
        slack: The gap that the solver's tolerance leaves undecided, which counts as contact.
        proposal: The next step size that the error control wants; 0 if it has not begun.
        scale: The norm of u against which it measures errors.
    """

    index: int
    times: tuple[float, ...]
    values: tuple[Array, ...]
    sides: Array
    forces: Array
    slack: float
    proposal: float = 0.0
    scale: float = 0.0

    def extrapolate(self, t: float, degree: int) -> Array:
        """The polynomial through the last levels, of at most this degree, at time t."""
        times = self.times[: degree + 1]
        result = self.values[0].copy()
        for i in range(1, len(times)):
            weight = math.prod((t - s) / (times[i] - s) for j, s in enumerate(times) if j != i)
            change = self.values[i] - self.values[0]
            change *= weight
            result += change
        return result


class Stencil(NamedTuple):
    """The time derivative at `t` is α u − history; the source is a weighted mean over `times`."""

    t: float
    alpha: float
    history: Array
    times: Array
    weights: Array


class Clock:
    """The time levels of a run. For the arguments see `march`."""

    def __init__(
        self, final_time: float | None, h: float, *, steps: Any, dt: Any, times: Any,
        tolerance: Any, output_times: Any, time_scheme: str, time_points: int,
    ) -> None:  # fmt: skip
        if str(time_scheme).lower() not in ORDERS:
            raise unknown("time scheme", time_scheme, ORDERS)
        self.order = ORDERS[time_scheme.lower()]
        nodes, weights = np.polynomial.legendre.leggauss(count("time_points", time_points, 64))
        self._nodes, self._weights, self._dt = (nodes + 1) / 2, weights / 2, math.inf
        choices = {"steps": steps, "dt": dt, "times": times, "tolerance": tolerance}
        given = [key for key, value in choices.items() if value is not None]
        self.steady = final_time is None and times is None
        if self.steady and (given or output_times is not None):
            key = given[0] if given else "output_times"
            raise InputError(f"{key}: the problem is steady. Give it a final_time, or drop {key}.")
        if not self.steady and len(given) != 1:
            but = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"a problem in time needs one of steps, dt, times and tolerance{but}.")
        self.tolerance = None if tolerance is None else positive("tolerance", tolerance)
        if times is not None:
            levels = _increasing("times", times)
        elif final_time is None:
            levels = np.zeros(1)
        else:
            steps = (
                _step_count(dt, final_time, h) if dt is not None else 1 if steps is None else steps
            )
            levels = np.linspace(0, float(final_time), 1 + count("steps", steps, MAX_STEPS))
        self.end = float(levels[-1])
        self.levels = levels if self.steady else _merged(levels, output_times)

    @property
    def uniform(self) -> bool:
        """Whether all steps have the same α. BDF2's first does not."""
        if self.steady:
            return True
        equal = np.ptp(np.diff(self.levels)) <= _round_off(self.end)
        return bool(equal) and self.order == 1 and self.tolerance is None

    def finished(self, state: State) -> bool:
        return state.index > 0 if self.steady else state.times[0] >= self.end * (1 - _SAME)

    def next_time(self, state: State) -> float:
        if self.steady:
            return 0.0
        now = state.times[0]
        level = float(self.levels[np.searchsorted(self.levels, now + _SAME * self.end)])
        if self.tolerance is None or level - now <= 1.05 * state.proposal:
            return level
        return now + min(state.proposal, (level - now) / 2)

    def stencil(self, state: State, t: float) -> Stencil:
        """Implicit Euler with the source averaged, or BDF2 (after one Euler step) with it at t."""
        u, now, at_t = state.values, state.times[0], (np.array([t]), np.ones(1))
        if self.steady:
            return Stencil(t, 0.0, np.zeros_like(u[0]), *at_t)
        if abs(t - now - self._dt) > _round_off(t):
            self._dt = t - now
        dt = self._dt
        if self.order == 1 or len(u) == 1:
            rule = (now + dt * self._nodes, self._weights) if self.order == 1 else at_t
            return Stencil(t, 1 / dt, u[0] * (1 / dt), *rule)
        before = now - state.times[1]
        ratio = 1.0 if abs(before - dt) <= _round_off(t) else dt / before
        history = ((1 + ratio) * u[0] - ratio**2 / (1 + ratio) * u[1]) / dt
        return Stencil(t, (1 + 2 * ratio) / (1 + ratio) / dt, history, *at_t)

    def judge(self, state: State, t: float, distance: float) -> tuple[bool, float]:
        """Whether to keep a step, and the size of the next try.

        Args:
            state: The state before the step.
            t: Its end.
            distance: The relative distance of its result from `state.extrapolate(t, order)`,
                a known multiple of which estimates the local error (Milne's device).
        """
        assert self.tolerance is not None
        degree, dt = min(self.order, len(state.times) - 1), t - state.times[0]
        share = dt / (dt + t - state.times[degree]) if degree else 1.0
        share *= 1.5 if degree == 2 else 1.0  # BDF2 carries a local error on, half as large again
        error = max(share * distance / self.tolerance, 1e-10)
        factor = min(max(0.85 * error ** (-1 / (degree + 1)), 0.1), 5.0 if self.order == 1 else 2.0)
        accepted = error <= 1 or dt <= 1.1 * _SHORTEST * self.end
        if accepted and 0.85 <= factor < 1.3:
            factor = 1.0  # keep the matrix
        return accepted, min(max(factor * dt, _SHORTEST * self.end), _LONGEST * self.end)


def _step_count(dt: Any, final_time: float, h: float) -> int:
    if isinstance(dt, str):
        with naming("dt"):
            dt = parse(dt, {"h": Node(h), "T": Node(final_time), "pi": Node(math.pi)}).op
    steps = final_time / positive("dt", dt)
    if steps > MAX_STEPS:
        raise InputError(f"dt: {dt:g} needs more than {MAX_STEPS} steps. Take a longer one.")
    return math.ceil(steps * (1 - 1e-9))


def _round_off(t: float) -> float:
    """By how much equal steps near t may differ, which must not be taken for a new matrix."""
    return float(8 * np.spacing(t))


def _increasing(name: str, times: Sequence[float]) -> Array:
    """The times, with 0 in front if it is missing."""
    try:
        levels = np.array(times, dtype=np.float64)
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if levels.ndim == 1 and len(levels) and np.isfinite(levels).all():
        levels = np.concatenate([[0.0], levels[int(levels[0] == 0) :]])
        if (np.diff(levels) > 0).all() and (len(levels) > 1 or name != "times"):
            return levels
    raise InputError(f"{name}: give a list of increasing times after 0, not {times!r:.80}.")


def _merged(levels: Array, output_times: Any) -> Array:
    """The levels and the output times, which replace levels that they all but equal."""
    if output_times is None:
        return levels
    wanted, end = _increasing("output_times", output_times), levels[-1]
    if wanted[-1] > end * (1 + _SAME):
        raise InputError(f"output_times: {wanted[-1]:g} is after the end, {end:g}. Remove it.")
    after = np.searchsorted(wanted, levels - 1e-9 * end).clip(max=len(wanted) - 1)
    return np.union1d(levels[abs(wanted[after] - levels) > 1e-9 * end], wanted)
