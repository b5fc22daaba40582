"""An equilibrated flux σ ≈ −Λ∇u, with continuous normal components. All calls are collective.

σ starts as the mean of the two discrete fluxes through each facet. By the scheme's equations, the
residuals of these fluxes sum to the obstacle's force round each unknown, so flows between that
unknown's cells can cancel them. Flows within each cell then balance its simplices. Last,
divergence-free fields bring σ near −Λ∇_D u. They make σ affine on each simplex, as in the element
of Brezzi, Douglas and Marini. Raviart and Thomas's would lose the root of the anisotropy of Λ.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.accuracy.bound.balances import Balances
from pvi_dolfinx.accuracy.bound.networks import Networks, absorbed, link_ends
from pvi_dolfinx.accuracy.spaces.elements import FieldSpace
from pvi_dolfinx.accuracy.spaces.pairs import Pairs
from pvi_dolfinx.accuracy.spaces.simplices import Corners, Simplices, sums_by
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.support.arrays import Array, dot
from pvi_dolfinx.support.layout import Layout, number

_ON_FACET = 1e-2  # A smaller trace at a facet's centre is round-off, or comes from a warped face.


class Flux(NamedTuple):
    """σ at the points, div σ on each simplex, and the simplices where the obstacle may push."""

    values: Array
    divergence: Array
    pushed: Array


class Equilibration:
    """Builds σ for each solution of one method."""

    def __init__(self, D: GradientDiscretisation, simplices: Simplices, balances: Balances) -> None:
        self._simplices = simplices
        self._balances = balances
        d = simplices.dim
        # Column j is for the facet opposite corner j. Its flux counts along one of its normals.
        self._facets = simplices.entities(d)
        self._table = self._facets.table[:, ::-1].copy()
        signs = np.sign(simplices.determinants).astype(np.int8)
        self._signs = signs[:, None] * (-1) ** np.arange(d + 1, dtype=np.int8)

        on_faces = simplices.facets_on(np.arange(len(D.mesh.polytopes.cells.values)))
        networks = self._networks_round_unknowns(D, *on_faces)
        self._round_unknowns, self._link_facets, self._link_shares = networks
        self._within_cells = (
            None if simplices.are_cells else self._networks_within_cells(*on_faces[:2])
        )
        self._solenoidal = solenoidal_space(simplices) if d > 1 else None

    def __call__(
        self,
        tensors: Tensors,
        gradient: Array,
        residuals: Array,
        loads: Array,
        pushed_unknowns: Array,
        touching_cells: Array,
    ) -> Flux:
        """Return σ, with ∫_T div σ as near to the load plus a force μ ≥ 0 as the cell allows.

        Args:
            tensors: Λ.
            gradient: ∇_D u.
            residuals: The scheme's residuals, from `Balances`.
            loads: ∫_T (f − ∂ₜs) for each simplex.
            pushed_unknowns: The unknowns on the obstacle.
            touching_cells: The cells whose unknowns all lie on the obstacle.
        """
        simplices = self._simplices
        target = -tensors(gradient)
        fluxes = self._averaged(tensors, target)

        pushed_cells = self._balance_unknowns(fluxes, residuals, pushed_unknowns, touching_cells)
        pushed = (touching_cells | pushed_cells)[simplices.cells]
        if self._within_cells:
            networks = self._within_cells
            imbalances = loads - self._outflows(fluxes).sum(axis=1)
            sinks = np.maximum(-imbalances, 0.0)
            imbalances += pushed * absorbed(sinks, networks.sums(sinks), networks.sums(imbalances))
            fluxes += networks.flows(imbalances, simplices.measures)

        outflows = self._outflows(fluxes) / simplices.measures[:, None]
        values = self._raviart_thomas(outflows)
        if self._solenoidal:
            x = self._solenoidal.nearest(target - values, tensors.inverse)
            values += self._solenoidal.field(x)
        return Flux(values, outflows.sum(axis=1), pushed)

    def _balance_unknowns(
        self, fluxes: Array, residuals: Array, pushed_unknowns: Array, touching_cells: Array
    ) -> Array:
        """Add the flows round each unknown to the fluxes, and return the cells with a force."""
        networks, balances = self._round_unknowns, self._balances
        imbalances = residuals - networks.outflows(self._link_shares * fluxes[self._link_facets])
        sinks = np.maximum(-imbalances, 0.0)
        forces = absorbed(sinks, networks.sums(sinks), networks.sums(imbalances))
        forces *= pushed_unknowns[balances.unknowns]
        # The force on a Dirichlet unknown is the boundary's, unless the whole cell touches.
        forces = np.where(networks.is_open, sinks * touching_cells[balances.cells], forces)
        flows = networks.flows(imbalances + forces, np.ones(len(imbalances)))
        fluxes += sums_by(self._link_facets, flows, len(fluxes))
        return np.bincount(balances.cells, forces, len(touching_cells)) > 0

    def _averaged(self, tensors: Tensors, target: Array) -> Array:
        """Return the mean flux through each facet, weighted towards the side with the smaller Λ."""
        simplices, d = self._simplices, self._simplices.dim
        # The outward normal of the facet opposite corner j, times its measure, is −d |T| ∇λ_j.
        rises = dot(simplices.inverses, target.mean(axis=1)[:, None]) @ (
            np.eye(d, d + 1, 1) - np.eye(1, d + 1)
        )
        fluxes = rises * self._signs * (-d * simplices.measures[:, None])
        weights = np.broadcast_to(1 / tensors.sizes.mean(axis=1, keepdims=True), fluxes.shape)
        layout = self._facets.layout
        sums, totals = (
            layout.combine(sums_by(self._table.ravel(), terms.ravel(), layout.size))
            for terms in (weights * fluxes, weights)
        )
        return sums / totals

    def _outflows(self, fluxes: Array) -> Array:
        return fluxes[self._table] * self._signs

    def _raviart_thomas(self, outflows: Array) -> Array:
        """Return Σ_j outflow_j (x − x_j)/d at the points, for outflows per unit volume."""
        simplices, shares = self._simplices, np.ascontiguousarray(self._simplices.shares)
        shape = simplices.weights.shape
        values = np.empty((*shape, simplices.dim))
        simplices.loops.raviart_thomas(*shape, shares, simplices.edges, outflows, values)
        return values

    def _networks_round_unknowns(
        self, D: GradientDiscretisation, chosen: Array, opposite: Array, cones: Array
    ) -> tuple[Networks, Array, Array]:
        """Link the cells round each unknown, through the facets on which it has a trace.

        Returns:
            The networks; and for each link its facet, and its share of that facet's flux.
        """
        simplices, facets = self._simplices, self._facets
        trace = D.trace(simplices.facet_centres(chosen, opposite, cones))
        trace.data[trace.data < _ON_FACET] = 0
        trace.eliminate_zeros()

        rows = np.repeat(np.arange(len(chosen)), np.diff(trace.indptr))
        sides = (simplices.dim + 1) * chosen + opposite

        def by_entry(values: Array) -> Array:
            return values.take(rows)

        pairs = Pairs(by_entry(self._table.take(sides)), trace.indices, facets.layout.size)
        keys = facets.layout.global_indices()[pairs.firsts] * D.layout.total
        keys += D.layout.global_indices()[pairs.seconds]
        layout, places = number(D.mesh.comm, keys, facets.shared[pairs.firsts])
        links = places[pairs.numbers]
        link_facets = np.empty_like(places)
        link_facets[places] = pairs.firsts
        shares = layout.mean(links, trace.data / by_entry(trace @ np.ones(D.layout.size)))

        nodes = self._balances.pairs.find(by_entry(simplices.cells[chosen]), trace.indices)
        ends = link_ends(layout.size, links, nodes, by_entry(self._signs.take(sides)))
        networks = Networks(simplices, self._balances.unknowns, D.layout, ends, layout)
        return networks, link_facets, shares

    def _networks_within_cells(self, chosen: Array, opposite: Array) -> Networks:
        """Link the simplices of each cell, through the facets inside the cell."""
        simplices, comm = self._simplices, self._simplices.mesh.comm
        inner = np.ones(self._table.shape, dtype=bool)
        inner[chosen, opposite] = False
        size = self._facets.layout.size
        ends = link_ends(size, self._table[inner], inner.nonzero()[0], self._signs[inner])
        cells, links = (
            Layout(comm, count, np.zeros(0))
            for count in (len(simplices.mesh.polytopes.cells), size)
        )
        return Networks(simplices, simplices.cells, cells, ends, links)


def solenoidal_space(simplices: Simplices) -> FieldSpace:
    """Return the piecewise affine fields in H(div) with no divergence, in 2D or 3D.

    For barycentric coordinates λ they are, in 3D, ∇λ_a × ∇λ_b for each edge and ∇(λ_a λ_b) × ∇λ_c
    for each edge of each face. In 2D they are ∇λ_a and ∇(λ_a λ_b), turned by a right angle.
    """
    d, shares = simplices.dim, simplices.shares
    slopes = np.vstack([-np.ones(d), np.eye(d)])

    def crossed(first: Array, others: Corners) -> Array:
        first = np.broadcast_to(first, (len(shares), d))
        return np.cross(first, slopes[others[0]]) if others else first[:, ::-1] * [1, -1]

    homes = list(combinations(range(d + 1), d - 1))
    fields = [crossed(slopes[ridge[0]], ridge[1:]) for ridge in homes]
    for facet in combinations(range(d + 1), d):
        for a, b in combinations(facet, 2):
            bubble = shares[:, a, None] * slopes[b] + shares[:, b, None] * slopes[a]
            homes.append(facet)
            fields.append(crossed(bubble, tuple(c for c in facet if c not in (a, b))))
    piola = simplices.edges / simplices.determinants[:, None, None]
    return FieldSpace(simplices, homes, np.stack(fields, axis=2), piola)
