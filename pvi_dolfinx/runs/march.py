"""`march`: a run set up from its settings, and handed out a step at a time."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.methods.assembly import patterns
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.step import describe
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.driver import Driver
from pvi_dolfinx.solvers.linear import complementarity
from pvi_dolfinx.solvers.predictor import compile_kernels
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.stepping.loop import advance, loop
from pvi_dolfinx.stepping.settings import SAME_TIME, Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.callbacks import check_other_ranks
from pvi_dolfinx.support.parallel import collective, total


def march(
    problem: ObstacleProblem,
    method: GradientDiscretisation,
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
    include_initial: bool = False,
    start: State | None = None,
) -> Run:
    """Solve a step at a time. Collective.

    A problem in time takes one of `steps`, `dt`, `times` and `tolerance`, or else `adapt`. A steady
    problem yields one step. What is not given is taken from the problem's file, if it has one.

    Args:
        problem: The problem. Its Functions and Constants may be changed between steps.
        method: The discretisation, such as `HMM(mesh)`.
        steps: The number of equal steps.
        dt: The longest equal step allowed, as a number or a formula in h.
        times: The time levels.
        tolerance: The local error allowed in a step, relative to u in L²; it sets the step sizes.
        output_times: Times that become levels too.
        steady_tolerance: Stop once, at its present rate, u would change by less than this share
            of its size over the whole time interval, and the data are done changing.
        time_scheme: "euler" (the default) or "bdf2".
        time_points: Gauss points for implicit Euler's mean of the source over a step; by default 2.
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
        include_initial: Yield the initial value first.
        start: The `state` of an earlier step, to go on from.

    Returns:
        A generator of steps. Its attribute `solver` is the PETSc SNES.
    """
    check_arguments(problem, method)
    settings = Settings.resolve(
        problem,
        steps=steps,
        dt=dt,
        times=times,
        tolerance=tolerance,
        output_times=output_times,
        steady_tolerance=steady_tolerance,
        time_scheme=time_scheme,
        time_points=time_points,
        advection=advection,
        solver=solver,
        predictor=predictor,
        estimate=estimate,
        adapt=adapt,
        max_cells=max_cells,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
    )
    return Run(problem, method, settings, start, include_initial)


class Run(Generator[Step, None, None]):
    """The steps of one run. Construction, each step and `close` are collective."""

    def __init__(
        self,
        problem: ObstacleProblem,
        D: GradientDiscretisation,
        settings: Settings,
        start: State | None = None,
        include_initial: bool = False,
    ) -> None:
        levels = settings.levels(D.mesh.h)
        with collective(D.mesh.comm):  # a compiler may fail on one rank alone
            patterns.kernels()
            complementarity.kernels()
            compile_kernels()
        if isinstance(start, State) and _is_refined_from(start.method, D):
            D = start.method
        self._driver = driver = Driver(problem, D, settings, levels)
        if start is not None:
            start = _continued(start, driver.stepper.system.D, settings)

        def steps() -> Generator[Step, None, None]:
            with closing(driver):
                state = driver.begin(start or driver.stepper.initial_state())
                if settings.adapt and settings.end and state.t == 0:
                    state = _on_first_mesh(driver, state)
                if include_initial:
                    yield describe(driver.stepper.system, state)
                for step in loop(driver, state):
                    state = step.state
                    yield step
                driver.report(state)

        self._steps = steps()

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
        self._driver.close()


def check_arguments(problem: object, method: object) -> None:
    if not isinstance(problem, ObstacleProblem) or not isinstance(method, GradientDiscretisation):
        raise InputError("give an ObstacleProblem, then a method on a mesh, such as P1(mesh).")
    check_other_ranks(method.mesh.comm)


def _on_first_mesh(driver: Driver, initial: State) -> State:
    """The initial value on the mesh that a trial of the first step ends on."""
    trial = advance(driver, initial)
    return driver.begin_again(replace(trial.state, proposal=trial.state.proposal and trial.dt))


def _is_refined_from(other: GradientDiscretisation, D: GradientDiscretisation) -> bool:
    """Whether it is the same method, on a mesh that was refined from the same base. Collective."""
    if type(other) is not type(D) or not isinstance(other.mesh, RefinedMesh):
        return False
    base = D.mesh.base if isinstance(D.mesh, RefinedMesh) else D.mesh
    same = np.array_equal(other.mesh.base.polytopes.centres, base.polytopes.centres)
    return not total(D.mesh.comm, not same)


def _continued(start: State, D: GradientDiscretisation, settings: Settings) -> State:
    """To a steady problem, an earlier state is only a first guess."""
    with collective(D.mesh.comm):
        if not isinstance(start, State) or not np.array_equal(start.method.x, D.x):
            raise InputError("start: give the `state` of a step of this discretisation.")
    end = settings.end
    estimates = end and (settings.estimate or settings.adapt)
    start = replace(start, method=D, estimate=start.estimate if estimates else None)
    if end is None:
        return replace(start, index=0, times=(0.0,), values=start.values[:1], dt=0.0)
    if start.t > end * (1 + SAME_TIME):
        raise InputError(
            f"the run to resume is at t = {start.t:g}, after the end, {end:g}. "
            "Give a later final_time."
        )
    return start
