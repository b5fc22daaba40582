"""The paper's Algorithm 1: monotonicity iterations on the contact set."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.linear.inactive import Condensed, VisitedSets
from pvi_dolfinx.solvers.newton import MAX_STEPS, Newton
from pvi_dolfinx.solvers.options import Options
from pvi_dolfinx.solvers.predictor import Predictor
from pvi_dolfinx.solvers.problem import StepProblem
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce, total
from pvi_dolfinx.support.layout import Layout

FEW_PIVOTS = 10  # A Jacobian may be indefinite, and damping it is quicker than more pivots.
_PREDICT_FROM = 3_000  # On fewer unknowns, a factorisation for each contact set costs little.
_ROUGH_RTOL = 1e-4  # This is enough to find the next set, while many unknowns change sides.
_FEW_CHANGES = 3  # This few changes of the set may be due to the error of a rough solve.
_UNDECIDED = 0.25  # A violation below this share of the tolerance may be noise, and moves nothing.
_MOST_REFINEMENTS = 50  # This limits the solves on a settled set that fail to reduce the defect.


class Monotone:
    """Algorithm 1 of Alnashri, "A General Error Estimate for Parabolic Variational Inequalities".

    A contact set is a vector of sides: 1 on the lower bound, −1 on the upper, and 0 where free.

    Args:
        options: The user's options, for the KSP.
        predictor: Whether the predictor's iterations may solve large linear systems in its place.
        most_pivots: The single moves to allow against a cycle, in one solve.
    """

    def __init__(
        self, options: Options, predictor: bool = False, most_pivots: float = math.inf
    ) -> None:
        self._most_pivots = most_pivots
        self._inner: Monotone | None = None
        self._options = options
        self._predictor = Predictor() if predictor else None
        self._linear: Condensed | None = None

    def solve_linear(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, sides: Array
    ) -> tuple[Iterate, Work]:
        guard = CycleGuard(problem.operator.matrix.columns, self._most_pivots)
        still_bounded = np.isfinite(np.where(sides > 0, problem.lower, problem.upper))
        sides = np.where(still_bounded, sides, 0)
        iterate, work = first, Work()
        while True:
            for roughly in (True, False):  # only the last set needs all the digits
                iterate, iterations, is_rough = self._solve_on_set(
                    problem, iterate.u, sides, test, roughly
                )
                work = work.plus(Work(linear_solves=int(roughly), inner_iterations=iterations))
                slack = _UNDECIDED * test.tolerance(iterate.size) * problem.shares(iterate.u)
                wanted = next_set(problem, iterate, sides, slack)
                changes = total(problem.operator.comm, (wanted != sides).sum())
                if changes > _FEW_CHANGES or not is_rough:
                    break
            if changes == 0 and test.excess(iterate) <= 1:
                if self._linear:
                    self._options.warn_of_unused(problem.operator.comm)
                return problem.measure(problem.project(iterate.u)), work
            sides = guard.allowed(sides, wanted, changes)

    @property
    def linear_solver(self) -> Monotone:
        if self._inner is None:
            self._inner = Monotone(self._options, self._predictor is not None, FEW_PIVOTS)
        return self._inner

    def solve_nonlinear(
        self, problem: StepProblem, first: Iterate, test: StoppingTest
    ) -> tuple[Iterate, Work]:
        """Solve by a fixed-point iteration whose map is Algorithm 1 on the linearised problem."""
        newton, iterate = Newton(problem, test, self.linear_solver), first
        for steps in range(MAX_STEPS):
            if newton.is_done(iterate):
                return iterate, newton.work._replace(newton_iterations=steps)
            iterate = newton.step(iterate)
        reason = f"the fixed-point iteration did not converge in {MAX_STEPS} steps."
        raise newton.failure(reason, iterate)

    def close(self) -> None:
        for part in (self._linear, self._predictor, self._inner):
            if part:
                part.close()
        self._linear = None

    def _solve_on_set(
        self, problem: Complementarity, u: Array, sides: Array, test: StoppingTest, roughly: bool
    ) -> tuple[Iterate, int, bool]:
        """Solve A u = b outside the contact set, with u = ψ inside it.

        Return u, the inner iterations, and whether u misses the test, as `roughly` allows.
        """
        operator, held = problem.operator, sides != 0
        u = np.where(sides > 0, problem.lower, np.where(held, problem.upper, u))
        large = operator.matrix.columns.total >= _PREDICT_FROM
        if self._predictor and large and operator.relaxes and not test.needs_direct_solve:
            lower, upper = (np.where(held, u, none) for none in (-np.inf, np.inf))
            linear = replace(problem, lower=lower, upper=upper)
            first = linear.measure(u)
            loose = replace(test, rtol=_ROUGH_RTOL, last_defect=first.defect)
            aim = loose if roughly and loose.excess(first) < test.excess(first) else test
            result, work = self._predictor.improve(linear, first, aim)
            if aim.excess(result) <= 1:
                return problem.measure(result.u), work.inner_iterations, test.excess(result) > 1
        if self._linear is None or not self._linear.fits(operator):
            if self._linear:
                self._linear.close()
            self._linear = Condensed(operator, self._options)
        self._linear.begin(operator)
        error = self._linear.solve(problem.measure(u).residual, held)
        return problem.measure(u - error), self._linear.iterations, False


def next_set(
    problem: Complementarity, iterate: Iterate, sides: Array, slack: Array | float
) -> Array:
    """Return the next contact set: violators enter, and wrongly signed multipliers leave."""
    below = iterate.u < problem.lower - slack
    above = iterate.u > problem.upper + slack
    pulled = sides * iterate.residual * problem.operator.reciprocal < -slack
    return np.select([pulled, below, above], [0, 1, -1], sides)


class CycleGuard:
    """Breaks the cycles of Algorithm 1, which need not end unless A is an M-matrix.

    Once a contact set recurs, one unknown is moved at a time, by Murty's least-index rule, until
    fewer unknowns are wrong than ever before. This ends for every positive definite A.
    """

    def __init__(self, layout: Layout, most_pivots: float = math.inf) -> None:
        self._pivots_left = most_pivots
        self._layout = layout
        self._seen = VisitedSets()
        self._fewest = math.inf
        self._cautious = False
        self._solves = 0

    def allowed(self, sides: Array, wanted: Array, changes: float) -> Array:
        """Return the next contact set. `wanted` differs from `sides` in `changes` places."""
        layout = self._layout
        self._solves += 1
        stalled = changes == 0 and self._solves > _MOST_REFINEMENTS + len(self._seen)
        # The paper's bound for an M-matrix is one solve for each unknown and bound.
        if (
            stalled
            or self._pivots_left < 0
            or self._solves >= 2 * (layout.total + _MOST_REFINEMENTS)
        ):
            raise SolveError(f"the contact set did not settle in {self._solves} solves.")
        is_repeat = self._seen.visit(layout, sides) > 1
        self._cautious = (self._cautious or is_repeat) and changes >= self._fewest
        self._fewest = min(self._fewest, changes)
        if not self._cautious:
            return wanted
        self._pivots_left -= 1
        numbers = layout.start + np.arange(len(sides))
        least = reduce(layout.comm, numbers[wanted != sides].min(initial=layout.total), MPI.MIN)
        return np.where(numbers == least, wanted, sides)
