"""Diffusion that depends on u or ∇u, with the means to make Newton's method converge on it."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.models.terms.nonlinear import BlockValues, NonlinearIntegral
from pvi_dolfinx.problem.term import Integrand, PointValues
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array, dot, length
from pvi_dolfinx.support.communicators import reduce

# These are shares of the typical Λ. The first keeps the Jacobian regular where Λ vanishes, and is
# too little to slow Newton's method. The second, times the damping, lets a front cross empty cells.
_LEAST_DIFFUSION = 1e-10
_DAMPING_DIFFUSION = 0.1
_NO_DIFFUSION = 1e-30  # It stands in for the typical Λ of a constant u.
_SOFT = 0.45  # Newton's method on |g|^(p − 2) g = 0 diverges once p − 1 is below a half.
_USUAL_CONTRAST = 10.0  # times the typical Λ: where Λ is greater still, u moves as a rigid piece


class Tangent(NamedTuple):
    """The flux of a term at the points of a block, as an affine function of the unknowns."""

    offset: Array
    slopes: Array
    trial: sp.csr_array

    def __call__(self, u: Array) -> Array:
        values = (self.trial @ u).reshape(len(self.slopes), 1, self.slopes.shape[2])
        return self.offset + dot(self.slopes, values)


class FluxJacobian(NamedTuple):
    """What a nonlinear diffusion adds to a Newton step.

    Attributes:
        matrix: Its share of the Jacobian.
        contrast: The greatest Λ over the typical one.
        surplus: The part of its diagonal that is beyond what any usual Λ would give.
        tangents: The linearised flux in each block, if the next step may need it.
    """

    matrix: sp.csr_array
    contrast: float
    surplus: Array
    tangents: list[Tangent | None]


class NonlinearDiffusion(NonlinearIntegral):
    """The integral of a term whose flux is nonlinear in u or ∇u."""

    def laplacian(self) -> sp.csr_array:
        """Return the stiffness matrix of Λ = I."""

        def unit(count: int) -> Array:
            table = self._blank_slopes(count)
            self._add_slope(table, Integrand(flux=1.0), "grad_u")
            return table

        return self.form.matrix(lambda points: unit(len(points)))

    def typical(self, u: Array, stencil: Stencil) -> float:
        """Return ∫ Λ∇u·∇u / ∫ |∇u|², or 0 for a constant u."""
        blocks = self.values(u, stencil)
        fluxes = [self._integrand(values, stencil)[:, self.shape.has_value :] for values in blocks]
        return self._typical(blocks, fluxes)

    def damped_jacobian(
        self, u: Array, stencil: Stencil, damping: float, aims: list[Array | None] | None
    ) -> FluxJacobian:
        """Return the Jacobian, plus the stiffness matrix of damping · Λ and a little more.

        Args:
            u: The unknowns.
            stencil: The formula in time.
            damping: The damping.
            aims: The flux in each block that the last Newton step aimed at, where that is known.
        """
        blocks = self.values(u, stencil)
        linearised = [self._slopes(values, stencil) for values in blocks]
        fluxes = [self.term.integrand(at)[1] for at, _ in linearised]
        typical = self._typical(blocks, fluxes) or _NO_DIFFUSION
        floor = typical * (_LEAST_DIFFUSION + _DAMPING_DIFFUSION * damping)
        elements, greatest = [], 0.0
        tangents: list[Tangent | None] = [None] * len(blocks)
        for k, (values, (at, table)) in enumerate(zip(blocks, linearised, strict=True)):
            tensors = np.asarray(self.term.derivative(at, "grad_u")[1])
            greatest = max(greatest, tensors.max(initial=0))
            slopes = table[:, self.shape.has_value :]
            by_gradient = slopes[:, :, self.shape.reads_value :]
            if self._reads_data_gradient and tensors.ndim == 1 and _softens(by_gradient, tensors):
                if aims and (aim := aims[k]) is not None:
                    _follow_flux(by_gradient, tensors, at, aim)
                tangent = Tangent(np.zeros(1), slopes.copy(), values.block.pairing.trial)
                tangents[k] = tangent._replace(offset=fluxes[k] - tangent(u))
            self._add_slope(table, Integrand(flux=floor), "grad_u")
            if damping:
                self._add_slope(table, Integrand(flux=tensors), "grad_u", damping)
            elements.append(values.block.elements(table))
        contrast = float(reduce(self._D.mesh.comm, greatest, MPI.MAX)) / typical
        matrix, surplus = self.form.sum(elements), np.zeros(len(u))
        if typical == _NO_DIFFUSION:
            contrast = 1.0
        if contrast > _USUAL_CONTRAST:
            usual = _USUAL_CONTRAST * typical * self._unit_diagonal
            surplus = (matrix.diagonal() - usual).clip(min=0)
        return FluxJacobian(matrix, contrast, surplus, tangents)

    def _typical(self, blocks: list[BlockValues], fluxes: list[Array]) -> float:
        sums = np.zeros(2)
        for values, flux in zip(blocks, fluxes, strict=True):
            gradient, weights = values.at.grad_u, values.block.rule.weights.ravel()
            sums += [weights @ dot(flux, gradient), weights @ dot(gradient, gradient)]
        energy, norm = reduce(self._D.mesh.comm, sums)
        return float(energy / norm) if norm and np.isfinite(energy) and energy > 0 else 0.0

    @cached_property
    def _unit_diagonal(self) -> Array:
        return self.laplacian().diagonal()


def _softens(slopes: Array, diffusion: Array) -> bool:
    """Return True if ∂(Λg)/∂g along g is anywhere so far below Λ that Newton's steps overshoot."""
    along = np.trace(slopes, axis1=1, axis2=2) - (slopes.shape[1] - 1) * diffusion
    return bool((along < _SOFT * diffusion).any())


def _follow_flux(slopes: Array, diffusion: Array, at: PointValues, flux: Array) -> None:
    """Turn ∂(Λg)/∂g = Λ + g ⊗ Λ′ into the primal-dual Λ + (flux/Λ) ⊗ Λ′, in place.

    That is Newton's method on flux/Λ(g) = g, with the flux as an unknown of its own, after Chan,
    Golub and Mulet. Where Λ falls with |g|, as in a Bingham fluid, it does not leap across g = 0.
    The two derivatives agree at the solution.
    """
    g = at.grad_u
    sizes = length(g)
    with np.errstate(all="ignore"):
        rates = (dot(slopes.swapaxes(1, 2), g[:, None]) - diffusion[:, None] * g) / sizes[
            :, None
        ] ** 2
        dual = flux / diffusion[:, None]
        dual *= np.minimum(sizes / length(dual), 1)[:, None]  # That keeps the matrix definite.
        change = (dual - g)[:, :, None] * rates[:, None]
        softens = (dot(rates, g) < 0) & np.isfinite(change).all(axis=(1, 2))
    slopes[softens] += (change + change.swapaxes(1, 2))[softens] / 2
