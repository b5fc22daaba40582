"""`march`: a run set up from its settings, and handed out a step at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from time import perf_counter
from typing import Any

from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.runs.driver import Driver, Problem, space_of
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.controllers.step_size import proposal_of, proposing
from pvi_dolfinx.stepping.loop import advance, loop
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.options import PYTHON_OPTIONS, options_in


def march(
    problem: Problem,
    method: GradientDiscretisation | None = None,
    *,
    steps: int | None = None,
    dt: float | str | None = None,
    times: Sequence[float] | None = None,
    tolerance: float | None = None,
    output_times: Sequence[float] | None = None,
    steady_tolerance: float | None = None,
    time_scheme: str | None = None,
    time_points: int | None = None,
    advection: str | None = None,
    solver: str | None = None,
    predictor: bool | None = None,
    estimate: bool | None = None,
    adapt: float | None = None,
    max_cells: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "",
    controllers: Sequence[Controller] | None = None,
    include_initial: bool = False,
    start: State | None = None,
) -> Run:
    """Solve a step at a time. Collective.

    A problem in time takes one of `steps`, `dt`, `times` and `tolerance`, or else `adapt`. A steady
    problem yields one step. What is not given is taken from the problem's file, if it has one.

    Args:
        problem: The problem. Its Functions and Constants may be changed between steps.
        method: The discretisation, such as `HMM(mesh)`. A `FormProblem` takes none.
        steps: The number of equal steps.
        dt: The longest equal step allowed, as a number or a formula in h.
        times: The time levels.
        tolerance: The local error allowed in a step, relative to u in L²; it sets the step sizes.
        output_times: Times that become levels too.
        steady_tolerance: Stop once, at its present rate, u would change by less than this share
            of its size over the whole time interval, and the data are done changing.
        time_scheme: "euler" (the default) or "bdf2".
        time_points: Gauss points for implicit Euler's mean of the loads over a step; by default 2.
        advection: The scheme for the velocity: "auto" (the default), "centred", "upwind", "fitted".
        solver: "snes" (the default) or "monotone".
        predictor: Whether SNES starts from the predictor's iterate, and "monotone" gives it large
            linear systems. By default they do, unless `petsc_options` set how PETSc is to work.
        estimate: Estimate the error, for `step.estimate` and `step.indicators`.
        adapt: Choose meshes, refined from the method's, for this `step.estimate`; and choose the
            steps too, unless they are given. `step.method` is then each step's own.
        max_cells: The most cells that `adapt` may make: by default 1,000,000, or 300,000 in 3D.
        petsc_options: Options for the SNES, or for the KSP of "monotone".
        petsc_options_prefix: Their prefix in PETSc's database.
        controllers: `Controller`s of your own, which may shorten or reject steps, or end the run.
        include_initial: Yield the initial value first.
        start: The `state` of an earlier step, to go on from.

    Returns:
        A generator of steps. Its attribute `solver` is the PETSc SNES.
    """
    options = options_in(locals(), PYTHON_OPTIONS)
    space = space_of(problem, method)
    settings = resolve(problem, **options)
    driver = Driver(problem, space, settings, start)
    return Run(driver, start, include_initial, closes=True)


class Run(Generator[Step, None, None]):
    """The steps of one run. Construction, each step and `close` are collective.

    Args:
        driver: The set-up.
        start: The state to go on from; by default, the initial value.
        include_initial: Whether to yield that state first.
        closes: Whether the driver ends with the run.
    """

    def __init__(
        self, driver: Driver, start: State | None, include_initial: bool, closes: bool = False
    ) -> None:
        self._driver = driver
        self._close_driver = driver.close if closes else lambda: None
        start = None if start is None else driver.continued(start)
        self._steps = _steps(driver, start, include_initial, self._close_driver)

    @property
    def solver(self) -> PETSc.SNES | None:
        """The SNES that solves every step on this mesh, until the run ends; None for "monotone"."""
        return getattr(self._driver.stepper.solver, "snes", None)

    def send(self, value: None) -> Step:
        return self._steps.send(value)

    def throw(self, *arguments: Any) -> Step:
        return self._steps.throw(*arguments)

    def close(self) -> None:
        self._steps.close()
        self._close_driver()


def _steps(
    driver: Driver, start: State | None, include_initial: bool, close: Callable[[], None]
) -> Generator[Step, None, None]:
    step = None
    try:
        driver.model.begin_run()
        state = driver.begin(start or driver.stepper.initial_state())
        if driver.settings.adapt and driver.settings.end and state.t == 0:
            state = _on_first_mesh(driver, state)
        step = driver.model.describe(state)
        driver.model.publish(step)
        if include_initial:
            yield step
        began = perf_counter()
        for attempts in loop(driver, state):
            step = driver.model.step(state, attempts, perf_counter() - began)
            state = step.state
            attempts.clear()  # Their problems need not stay in memory beside the next step's.
            driver.model.publish(step)
            yield step
            began = perf_counter()
        driver.model.publish(step)  # A controller may have looked at later times.
    except (Exception, KeyboardInterrupt):
        if step:  # The user's u holds a failed iterate.
            driver.model.publish(step)
        raise
    finally:
        close()


def _on_first_mesh(driver: Driver, initial: State) -> State:
    """Return the initial value on the mesh that a trial of the first step ends on."""
    trial = advance(driver, initial)[-1].state
    return driver.begin_again(proposing(trial, proposal_of(trial) and trial.t - initial.t))
