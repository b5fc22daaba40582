"""Cutting the faces of a 3D mesh until each is flat and star-shaped about its centre of mass."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.mesh.building.shells import join
from pvi_dolfinx.mesh.polytopes import face_geometry, split_faces, warped
from pvi_dolfinx.support.arrays import Array, Ragged, dot

_BLOCK = 1 << 16  # faces at a time, which bounds the size of temporaries
_SLIVER = 1e-3  # A hub this near an edge, as a part of area over perimeter, makes a poor fan.
_ON_EDGE = 1e-6  # A vertex this near an ear's edge, as a part of the ear's area, blocks the ear.


def flatten(vertices: Array, faces: Ragged) -> tuple[Array, Ragged, Ragged]:
    """Return the vertices with new ones appended, the new faces, and each old face's pieces."""
    bent, hollow = np.zeros((2, len(faces)), dtype=bool)
    polygons = np.flatnonzero(faces.sizes > 3)
    for start in range(0, len(polygons), _BLOCK):
        rows = polygons[start : start + _BLOCK]
        block = faces.take(rows)
        bent[rows] = warped(vertices, block)
        hollow[rows] = _hollow(vertices, block, bent[rows])
    if not (bent | hollow).any():
        return vertices, faces, Ragged(np.arange(len(faces) + 1), np.arange(len(faces)))
    vertices, pieces, children = split_faces(vertices, faces, bent & ~hollow)
    clipped = [_clip_ears(vertices, faces[face]) for face in np.flatnonzero(hollow).tolist()]
    kept = np.flatnonzero(~hollow[children.rows])
    added = np.repeat(np.flatnonzero(hollow), np.array([len(c) for c in clipped], dtype=int))
    origins = np.concatenate([children.rows[kept], added])
    pieces = join([pieces.take(kept), *clipped]).take(np.argsort(origins, kind="stable"))
    return vertices, pieces, Ragged.from_sizes(np.bincount(origins), np.arange(len(pieces)))


def _hollow(vertices: Array, faces: Ragged, bent: Array) -> Array:
    """Return a mask of the faces that are not star-shaped about the hub of their fan."""
    measures, centres, normals = face_geometry(vertices, faces)
    x = vertices[faces.values]
    hubs = np.where(bent[:, None], faces.sum(x) / faces.sizes[:, None], centres)[faces.rows]
    edges = vertices[faces.successors()] - x
    lengths = np.sqrt(dot(edges, edges))
    distances = dot(np.cross(x - hubs, edges), normals[faces.rows]) / lengths
    return np.minimum.reduceat(distances, faces.offsets[:-1]) < _SLIVER * measures / faces.sum(
        lengths
    )


def _clip_ears(vertices: Array, cycle: Array) -> Ragged:
    """Triangulate a polygon on its own vertices, cutting off the best-shaped ear each time."""
    normal = face_geometry(vertices, Ragged.from_table(cycle[None])).normals[0]
    triangles = []
    while len(cycle) > 3:
        ears = np.column_stack([np.roll(cycle, 1), cycle, np.roll(cycle, -1)])
        corners = vertices[ears]
        edges = np.roll(corners, -1, axis=1) - corners
        areas = np.cross(edges[:, 0], edges[:, 1]) @ normal
        offsets = vertices[cycle] - corners[:, :, None]
        leftward = np.cross(edges[:, :, None], offsets) @ normal
        inside = (leftward >= -_ON_EDGE * abs(areas)[:, None, None]).all(axis=1)
        blocked = (inside & (cycle != ears[:, :, None]).all(axis=1)).any(axis=1)
        best = np.argmax(np.where(blocked, -1, areas / dot(edges, edges).sum(axis=1)))
        triangles.append(ears[best])
        cycle = np.delete(cycle, best)
    return Ragged.from_table(np.array([*triangles, cycle]))
