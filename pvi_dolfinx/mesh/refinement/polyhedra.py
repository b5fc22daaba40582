"""General polyhedra, which fall into the tetrahedra of their cones. Those are refined further."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from pvi_dolfinx.mesh.building.shells import join
from pvi_dolfinx.mesh.distribution.partition import scatter
from pvi_dolfinx.mesh.mesh import host
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.refinement.cells import NONE, Cells, Maps, unique_rows
from pvi_dolfinx.mesh.refinement.simplices import SimplexCells
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, Ragged, compress, length


@dataclass(frozen=True, eq=False, kw_only=True)
class PolyhedronCells(Cells):
    """Polyhedra filled with tetrahedra. Each stays whole until it or a tetrahedron of it is cut.

    Attributes:
        vertices: The coordinates of the tetrahedra's vertices.
        corners: The vertices of each tetrahedron.
        origins: The face of the base in which the side opposite each corner lies, or NONE.
        owners: The cell that each tetrahedron is, or is part of.
        fanned: Whether the boundary is all triangles, so that periodic sides stay alike.
    """

    vertices: Array
    corners: Array
    origins: Array
    owners: Array
    fanned: Array

    @classmethod
    def of(cls, base: Polytopes) -> Self:
        part = scatter(MPI.COMM_SELF, base)
        hosts = host(MPI.COMM_SELF, part)
        cones = part.cones_of(np.arange(len(hosts.parents)))
        origins = np.full((len(cones), 4), NONE)
        origins[:, -1] = part.face_keys[part.polytopes.cells.values[cones]]  # opposite x_K
        # The vertices of the base keep their numbers.
        numbers = np.arange(len(hosts.dolfinx.geometry.x))
        numbers[: len(part.vertex_keys)] = part.vertex_keys
        return cls(
            centres=base.centres,
            measures=base.measures,
            vertices=hosts.dolfinx.geometry.x[np.argsort(numbers)],
            corners=numbers[hosts.nodes],
            origins=origins,
            owners=part.cell_numbers[hosts.parents],
            fanned=np.array(False),
        )

    def reaches(self) -> Array:
        result = np.zeros(len(self.centres))
        arms = self.vertices[self.corners] - self.centres[self.owners, None]
        np.maximum.at(result, self.owners, length(arms).max(axis=1))
        return result

    def split(self, marked: Array, maps: Maps) -> tuple[Self, Array]:
        single = np.bincount(self.owners) == 1
        fine, wholes = self._simplices().split((marked & single)[self.owners], maps)
        owners = self.owners[wholes]
        opened = marked.copy()
        opened[self.owners[np.bincount(wholes) > 1]] = True
        pieces = np.where(opened[owners], np.arange(len(owners)), 0)
        firsts, cells = unique_rows(np.column_stack([owners, pieces]))
        parents = owners[firsts]
        result = type(self)(
            centres=np.where(opened[parents, None], fine.centres[firsts], self.centres[parents]),
            measures=np.bincount(cells, fine.measures),
            vertices=fine.vertices,
            corners=fine.corners,
            origins=fine.origins,
            owners=cells,
            fanned=np.array(bool(maps)),
        )
        return result, parents

    def polytopes(self, base: Polytopes) -> Polytopes:
        """Return the mesh. Faces between whole polyhedra stay whole; others are triangulated."""
        fine = self._simplices().polytopes(base)
        triangles, owners = fine.cells.values, self.owners[fine.cells.rows]
        origins = fine.origins[triangles]
        single = (np.bincount(self.owners) == 1)[owners]
        broken = np.zeros(len(base.faces) + 1, dtype=bool)  # the last is for NONE
        broken[origins[single]] = broken[NONE] = True
        if self.fanned:
            broken[:-1] |= np.bincount(base.cells.values) == 1
        faces = np.where(broken[origins], len(base.faces) + triangles, origins)
        outer = single | (origins != NONE)
        cones = np.column_stack([owners, faces])[outer]
        owners, faces = cones[unique_rows(cones)[0]].T
        used, faces = compress(faces)
        return Polytopes(
            vertices=self.vertices,
            faces=join([base.faces, fine.faces]).take(used),
            cells=Ragged.from_sizes(np.bincount(owners), faces),
            centres=self.centres,
            origins=np.concatenate([np.arange(len(base.faces)), fine.origins])[used],
        )

    def _simplices(self) -> SimplexCells:
        return SimplexCells.at(self.vertices, self.corners, self.origins)
