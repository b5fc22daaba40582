"""The Hybrid High-Order method, with degree 0 in cells and degree 1 on faces."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, Quadrature, cell_centres
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes, rows
from pvi_dolfinx.methods.flux_faces import FluxFaces
from pvi_dolfinx.methods.forms import vanishes_on
from pvi_dolfinx.methods.hho.cells import CellTables, outer
from pvi_dolfinx.methods.hho.faces import FaceNodes, Projection, cone_blocks, number_nodes
from pvi_dolfinx.methods.polytopal import in_cones
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.arrays import Array, dot, length

_LOAD_DEGREE = 4  # cell means must be better than the scheme, also where the source has a kink
_ALIGNED = 1e-6  # the angle between a face's normal and an axis of Λ that a file's rounding makes
_LEAST_ANISOTROPY = 1e-12  # as much as the scheme gives to a direction with no diffusion


class HHO(GradientDiscretisation):
    """The mean over each cell, which the obstacle bounds, and an affine function on each face.

    Π_D v = v_K, and ∇_D v = G v + S v. For all affine fields τ and all quadratics w,

        (G v, τ)_K = Σ_σ (v_σ − v_K, τ·n)_σ,      (∇R v, ∇w)_K = (G v, ∇w)_K,

    where R v is quadratic with the mean v_K. S v lifts δ_σ = v_σ − π_σ R v into the cone of σ, with
    π_σ the projection onto affine functions. It is orthogonal to affine fields, so for a constant Λ

        (Λ∇_D v, ∇_D v)_K = (Λ G v, G v)_K + Σ_σ n·Λn ‖δ_σ‖²_σ / h_K.

    Attributes:
        cell_unknowns: The unknown of each cell.
        face_nodes: The nodes of the faces, with their unknowns and basis.
    """

    name = "hho"
    degree = 1  # that of the trace, which rules on faces must integrate; Π_D has degree 0
    gradient_degree = 2
    output_degree = 2
    # With these, a front overshoots by less than a tenth, along the flow and across it.
    upwind_share = 2 / 3
    crosswind_damping = 2.0

    def __init__(self, mesh: object) -> None:
        super().__init__(mesh)
        polytopes = self.mesh.polytopes
        self.space = dolfinx.fem.functionspace(self.mesh.dolfinx, ("DG", 0))
        self.layout, self.cell_unknowns, of_faces, ghost_cells = number_nodes(self.mesh)
        self.face_nodes = FaceNodes(self.mesh, self.layout, of_faces)
        of_hosts = np.concatenate([self.cell_unknowns[self.mesh.parents], ghost_cells])
        self.shown = np.empty(len(of_hosts), dtype=np.int32)
        self.shown[self.space.dofmap.list[:, 0]] = of_hosts
        self.x = np.zeros((self.layout.size, self.mesh.dim))
        self.x[self.cell_unknowns] = polytopes.centroids
        self.x[of_faces] = polytopes.face_geometry.centres[:, None] + self.face_nodes.arms
        self.bounded = np.ones(self.layout.size, dtype=bool)
        self.bounded[of_faces] = False
        self.eliminable = self.bounded
        self._tables = CellTables(self.mesh, self.face_nodes, self.cell_unknowns, self.layout.size)
        self._full_gradient = False
        self._tilt_weights = np.ones(len(polytopes.cells))
        self._has_fronts = False
        self.prepare()

    def function(self, points: Points) -> sp.csr_array:
        """Π_D v = v_K on K."""
        return rows(self.cell_unknowns[points.cells, None], np.ones(len(points)), self.layout.size)

    def trace(self, points: Points) -> sp.csr_array:
        """v_σ on σ."""
        faces = self.mesh.polytopes.cells.values[points.cones]
        values = self.face_nodes.basis(faces, points.x)
        return rows(self.face_nodes.unknowns[faces], values, self.layout.size)

    def value(self, points: Points) -> sp.csr_array:
        """R v."""
        d, cells = self.mesh.dim, points.cells
        xi = points.x - self.mesh.polytopes.centroids[cells]
        squares = (outer(xi, xi) - self._tables.covariances[cells]).reshape(-1, d * d) / 2
        weights = np.column_stack([np.ones(len(xi)), xi, squares])
        return self._tables.combined(
            cells, np.broadcast_to(self._tables.lines.R, weights.shape), weights
        )

    def gradient(self, points: Points) -> sp.csr_array:
        """G v + S v."""
        p, d, cells, cones = self.mesh.polytopes, self.mesh.dim, points.cells, points.cones
        assert cones is not None
        table = self._tables.lines
        lines = np.empty((len(points), d, 1 + 2 * d), dtype=np.int32)
        weights = np.ones(lines.shape)
        lines[..., : 1 + d] = table.G if self._full_gradient else table.grad_R
        weights[..., 1 : 1 + d] = (points.x - p.centroids[cells])[:, None]
        first_node = table.delta + d * (cones - p.cells.offsets[cells])
        lines[..., 1 + d :] = first_node[:, None, None] + np.arange(d)
        weights[..., 1 + d :] = outer(p.cones.normals[cones], self._lifting(points))
        flat = -1, lines.shape[2]
        return self._tables.combined(
            np.repeat(cells, d), lines.reshape(flat), weights.reshape(flat)
        )

    def flux_faces(self) -> FluxFaces:
        return FluxFaces(self, self.trace, self.trace, self._value_gradient)

    def _value_gradient(self, points: Points) -> sp.csr_array:
        """∇R v."""
        d, cells = self.mesh.dim, points.cells
        xi = points.x - self.mesh.polytopes.centroids[cells]
        weights = np.repeat(np.insert(xi, 0, 1, axis=1), d, axis=0)
        lines = np.tile(self._tables.lines.grad_R, (len(points), 1))
        return self._tables.combined(np.repeat(cells, d), lines, weights)

    def for_diffusion(self, diffusion: Field, obstacle: Field | None) -> Self:
        """Where Λ is one number in each cell the flux is a gradient, so ∇R v can stand for G v.

        That is the scheme of Cicuttin, Ern and Gudi. For any other Λ it would lose an order.
        """
        result = copy(self)
        result._full_gradient = True
        result._tilt_weights = np.ones(len(self.cell_unknowns))
        result._has_fronts = diffusion.nonlinear and vanishes_on(obstacle, diffusion, self.mesh)
        if diffusion.nonlinear:
            return result
        tensors = diffusion(cell_centres(self.mesh), 0.0)
        if tensors.ndim > 1:
            result._tilt_weights = _tilt_weights(self.mesh, tensors)
        elif diffusion.datum.constant and not self.coordinate_system.power:
            result._full_gradient = False
            return result if self._full_gradient else self
        return result

    def coefficient_value(self, points: Points) -> sp.csr_array:
        """R v; or, where Λ can vanish, the mean over K of a v that is linear from v_K to each v_σ.

        If Λ vanished on a part of a cell, the faces there would be free to cancel the flux into
        it. One value for the cell costs an order, which a front does not leave anyway.
        """
        if not self._has_fronts:
            return self.value(points)
        p, d = self.mesh.polytopes, self.mesh.dim
        unknowns = self._tables.unknowns
        of_nodes = np.repeat(p.cones.measures / p.measures[p.cells.rows], d)
        shares = np.insert(of_nodes, d * p.cells.offsets[1:], 1) / (d + 1)
        shape = len(unknowns), self.layout.size
        return sp.csr_array((shares, unknowns.values, unknowns.offsets), shape)[points.cells]

    def with_pieces(self, points: Points) -> Points:
        return in_cones(points)

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        if gradient:
            return cone_blocks(self.mesh, degree)
        return super().quadrature(max(degree, _LOAD_DEGREE))

    def form_quadrature(self, degree: int, *, function: bool) -> Iterator[Quadrature]:
        """A rule that is exact for constant data keeps the order for smooth ones."""
        if self.mesh.dim == 3:
            return self.face_nodes.cone_quadrature()
        return self.body_quadrature(min(degree, 2 * self.gradient_degree))

    def values_at_nodes(self, unknowns: Array) -> Array:
        """R v at the centroids, and v_σ at the nodes of the faces."""
        result = unknowns.copy()
        result[self.cell_unknowns] = self._at_centroids @ unknowns
        return self.layout.forward(result)

    def from_values_at_nodes(self, values: Array) -> Array:
        """v_K has the factor 1 + d/2 in R v at the centroid."""
        result = values.copy()
        excess = self._at_centroids @ values - values[self.cell_unknowns]
        result[self.cell_unknowns] -= excess / (1 + self.mesh.dim / 2)
        return self.layout.forward(result)

    @cached_property
    def _at_centroids(self) -> sp.csr_array:
        return self.value(replace(cell_centres(self.mesh), x=self.mesh.polytopes.centroids))

    def neighbourhood(self) -> tuple[Array, Array]:
        cells = self.mesh.polytopes.cells
        hosts = self.mesh.cone_hosts(np.arange(len(cells.values)))
        of_faces = self.face_nodes.unknowns[cells.values]
        unknowns = np.column_stack([self.cell_unknowns[cells.rows], of_faces])
        return unknowns.ravel(), np.repeat(hosts, unknowns.shape[1])

    def interpolate(self, field: Field, t: float) -> Array:
        return self.interpolant(np.ones(self.layout.size, dtype=bool))(field, t)

    def interpolant(self, chosen: Array) -> Nodes:
        return Projection(self, chosen, self.cell_unknowns, self.face_nodes)

    def _lifting(self, points: Points) -> Array:
        """The factor of n δ(x_j) in S v, for each node j of the face of each point's cone.

        Write x = x_K + s (y − x_K) with y on σ, and δ = δ₀ + δ₁(y) with δ₀ its mean. Then

            S v = n (δ₀ q₀(s) + δ₁(y) s q₁(s)) / √(h_K d_{K,σ}),

        where q₀ and s q₁ are the quadratics of norm 1, for the weight s^(d−1) on (0, 1), that are
        orthogonal to 1 and s, and to s. It is a polynomial in x, since s δ₁(y) is affine.
        """
        p, d, cells, cones = self.mesh.polytopes, self.mesh.dim, points.cells, points.cones
        faces, heights = p.cells.values[cones], p.cones.distances[cones]
        from_apex = points.x - p.centres[cells]
        s = dot(from_apex, p.cones.normals[cones]) / heights
        sideways = from_apex - s[:, None] * (p.face_geometry.centres[faces] - p.centres[cells])
        q0 = ((d + 2) * (d + 3) * s**2 - 2 * (d + 1) * (d + 2) * s + d * (d + 1)) / 2
        q1 = (d + 3) * s - (d + 2)
        tilts = dot(self.face_nodes.slopes[faces], sideways[:, None])
        scale = np.sqrt((d + 4) / (p.diameters[cells] * heights))
        return scale[:, None] * (
            q0[:, None] / d + (self._tilt_weights[cells] * q1)[:, None] * tilts
        )


def _tilt_weights(mesh: Mesh, tensors: Array) -> Array:
    """The factor of δ₁ in S v: 1, except in boxes along which Λ all but vanishes.

    A face's slope is off by order (h/L)², since the load has no first moment. In such a box only
    δ₁ ties it to the faces across the weak direction, and would pass on that error divided by the
    anisotropy ε. So where ε < (h/L)², δ₁ gets the weight √ε.
    """
    p = mesh.polytopes
    normals, firsts = p.cones.normals, p.cells.offsets[:-1]
    fluxes = dot(tensors[p.cells.rows], normals[:, None])
    across = dot(fluxes, normals)
    most = np.maximum.reduceat(across, firsts)
    anisotropy = np.minimum.reduceat(across, firsts) / np.where(most > 0, most, np.nan)
    skew = np.maximum.reduceat(length(fluxes - across[:, None] * normals), firsts)
    is_box = (p.cells.sizes == 2 * mesh.dim) & (skew <= _ALIGNED * most)
    weak = is_box & (anisotropy < (p.diameters / mesh.extent) ** 2)
    return np.sqrt(np.where(weak, np.maximum(anisotropy, _LEAST_ANISOTROPY), 1))
