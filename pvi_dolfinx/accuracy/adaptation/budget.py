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

AFTER_TRANSFER = 2  # times the error in time: what a step may have that sees a change of mesh too
_FLOOR = 0.25  # of the mean of |||u|||² over the run: where u is less, errors count against that
_NOISE = 10  # times the solver's slack: an error of this size in each unknown is not refined for


@dataclass(frozen=True)
class ErrorBudget:
    """The squared errors of an attempt, and those that it may have, for each unit of time.

    Attributes:
        space: The error in space.
        time: The error in time.
        for_space: What the first may be.
        for_time: What the second may be.
    """

    space: float
    time: float
    for_space: float
    for_time: float

    @classmethod
    def of(cls, model: GradientModel, attempt: Attempt, settings: Settings) -> ErrorBudget:
        """Each step meets the tolerance by itself. Collective.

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
    """The energy of the solver's own error. It ends the refinement for a constant u."""
    assert isinstance(attempt.problem, GradientProblem)
    operator = attempt.problem.linear.operator
    trace = total(operator.comm, np.abs(operator.matrix.diagonal).sum())
    return trace * (_NOISE * attempt.state.slack) ** 2
