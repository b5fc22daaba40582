"""The linear complementarity problem that a step poses, and how nearly a vector solves it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.solvers.linear.matrix import Matrix, csr
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total
from pvi_dolfinx.support.compiler import loader

ROW_ROUND_OFF = 16 * math.ulp(1.0)  # A row's residual may be off by this share of its terms.
# Under strong advection, a diagonal is raised to this share of its row's moduli.
_WEAK_DIAGONAL = 0.05
_NEGLIGIBLE_COMPONENT = 1e-24  # of the largest: a smaller one may be a factorisation's noise

kernels = loader(__file__, "defect")


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix, and what solvers may know of it. Its properties are collective on first use.

    Attributes:
        matrix: A.
        symmetric: Whether A is symmetric.
        dominance: About how many times the diagonal exceeds the row sums: 1 for a very short
            step, and of the order of (L/h)² for a steady problem.
        contrast: About the ratio of the strongest couplings to the weakest, from jumps and
            anisotropy in Λ and from thin cells. An error may exceed its defect by this much more.
        eliminable: Owned unknowns that are not coupled to one another.
        dim: The dimension of the domain, which decides the fill of a factorisation.
        rigidity: For a Jacobian, how many times stiffer than usual each row is, where a nonlinear
            diffusion is all but infinite. Forces there move a rigid piece, and not one unknown.
        needs_factors: Whether sweeps and multigrid may fail on A, as they do if it is indefinite or
            of fourth order. Its systems then go to a factorisation with pivoting.
        is_saddle: Whether its components are so strongly coupled that a row says little about its
            own unknown, as in a mixed method. Its diagonal may then have any sign.
    """

    matrix: Matrix
    symmetric: bool
    dominance: float
    contrast: float
    eliminable: Array
    dim: int
    rigidity: Array | float = 1.0
    needs_factors: bool = False
    is_saddle: bool = False

    @property
    def comm(self) -> MPI.Comm:
        return self.matrix.columns.comm

    @property
    def steady_dominance(self) -> float:
        """The dominance of a steady problem on the same mesh, which is about (L/h)²."""
        return max(self.matrix.columns.total, 1) ** (2 / self.dim)

    @cached_property
    def positive(self) -> bool:
        """Whether the diagonal is positive, as relaxation requires."""
        return not total(self.comm, (self.matrix.diagonal <= 0).any())

    @property
    def relaxes(self) -> bool:
        """Whether sweeps, multigrid and a factorisation without pivoting are worth trying."""
        return not self.needs_factors and self.positive

    @cached_property
    def reciprocal(self) -> Array:
        """The weights that turn a residual into a change of u: 1/diag A, where that is sound."""
        diagonal = self.matrix.diagonal
        if self.positive:
            return 1 / diagonal
        moduli = self.matrix.own_moduli
        moduli = np.where(moduli > 0, moduli, self.matrix.moduli)
        return 1 / np.maximum(diagonal, _WEAK_DIAGONAL * np.where(moduli > 0, moduli, 1))

    @cached_property
    def scale(self) -> float:
        """The power of 2 that brings A to size 1.

        PETSc's thresholds for pivots are absolute, and single precision has a narrow range.
        """
        return 2.0 ** -round(math.log2(largest(self.comm, self.matrix.diagonal) or 1.0))

    @cached_property
    def round_off(self) -> float:
        """The relative defect that rounding errors alone can cause."""
        if self.matrix.components:  # A force is then measured against half of its row's moduli.
            return 2 * ROW_ROUND_OFF
        spread = np.array(kernels().spread(*csr(self.matrix.rows), self.reciprocal))
        return ROW_ROUND_OFF * largest(self.comm, spread)


class Iterate(NamedTuple):
    """A vector, and how far it is from a solution. Only a problem's `measure` makes one.

    Attributes:
        u: The owned unknowns, read-only.
        residual: F(u), which is A u − b for a linear problem.
        defect: max |u − clip(u − F(u) / diag A)|, which has the units of u.
        size: max |u|.
        linearised: For a nonlinear problem, its linearisation about u.
        imbalance: For a nonlinear problem, the sum of the forces that are out of balance by more
            than round-off, as a share of the load.
    """

    u: Array
    residual: Array
    defect: float
    size: float
    linearised: Complementarity | None = None
    imbalance: float = 0.0


@dataclass(frozen=True, eq=False)
class Complementarity:
    """Find lower ≤ u ≤ upper with A u − b ≥ 0 where u < upper, and ≤ 0 where u > lower.

    Vectors hold this rank's owned unknowns. All methods are collective.

    Attributes:
        least_sizes: If u has several components, the least size that each is measured against.
    """

    operator: Operator
    b: Array
    lower: Array
    upper: Array
    least_sizes: Array | float = 0.0

    def measure(self, u: Array) -> Iterate:
        return self.measure_both(u, None)[0]

    def measure_both(self, u: Array, other: Array | None) -> tuple[Iterate, float, float]:
        """Measure u, and find the defect and the size of another vector, in one pass over A."""
        A = self.operator.matrix
        u = A.with_ghosts(u)
        other = None if other is None else A.with_ghosts(other)
        residual = np.empty(len(self.b))
        norms = np.zeros(4)
        data = self.b, self.operator.reciprocal, self.lower, self.upper
        kernels().residual(*csr(A.rows), *data, u, other, residual, norms)
        defect, size, other_defect, other_size = reduce(A.columns.comm, norms, MPI.MAX).tolist()
        u.flags.writeable = False
        iterate = Iterate(u[: len(residual)], residual, defect, size)
        if A.components and other is not None:
            other_defect = self.measure(other).defect
        return self.by_component(iterate), other_defect, other_size

    def by_component(self, iterate: Iterate) -> Iterate:
        """Return the iterate with the defect of its worst component, if it has several.

        That component's relative defect is multiplied by the size of the largest component.
        """
        if not self.operator.matrix.components or not math.isfinite(iterate.defect):
            return iterate
        sizes = self.sizes(iterate.u)
        if not sizes.any():
            return iterate
        worst = largest(
            self.operator.comm, self.relative_defects(iterate.u, iterate.residual, sizes)
        )
        return iterate._replace(defect=min(worst, 1.0) * float(sizes.max()))

    def sizes(self, u: Array) -> Array:
        """Return the size that each component of u is measured against."""
        A = self.operator.matrix
        moduli = abs(u)
        sizes = np.array([moduli.take(rows).max(initial=0) for rows in A.component_rows])
        sizes = np.maximum(reduce(A.columns.comm, sizes, MPI.MAX), self.least_sizes)
        return np.maximum(sizes, _NEGLIGIBLE_COMPONENT * sizes.max())

    def shares(self, u: Array) -> Array | float:
        """Return for each unknown the size of its component over the size of the largest one."""
        A = self.operator.matrix
        if not A.components or not (sizes := self.sizes(u)).any():
            return 1.0
        return (sizes / sizes.max())[A.labels]

    def relative_defects(self, u: Array, residual: Array, sizes: Array) -> Array:
        """Return each unknown's defect as a share of its component's size.

        A force is measured against those that components of these sizes exert in its row. That is
        free of every unit, and needs no diagonal entry.
        """
        A = self.operator.matrix
        forces, own = A.component_moduli @ sizes / 2, sizes[A.labels]
        relative = residual / np.where(forces > 0, forces, 1)
        return np.minimum(np.maximum(relative * own, u - self.upper), u - self.lower) / own

    def project(self, u: Array) -> Array:
        """Return the nearest vector within the bounds."""
        result = np.maximum(u, self.lower)
        return np.minimum(result, self.upper, out=result)
