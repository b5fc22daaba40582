"""From one level to the next: solved, checked, and if need be tried again. All is collective."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import PviError, SolveError
from pvi_dolfinx.parallel import largest
from pvi_dolfinx.scheme.clock import Clock, State
from pvi_dolfinx.scheme.system import IndefiniteError, System
from pvi_dolfinx.solvers.complementarity import Solver, Work

RTOL, STEADY_RTOL = 1e-10, 1e-13  # what solvers aim for, relative to the last level's defect
ACCEPTED = 1e-6  # what a step must reach, whatever the solver says
_REMEMBERED = 3  # levels


def solve_level(
    system: System, clock: Clock, solver: Solver, state: State, t: float
) -> tuple[State, Work, float]:
    """One step of the gradient scheme, checked outside the solver."""
    posed = system.pose(clock.stencil(state, t), state.values[0])
    try:
        u, work = solver.solve(posed, system.constrained(state.extrapolate(t, 2)), state.sides)
        defect, size, residual = posed.defect(u)
        if not defect <= 10 * posed.tolerance(ACCEPTED / 10, size) < math.inf:
            raise SolveError(
                f"complementarity fails by {defect:.2g}, where u has size {size:.2g}, though the "
                "solver reported convergence."
            )
    except SolveError as error:
        advice = "Check that the data have a solution" if clock.steady else "Take shorter steps"
        raise SolveError(
            f"step {state.index + 1} (t = {t:g}): {error} {advice}, or change the PETSc options."
        ) from None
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
    return state, work, defect / posed.scale(size)


def advance(
    system: System, clock: Clock, solver: Solver, state: State
) -> tuple[State, Work, float]:
    """The next state, the work that it took, and its relative defect."""
    if clock.tolerance is None:
        return solve_level(system, clock, solver, state, clock.next_time(state))
    if not state.proposal:
        state = replace(
            state, proposal=clock.end / 1000, scale=_scout(system, clock, solver, state)
        )
    spent = Work()
    while True:
        t = clock.next_time(state)
        try:
            new, work, kkt = solve_level(system, clock, solver, state, t)
        except (SolveError, IndefiniteError):
            accepted, proposal = clock.judge(state, t, math.inf)
            if accepted:  # no shorter step is allowed
                raise
        else:
            u, spent = new.values[0], spent.plus(work)
            scale = max(state.scale, _norm(system, u))
            distance = _norm(system, u - state.extrapolate(t, clock.order))
            accepted, proposal = clock.judge(state, t, distance / (scale or 1.0))
            if accepted:
                return replace(new, proposal=proposal, scale=scale), spent, kkt
        state = replace(state, proposal=proposal)


def settled(
    system: System, clock: Clock, solver: Solver, state: State, tolerance: float | None
) -> bool:
    """Whether u has stopped changing, and the data at the final time would not change it either."""
    if tolerance is None or len(state.times) == 1:
        return False
    (now, before, *_), (u, old, *_), comm = state.times, state.values, system.D.mesh.comm
    allowed = tolerance * largest(comm, u)
    if largest(comm, u - old) * clock.end / (now - before) <= allowed:
        last = replace(state, times=(max(now, clock.end * (1 - 1 / 16)),), values=(u,))
        with suppress(PviError):
            later = solve_level(system, clock, solver, last, clock.end)[0].values[0]
            return largest(comm, later - u) <= allowed
    return False


def _scout(system: System, clock: Clock, solver: Solver, state: State) -> float:
    """The size of u early in the run, for a start from zero; the lesser of two long steps' sizes,
    since a negative reaction can make one of them singular."""
    sizes = []
    for share in (0.0517, 0.0213):  # not round, as rates of reaction often are
        with suppress(PviError):
            trial = solve_level(
                system, clock, solver, state, state.times[0] + share * (clock.end - state.times[0])
            )[0]
            sizes.append(_norm(system, trial.values[0]))
    return max(min(sizes, default=0.0), _norm(system, state.values[0]))


def _norm(system: System, v: Array) -> float:
    return math.sqrt(system.D.layout.dot(abs(system.D.weights) * v, v))
