"""A mesh as files list it: corners of standard cells, outward faces, and tagged elements."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.shells import SOLIDS, join
from pvi_dolfinx.mesh.polytopes import Group, Polytopes
from pvi_dolfinx.support.arrays import Array, Ragged, dot


@dataclass(frozen=True)
class Outline:
    """A mesh in the form in which files list it.

    Attributes:
        vertices: Coordinates, of shape (n, d).
        corners: The vertices of each cell: counter-clockwise in 2D, positively for simplices.
        counts: The number of faces of each cell.
        sides: In 3D, each cell's faces, turned outward; none where all cells are tetrahedra.
        facets: The vertices of the tagged faces.
        cell_groups: Tagged cells.
        face_groups: Tagged facets.
    """

    vertices: Array
    corners: Ragged
    counts: Array
    sides: Ragged
    facets: Ragged
    cell_groups: tuple[Group, ...] = ()
    face_groups: tuple[Group, ...] = ()

    @property
    def dim(self) -> int:
        return int(self.vertices.shape[1])

    @property
    def points(self) -> Array:
        """The vertices with three coordinates."""
        return np.pad(self.vertices, ((0, 0), (0, 3 - self.dim)))

    def standard_corners(self) -> Ragged:
        """Return the corners in VTK's order, for formats that have only the standard shapes."""
        sizes = self.corners.sizes
        corners = self.corners.values.copy()
        known = sizes <= 4
        cells = Ragged.from_sizes(self.counts, np.arange(len(self.sides)))
        for size in (5, 6, 8) if len(self.sides) else ():
            widths = sorted(map(len, SOLIDS[size]))
            alike = np.flatnonzero((sizes == size) & (self.counts == len(widths)))
            sides = cells.take(alike).values.reshape(-1, len(widths))
            sides = np.take_along_axis(sides, np.argsort(self.sides.sizes[sides]), axis=1)
            fits = (self.sides.sizes[sides] == widths).all(axis=1)
            if fits.any():
                known[alike[fits]] = True
                ordered = _solid(self.sides, sides[fits], size)
                corners[self.corners.positions(alike[fits]).values] = ordered.ravel()
        if not known.all():
            raise InputError(
                f"cell {np.argmin(known)} (counted from 0) is a general polygon or polyhedron,"
                " which this format cannot hold. Write .vtu instead."
            )
        return Ragged(self.corners.offsets, corners)


def _solid(faces: Ragged, sides: Array, size: int) -> Array:
    """Return solids' corners: the base, turned inward, then the top. Triangles lead `sides`."""
    base = faces.take(sides[:, -1 if size == 5 else 0]).values.reshape(len(sides), -1)[:, ::-1]
    edges = faces.take(sides.ravel())
    a, b = edges.values.reshape(len(sides), -1), edges.successors().reshape(len(sides), -1)
    rising = (b[:, :, None] != base[:, None]).all(axis=2)
    edge = ((a[:, :, None] == base[:, None]) & rising[:, :, None]).argmax(axis=1)
    return np.column_stack([base, np.take_along_axis(b, edge, axis=1)])[:, :size]


def bare_outline(mesh: Polytopes) -> Outline:
    """Return the outline of the mesh's own vertices and faces, without tags."""
    nothing = Ragged.from_table(np.empty((0, 1), dtype=np.int32))
    if not len(mesh.cells):
        return Outline(mesh.vertices, nothing, mesh.cells.sizes, nothing, nothing)
    corners = mesh.cell_vertices()
    sides = nothing
    if mesh.dim == 1:
        ends = corners.values.reshape(-1, 2)
        corners = Ragged.from_table(np.take_along_axis(ends, mesh.vertices[ends, 0].argsort(), 1))
    if mesh.dim == 3:
        first = corners.offsets[:-1][corners.sizes == 4]
        x = [mesh.vertices[corners.values[first + i]] for i in range(4)]
        i = first[dot(np.cross(x[1] - x[0], x[2] - x[0]), x[3] - x[0]) < 0]
        corners.values[i], corners.values[i + 1] = corners.values[i + 1], corners.values[i]
        if not mesh.simplicial:
            sides = _outward(mesh.faces.take(mesh.cells.values), _inward(mesh))
    return Outline(mesh.vertices, corners, mesh.cells.sizes, sides, nothing)


def tagged_outline(mesh: Polytopes) -> Outline:
    """Return the outline of the mesh with its tags, and with split warped faces rejoined."""
    faces, numbers, hubs = _whole_faces(mesh)
    vertices = np.cumsum(~hubs) - 1
    plain = bare_outline(mesh)
    kept = ~hubs[plain.corners.values]
    corners = Ragged.from_sizes(plain.corners.sum(1 * kept), vertices[plain.corners.values[kept]])
    faces = Ragged(faces.offsets, vertices[faces.values])
    counts = plain.counts
    sides = plain.sides
    if hubs.any():
        leading = np.zeros(len(numbers), dtype=bool)
        leading[np.unique(numbers, return_index=True)[1]] = True
        cones = leading[mesh.cells.values]
        counts = mesh.cells.sum(1 * cones)
        sides = _outward(faces.take(numbers[mesh.cells.values[cones]]), _inward(mesh)[cones])
    members = [np.unique(numbers[group.members]) for group in mesh.face_groups]
    tagged = np.unique(np.concatenate([numbers[:0], *members]))
    face_groups = tuple(
        group._replace(members=np.searchsorted(tagged, own))
        for group, own in zip(mesh.face_groups, members, strict=True)
    )
    facets = faces.take(tagged)
    return Outline(
        mesh.vertices[~hubs], corners, counts, sides, facets, mesh.cell_groups, face_groups
    )


def _whole_faces(mesh: Polytopes) -> tuple[Ragged, Array, Array]:
    """Return the faces with each fan rejoined, each face's new number, and a mask of the hubs."""
    faces = mesh.faces
    hubs = np.zeros(len(mesh.vertices), dtype=bool)
    pieces = Ragged.from_sizes(np.bincount(mesh.origins), np.argsort(mesh.origins, kind="stable"))
    pieces = pieces.take(np.flatnonzero(pieces.sizes > 3))
    if not len(pieces):
        return faces, np.arange(len(faces)), hubs
    a, b, hub = faces.take(pieces.values).values.reshape(-1, 3).T
    rim = Ragged(pieces.offsets, a)
    fans = np.flatnonzero(pieces.sum(1 * (rim.successors() != b)) == 0)
    hubs[hub[pieces.offsets[fans]]] = True
    pieces = pieces.take(fans)
    numbers = np.empty(len(faces), dtype=np.int64)
    others = np.delete(np.arange(len(faces)), pieces.values)
    numbers[others] = np.arange(len(others))
    numbers[pieces.values] = len(others) + pieces.rows
    return join([faces.take(others), rim.take(fans)]), numbers, hubs


def _inward(mesh: Polytopes) -> Array:
    """Return a mask of the cones whose face's normal points into the cell."""
    return dot(mesh.cones.normals, mesh.face_geometry.normals[mesh.cells.values]) < 0


def _outward(sides: Ragged, inward: Array) -> Ragged:
    at = np.arange(len(sides.values))
    mirrored = (sides.offsets[:-1] + sides.offsets[1:] - 1)[sides.rows] - at
    return Ragged(sides.offsets, sides.values[np.where(inward[sides.rows], mirrored, at)])


def no_tag(groups: tuple[Group, ...]) -> int:
    """Return the value that stands for no tag: the first of −1, −2, … that no group has."""
    numbers = {group.number for group in groups}
    return next(n for n in count(-1, -1) if n not in numbers)


def tag_layers(groups: tuple[Group, ...], size: int) -> list[Array]:
    """Return an array of each member's tag or `no_tag`, and further arrays if groups overlap."""
    filler = no_tag(groups)
    layers: list[Array] = []
    for group in groups:
        free = next((layer for layer in layers if (layer[group.members] == filler).all()), None)
        if free is None:
            free = np.full(size, filler, dtype=np.int32)
            layers.append(free)
        free[group.members] = group.number
    return layers
