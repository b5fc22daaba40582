"""Λ at the points of the simplices."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pvi_dolfinx.accuracy.spaces.simplices import Simplices
from pvi_dolfinx.models.terms.diffusion import vanishes
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, dot, inverse
from pvi_dolfinx.support.communicators import largest, reduce, total
from pvi_dolfinx.support.compiler import doubles


class Tensors:
    """A number or a symmetric matrix at each point, or at one point of each simplex.

    Args:
        simplices: The simplices.
        values: Of shape (n, points or 1), or (n, points or 1, d, d).
    """

    def __init__(self, simplices: Simplices, values: Array) -> None:
        self.simplices = simplices
        self.values = values
        self.isotropic = values.ndim == 2
        entries = 1 if self.isotropic else simplices.dim**2
        self._listed = values.shape[1], entries, *doubles(values)

    def __call__(self, field: Array) -> Array:
        """Return Λ v, for vectors of shape (n, points or 1, d)."""
        count, points = len(field), max(field.shape[1], self.values.shape[1])
        result = np.empty((count, points, self.simplices.dim))
        self.simplices.loops.products(count, points, *self._listed, *_listed(field), result)
        return result

    def energies(self, field: Array, less: Array | None = None) -> Array:
        """Return ∫_T Λ v·v for each simplex T, where v is `field`, or `field` − `less`."""
        weights, result = self.simplices.weights, np.empty(len(field))
        fields = *_listed(field), *_listed(field[:, :0] if less is None else less)
        self.simplices.loops.energies(*weights.shape, *self._listed, *fields, weights, result)
        return result

    @cached_property
    def inverse(self) -> Tensors:
        values = 1 / self.values if self.isotropic else inverse(self.values)[0]
        return Tensors(self.simplices, values)

    @cached_property
    def integrals(self) -> Array:
        """∫_T Λ for each simplex T."""
        return np.einsum("nq,nq...->n...", self.simplices.weights, self.values)

    @property
    def sizes(self) -> Array:
        """The mean eigenvalue at each point."""
        if self.isotropic:
            return self.values
        return np.trace(self.values, axis1=2, axis2=3) / self.simplices.dim

    @cached_property
    def vanishes(self) -> bool:
        """Whether Λ is singular anywhere. Collective."""
        singular = vanishes(self.values.reshape(-1, *self.values.shape[2:]))
        return total(self.simplices.mesh.comm, singular.any()) > 0

    @cached_property
    def poincare(self) -> Array:
        """C_T in ‖v − mean v‖ ≤ C_T |||∇v||| on each simplex.

        By Payne and Weinberger's inequality it is the diameter of Λ^(−1/2) T over π.
        """
        if self.isotropic:
            return self.simplices.diameters / (np.pi * np.sqrt(self.values.min(axis=1)))
        squares = [dot(self.inverse(e[:, None]), e[:, None]) for e in self.simplices.chords()]
        return np.sqrt(np.max(squares, axis=(0, 2))) / np.pi

    @cached_property
    def elongation(self) -> float:
        """The mean diameter of Λ^(−1/2) T over the d-th root of its volume. Collective."""
        simplices, d = self.simplices, self.simplices.dim
        means = self.values.mean(axis=1)
        determinants = means**d if self.isotropic else inverse(means)[1]
        sizes = (simplices.measures / np.sqrt(determinants)) ** (1 / d)
        ratios = np.pi * self.poincare / sizes
        summed, count = reduce(simplices.mesh.comm, [ratios.sum(), len(ratios)])
        return float(summed / count)

    @cached_property
    def friedrichs(self) -> float:
        """C_F in ‖v‖ ≤ C_F |||∇v|||, for v that vanishes on the boundary. Collective.

        Let Λ ≥ θ M for its mean M, whose eigenvalues are m_k, and let the domain have the widths
        W_k along the eigenvectors. Then C_F⁻² = θ π² Σ m_k / W_k², as for a box.
        """
        mesh = self.simplices.mesh
        if self.isotropic:
            least = reduce(mesh.comm, self.values.min(initial=np.inf), MPI.MIN)
            return float(least * np.sum(np.ptp(mesh.box, axis=0) ** -2.0)) ** -0.5 / np.pi
        moduli, axes = np.linalg.eigh(reduce(mesh.comm, self.integrals.sum(axis=0)))
        values = self.values.reshape(-1, mesh.dim, mesh.dim)
        values = values[:1] if (values == values[:1]).all() else values
        scaled = axes / np.sqrt(moduli)
        theta = np.linalg.eigvalsh(scaled.T @ values @ scaled).min(initial=np.inf)
        x = mesh.polytopes.vertices @ axes
        ends = [x.max(axis=0, initial=-np.inf), (-x).max(axis=0, initial=-np.inf)]
        widths = reduce(mesh.comm, ends, MPI.MAX).sum(axis=0)
        return float(reduce(mesh.comm, theta, MPI.MIN) * np.sum(moduli / widths**2)) ** -0.5 / np.pi

    @cached_property
    def sobolev(self) -> tuple[float, float]:
        """C and p in ∫ ρ v ≤ C ‖ρ‖_p |||∇v|||, for v that vanishes on the boundary. Collective.

        For Λ = 1, |v| ≤ √L/2 ‖v′‖ on an interval, and ‖v‖₆ ≤ C ‖∇v‖ otherwise. In 2D that is the
        isoperimetric inequality for v³, and in 3D C is Talenti's constant.
        """
        mesh = self.simplices.mesh
        volume = float(np.prod(np.ptp(mesh.box, axis=0)))
        constant = (volume**0.5 / 2, 1.5 / np.sqrt(np.pi) * volume ** (1 / 6), 0.4273)[mesh.dim - 1]
        # The trace of Λ⁻¹ is at least its greatest eigenvalue.
        greatest = largest(mesh.comm, self.inverse.sizes) * (1 if self.isotropic else mesh.dim)
        return constant * greatest**0.5, 1.0 if mesh.dim == 1 else 6 / 5

    def raised(self, amounts: Array) -> Tensors:
        """Return Λ + amount · I, with an amount for each point."""
        if not self.isotropic:
            amounts = amounts[..., None, None] * np.eye(self.simplices.dim)
        return Tensors(self.simplices, self.values + amounts)


def _listed(field: Array) -> tuple[int, Array]:
    """Return a field as the C loops take it: the points in each simplex, and the values."""
    return field.shape[1], np.ascontiguousarray(field, dtype=np.float64)
