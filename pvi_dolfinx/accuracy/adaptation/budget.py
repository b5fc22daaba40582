"""How an adaptive run shares its tolerance out over time, and between space and time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.models.gradient.problem import GradientProblem
from pvi_dolfinx.stepping.controllers.step_size import scale_of
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.communicators import total

AFTER_TRANSFER = 2  # The first step on a new mesh may have this many times the error in time.
_FLOOR = 0.25  # Errors are measured against at least this share of the run's mean |||u|||².
_NOISE = 10  # An error of this many times the solver's slack in each unknown causes no refinement.


@dataclass(frozen=True)
class ErrorBudget:
    """The squared errors of an attempt, and their allowances, for each unit of time.

    Attributes:
        space: The error in space.
        time: The error in time.
        for_space: The allowance for the error in space.
        for_time: The allowance for the error in time.
    """

    space: float
    time: float
    for_space: float
    for_time: float

    @classmethod
    def of(cls, model: GradientModel, attempt: Attempt, settings: Settings) -> ErrorBudget:
        """Return the budget under which each step meets the tolerance by itself. Collective.

        The cost grows like space^(−d/2) time^(−1/2), which is least if they share as d to 1.
        """
        estimate, start, tolerance = attempt.estimate, attempt.plan.start, settings.adapt
        assert estimate and start.estimate and tolerance
        rates = estimate.rates
        space = max(rates.absolute**2 - estimate.time, 0.0)
        # The relative estimate is over a lower bound of |||u|||, which is less by the `reach`.
        share_in_reach = rates.reach / (rates.absolute or 1.0)
        relative = tolerance / (1 + tolerance * share_in_reach)
        if settings.end is None:
            return cls(space, 0.0, relative**2 * rates.centre + _noise(attempt), 0.0)
        expected = scale_of(start) ** 2 if settings.adapts_steps else 0.0
        mean = max(start.estimate.sums.centre / settings.end, expected)
        allowed = relative**2 * max(rates.centre, _FLOOR * mean) + _noise(attempt)
        d = model.D.mesh.dim
        return cls(space, estimate.time, allowed * d / (d + 1), allowed / (d + 1))


def _noise(attempt: Attempt) -> float:
    """Return the energy of the solver's own error, which stops refinement for a constant u."""
    assert isinstance(attempt.problem, GradientProblem)
    operator = attempt.problem.linear.operator
    trace = total(operator.comm, np.abs(operator.matrix.diagonal).sum())
    return trace * (_NOISE * attempt.state.slack) ** 2
