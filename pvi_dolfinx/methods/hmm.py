"""The Hybrid Mimetic Mixed method, as in the paper's section 4."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import (
    Points,
    Quadrature,
    blocks,
    host_quadrature,
    host_rule,
)
from pvi_dolfinx.mesh.polytopes import c_rows
from pvi_dolfinx.methods.base import (
    Nodes,
    add_transposed,
    gradient_kernels,
    rows,
)
from pvi_dolfinx.methods.flux_faces import FluxFaces, cone_sides
from pvi_dolfinx.methods.forms import Correction, Form, applied, data_degree, load, stiffness_form
from pvi_dolfinx.methods.polytopal import PolytopalMethod, cones_holding
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.support.arrays import Array, dot, length
from pvi_dolfinx.support.compiler import doubles, ints, longs

_OBLIQUE = 1e-8  # the sine of an angle that rounding errors do not explain


class Fluxes(NamedTuple):
    """For each pair (K, σ) of this rank: the unknowns u_K and u_σ, |σ|, and F_{K,σ}."""

    cells: Array
    faces: Array
    measures: Array
    values: Array


class HMM(PolytopalMethod):
    """An unknown in each cell, which the obstacle bounds, and one on each face."""

    name = "hmm"
    # With these, a front overshoots by less than a tenth, along the flow and across it.
    upwind_share = 2 / 3
    crosswind_damping = 0.7
    degree = gradient_degree = 0

    def __init__(self, mesh: object) -> None:
        super().__init__(mesh)
        self.bounded[self.skeleton_unknowns] = False
        self.eliminable = self.bounded
        self.prepare()

    def function(self, points: Points) -> sp.csr_array:
        """Π_D u = u_K on K."""
        return rows(self.cell_unknowns[points.cells, None], np.ones(len(points)), self.layout.size)

    def trace(self, points: Points) -> sp.csr_array:
        """u_σ on σ."""
        faces = self.skeleton_unknowns[self.mesh.polytopes.cells.values[points.cones]]
        return rows(faces[:, None], np.ones(len(points)), self.layout.size)

    def value(self, points: Points) -> sp.csr_array:
        """u_K + ∇_K u·(x − x_K), which is second-order accurate where Π_D u is not."""
        polytopes, cells = self.mesh.polytopes, points.cells
        sides = polytopes.cells.positions(cells)
        offset = (points.x - polytopes.centres[cells])[sides.rows]
        slope = dot(self._cell_gradient(sides.values), offset)
        columns = self.skeleton_unknowns[polytopes.cells.values[sides.values]]
        shape = (len(points), self.layout.size)
        return self.function(points) + sp.csr_array((slope, columns, sides.offsets), shape=shape)

    def coefficient_quadrature(self, degree: int) -> Iterator[Quadrature]:
        """The gradient of each cone meets the mean of Λ over the centroids of all the cell's cones.

        Where Λ vanishes with u, a front could not enter an empty cell if Λ were read at u_K. Nor
        could it with a Λ for each cone: the far faces would be free to cancel the wet cone's flux.
        """
        p = self.mesh.polytopes
        for cells in blocks(self.mesh, len(p.cells), int(p.cells.sizes.max(initial=0)) ** 2):
            cones = p.cells.positions(cells).values
            pairs = p.cells.positions(p.cells.rows[cones])
            tested, read = cones[pairs.rows], pairs.values
            points = Points(self.mesh, p.cone_centroids(read), self.mesh.cone_hosts(read), tested)
            weights = p.cones.measures[tested] * p.cones.measures[read] / p.measures[points.cells]
            yield self.coordinate_system.weighted(Quadrature(points, weights[:, None]))

    def coefficient_value(self, points: Points) -> sp.csr_array:
        """Linear on each cone, from u_K at its apex to u_σ on its face."""
        cones, heights = cones_holding(points)
        faces = self.mesh.polytopes.cells.values[cones]
        columns = np.column_stack([self.cell_unknowns[points.cells], self.skeleton_unknowns[faces]])
        return rows(columns, np.column_stack([1 - heights, heights]), self.layout.size)

    def gradient(self, points: Points) -> sp.csr_array:
        """∇_D u = ∇_K u + (√d / d_{K,σ}) R_{K,σ}(u) n_{K,σ} on the cone D_{K,σ}."""
        return self._gradient(points, self.skeleton_unknowns, self.mesh.polytopes.cells.values)

    def needs_cross_diffusion(self, points: Points, tensors: Array) -> Array:
        """On the cones whose normal is no eigenvector of Λ."""
        normals = self.mesh.polytopes.cones.normals[points.cones]
        fluxes = applied(tensors, normals)
        along = fluxes - dot(fluxes, normals)[:, None] * normals
        return length(along) > _OBLIQUE * abs(tensors).max(axis=tuple(range(1, tensors.ndim)))

    def flux_corrections(self, diffusion: Field) -> list[Correction]:
        """Σ_σ ∫_σ Λ∇_K u·n (v_σ − v_K) − ∫_K Λ∇_K u·∇_D v, which is zero for a constant Λ.

        The flux through σ is then Λ∇_K u·n with Λ taken on σ, plus the stabilisation. Where Λ is 0
        on σ, the stabilisation alone is left, and makes u_σ the extrapolation from inside.
        """
        degree, size = data_degree(diffusion), self.layout.size

        def jump(points: Points) -> sp.csr_array:
            normals = self.mesh.polytopes.cones.normals[points.cones]
            columns = np.column_stack(
                [self.trace(points).indices, self.cell_unknowns[points.cells]]
            )
            return rows(
                np.repeat(columns, self.mesh.dim, axis=0), normals[..., None] * [1, -1], size
            )

        def less_gradient(points: Points) -> sp.csr_array:
            return -self.gradient(points)

        def in_cones() -> Iterator[Quadrature]:
            return self.body_quadrature(degree, function=False)

        form = partial(Form, size, trial=self._mean_gradient, piecewise_constant=True)
        return [
            lambda keep: form(partial(cone_sides, self, degree), jump, keep=keep),
            lambda keep: form(in_cones, less_gradient, keep=keep),
        ]

    def flux_faces(self) -> FluxFaces:
        return FluxFaces(self, self.trace, self._tilted_trace, self._mean_gradient)

    def _tilted_trace(self, points: Points) -> sp.csr_array:
        """u_σ + ∇_K u·(x − x_σ) on σ."""
        p = self.mesh.polytopes
        centres = replace(points, x=p.face_geometry.centres[p.cells.values[points.cones]])
        return self.trace(points) + (self.value(points) - self.value(centres))

    def _mean_gradient(self, points: Points) -> sp.csr_array:
        """∇_K u."""
        cells = self.mesh.polytopes.cells
        sides = cells.positions(points.cells)
        arrays = (
            self._cell_gradient(sides.values)[..., None],
            self.skeleton_unknowns[cells.values[sides.values]],
        )
        shape = len(points) * self.mesh.dim, self.layout.size
        return sp.bsr_array((*arrays, sides.offsets), shape=shape).tocsr()

    def _cell_gradient(self, cones: Array) -> Array:
        """The coefficient of u_σ in ∇_K u, which is |σ| n_{K,σ} / |K|."""
        p = self.mesh.polytopes
        ratio = p.face_geometry.measures[p.cells.values[cones]] / p.measures[p.cells.rows[cones]]
        return ratio[:, None] * p.cones.normals[cones]

    def _gradient(self, points: Points, unknowns: Array, faces: Array) -> sp.csr_array:
        """∇_D, where the side of each cone has the unknown `unknowns[faces[cone]]`."""
        p, d, cells = self.mesh.polytopes, self.mesh.dim, points.cells
        assert points.cones is not None
        entries = d * int((p.cells.sizes[cells] + 1).sum())
        starts = np.empty(len(points) * d + 1, dtype=np.int32)
        columns, values = np.empty(entries, dtype=np.int32), np.empty(entries)
        gradient_kernels(d).hmm_gradients(
            len(points), *longs(points.cones), *ints(cells), *c_rows(p.cells),
            *doubles(p.face_geometry.measures, p.face_geometry.centres, p.measures, p.centres),
            p.cones.normals, p.cones.distances, *ints(self.cell_unknowns, faces, unknowns),
            starts, columns, values,
        )  # fmt: skip
        width = max(self.layout.size, int(columns.max(initial=-1)) + 1)
        return sp.csr_array((values, columns, starts), shape=(len(points) * d, width))

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        """Π_D u alone is constant on whole cells, so it needs no cones."""
        if gradient:
            return super().quadrature(degree)
        return host_quadrature(self.mesh, host_rule(self.mesh, degree))

    def interpolate(self, field: Field, t: float) -> Array:
        """Cell means. The faces carry no mass, so their values are only a first guess."""
        result = Nodes(self, ~self.bounded)(field, t)
        integrals = self.layout.combine(load(self, field, t))
        return np.divide(integrals, self.weights, out=result, where=self.bounded)

    def fluxes(self, values: Array, diffusion: object = 1.0, t: float = 0.0) -> Fluxes:
        """F_{K,σ}(u), from Σ_σ |σ| F_{K,σ}(u) (v_K − v_σ) = ∫_K Λ∇_D u·∇_D v. Collective.

        Args:
            values: The unknowns u, such as `step.values`.
            diffusion: Λ as any datum, such as `problem.fields["diffusion"]`.
            t: The time at which to take Λ.
        """
        p, size = self.mesh.polytopes, self.layout.size
        cones = np.arange(len(p.cells.values), dtype=np.int32)
        own_faces = size + cones
        tested = np.zeros(size + len(cones))
        field = Field("diffusion", diffusion, "tensor")
        for block in stiffness_form(self, field).blocks():
            gradients = (block.pairing.trial @ values).reshape(-1, self.mesh.dim)
            flux = applied(block.weighted(field(block.rule.points, t)), gradients)
            # Each cone gets a face unknown of its own, so that the two sides are tested apart.
            add_transposed(
                tested, self._gradient(block.rule.firsts, own_faces, cones), flux.ravel()
            )
        measures = p.face_geometry.measures[p.cells.values]
        unknowns = self.cell_unknowns[p.cells.rows], self.skeleton_unknowns[p.cells.values]
        return Fluxes(*unknowns, measures, -tested[size:] / measures)
