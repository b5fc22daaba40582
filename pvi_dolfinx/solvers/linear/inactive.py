"""A sparse factorisation by PETSc that outlives its matrix and its contact set."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.linear.matrix import blank
from pvi_dolfinx.solvers.options import LinearSolver, Options
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total

_ROUGH_RTOL = 0.03  # enough to show which unknowns change sides
_ROUGH_ITERATIONS = 4  # beyond these, a new factorisation is the better buy
_MOST_MISSES = 2  # of those in one step, after which none is tried
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}  # in 2D as good as nested dissection, and ten times sooner


class Factorisation:
    """Solves A x = r with some x held at 0. All is collective.

    Held rows and columns keep their entries, as zeros. So the pattern is analysed only once.

    Attributes:
        counts: The factorisations and the triangular solves since `begin`.
    """

    def __init__(self, operator: Operator) -> None:
        rows, layout = operator.matrix.rows, operator.matrix.columns
        self._operator = operator
        self._rows = np.repeat(np.arange(layout.owned), np.diff(rows.indptr))
        self._diagonal = np.flatnonzero(self._rows == rows.indices)
        numbers = layout.global_indices().astype(PETSc.IntType)
        self._matrix = blank(layout)
        self._matrix.setPreallocationCOO(numbers[self._rows], numbers[rows.indices])
        self._x, self._r = self._matrix.createVecs()
        self._factored: Array | None = None  # the held set of the factors
        self._is_current = False  # whether they are of the present matrix
        self._misses = 0
        self.counts = (0, 0)

        self._options = Options(None, "pvi_factorisation_")
        self._ksp = PETSc.KSP().create(operator.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        direct = LinearSolver.robust(operator)
        with self._options.applied():
            direct._replace(ksp_type="gmres", rtol=_ROUGH_RTOL).set(self._ksp, self._options)
        self._ksp.setTolerances(max_it=_ROUGH_ITERATIONS)
        self._ksp.setOperators(self._matrix)

    def fits(self, operator: Operator) -> bool:
        """Whether a matrix has the same pattern and symmetry."""
        old, new = self._operator.matrix.rows, operator.matrix.rows
        same = old.indices is new.indices or (
            np.array_equal(old.indptr, new.indptr) and np.array_equal(old.indices, new.indices)
        )
        return operator.symmetric == self._operator.symmetric and not total(operator.comm, not same)

    def begin(self, operator: Operator) -> None:
        """Take a matrix that `fits`."""
        self._is_current &= operator is self._operator
        self._operator = operator
        self._misses = 0
        self.counts = (0, 0)

    def solve(self, r: Array, held: Array, roughly: bool) -> Array | None:
        """x, or None if the matrix is singular. A rough x may come from an older factorisation."""
        operator, pc = self._operator, self._ksp.pc
        self._r.array[:] = np.where(held, 0, r * operator.scale)
        if not self._is_current or total(operator.comm, (held != self._factored).any()):
            self._fill(held)
            if roughly and self._factored is not None and self._misses < _MOST_MISSES:
                if self._iterate():
                    return np.where(held, 0, self._x.array_r)
                self._misses += 1
            if not self._factorise(held):
                return None
        pc.apply(self._r, self._x)
        self._count(solves=1)
        return np.where(held, 0, self._x.array_r)

    def close(self) -> None:
        for thing in (self._ksp, self._matrix, self._x, self._r):
            thing.destroy()

    def _fill(self, held: Array) -> None:
        A = self._operator.matrix
        weights = A.with_ghosts(~held)
        values = A.rows.data * weights[A.rows.indices]
        values *= (weights[: len(held)] * self._operator.scale)[self._rows]
        values[self._diagonal] = A.diagonal * self._operator.scale
        self._matrix.setValuesCOO(values)

    def _iterate(self) -> bool:
        """GMRES on the new matrix, with the old factors for its preconditioner."""
        self._ksp.solve(self._r, self._x)
        self._count(solves=self._ksp.its + 1)
        return self._ksp.reason > 0

    def _factorise(self, held: Array) -> bool:
        pc = self._ksp.pc
        pc.setReusePreconditioner(False)
        if self._factored is None:
            with self._options.applied(_MINIMUM_FILL if self._operator.dim < 3 else None):
                pc.setUp()
        else:
            pc.setUp()
        pc.setReusePreconditioner(True)
        self._count(factorisations=1)
        failed = total(self._operator.comm, pc.getFailedReason() != 0)
        self._factored = None if failed else held
        self._is_current = not failed
        return not failed

    def _count(self, factorisations: int = 0, solves: int = 0) -> None:
        self.counts = (self.counts[0] + factorisations, self.counts[1] + solves)
