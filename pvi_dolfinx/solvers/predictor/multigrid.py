"""A V-cycle on aggregated levels that follows the contact set at almost no cost.

The hierarchy is built once, with no obstacle. On the finest level unknowns in contact are simply
held. The coarser ones see them as stiff springs, lumped onto their diagonals; so a new contact
set costs one restriction, and no matrix product.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.solvers.predictor.aggregation import coarse_levels
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.solvers.predictor.ordering import LANES
from pvi_dolfinx.solvers.predictor.sell import FilteredMatrix, SellMatrix, pack
from pvi_dolfinx.support.arrays import Array

_NEGLIGIBLE = 1e-3  # Entries below this share of a coarse diagonal, about a quarter, are dropped.

Call = Callable[[], object]


class Transfer:
    """The maps between a level and the next coarser one. Construction is collective.

    Attributes:
        n: The length of a coarse vector with the ghosts of P, in whole slices.
        layout: The layout of such a vector.
        prolongation: P.
        restriction: Pᵀ.
        lumping: The map of springs: coarse unknown j gets c_j P_ij² of the spring on fine unknown
            i, with c_j = Σ_i |P_ij| / Σ_i P_ij², so that a uniform bed keeps its stiffness.
    """

    def __init__(self, P: Matrix, fine: SellMatrix, coarse: SellMatrix) -> None:
        ghosts = len(P.columns.ghosts)
        owned_places = coarse.ordering.places[: P.columns.owned]
        places = np.concatenate([owned_places, coarse.n + np.arange(ghosts, dtype=np.int32)])
        self.n = coarse.n + ghosts + -ghosts % LANES
        self.layout = P.columns.moved(places, coarse.n)
        transposed = P.rows.T.tocsr()
        self.prolongation = pack(P.rows, fine.ordering.places, places, fine.n)
        self.restriction = pack(transposed, places, fine.ordering.places, self.n)

        sums = P.columns.combine(abs(transposed).sum(axis=1))
        squares = P.columns.combine((transposed**2).sum(axis=1))
        factors = np.zeros(self.n)
        factors[places] = np.divide(sums, squares, out=np.zeros_like(sums), where=squares > 0)
        widths = np.diff(self.restriction.starts) // LANES
        lumped = self.restriction.values.reshape(-1, LANES) ** 2
        lumped *= np.repeat(factors.reshape(-1, LANES), widths, axis=0)
        self.lumping = self.restriction._replace(values=lumped.ravel())


class Hierarchy:
    """The coarse levels below a matrix, which serve as long as the matrix stays much the same.

    Attributes:
        levels: The Galerkin matrices Pᵀ A P, from fine to coarse.
        transfers: For each level, the maps from and to the level above.
    """

    def __init__(self, fine: SellMatrix, matrix: Matrix) -> None:
        """Coarsen the matrix that `fine` holds. Collective."""
        self.levels: list[SellMatrix] = []
        self.transfers: list[Transfer] = []
        for P, galerkin in coarse_levels(matrix, fine.scale):
            coarse = SellMatrix(FilteredMatrix(galerkin, _NEGLIGIBLE))
            self.levels.append(coarse)
            self.transfers.append(Transfer(P, fine, coarse))
            fine = coarse


class VCycle:
    """x ≈ A⁻¹ b on the unknowns that are not held, as a fixed list of calls. Collective.

    Each level takes a forward Gauss-Seidel sweep from x = 0, which leaves the residual −U x; then
    the coarse correction; then a backward sweep. So the cycle is symmetric if A is.

    Args:
        fine: A.
        hierarchy: Its coarse levels.
        weights: 1 / diag A, or 0 for a held unknown. The caller may change it between calls.
        b: The right-hand side, which the caller may change too.
    """

    def __init__(self, fine: SellMatrix, hierarchy: Hierarchy, weights: Array, b: Array) -> None:
        self.x = fine.ordering.vector()
        self._hierarchy = hierarchy
        self._coarse_weights = [1 / level.diagonal for level in hierarchy.levels]
        self._calls = self._level_calls(0, fine, weights, b, self.x)

    def __call__(self) -> None:
        for call in self._calls:
            call()

    def set_springs(self, springs: Array) -> None:
        """Let the coarse levels see these springs on the diagonal of the finest one."""
        levels = self._hierarchy.transfers, self._hierarchy.levels, self._coarse_weights
        for transfer, A, weights in zip(*levels, strict=True):
            n = transfer.n
            lumped = np.zeros(n)
            kernels().multiply_add(n, *transfer.lumping, np.ones(n), 0, 1, springs, lumped)
            springs = transfer.layout.reverse(lumped)
            np.divide(1, A.diagonal + springs[: A.n], out=weights)

    def _level_calls(self, depth: int, A: SellMatrix, w: Array, b: Array, x: Array) -> list[Call]:
        k = kernels()
        update_ghosts = partial(A.layout.forward, x)
        presmooth = k.presmooth.bind(A.n, *A.L, w, b, x)
        postsmooth = k.postsmooth.bind(A.n, *A.L, *A.U, w, b, x)
        if depth == len(self._hierarchy.levels):
            return [presmooth, update_ghosts, postsmooth]
        T = self._hierarchy.transfers[depth]
        coarse = self._hierarchy.levels[depth]
        residual = np.zeros(A.n)
        coarse_b = np.zeros(T.n)
        # Ghosts of the coarse matrix and of P differ, but are never needed at once.
        coarse_x = np.zeros(max(T.n, coarse.layout.size))
        return [
            presmooth,
            update_ghosts,
            k.multiply_add.bind(A.n, *A.U, w, 0, -1, x, residual),
            k.multiply_add.bind(T.n, *T.restriction, np.ones(T.n), 0, 1, residual, coarse_b),
            partial(T.layout.reverse, coarse_b),
            *self._level_calls(depth + 1, coarse, self._coarse_weights[depth], coarse_b, coarse_x),
            partial(T.layout.forward, coarse_x),
            k.multiply_add.bind(A.n, *T.prolongation, w, 1, 1, coarse_x, x),
            update_ghosts,
            postsmooth,
        ]
