"""The one time loop, for every method."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import InputError, PviWarning, SolveError, positive, unknown
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.parallel import collective, largest
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.scheme.clock import Clock, State
from pvi_dolfinx.scheme.step import Statistics, Step, describe
from pvi_dolfinx.scheme.system import System
from pvi_dolfinx.solvers.complementarity import Solver, Work
from pvi_dolfinx.solvers.kernels import kernels
from pvi_dolfinx.solvers.monotone import Monotone
from pvi_dolfinx.solvers.options import Options
from pvi_dolfinx.solvers.snes import Snes

SOLVERS: dict[str, Callable[[Options, float], Solver]] = {"snes": Snes, "monotone": Monotone}
RTOL, STEADY_RTOL = 1e-10, 1e-13  # what solvers aim for, relative to the last level's defect
ACCEPTED = 1e-6  # what a step must reach, whatever the solver says
_REMEMBERED = 3  # levels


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
    solver: str | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "",
    include_initial: bool = False,
    start: State | None = None,
) -> Generator[Step, None, None]:
    """Solve a step at a time. Collective.

    A problem in time takes one of `steps`, `dt`, `times` and `tolerance`. A steady problem takes
    none, and yields one step. What is not given is taken from the problem's file, if it has one.

    Args:
        problem: The problem. Its Functions and Constants may be changed between steps.
        method: The discretisation, such as `HMM(mesh)`.
        steps: The number of equal steps.
        dt: The longest equal step allowed, as a number or a formula in h.
        times: The time levels.
        tolerance: The local error allowed in a step, relative to u in L²; it sets the step sizes.
        output_times: Times that become levels too.
        steady_tolerance: Stop once, at its present rate, u would change by less than this share
            of its size over the whole time interval.
        time_scheme: "euler" (the default) or "bdf2".
        time_points: Gauss points for implicit Euler's mean of the source over a step; by default 2.
        solver: "snes" (the default) or "monotone".
        petsc_options: Options for the SNES, or for the KSP of "monotone".
        petsc_options_prefix: Their prefix in PETSc's database.
        include_initial: Yield the initial value first.
        start: The `state` of an earlier step, to go on from.
    """
    check_arguments(problem, method)

    def chosen(key: str, value: Any, default: Any = None) -> Any:
        return problem.defaults.get(key, default) if value is None else value

    pace = {"steps": steps, "dt": dt, "times": times, "tolerance": tolerance}
    if all(value is None for value in pace.values()):
        pace = {key: problem.defaults.get(key) for key in pace}
        idle = [key for key, value in pace.items() if value is not None]
        if idle and problem.final_time is None and pace["times"] is None:
            message = f"{idle[0]} is ignored: with no final_time, the problem is steady."
            warnings.warn(message, PviWarning, stacklevel=2)
            pace = dict.fromkeys(pace)
    clock = Clock(
        problem.final_time,
        method.mesh.h,
        output_times=chosen("output_times", output_times),
        time_scheme=chosen("time_scheme", time_scheme, "euler"),
        time_points=chosen("time_points", time_points, 2),
        **pace,
    )
    if (steady_tolerance := chosen("steady_tolerance", steady_tolerance)) is not None:
        positive("steady_tolerance", steady_tolerance)
    if (name := str(chosen("solver", solver, "snes")).lower()) not in SOLVERS:
        raise unknown("solver", name, SOLVERS)
    with collective(method.mesh.comm):
        kernels()
    options = Options(chosen("petsc_options", petsc_options), petsc_options_prefix)
    stepper = SOLVERS[name](options, STEADY_RTOL if clock.steady else RTOL)
    return _loop(System(problem, method), clock, stepper, start, include_initial, steady_tolerance)


def check_arguments(problem: object, method: object) -> None:
    if not isinstance(problem, ObstacleProblem) or not isinstance(method, GradientDiscretisation):
        raise InputError("give an ObstacleProblem, then a method on a mesh, such as P1(mesh).")


def _loop(
    system: System,
    clock: Clock,
    solver: Solver,
    start: State | None,
    include_initial: bool,
    steady_tolerance: float | None,
) -> Generator[Step, None, None]:
    state = start or initial_state(system)
    advance = _advance if clock.tolerance is None else _advance_under_control
    if include_initial:
        yield describe(system, state)
    with closing(solver):
        while not clock.finished(state) and not _settled(system.D, clock, state, steady_tolerance):
            began = perf_counter()
            state, work, kkt = advance(system, clock, solver, state)
            yield describe(system, state, Statistics(*work, kkt, perf_counter() - began))


def initial_state(system: System) -> State:
    """u^(0) = J_D u_ini, with an empty contact set for the solver to start from."""
    u = system.convex_set.initial(system.problem.fields.get("initial"), system.bounds(0.0))
    slack = 1e-14 * largest(system.D.mesh.comm, u)
    return State(0, (0.0,), (u,), np.zeros(len(u), dtype=np.int8), np.zeros(len(u)), slack)


def _advance(
    system: System, clock: Clock, solver: Solver, state: State
) -> tuple[State, Work, float]:
    """One step of the gradient scheme, checked outside the solver."""
    t = clock.next_time(state)
    posed = system.pose(clock.stencil(state, t), state.values[0])
    try:
        u, work = solver.solve(posed, system.constrained(state.extrapolate(t, 2)), state.sides)
        residual = posed.residual(u)
        defect, size = posed.defect(u, residual)
        if not defect <= 10 * posed.tolerance(ACCEPTED / 10, size) < math.inf:
            raise SolveError(
                f"complementarity fails by {defect:.2g}, where u has size {size:.2g}, though the "
                "solver reported convergence. Tighten or drop the PETSc tolerances."
            )
    except SolveError as error:
        raise SolveError(f"step {state.index + 1} (t = {t:g}): {error}") from None
    u, bounds = system.D.layout.forward(system.constrained(u)), system.bounds(t)
    past = slice(0 if clock.steady else _REMEMBERED - 1)
    state = State(
        index=state.index + 1,
        times=(t, *state.times[past]),
        values=(u, *state.values[past]),
        sides=np.where(u <= bounds.lower, np.int8(1), -(u >= bounds.upper).astype(np.int8)),
        forces=system.reactions(u, residual),
        slack=10 * posed.tolerance(STEADY_RTOL if clock.steady else RTOL, size),
    )
    return state, work, defect and defect / max(size, posed.initial.size)


def _advance_under_control(
    system: System, clock: Clock, solver: Solver, state: State
) -> tuple[State, Work, float]:
    """Try steps until one meets the tolerance."""
    D, spent = system.D, Work()

    def norm(v: Array) -> float:
        return math.sqrt(D.layout.dot(abs(D.weights) * v, v))

    while True:
        new, work, kkt = _advance(system, clock, solver, state)
        t, u, spent = new.times[0], new.values[0], spent.plus(work)
        scale = max(state.scale, norm(state.values[0]), norm(u))
        distance = norm(u - state.extrapolate(t, clock.order))
        accepted, proposal = clock.judge(state, t, distance and distance / scale)
        if accepted:
            return replace(new, proposal=proposal, scale=scale), spent, kkt
        state = replace(state, proposal=proposal, scale=scale)


def _settled(
    D: GradientDiscretisation, clock: Clock, state: State, tolerance: float | None
) -> bool:
    if tolerance is None or len(state.times) == 1:
        return False
    (now, before, *_), (u, old, *_) = state.times, state.values
    change = largest(D.mesh.comm, u - old) * clock.end / (now - before)
    return change <= tolerance * largest(D.mesh.comm, u)
