"""A step's problem solved by any solver, and the result checked outside that solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pvi_dolfinx.solvers import newton
from pvi_dolfinx.solvers.base import LinearStepSolver, StepSolver, Work
from pvi_dolfinx.solvers.contact import contact_sides, sides_within
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.linear.floating import settle
from pvi_dolfinx.solvers.problem import StepProblem
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

_ROUGHLY = 1e-5  # the tolerance for a first guess


class Start(NamedTuple):
    """What is known of the solution beforehand.

    Attributes:
        guess: A guess at it.
        last: The solution of the last step.
        sides: The contact sets of the last step: 1 on the lower bound, −1 on the upper.
        initial_size: The size of the run's initial value.
        is_blind: Whether the guess is arbitrary, so that the problem should find a better one.
    """

    guess: Array
    last: Array
    sides: Array
    initial_size: float = 0.0
    is_blind: bool = False


class Solved(NamedTuple):
    """The solution of a step's problem.

    Attributes:
        iterate: The solution, with its residual.
        sides: Its contact sets.
        slack: The gap to a bound that the tolerance leaves undecided.
        kkt: Its relative error, as the check measured it.
        work: What the solver took.
    """

    iterate: Iterate
    sides: Array
    slack: float
    kkt: float
    work: Work


def solve(problem: StepProblem, solver: StepSolver, start: Start, rtol: float) -> Solved:
    """Return the solution to a relative tolerance, or raise a SolveError. Collective."""
    solve_kind = _solve_affine if problem.is_affine else _solve_nonlinear
    iterate, test, work = solve_kind(problem, solver, start, rtol)
    kkt = test.check(iterate)
    problem.check(iterate.u)
    slack = test.slack(iterate)
    linear = iterate.linearised or test.problem
    operator = linear.operator
    if problem.degenerates or operator.needs_factors or operator.matrix.components:
        # There is no maximum principle to go by.
        slacks = slack * linear.shares(iterate.u)
        sides = sides_within(iterate.u, problem.lower, problem.upper, slacks)
        slack = float(reduce(problem.comm, np.min(slacks, initial=slack), MPI.MIN))
    else:
        sides = contact_sides(linear, iterate, slack)
    return Solved(iterate, sides, slack, kkt, work)


def _solve_affine(
    problem: StepProblem, solver: StepSolver, start: Start, rtol: float
) -> tuple[Iterate, StoppingTest, Work]:
    linear = problem.linearised(start.guess)
    test, first = StoppingTest.start(linear, start.guess, start.last, rtol, problem.least_size)
    iterate, work = _solve_linear(linear, problem.floating, solver, first, test, start.sides)
    return iterate, test, work


def _solve_nonlinear(
    problem: StepProblem, solver: StepSolver, start: Start, rtol: float
) -> tuple[Iterate, StoppingTest, Work]:
    guess, last, work = start.guess, start.last, Work()

    def solve_roughly(linear: Complementarity, v: Array) -> Array:
        nonlocal work
        test, first = StoppingTest.start(linear, v, v, _ROUGHLY, problem.least_size)
        inner = solver.linear_solver
        result, spent = _solve_linear(linear, problem.floating, inner, first, test, 0 * v)
        work = work.plus(spent._replace(newton_iterations=0))
        return result.u

    if start.is_blind:
        guess = last = problem.first_guess(guess, solve_roughly)
    test, iterate = newton.start(problem, guess, last, rtol, start.initial_size)
    if problem.layout.total:
        iterate, spent = solver.solve_nonlinear(problem, iterate, test)
        work = work.plus(spent)
    return iterate, test, work


def _solve_linear(
    problem: Complementarity,
    floating: Array | None,
    solver: LinearStepSolver,
    first: Iterate,
    test: StoppingTest,
    sides: Array,
) -> tuple[Iterate, Work]:
    """Solve a linear problem, whose floating pieces are first settled on their bounds."""
    work = Work()
    if floating is not None:
        first, work = settle(problem, floating, solver, first)
        sides = sides_within(first.u, problem.lower, problem.upper, 0.0)
    if not problem.operator.matrix.columns.total:
        return first, work
    iterate, spent = solver.solve_linear(problem, first, test, sides)
    return iterate, work.plus(spent)
