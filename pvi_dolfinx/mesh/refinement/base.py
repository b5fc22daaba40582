"""Gathering the base mesh in a canonical order, and passing its tags on to refined meshes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.annotations import NamedArray, PointGroup
from pvi_dolfinx.mesh.building.shells import stacked
from pvi_dolfinx.mesh.distribution.partition import scatter
from pvi_dolfinx.mesh.mesh import Part, host
from pvi_dolfinx.mesh.points import Points, locate
from pvi_dolfinx.mesh.polytopes import Group, Polytopes
from pvi_dolfinx.mesh.refinement.cells import grid_lines, unique_rows
from pvi_dolfinx.mesh.vertex_values import VertexValues
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, Ragged, first_uses, length

_ON_CURVE = 1e-9  # A vertex is on an edge if the detour through it is at most this fraction longer.


def joined(parts: Sequence[Part]) -> tuple[Polytopes, list[Array]]:
    """Return the whole mesh, sorted by coordinates, and the numbers of each part's cells in it."""
    meshes = [part.polytopes for part in parts]
    x = np.concatenate([mesh.vertices for mesh in meshes])
    keys = np.concatenate([part.vertex_keys for part in parts])
    kept_vertices, vertices = unique_rows(np.column_stack([grid_lines(x)[1], keys]))
    corners = stacked([mesh.faces for mesh in meshes], [len(mesh.vertices) for mesh in meshes])
    corners = Ragged(corners.offsets, vertices[corners.values])
    kept_faces, faces = unique_rows(_face_keys(corners, x.shape[1]))
    cones = stacked([mesh.cells for mesh in meshes], [len(mesh.faces) for mesh in meshes])
    cones = Ragged(cones.offsets, faces[cones.values])
    cones = Ragged(cones.offsets, cones.values[np.lexsort((cones.values, cones.rows))])
    centres = np.concatenate([mesh.centres for mesh in meshes])
    kept_cells, cells = unique_rows(grid_lines(centres)[1])

    cell_numbers = np.split(cells, np.cumsum([len(mesh.cells) for mesh in meshes[:-1]], dtype=int))
    face_numbers = np.split(faces, np.cumsum([len(mesh.faces) for mesh in meshes[:-1]], dtype=int))

    def united(lists: Sequence[Array], numbers: Sequence[Array]) -> Array:
        return np.unique(np.concatenate([n[own] for own, n in zip(lists, numbers, strict=True)]))

    def groups(name: str, numbers: Sequence[Array]) -> tuple[Group, ...]:
        return tuple(
            shares[0]._replace(members=united([share.members for share in shares], numbers))
            for shares in zip(*(getattr(mesh, name) for mesh in meshes), strict=True)
        )

    def array(name: str, first: NamedArray) -> NamedArray:
        if first.values is None:
            return first
        values = np.concatenate([np.asarray(mesh.arrays[name].values) for mesh in meshes])
        return first._replace(values=values).take(kept_cells, kept_vertices)

    whole = Polytopes(
        vertices=x[kept_vertices],
        faces=corners.take(kept_faces),
        cells=cones.take(kept_cells),
        centres=centres[kept_cells],
        origins=np.arange(len(kept_faces)),
        cell_groups=groups("cell_groups", cell_numbers),
        face_groups=groups("face_groups", face_numbers),
        point_groups=meshes[0].point_groups,
        periodic=tuple(
            shares[0]._replace(
                faces=united([share.faces for share in shares], face_numbers),
                images=united([share.images for share in shares], face_numbers),
            )
            for shares in zip(*(mesh.periodic for mesh in meshes), strict=True)
        ),
        arrays={name: array(name, first) for name, first in meshes[0].arrays.items()},
    )
    return whole, cell_numbers


def inheriting(mesh: Polytopes, roots: Array, base: Polytopes) -> Polytopes:
    """Return a refined mesh with the base's tags and arrays. Cell k lies in cell `roots[k]`."""

    def within(members: Array, ancestors: Array) -> Array:
        return np.flatnonzero(np.isin(ancestors, members))

    arrays = {name: array.take(roots, slice(None)) for name, array in base.arrays.items()}
    on_vertices = {
        name: array.values
        for name, array in arrays.items()
        if array.location == "vertex" and array.values is not None
    }
    if on_vertices:
        points, vertices = _in_base(mesh, roots, base)
        for name, given in on_vertices.items():
            values = np.zeros((len(mesh.vertices), *given.shape[1:]))
            own = given[points.mesh.part.vertex_keys].astype(np.float64)
            values[vertices] = VertexValues(points.mesh, own)(points)
            arrays[name] = arrays[name]._replace(values=values)
    return replace(
        mesh,
        origins=np.arange(len(mesh.faces)),
        cell_groups=tuple(g._replace(members=within(g.members, roots)) for g in base.cell_groups),
        face_groups=tuple(
            g._replace(members=within(g.members, mesh.origins)) for g in base.face_groups
        ),
        point_groups=tuple(
            _with_new_vertices(g, mesh, base) if g.dim else g for g in base.point_groups
        ),
        periodic=tuple(
            entry._replace(
                faces=within(entry.faces, mesh.origins), images=within(entry.images, mesh.origins)
            )
            for entry in base.periodic
        ),
        arrays=arrays,
    )


def _in_base(mesh: Polytopes, roots: Array, base: Polytopes) -> tuple[Points, Array]:
    """Locate the vertices in the base, each on its side of any crack. Return their numbers too."""
    corners = mesh.cell_vertices()
    vertices = np.unique(corners.values)
    homes = roots[corners.rows[first_uses(corners.values)[vertices]]]
    coarse = host(MPI.COMM_SELF, scatter(MPI.COMM_SELF, base))
    points, rows = locate(coarse, mesh.vertices[vertices])
    at_home = np.flatnonzero(coarse.cell_numbers[points.cells] == homes[rows])
    return points[at_home[first_uses(rows[at_home])]], vertices


def _with_new_vertices(curve: PointGroup, mesh: Polytopes, base: Polytopes) -> PointGroup:
    """Return a tagged curve with the new vertices that lie on it added.

    The curve runs along the edges between its vertices, except for edges that cut a corner. Such an
    edge is the longest in a triangle of these edges.
    """
    from scipy.spatial import KDTree

    tagged = np.zeros(len(base.vertices), dtype=bool)
    tagged[KDTree(base.vertices).query(curve.x)[1]] = True
    edges = np.sort(np.column_stack([base.faces.values, base.faces.successors()]), axis=1)
    edges = np.unique(edges[tagged[edges].all(axis=1)], axis=0)
    if not len(edges):
        return curve
    first, last = base.vertices[edges.T]
    lengths = length(last - first)
    graph = sp.csr_array((lengths, edges.T), shape=(len(tagged),) * 2)
    graph = graph + graph.T
    by_first, by_last = graph[edges[:, 0]], graph[edges[:, 1]]
    detours = (by_first.maximum(by_last) * (by_first * by_last > 0)).tocoo()
    kept = np.ones(len(edges), dtype=bool)
    kept[detours.row[detours.data < lengths[detours.row]]] = False

    first, last, lengths = first[kept], last[kept], lengths[kept]
    near = KDTree(mesh.vertices).query_ball_point((first + last) / 2, lengths / 2)
    edge = np.repeat(np.arange(len(near)), [len(found) for found in near])
    x = mesh.vertices[np.concatenate(near).astype(int)]
    on_edge = length(x - first[edge]) + length(x - last[edge]) < (1 + _ON_CURVE) * lengths[edge]
    return curve._replace(x=np.unique(np.concatenate([curve.x, x[on_edge]]), axis=0))


def _face_keys(faces: Ragged, dim: int) -> Array:
    """Return a unique key for each face: its lowest vertex, and that vertex's two neighbours."""
    least = np.lexsort((faces.values, faces.rows))[faces.offsets[:-1]]
    before = np.where(least == faces.offsets[:-1], faces.offsets[1:], least) - 1
    neighbours = np.sort(np.column_stack([faces.values[before], faces.successors()[least]]), axis=1)
    return np.column_stack([faces.values[least], neighbours])[:, :dim]
