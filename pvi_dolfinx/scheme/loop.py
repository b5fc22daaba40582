"""The one time loop, for every method."""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import InputError, SolveError, positive, unknown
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

SOLVERS = {"snes": Snes, "monotone": Monotone}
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
    time_scheme: str = "euler",
    time_points: int = 2,
    solver: str = "snes",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "",
    include_initial: bool = False,
    start: State | None = None,
) -> Generator[Step, None, None]:
    """Solve a step at a time. Collective.

    A problem in time takes one of `steps`, `dt`, `times` and `tolerance`, or else the one that its
    file gives. A steady problem takes none, and yields one step.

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
        time_scheme: "euler" or "bdf2".
        time_points: The Gauss points with which implicit Euler averages the source over a step.
        solver: "snes" or "monotone".
        petsc_options: Options for the SNES, or for the KSP of "monotone".
        petsc_options_prefix: Their prefix in PETSc's database.
        include_initial: Yield the initial value first.
        start: The `state` of an earlier step, to go on from.
    """
    if not isinstance(problem, ObstacleProblem) or not isinstance(method, GradientDiscretisation):
        raise InputError("give an ObstacleProblem, then a method on a mesh, such as P1(mesh).")
    if str(solver).lower() not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    pace = {"steps": steps, "dt": dt, "times": times, "tolerance": tolerance}
    if all(value is None for value in pace.values()) and problem.final_time is not None:
        pace = {key: problem.defaults.get(key) for key in pace}
    clock = Clock(
        problem.final_time, method.mesh.h, **pace,
        output_times=output_times, time_scheme=time_scheme, time_points=time_points,
    )  # fmt: skip
    if steady_tolerance is not None:
        positive("steady_tolerance", steady_tolerance)
    with collective(method.mesh.comm):
        kernels()
    options = Options(petsc_options, petsc_options_prefix)
    stepper = SOLVERS[solver.lower()](options, STEADY_RTOL if clock.steady else RTOL)
    return _loop(System(problem, method), clock, stepper, start, include_initial, steady_tolerance)


def _loop(
    system: System, clock: Clock, solver: Solver,
    state: State | None, include_initial: bool, steady_tolerance: float | None,
) -> Generator[Step, None, None]:  # fmt: skip
    D = system.D
    D.blank, D.weights  # noqa: B018 - made here, with every rank present
    if state is None:
        u = system.convex_set.initial(system.problem.fields.get("initial"), system.bounds(0.0))
        state = State(0, (0.0,), (u,), np.zeros(len(u), dtype=np.int8))
    if include_initial:
        yield describe(system, state, None, 1e-14 * largest(D.mesh.comm, state.values[0]), Statistics())
    try:
        while not clock.finished(state) and not _settled(D, clock, state, steady_tolerance):
            began = perf_counter()
            advance = _advance if clock.tolerance is None else _advance_under_control
            state, level = advance(system, clock, solver, state)
            statistics = Statistics(*level.work, level.kkt, perf_counter() - began)
            yield describe(system, state, level.forces, level.slack, statistics)
    finally:
        solver.destroy()


class _Level(NamedTuple):
    forces: Array
    work: Work
    kkt: float
    slack: float


def _advance(system: System, clock: Clock, solver: Solver, state: State) -> tuple[State, _Level]:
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
    u = system.D.layout.forward(system.constrained(u))
    bounds = system.bounds(t)
    sides = (u <= bounds.lower).astype(np.int8) - (u >= bounds.upper) * (u > bounds.lower)
    past = slice(0 if clock.steady else _REMEMBERED - 1)
    state = State(state.index + 1, (t, *state.times[past]), (u, *state.values[past]), sides)
    kkt = defect / max(size, posed.initial.size) if defect else 0.0
    return state, _Level(system.reactions(u, residual), work, kkt, 10 * posed.tolerance(RTOL, size))


def _advance_under_control(
    system: System, clock: Clock, solver: Solver, state: State
) -> tuple[State, _Level]:
    """Try steps until one meets the tolerance. The first try, a long one, gives the size of u."""
    D, work = system.D, Work()

    def norm(v: Array) -> float:
        return math.sqrt(D.layout.dot(abs(D.weights) * v, v))

    while True:
        new, level = _advance(system, clock, solver, state)
        t, u, work = new.times[0], new.values[0], work.plus(level.work)
        scale = max(state.scale, norm(state.values[0]), norm(u))
        distance = norm(u - state.extrapolate(t, clock.order))
        accepted, proposal = clock.judge(state, t, distance / scale if distance else 0.0)
        if accepted and state.proposal:
            return replace(new, proposal=proposal, scale=scale), level._replace(work=work)
        # A first try may span a whole pulse of the data and see nothing of it.
        state = replace(state, proposal=min(proposal, clock.end / 1000) if not state.proposal else proposal, scale=scale)


def _settled(D: GradientDiscretisation, clock: Clock, state: State, tolerance: float | None) -> bool:
    if tolerance is None or len(state.times) == 1:
        return False
    (now, before, *_), (u, old, *_) = state.times, state.values
    change = largest(D.mesh.comm, u - old) * clock.end / (now - before)
    return change <= tolerance * largest(D.mesh.comm, u)
