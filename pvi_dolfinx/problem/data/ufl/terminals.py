"""The terminals of a pulled-back UFL expression: reference values and geometry.

Basix evaluates them at any points. Positions are measured from a node of their own cell, in double
precision, so that neither the scale nor the offset of a mesh costs accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvi_dolfinx.exceptions import InputError, place
from pvi_dolfinx.mesh.points import Points, pull_back
from pvi_dolfinx.stack import basix, dolfinx
from pvi_dolfinx.support.arrays import Array, bounding_box, first_uses, length
from pvi_dolfinx.support.communicators import collective, largest
from pvi_dolfinx.support.routing import Routing

_INSIDE = 1e-12  # A point within this share of the mesh's size of a cell lies in that cell.
_AT_NODE = 1e-12  # A basis function this near to 0 or 1 differs from it only by round-off.
_PADDING = 1e-6  # A point may lie this share of a mesh's size beyond its cells.
_NUDGE = {4: 1e-3, 8: 1e-6}  # Points move this far towards x_K, by the bytes of a mesh's floats.


@dataclass(frozen=True, eq=False)
class CellPoints:
    """Points in given cells of a DOLFINx mesh. Nothing here is collective.

    Attributes:
        mesh: The mesh.
        nodes: The geometry nodes of all its cells.
        x: Coordinates, of shape (n, gdim).
        cells: The cell of each point.
        given: Their reference coordinates, if these are known.
    """

    mesh: dolfinx.mesh.Mesh
    nodes: Array
    x: Array
    cells: Array
    given: Array | None = None

    def __getitem__(self, run: slice) -> CellPoints:
        given = None if self.given is None else self.given[run]
        return CellPoints(self.mesh, self.nodes, self.x[run], self.cells[run], given)

    @cached_property
    def reference(self) -> Array:
        """The reference coordinates X with x(X) = x, or with the nearest x(X) on a manifold."""
        if self.given is not None:
            return self.given
        origin, spokes = self._cell_nodes
        centre = basix.geometry(self.mesh.basix_cell()).mean(axis=0)
        return pull_back(self._coordinate_element, spokes, self.x - origin, centre)

    def coordinates(self, order: int) -> Array:
        """Return the derivatives of x(X) of one order, of shape (n, gdim, tdim, …, tdim)."""
        if order == 0:
            return self.x
        return self._expanded(self._coordinate_element, self._cell_nodes[1], order)

    def function(self, space: dolfinx.fem.FunctionSpace, vector: Array, order: int) -> Array:
        """Return the derivatives of one order of the reference value of a Function's vector."""
        element = space.ufl_element()
        if element.is_mixed:
            parts = (space.sub(i) for i in range(element.num_sub_elements))
            return np.concatenate([self.function(p, vector, order) for p in parts], axis=1)
        dofs = space.dofmap.list[self.cells]
        values = vector.reshape(-1, space.dofmap.bs)[dofs].astype(np.float64)
        if element.is_symmetric:  # its distinct entries come first, and UFL reads no others
            values = values.reshape(len(dofs), -1, element.block_size)
            unused = element.reference_value_size - element.block_size
            values = np.pad(values, ((0, 0), (0, 0), (0, unused)))
        if element.embedded_superdegree == 0:
            constant = values.reshape(len(dofs), -1, *[1] * order) * (order == 0)
            return np.broadcast_to(
                constant, (*constant.shape[:2], *[self.mesh.topology.dim] * order)
            )
        values = values.reshape(len(dofs), element.basix_element.dim, -1)
        if space.element.needs_dof_transformations:
            turns = self.mesh.topology.get_cell_permutation_info()[self.cells]
            values = values.astype(space.element.dtype)
            space.element.Tt_apply(values.reshape(-1), turns, values.shape[2])
        return self._expanded(element.basix_element, values, order)

    def distances(self) -> Array:
        """Return roughly how far each point lies outside its cell."""
        spokes = self._cell_nodes[1]
        X = np.nan_to_num(self.reference).clip(0, 1)
        if self.mesh.topology.cell_name() in ("triangle", "tetrahedron", "prism"):
            slanted = 2 if self.mesh.topology.cell_name() == "prism" else None
            X[:, :slanted] /= np.maximum(X[:, :slanted].sum(axis=1, keepdims=True), 1)
        shapes = self._coordinate_element.tabulate(0, X)[0, :, :, 0]
        return length(self.x - self._cell_nodes[0] - np.einsum("na,nai->ni", shapes, spokes))

    def _expanded(
        self, element: basix.finite_element.FiniteElement, dofs: Array, order: int
    ) -> Array:
        """Return Σₐ cₐ ∇ᵏφₐ(X), given the coefficients c of shape (n, functions, block)."""
        tdim = self.mesh.topology.dim
        table = element.tabulate(order, np.ascontiguousarray(self.reference, element.dtype))
        if order == 0:  # so that a huge value at one node does not leak into the next
            table = np.where(abs(table - table.round()) < _AT_NODE, table.round(), table)
        rows = [basix.index(*map(axes.count, range(tdim))) for axes in np.ndindex(*[tdim] * order)]
        values = np.einsum("nab,knav->nbvk", dofs, table[rows])
        return values.reshape(len(dofs), -1, *[tdim] * order)

    @cached_property
    def _cell_nodes(self) -> tuple[Array, Array]:
        """The first node of each point's cell, and all of the cell's nodes relative to it."""
        nodes = self.mesh.geometry.x[self.nodes[self.cells], : self.x.shape[1]].astype(np.float64)
        return nodes[:, 0], nodes - nodes[:, :1]

    @cached_property
    def _coordinate_element(self) -> basix.finite_element.FiniteElement:
        cmap = self.mesh.geometry.cmaps[0]
        variant = basix.LagrangeVariant(cmap.variant)
        return basix.create_element(
            basix.ElementFamily.P, self.mesh.basix_cell(), cmap.degree, variant
        )


class Location:
    """Our points, located in any DOLFINx mesh on the ranks that own its cells. Collective.

    Attributes:
        found: The points, of any rank, that lie in this rank's cells of that mesh.
    """

    def __init__(self, points: Points, mesh: dolfinx.mesh.Mesh) -> None:
        ours = points.mesh
        x = lifted(points, points.x, mesh.geometry.dim)
        self._routing: Routing | None = None
        if mesh is ours.dolfinx:
            self.found = CellPoints(mesh, ours.nodes, x, points.hosts, points.reference)
        elif mesh is ours.original:
            self.found = CellPoints(mesh, mesh.geometry.dofmaps[0], x, points.cells)
        else:
            self._search(points, mesh, x)

    def returned(self, values: Array) -> Array:
        """Send values at `found` back, and return the values at this rank's points. Collective."""
        return self._routing.reply_in_order(values) if self._routing else values

    def _search(self, points: Points, mesh: dolfinx.mesh.Mesh, x: Array) -> None:
        """Ask each rank whose box holds a point for its nearest cell, and keep the nearest of all.

        A point on a face is sought a little way into its own cell, so that jumps stay sharp.
        """
        comm = mesh.comm
        geometry = mesh.geometry.x[:, : x.shape[1]].astype(np.float64)
        lower, upper = bounding_box(geometry)
        padding = _PADDING * largest(comm, np.maximum(upper - lower, 0))
        padding += 2 * float(np.finfo(mesh.geometry.x.dtype).eps) * largest(comm, geometry)
        centres = lifted(points, points.mesh.polytopes.centres[points.cells], x.shape[1])
        if mesh.topology.dim < points.mesh.dim:  # a mesh of faces has no inside
            centres = x
        sought = x + _NUDGE[mesh.geometry.x.itemsize] * (centres - x)

        candidates = Routing.to_boxes(comm, sought, geometry, padding)
        offers = _nearest_cells(mesh, candidates.send(sought), padding)
        distances, cells = map(candidates.reply, offers)
        ranks = candidates.reply(np.full(len(offers[0]), comm.rank))
        nearest = np.full(len(x), np.inf)
        np.minimum.at(nearest, candidates.rows, distances)
        with collective(points.mesh.comm):
            if np.isinf(nearest).any():
                raise InputError(
                    f"the mesh of its Function does not reach {place(points.x[nearest.argmax()])}. "
                    "Give one that covers the domain."
                )

        best = np.flatnonzero(distances == nearest[candidates.rows])
        best = best[first_uses(candidates.rows[best])]  # the lowest rank wins a tie
        self._routing = Routing.to_ranks(comm, ranks[best])
        x, cells = map(self._routing.send, (x, cells[best]))
        self.found = CellPoints(mesh, mesh.geometry.dofmaps[0], x, cells)


def lifted(points: Points, x: Array, gdim: int) -> Array:
    """Convert positions in our mesh to the coordinates of a DOLFINx mesh of dimension `gdim`."""
    if gdim < points.mesh.dim:
        raise InputError(
            f"it lives on a {gdim}D mesh, but the domain is {points.mesh.dim}D. Give it on a mesh "
            "that covers the domain."
        )
    return x if gdim == points.mesh.dim else points.mesh.embedding.lift(x)[:, :gdim]


def _nearest_cells(mesh: dolfinx.mesh.Mesh, x: Array, padding: float) -> tuple[Array, Array]:
    """Return the distance from each point to the nearest cell of this rank, and that cell."""
    tdim = mesh.topology.dim
    owned = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh, tdim, padding=padding, entities=owned)
    nearest = np.full(len(x), np.inf)
    cells = np.zeros(len(x), dtype=np.int32)
    if not (len(x) and len(owned)):
        return nearest, cells
    padded = np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).astype(mesh.geometry.x.dtype)
    hits = dolfinx.geometry.compute_collisions_points(tree, padded)
    counts = np.diff(hits.offsets)
    for k in range(counts.max()):  # the k-th cell whose box holds each point
        rows = np.flatnonzero((counts > k) & (nearest > _INSIDE * padding / _PADDING))
        if len(rows):
            tried = hits.array[hits.offsets[rows] + k]
            with np.errstate(all="ignore"):
                distances = CellPoints(mesh, mesh.geometry.dofmaps[0], x[rows], tried).distances()
            better = distances < nearest[rows]
            nearest[rows[better]] = distances[better]
            cells[rows[better]] = tried[better]
    return nearest, cells
