"""Linear solves on the inactive set, where no bound holds u. Everything here is collective."""

from __future__ import annotations

import zlib
from collections import Counter
from contextlib import ExitStack, nullcontext
from functools import cached_property

import numpy as np

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.linear.matrix import blank
from pvi_dolfinx.solvers.options import LinearSolver, Options, reason_name
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total
from pvi_dolfinx.support.layout import Layout

_ROUGH_RTOL = 0.03  # This is enough to show which unknowns enter or leave the contact set.
_ROUGH_ITERATIONS = 4  # More iterations than this cost more than a new factorisation.
_MOST_MISSES = 2  # After this many rough solves have failed in a step, no more are tried.
# MUMPS's minimum fill ordering is as good as nested dissection in 2D, and ten times as quick.
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}


class InactiveSolver:
    """Solves A x = r, or Aᵀ x = r, for the unknowns that are not held. Held unknowns get x = 0.

    Held rows and columns keep their entries as zeros, so the pattern is analysed only once. The
    factorisation is kept until the matrix or the held set changes.

    Args:
        operator: A. `begin` replaces it with another matrix of the same pattern.
        options: The user's options for the KSP, if they apply to it.

    Attributes:
        matrix: The PETSc matrix that the KSP solves with.
        factorisations: How many times the preconditioner has been set up since `begin`.
        iterations: The Krylov iterations since `begin`. A direct solve counts as one.
    """

    def __init__(self, operator: Operator, options: Options | None = None) -> None:
        self.operator = operator
        self._options = options or Options(None, "pvi_factorisation_")
        self._defaults = _MINIMUM_FILL if options is None and operator.dim < 3 else None
        self._objects = ExitStack()
        self._factored: Array | None = None  # the held set of the last factorisation
        self._is_current = False  # whether that factorisation is of the present matrix
        self.begin(operator)
        self.matrix = self._create_matrix()
        self._x, self._rhs = map(self._own, self.matrix.createVecs())
        self._ksp = self._own(PETSc.KSP().create(operator.comm))
        self._ksp.setOptionsPrefix(self._options.prefix or None)
        with self._options.applied():
            LinearSolver.robust(operator).set(self._ksp, self._options)
        self._ksp.setOperators(self.matrix)

    def fits(self, operator: Operator) -> bool:
        """Return whether a matrix has the pattern and the symmetry of the present one."""
        old, new = self.operator.matrix.rows, operator.matrix.rows
        same = old.indices is new.indices or (
            np.array_equal(old.indptr, new.indptr) and np.array_equal(old.indices, new.indices)
        )
        return operator.symmetric == self.operator.symmetric and not total(operator.comm, not same)

    def begin(self, operator: Operator) -> None:
        """Start a step with a matrix that `fits`, and reset the counts."""
        self._is_current &= operator is self.operator
        self.operator = operator
        self.factorisations = self.iterations = self._misses = 0

    def solve(
        self, r: Array, held: Array, *, roughly: bool = False, transposed: bool = False
    ) -> Array:
        """Return x, or raise `SolveError`. A rough x may come from an older factorisation."""
        is_new = not self._is_current or total(self.operator.comm, (held != self._factored).any())
        if is_new:
            self._fill(held)
            self._is_current = False
        rhs = np.where(held, 0, r * self.operator.scale)
        transposed = transposed and not self.operator.symmetric
        if is_new and roughly and self._factored is not None and self._misses < _MOST_MISSES:
            x = self._apply(self._rough_ksp, rhs, held, transposed)
            self.iterations += 1  # GMRES also applies the preconditioner to its first residual.
            if self._rough_ksp.reason > 0:
                return x
            self._misses += 1
        reads_options = self._options.user or self._factored is None
        self._ksp.pc.setReusePreconditioner(not is_new)
        with self._options.applied(self._defaults) if reads_options else nullcontext():
            x = self._apply(self._ksp, rhs, held, transposed)
        self._ksp.pc.setReusePreconditioner(True)
        self.factorisations += bool(is_new)
        self._is_current = self._ksp.reason > 0
        self._factored = held.copy() if self._is_current else None
        if not self._is_current:
            reason = reason_name(PETSc.KSP.ConvergedReason, self._ksp.reason)
            raise SolveError(f"the linear solver stopped with {reason}.")
        return x

    def close(self) -> None:
        self._objects.close()

    def _create_matrix(self) -> PETSc.Mat:
        rows, layout = self.operator.matrix.rows, self.operator.matrix.columns
        self._rows = np.repeat(np.arange(layout.owned), np.diff(rows.indptr))
        self._diagonal = np.flatnonzero(self._rows == rows.indices)
        numbers = layout.global_indices().astype(PETSc.IntType)
        matrix = self._own(blank(layout))
        matrix.setPreallocationCOO(numbers[self._rows], numbers[rows.indices])
        return matrix

    def _fill(self, held: Array) -> None:
        """Write the scaled matrix, with only a positive diagonal entry in each held row."""
        A, scale = self.operator.matrix, self.operator.scale
        is_free = A.with_ghosts(~held)
        values = A.rows.data * is_free[A.rows.indices]
        values *= (is_free[: len(held)] * scale)[self._rows]
        diagonal = A.diagonal if self.operator.positive else np.where(held, 1 / scale, A.diagonal)
        values[self._diagonal] = diagonal * scale
        self.matrix.setValuesCOO(values)

    def _apply(self, ksp: PETSc.KSP, rhs: Array, held: Array, transposed: bool) -> Array:
        self._rhs.array[:] = rhs
        (ksp.solveTranspose if transposed else ksp.solve)(self._rhs, self._x)
        self.iterations += ksp.its
        return np.where(held, 0, self._x.array_r)

    @cached_property
    def _rough_ksp(self) -> PETSc.KSP:
        """A few iterations of GMRES on the new matrix, preconditioned by the old factorisation."""
        ksp = self._own(PETSc.KSP().create(self.operator.comm))
        ksp.setType("gmres")
        ksp.setPC(self._ksp.pc)
        ksp.setTolerances(rtol=_ROUGH_RTOL, max_it=_ROUGH_ITERATIONS)
        return ksp

    def _own[T: PETSc.Object](self, thing: T) -> T:
        self._objects.callback(thing.destroy)
        return thing


class Condensed(InactiveSolver):
    """An `InactiveSolver` for one matrix, which first eliminates the eliminable unknowns.

    For HMM these are the cells c. Static condensation leaves the Schur complement on the faces f,

        S = A_ff − A_fc A_cc⁻¹ A_cf,

    where a held cell has 0 in the diagonal matrix A_cc⁻¹. So the pattern of S does not depend on
    the contact set.
    """

    def fits(self, operator: Operator) -> bool:
        return operator is self.operator

    def _create_matrix(self) -> PETSc.Mat:
        operator = self.operator
        self._cells = operator.eliminable & operator.positive
        A = self._own(operator.matrix.to_petsc(operator.scale))
        faces, cells = self._index_set(~self._cells), self._index_set(self._cells)
        self._ff = self._own(A.createSubMatrix(faces, faces))
        self._fc = self._own(A.createSubMatrix(faces, cells))
        self._cf = self._own(A.createSubMatrix(cells, faces))
        self._weighted = self._own(self._cf.copy())
        self._product = self._own(self._fc.matMult(self._weighted))
        self._cell_values = self._own(self._cf.createVecLeft())
        S = self._own(self._ff.copy())
        S.axpy(-1, self._product)
        S.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return S

    def _fill(self, held: Array) -> None:
        S, structure = self.matrix, PETSc.Mat.Structure
        self._cell_values.array[:] = self._inverse_pivots(held)
        self._cf.copy(self._weighted, structure.SAME_NONZERO_PATTERN)
        self._weighted.diagonalScale(self._cell_values)
        self._fc.matMult(self._weighted, self._product)
        S.zeroEntries()
        S.axpy(1, self._ff, structure.SUBSET_NONZERO_PATTERN)
        S.axpy(-1, self._product, structure.SUBSET_NONZERO_PATTERN)
        held_faces = S.owner_range[0] + np.flatnonzero(held[~self._cells])
        S.zeroRowsColumns(held_faces.astype(PETSc.IntType))

    def _apply(self, ksp: PETSc.KSP, rhs: Array, held: Array, transposed: bool) -> Array:
        cells, inverse_pivots = self._cells, self._inverse_pivots(held)
        to_faces = self._cf.multTranspose if transposed else self._fc.mult
        to_cells = self._fc.multTranspose if transposed else self._cf.mult
        self._cell_values.array[:] = inverse_pivots * rhs[cells]
        to_faces(self._cell_values, self._rhs)
        on_faces = np.where(held[~cells], 0, rhs[~cells] - self._rhs.array_r)
        x = np.empty(len(rhs))
        x[~cells] = super()._apply(ksp, on_faces, held[~cells], transposed)
        to_cells(self._x, self._cell_values)
        x[cells] = inverse_pivots * (rhs[cells] - self._cell_values.array_r)
        return x

    def _inverse_pivots(self, held: Array) -> Array:
        return np.where(held, 0, self.operator.reciprocal)[self._cells] / self.operator.scale

    def _index_set(self, chosen: Array) -> PETSc.IS:
        layout = self.operator.matrix.columns
        numbers = (layout.start + np.flatnonzero(chosen)).astype(PETSc.IntType)
        return self._own(PETSc.IS().createGeneral(numbers, comm=layout.comm))


class VisitedSets(Counter[float]):
    """Counts how often an iteration has reached each contact set, so that it can detect a cycle."""

    def visit(self, layout: Layout, sides: Array) -> int:
        """Record a visit to this contact set, and return how many there have been."""
        checksum = total(layout.comm, zlib.crc32(sides.astype(np.int8).data, layout.start))
        self[checksum] += 1
        return self[checksum]
