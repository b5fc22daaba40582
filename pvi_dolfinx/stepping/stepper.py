"""One attempt at a step: posed, solved, and checked outside the solver. All is collective."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pvi_dolfinx.exceptions import (
    NotConvexError,
    PviError,
    PviWarning,
    SolveError,
    StateError,
)
from pvi_dolfinx.solvers.base import StepSolver, Work
from pvi_dolfinx.solvers.contact import sides_within
from pvi_dolfinx.solvers.monotone import Monotone
from pvi_dolfinx.solvers.options import Options
from pvi_dolfinx.solvers.snes import Snes
from pvi_dolfinx.solvers.solve import Start, solve
from pvi_dolfinx.solvers.stopping import RTOL, STEADY_RTOL
from pvi_dolfinx.stepping import schemes
from pvi_dolfinx.stepping.estimates import StepEstimate
from pvi_dolfinx.stepping.model import Model, PosedStep
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import REMEMBERED, State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_INITIAL_SLACK = 1e-14  # of the initial value's size: round-off in its interpolation


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The step that the controllers want tried.

    Attributes:
        start: The state to step from.
        t: The new level.
        shown: Whether the user sees that level, or it is a stage on the way to one.
        data_time: When data are read, if not at t: just before it, where they jump at t.
        cuts: Times within the step at which a load jumps.
        instants: Times within such a jump, at which the bounds may have values of their own.
        impulse: The mass that jumps of the bounds add at the two ends of the step.
        samples: What the new state's `samples` will be.
        restarts: Whether the new state is to forget this step, in which the data are not smooth.
    """

    start: State
    t: float = 0.0
    shown: bool = True
    data_time: float | None = None
    cuts: Array = field(default_factory=lambda: np.zeros(0))
    instants: tuple[float, ...] = ()
    impulse: float = 0.0
    samples: tuple[tuple[Array, ...], ...] = ()
    restarts: bool = False

    def shortened(self, t: float, shown: bool) -> Plan:
        """Return the plan for a step to the earlier time t, which is a stage unless it is shown."""
        return replace(self, t=t, shown=shown, data_time=None, cuts=self.cuts[self.cuts < t])


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    """The outcome of a plan.

    Attributes:
        plan: The plan.
        state: The state to go on from: the new level, or else the start again.
        problem: The problem that was solved; None if the attempt failed or was rejected.
        solution: The state that solves it, before any controller has changed it.
        work: What the solver took.
        kkt: The relative defect of the solution.
        failure: Why it failed, unless a controller has found a way on.
        estimate: The estimate of its error, if a controller has made one.
    """

    plan: Plan
    state: State
    problem: PosedStep | None = None
    solution: State | None = None
    work: Work = field(default_factory=Work)
    kkt: float = 0.0
    failure: PviError | None = None
    estimate: StepEstimate | None = None

    def rejected(self, start: State) -> Attempt:
        """Return the attempt as rejected, so that the run plans anew from the state `start`."""
        return Attempt(plan=self.plan, state=start, work=self.work)


class Stepper:
    """Takes any step of one model, from any state.

    Attributes:
        model: The model.
        solver: The solver of its steps.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model = model
        self._settings = settings
        self._rtol = STEADY_RTOL if settings.end is None else RTOL
        self._initial_size: float | None = None
        options = Options(settings.petsc_options, settings.petsc_options_prefix)
        predicts = not options.steering if settings.predictor is None else settings.predictor
        self.solver: StepSolver
        if settings.solver == "monotone":
            self.solver = Monotone(options, predicts)
        else:
            self.solver = Snes(model.constraints.free, options, self._rtol, predicts)

    def initial_state(self) -> State:
        """Return the initial value, with an empty contact set for the solver to start from."""
        u = self.model.initial()
        self._initial_size = largest(self.model.space.layout.comm, u)
        return State(
            space=self.model.space,
            index=0,
            times=(0.0,),
            values=(u,),
            sides=np.zeros(len(u), dtype=np.int8),
            forces=np.zeros(len(u)),
            slack=_INITIAL_SLACK * self._initial_size,
        )

    def attempt(self, plan: Plan) -> Attempt:
        """Return the planned step, or the failure that a shorter step might avoid."""
        failure: PviError
        try:
            return self._solve(plan, self.model.pose(self._stencil(plan)))
        except NotConvexError as error:
            failure = error
        except StateError as error:
            failure = StateError(f"step {plan.start.index + 1}: {error}")
        except SolveError as error:
            steady = self._settings.end is None
            advice = "Check that the data have a solution" if steady else "Take shorter steps"
            if self.model.is_nonlinear:
                advice += ", give an initial value near it" if steady else ", give a tolerance"
            failure = SolveError(
                f"step {plan.start.index + 1} (t = {plan.t:g}): {error} {advice}, or change the "
                "PETSc options."
            )
        return Attempt(plan=plan, state=plan.start, failure=failure)

    def jumped(self, state: State, times: Sequence[float]) -> tuple[State, float]:
        """Return the state restarted within the bounds of each time in turn, and the mass added."""
        model, u, sides = self.model, state.values[0], state.sides
        for t in times:
            lower, upper = model.bounds(t)
            moved = np.clip(u, lower, upper)
            near = sides_within(moved, lower, upper, state.slack)
            u, sides = moved, near * ((sides != 0) | (moved != u))
        return replace(state.restarted(u), sides=sides), model.gain(state, u)

    def _stencil(self, plan: Plan) -> Stencil:
        settings, start = self._settings, plan.start
        if settings.end is None:
            return schemes.steady()
        dt = schemes.step_length(start, plan.t)
        t = plan.t if plan.data_time is None else plan.data_time
        if settings.order == 2:
            return schemes.bdf2(start, dt, t)
        return schemes.implicit_euler(start, dt, t, settings.time_points, plan.cuts)

    def _solve(self, plan: Plan, problem: PosedStep) -> Attempt:
        start, constraints = plan.start, self.model.constraints
        solved = solve(problem, self.solver, self._start(plan, problem), self._rtol)
        u = constraints.expand(solved.iterate.u, problem.g)
        lower, upper = (bound[constraints.fixed] for bound in self.model.bounds(problem.stencil.t))
        past = slice(REMEMBERED - 1 if problem.stencil.dt else 0)
        state = replace(
            start.with_estimate(None) if start.recalled("estimate") else start,
            index=start.index + plan.shown,
            times=(plan.t, *start.times[past]),
            values=(u, *start.values[past]),
            fractions=(*new, *start.fractions[past]) if (new := problem.fractions(u)) else (),
            sides=constraints.expand(
                solved.sides, sides_within(problem.g, lower, upper, solved.slack)
            ),
            forces=constraints.forces(solved.iterate.residual, problem.reactions(u)),
            slack=solved.slack,
            dt=problem.stencil.dt,
        )
        return Attempt(
            plan=plan,
            state=state,
            problem=problem,
            solution=state,
            work=solved.work,
            kkt=solved.kkt,
        )

    def _start(self, plan: Plan, problem: PosedStep) -> Start:
        model, state, select = self.model, plan.start, self.model.constraints.select
        guess = state.extrapolate(plan.t, REMEMBERED - 1)
        start = Start(select(guess), select(state.values[0]), select(state.sides))
        if problem.is_affine:
            return start
        if self._initial_size is None:  # The run has been resumed.
            with warnings.catch_warnings(action="ignore", category=PviWarning):
                self._initial_size = largest(problem.comm, model.initial())
        is_informed = problem.stencil.dt or model.has_initial or state.forces.any()
        is_blind = problem.is_far_from(state.values[0])
        is_blind |= not total(problem.comm, bool(is_informed))
        return start._replace(
            initial_size=self._initial_size * model.has_initial, is_blind=is_blind
        )
