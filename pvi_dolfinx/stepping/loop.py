"""The one time loop, for every method. All is collective.

A steady problem is one step. A controller that rejects a try may move the driver to another mesh.
"""

from __future__ import annotations

from collections.abc import Iterator

from pvi_dolfinx.models.gradient.step import Tally
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.runs.driver import Driver
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan


def loop(driver: Driver, state: State) -> Iterator[Step]:
    """The steps after `state`, until a controller ends the run."""
    while not any(controller.finished(state) for controller in driver.controllers):
        step = advance(driver, state)
        state = step.state
        yield step


def advance(driver: Driver, state: State) -> Step:
    """The next step that the user sees, after any rejected tries and stages on the way."""
    tally = Tally(state)
    while not tally.complete:
        attempt = try_step(driver, state)
        tally.add(driver.stepper.system, attempt)
        state = attempt.state
    return tally.step()


def try_step(driver: Driver, state: State) -> Attempt:
    """The controllers plan a step, the stepper takes it, and the controllers judge it."""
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
