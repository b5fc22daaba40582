"""The paper's Algorithm 1: monotonicity iterations on the contact set."""

from __future__ import annotations

import zlib
from contextlib import ExitStack
from typing import Any

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.parallel import largest, reduce, total
from pvi_dolfinx.solvers.complementarity import Complementarity, Operator, Work
from pvi_dolfinx.solvers.options import Options, reason_name
from pvi_dolfinx.stack import MPI, PETSc


class Monotone:
    """Solve with u on the obstacle in the contact set; then let in the free unknowns that are
    beyond the obstacle, and let out those whose multiplier has the wrong sign.

    That need not end unless A is an M-matrix. So once a set comes round again, one unknown is
    moved at a time, by Murty's least-index rule, until fewer are wrong than ever before. This
    ends for every positive definite A.
    """

    def __init__(self, options: Options, rtol: float) -> None:
        self.options, self.rtol = options, rtol
        self._linear: Condensed | None = None

    def solve(self, problem: Complementarity, guess: Array, sides: Array) -> tuple[Array, Work]:
        operator, lower, upper = problem.operator, problem.lower, problem.upper
        layout, n = operator.matrix.columns, len(problem.b)
        if self._linear is None or self._linear.operator is not operator:
            self.close()
            self._linear = Condensed(operator, self.options)
        sides = np.where(np.isfinite(np.where(sides[:n] > 0, lower, upper)), sides[:n], 0)
        seen: set[float] = set()
        u, fewest, cautious, work = guess[:n], np.inf, False, Work()
        while work.linear_solves < 100 + 2 * layout.total:
            u = np.where(sides > 0, lower, np.where(sides < 0, upper, u))
            change, iterations = self._linear.solve(problem.defect(u).residual, sides != 0)
            u, work = u - change, work.plus(Work(1, 0, iterations))
            excess = problem.defect(u).residual * operator.reciprocal
            slack = problem.tolerance(self.rtol, largest(layout.comm, u)) / 4
            entering = np.where(u < lower - slack, 1, np.where(u > upper + slack, -1, 0))
            wanted = np.where(sides * excess < -slack, 0, sides + entering)
            wrong = np.flatnonzero(wanted != sides)
            count = total(layout.comm, len(wrong))
            if count == 0 and largest(layout.comm, excess[sides == 0]) <= 4 * slack:
                return np.clip(u, lower, upper), work
            mark = total(layout.comm, zlib.crc32(sides.astype(np.int8).data, layout.start))
            cautious = (cautious or mark in seen) and count >= fewest
            if count == fewest == 0 and work.linear_solves > 50 + len(seen):
                break
            seen.add(mark)
            fewest = min(fewest, count)
            if cautious:
                first = reduce(
                    layout.comm, np.min(wrong + layout.start, initial=layout.total), MPI.MIN
                )
                wrong = wrong[wrong + layout.start == first]
            sides[wrong] = wanted[wrong]
        raise SolveError(f"the contact set did not settle in {work.linear_solves} solves.")

    def close(self) -> None:
        if self._linear is not None:
            self._linear.close()
            self._linear = None


class Condensed:
    """Solves A x = r where x may be non-zero, after eliminating the eliminable unknowns.

    For HMM that leaves the Schur complement on the faces. Its pattern does not depend on the
    contact set, so a factorisation is analysed once.
    """

    def __init__(self, operator: Operator, options: Options) -> None:
        self.operator, self.options = operator, options
        layout, self._cells = operator.matrix.columns, operator.eliminable
        self._scale = operator.scale
        self._defaults = options.linear_defaults(operator)
        self._objects = ExitStack()
        A = self._own(operator.matrix.to_petsc(self._scale))
        faces, cells = (
            self._own(PETSc.IS().createGeneral(index.astype(PETSc.IntType), comm=layout.comm))
            for index in (layout.start + np.flatnonzero(m) for m in (~self._cells, self._cells))
        )
        self._ff, self._fc, self._cf = (
            self._own(A.createSubMatrix(i, j))
            for i, j in ((faces, faces), (faces, cells), (cells, faces))
        )
        self._weighted = self._own(self._cf.copy())
        self._product = self._own(self._fc.matMult(self._weighted))
        self.matrix = self._own(self._ff.copy())
        self.matrix.axpy(-1, self._product)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._rhs = map(self._own, self._ff.createVecs())
        self._cell_values = self._own(self._cf.createVecLeft())
        self._ksp = self._own(PETSc.KSP().create(layout.comm))
        self._ksp.setOptionsPrefix(options.prefix or None)
        with options.applied(self._defaults):
            self._ksp.setFromOptions()

    def _own(self, thing: Any) -> Any:
        self._objects.callback(thing.destroy)
        return thing

    def solve(self, r: Array, held: Array) -> tuple[Array, int]:
        cells, S, subset = self._cells, self.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        pivots = np.where(held, 0, self.operator.reciprocal)[cells] / self._scale
        r, fixed = r * self._scale, held[~cells]
        self._cell_values.array[:] = pivots
        self._cf.copy(self._weighted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._weighted.diagonalScale(self._cell_values)
        self._fc.matMult(self._weighted, self._product)
        S.zeroEntries()
        S.axpy(1, self._ff, subset)
        S.axpy(-1, self._product, subset)
        S.zeroRowsColumns((S.owner_range[0] + np.flatnonzero(fixed)).astype(PETSc.IntType))
        self._cell_values.array[:] = pivots * r[cells]
        self._fc.mult(self._cell_values, self._rhs)
        self._rhs.array[:] = np.where(fixed, 0, r[~cells] - self._rhs.array_r)
        with self.options.applied(self._defaults):
            self._ksp.setOperators(S)
            self._ksp.solve(self._rhs, self._x)
        if self._ksp.reason < 0:
            reason = reason_name(PETSc.KSP.ConvergedReason, self._ksp.reason)
            raise SolveError(f"the linear solver stopped with {reason}.")
        self._cf.mult(self._x, self._cell_values)
        x = np.empty(len(r))
        x[~cells], x[cells] = (
            np.where(fixed, 0, self._x.array_r),
            pivots * (r[cells] - self._cell_values.array_r),
        )
        return x, self._ksp.its

    def close(self) -> None:
        self._objects.close()
