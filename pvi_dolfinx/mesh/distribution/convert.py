"""Viewing a distributed DOLFINx mesh as a polytopal one, without gathering it."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.annotations import Embedding, own_axes
from pvi_dolfinx.mesh.distribution.hosts import CoordinateWatch, copied_cells, global_indices
from pvi_dolfinx.mesh.distribution.meshtags import Tags
from pvi_dolfinx.mesh.mesh import Mesh, Part, host, on_hosts
from pvi_dolfinx.mesh.polytopes import Polytopes, split_faces, warped
from pvi_dolfinx.stack import MPI, basix, dolfinx
from pvi_dolfinx.support.arrays import Array, Ragged, blockwise, compress, dot, first_uses
from pvi_dolfinx.support.communicators import collective, reduce
from pvi_dolfinx.support.layout import Layout

_FLAT = 1e-12  # A coordinate is constant if it varies by less than this part of the extent.
_THINNEST = 1e-13  # |K| / (|∂K| h_K) below which the measure is round-off
_OPENING = 1e-6  # |Σ |σ| n| / |∂K| above which some outward normal has flipped


def from_dolfinx(comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, tags: Tags | None = None) -> Mesh:
    """Wrap a DOLFINx mesh. `comm` must have its ranks, and outlive the result. Collective."""
    topology = mesh.topology
    d = topology.dim
    if d == 0 or len(topology.entity_types[d]) > 1 or topology.cell_name() in ("prism", "pyramid"):
        raise InputError(
            "a DOLFINx mesh must have intervals, triangles, quadrilaterals, tetrahedra or "
            "hexahedra, of one kind. Give other meshes to load_mesh as files or gmsh models."
        )
    embedding = _embedding(comm, mesh)
    x = mesh.geometry.x[:, embedding.axes].astype(np.float64, order="C", copy=False)
    part, facets = _part(comm, mesh, x)
    if tags is not None:
        part = replace(part, polytopes=tags.put_on(part.polytopes, comm, mesh, facets, x))
    curved = mesh.geometry.cmaps[0].degree > 1
    if curved:
        warnings.warn("higher-order geometry is reduced to its corners", PviWarning, stacklevel=3)
    if not curved and mesh.geometry.dim == d and mesh.geometry.x.dtype == np.float64:
        return on_hosts(comm, mesh, part)
    if curved or mesh.ufl_cell().is_simplex:
        copy = host(comm, part)
    else:  # Quadrilaterals and hexahedra stay whole, in double precision and their own dimension.
        nodes = mesh.geometry.dofmaps[0][: len(part.cell_numbers)]
        copy = on_hosts(comm, copied_cells(comm, mesh, nodes, x), part)
    return replace(
        copy, original=mesh, embedding=embedding, watches=(*copy.watches, CoordinateWatch(mesh))
    )


def _part(comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, x: Array) -> tuple[Part, Array]:
    """Return the owned cells as polytopes, and the DOLFINx facet that each face comes from."""
    topology = mesh.topology
    d = topology.dim
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    reference = basix.topology(mesh.basix_cell())
    count = topology.index_map(d).size_local
    sides = len(reference[d - 1])
    facets, cone_faces = compress(topology.connectivity(d, d - 1).array[: count * sides])
    keys = global_indices(topology.index_map(d - 1), facets)
    exterior = _exterior(comm, topology.index_map(d - 1), facets[cone_faces])[facets]

    # Each face takes its corners from the first of its cells.
    nodes = mesh.geometry.dofmaps[0][:count, : len(reference[0])]
    first = first_uses(cone_faces)
    corners = nodes[first[:, None] // sides, np.array(reference[d - 1])[first % sides]]
    used, corner_vertices = compress(corners.ravel())
    table = corner_vertices.reshape(corners.shape)
    vertices = x[used]
    faces = Ragged.from_table(table)
    cells = Ragged.from_table(cone_faces.reshape(count, sides))
    origins = np.arange(len(facets))

    # The keys leave room for a warped quadrilateral's hub, and for its four triangles.
    vertex_keys = 2 * global_indices(mesh.geometry.index_map(), used)
    face_keys = 4 * keys
    if table.shape[1] == 4:
        faces = Ragged.from_table(_cycles(table, vertex_keys))
        bent = warped(vertices, faces)
        vertices, faces, children = split_faces(vertices, faces, bent)
        vertex_keys = np.concatenate([vertex_keys, 2 * keys[bent] + 1])
        origins = children.rows
        cones = children.take(cells.values)
        cells = Ragged(cones.offsets[cells.offsets], cones.values)
        face_keys = face_keys[origins] + children.values - children.offsets[origins]

    with collective(comm), np.errstate(all="ignore"):
        polytopes = _centred(Polytopes(vertices, faces, cells, x[nodes].mean(1), keys[origins]))
    numbers = np.array(topology.original_cell_index[:count], dtype=np.int64)
    return Part(polytopes, vertex_keys, face_keys, exterior[origins], numbers), facets[origins]


def _exterior(comm: MPI.Comm, index_map: dolfinx.common.IndexMap, uses: Array) -> Array:
    """Return a mask of the facets with one cell. In 1D, DOLFINx counts partition cuts too."""
    layout = Layout(comm, index_map.size_local, index_map.ghosts)
    return layout.combine(np.bincount(uses, minlength=layout.size)) == 1


def _embedding(comm: MPI.Comm, mesh: dolfinx.mesh.Mesh) -> Embedding:
    """Return the axes along which the mesh lies. Collective."""
    x = mesh.geometry.x
    d = mesh.topology.dim
    if mesh.geometry.dim == d:
        return Embedding(tuple(range(d)), np.zeros(3))
    upper = reduce(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    lower = reduce(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    round_off = 4 * np.finfo(x.dtype).eps * np.maximum(abs(lower), abs(upper))
    varying = upper - lower > _FLAT * (upper - lower).max() + round_off
    if varying.sum() > d:
        raise InputError(
            f"the mesh is a {d}D manifold in {mesh.geometry.dim}D. Lay it along {d} of the axes."
        )
    return Embedding(own_axes(varying, d), lower)


def _cycles(quads: Array, keys: Array) -> Array:
    """Return quadrilaterals as cycles with the same start and direction on every rank."""
    cycles = quads[:, [0, 1, 3, 2]]
    start = keys[cycles].argmin(axis=1)
    cycles = np.take_along_axis(cycles, (start[:, None] + np.arange(4)) % 4, axis=1)
    return np.where(
        (keys[cycles[:, 1]] < keys[cycles[:, 3]])[:, None], cycles, cycles[:, [0, 3, 2, 1]]
    )


def _centred(mesh: Polytopes) -> Polytopes:
    """Move x_K from the mean of the vertices to the centroid, and refuse flat or folded cells."""

    def are_sound(run: slice) -> tuple[Array]:
        cells = mesh.cells.run(run)
        cones = slice(*mesh.cells.offsets[[run.start, run.stop]])
        areas = mesh.face_geometry.measures[cells.values]
        surface = cells.sum(areas)
        opening = cells.sum(areas[:, None] * mesh.cones.normals[cones])
        return (
            (np.minimum.reduceat(mesh.cones.measures[cones], cells.offsets[:-1]) > 0)
            & (mesh.measures[run] > _THINNEST * surface * mesh.diameters[run])
            & (dot(opening, opening) < (_OPENING * surface) ** 2),
        )

    (sound,) = blockwise(len(mesh.cells), are_sound)
    if not sound.all():
        raise InputError(
            f"the cell at {place(mesh.centres[sound.argmin()])} has zero measure or is folded. "
            "Correct its vertices or their order."
        )
    return mesh if mesh.simplicial else replace(mesh, centres=mesh.centroids)
