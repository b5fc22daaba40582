"""The errors of layers that are thinner than the cells, which the indicator cannot see.

The exact u leaves a lower obstacle at a convex kink, but advection, a reaction or a load can still
hold every node on it, the indicator's nodes included. So a simplex T beside such a kink has at
least the error |T| J²/(12 Λn·n) of a parabola that rounds it off, for the jump J of the flux.

Where u grows at the rate g, as in Allen and Cahn's equation, a front has the width ℓ = √(Λ/g).
On wider cells the front is pinned, and its error grows unseen. So their energy counts as error.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.accuracy.samples import Samples, order_of
from pvi_dolfinx.accuracy.spaces.elements import lagrange_basis
from pvi_dolfinx.accuracy.spaces.simplices import sums_by
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.models.gradient.equation import given_diffusion
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.term import PointValues, Term
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.estimates import StepEstimate
from pvi_dolfinx.stepping.schemes import steady
from pvi_dolfinx.support.arrays import Array, dot, length
from pvi_dolfinx.support.communicators import largest, reduce, total

_INSIDE = 1e-6  # A facet's data are read this share of the height inside the simplex.
_STEP = 1e-4  # The finite difference that gives g takes this share of the range of u.
_WIDEST = 0.55  # The largest |K|^(1/d) / ℓ that lets a front move. At 1, even P2 pins it.
_STUCK = (2, 4)  # Between these multiples of that size, a cell's energy comes to count in full.
_FLAT = 1e-12  # An energy density below this share of the greatest is round-off, not a front.


class _Facets(NamedTuple):
    """The averaged solution s at the facet centres of each simplex, seen from inside it."""

    values: Array
    gradients: Array
    t: float


class Layers:
    """Raises each cell's indicator to the error of the thin layers in it. Collective."""

    def __init__(self, model: GradientModel, samples: Samples) -> None:
        self._samples = samples
        self._model = model
        self._sources = [
            each.term
            for each in model.equation.integrals
            if each.is_local and each.place.in_cells and each.shape.reads_value
        ]
        self._may_kink = any(not o.field.datum.constant for o in model.convex_set.obstacles)
        d = samples.simplices.dim
        opposite = np.eye(d + 1)[::-1]  # the corner that each facet lacks
        self._shares = _INSIDE * opposite + (1 - _INSIDE) * (1 - opposite) / d
        self._values, *slopes = lagrange_basis(order_of(model.D) + 1, self._shares)
        self._slopes = np.stack(slopes, 1).reshape((d + 1) * d, -1)

    def raised(self, estimate: StepEstimate, u: Array, t: float) -> StepEstimate:
        if not (self._may_kink or self._sources):
            return estimate
        simplices = self._samples.simplices
        s = self._samples.conforming(u, t)
        nodal = s[self._samples.space.unknowns]
        # Data may have no value beyond the bounds, which s keeps only at its nodes.
        ends = nodal.min(axis=1, keepdims=True), nodal.max(axis=1, keepdims=True)
        facets = _Facets((nodal @ self._values.T).clip(*ends), self._gradients(s), t)
        tensors = Tensors(simplices, self._diffusion(facets))

        densities = np.zeros(len(simplices))
        if self._may_kink:
            densities += self._at_kinks(facets, tensors)
        coarseness = np.zeros(len(estimate.cells))
        if self._sources:
            energies = dot(tensors(facets.gradients), facets.gradients).mean(axis=1)
            ratios = self._near_slopes(energies) * self._coarseness(facets, tensors)
            densities += np.interp(ratios, _STUCK, [0, 1]) * energies
            np.maximum.at(coarseness, simplices.cells, ratios)
        errors = simplices.sum_by_cell(densities * simplices.weights.sum(axis=1))
        unseen = (errors - estimate.cells - estimate.contact).clip(0)
        distance = estimate.rates.distance + total(simplices.mesh.comm, unseen.sum())
        rates = estimate.rates._replace(distance=distance)
        return replace(estimate, cells=estimate.cells + unseen, rates=rates, coarseness=coarseness)

    def _at_kinks(self, facets: _Facets, tensors: Tensors) -> Array:
        """Return the error density at kinks, where J is the lesser of u's and the bound's jumps."""
        conormals = tensors(self._normals)
        of_u = self._jumps(dot(facets.gradients, conormals))
        jumps = np.zeros(of_u.shape)
        for sign, bound in zip((1, -1), self._samples.bounds(facets.t), strict=True):
            gradients = self._gradients(np.where(np.isfinite(bound), bound, np.nan))
            of_bound = self._jumps(dot(gradients, conormals))
            jumps = np.fmax(jumps, np.minimum(sign * of_u, sign * of_bound))
        across = dot(conormals, self._normals)
        squares = np.divide(jumps**2, across, out=np.zeros(jumps.shape), where=across > 0)
        return squares.sum(axis=1) / 12

    def _near_slopes(self, energies: Array) -> Array:
        """Return the simplices where s varies, and their neighbours, which may pin a front."""
        varies = energies > _FLAT * largest(self._samples.simplices.mesh.comm, energies)
        return self._over_both_sides(np.outer(varies, np.ones(len(self._shares)))).any(axis=1)

    def _coarseness(self, facets: _Facets, tensors: Tensors) -> Array:
        """Return the size of each simplex's cell, over the largest size that a front allows."""
        sizes, growth = tensors.sizes, self._growth(facets).clip(0)
        inverse_widths = np.sqrt(np.divide(growth, sizes, out=0 * growth, where=sizes > 0))
        simplices = self._samples.simplices
        measures = simplices.mesh.polytopes.measures[simplices.cells]
        return inverse_widths.max(axis=1) * measures ** (1 / simplices.dim) / _WIDEST

    def _growth(self, facets: _Facets) -> Array:
        """Return g = −∂q₀/∂u of the sources, by a step towards the middle of the range of u."""
        ends = [v.max(initial=-np.inf) for v in (facets.values, -facets.values)]
        top, depth = reduce(self._samples.simplices.mesh.comm, ends, MPI.MAX)
        steps = np.copysign(_STEP * (top + depth), (top - depth) / 2 - facets.values).ravel()
        growth = np.zeros(len(steps))
        for term in self._sources:
            at = self._values_of(term, facets)
            if not any(field.nonlinear for field in term.data.values()):
                growth -= term.derivative(at, "u")[0]
                continue
            moved = facets._replace(values=facets.values + steps.reshape(facets.values.shape))
            changes = term.integrand(at)[0] - term.integrand(self._values_of(term, moved))[0]
            growth += np.divide(changes, steps, out=np.zeros(len(steps)), where=steps != 0)
        return growth.reshape(facets.values.shape)

    def _values_of(self, term: Term, facets: _Facets) -> PointValues:
        data = {key: self._read(field, facets) for key, field in term.data.items()}
        at = PointValues.at_rest(data, len(self._points), self._samples.simplices.dim)
        return at._replace(u=facets.values.ravel())

    def _diffusion(self, facets: _Facets) -> Array:
        values = self._read(given_diffusion(self._model.problem), facets)
        return values.reshape(*facets.values.shape, *values.shape[1:])

    def _read(self, field: Field, facets: _Facets) -> Array:
        slopes = facets.gradients.reshape(-1, self._samples.simplices.dim)
        state = PointState(facets.values.ravel(), slopes)
        return self._model.convex_set.read(field, self._points, steady(facets.t), state)

    def _gradients(self, nodal: Array) -> Array:
        simplices = self._samples.simplices
        reference = nodal[self._samples.space.unknowns] @ self._slopes.T
        return reference.reshape(self._normals.shape) @ simplices.inverses

    def _jumps(self, inward: Array) -> Array:
        """Return the sum over both sides of each inner facet. For ∇v·n it is > 0 if v is convex."""
        return np.where(self._is_inner, self._over_both_sides(inward), 0.0)

    def _over_both_sides(self, values: Array) -> Array:
        simplices = self._samples.simplices
        table, layout, *_ = simplices.entities(simplices.dim)
        return layout.combine(sums_by(table.ravel(), values.ravel(), layout.size))[table]

    @cached_property
    def _is_inner(self) -> Array:
        return self._over_both_sides(np.ones(self._normals.shape[:2])) > 1

    @cached_property
    def _normals(self) -> Array:
        """The inward unit normals of the facets, from the gradients of barycentric coordinates."""
        inverses = self._samples.simplices.inverses
        gradients = np.concatenate([inverses[:, ::-1], -inverses.sum(axis=1, keepdims=True)], 1)
        return gradients / length(gradients)[..., None]

    @cached_property
    def _points(self) -> Points:
        return self._samples.simplices.at(self._shares)
