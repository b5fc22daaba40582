"""PETSc's reduced-space Newton method for variational inequalities, `vinewtonrsls`."""

from __future__ import annotations

import warnings
from contextlib import closing
from typing import Any

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import PviWarning, SolveError
from pvi_dolfinx.solvers.complementarity import Complementarity, Operator, Work
from pvi_dolfinx.solvers.matrix import Matrix
from pvi_dolfinx.solvers.monotone import Monotone
from pvi_dolfinx.solvers.options import Options, reason_name
from pvi_dolfinx.solvers.predictor import Predictor
from pvi_dolfinx.stack import PETSc

_TYPE = "vinewtonrsls"
_HIGH_CONTRAST = 1e7
_PASSIVE = ("snes_type", "snes_rtol", "snes_stol", "snes_monitor", "snes_vi_monitor",
            "snes_view", "snes_converged_reason", "snes_error_if", "ksp_error_if")  # fmt: skip
_Reason = PETSc.SNES.ConvergedReason


class Snes:
    """SNES starts from the predictor's iterate, and takes Newton steps until its test is met.

    Options that set how SNES works, such as its linear solver, turn the predictor off: SNES then
    does all the work, in the way asked for.
    """

    def __init__(self, options: Options, rtol: float) -> None:
        if options.user.get("snes_type", _TYPE) != _TYPE:
            warnings.warn(
                f"snes_type '{options.user['snes_type']}' is ignored: only {_TYPE} is used, since "
                "it keeps to the obstacle.",
                PviWarning,
                stacklevel=2,
            )
        options.user["snes_type"] = _TYPE
        self.options, self.rtol = options, rtol
        self.predictor = Predictor() if all(k.startswith(_PASSIVE) for k in options.user) else None
        self.snes: Any = None
        self._defaults: dict[str, Any] = {}
        self._copied: Operator | None = None
        self._box: tuple[Array | None, Array | None] = None, None
        self._objects: list[Any] = []

    def solve(self, problem: Complementarity, guess: Array, sides: Array) -> tuple[Array, Work]:
        self._pose(problem)
        u, work = guess[: len(problem.b)], Work()
        if self.predictor:
            u, work = self.predictor.improve(problem, u, self.snes.rtol)
        u, work = self._newton(u, work)
        if self.predictor and self.snes.reason == _Reason.DIVERGED_LOCAL_MIN:
            # Newton's method can cycle on what is not an M-matrix; pivoting cannot.
            with closing(Monotone(Options(None, "pvi_pivoting_"), self.rtol)) as pivoting:
                u, extra = pivoting.solve(problem, u, sides)
            u, work = self._newton(u, work.plus(extra))
        if self.snes.reason < 0:
            raise SolveError(
                f"SNES stopped with {reason_name(_Reason, self.snes.reason)} after {self.snes.its} "
                "iterations."
            )
        return u, work

    def _newton(self, u: Array, spent: Work) -> tuple[Array, Work]:
        x, snes = self._x, self.snes
        x.array[:] = u
        self._norms: set[float] = set()
        with self.options.applied(self._defaults):
            snes.solve(None, x)
        work = Work(snes.its, snes.its, snes.getLinearSolveIterations())
        return x.array_r.copy(), spent.plus(work)

    def _pose(self, problem: Complementarity) -> None:
        """One SNES serves all steps, unless a new matrix calls for another linear solver.

        A user's options may make it keep a Jacobian, or use one before it asks for it. Under
        those, each matrix gets a SNES of its own, and is handed over at once.
        """
        self._problem, operator = problem, problem.operator
        defaults = self.options.linear_defaults(operator) | {
            "snes_vi_zero_tolerance": 0,
            "snes_linesearch_type": "basic",
            "snes_rtol": self.rtol,
            "snes_atol": 0,
            "snes_max_it": 10_000,
        }
        if defaults != self._defaults or (not self.predictor and operator is not self._copied):
            self._set_up(operator.matrix, defaults)
        if self._box[0] is not problem.lower or self._box[1] is not problem.upper:
            self._box, (lower, upper) = (problem.lower, problem.upper), self._bounds
            np.maximum(problem.lower, PETSc.NINFINITY, out=lower.array)
            np.minimum(problem.upper, PETSc.INFINITY, out=upper.array)

    def _set_up(self, A: Matrix, defaults: dict[str, Any]) -> None:
        self.close()
        self._defaults, J = defaults, A.blank()
        self._copied, self._box = None, (None, None)
        F, self._x, *self._bounds = (J.createVecRight() for _ in range(4))
        self.snes = PETSc.SNES().create(A.columns.comm)
        self._objects = [self.snes, J, F, self._x, *self._bounds]
        if not self.predictor:
            self._fill(J)
        with self.options.applied(defaults):
            self.snes.setOptionsPrefix(self.options.prefix or None)
            self.snes.setType(_TYPE)
            self.snes.setFunction(self._function, F)
            self.snes.setJacobian(lambda *_: self._fill(J), J)
            self._bounds[1].set(1.0)
            self.snes.setVariableBounds(*self._bounds)
            self.snes.setFromOptions()
            self.snes.setConvergenceTest(self._converged)

    def _function(self, snes: Any, x: Any, F: Any) -> None:
        problem = self._problem
        np.multiply(problem.defect(x.array_r).residual, problem.operator.scale, out=F.array)

    def _fill(self, J: Any) -> None:
        """PETSc gets its copy of a matrix only when a Newton step needs it."""
        if (operator := self._problem.operator) is not self._copied:
            operator.matrix.copy_to(J, operator.scale)
            self._copied = operator

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, ...]) -> int:
        """A test that is free of units, and that a start at round-off level passes."""
        problem = self._problem
        defect = problem.defect(self._x.array_r)
        if defect.value <= snes.atol:
            return _Reason.CONVERGED_FNORM_ABS
        # Under a high contrast even a defect at round-off level proves little, until Newton's
        # method has removed what iterations cannot see.
        proven = iteration > 0 or problem.operator.contrast < _HIGH_CONTRAST
        if proven and problem.excess(defect, snes.rtol) <= 1:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if (mark := float(f"{norms[2]:.10e}")) in self._norms:
            return _Reason.DIVERGED_LOCAL_MIN
        self._norms.add(mark)
        return _Reason.DIVERGED_MAX_IT if iteration >= snes.max_it else _Reason.ITERATING

    def close(self) -> None:
        self._defaults = {}
        while self._objects:
            self._objects.pop(0).destroy()
