"""Step sizes for an adaptive run, chosen by the part of its error estimate that is due to time."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from pvi_dolfinx.accuracy.adaptation.budget import AFTER_TRANSFER, ErrorBudget
from pvi_dolfinx.accuracy.estimator import Estimator
from pvi_dolfinx.exceptions import PviError
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stepping.controllers.pace import Pace
from pvi_dolfinx.stepping.controllers.step_size import (
    SHORTEST,
    StepSize,
    Verdict,
    scale_of,
)
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan, Stepper
from pvi_dolfinx.support.communicators import total

_TRIAL_STEPS = 7  # The number of long trial steps is prime, so few loads are periodic with them.
_ROUGH_START = 0.1  # A step from rough data has an error of about (dt/T)^¼, whatever the mesh.


class EnergySteps(StepSize):
    """Controls dt in the energy norm. Its scale is the run's expected RMS value of |||u|||."""

    _OPTION = "adapt"

    def __init__(
        self,
        model: GradientModel,
        stepper: Stepper,
        settings: Settings,
        timelines: Collection[Timeline],
        pace: Pace,
    ) -> None:
        assert settings.adapt and settings.end
        super().__init__(stepper, settings.adapt, settings.order, settings.end, timelines, pace)
        self._model = model
        self._settings = settings
        self._shortest = max(SHORTEST, _ROUGH_START * min(settings.adapt, 0.1) ** 4) * settings.end

    def _judged(self, attempt: Attempt) -> Verdict:
        """Judge the error in time, leniently after a transfer, which leaves the forces unknown."""
        start = attempt.plan.start
        assert attempt.problem is not None
        budget = ErrorBudget.of(self._model, attempt, self._settings)
        error = math.sqrt(budget.time / budget.for_time) if budget.for_time else 0.0
        if total(start.space.layout.comm, np.isnan(start.forces).any()):
            error = min(error, max(error / AFTER_TRANSFER, 1.0))
        order = 1 if attempt.problem.stencil.is_euler else 2
        return Verdict(error, order, scale_of(start))

    def _expected_size(self, start: State) -> float:
        """Return the scale from long trial steps, so a start from rest is not over-resolved."""
        marks = [np.linspace(start.t, self._end, 1 + _TRIAL_STEPS), np.ravel(self._windows)]
        times = np.unique(np.concatenate(marks))
        estimate, state, integral = Estimator(self._model), start.restarted(), 0.0
        with suppress(PviError):
            for t in times[times > start.t].tolist():
                trial = self._stepper.attempt(Plan(start=state, t=t))
                if trial.failure:
                    break
                integral += estimate(trial).norm * (t - state.t)
                state = trial.state.restarted()
        return math.sqrt(integral / self._end)
