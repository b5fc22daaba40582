"""What methods share that have their unknowns on the polytopal cells themselves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pvi_dolfinx.exceptions import unknown
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, Quadrature, cone_quadrature
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.arrays import Array, dot, first_uses
from pvi_dolfinx.support.communicators import offsets
from pvi_dolfinx.support.layout import Layout, number

_SKELETONS = ("faces", "vertices")


class PolytopalMethod(GradientDiscretisation):
    """A base for methods with an unknown in each cell, and one on each face or each vertex.

    It numbers the unknowns over the ranks, bounds them all, and hands out the cell values as
    results. A subclass gives `function` and `gradient`, which must be polynomial on each cone.

    Attributes:
        skeleton: What joins the cells: "faces" or "vertices".
        cell_unknowns: The unknown of each of this rank's cells.
        skeleton_unknowns: The unknown of each of this rank's faces, or of its vertices.
    """

    skeleton: ClassVar[str] = "faces"

    def __init__(self, mesh: object) -> None:
        super().__init__(mesh)
        if self.skeleton not in _SKELETONS:
            raise unknown(f"{type(self).__name__}.skeleton", self.skeleton, _SKELETONS)
        polytopes, on_vertices = self.mesh.polytopes, self.skeleton == "vertices"
        self.layout, self.cell_unknowns, self.skeleton_unknowns, ghost_cells = number_unknowns(
            self.mesh, on_vertices
        )
        self.space = dolfinx.fem.functionspace(self.mesh.dolfinx, ("DG", 0))
        of_hosts = np.concatenate([self.cell_unknowns[self.mesh.parents], ghost_cells])
        self.shown = np.empty(len(of_hosts), dtype=np.int32)
        self.shown[self.space.dofmap.list[:, 0]] = of_hosts
        self.x = np.zeros((self.layout.size, self.mesh.dim))
        self.x[self.cell_unknowns] = polytopes.centres
        self.x[self.skeleton_unknowns] = (
            polytopes.vertices if on_vertices else polytopes.face_geometry.centres
        )
        self.bounded = np.ones(self.layout.size, dtype=bool)
        self.eliminable = ~self.bounded

    def with_pieces(self, points: Points) -> Points:
        return in_cones(points)

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        return cone_quadrature(self.mesh, degree)

    def neighbourhood(self) -> tuple[Array, Array]:
        mesh, cells = self.mesh, self.mesh.polytopes.cells
        cones = np.arange(len(cells.values))
        cone_hosts = mesh.cone_hosts(cones)
        touched, hosts = cells.values, cone_hosts
        if self.skeleton == "vertices":
            pieces, corners = mesh.part.pieces(cones), mesh.part.bases(cones)
            piece_hosts = pieces.values if mesh.subdivided else cone_hosts[pieces.rows]
            is_vertex = corners >= 0
            touched, hosts = corners[is_vertex], piece_hosts[is_vertex.nonzero()[0]]
        unknowns = [self.cell_unknowns[cells.rows], self.skeleton_unknowns[touched]]
        return np.concatenate(unknowns), np.concatenate([cone_hosts, hosts], dtype=np.int32)


def in_cones(points: Points) -> Points:
    """Each point gets its host's cone, or else the cone whose face is nearest in proportion."""
    if points.mesh.subdivided:
        return replace(points, cones=points.mesh.part.cones_of(points.hosts))
    return replace(points, cones=cones_holding(points)[0])


def cones_holding(points: Points) -> tuple[Array, Array]:
    """The cone of each point, and the share of the way from x_K to that cone's face."""
    p = points.mesh.polytopes
    sides = p.cells.positions(points.cells)
    offsets = (points.x - p.centres[points.cells])[sides.rows]
    heights = dot(offsets, p.cones.normals[sides.values]) / p.cones.distances[sides.values]
    highest = np.lexsort((-heights, sides.rows))[sides.offsets[:-1]]
    return sides.values[highest], heights[highest]


def number_unknowns(mesh: Mesh, on_vertices: bool = False) -> tuple[Layout, Array, Array, Array]:
    """Number one unknown for each cell, and one for each face or else each vertex. Collective.

    Each cell comes just after its new faces or vertices, so that neighbours are close in memory.

    Returns:
        The layout, and the unknowns of the cells, of the faces or vertices, and of DOLFINx's ghost
        cells, which a Function of cell values needs too.
    """
    cells, part = mesh.polytopes.cells, mesh.part
    beside_cut = cells.sum(part.cut[cells.values].astype(np.int32)) > 0
    skeleton_keys, may_be_shared = part.face_keys, part.cut
    if on_vertices:
        cells, skeleton_keys = mesh.polytopes.cell_vertices(), part.vertex_keys
        may_be_shared = np.ones(len(skeleton_keys), dtype=bool)
    ghost_cells = mesh.dolfinx.topology.index_map(mesh.dim).ghosts
    cell_numbers = offsets(mesh.comm, len(cells))[mesh.comm.rank] + np.arange(len(cells))
    first_cell, own_count = len(skeleton_keys), len(skeleton_keys) + len(cells)

    # These list the skeleton, which has odd keys, then the cells, and then the ghost cells.
    keys = np.concatenate([2 * skeleton_keys + 1, 2 * cell_numbers, 2 * ghost_cells])
    shared = np.concatenate([may_be_shared, beside_cut, np.ones(len(ghost_cells), dtype=bool)])
    first_users = cells.rows[first_uses(cells.values)]
    turns = np.concatenate([first_users, np.arange(len(cells) + len(ghost_cells))])

    order = np.argsort(turns, kind="stable")
    layout, places = number(mesh.comm, keys[order], shared[order], foreign=order >= own_count)
    unknowns = np.empty_like(places)
    unknowns[order] = places
    return layout, unknowns[first_cell:own_count], unknowns[:first_cell], unknowns[own_count:]
