"""The first iterate for SNES, by whichever of three iterations has been the cheapest."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate, Operator
from pvi_dolfinx.solvers.predictor.active_set import ActiveSet
from pvi_dolfinx.solvers.predictor.conjugate import SWEEPS_PER_CYCLE, ProjectedCG
from pvi_dolfinx.solvers.predictor.correction import PIPELINE_DEPTH, Correction
from pvi_dolfinx.solvers.predictor.cost_limit import CostLimit
from pvi_dolfinx.solvers.predictor.multigrid import Hierarchy
from pvi_dolfinx.solvers.predictor.relaxation import ProjectedSOR, usual_sweeps
from pvi_dolfinx.solvers.predictor.sell import FilteredMatrix
from pvi_dolfinx.solvers.predictor.workspace import CGWorkspace
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total

# Costs, in sweeps
_USUAL_CYCLES = 32  # A step is expected to take this many V-cycles, until one has been counted.
_SWEEPS_PER_MATRIX = 40  # packing a new matrix for the sweeps
_SWEEPS_PER_ORDERING = 100  # colouring and layering the first matrix
_COLD_ACTIVE_SETS = 3  # A cold start costs this factor more, as contact moves a layer an iteration.
_FAILURE = 10  # After a failure, an iteration is expected to cost this factor more on a new matrix.

_SMOOTHING_RUNS = 10  # This many pipelines of sweeps cost about one triangular solve.
_SMOOTHING_OMEGA = 1.7  # This ω is the best for errors that are some ten cells wide.

# On a regular grid and a long step, most entries come from the mass matrix alone, and are below
# this share of the diagonal. Under a contrast, such entries may be all that couples two unknowns.
_NEGLIGIBLE = 5e-4
_LOW_CONTRAST = 10
# The logarithms of the factors by which a matrix may change and keep its hierarchy and its ω.
_DIAGONAL_DRIFT = 0.5
_DOMINANCE_DRIFT = 0.25

Outcome = tuple[bool, Iterate, Work, float]  # whether it converged, where, its work and its cost


class Predictor:
    """Chooses among projected SOR, projected conjugate gradients and the active set method.

    The iteration that is expected to be the cheapest runs until it has spent more than the next
    would. If it fails, it is not tried again on a similar matrix, and SNES finishes what is left.
    Costs are counted in sweeps and never timed, so that runs repeat exactly.
    """

    def __init__(self) -> None:
        # These belong to the present matrix.
        self._operator: Operator | None = None
        self._filtered: FilteredMatrix | None = None
        self._correction: Correction | None = None
        self._cg: ProjectedCG | None = None
        # These are kept while matrices stay similar to the one with this diagonal.
        self._diagonal: Array = np.zeros(0)
        self._dominance = 1.0
        self._sor: ProjectedSOR | None = None
        self._hierarchy: Hierarchy | None = None
        self._costs: dict[str, float] = {}
        # These are kept for the whole run.
        self._active_set: ActiveSet | None = None
        self._cost_corrections: dict[str, float] = {}  # measured costs over first guesses
        self._first_costs: dict[str, float] = {}

    def improve(
        self, problem: Complementarity, first: Iterate, test: StoppingTest
    ) -> tuple[Iterate, Work]:
        """Return an iterate that meets the test, or else the best that it found. Collective."""
        if problem.operator.needs_factors:
            self._active_set = self._active_set or ActiveSet(problem.operator)
            return self._active_set.run(problem, first, test, CostLimit(), None)[1:3]
        is_cold = self._operator is None  # the first step has no guess, and says little of others
        packing = 0
        if problem.operator is not self._operator:
            packing = _SWEEPS_PER_MATRIX + (self._filtered is None) * _SWEEPS_PER_ORDERING
            self._adopt(problem.operator)
        runs = {"sor": self._run_sor, "cg": self._run_cg, "active set": self._run_active_set}
        best, work = first, Work()
        while True:
            costs = {name: cost + packing for name, cost in self._costs.items()}
            costs["active set"] = self._costs["active set"] * (_COLD_ACTIVE_SETS if is_cold else 1)
            name, rival, _ = sorted(costs, key=costs.__getitem__)
            if costs[name] == math.inf:
                return best, work
            budget = CostLimit(costs[rival], test.excess(best), whole=not work.linear_solves)
            converged, result, spent, cost = runs[name](problem, best, test, budget)
            if not converged:
                self._expect(name, budget.forecast or math.inf)
            elif cost and budget.whole and not is_cold:
                self._expect(name, (self._costs[name] + cost) / 2)
            work = work.plus(spent)
            if converged:
                return result, work
            if result.defect < best.defect or (budget.forecast and result.defect < math.inf):
                best = result

    def close(self) -> None:
        if self._active_set:
            self._active_set.close()

    def _expect(self, name: str, cost: float) -> None:
        self._costs[name] = cost
        correction = cost / self._first_costs[name] if cost < math.inf else _FAILURE
        self._cost_corrections[name] = correction
        if name == "cg" and "sor" not in self._cost_corrections:
            # Whatever slows a V-cycle down also slows the sweeps that it is made of.
            self._costs["sor"] = self._first_costs["sor"] * max(correction, 1.0)

    def _run_sor(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, budget: CostLimit
    ) -> Outcome:
        self._correction = self._correction or Correction(self._packed(problem.operator))
        self._sor = self._sor or ProjectedSOR(problem.operator)
        converged, result, sweeps = self._sor.run(self._correction, problem, first, test, budget)
        return converged, result, Work(linear_solves=1, inner_iterations=sweeps), sweeps

    def _run_cg(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, budget: CostLimit
    ) -> Outcome:
        if self._cg is None:
            workspace = CGWorkspace(problem.operator, self._packed(problem.operator))
            self._hierarchy = self._hierarchy or Hierarchy(workspace.A, problem.operator.matrix)
            self._cg = ProjectedCG(workspace, self._hierarchy)
        converged, result, work = self._cg.run(problem, first, test, budget)
        return converged, result, work, SWEEPS_PER_CYCLE * work.inner_iterations

    def _run_active_set(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, budget: CostLimit
    ) -> Outcome:
        assert self._active_set is not None
        return self._active_set.run(problem, first, test, budget, partial(self._smooth, problem))

    def _smooth(self, problem: Complementarity, iterate: Iterate) -> Iterate:
        """Return the iterate after a few projected sweeps, or unchanged if they diverge."""
        correction = self._correction = self._correction or Correction(
            self._packed(problem.operator)
        )
        correction.begin(problem, problem.measure(problem.project(iterate.u)))
        omega = _SMOOTHING_OMEGA if problem.operator.symmetric else 1.0
        changes = [correction.sweep(PIPELINE_DEPTH, omega)[0][-1] for _ in range(_SMOOTHING_RUNS)]
        return problem.measure(correction.corrected()) if changes[-1] <= changes[0] else iterate

    def _packed(self, operator: Operator) -> FilteredMatrix:
        """Return the matrix for the sweeps, and drop the hierarchy if their order has changed."""
        old = self._filtered
        if old is None or old.matrix is not operator.matrix:
            negligible = _NEGLIGIBLE if operator.contrast < _LOW_CONTRAST else 0.0
            self._filtered = FilteredMatrix(operator.matrix, negligible, old)
            if old is None or old.ordering is not self._filtered.ordering:
                self._hierarchy = None
        assert self._filtered is not None
        return self._filtered

    def _adopt(self, operator: Operator) -> None:
        """Take a new matrix. If it resembles the old one, keep the hierarchy, ω and the costs."""
        self._correction = None
        self._cg = None
        self._active_set = self._active_set or ActiveSet(operator)
        diagonal = operator.matrix.diagonal * operator.scale
        alike = (
            self._operator is not None
            and abs(math.log(operator.dominance / self._dominance)) < _DOMINANCE_DRIFT
            and bool((abs(np.log(diagonal / self._diagonal)) < _DIAGONAL_DRIFT).all())
        )
        if total(operator.comm, not alike):
            self._diagonal = diagonal
            self._dominance = operator.dominance
            self._sor = None
            self._hierarchy = None
            self._first_costs = {
                "sor": usual_sweeps(operator),
                "cg": SWEEPS_PER_CYCLE * _USUAL_CYCLES,
                "active set": self._active_set.cost,
            }
            self._costs = {
                name: cost * self._cost_corrections.get(name, 1.0)
                for name, cost in self._first_costs.items()
            }
        self._operator = operator
