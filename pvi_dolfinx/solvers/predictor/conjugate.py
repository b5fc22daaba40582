"""Projected conjugate gradients with a multigrid preconditioner, for long steps and cold starts.

They minimise the energy ½ x·A x − b·x between the bounds. An iteration *holds* the unknowns that
the residual r = A x − b presses against a bound, and on the others takes

    z = V r,   p ← z − (z·A p / p·A p) p,   α = p·r / p·A p,   x ← clip(x − α p),

where V is one V-cycle. We call p·A p the *curvature* along p, and p·r the *slope*. The contact set
is chosen afresh on every iteration, without a restart, so it settles while the error is still
large and the whole costs little more than one linear solve.

Under advection there is no energy, and conjugate directions may stall. So p = z whenever A has
shown itself far from symmetric on the last two directions.

Constants without a derivation are empirical: they set the cost, and never the result, which the
stopping test decides.
"""

from __future__ import annotations

import math

import numpy as np

from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.predictor.cost_limit import CostLimit
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.multigrid import Hierarchy, VCycle
from pvi_dolfinx.solvers.predictor.workspace import CGWorkspace
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce, total

SWEEPS_PER_CYCLE = 16  # the cost of an iteration, with its V-cycle
_CONTACT_SPRING = 0.3  # On coarse levels, contact is a spring with this share of the diagonal.
_ASYMMETRY = 0.1  # |p·A q − q·A p| / √(p·A p q·A q), from which conjugating p and q does harm
_PATIENCE = 60  # The defect must halve within this many iterations.

# A guess is poor, so that its contact set may have far to go, if its defect exceeds both of these.
_POOR_SHARE = 0.03  # Above this share of the last level's defect, extrapolation has gained little.
_POOR_EXCESS = 1e4  # Above this many times the tolerance, many iterations are still to come.

# Springs of share s of the diagonal act over 1/√s cells, and the domain has √dominance.
_STIFFENING = 4  # Each stage stiffens the springs by this factor, which halves their reach.
_HARD_SPRING = 0.5  # A spring of this share reaches about one cell, as the obstacle does.


class ProjectedCG:
    """The iteration for one matrix, on the vectors of a workspace. All calls are collective."""

    def __init__(self, workspace: CGWorkspace, hierarchy: Hierarchy) -> None:
        self._workspace = workspace
        A, x, r = workspace.A, workspace.x, workspace.r
        self._p = p = A.ordering.vector()
        self._Ap = Ap = np.zeros(A.n)
        self._weights = w = np.zeros(A.n)  # 1 / diag A, or 0 for a held unknown
        self._cycle = VCycle(A, hierarchy, w, r)
        z = self._cycle.x
        self._nearly_symmetric = True  # whether A was so on the last two directions

        k = kernels()
        bounds = workspace.lower, workspace.upper
        self._multiply = k.multiply.bind(A.n, *A.L, *A.U, A.diagonal, p, Ap)
        self._z_dot_Ap = k.inner.bind(A.n, z, Ap)
        self._p_dot_Ap = k.inner.bind(A.n, p, Ap)
        self._p_dot_r = k.inner.bind(A.n, p, r)
        self._update_held = k.update_held.bind(A.n, workspace.inverse_diagonal, *bounds, x, r, w)
        self._update_direction = k.update_direction.bind(A.n, w, z, p)
        self._clip_direction = k.clip_direction.bind(A.n, *bounds, x, p)
        self._descend = k.descend.bind(A.n, *bounds, p, Ap, x, r)

    def run(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, budget: CostLimit
    ) -> tuple[bool, Iterate, Work]:
        """Return whether it converged within the budget, the last iterate, and the work."""
        workspace = self._workspace
        workspace.load(problem, first, test)
        defect = workspace.excess() * workspace.tolerance
        poor = defect > max(_POOR_SHARE * test.last_defect, _POOR_EXCESS * workspace.tolerance)
        work = self._penalty_continuation() if poor else Work()
        converged, iterations = self._iterate(budget)
        if not converged:
            workspace.rebase()
        work = work.plus(Work(linear_solves=1, inner_iterations=iterations))
        return converged, workspace.measured, work

    def _iterate(self, budget: CostLimit) -> tuple[bool, int]:
        """Return whether it converged, and the iterations taken."""
        workspace = self._workspace
        count = 0
        deadline = _PATIENCE
        best_excess = math.inf
        rebased_excess = workspace.excess()
        curvature = math.inf  # so that the first direction is z alone
        self._weights[:] = -1  # so that the first held set counts as new
        while count < deadline and math.isfinite(excess := workspace.excess()):
            if excess <= max(1, workspace.A.accuracy * rebased_excess):
                workspace.rebase()
                if (rebased_excess := workspace.excess()) <= 1:
                    return True, count
            if budget.is_spent(SWEEPS_PER_CYCLE * count, min(excess, best_excess)):
                break
            if excess < best_excess / 2:
                best_excess = excess
                deadline = count + _PATIENCE
            if total(workspace.comm, self._update_held()):
                held = self._weights == 0
                self._cycle.set_springs(held * (_CONTACT_SPRING * workspace.A.diagonal))
            count += 1
            curvature, slope = self._next_direction(curvature)
            if not curvature > 0 or not slope:
                break
            curvature = self._projected_step(curvature, slope)
        return False, count

    def _projected_step(self, curvature: float, slope: float) -> float:
        """Move x along p, which the bounds may cut short, and return the curvature along that p."""
        step = best_step = slope / curvature
        if total(self._workspace.comm, self._clip_direction(step)):
            curvature, slope = self._curvature_and_slope()
            best_step = slope / curvature if curvature > 0 else 0.0
        if best_step / step >= 0.5:  # a quadratic falls as far as twice the way to its minimum
            self._descend(step)
            return curvature
        # The bounds have spoilt the direction: go as far as helps, and repair x by a sweep.
        self._descend(best_step if best_step / step > 0 else 0.0)
        self._workspace.sweep()
        return curvature or math.inf

    def _penalty_continuation(self) -> Work:
        """Replace the obstacle by springs, and stiffen them stage by stage.

        A stage adds ½ Σ s A_ii (x_i − clip(x_i))² to the energy. A hard obstacle lets go of one
        layer of unknowns an iteration. Soft springs let go over their whole reach, so the free
        boundary gets anywhere in logarithmically many stages.
        """
        workspace = self._workspace
        diagonal = workspace.A.diagonal
        x = workspace.x[: workspace.A.n]
        lower, upper = workspace.lower, workspace.upper
        work = Work()
        bounded = (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)
        if not total(workspace.comm, bounded.any()):
            return work
        share = _STIFFENING / workspace.operator.dominance
        while share < _HARD_SPRING:
            springs = ((x <= lower) | (x >= upper)) * (share * diagonal)
            workspace.r += springs * (x - np.clip(x, lower, upper))
            np.divide(1, diagonal + springs, out=self._weights)
            self._cycle.set_springs(springs)
            # One cycle moves the free boundary by the springs' reach.
            curvature, slope = self._next_direction(math.inf, springs)
            if curvature > 0:
                x -= slope / curvature * self._p[: len(x)]
            workspace.update_residual()
            share *= _STIFFENING
            work = work.plus(Work(linear_solves=1, inner_iterations=1))
        workspace.project()
        workspace.rebase()
        return work

    def _next_direction(
        self, last_curvature: float, springs: Array | None = None
    ) -> tuple[float, float]:
        """Make p conjugate to the last direction q, and return its curvature and slope."""
        self._cycle()
        comm = self._workspace.comm
        watched = not self._workspace.operator.symmetric and last_curvature < math.inf
        q = self._p.copy() if watched else None
        conjugate = not watched or self._nearly_symmetric
        self._update_direction(-total(comm, self._z_dot_Ap()) / last_curvature if conjugate else 0)
        if q is None:
            self._nearly_symmetric = True
            return self._curvature_and_slope(springs)
        p_dot_Aq = self._p_dot_Ap()  # since A p is not yet renewed
        curvature, slope = self._curvature_and_slope(springs)
        skew = total(comm, p_dot_Aq - kernels().inner(len(self._Ap), q, self._Ap))
        self._nearly_symmetric = skew * skew < _ASYMMETRY**2 * curvature * last_curvature
        return curvature, slope

    def _curvature_and_slope(self, springs: Array | None = None) -> tuple[float, float]:
        """Compute A p, with any springs on the diagonal, and return p·A p and p·r."""
        self._workspace.A.layout.forward(self._p)
        self._multiply()
        if springs is not None:
            self._Ap += springs * self._p[: len(springs)]
        products = [self._p_dot_Ap(), self._p_dot_r()]
        curvature, slope = reduce(self._workspace.comm, products).tolist()
        return curvature, slope
