"""A model as a run sees it: one that can also describe its states to the user."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from pvi_dolfinx.models.step import Statistics, Step
from pvi_dolfinx.problem.events import Change
from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.model import Model
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array


class ProblemModel(Model):
    """The model of a user's problem. All methods are collective.

    Attributes:
        changes: The problem's events.
        box: The lower and the upper corner of its domain.
    """

    changes: Sequence[Change]
    box: Array

    @abstractmethod
    def describe(self, state: State, attempt: Attempt | None = None) -> Step:
        """Return the `Step` for a state. It has forces if the attempt that led there is given."""

    @abstractmethod
    def after_event(self, change: Change, state: State) -> Array:
        """Return u after an event. It meets the constraints and the bounds."""

    def begin_run(self) -> None:
        """Take note of what the user has changed since the last run of this model."""

    def publish(self, step: Step) -> None:
        """Leave an accepted step in the user's own objects, if the problem has any."""

    def observers(self) -> list[Controller]:
        """Return new controllers that watch the accepted steps, and warn of what they see."""
        return []

    def step(self, start: State, attempts: Sequence[Attempt], seconds: float) -> Step:
        """Return the `Step` that the attempts led to. Its forces are means over its stages."""
        stages = [attempt for attempt in attempts if attempt.problem]
        step = self.describe(stages[0].state, stages[0])
        for attempt in stages[1:]:
            share = (step.t - start.t) / (attempt.state.t - start.t)
            step = self.describe(attempt.state, attempt).averaged_with(step, share)
        dt = step.t - start.t
        impulse = sum(attempt.plan.impulse for attempt in attempts)
        work = Work(*map(sum, zip(*(attempt.work for attempt in attempts), strict=True)))
        return replace(
            step,
            dt=dt,
            reaction=step.reaction + (impulse / dt if dt else 0.0),
            statistics=Statistics(*work, max(stage.kkt for stage in stages), seconds),
        )
