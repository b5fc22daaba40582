"""Newton steps for a nonlinear complementarity problem, made safe far from its solution."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, SolveError, StateError
from pvi_dolfinx.solvers.base import LinearStepSolver, Work
from pvi_dolfinx.solvers.jumps import Chart, solve_with_jumps
from pvi_dolfinx.solvers.linear.complementarity import (
    ROW_ROUND_OFF,
    Complementarity,
    Iterate,
    Operator,
)
from pvi_dolfinx.solvers.problem import Balance, LastStep, StepProblem
from pvi_dolfinx.solvers.stopping import EXTINCT, StoppingTest
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

MAX_STEPS = 400  # a front in a steady problem may move by only a cell in a step
_FIRST_DAMPING = 0.1
_MOST_DAMPING = 1e12  # beyond which a step is lost in rounding
_NO_DAMPING = 1e-11  # below which it is dropped
_SHORT_STEP = 0.3  # a line search that keeps less than this calls for more damping
_SEARCHES = 6  # residuals in one line search
_FLATTER = 0.3  # of the slope at its start: what a line search is content with
_GROWTH = 10.0  # of the residual in one step, beyond which the step is undone
_PATIENCE = 4  # rises of the residual with no new least one, before the damping is raised
_FRUITFUL = 0.9  # of the least residual so far: what counts as a new one
_CAUTIOUS_STEP = 0.5  # whole steps can leap to and fro across a kink of the data; halves do not
_ESCAPED = 0.2  # of the residual at which they did: from here on, steps are whole again
_SLOW = 0.3  # a residual that keeps more than this share is not falling quadratically
_STALL = 3  # such steps in a row, after which an acceptable iterate ends the solve
_LOOSEST = 1e-2  # the tolerance of a linearised problem, which tightens as the residual falls
_LEAST_PIVOT = 0.02  # of a row's moduli; a stable solution has more wherever it is free
_EMPTY_ROW = 1e-2  # of the mean diagonal: where Λ degenerates, fluxes are measured against that
_TOUCHING = 1e-10  # of the size of u: an unknown this near to a bound may be held by it
_BARRIERS = 3  # times a step is solved within new barriers, before it is merely shortened
_MASS_DAMPING = 10.0  # times the smallest eigenvalue of a steady problem, about


class Path(NamedTuple):
    """The way of a Newton step, which is straight in the variable of its chart.

    Attributes:
        direction: The whole change of that variable.
        end: The unknowns at the end.
        at: Gives the unknowns after a share of the way.
        has_energy: Whether F·direction is the slope of an energy, though F′ is not symmetric.
    """

    direction: Array
    end: Array
    at: Callable[[float], Array]
    has_energy: bool = False


def measure(
    problem: StepProblem, v: Array, balance: Balance | None = None, last: LastStep | None = None
) -> Iterate:
    """Return v as an iterate, with the problem linearised about it. Collective."""
    residual, load = balance or problem.balance(v)
    J = _with_pivots(problem.jacobian(v, 0.0, last), 0.0)
    b = J.matrix @ v - residual
    linearised = Complementarity(J, b, problem.lower, problem.upper, problem.least_sizes)
    if load is None:
        load = total(J.comm, abs(b).sum() + abs(residual).sum())
    v = v.copy()
    v.flags.writeable = False
    size = largest(J.comm, v)
    defect = largest(J.comm, natural_residual(problem, J, v, residual))

    scale = max(size, problem.least_size)
    gaps = np.where(residual > 0, v - problem.lower, problem.upper - v)
    unbalanced = (abs(residual) - ROW_ROUND_OFF * scale * J.matrix.moduli).clip(min=0)
    imbalance = total(J.comm, unbalanced[gaps > _TOUCHING * scale].sum())
    share = imbalance / load if imbalance else 0.0
    return linearised.by_component(Iterate(v, residual, defect, size, linearised, share))


def natural_residual(
    problem: StepProblem, J: Operator, v: Array, residual: Array, rigidity: Array | float = 1.0
) -> Array:
    """Return v − clip(v − rigidity · F(v)/diag J)."""
    diagonal = J.matrix.diagonal / rigidity
    if problem.degenerates:
        mean = total(J.comm, (J.matrix.diagonal / J.rigidity).sum()) / max(problem.layout.total, 1)
        diagonal = np.maximum(diagonal, _EMPTY_ROW * mean)
    return np.clip(residual / diagonal, v - problem.upper, v - problem.lower)


def _misfits(problem: StepProblem, iterate: Iterate, v: Array, residual: Array) -> list[float]:
    """Return the norms by which an iterate and another vector v are compared.

    A rigid row cannot hide its force in them, and a large component cannot hide a small one.
    """
    assert iterate.linearised is not None
    linear, J = iterate.linearised, iterate.linearised.operator
    pairs = (iterate.u, iterate.residual), (v, residual)
    if J.matrix.components and (sizes := linear.sizes(np.maximum(abs(iterate.u), abs(v)))).any():
        defects = [linear.relative_defects(*pair, sizes) for pair in pairs]
    else:
        defects = [natural_residual(problem, J, *pair, J.rigidity) for pair in pairs]
    return [math.sqrt(problem.layout.dot(each, each)) for each in defects]


def start(
    problem: StepProblem, guess: Array, last: Array, rtol: float, initial_size: float
) -> tuple[StoppingTest, Iterate]:
    """Return the test for a step from the level `last`, and the better of that and the guess."""
    last, guess = problem.project(last), problem.project(guess)
    first = before = measure(problem, last)
    assert before.linearised is not None
    if total(problem.comm, not np.array_equal(guess, last)) and not problem.barrier(last, guess):
        with suppress(StateError):
            balance = problem.balance(guess)
            of_last, of_guess = _misfits(problem, before, guess, balance.residual)
            if of_guess < of_last:
                first = measure(problem, guess, balance)
    least_size = max(problem.least_size, EXTINCT * initial_size)
    size = max(before.size, least_size)
    test = StoppingTest(before.linearised, rtol, before.defect, size, least_size, initial_size)
    return test, first


class Newton:
    """Josephy's method: each step solves the linearised problem, bounds and all. Collective.

    So the contact set may move any distance in one step, and the steps needed do not grow with the
    mesh. Three things make it safe. No step crosses a pole of F. A line search stops where F(v)·d
    turns positive, which for a problem with an energy is at its minimum. Where that is not enough,
    the Jacobian is damped as by an implicit step in pseudo-time. The damping falls with the
    residual, so that convergence ends quadratically.

    Attributes:
        work: What the linearised problems have taken.
    """

    def __init__(self, problem: StepProblem, test: StoppingTest, inner: LinearStepSolver) -> None:
        self._problem = problem
        self._test = test
        self._inner = inner
        self._damping = 0.0
        self._fall = 1.0  # of the residual in the last step
        self._progress = 1.0  # and in all steps
        self._least = math.inf
        self._cycled_at = math.inf  # the least residual when whole steps last led nowhere
        self._fruitless = 0
        self._record = math.inf  # the residual after the last step that was not slow
        self._slow_steps = 0
        self._last_data_error: StateError | None = None
        self._last_step: LastStep | None = None
        self.work = Work()

    def is_done(self, iterate: Iterate) -> bool:
        """Return True if the iterate meets the test, or is acceptable and will not improve.

        Where Λ all but vanishes, or a datum is like √u, the last digits may never come.
        """
        stalled = self._slow_steps >= _STALL
        return self._test.excess(iterate) <= 1 or (stalled and self._test.is_acceptable(iterate))

    def step(self, iterate: Iterate) -> Iterate:
        """Return the next iterate, or raise a SolveError if no damping gives one."""
        while self._damping < _MOST_DAMPING:
            try:
                result = self._along(iterate, *self._target(iterate))
            except SolveError:
                result = None
            if result is not None:
                return result
            if self._test.is_acceptable(iterate):  # What is left to gain is lost in rounding.
                self._slow_steps = _STALL
                return iterate
            self._raise_damping(10)
        raise self.failure("Newton's method found no way on.", iterate)

    def follow(self, iterate: Iterate, target: Array) -> Iterate | None:
        """Return the best point on the way to a target that another solver has found, if any."""
        assert iterate.linearised is not None
        if barrier := self._problem.barrier(iterate.u, target):
            target = iterate.u + barrier.share * (target - iterate.u)
        return self._along(iterate, iterate.linearised.operator, self._straight(iterate, target))

    def failure(self, reason: str, iterate: Iterate) -> SolveError:
        """Return the error to give up with. It names the last datum that had no value, if any."""
        try:
            with warnings.catch_warnings(action="ignore", category=PviWarning):
                self._problem.check(iterate.u)
        except StateError as error:
            self._last_data_error = error
        except InputError:  # Other doubts are about a solution, which this iterate is not.
            pass
        return SolveError(f"{reason} {self._last_data_error or ''}".strip())

    def _along(self, iterate: Iterate, used: Operator, path: Path) -> Iterate | None:
        """Return the best point on the path, or None if no point is good."""
        assert iterate.linearised is not None
        J = iterate.linearised.operator
        has_slope = not J.is_saddle and (J.symmetric or not J.matrix.components)
        found = (self._line_search if has_slope else self._backtrack)(iterate, path)
        if found is None:
            return None
        length, v, balance = found
        before, after = _misfits(self._problem, iterate, v, balance.residual)
        # A symmetric F′ has an energy, which the line search has lowered even if the misfit rose.
        descends = (J.symmetric or path.has_energy) and has_slope and math.isfinite(after)
        if not (descends or after <= _GROWTH * before):
            return None
        self._fall = after / before if before else 0.0
        self._slow_steps += 1
        if after < _SLOW * self._record:
            self._record, self._slow_steps = after, 0
        self._progress = min(self._progress * self._fall, 1.0)
        self._adjust_damping(length, after, descends)
        self._last_step = LastStep(used, path.end)
        return measure(self._problem, v, balance, self._last_step)

    def _target(self, iterate: Iterate) -> tuple[Operator, Path]:
        """Return the damped Jacobian, and the way to its linear problem's solution or to a pole."""
        assert iterate.linearised is not None
        problem, v, J = self._problem, iterate.u, iterate.linearised.operator
        if self._damping:
            J = _with_pivots(problem.jacobian(v, self._damping, self._last_step), self._damping)
        lower, upper, chart = problem.lower, problem.upper, problem.chart(v)
        for _ in range(_BARRIERS):
            path = self._solve_linearised(iterate, J, chart, lower, upper)
            barrier = problem.barrier(v, path.end)
            if barrier is None:
                return J, path
            lower, upper = np.maximum(lower, barrier.lower), np.minimum(upper, barrier.upper)
        assert barrier is not None
        return J, self._straight(iterate, v + barrier.share * (path.end - v))

    def _straight(self, iterate: Iterate, target: Array) -> Path:
        d = target - iterate.u
        return Path(d, target, lambda length: self._problem.project(iterate.u + length * d))

    def _solve_linearised(
        self, iterate: Iterate, J: Operator, chart: Chart, lower: Array, upper: Array
    ) -> Path:
        """Return the way along d for J d = −F(v) within the bounds, as accurate as is of use.

        The unknown is the change d, so that the rounding errors of J v do not enter it.
        """
        bounds = chart.change_to(lower), chart.change_to(upper)
        assert iterate.linearised is not None
        sizes = iterate.linearised.sizes(iterate.u) if J.matrix.components else 0.0
        changes = Complementarity(J, -iterate.residual, *bounds, sizes)
        start = changes.measure(np.zeros(len(iterate.u)))
        needed = 0.1 / max(self._test.excess(iterate), 1.0)
        rtol = max(min(_LOOSEST, self._fall**2) * _LOOSEST, needed * _LOOSEST)

        def solve(linear: Complementarity, guess: Array, roughly: bool) -> Array:
            first = start if linear is changes else linear.measure(linear.project(guess))
            share, defect = (_LOOSEST**2, first.defect) if roughly else (rtol, start.defect)
            test = StoppingTest(linear, share, defect, defect, defect)
            sides = (first.u <= linear.lower).astype(np.int8) - (first.u >= linear.upper)
            pressed = sides * (sides * first.residual > 0)
            solution, work = self._inner.solve_linear(linear, first, test, pressed)
            self.work = self.work.plus(work._replace(newton_iterations=0))
            return solution.u

        d, forces = solve_with_jumps(changes, chart.jumps, solve, rtol * start.defect)

        def at(length: float) -> Array:
            return chart.moved(length * d, length * forces, lower, upper)

        return Path(d, at(1.0), at, chart.has_energy)

    def _line_search(self, iterate: Iterate, path: Path) -> tuple[float, Array, Balance] | None:
        """Return a length at which the slope F·d along the path is negative, or nearly zero."""
        d = path.direction
        first_slope = self._problem.layout.dot(iterate.residual, d)
        length = longest = _CAUTIOUS_STEP if self._cycled_at < math.inf else 1.0
        low, high, best = (0.0, first_slope), (longest, math.inf), None
        for _ in range(_SEARCHES):
            v = path.end if length == 1 else path.at(length)
            try:
                balance = self._problem.balance(v)
                slope = self._problem.layout.dot(balance.residual, d)
            except StateError as error:
                self._last_data_error, slope = error, math.inf
            if math.isfinite(slope):
                if length == longest and self._is_much_better(iterate, v, balance.residual):
                    return length, v, balance
                if not first_slope < 0:
                    return None
                if abs(slope) <= _FLATTER * -first_slope or (slope < 0 and length == longest):
                    return length, v, balance
            if slope < 0:
                low, best = (length, slope), (length, v, balance)
            else:
                high = (length, slope)
            share = low[1] / (low[1] - high[1]) if math.isfinite(high[1]) and low[1] < 0 else 0.0
            length = low[0] + min(max(share, 0.25), 0.75) * (high[0] - low[0])
        return best

    def _backtrack(self, iterate: Iterate, path: Path) -> tuple[float, Array, Balance] | None:
        """Halve the step until the residual grows no more than it may.

        This serves a system with no energy, where the slope F·d adds numbers of unlike units.
        """
        length = _CAUTIOUS_STEP if self._cycled_at < math.inf else 1.0
        for _ in range(_SEARCHES):
            v = path.end if length == 1 else path.at(length)
            try:
                balance = self._problem.balance(v)
                before, after = _misfits(self._problem, iterate, v, balance.residual)
                if after <= _GROWTH * before:
                    return length, v, balance
            except StateError as error:
                self._last_data_error = error
            length /= 2
        return None

    def _is_much_better(self, iterate: Iterate, v: Array, residual: Array) -> bool:
        """Near the solution the slope is lost in rounding, or has any sign if F has no energy."""
        before, after = _misfits(self._problem, iterate, v, residual)
        return after < before / 2

    def _adjust_damping(self, length: float, norm: float, descends: bool) -> None:
        is_whole = length >= (_CAUTIOUS_STEP if self._cycled_at < math.inf else 1)
        self._fruitless += self._fall > 1 and not descends
        if norm < _FRUITFUL * self._least:
            self._fruitless = 0
        self._least = min(self._least, norm)
        if self._fruitless >= _PATIENCE and is_whole:
            self._cycled_at = min(self._cycled_at, self._least)
        elif norm < _ESCAPED * self._cycled_at:
            self._cycled_at = math.inf
        if length < _SHORT_STEP or self._fruitless >= _PATIENCE:
            self._raise_damping(4)
            self._fruitless, self._least = 0, norm
        elif is_whole:
            self._damping *= min(0.5, self._fall)
            self._damping *= self._damping > _NO_DAMPING

    def _raise_damping(self, factor: float) -> None:
        """At least to a level that falls with the residual, since what is left is ever weaker."""
        self._damping = max(factor * self._damping, _FIRST_DAMPING * self._progress, _NO_DAMPING)


def _with_pivots(J: Operator, damping: float) -> Operator:
    """Return the Jacobian with a positive diagonal, and with a mass times the damping added.

    At the edge of a front the true diagonal may be negative. Such an unknown ends on its bound, or
    moves on, so a larger one takes nothing from the convergence. The diagonal of a saddle point
    problem keeps its signs, and its zeros.
    """
    diagonal, moduli = J.matrix.diagonal, J.matrix.own_moduli
    if J.is_saddle:
        mass = _MASS_DAMPING / J.steady_dominance * moduli * np.sign(diagonal)
        return replace(J, matrix=J.matrix.plus_diagonal(damping * mass)) if damping else J
    moduli = np.where(moduli == 0, largest(J.comm, moduli) or 1.0, moduli)
    is_weak = diagonal <= 0.1 * _LEAST_PIVOT * moduli
    added = is_weak * (_LEAST_PIVOT * moduli - diagonal)
    added += damping * _MASS_DAMPING / J.steady_dominance * moduli / J.rigidity
    return replace(J, matrix=J.matrix.plus_diagonal(added)) if total(J.comm, added.any()) else J
