"""Diffusion that jumps in u, through Kirchhoff's transform K(u) = ∫ Λ du. All is collective.

Read at points, such a Λ makes the residual jump, and a front locks where Λ vanishes at all points
of a cell. So the flux Λ(u)∇u = ∇K(u) is taken as Σⱼ K(uⱼ) ∇_D eⱼ, with x held fixed in K. That is
continuous in the unknowns, and it sees every value of u between them.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import Block
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms.nonlinear_diffusion import FluxJacobian, NonlinearDiffusion
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.problem.data.primitive import Primitive
from pvi_dolfinx.problem.data.profile import Profile
from pvi_dolfinx.problem.term import Term
from pvi_dolfinx.solvers.jumps import Chart, Jumps
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

_LEAST_DIFFUSION = 1e-10  # of the greatest Λ: it keeps the Jacobian regular where Λ vanishes
_DAMPING_DIFFUSION = 0.1  # likewise, times the damping
_INVERSE_STEPS = 3  # of Newton's method within a panel, on which K is all but linear
_SAME_POTENTIAL = 1e-13  # of the greatest K: a change this small does not leave a plateau


class Transform:
    """Kirchhoff's transform of a scalar Λ(u), and its inverse. Nothing here is collective.

    Where Λ vanishes for good, K is flat and has no inverse. An unknown with no mass would have no
    equation there, so for it K goes on with the slope that it last had.

    Attributes:
        plateaus: The two ends of each interval of u on which Λ vanishes.
    """

    def __init__(self, table: PPoly) -> None:
        self._table = table
        self._levels = np.maximum.accumulate(table(table.x))
        is_flat = ~table.c[:-1].any(axis=0)
        self.plateaus = table.x[np.flatnonzero(np.diff(np.pad(is_flat, 1)))].reshape(-1, 2)
        self._rising = np.flatnonzero(~is_flat)
        self._means = np.diff(self._levels)[self._rising] / np.diff(table.x)[self._rising]
        self._ends = table.x[[self._rising[0], self._rising[-1] + 1]]

    def __call__(self, u: Array, is_massless: Array) -> Array:
        inside = np.clip(u, *self._ends)
        beyond = np.where(is_massless | np.isinf(u), u - inside, 0.0)
        return self._table(inside) + beyond * np.where(beyond > 0, *self._means[[-1, 0]])

    def slope(self, u: Array) -> Array:
        """Return Λ, or on a plateau the Λ beside it."""
        slopes = self._table(u, 1)
        flat = np.flatnonzero(slopes <= 0)
        beside = np.searchsorted(self._table.x[self._rising], u[flat])
        slopes[flat] = self._means.take(beside, mode="clip")
        return slopes

    def inverse(self, w: Array) -> Array:
        """Return the u at which K has the values w."""
        k = (np.searchsorted(self._levels[self._rising], w) - 1).clip(min=0)
        panels, means = self._rising[k], np.maximum(self._means[k], np.finfo(float).tiny)
        first, last = self._table.x[panels], np.nextafter(self._table.x[panels + 1], -np.inf)
        u = first + (w - self._levels[panels]) / means
        curved = np.flatnonzero(self._table.c[:-2].any(axis=0)[panels] & (first < u) & (u < last))
        for _ in range(_INVERSE_STEPS):
            slopes = np.maximum(self._table(u[curved], 1), 0.1 * means[curved])
            step = (w[curved] - self._table(u[curved])) / slopes
            u[curved] = np.clip(u[curved] + step, first[curved], last[curved])
        return u


class KirchhoffChart(Chart):
    """Newton steps in K(u), in which the diffusion is linear, and a plateau of Λ is a jump.

    Args:
        v: The unknowns.
        jumps: The jumps of their forces, less the forces at v.
        transform: K.
        unit: The Λ that K is divided by, to have the size of u.
        masses: The force that a unit change of each unknown causes on a plateau.
        is_massless: The unknowns that the method gives no mass.
    """

    def __init__(
        self,
        v: Array,
        jumps: Jumps,
        transform: Transform,
        unit: float,
        masses: Array,
        is_massless: Array,
    ) -> None:
        self._transform, self._unit, self._is_massless = transform, unit, is_massless
        self._potential = transform(v, is_massless)
        super().__init__(v, jumps)
        self._masses = masses = masses * ~is_massless
        first, last = transform.plateaus.T[:, :, None]
        self._nearest = np.clip(v, first, last)
        self._reaches = self.change_to(self._nearest)
        flats = self._reaches, masses * (first - self._nearest), masses * (last - self._nearest)
        self.jumps = Jumps(*map(np.vstack, zip(self.jumps, flats, strict=True)))

    def change_to(self, values: Array) -> Array:
        if not np.isfinite(values).any():
            return values
        return (self._transform(values, self._is_massless) - self._potential) / self._unit

    def moved(self, change: Array, forces: Array, lower: Array, upper: Array) -> Array:
        inverse = self._transform.inverse(self._potential + self._unit * change)
        v = self._snapped(np.where(change == 0, self._v, inverse), change, lower, upper)
        noise = _SAME_POTENTIAL * abs(self._potential).max(initial=0) / self._unit
        has_mass = self._masses > 0
        rows = zip(self._nearest, self._reaches, forces[len(self._places) :], strict=True)
        for nearest, reach, force in rows:
            rests = abs(change - reach) <= noise * ~has_mass
            v = np.where(rests, nearest + force / np.where(has_mass, self._masses, 1), v)
        return np.clip(v, lower, upper)


class KirchhoffDiffusion(NonlinearDiffusion):
    """The integral of a diffusion that jumps in u, or that vanishes on a plateau.

    Args:
        profile: The profile of Λ.
        is_massless: The unknowns that have no mass and no Dirichlet condition.

    Attributes:
        transform: K, if Λ is a scalar that depends on u alone. The residual is then the Laplacian
            of K(u), and Newton's method works in K.
        is_massless: As given.
    """

    def __init__(
        self,
        D: GradientDiscretisation,
        term: Term,
        place: Place,
        convex_set: ConvexSet,
        profile: Profile,
        is_massless: Array,
    ) -> None:
        super().__init__(D, term, place, convex_set)
        self._primitive = primitive = Primitive(profile)
        self.transform = Transform(*primitive.tables) if len(primitive.tables) == 1 else None
        self.is_massless = is_massless
        self.has_strayed = primitive.has_domain

    @cached_property
    def unit_matrix(self) -> sp.csr_array:
        """The stiffness matrix of Λ = I."""
        return self.laplacian()

    def residual(self, u: Array, stencil: Stencil) -> Array:
        if self.transform:
            return self.unit_matrix @ self.transform(u, self.is_massless)
        result, d = np.zeros(len(u)), self._D.mesh.dim
        for block in self.form.blocks():
            G, (at, axes), points = block.pairing.test, self._entries(block), block.rule.points
            base = u[G.indices[G.indptr[d * at]]]  # Any base will do, as the gradients sum to 0.
            gains = self._primitive.between(points[at], stencil.t, base, u[G.indices])
            parts = G.data * _columns(gains, axes, d)
            flux = np.column_stack([np.bincount(at, part, len(points)) for part in parts])
            result += G.T @ block.weighted(flux).ravel()
        self.has_strayed |= self._primitive.has_domain
        return result

    def damped_jacobian(
        self, u: Array, stencil: Stencil, damping: float, fluxes: object
    ) -> FluxJacobian:
        elements, greatest, d = [], 0.0, self._D.mesh.dim
        for block in self.form.blocks():
            G, (at, axes), points = block.pairing.test, self._entries(block), block.rule.points
            tensors = self._primitive.slope(points[at], stencil.t, u[G.indices])
            greatest = max(greatest, largest(self._D.mesh.comm, tensors))
            matrices = []
            for axis, part in enumerate(G.data * _columns(tensors, axes, d)):
                sums = np.zeros((len(points), d, d))
                sums[:, axis] = 1  # The flux along this axis is the sum of the trial rows.
                pairing = block.pairing.of_itself(G).with_trial_values(part)
                matrices.append(pairing.integrate(block.weighted(sums)))
            elements.append(Elements(block.pairing.unknowns, np.sum(matrices, axis=0)))
        matrix = self.form.sum(elements)
        floor = (greatest or 1.0) * (_LEAST_DIFFUSION + _DAMPING_DIFFUSION * damping)
        matrix.data += floor * self.unit_matrix.data
        return FluxJacobian(matrix, 1.0, np.zeros(len(u)), [])

    def _entries(self, block: Block) -> tuple[Array, Array]:
        """Return the point and the axis of each entry of the gradient's matrix."""
        starts = block.pairing.test.indptr
        return np.divmod(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), self._D.mesh.dim)


def _columns(tensors: Array, axes: Array, dim: int) -> Array:
    """Return the given column of each tensor, as an array of shape (d, n)."""
    if tensors.ndim == 1:
        return tensors * (axes == np.arange(dim)[:, None])
    return tensors[np.arange(len(axes)), :, axes].T
