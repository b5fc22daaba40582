"""PETSc's reduced-space Newton method for variational inequalities, `vinewtonrsls`."""

from __future__ import annotations

import math
import warnings
import weakref
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from pvi_dolfinx.exceptions import PviWarning, SolveError
from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate, Operator
from pvi_dolfinx.solvers.linear.matrix import blank
from pvi_dolfinx.solvers.monotone import FEW_PIVOTS, Monotone
from pvi_dolfinx.solvers.newton import Newton
from pvi_dolfinx.solvers.options import LinearSolver, Options, reason_name
from pvi_dolfinx.solvers.predictor import Predictor
from pvi_dolfinx.solvers.problem import StepProblem
from pvi_dolfinx.solvers.snes_runs import LinearRun, NonlinearRun
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.layout import Layout

_TYPE = "vinewtonrsls"
_DEFAULTS = {
    "snes_vi_zero_tolerance": 0,  # PETSc's is absolute, and so depends on the units of u
    "snes_linesearch_type": "basic",  # a full step is exact once the contact set is right
    "snes_atol": 0,
    "snes_max_it": 10_000,  # a free boundary moves by one layer of cells an iteration
    "snes_max_funcs": 10**9,
}
_NO_SOLVE = LinearSolver("preonly", "none")  # where the direction is to be replaced
_Reason = PETSc.SNES.ConvergedReason
_DEAD_ENDS = (
    _Reason.DIVERGED_LINEAR_SOLVE,
    _Reason.DIVERGED_LOCAL_MIN,
    _Reason.DIVERGED_LINE_SEARCH,
)


class Snes:
    """One SNES for all steps. It takes Newton steps from the predictor's iterate, if any are due.

    Args:
        layout: That of the unknowns. Construction is collective.
        options: The user's options.
        rtol: The default of `snes_rtol`; None to keep that of each test.
        predictor: Whether a `Predictor` improves the first iterate.

    Attributes:
        snes: The PETSc object.
    """

    def __init__(
        self, layout: Layout, options: Options, rtol: float | None, predictor: bool
    ) -> None:
        if options.user.get("snes_type", _TYPE) != _TYPE:
            warnings.warn(
                f"snes_type '{options.user['snes_type']}' is ignored: only {_TYPE} is used, since "
                "it keeps to the obstacle.",
                PviWarning,
                stacklevel=2,
            )
        options.user["snes_type"] = _TYPE
        self._options = options
        self._layout = layout
        self._inner: Snes | None = None
        self._most_pivots = math.inf
        self._predictor = Predictor() if predictor else None
        self._jacobian = Jacobian(layout)
        self._vectors = [self._jacobian.matrix.createVecRight() for _ in range(4)]
        self._x, self._F, self._lower, self._upper = self._vectors
        self._linear_solver: LinearSolver | None = None
        self.snes = PETSc.SNES().create(layout.comm)
        with options.applied(_DEFAULTS | {"snes_rtol": rtol or 0.0}):
            self.snes.setOptionsPrefix(options.prefix or None)
            self.snes.setType(_TYPE)
            self.snes.setFunction(_function, self._F)
            self.snes.setJacobian(_jacobian, self._jacobian.matrix)
            self._upper.set(1.0)
            self.snes.setVariableBounds(self._lower, self._upper)
            self.snes.ksp.pc.setType("none")  # until the first matrix shows what suits it
            self.snes.setFromOptions()
            self.snes.setConvergenceTest(_converged)
            self.snes.setLineSearchPreCheck(partial(_redirect, weakref.proxy(self)))
        self._as_left = self._ksp_types()

    def solve_linear(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, sides: Array
    ) -> tuple[Iterate, Work]:
        test = replace(test, rtol=self.snes.rtol or test.rtol)
        iterate, work = first, Work()
        if self._predictor and (problem.operator.positive or problem.operator.needs_factors):
            iterate, work = self._predictor.improve(problem, first, test)
        # What the predictor leaves undone is hard.
        choose = LinearSolver.robust if self._predictor else LinearSolver.quick
        iterate, work = self._run(LinearRun(problem, iterate, test), choose(problem.operator), work)
        if self.snes.reason == _Reason.DIVERGED_LINEAR_SOLVE and not self._options.steering:
            robust = LinearSolver.robust(problem.operator)
            iterate, work = self._run(LinearRun(problem, first, test), robust, work)
        if self.snes.reason == _Reason.DIVERGED_LOCAL_MIN:
            # Newton's method can cycle on what is not an M-matrix; pivoting cannot.
            with closing(
                Monotone(Options(None, "pvi_pivoting_"), most_pivots=self._most_pivots)
            ) as pivoting:
                iterate, extra = pivoting.solve_linear(problem, iterate, test, sides)
            robust = LinearSolver.robust(problem.operator)
            iterate, work = self._run(LinearRun(problem, iterate, test), robust, work.plus(extra))
        if self.snes.reason < 0:
            raise SolveError(self._verdict())
        if self.snes.its:
            self._options.warn_of_unused(problem.operator.comm)
        return iterate, work

    def solve_nonlinear(
        self, problem: StepProblem, first: Iterate, test: StoppingTest
    ) -> tuple[Iterate, Work]:
        """With the predictor, each direction is that to the solution of the linearised problem.

        Without it they are SNES's own, for as long as those lead anywhere.
        """
        assert first.linearised is not None
        test = replace(test, rtol=self.snes.rtol)
        newton = Newton(problem, test, self.linear_solver)
        iterate, work = first, Work()
        own_directions = not (self._predictor or problem.has_chart)
        if own_directions:
            robust = LinearSolver.robust(first.linearised.operator)
            run = NonlinearRun(problem, first, test, newton, own_directions=True)
            iterate, work = self._run(run, robust, work)
        if not own_directions or self.snes.reason in _DEAD_ENDS:
            run = NonlinearRun(problem, iterate, test, newton, own_directions=False)
            iterate, spent = self._run(run, _NO_SOLVE, Work())
            work = work.plus(Work(newton_iterations=spent.newton_iterations))
        if self.snes.reason < 0:
            raise newton.failure(self._verdict(), iterate)
        if self.snes.its:
            self._options.warn_of_unused(first.linearised.operator.comm)
        return iterate, work.plus(newton.work)

    @property
    def linear_solver(self) -> Snes:
        """A SNES of its own for the linear problems within a nonlinear one. Collective."""
        if self._inner is None:
            options = Options(None, "pvi_linearised_")
            self._inner = Snes(self._layout, options, None, self._predictor is not None)
            self._inner._most_pivots = FEW_PIVOTS
        return self._inner

    def _run(
        self, run: LinearRun, linear_solver: LinearSolver, spent: Work
    ) -> tuple[Iterate, Work]:
        snes = self.snes
        self._x.array[:] = run.latest.u
        np.maximum(run.problem.lower, PETSc.NINFINITY, out=self._lower.array)
        np.minimum(run.problem.upper, PETSc.INFINITY, out=self._upper.array)
        snes.setAttr("run", (run, self._jacobian))
        try:
            with self._options.applied():
                self._prepare(run, linear_solver)
                snes.solve(None, self._x)
        finally:
            snes.setAttr("run", None)
        if run.failure:
            raise run.failure
        work = Work(snes.its, snes.its, snes.getLinearSolveIterations())
        return run.at(self._x.array_r), spent.plus(work)

    def _verdict(self) -> str:
        reason = reason_name(_Reason, self.snes.reason)
        return f"SNES stopped with {reason} after {self.snes.its} iterations."

    def _prepare(self, run: LinearRun, linear_solver: LinearSolver) -> None:
        """Set the linear solver, unless the user has set one through `snes`."""
        ksp = self.snes.ksp
        if linear_solver != self._linear_solver and self._ksp_types() == self._as_left:
            linear_solver.set(ksp, self._options)
            self._linear_solver = linear_solver
            self._as_left = self._ksp_types()
        # An option may make SNES keep a Jacobian or a preconditioner, or use one unasked.
        if self._options.steering and self._jacobian.fill(run.operator, run.scale):
            ksp.reset()

    def _ksp_types(self) -> tuple[str, str]:
        return self.snes.ksp.getType(), self.snes.ksp.pc.getType()

    def close(self) -> None:
        for part in (self._inner, self._predictor):
            if part:
                part.close()
        for thing in (self.snes, self._jacobian.matrix, *self._vectors):
            thing.destroy()


class Jacobian:
    """PETSc's copy of a matrix, which is filled only when a Newton step needs it."""

    def __init__(self, layout: Layout) -> None:
        self.matrix = blank(layout)
        self._holds: Operator | None = None

    def fill(self, operator: Operator, scale: float) -> bool:
        """Whether it had to be filled anew. Collective."""
        if operator is self._holds:
            return False
        operator.matrix.copy_to(self.matrix, scale)
        self._holds = operator
        return True


def _function(snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
    run, _ = snes.getAttr("run")
    np.multiply(run.residual(x.array_r), run.scale, out=F.array)


def _jacobian(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
    run, jacobian = snes.getAttr("run")
    run.at(x.array_r)
    jacobian.fill(run.operator, run.scale)


def _redirect(solver: Snes, x: PETSc.Vec, y: PETSc.Vec) -> bool:
    """Before the line search from x along −y."""
    run, _ = solver.snes.getAttr("run")
    target = run.redirect(x.array_r, y.array_r)
    if target is not None:
        np.subtract(x.array_r, target, out=y.array)
    return target is not None


def _converged(snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
    run, _ = snes.getAttr("run")
    iterate = run.at(snes.getSolution().array_r)
    if iterate.defect <= snes.atol:
        return _Reason.CONVERGED_FNORM_ABS
    if run.is_done(iterate) and (iteration > 0 or not run.test.needs_direct_solve):
        return _Reason.CONVERGED_FNORM_RELATIVE
    if run.failure or run.is_cycling(norms[2]):
        return _Reason.DIVERGED_LOCAL_MIN
    return (
        _Reason.DIVERGED_MAX_IT
        if iteration >= min(snes.max_it, run.most_steps)
        else _Reason.ITERATING
    )
