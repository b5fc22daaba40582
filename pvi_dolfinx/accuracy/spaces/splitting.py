"""The fewest simplices on which a method's reconstructions are smooth. All calls are collective."""

from __future__ import annotations

from math import factorial
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import host_corners
from pvi_dolfinx.models.gradient.obstacles import vertex_layout
from pvi_dolfinx.stack import basix
from pvi_dolfinx.support.arrays import Array, inverse
from pvi_dolfinx.support.communicators import total
from pvi_dolfinx.support.compiler import Library, doubles, ints

_AFFINE = 1e-11  # A parallelepiped's corners may be off by this much, in reference coordinates.
_UPWARDS = 1, 2**0.5, np.pi  # a direction that is normal to no edge of a likely mesh
INSIDE = -1  # in place of a cone, for a facet that lies in no face


class Splitting(NamedTuple):
    """Simplices that meet facet to facet.

    Attributes:
        x: All possible corners.
        keys: Their numbers, on which the ranks agree.
        table: The corners of each simplex.
        hosts: The DOLFINx cell that holds each simplex.
        sides: For the facet opposite each corner, the cone in whose face it lies, or `INSIDE`.
        cones: The cone that holds each simplex, if they lie in cones.
        reference: Their corners in the reference cell, which spare an element inverting its map.
        box_inverses: J⁻ᵀ for each cell, if they are parallelepipeds that are cut from a vertex.
    """

    x: Array
    keys: Array
    table: Array
    hosts: Array
    sides: Array
    cones: Array | None = None
    reference: Array | None = None
    box_inverses: Array | None = None


def split(loops: Library, mesh: Mesh, in_cones: bool) -> Splitting:
    """Split the mesh for a method that is smooth on each host, or only `in_cones`.

    A parallelepiped gives 6 simplices or 12 of them, and any other hexahedron 24.
    """
    is_simplex = mesh.dolfinx.ufl_cell().is_simplex
    if mesh.subdivided or (is_simplex and not in_cones):
        return _hosts(loops, mesh, in_cones)
    maps = None if is_simplex else _box_maps(mesh)
    if maps is None:
        every = np.arange(len(mesh.polytopes.cells.values))
        return _from_centres(mesh, mesh.part.bases(every), mesh.part.pieces(every).rows)
    if in_cones:
        return _from_centres(mesh, *_fans(mesh, _levels(mesh)))
    return _from_vertices(mesh, *maps)


def _hosts(loops: Library, mesh: Mesh, in_cones: bool) -> Splitting:
    d, count = mesh.dim, len(mesh.parents)
    hosts = np.arange(count, dtype=np.int32)
    x, table = mesh.dolfinx.geometry.x[:, :d], mesh.nodes[:count]
    if mesh.subdivided:
        cones = mesh.part.cones_of(hosts)
        sides = _on_bases(cones, d)
    else:
        cones, (opposite, sides) = None, np.empty((2, count, d + 1), dtype=np.int32)
        geometry = doubles(x, mesh.polytopes.cones.normals)
        loops.opposite_corners(count, *ints(table), *geometry, opposite)
        opposite += (d + 1) * hosts[:, None]
        sides.put(opposite, np.arange(sides.size))
    reference = None if in_cones else np.broadcast_to(np.eye(d + 1, d, -1), (count, d + 1, d))
    keys = vertex_layout(mesh).global_indices()
    return Splitting(x, keys, table, hosts, sides, cones, reference)


def _from_centres(mesh: Mesh, bases: Array, cones: Array) -> Splitting:
    """Join each base to the centre of its cell. In a base, −1 stands for the face's centre."""
    part, polytopes = mesh.part, mesh.polytopes
    cells = polytopes.cells.rows[cones]
    first_face, first_cell = np.cumsum([len(polytopes.vertices), len(polytopes.faces)])
    bases = np.where(bases < 0, first_face + polytopes.cells.values[cones, None], bases)
    x = np.concatenate([polytopes.vertices, polytopes.face_geometry.centres, polytopes.centres])
    numbers = part.vertex_keys, part.face_keys, part.cell_numbers
    keys = np.concatenate([3 * n.astype(np.int64) + kind for kind, n in enumerate(numbers)])
    table = np.column_stack([bases, first_cell + cells])
    return Splitting(x, keys, table, cells, _on_bases(cones, mesh.dim), cones)


def _from_vertices(mesh: Mesh, origins: Array, inverses: Array) -> Splitting:
    """Join the lowest vertex of each parallelepiped to the faces that do not contain it.

    That cuts the other faces from their lowest vertex too, so neighbours agree.
    """
    polytopes, d, levels = mesh.polytopes, mesh.dim, _levels(mesh)
    bases, cones = _fans(mesh, levels)
    cells = polytopes.cells.rows[cones]
    firsts = bases[:, 0].reshape(len(origins), 2 * d * (d - 1))
    apices = np.take_along_axis(firsts, levels[firsts].argmin(axis=1, keepdims=True), axis=1)
    far = (firsts != apices).ravel()
    hosts = cells[far]
    table = np.column_stack([bases[far], apices[hosts, 0]])
    corners = polytopes.vertices.take(table, axis=0).reshape(
        len(origins), factorial(d) * (d + 1), d
    )
    reference = ((corners - origins) @ inverses).reshape(-1, d + 1, d)
    reference = (reference > 0.5).astype(np.float64)

    # A face is where one reference coordinate is 0, or 1: so it is at d corners of a facet in it.
    centres = polytopes.face_geometry.centres[polytopes.cells.values].reshape(-1, 2 * d, d)
    offsets = ((centres - origins) @ inverses - 0.5).reshape(-1, d)
    by_place = np.empty((len(origins), d, 2), dtype=np.int32)
    places = polytopes.cells.rows, abs(offsets).argmax(axis=1), (offsets.sum(axis=1) > 0) * 1
    by_place[places] = np.arange(len(offsets))
    ones = (1 - np.eye(d + 1)) @ reference
    simplex, opposite, axis = np.nonzero((ones == 0) | (ones == d))
    sides = np.full(table.shape, INSIDE, dtype=np.int32)
    sides[simplex, opposite] = by_place[
        hosts[simplex], axis, (ones[simplex, opposite, axis] > 0) * 1
    ]
    keys = mesh.part.vertex_keys.astype(np.int64)
    return Splitting(polytopes.vertices, keys, table, hosts, sides, None, reference, inverses)


def _levels(mesh: Mesh) -> Array:
    """Return each vertex's position by height, which unlike its key is the same on any ranks."""
    heights = (mesh.polytopes.vertices * _UPWARDS[: mesh.dim]).sum(axis=1)
    return np.lexsort((mesh.part.vertex_keys, heights)).argsort()


def _fans(mesh: Mesh, levels: Array) -> tuple[Array, Array]:
    """Cut the faces of boxes from their lowest vertex, and return the pieces and their cones."""
    polytopes, d = mesh.polytopes, mesh.dim
    faces = polytopes.faces.values.reshape(-1, 2 * d - 2)
    lowest = levels[faces].argmin(axis=1, keepdims=True)
    turns = [0, 1] if d == 2 else [0, 1, 2, 0, 2, 3]
    fans = np.take_along_axis(faces, (lowest + turns) % faces.shape[1], axis=1)
    cones = np.arange(len(polytopes.cells.values), dtype=np.int32)
    return fans[polytopes.cells.values].reshape(-1, d), np.repeat(cones, d - 1)


def _on_bases(cones: Array, dim: int) -> Array:
    """Return the `sides` of simplices whose last corner is the apex of their cone."""
    sides = np.full((len(cones), dim + 1), INSIDE, dtype=np.int32)
    sides[:, -1] = cones
    return sides


def _box_maps(mesh: Mesh) -> tuple[Array, Array] | None:
    """Return x₀ and A in the maps (x − x₀) A to the reference square or cube, if all are affine."""
    corners = host_corners(mesh, np.arange(len(mesh.parents)))
    origins = corners[:, :1]
    inverses = inverse(corners[:, 2 ** np.arange(mesh.dim)] - origins)[0]
    misses = (corners - origins) @ inverses - basix.geometry(mesh.dolfinx.basix_cell())
    return None if total(mesh.comm, abs(misses).max(initial=0) > _AFFINE) else (origins, inverses)
