"""The one time loop, for every model. All functions are collective.

A steady problem is one step. A controller that rejects an attempt may move the driver to another
mesh.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan, Stepper


class Steering(Protocol):
    """The stepper and the controllers of a run, on its present mesh."""

    stepper: Stepper
    controllers: Sequence[Controller]


def loop(driver: Steering, state: State) -> Iterator[list[Attempt]]:
    """Yield the attempts of each step after `state`, until a controller ends the run."""
    while not any(controller.finished(state) for controller in driver.controllers):
        attempts = advance(driver, state)
        state = attempts[-1].state
        yield attempts
    for controller in driver.controllers:
        controller.end(state)


def advance(driver: Steering, state: State) -> list[Attempt]:
    """Return the attempts up to the next level that the user sees, rejected ones included."""
    attempts = [try_step(driver, state)]
    while not (attempts[-1].problem and attempts[-1].plan.shown):
        attempts.append(try_step(driver, attempts[-1].state))
    return attempts


def try_step(driver: Steering, state: State) -> Attempt:
    """Let the controllers plan a step, the stepper take it, and the controllers judge it."""
    plan = Plan(start=state)
    for controller in driver.controllers:
        plan = controller.plan(plan)
    attempt = driver.stepper.attempt(plan)
    for controller in driver.controllers:
        if attempt.failure:
            attempt = controller.recover(attempt)
        elif attempt.problem:
            attempt = controller.review(attempt)
    if attempt.failure:
        raise attempt.failure
    return attempt
