"""The linear solves of Algorithm 1, by static condensation."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.options import LinearSolver, Options, reason_name
from pvi_dolfinx.stack import PETSc
from pvi_dolfinx.support.arrays import Array


class Condensed:
    """Solves A x = r with some x held at 0, after eliminating the eliminable unknowns. Collective.

    For HMM those are the cells c, which leaves on the faces f the Schur complement

        S = A_ff − A_fc A_cc⁻¹ A_cf,

    where a held cell has 0 in the diagonal matrix A_cc⁻¹. So the pattern of S does not depend on
    the contact set, and a factorisation is analysed once.
    """

    def __init__(self, operator: Operator, options: Options) -> None:
        self.operator = operator
        self._options = options
        self._cells = operator.eliminable & operator.positive
        self._objects = ExitStack()
        A = self._own(operator.matrix.to_petsc(operator.scale))
        faces = self._index_set(~self._cells)
        cells = self._index_set(self._cells)
        self._ff = self._own(A.createSubMatrix(faces, faces))
        self._fc = self._own(A.createSubMatrix(faces, cells))
        self._cf = self._own(A.createSubMatrix(cells, faces))
        self._weighted = self._own(self._cf.copy())
        self._product = self._own(self._fc.matMult(self._weighted))
        self.matrix = self._own(self._ff.copy())
        self.matrix.axpy(-1, self._product)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._rhs = map(self._own, self._ff.createVecs())
        self._cell_values = self._own(self._cf.createVecLeft())
        self._ksp = self._own(PETSc.KSP().create(operator.comm))
        self._ksp.setOptionsPrefix(options.prefix or None)
        with options.applied():
            LinearSolver.robust(operator).set(self._ksp, options)

    def solve(self, r: Array, held: Array) -> tuple[Array, int]:
        """x, and the Krylov iterations that it took."""
        cells = self._cells
        held_faces = held[~cells]
        r = r * self.operator.scale
        pivots = np.where(held, 0, self.operator.reciprocal)[cells] / self.operator.scale
        self._condense(pivots, held_faces)

        self._cell_values.array[:] = pivots * r[cells]
        self._fc.mult(self._cell_values, self._rhs)
        self._rhs.array[:] = np.where(held_faces, 0, r[~cells] - self._rhs.array_r)
        with self._options.applied():
            self._ksp.setOperators(self.matrix)
            self._ksp.solve(self._rhs, self._x)
        if self._ksp.reason < 0:
            reason = reason_name(PETSc.KSP.ConvergedReason, self._ksp.reason)
            raise SolveError(f"the linear solver stopped with {reason}.")

        self._cf.mult(self._x, self._cell_values)
        x = np.empty(len(r))
        x[~cells] = np.where(held_faces, 0, self._x.array_r)
        x[cells] = pivots * (r[cells] - self._cell_values.array_r)
        return x, self._ksp.its

    def close(self) -> None:
        self._objects.close()

    def _condense(self, pivots: Array, held_faces: Array) -> None:
        S, structure = self.matrix, PETSc.Mat.Structure
        self._cell_values.array[:] = pivots
        self._cf.copy(self._weighted, structure.SAME_NONZERO_PATTERN)
        self._weighted.diagonalScale(self._cell_values)
        self._fc.matMult(self._weighted, self._product)
        S.zeroEntries()
        S.axpy(1, self._ff, structure.SUBSET_NONZERO_PATTERN)
        S.axpy(-1, self._product, structure.SUBSET_NONZERO_PATTERN)
        S.zeroRowsColumns((S.owner_range[0] + np.flatnonzero(held_faces)).astype(PETSc.IntType))

    def _index_set(self, chosen: Array) -> PETSc.IS:
        layout = self.operator.matrix.columns
        numbers = (layout.start + np.flatnonzero(chosen)).astype(PETSc.IntType)
        return self._own(PETSc.IS().createGeneral(numbers, comm=layout.comm))

    def _own[T: PETSc.Object](self, thing: T) -> T:
        self._objects.callback(thing.destroy)
        return thing
