"""A polytopal mesh (M, E, P) in plain arrays, and its geometry. Nothing here communicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pvi_dolfinx.mesh.annotations import NamedArray, Periodicity, PointGroup
from pvi_dolfinx.support.arrays import Array, Ragged, dot, length
from pvi_dolfinx.support.compiler import Library, doubles, ints, load_for_dimension, longs

Tag = str | int
# Round-off can move a vertex out of its face's plane in two ways. The normal errs by a fraction of
# the vertex's distance from the face's centre, and the coordinates err by about 100 ulp.
_TILT = 1e-12
_JITTER = 2e-14


class Labelled(Protocol):
    """Anything that has the number and the name of a tag."""

    @property
    def number(self) -> int: ...

    @property
    def name(self) -> str: ...


def matching[T: Labelled](groups: Sequence[T], tag: Tag) -> list[T]:
    """Return the groups that match a tag: by name, else by number, else ignoring case."""
    word = str(tag)
    return (
        [g for g in groups if g.name == tag]
        or [g for g in groups if str(g.number) == word]
        or [g for g in groups if g.name and g.name.casefold() == word.casefold()]
    )


def known_tags(groups: Sequence[Labelled]) -> list[Tag]:
    """Return the groups' names and then their numbers, for an error message to list."""
    return [*(g.name for g in groups if g.name), *(g.number for g in groups)]


class Group(NamedTuple):
    """A tagged set of cells or faces. Groups may overlap; the name may be empty."""

    number: int
    name: str
    members: Array


class FaceGeometry(NamedTuple):
    """For each face: |σ|, the centre of mass x_σ, and the unit normal given by its vertex order."""

    measures: Array
    centres: Array
    normals: Array


class Cones(NamedTuple):
    """For each cone D_{K,σ}: the outward normal n_{K,σ}, the distance d_{K,σ} and |D_{K,σ}|."""

    normals: Array
    distances: Array
    measures: Array


@dataclass(frozen=True, eq=False)
class Polytopes:
    """Cells that are star-shaped about their centres, with flat faces.

    A *cone* is a pair (K, σ), numbered as `cells.values` lists it.

    Attributes:
        vertices: Coordinates, of shape (n, d).
        faces: The vertices of each face: one in 1D, two in 2D, a cycle in 3D. A face is
            star-shaped about its centre of mass.
        cells: The faces of each cell.
        centres: The points x_K, strictly inside the plane of each face of K.
        origins: For each face, the face of the source that it is, or was split from.
        cell_groups: Tagged cells.
        face_groups: Tagged faces.
        point_groups: Tagged points.
        periodic: The parts of the boundary that are copies of others.
        arrays: The named arrays of the mesh's file.
    """

    vertices: Array
    faces: Ragged
    cells: Ragged
    centres: Array
    origins: Array
    cell_groups: tuple[Group, ...] = ()
    face_groups: tuple[Group, ...] = ()
    point_groups: tuple[PointGroup, ...] = ()
    periodic: tuple[Periodicity, ...] = ()
    arrays: Mapping[str, NamedArray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return int(self.vertices.shape[1])

    def tagged(self, **annotations: object) -> Polytopes:
        """Return a copy with other tags or arrays, which keeps the cached geometry."""
        result = copy(self)
        vars(result).update(annotations)
        return result

    @cached_property
    def simplicial(self) -> bool:
        d = self.dim
        return bool((self.cells.sizes == d + 1).all() and (self.faces.sizes == d).all())

    @cached_property
    def face_geometry(self) -> FaceGeometry:
        return face_geometry(self.vertices, self.faces)

    @cached_property
    def cones(self) -> Cones:
        count = len(self.cells.values)
        result = Cones(np.empty((count, self.dim)), np.empty(count), np.empty(count))
        geometry_kernels(self.dim).cone_geometry(
            len(self.cells),
            *c_rows(self.cells),
            *doubles(self.centres, *self.face_geometry),
            *result,
        )
        return result

    @cached_property
    def measures(self) -> Array:
        """The measure |K| of each cell."""
        return self.cells.sum(self.cones.measures)

    def cone_centroids(self, cones: Array | slice = slice(None)) -> Array:
        apex = self.centres[self.cells.rows[cones]]
        base = self.face_geometry.centres[self.cells.values[cones]]
        return (apex + self.dim * base) / (self.dim + 1)

    @cached_property
    def centroids(self) -> Array:
        moments = self.cells.sum(self.cones.measures[:, None] * self.cone_centroids())
        return moments / self.measures[:, None]

    def cell_vertices(self) -> Ragged:
        """Return the distinct vertices of each cell, in counter-clockwise order in 2D."""
        corners = self.faces.take(self.cells.values)
        if self.dim == 2:
            ends = corners.values.reshape(-1, 2)
            a, b = (self.vertices[ends[:, i]] - self.centres[self.cells.rows] for i in (0, 1))
            forward = a[:, 0] * b[:, 1] > a[:, 1] * b[:, 0]
            a[~forward] = b[~forward]
            order = np.argsort(8.0 * self.cells.rows + np.arctan2(a[:, 1], a[:, 0]), kind="stable")
            return Ragged(self.cells.offsets, np.where(forward, *ends.T)[order])
        n = max(len(self.vertices), 1)
        keys = np.sort(self.cells.rows[corners.rows].astype(np.int64) * n + corners.values)
        cells, vertices = np.divmod(keys[np.diff(keys, prepend=-1) != 0], n)
        return Ragged.from_sizes(np.bincount(cells, minlength=len(self.cells)), vertices)

    @cached_property
    def diameters(self) -> Array:
        """The diameter h_K of each cell."""
        result = np.empty(len(self.cells))
        work = np.full((2, len(self.vertices)), -1, dtype=np.int32)
        rows = *c_rows(self.cells), *c_rows(self.faces)
        geometry_kernels(self.dim).diameters(
            len(self.cells), *rows, *doubles(self.vertices), *work, result
        )
        return result


def geometry_kernels(dim: int) -> Library:
    """Return the compiled functions of `geometry.h` for this dimension."""
    return load_for_dimension(__file__, "geometry", dim)


def c_rows(rows: Ragged) -> list[Array]:
    """Return the offsets and values of a ragged table, in the types that the C kernels take."""
    return [*longs(rows.offsets), *ints(rows.values)]


def face_geometry(vertices: Array, faces: Ragged) -> FaceGeometry:
    """Return the geometry of flat faces, convex or not."""
    count, dim = len(faces), vertices.shape[1]
    result = FaceGeometry(np.empty(count), np.empty((count, dim)), np.empty((count, dim)))
    geometry_kernels(dim).face_geometry(count, *c_rows(faces), *doubles(vertices), *result)
    return result


def warped(vertices: Array, faces: Ragged) -> Array:
    """Return a mask of the faces of a 3D mesh that leave their plane by more than round-off."""
    geometry = face_geometry(vertices, faces)
    x = vertices[faces.values]
    offsets = x - geometry.centres[faces.rows]
    noise = _TILT * length(offsets) + _JITTER * length(x)
    outside = abs(dot(offsets, geometry.normals[faces.rows])) > noise
    return (faces.sum(outside.astype(np.int32)) > 0) & (faces.sizes > 3)


def split_faces(vertices: Array, faces: Ragged, chosen: Array) -> tuple[Array, Ragged, Ragged]:
    """Cut the chosen faces (a mask) into triangles about the means of their vertices.

    Returns:
        The vertices with the means appended, the new faces, and the new faces of each old one.
    """
    cut = faces.take(np.flatnonzero(chosen))
    kept = faces.take(np.flatnonzero(~chosen))
    means = cut.sum(vertices[cut.values]) / cut.sizes[:, None]
    fans = np.column_stack([cut.values, cut.successors(), len(vertices) + cut.rows])
    origins = np.concatenate([np.flatnonzero(~chosen), np.flatnonzero(chosen)[cut.rows]])
    pieces = Ragged.from_sizes(
        np.concatenate([kept.sizes, np.full(len(fans), 3)]),
        np.concatenate([kept.values, fans.ravel()]),
    ).take(np.argsort(origins, kind="stable"))
    children = Ragged.from_sizes(np.where(chosen, faces.sizes, 1), np.arange(len(pieces)))
    return np.concatenate([vertices, means]), pieces, children
