"""A rank's share of a mesh: polytopal cells, and the DOLFINx mesh that holds them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, unknown
from pvi_dolfinx.mesh.annotations import Embedding, Location, Periodicity, PointGroup
from pvi_dolfinx.mesh.distribution.hosts import SIMPLICES, CoordinateWatch, ordered_mesh
from pvi_dolfinx.mesh.polytopes import Group, Polytopes, Tag, known_tags, matching
from pvi_dolfinx.stack import MPI, dolfinx
from pvi_dolfinx.support.arrays import Array, Ragged, bounding_box
from pvi_dolfinx.support.communicators import largest, reduce, total

__all__ = ["SIMPLICES", "Mesh", "Part", "Periodicity", "Tag", "host", "matching"]

type DolfinxMesh = dolfinx.mesh.Mesh  # `Mesh.dolfinx` hides the module's name within the class


@dataclass(frozen=True, eq=False)
class Part:
    """The cells that a rank owns, with keys that identify vertices and faces across ranks.

    Attributes:
        polytopes: The cells.
        vertex_keys: A key for each vertex.
        face_keys: A key for each face.
        exterior: A mask of the faces that lie on the boundary of the domain.
        cell_numbers: The index of each cell in the order of the source.
    """

    polytopes: Polytopes
    vertex_keys: Array
    face_keys: Array
    exterior: Array
    cell_numbers: Array

    @cached_property
    def cut(self) -> Array:
        """A mask of the faces whose other cell is on another rank."""
        uses = np.bincount(self.polytopes.cells.values, minlength=len(self.exterior))
        return (uses == 1) & ~self.exterior

    def pieces(self, cones: Array) -> Ragged:
        """Return the numbers of the simplices that the given cones are cut into."""
        if self._pieces is None:
            return Ragged.from_table(cones[:, None])
        return self._pieces.positions(cones)

    def cones_of(self, pieces: Array) -> Array:
        """Return the cone that each of the given simplices is cut from."""
        if self._pieces is None:
            return pieces
        return np.searchsorted(self._pieces.offsets, pieces, side="right") - 1

    @cached_property
    def _pieces(self) -> Ragged | None:
        """The simplices of each cone, or None if every cone is a simplex already."""
        if self.polytopes.faces.sizes.max(initial=0) <= 3:
            return None
        sizes = self.polytopes.faces.sizes[self.polytopes.cells.values]
        return Ragged.from_sizes(np.where(sizes > 3, sizes, 1), np.zeros(0))

    def bases(self, cones: Array) -> Array:
        """Return the vertices at the base of each of `pieces(cones)`, or −1 for a face's centre."""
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
        part: This rank's cells.
        parents: The cell of each owned host.
        subdivided: True if the hosts are the simplices of the cones, and False if host k is cell k.
        original: The DOLFINx mesh that the hosts were copied from, or else `dolfinx` itself.
            This rank's cell k is its owned cell k, so host k lies in its cell `parents[k]`.
        embedding: Where the mesh lies in the coordinates of `original`.
        watches: A check on the coordinates of each DOLFINx mesh that must not move.
        input_files: The files that it was read from, which no output may overwrite.
    """

    comm: MPI.Comm
    dolfinx: DolfinxMesh
    part: Part
    parents: Array
    subdivided: bool
    original: DolfinxMesh
    embedding: Embedding
    watches: tuple[CoordinateWatch, ...]
    input_files: tuple[Path, ...] = field(default=(), kw_only=True)

    @property
    def polytopes(self) -> Polytopes:
        return self.part.polytopes

    @property
    def dim(self) -> int:
        return self.polytopes.dim

    def __post_init__(self) -> None:
        # Global quantities are computed now, so that reading them on one rank alone cannot hang.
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
        signs = [[-1], [1]]
        return (
            reduce(self.comm, bounding_box(self.polytopes.vertices) * signs, MPI.MAX) * signs + 0.0
        )

    @property
    def extent(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @cached_property
    def nodes(self) -> Array:
        """The geometry nodes of each host, cached because DOLFINx copies them on each access."""
        return self.dolfinx.geometry.dofmaps[0]

    @cached_property
    def boundary_cones(self) -> Array:
        """The cones of this rank whose faces lie on the boundary of the domain."""
        return np.flatnonzero(self.part.exterior[self.polytopes.cells.values])

    def cone_hosts(self, cones: Array) -> Array:
        """Return for each cone a host that touches both its apex and the centre of its face."""
        if not self.subdivided:
            return self.polytopes.cells.rows[cones]
        pieces = self.part.pieces(cones)
        return pieces.values[pieces.offsets[:-1]].astype(np.int32)

    def tagged_cells(self, tag: Tag) -> Array:
        """Return a mask of this rank's cells that have the tag."""
        return _select(self.polytopes.cell_groups, tag, len(self.polytopes.cells), "cell tag")

    def tagged_faces(self, tag: Tag) -> Array:
        """Return a mask of this rank's faces that have the tag."""
        return _select(self.polytopes.face_groups, tag, len(self.polytopes.faces), "boundary tag")

    @property
    def point_groups(self) -> tuple[PointGroup, ...]:
        """The tagged points, which every rank holds in full."""
        return self.polytopes.point_groups

    def tagged_points(self, tag: Tag) -> Array:
        """Return the points that have the tag, with shape (n, d), on every rank.

        A curve in 3D gives its vertices, unless single points bear the same tag.
        """
        found = matching(self.point_groups, tag)
        if not found:
            raise unknown("point tag", tag, known_tags(self.point_groups))
        lowest = min(group.dim for group in found)
        return np.concatenate([group.x for group in found if group.dim == lowest])

    @property
    def periodic(self) -> tuple[Periodicity, ...]:
        """The maps of Gmsh's periodic section. Every rank has all maps, with its own faces."""
        return self.polytopes.periodic

    @property
    def cell_numbers(self) -> Array:
        """The index that each of this rank's cells has in the file or arrays it came from."""
        return self.part.cell_numbers

    @property
    def source_cells(self) -> tuple[Array, int]:
        """The source's cell that contains each of this rank's cells, and the source's count."""
        return self.cell_numbers, self.cell_count

    def array(self, name: str) -> tuple[Array, Location]:
        """Return a named array of the mesh's file on this rank, and "cell" or "vertex".

        Its shape is (n,), (n, d) or (n, d, d) for scalars, vectors or tensors, and else (n, k).
        It holds NaN where the file gives no value.
        """
        arrays = self.polytopes.arrays
        if name not in arrays:
            raise unknown("array of the mesh", name, arrays)
        values, location, note = arrays[name]
        if values is None:
            raise InputError(f"the array '{name}' of the mesh cannot be read: {note}")
        if note:
            warnings.warn(f"the array '{name}' of the mesh {note}", PviWarning, stacklevel=2)
        return values.astype(np.float64), location

    def check_unmoved(self) -> None:
        """Refuse a mesh whose DOLFINx coordinates were changed after loading. Collective."""
        if total(self.comm, any(watch.moved() for watch in self.watches)):
            raise InputError(
                "the mesh was moved after it was loaded: geometry.x has changed, but the cells' "
                "measures and normals have not. Move the DOLFINx mesh first, then pass it to "
                "load_mesh or to the method again."
            )

    def simplicial(self) -> Mesh:
        """Return this mesh with simplices as its hosts. Collective."""
        if self.dolfinx.topology.cell_name() in SIMPLICES:
            return self
        copy = host(self.comm, self.part)
        return replace(copy, original=self.original, watches=copy.watches + self.watches)


def _select(groups: Sequence[Group], tag: Tag, size: int, kind: str) -> Array:
    found = matching(groups, tag)
    if not found:
        raise unknown(kind, tag, known_tags(groups))
    mask = np.zeros(size, dtype=bool)
    for group in found:
        mask[group.members] = True
    return mask


def host(comm: MPI.Comm, part: Part) -> Mesh:
    """Build the simplicial DOLFINx mesh of the parts, each staying on its rank. Collective."""
    mesh = part.polytopes
    d = mesh.dim
    subdivided = total(comm, not mesh.simplicial) > 0
    x = mesh.vertices
    keys = 3 * part.vertex_keys  # Centres of faces have keys 3k + 1, and cell centres need none.
    shared = np.ones(len(x), dtype=bool)
    if subdivided:
        cones = np.arange(len(mesh.cells.values))
        fanned = np.flatnonzero(mesh.faces.sizes > 3)
        bases = part.bases(cones)
        cone = part.pieces(cones).rows
        parents = mesh.cells.rows[cone]
        centres = len(x) + np.searchsorted(fanned, mesh.cells.values[cone[bases[:, -1] < 0]])
        bases[bases[:, -1] < 0, -1] = centres
        simplices = np.column_stack([bases, len(x) + len(fanned) + parents])
        x = np.concatenate([x, mesh.face_geometry.centres[fanned], mesh.centres])
        keys = np.concatenate([keys, 3 * part.face_keys[fanned] + 1, np.full(len(mesh.cells), 2)])
        shared = np.concatenate([shared, part.cut[fanned], np.zeros(len(mesh.cells), dtype=bool)])
    else:
        simplices = mesh.cell_vertices().values.reshape(-1, d + 1)
        parents = None

    hosts = ordered_mesh(comm, SIMPLICES[d - 1], simplices, x, keys, shared)
    return on_hosts(comm, hosts, part, parents)


def on_hosts(comm: MPI.Comm, hosts: DolfinxMesh, part: Part, parents: Array | None = None) -> Mesh:
    """Return the mesh of a part on these hosts. Without `parents`, host k is cell k. Collective."""
    return Mesh(
        comm=comm,
        dolfinx=hosts,
        part=part,
        parents=np.arange(len(part.cell_numbers), dtype=np.int32) if parents is None else parents,
        subdivided=parents is not None,
        original=hosts,
        embedding=Embedding(tuple(range(part.polytopes.dim)), np.zeros(3)),
        watches=(CoordinateWatch(hosts),),
    )
