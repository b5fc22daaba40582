"""PETSc's reduced-space Newton method for variational inequalities, `vinewtonrsls`."""

from __future__ import annotations

import math
import warnings
from contextlib import closing
from typing import Any

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import PviWarning, SolveError
from pvi_dolfinx.parallel import largest
from pvi_dolfinx.solvers.complementarity import Complementarity, Operator, Work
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
        self._operator: Operator | None = None
        self._scale = 1.0
        self._objects: list[Any] = []

    def solve(self, problem: Complementarity, guess: Array, sides: Array) -> tuple[Array, Work]:
        u, work = problem.operator.matrix.vector(guess), Work()
        if problem.operator is not self._operator:
            self._set_up(problem.operator)
        self._problem = problem
        if self.predictor:
            work = self.predictor.improve(problem, u, self.snes.rtol, self._jacobian, self._scale)
        work = work.plus(self._newton(u))
        if self.predictor and self.snes.reason == _Reason.DIVERGED_LOCAL_MIN:
            # Newton's method can cycle on what is not an M-matrix; pivoting cannot.
            with closing(Monotone(Options(None, "pvi_pivoting_"), self.rtol)) as pivoting:
                u, extra = pivoting.solve(problem, u, sides)
            work = work.plus(extra).plus(self._newton(u))
        if self.snes.reason < 0:
            raise SolveError(
                f"SNES stopped with {reason_name(_Reason, self.snes.reason)} after {self.snes.its} "
                "iterations."
            )
        return u, work

    def _newton(self, u: Array) -> Work:
        x, lower, upper = self._vectors
        n = len(self._problem.b)
        x.array[:] = u[:n]
        np.maximum(self._problem.lower, PETSc.NINFINITY, out=lower.array)
        np.minimum(self._problem.upper, PETSc.INFINITY, out=upper.array)
        self._norms: set[float] = set()
        with self.options.applied(self._defaults):
            self.snes.solve(None, x)
        u[:n] = x.array_r
        return Work(self.snes.its, self.snes.its, self.snes.getLinearSolveIterations())

    def _set_up(self, operator: Operator) -> None:
        """PETSc's thresholds for pivots are absolute, so it gets a matrix scaled to size 1."""
        self.close()
        self._operator, A = operator, operator.matrix
        self._scale = 2.0 ** -round(math.log2(largest(A.columns.comm, A.diagonal)))
        self._jacobian = A.to_petsc(self._scale)
        self._u, self._residual = A.vector(), np.empty(A.columns.owned)
        F, *self._vectors = (self._jacobian.createVecRight() for _ in range(4))
        self.snes = PETSc.SNES().create(A.columns.comm)
        self._objects = [self.snes, self._jacobian, F, *self._vectors]
        self._defaults = self.options.linear_defaults(operator) | {
            "snes_vi_zero_tolerance": 0,
            "snes_linesearch_type": "basic",
            "snes_rtol": self.rtol,
            "snes_atol": 0,
            "snes_max_it": 10_000,
        }
        with self.options.applied(self._defaults):
            self.snes.setOptionsPrefix(self.options.prefix or None)
            self.snes.setType(_TYPE)
            self.snes.setFunction(self._function, F)
            self.snes.setJacobian(lambda *_: None, self._jacobian)
            self._vectors[2].set(1.0)
            self.snes.setVariableBounds(*self._vectors[1:])
            self.snes.setFromOptions()
            self.snes.setConvergenceTest(self._converged)

    def _function(self, snes: Any, x: Any, F: Any) -> None:
        self._u[: len(self._residual)] = x.array_r
        np.multiply(self._problem.residual(self._u, self._residual), self._scale, out=F.array)

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, ...]) -> int:
        """A test that is free of units, and that a start at round-off level passes."""
        problem = self._problem
        defect = problem.defect(
            snes.getSolution().array_r, snes.getFunction()[0].array_r / self._scale
        )
        if defect.value <= snes.atol:
            return _Reason.CONVERGED_FNORM_ABS
        # Under a high contrast even a defect at round-off level proves little, until Newton's
        # method has removed what iterations cannot see.
        proven = iteration > 0 or problem.operator.contrast < _HIGH_CONTRAST
        if proven and defect.value <= problem.tolerance(snes.rtol, defect.size):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if (mark := float(f"{norms[2]:.10e}")) in self._norms:
            return _Reason.DIVERGED_LOCAL_MIN
        self._norms.add(mark)
        return _Reason.DIVERGED_MAX_IT if iteration >= snes.max_it else _Reason.ITERATING

    def close(self) -> None:
        while self._objects:
            self._objects.pop(0).destroy()
