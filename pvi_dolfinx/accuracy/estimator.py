"""The error estimate of each step, guaranteed where possible, and the controllers that sum it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pvi_dolfinx.accuracy.bound.bound import Bound
from pvi_dolfinx.accuracy.bound.potential import Potentials
from pvi_dolfinx.accuracy.indicator import Indicator
from pvi_dolfinx.accuracy.layers import Layers
from pvi_dolfinx.accuracy.samples import Samples, order_of
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.problem.term import Term
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.estimates import ErrorSums, RunEstimate, StepEstimate
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce, total

_UNSETTLED = 3  # This many steps after a start or a change of mesh are unlike later ones.
# An estimate lasts at most this many steps, as data may change while u does not.
_LONGEST_KEPT = 16


class Estimator:
    """Estimates the error of any step of one model. All calls are collective."""

    def __init__(self, model: GradientModel) -> None:
        self._model = model
        self._samples = Samples(model)
        self._lasting_reason = _outside_the_theory(model)

    def __call__(self, attempt: Attempt) -> StepEstimate:
        """Return the estimate for a solved attempt."""
        assert attempt.problem is not None and attempt.solution is not None
        plan, stencil = attempt.plan, self._model.equation.timing(attempt.problem.stencil)
        if reason := self._lasting_reason or self._reason(plan.start, stencil):
            u = attempt.solution.values[0]
            estimate = self._indicator(plan.start, u, stencil, reason)
            return self._layers.raised(estimate, u, stencil.t)
        return self._bound(plan.start, attempt.solution, stencil, plan.cuts)

    def recorded(self, attempt: Attempt, estimate: StepEstimate) -> Attempt:
        """Return the attempt with its estimate, which is added to the sums of its state."""
        assert attempt.problem is not None
        start, dt = attempt.plan.start, attempt.problem.stencil.dt
        so_far = start.estimate or RunEstimate()
        if dt and start.t == 0 and estimate.guaranteed:
            so_far = RunEstimate(ErrorSums(gap=self._bound.initial_error(start) / 2))
        state = attempt.state.with_estimate(so_far.after(estimate, dt))
        return replace(attempt, state=state, estimate=estimate)

    def _reason(self, start: State, stencil: Stencil) -> str:
        """Return why this step has no guaranteed bound, or "" if it has one."""
        if stencil.dt and start.estimate and start.estimate.reason:
            return start.estimate.reason  # The guarantee is lost already, so use the indicator.
        if stencil.dt and not stencil.is_euler:
            return "the time scheme is not implicit Euler"
        for t in (start.t, start.t + stencil.dt / 2, stencil.t) if stencil.dt else (stencil.t,):
            if self._samples.diffusion(t).vanishes:
                return "the diffusion vanishes somewhere"
            if not self._potentials.is_continuous(t):
                return "the obstacle jumps, or is too narrow for the mesh"
        return ""

    @cached_property
    def _potentials(self) -> Potentials:
        return Potentials(self._model, self._samples)

    @cached_property
    def _bound(self) -> Bound:
        return Bound(self._model, self._samples, self._potentials)

    @cached_property
    def _indicator(self) -> Indicator:
        return Indicator(self._model, self._samples)

    @cached_property
    def _layers(self) -> Layers:
        return Layers(self._model, self._samples)


def _is_covered(term: Term, problem: ObstacleProblem) -> bool:
    """Return whether the bound covers a term. It reads the problem's data, so no user's term is."""
    return term.covered_by_error_bound and term not in problem.own_terms


def _outside_the_theory(model: GradientModel) -> str:
    """Return why no step has a guarantee, or "" for diffusion above an obstacle with u = g."""
    problem, boundaries, D = model.problem, model.boundaries, model.D
    if order_of(D) > 1:
        return f"the method {D.name} is of higher order"
    others = boundaries.faces.inside | ~boundaries.fixed_faces
    has_others = total(D.mesh.comm, others.any()) > 0 or bool(
        boundaries.pins or boundaries.signorini
    )
    equation = model.equation
    terms = [*equation.lower_order, *problem.own_terms]
    present = {
        "an upper obstacle": "upper_obstacle" in problem.fields,
        **{term.name: True for term in terms if not _is_covered(term, problem)},
        "data that depend on u": any(f.nonlinear for i in equation.integrals for f in i.fields),
        "an obstacle on a part of the domain": problem.obstacle_where is not None,
        "an obstacle with a ridge along faces": any(
            o.has_ridges for o in model.convex_set.obstacles
        ),
        "curved coordinates": D.coordinate_system.power > 0,
        "diffusion in non-divergence form": not problem.divergence_form,
        "events": bool(problem.changes),
        "a point source": bool(problem.wells or boundaries.wells),
        "conditions other than Dirichlet's on the boundary": has_others,
    }
    found = [name for name, has in present.items() if has]
    return f"the problem has {' and '.join(found)}" if found else ""


class Estimating(Controller):
    """Estimates the error of each attempt, for the user and for later controllers."""

    def __init__(self, model: GradientModel) -> None:
        self._estimator = Estimator(model)

    def begin(self, state: State) -> State:
        if state.estimate:
            return state
        reason = f"the run made no estimate before t = {state.t:g}" if state.t > 0 else ""
        return state.with_estimate(RunEstimate(reason=reason))

    def review(self, attempt: Attempt) -> Attempt:
        return self._estimator.recorded(attempt, self._estimator(attempt))


class SparseEstimating(Estimating):
    """Reuses an estimate for the next steps, until u has changed by a share of its range.

    An adaptive run with given steps may take far shorter steps than its tolerance needs. Such a
    step costs less than its estimate would, and a new estimate would tell nothing new about the
    mesh.
    """

    def __init__(self, model: GradientModel, share: float) -> None:
        super().__init__(model)
        self._share = share
        self._last: tuple[Array, StepEstimate] | None = None
        self._steps = 0  # since the last start, or the change of mesh
        self._age = 0

    def review(self, attempt: Attempt) -> Attempt:
        u = attempt.state.values[0]
        self._steps = 0 if len(attempt.plan.start.times) == 1 else self._steps + 1
        self._age += 1
        is_due = self._steps <= _UNSETTLED or self._age > _LONGEST_KEPT
        if self._last is None or is_due or self._has_changed(u, self._last[0], attempt):
            self._last, self._age = (u, self._estimator(attempt)), 0
        return self._estimator.recorded(attempt, self._last[1])

    def _has_changed(self, u: Array, before: Array, attempt: Attempt) -> bool:
        extremes = [v.max(initial=-np.inf) for v in (abs(u - before), u, -u)]
        change, top, depth = reduce(attempt.state.space.layout.comm, extremes, MPI.MAX)
        return bool(change > self._share * (top + depth) / 2)
