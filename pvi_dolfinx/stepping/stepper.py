"""One attempt at a step: posed, solved, and checked outside the solver. All is collective."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pvi_dolfinx.exceptions import PviError, SolveError, naming
from pvi_dolfinx.models.gradient.contact import contact_sides, sides_within
from pvi_dolfinx.models.gradient.convexity import NotConvexError
from pvi_dolfinx.models.gradient.model import System
from pvi_dolfinx.models.gradient.problem import GradientStep
from pvi_dolfinx.problem.data.field import StateError
from pvi_dolfinx.solvers import newton
from pvi_dolfinx.solvers.base import LinearStepSolver, Solver, Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.linear.floating import settle
from pvi_dolfinx.solvers.stopping import RTOL, STEADY_RTOL, StoppingTest
from pvi_dolfinx.stepping import state as formulas
from pvi_dolfinx.stepping.estimates import StepEstimate
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import REMEMBERED, State, Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.parallel import largest, total

_INITIAL_SLACK = 1e-14  # of the initial value's size: round-off in its interpolation
_ROUGHLY = 1e-5  # the tolerance for a first guess

Solved = tuple[Iterate, StoppingTest, Work]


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
        return replace(self, t=t, shown=shown, data_time=None, cuts=self.cuts[self.cuts < t])


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    """What came of a plan.

    Attributes:
        plan: The plan.
        state: The state to go on from: the new level, or else the start again.
        problem: The problem that was solved; None if the attempt failed or was rejected.
        solution: The state that solves it, before any controller has changed it.
        work: What the solver took.
        kkt: The relative defect of the solution.
        failure: Why it failed, unless a controller has found a way on.
        estimate: That of its error, if a controller has made one.
    """

    plan: Plan
    state: State
    problem: GradientStep | None = None
    solution: State | None = None
    work: Work = field(default_factory=Work)
    kkt: float = 0.0
    failure: PviError | None = None
    estimate: StepEstimate | None = None

    def rejected(self, start: State) -> Attempt:
        return Attempt(plan=self.plan, state=start, work=self.work)


class Stepper:
    """Takes any step of one system, from any state."""

    def __init__(self, system: System, solver: Solver, settings: Settings) -> None:
        self.system = system
        self.solver = solver
        self._settings = settings

    def initial_state(self) -> State:
        """u⁰ = J_D u_ini, with an empty contact set for the solver to start from."""
        system = self.system
        u = system.convex_set.initial(system.problem.fields.get("initial"))
        if self._settings.end is not None:
            with naming("initial"):
                system.refuse_outside_domains(u, 0.0, ~system.constraints.is_fixed)
        return State(
            method=system.D,
            index=0,
            times=(0.0,),
            values=(u,),
            sides=np.zeros(len(u), dtype=np.int8),
            forces=np.zeros(len(u)),
            slack=_INITIAL_SLACK * largest(system.D.mesh.comm, u),
        )

    @cached_property
    def _initial_size(self) -> float:
        field, D = self.system.problem.fields.get("initial"), self.system.D
        return largest(D.mesh.comm, D.interpolate(field, 0.0)) if field else 0.0

    def attempt(self, plan: Plan) -> Attempt:
        """The gradient scheme's step, or the failure that a shorter step might avoid."""
        self.system.D.mesh.check_unmoved()
        try:
            return self._solve(plan, self.system.pose(self._stencil(plan)))
        except NotConvexError as error:
            return Attempt(plan=plan, state=plan.start, failure=error)
        except StateError as error:
            named = StateError(f"step {plan.start.index + 1}: {error}")
            return Attempt(plan=plan, state=plan.start, failure=named)
        except SolveError as error:
            steady = self._settings.end is None
            advice = "Check that the data have a solution" if steady else "Take shorter steps"
            if self.system.equation.nonlinear:
                advice += ", give an initial value near it" if steady else ", give a tolerance"
            failure = SolveError(
                f"step {plan.start.index + 1} (t = {plan.t:g}): {error} {advice}, or change the "
                "PETSc options."
            )
            return Attempt(plan=plan, state=plan.start, failure=failure)

    def _stencil(self, plan: Plan) -> Stencil:
        settings, start = self._settings, plan.start
        if settings.end is None:
            return formulas.steady()
        dt = formulas.step_length(start, plan.t)
        t = plan.t if plan.data_time is None else plan.data_time
        if settings.order == 2:
            return formulas.bdf2(start, dt, t)
        return formulas.implicit_euler(start, dt, t, settings.time_points, plan.cuts)

    def _solve(self, plan: Plan, problem: GradientStep) -> Attempt:
        start, constraints = plan.start, self.system.constraints
        guess = constraints.select(start.extrapolate(plan.t, REMEMBERED - 1))
        solve = self._solve_linear if problem.is_affine else self._solve_nonlinear
        iterate, test, work = solve(problem, guess, start)
        kkt = test.check(iterate)
        problem.check(iterate.u)

        u = constraints.expand(iterate.u, problem.g)
        forces = constraints.forces(iterate.residual, problem.reactions(u))
        slack = test.slack(iterate)
        lower, upper, *_ = self.system.convex_set.bounds(problem.stencil.t)
        if problem.degenerates:  # It has no maximum principle.
            sides = sides_within(u, lower, upper, slack)
        else:
            inside = contact_sides(iterate.linearised or test.problem, iterate, slack)
            fixed = constraints.fixed
            at_fixed = sides_within(problem.g, lower[fixed], upper[fixed], slack)
            sides = constraints.expand(inside, at_fixed)
        past = slice(REMEMBERED - 1 if problem.stencil.dt else 0)
        state = replace(
            start,
            index=start.index + plan.shown,
            times=(plan.t, *start.times[past]),
            values=(u, *start.values[past]),
            sides=sides,
            forces=forces,
            slack=slack,
            dt=problem.stencil.dt,
            estimate=None,
        )
        return Attempt(plan=plan, state=state, problem=problem, solution=state, work=work, kkt=kkt)

    def _solve_linear(self, problem: GradientStep, guess: Array, start: State) -> Solved:
        linear, constraints = problem.linearised(guess), self.system.constraints
        last = constraints.select(start.values[0])
        test, iterate = StoppingTest.start(linear, guess, last, _rtol(problem), problem.least_size)
        sides = constraints.select(start.sides)
        iterate, work = _solve_held(linear, problem.floating, self.solver, iterate, test, sides)
        return iterate, test, work

    def _solve_nonlinear(self, problem: GradientStep, guess: Array, start: State) -> Solved:
        constraints, work = self.system.constraints, Work()
        last = constraints.select(start.values[0])

        def solve_roughly(linear: Complementarity, v: Array) -> Array:
            nonlocal work
            test, first = StoppingTest.start(linear, v, v, _ROUGHLY, problem.least_size)
            solver = self.solver.linear_solver
            result, spent = _solve_held(linear, problem.floating, solver, first, test, 0 * v)
            work = work.plus(spent._replace(newton_iterations=0))
            return result.u

        has_guess = "initial" in self.system.problem.fields or start.forces.any()
        if not problem.stencil.dt and not total(problem.comm, has_guess):
            guess = last = problem.first_guess(guess, solve_roughly)
        test, iterate = newton.start(problem, guess, last, _rtol(problem), self._initial_size)
        if constraints.free.total:
            iterate, spent = self.solver.solve_nonlinear(problem, iterate, test)
            work = work.plus(spent)
        return iterate, test, work


def _rtol(problem: GradientStep) -> float:
    return RTOL if problem.stencil.dt else STEADY_RTOL


def _solve_held(
    problem: Complementarity,
    floating: Array | None,
    solver: LinearStepSolver,
    first: Iterate,
    test: StoppingTest,
    sides: Array,
) -> tuple[Iterate, Work]:
    """A linear problem, whose floating pieces are first settled on their bounds."""
    work = Work()
    if floating is not None:
        first, work = settle(problem, floating, solver, first)
        sides = sides_within(first.u, problem.lower, problem.upper, 0.0)
    if not problem.operator.matrix.columns.total:
        return first, work
    iterate, spent = solver.solve_linear(problem, first, test, sides)
    return iterate, work.plus(spent)
