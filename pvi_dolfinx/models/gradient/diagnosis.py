"""How well posed and how well conditioned a step's matrix is. All is collective."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.mesh.points import cell_centres
from pvi_dolfinx.methods.assembly.distributed import Summand
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.equation import Equation
from pvi_dolfinx.models.terms.diffusion import raised, vanishes
from pvi_dolfinx.solvers.linear.graphs import greatest_connected
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array, inverse
from pvi_dolfinx.support.communicators import largest, reduce, total
from pvi_dolfinx.support.memo import Memo

_RUINOUS_CONTRAST = 1e10  # which leaves six of double precision's digits, less the mesh's share
_SECOND_LOOK = 1e3  # a contrast above this tightens the solvers, so it is worth a closer bound
_RUINOUS_RATIO = 1e12  # of two terms, at which the smaller keeps four digits in their sum
_USUAL_THINNESS = {1: 1, 2: 4, 3: 32}  # h^d/|K| of a right triangle, and of Kuhn's tetrahedron


class Diagnosis:
    def __init__(
        self,
        D: GradientDiscretisation,
        constraints: Constraints,
        equation: Equation,
    ) -> None:
        self._D = D
        self._comm = D.mesh.comm
        self._constraints = constraints
        self._reactions = equation.reading("u")
        self._diffusions = [each for each in equation.matrices if each.is_diffusive]
        self._is_anchored = total(self._comm, len(constraints.fixed)) > 0 or equation.storage
        self._most_dominance = D.unknowns ** (2 / D.mesh.dim)
        self._contrast: Memo[float] = Memo()
        cells, d = D.mesh.polytopes, D.mesh.dim
        thinness = largest(self._comm, cells.diameters**d / cells.measures) / _USUAL_THINNESS[d]
        self._thinness = max(thinness, 1)

    def dominance(self, matrix: Matrix, summands: Sequence[Summand], stencil: Stencil) -> float:
        """trace A / Σ A_ij, and at most the (L/h)² of a steady problem."""
        content = sum(factor * term.data.sum() for factor, term in summands)
        trace, content = reduce(self._comm, [abs(matrix.diagonal).sum(), content])
        if stencil.dt and not self._is_anchored and abs(content) < trace / _RUINOUS_RATIO:
            warn_of_rounding("so long a step, with no Dirichlet condition,", "Take shorter steps.")
        return max(trace / max(content, trace / self._most_dominance), 1.0) if trace else 1.0

    def contrast(self, stencil: Stencil) -> float:
        """Return the spread of Λ's eigenvalues, times the squared thinness of the thinnest cell."""
        if not self._diffusions:  # It depends on u.
            return self._thinness**2
        key = tuple(each.stamp(stencil) for each in self._diffusions)
        return self._contrast.get(key, lambda: self._measure_contrast(stencil))

    def check(self, stencil: Stencil) -> None:
        """Warn where rounding errors may spoil the solution."""
        robins = [each for each in self._reactions if not each.place.in_cells]
        for pair in product(robins, self._diffusions[:1]):
            sizes = [largest(self._comm, each.matrix(stencil).data) for each in pair]
            if sizes[0] > _RUINOUS_RATIO * sizes[1] > 0:
                warn_of_rounding("so large a Robin coefficient", "Use a Dirichlet condition.")

    def _measure_contrast(self, stencil: Stencil) -> float:
        centres, d = cell_centres(self._D.mesh), self._D.mesh.dim
        parts = [each.slope(centres, stencil, "grad_u").flux for each in self._diffusions]
        high = sum((p for p in parts if np.ndim(p) < 2), np.zeros(len(centres)))
        if tensors := [p for p in parts if np.ndim(p) > 1]:
            high = raised(np.sum(tensors, axis=0).reshape(-1, d, d), high)
        # A direction with no diffusion at all hides no error, so it counts as one with the most.
        high = raised(high, vanishes(high) * (largest(self._comm, high) or 1.0))
        low = 1 / high if high.ndim == 1 else inverse(high)[0]
        result = largest(self._comm, high) * largest(self._comm, low) * self._thinness**2
        if result > _SECOND_LOOK and total(self._comm, high.ndim > 1):
            result = min(result, self._contrast_in_cells(high))
        if result > _RUINOUS_CONTRAST:
            cause = f"a contrast of {result:.0e}, from the diffusion and from thin cells,"
            warn_of_rounding(cause, "Lessen it, or drop a thin dimension.")
        return result

    def _contrast_in_cells(self, tensors: Array) -> float:
        """The spread of the eigenvalues of Λ Σ_σ |σ|/d_{K,σ} n nᵀ, which ignores the axes' units.

        So cells that are long in the direction of the greatest diffusion count as round.
        """
        p, d = self._D.mesh.polytopes, self._D.mesh.dim
        n = p.cones.normals
        shares = p.cones.measures / p.cones.distances**2 * p.measures[p.cells.rows] ** (2 / d - 1)
        shapes = p.cells.sum(shares[:, None, None] * n[:, :, None] * n[:, None])
        couplings = tensors.reshape(-1, d, d) @ shapes
        high, low = (np.trace(c, axis1=1, axis2=2) for c in (couplings, inverse(couplings)[0]))
        return largest(self._comm, high) * largest(self._comm, low) / d**2

    def floating(self, A: Matrix, beside_fixed: Array, stencil: Stencil) -> Array | None:
        """The free unknowns in pieces of the domain where nothing fixes the level of a steady u."""
        anchors = np.bincount(beside_fixed, minlength=self._D.layout.size).astype(np.float64)
        for integral in self._reactions:
            anchors += integral.matrix(stencil).diagonal() != 0
        anchors = self._constraints.restrict(anchors)
        held = greatest_connected(A, anchors, np.ones(len(anchors), dtype=bool)) > 0
        return ~held if total(self._comm, (~held).any()) else None


def warn_of_rounding(cause: str, mend: str) -> None:
    message = f"with {cause} rounding errors may reach the leading digits of u. {mend}"
    warnings.warn(message, PviWarning, stacklevel=2)
