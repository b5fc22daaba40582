"""Steady problems in which only a bound fixes the level of u on a piece. Collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.solvers.base import LinearStepSolver, Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.linear.graphs import greatest_connected
from pvi_dolfinx.solvers.stopping import RTOL, StoppingTest
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total

_SPRING = 1e-4  # The springs have this share of the stiffness of the smoothest non-constant mode.
_SETTLINGS = 4  # Each solve takes four digits off the springs' pull, so four leave round-off.
_NO_FORCE = 1e-9  # A contact force below this share of the springs' greatest pull is round-off.


def settle(
    problem: Complementarity, floating: Array, solver: LinearStepSolver, first: Iterate
) -> tuple[Iterate, Work]:
    """Return an iterate with the right contact set, on which the singular matrix becomes regular.

    Weak springs tie the floating unknowns to a level beyond their bound, and then again and again
    to the last solution: the proximal point method. If the load presses a piece on a bound, it
    stays there. Otherwise it lifts off, and the problem is refused.
    """
    operator = problem.operator
    A = operator.matrix
    lowest = -greatest_connected(
        A, np.where(np.isfinite(problem.lower), -problem.lower, -np.inf), floating
    )
    highest = greatest_connected(
        A, np.where(np.isfinite(problem.upper), problem.upper, -np.inf), floating
    )
    anchor = np.where(floating, np.where(np.isfinite(lowest), lowest, highest), 0)
    if total(operator.comm, not np.isfinite(anchor).all()):
        raise _singular("and no bound holds it either")

    springs = floating * (_SPRING / operator.dominance) / operator.reciprocal
    tied = replace(operator, matrix=A.plus_diagonal(springs))
    iterate, work, greatest_pull = first, Work(), 0.0
    for _ in range(_SETTLINGS):
        step = replace(problem, operator=tied, b=problem.b + springs * anchor)
        test, iterate = StoppingTest.start(step, iterate.u, np.zeros(len(anchor)), RTOL)
        iterate, spent = solver.solve_linear(
            step, iterate, test, np.sign(iterate.residual) * _on_bound(step, iterate)
        )
        greatest_pull = max(greatest_pull, largest(operator.comm, springs * (iterate.u - anchor)))
        anchor, work = iterate.u, work.plus(spent)

    forces = abs(iterate.residual) * _on_bound(problem, iterate)
    noise = _NO_FORCE * max(greatest_pull, largest(operator.comm, problem.b))
    if reduce(operator.comm, (floating & (greatest_connected(A, forces, floating) <= noise)).any()):
        raise _singular("and the load, taken over all of it, does not press it on its bound")
    return problem.measure(iterate.u), work


def _on_bound(problem: Complementarity, iterate: Iterate) -> Array:
    return (iterate.u <= problem.lower) | (iterate.u >= problem.upper)


def _singular(reason: str) -> InputError:
    return InputError(
        "the steady problem is singular: on the domain, or a separate piece of it, only flux and "
        f"periodic conditions hold, which leave the level of u open, {reason}. Add a Dirichlet or "
        "Robin condition or a positive reaction, or give a final_time."
    )
