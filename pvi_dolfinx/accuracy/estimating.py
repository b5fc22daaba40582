"""The estimate of the error, kept up over a run."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.accuracy.estimator import Estimator
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.estimates import RunEstimate, StepEstimate
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

_UNSETTLED = 3  # steps after a start or a change of mesh, which are unlike those that follow
_LONGEST_KEPT = 16  # steps, since data may change in a way that u on this mesh does not show


class Estimating(Controller):
    """Estimates each attempt, for the user and for the controllers that come after it."""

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
    """Lets an estimate stand for the next steps, until u has changed by a share of its range.

    An adaptive run with given steps may take far shorter ones than its tolerance needs. Each then
    costs less than its estimate would, and adds nothing to what is known of the mesh.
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
