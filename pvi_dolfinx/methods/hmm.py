"""The Hybrid Mimetic Mixed method, as in the paper's section 4."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array, dot, first_uses
from pvi_dolfinx.mesh.points import Points, Quadrature, cone_quadrature
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes, add_transposed, rows
from pvi_dolfinx.methods.forms import diffusive
from pvi_dolfinx.methods.loads import load
from pvi_dolfinx.parallel import number, offsets
from pvi_dolfinx.problem.field import Field
from pvi_dolfinx.stack import dolfinx


class Fluxes(NamedTuple):
    """For each pair (K, σ) of this rank: the unknowns u_K and u_σ, |σ|, and F_{K,σ}."""

    cells: Array
    faces: Array
    measures: Array
    values: Array


class HMM(GradientDiscretisation):
    """An unknown in each cell, which the obstacle bounds, and one on each face."""

    name = "hmm"
    degree = gradient_degree = 0

    def __init__(self, mesh: Any) -> None:
        super().__init__(mesh)
        mesh, polytopes = self.mesh, self.mesh.polytopes
        self.space = dolfinx.fem.functionspace(mesh.dolfinx, ("DG", 0))
        self._number_unknowns()
        self.x = np.zeros((self.layout.size, mesh.dim))
        self.x[self._cells], self.x[self._faces] = (
            polytopes.centres,
            polytopes.face_geometry.centres,
        )
        self.bounded = np.ones(self.layout.size, dtype=bool)
        self.bounded[self._faces] = False
        self.eliminable = self.bounded
        self.prepare()

    def _number_unknowns(self) -> None:
        """Put each cell just after its new faces, and take DOLFINx's ghost cells as ghosts."""
        mesh, cells = self.mesh, self.mesh.polytopes.cells
        ghosts = mesh.dolfinx.topology.index_map(mesh.dim).ghosts
        start = offsets(mesh.comm, len(cells))[mesh.comm.rank]
        first = cells.rows[first_uses(cells.values)]
        order = np.argsort(
            np.concatenate([first, np.arange(len(cells) + len(ghosts))]), kind="stable"
        )
        keys = [2 * mesh.part.face_keys + 1, 2 * (start + np.arange(len(cells))), 2 * ghosts]
        on_cut = cells.sum(mesh.part.cut[cells.values].astype(np.int32)) > 0
        shared = np.concatenate([mesh.part.cut, on_cut, np.ones(len(ghosts), dtype=bool)])
        foreign = order >= len(first) + len(cells)
        self.layout, places = number(mesh.comm, np.concatenate(keys)[order], shared[order], foreign)
        places[order] = places.copy()
        self._faces, self._cells, ghosts = np.split(places, [len(first), len(first) + len(cells)])
        self.shown = np.empty(len(mesh.parents) + len(ghosts), dtype=np.int32)
        self.shown[self.space.dofmap.list[:, 0]] = np.concatenate(
            [self._cells[mesh.parents], ghosts]
        )

    def function(self, points: Points) -> sp.csr_array:
        """Π_D u = u_K on K."""
        return rows(self._cells[points.cells, None], np.ones(len(points)), self.layout.size)

    def trace(self, points: Points) -> sp.csr_array:
        """u_σ on σ."""
        faces = self._faces[self.mesh.polytopes.cells.values[points.cones]]
        return rows(faces[:, None], np.ones(len(points)), self.layout.size)

    def value(self, points: Points) -> sp.csr_array:
        """u_K + ∇_K u·(x − x_K), which is second-order accurate where Π_D u is not."""
        polytopes, cells = self.mesh.polytopes, points.cells
        sides = polytopes.cells.positions(cells)
        offset = (points.x - polytopes.centres[cells])[sides.rows]
        slope = dot(self._cell_gradient(sides.values), offset)
        columns = self._faces[polytopes.cells.values[sides.values]]
        shape = (len(points), self.layout.size)
        return self.function(points) + sp.csr_array((slope, columns, sides.offsets), shape=shape)

    def gradient(self, points: Points) -> sp.csr_array:
        """∇_D u = ∇_K u + (√d / d_{K,σ}) R_{K,σ}(u) n_{K,σ} on the cone D_{K,σ}."""
        return self._gradient(points, self._faces, self.mesh.polytopes.cells.values)

    def _cell_gradient(self, cones: Array) -> Array:
        """The coefficient of u_σ in ∇_K u, which is |σ| n_{K,σ} / |K|."""
        p = self.mesh.polytopes
        ratio = p.face_geometry.measures[p.cells.values[cones]] / p.measures[p.cells.rows[cones]]
        return ratio[:, None] * p.cones.normals[cones]

    def _gradient(self, points: Points, unknowns: Array, faces: Array) -> sp.csr_array:
        """∇_D, where the side of each cone has the unknown `unknowns[faces[cone]]`."""
        p, d, cones, cells = self.mesh.polytopes, self.mesh.dim, points.cones, points.cells
        assert cones is not None
        sides = p.cells.positions(cells)
        point, consistent = sides.rows, self._cell_gradient(sides.values)
        # R_{K,σ}(u) = u_σ − u_K − ∇_K u·(x_σ − x_K)
        arm = p.face_geometry.centres[p.cells.values[cones]] - p.centres[cells]
        remainder = (sides.values == cones[point]) - dot(consistent, arm[point])
        stabiliser = np.sqrt(d) * p.cones.normals[cones] / p.cones.distances[cones, None]
        of_faces = consistent + remainder[:, None] * stabiliser[point]
        ends = sides.offsets[1:]
        blocks = np.insert(of_faces, ends, -stabiliser, axis=0)[:, :, None]
        columns = np.insert(unknowns[faces[sides.values]], ends, self._cells[cells])
        starts = (sides.offsets + np.arange(len(cones) + 1)).astype(np.int32)
        width = max(self.layout.size, int(columns.max(initial=-1)) + 1)
        return sp.bsr_array((blocks, columns, starts), shape=(len(cones) * d, width)).tocsr()

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        return cone_quadrature(self.mesh, degree) if gradient else super().quadrature(degree)

    def neighbourhood(self) -> tuple[Array, Array]:
        cells = self.mesh.polytopes.cells
        hosts = self.mesh.cone_hosts(np.arange(len(cells.values)))
        unknowns = np.concatenate([self._cells[cells.rows], self._faces[cells.values]])
        return unknowns, np.tile(hosts, 2)

    def interpolate(self, field: Field, t: float) -> Array:
        """Cell means. The faces carry no mass, so their values are only a first guess."""
        result = Nodes(self, ~self.bounded)(field, t)
        integrals = self.layout.combine(load(self, field, t))
        return np.divide(integrals, self.weights, out=result, where=self.bounded)

    def fluxes(self, values: Array, diffusion: Any = 1.0, t: float = 0.0) -> Fluxes:
        """F_{K,σ}(u), from Σ_σ |σ| F_{K,σ}(u) (v_K − v_σ) = ∫_K Λ∇_D u·∇_D v. Collective.

        Args:
            values: The unknowns u, such as `step.values`.
            diffusion: Λ as any datum, such as `problem.fields["diffusion"]`.
            t: The time at which to take Λ.
        """
        p, size = self.mesh.polytopes, self.layout.size
        cones = np.arange(len(p.cells.values))
        tested = np.zeros(size + len(cones))
        for points, weights in diffusive(self, Field("diffusion", diffusion, "tensor"), t):
            flux = weights @ (self.gradient(points) @ values)
            add_transposed(tested, self._gradient(points, size + cones, cones), flux)
        measures = p.face_geometry.measures[p.cells.values]
        unknowns = self._cells[p.cells.rows], self._faces[p.cells.values]
        return Fluxes(*unknowns, measures, -tested[size:] / measures)
