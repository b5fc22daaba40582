"""A rank's share of a mesh: polytopal cells, and the DOLFINx mesh that holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pvi_dolfinx.arrays import Array, Ragged
from pvi_dolfinx.exceptions import unknown
from pvi_dolfinx.mesh.polytopes import Group, Polytopes
from pvi_dolfinx.parallel import largest, number, offsets, reduce, total
from pvi_dolfinx.stack import MPI, basix, dolfinx

Tag = str | int
SIMPLICES = ("interval", "triangle", "tetrahedron")  # as Basix and DOLFINx name them


@dataclass(frozen=True, eq=False)
class Part:
    """The cells that a rank owns, with the keys by which other ranks know the same things.

    Attributes:
        polytopes: The cells.
        vertex_keys: A key for each vertex.
        face_keys: A key for each face.
        exterior: Which faces lie on the boundary of the domain.
    """

    polytopes: Polytopes
    vertex_keys: Array
    face_keys: Array
    exterior: Array

    @cached_property
    def cut(self) -> Array:
        """Which faces have their other cell on another rank."""
        uses = np.bincount(self.polytopes.cells.values, minlength=len(self.exterior))
        return (uses == 1) & ~self.exterior

    def pieces(self, cones: Array) -> Ragged:
        """The numbers of the simplices that the given cones are cut into."""
        return self._pieces.positions(cones)

    @cached_property
    def _pieces(self) -> Ragged:
        sizes = self.polytopes.faces.sizes[self.polytopes.cells.values]
        return Ragged.from_sizes(np.where(sizes > 3, sizes, 1), np.zeros(0))

    def bases(self, cones: Array) -> Array:
        """The vertices of the bases of `pieces(cones)`; −1 stands for the centre of the face."""
        mesh = self.polytopes
        faces = mesh.faces.take(mesh.cells.values[cones])
        if len(faces.values) == len(faces) * mesh.dim:
            return faces.values.reshape(-1, mesh.dim)
        fans = np.column_stack([faces.values, faces.successors(), np.full(len(faces.values), -1)])
        firsts = faces.offsets[:-1][faces.sizes == 3]
        fans[firsts, 2] = faces.values[firsts + 2]
        return np.delete(fans, np.concatenate([firsts + 1, firsts + 2]), axis=0)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A distributed polytopal mesh. Make one with `load_mesh` or `mesh_from_arrays`.

    DOLFINx has no polytopal cell, so it holds either the cells themselves or the simplices of
    their cones. Either way its cells are called *hosts*, and a cell's hosts are on one rank.

    Attributes:
        comm: The ranks that share it.
        dolfinx: The DOLFINx mesh, on which results live.
    """

    comm: MPI.Comm
    dolfinx: Any
    part: Part
    parents: Array  # the cell of each owned host
    hosts: Array  # the host of each piece of a cone if `subdivided`, else of each cell
    subdivided: bool

    @property
    def polytopes(self) -> Polytopes:
        return self.part.polytopes

    @property
    def dim(self) -> int:
        return self.polytopes.dim

    def __post_init__(self) -> None:
        # Global figures are settled now, so that reading them on one rank alone cannot hang.
        for name in ("h", "cell_count", "box"):
            getattr(self, name)

    @cached_property
    def h(self) -> float:
        """The largest diameter of a cell."""
        return largest(self.comm, self.polytopes.diameters)

    @cached_property
    def cell_count(self) -> int:
        return int(total(self.comm, len(self.polytopes.cells)))

    @cached_property
    def box(self) -> Array:
        """The lower and upper corner of the bounding box."""
        x = self.polytopes.vertices
        corners = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        return reduce(self.comm, corners, MPI.MAX) * [[-1], [1]] + 0.0

    @property
    def extent(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @cached_property
    def nodes(self) -> Array:
        """The geometry nodes of each host. DOLFINx copies this table whenever it is asked."""
        return self.dolfinx.geometry.dofmaps[0]

    @cached_property
    def boundary_cones(self) -> Array:
        """The cone of each face of this rank on the boundary."""
        return np.flatnonzero(self.part.exterior[self.polytopes.cells.values])

    def cone_hosts(self, cones: Array) -> Array:
        """A host for each cone, which touches both its apex and the centre of its face."""
        if not self.subdivided:
            return self.hosts[self.polytopes.cells.rows[cones]]
        pieces = self.part.pieces(cones)
        return self.hosts[pieces.values[pieces.offsets[:-1]]]

    def tagged_cells(self, tag: Tag) -> Array:
        """Which of this rank's cells bear the tag."""
        return _select(self.polytopes.cell_groups, tag, len(self.polytopes.cells), "cell tag")

    def tagged_faces(self, tag: Tag) -> Array:
        """Which of this rank's faces bear the tag."""
        return _select(self.polytopes.face_groups, tag, len(self.polytopes.faces), "boundary tag")

    def simplicial(self) -> Mesh:
        """This mesh with simplices for hosts. Collective."""
        cell = self.dolfinx.topology.cell_name()
        return host(self.comm, self.part) if cell in ("quadrilateral", "hexahedron") else self


def matching(groups: Sequence[Group], tag: Tag) -> list[Group]:
    """The groups with this name, else with this number, else with this name in another case."""
    word = str(tag)
    return (
        [g for g in groups if g.name == tag]
        or [g for g in groups if str(g.number) == word]
        or [g for g in groups if g.name and g.name.casefold() == word.casefold()]
    )


def _select(groups: Sequence[Group], tag: Tag, size: int, kind: str) -> Array:
    found, mask = matching(groups, tag), np.zeros(size, dtype=bool)
    if not found:
        raise unknown(kind, tag, [g.name for g in groups if g.name] + [g.number for g in groups])
    for group in found:
        mask[group.members] = True
    return mask


def host(comm: MPI.Comm, part: Part) -> Mesh:
    """Build the simplicial DOLFINx mesh of the parts, each staying on its rank. Collective."""
    mesh, d = part.polytopes, part.polytopes.dim
    subdivided = total(comm, not mesh.simplicial) > 0
    x, keys = mesh.vertices, 3 * part.vertex_keys
    shared = np.ones(len(x), dtype=bool)
    if subdivided:
        cones, fanned = np.arange(len(mesh.cells.values)), np.flatnonzero(mesh.faces.sizes > 3)
        bases, cone = part.bases(cones), part.pieces(cones).rows
        parents = mesh.cells.rows[cone]
        centres = len(x) + np.searchsorted(fanned, mesh.cells.values[cone[bases[:, -1] < 0]])
        bases[bases[:, -1] < 0, -1] = centres
        simplices = np.column_stack([bases, len(x) + len(fanned) + parents])
        x = np.concatenate([x, mesh.face_geometry.centres[fanned], mesh.centres])
        keys = np.concatenate([keys, 3 * part.face_keys[fanned] + 1, np.full(len(mesh.cells), 2)])
        shared = np.concatenate([shared, part.cut[fanned], np.zeros(len(mesh.cells), dtype=bool)])
    else:
        simplices = mesh.cell_vertices().values.reshape(-1, d + 1)
        parents = np.arange(len(simplices), dtype=np.int32)

    layout, places = number(comm, keys, shared)
    stay = dolfinx.cpp.graph.AdjacencyList_int32(np.full((len(simplices), 1), comm.rank, np.int32))
    hosted = dolfinx.mesh.create_mesh(
        comm,
        layout.global_indices()[places][simplices],
        basix.ufl.element("Lagrange", SIMPLICES[d - 1], 1, shape=(d,)),
        x[places < layout.owned],
        partitioner=(lambda *_: stay) if comm.size > 1 else None,
    )
    order = hosted.topology.original_cell_index - offsets(comm, len(simplices))[comm.rank]
    hosts = np.empty(len(order), dtype=np.int32)
    hosts[order] = np.arange(len(order))
    return Mesh(comm, hosted, part, parents[order], hosts, subdivided)
