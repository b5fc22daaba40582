"""Diffusion that jumps in u, through Kirchhoff's transform K(u) = ∫ Λ du. All is collective.

Read at points, such a Λ makes the residual jump, and a front locks where Λ vanishes at all points
of a cell. So the flux Λ(u)∇u = ∇K(u) is taken as Σⱼ K(uⱼ) ∇_D eⱼ, with x held fixed in K. That is
continuous in the unknowns, and it sees every value of u between them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import Block
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms.diffusion import traces
from pvi_dolfinx.models.terms.nonlinear_diffusion import FluxJacobian, NonlinearDiffusion
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.problem.data.primitive import Primitive, Table
from pvi_dolfinx.problem.data.profile import Profile
from pvi_dolfinx.problem.term import Term
from pvi_dolfinx.solvers.jumps import Chart, Jumps
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest

_LEAST_DIFFUSION = 1e-10  # of the greatest Λ: it keeps the Jacobian regular where Λ vanishes
_DAMPING_DIFFUSION = 0.1  # likewise, times the damping
# Of the Λ beside it: what is added where Λ fades out gradually, so that K has an inverse.
_SOFT_PLATEAU = 1e-7
_JUST_BEYOND = 0.01  # of a plateau's width: where Λ must exceed that, or else it fades gradually
_INVERSE_STEPS = 3  # of Newton's method within a panel, on which K is all but linear
_NOTICEABLE = 1e-6  # of the change of K: an excess that is worth cutting a step short for
_SAME_POTENTIAL = 1e-13  # of the greatest K: a change this small does not leave a plateau


class Transform:
    """Kirchhoff's transform of a scalar Λ(u), and its inverse. Nothing here is collective.

    Where Λ vanishes for good, K is flat and has no inverse. An unknown with no mass would have no
    equation there, so for it K goes on with the slope that it last had.

    Args:
        table: K.
        profile: The profile of Λ.

    Attributes:
        plateaus: The two ends of each interval of u on which Λ vanishes, if it does so abruptly.
    """

    def __init__(self, table: Table, profile: Profile) -> None:
        is_flat = ~table.c[:-1].any(axis=0)
        ends = table.x[np.flatnonzero(np.diff(np.pad(is_flat, 1)))].reshape(-1, 2)
        beside = ends + _JUST_BEYOND * np.diff(ends).min(initial=np.inf) * np.array([-1, 1])
        is_endless = (beside < table.x[0]) | (beside > table.x[-1])
        is_abrupt = is_endless | (table.slope(beside) > _SOFT_PLATEAU * profile.wall)
        self.plateaus = ends[is_abrupt.all(axis=1)]
        if profile.wall and not len(self.plateaus):
            table = table.plus(_SOFT_PLATEAU * profile.wall)
            is_flat[:] = False
        self._table = table
        self._levels = np.maximum.accumulate(table(table.x))
        self._rising = np.flatnonzero(~is_flat)
        self._means = np.diff(self._levels)[self._rising] / np.diff(table.x)[self._rising]
        self._ends = table.x[[self._rising[0], self._rising[-1] + 1]]
        self._always_rises = not is_flat.any()

    def __call__(self, u: Array, is_massless: Array) -> Array:
        if self._always_rises:
            return self._table(u)
        inside = np.clip(u, *self._ends)
        beyond = np.where(is_massless | np.isinf(u), u - inside, 0.0)
        return self._table(inside) + beyond * np.where(beyond > 0, *self._means[[-1, 0]])

    def slope(self, u: Array) -> Array:
        """Return Λ, or on a plateau the Λ beside it."""
        slopes = self._table.slope(u)
        flat = np.flatnonzero(self.is_on_plateau(u))
        beside = np.searchsorted(self._table.x[self._rising], u[flat])
        slopes[flat] = self._means.take(beside, mode="clip")
        return slopes

    def is_on_plateau(self, u: Array) -> Array:
        """Return which of the values lie on a plateau."""
        first, last = self.plateaus.T[:, :, None]
        return ((first <= u) & (u < last)).any(axis=0)

    def inverse(self, w: Array) -> Array:
        """Return the u at which K has the values w."""
        k = (np.searchsorted(self._levels[self._rising], w) - 1).clip(min=0)
        panels, means = self._rising[k], np.maximum(self._means[k], np.finfo(float).tiny)
        first, last = self._table.x[panels], np.nextafter(self._table.x[panels + 1], -np.inf)
        u = first + (w - self._levels[panels]) / means
        curved = np.flatnonzero(self._table.c[:-2].any(axis=0)[panels] & (first < u) & (u < last))
        for _ in range(_INVERSE_STEPS if len(curved) else 0):
            slopes = np.maximum(self._table.slope(u[curved]), 0.1 * means[curved])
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
        masses: The force that a unit change of each unknown causes, other than by diffusion.
        stiffness: The diagonal of the Laplacian.
        is_massless: The unknowns that the method gives no mass.
    """

    def __init__(
        self,
        v: Array,
        jumps: Jumps,
        transform: Transform,
        unit: float,
        masses: Array,
        stiffness: Array,
        is_massless: Array,
    ) -> None:
        self._transform, self._unit, self._is_massless = transform, unit, is_massless
        self._potential = transform(v, is_massless)
        self._stiffness = stiffness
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
        v = self._snapped(self._least_surprising(change), change, lower, upper)
        noise = _SAME_POTENTIAL * abs(self._potential).max(initial=0) / self._unit
        has_mass = self._masses > 0
        rows = zip(self._nearest, self._reaches, forces[len(self._places) :], strict=True)
        for nearest, reach, force in rows:
            rests = abs(change - reach) <= noise * ~has_mass
            v = np.where(rests, nearest + force / np.where(has_mass, self._masses, 1), v)
        return np.clip(v, lower, upper)

    def _least_surprising(self, change: Array) -> Array:
        """Return the u whose forces are nearest to those that the linear problem has assumed.

        The inverse of K is right for the diffusion, and the tangent for the other terms. Where Λ
        is tiny, the inverse would leap far, and store much more than was assumed.
        """
        transform, aim = self._transform, self._potential + self._unit * change
        inverse = transform.inverse(aim)
        tangent = self._v + change * stretches(transform.slope(self._v), self._unit)
        missed = self._stiffness * abs(transform(tangent, self._is_massless) - aim)
        is_tangent = missed < self._masses * abs(inverse - tangent)
        is_tangent &= (self._reaches * (self._reaches - change) > 0).all(axis=0)
        return np.where(change == 0, self._v, np.where(is_tangent, tangent, inverse))


class ShortenedChart(Chart):
    """Newton steps in Λ du, which each unknown cuts short once its K has changed by that much.

    That serves a Λ that varies in space, and so has no single K.

    Args:
        v: The unknowns.
        jumps: The jumps of their forces, less the forces at v.
        primitive: The integral of Λ over u.
        points: Where the unknowns sit.
        t: The time.

    Attributes:
        stretches: The change of each unknown for a unit change of the chart's variable.
    """

    has_energy = True

    def __init__(
        self, v: Array, jumps: Jumps, primitive: Primitive, points: Points, t: float
    ) -> None:
        self._primitive, self._points, self._t = primitive, points, t
        slopes = traces(primitive.slope(points, t, v))
        self._unit = largest(points.mesh.comm, slopes) or 1.0
        self.stretches = stretches(slopes, self._unit)
        super().__init__(v, jumps)

    def change_to(self, values: Array) -> Array:
        return (values - self._v) / self.stretches

    def moved(self, change: Array, forces: Array, lower: Array, upper: Array) -> Array:
        v = self._snapped(self._v + self.stretches * change, change, lower, upper)
        rows = np.arange(len(v))
        for _ in range(_INVERSE_STEPS):
            points, start = self._points[rows], self._v[rows]
            gains = traces(self._primitive.between(points, self._t, start, v[rows]))
            excess = gains - self._unit * change[rows]
            is_far = excess * change[rows] > _NOTICEABLE * gains * change[rows]
            rows, start, excess = rows[is_far], start[is_far], excess[is_far]
            slopes = traces(self._primitive.slope(self._points[rows], self._t, v[rows]))
            way = v[rows] - start
            back = np.divide(excess, slopes * way, out=np.ones(len(rows)), where=slopes * way != 0)
            # A little of the way is left, so that the unknown stays beyond the jump.
            v[rows] -= way * np.where(back < 1, (1 - _NOTICEABLE) * back, 0.5)
        return v


def stretches(slopes: Array, unit: float) -> Array:
    """Return du/dw for w = K(u)/unit, given Λ."""
    return unit / np.maximum(slopes, _LEAST_DIFFUSION * unit)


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
        is_single = len(primitive.tables) == 1
        self.transform = Transform(primitive.tables[0], profile) if is_single else None
        self.is_massless = is_massless
        self.has_strayed = primitive.has_domain

    @cached_property
    def unit_matrix(self) -> sp.csr_array:
        """The stiffness matrix of Λ = I."""
        return self.laplacian()

    def chart(
        self,
        v: Array,
        jumps: Jumps,
        t: float,
        constraints: Constraints,
        masses: Callable[[], Array],
    ) -> Chart:
        """Return the chart at the free unknowns v, given the diagonal of the other terms."""
        if not self.transform and self._primitive.profile.wall:
            return Chart(v, jumps)
        if not self.transform:
            free = constraints.select(np.arange(self._D.layout.size))
            return ShortenedChart(v, jumps, self._primitive, self._nodes[free], t)
        unit = largest(self._D.mesh.comm, self.transform.slope(v)) or 1.0
        stiffness = constraints.restrict(self._unit_diagonal)
        is_massless = constraints.select(self.is_massless)
        return KirchhoffChart(v, jumps, self.transform, unit, masses(), stiffness, is_massless)

    @cached_property
    def _nodes(self) -> Points:
        """Where each unknown sits, as seen from one of its cells."""
        unknowns, hosts = self._D.neighbourhood()
        chosen = np.zeros(self._D.layout.size, dtype=np.int32)
        chosen[unknowns] = hosts
        return Points(self._D.mesh, self._D.x, chosen)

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
