"""The problem that each step poses, and how nearly a vector solves it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.parallel import largest, reduce
from pvi_dolfinx.solvers.kernels import kernels
from pvi_dolfinx.solvers.matrix import Matrix, csr
from pvi_dolfinx.stack import MPI

_NOTHING = 1e-140  # a size of u whose square is still far from underflow


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix with a positive diagonal, and what solvers may know of it.

    Attributes:
        matrix: A. The row and column of a Dirichlet unknown hold only a diagonal entry.
        symmetric: Whether A is.
        stiffness: About how many times the diagonal exceeds the row sums: 1 for a very short
            step, and of the order of (L/h)² for a steady problem.
        contrast: About the ratio of the strongest couplings to the weakest, from jumps and
            anisotropy in Λ and from thin cells. An error may exceed its defect by this much more.
        eliminable: Owned unknowns that are not coupled to one another.
        dim: The dimension of the domain, which decides the fill of a factorisation.
    """

    matrix: Matrix
    symmetric: bool
    stiffness: float
    contrast: float
    eliminable: Array
    dim: int

    @cached_property
    def reciprocal(self) -> Array:
        return 1 / self.matrix.diagonal

    @cached_property
    def round_off(self) -> float:
        """The relative defect that rounding errors alone can cause. Collective on first use."""
        rows = self.matrix.rows
        spread = np.add.reduceat(abs(rows.data), rows.indptr[:-1]) * self.reciprocal
        return 16 * np.finfo(float).eps * largest(self.matrix.columns.comm, spread)


class Defect(NamedTuple):
    """max |u − clip(u − (A u − b) / diag A)|, and the size of u. Both have the units of u."""

    value: float
    size: float


@dataclass(frozen=True, eq=False)
class Complementarity:
    """Find lower ≤ u ≤ upper with A u − b ≥ 0 where u < upper, and ≤ 0 where u > lower.

    Vectors hold the owned entries. All methods are collective.

    Attributes:
        previous: The solution of the step before, against whose defect tolerances are measured.
    """

    operator: Operator
    b: Array
    lower: Array
    upper: Array
    previous: Array

    def residual(self, u: Array, out: Array | None = None) -> Array:
        """A u − b. If `u` has room for the matrix's ghosts, they are brought up to date."""
        A = self.operator.matrix
        u = A.columns.forward(u if len(u) == A.columns.size else A.vector(u))
        out = np.empty(len(self.b)) if out is None else out
        kernels().residual(*csr(A.rows), u, self.b, out)
        return out

    def defect(self, u: Array, residual: Array) -> Defect:
        result, operator = np.empty(2), self.operator
        kernels().defect(
            len(self.b), operator.reciprocal, self.lower, self.upper, u, residual, result
        )
        return Defect(*reduce(operator.matrix.columns.comm, result, MPI.MAX).tolist())

    @cached_property
    def initial(self) -> Defect:
        u = self.operator.matrix.vector(self.previous)
        return self.defect(u, self.residual(u))

    @cached_property
    def _data_size(self) -> float:
        return largest(self.operator.matrix.columns.comm, self.b * self.operator.reciprocal)

    def scale(self, size: float) -> float:
        """The size of an iterate, or of the data where the solution is nearly or exactly zero."""
        before = self.initial.size
        if size >= 0.1 * before:
            return max(size, _NOTHING)
        return max(size, min(self._data_size, before), 1e-16 * before, _NOTHING)

    def tolerance(self, rtol: float, size: float) -> float:
        """The defect to reach. It shrinks with the step, so that no change is too slow to see."""
        scale, rtol = self.scale(size), rtol / max(1, self.operator.contrast / 1000)
        return max(rtol * min(self.initial.value, scale), self.operator.round_off * scale)


class Work(NamedTuple):
    """What a solve took: linear systems, Newton steps of SNES, and sweeps or Krylov iterations."""

    linear_solves: int = 0
    newton_iterations: int = 0
    inner_iterations: int = 0

    def plus(self, other: Work) -> Work:
        return Work(*(a + b for a, b in zip(self, other, strict=True)))


class Solver(Protocol):
    def solve(self, problem: Complementarity, guess: Array, sides: Array) -> tuple[Array, Work]:
        """The solution, from a guess and the last contact sets (1 lower, −1 upper). Collective."""

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
