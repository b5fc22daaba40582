"""The primal-dual active set method on a sparse factorisation, for small or hard problems.

An iteration holds the unknowns that u − (A u − b)/diag A puts beyond a bound, and solves A u = b
for the others. Its cost does not depend on jumps, anisotropy, advection or the shape of cells.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate, Operator
from pvi_dolfinx.solvers.linear.inactive import InactiveSolver, VisitedSets
from pvi_dolfinx.solvers.options import LinearSolver
from pvi_dolfinx.solvers.predictor.cost_limit import CostLimit
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total

# Costs in sweeps, as measured. Nested dissection takes n, n^(3/2) and n² operations in 1D to 3D.
_FACTORISATION = {1: (4.0, 0.0), 2: (2.5, 0.5), 3: (0.1, 1.0)}  # a factor, and a power of n
_SOLVE = {1: (4.0, 0.0), 2: (0.2, 0.5), 3: (0.7, 0.5)}
_USUAL_FACTORISATIONS = 1.5  # A step is expected to take this many.
_USUAL_SOLVES = 12  # A step is expected to take this many, if old factorisations are reused.
_WORTH_KEEPING = 5  # A factorisation is worth reusing if it costs more than this many solves.
_SMOOTH_FROM = 10_000  # On fewer unknowns, setting up the sweeps costs more than they save.
_FEW_CHANGES = 10  # The plain method settles this many changes of the set in an iteration or two.
_WITHIN_REACH = 1e6  # times the tolerance: a defect that an old factorisation may remove
_MOST_REFINEMENTS = 3  # Rounding errors may call for this many more solves on a settled set.


class ActiveSet:
    """The iteration. While the set still moves, it solves roughly with an old factorisation.

    Attributes:
        cost: The expected cost of a step in sweeps, which is infinite where it cannot be used.
    """

    def __init__(self, operator: Operator) -> None:
        layout = operator.matrix.columns
        waste = math.sqrt(layout.comm.size)  # a factorisation scales worse than sweeps do
        self._factorisation_cost, self._solve_cost = (
            waste * factor * layout.total**power
            for factor, power in (_FACTORISATION[operator.dim], _SOLVE[operator.dim])
        )
        self._smooths = layout.total >= _SMOOTH_FROM and operator.dim > 1
        self._keeps = self._factorisation_cost > _WORTH_KEEPING * self._solve_cost
        self.cost = self._worth(_USUAL_FACTORISATIONS, _USUAL_SOLVES if self._keeps else 2)
        if not LinearSolver.robust(operator).package:
            self.cost = math.inf
        self._solver: InactiveSolver | None = None

    def run(
        self,
        problem: Complementarity,
        first: Iterate,
        test: StoppingTest,
        budget: CostLimit,
        smooth: Callable[[Iterate], Iterate] | None,
    ) -> tuple[bool, Iterate, Work, float]:
        """Return whether it converged within the budget, the last iterate, the work and the cost.

        On a large problem `smooth` moves the contact set locally, for less than a solve costs.
        """
        operator = problem.operator
        if self._solver is None or not self._solver.fits(operator):
            self.close()
            self._solver = InactiveSolver(operator)
        solver = self._solver
        solver.begin(operator)

        def cost() -> float:
            return self._worth(solver.factorisations, solver.iterations)

        # With no bound there is no set to find, and a rough solve helps only near the end.
        is_bounded = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
        is_near = test.excess(first) < _WITHIN_REACH
        tries_old = self._keeps and (total(operator.comm, is_bounded) > 0 or is_near)
        iterate = first
        seen = VisitedSets()
        converged = test.excess(first) <= 1
        count, changes = 0, math.inf
        held, smooths = np.zeros(len(first.u), dtype=bool), self._smooths
        while not converged and not budget.is_spent(cost()):
            before, (held, u) = held, _on_bounds(problem, iterate)
            if smooths and count:  # Sweeps and solves can undo each other's last few changes.
                last_changes, changes = changes, total(operator.comm, (held != before).sum())
                smooths = _FEW_CHANGES < changes < last_changes
            if smooths and smooth:
                iterate = smooth(iterate)
                held, u = _on_bounds(problem, iterate)
            visits = seen.visit(operator.matrix.columns, held)
            if visits > _MOST_REFINEMENTS + 1:  # The method can cycle, unless A is an M-matrix.
                break
            if total(operator.comm, (u != iterate.u).any()):
                iterate = problem.measure(u)
            try:
                error = solver.solve(iterate.residual, held, roughly=tries_old and visits == 1)
            except SolveError:  # The matrix is singular on this set.
                break
            count += 1
            iterate = problem.measure(iterate.u - error)
            converged = test.excess(iterate) <= 1
        if total(operator.comm, ((iterate.u < problem.lower) | (iterate.u > problem.upper)).any()):
            iterate = problem.measure(problem.project(iterate.u))
        work = Work(linear_solves=count, inner_iterations=solver.iterations)
        return test.excess(iterate) <= 1, iterate, work, cost()

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
            self._solver = None

    def _worth(self, factorisations: float, solves: float) -> float:
        return factorisations * self._factorisation_cost + solves * self._solve_cost


def _on_bounds(problem: Complementarity, iterate: Iterate) -> tuple[Array, Array]:
    """Return the unknowns to hold, and u with these unknowns moved onto their bounds."""
    trial = iterate.u - iterate.residual * problem.operator.reciprocal
    clipped = problem.project(trial)
    held = (trial <= problem.lower) | (trial >= problem.upper)
    return held, np.where(held, clipped, iterate.u)
