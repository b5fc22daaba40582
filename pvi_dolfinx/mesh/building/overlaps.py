"""Checks that cells do not overlap, and that no cell lies behind a boundary face."""

from __future__ import annotations

import warnings

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.building.search import bounds, covers, points_in_boxes
from pvi_dolfinx.mesh.building.shells import name_cell
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.support.arrays import Array, bounding_box, dot, length

# Gaps, as fractions of the local size: one that is refused, and one that draws a warning.
_CONTACT = 1e-3
_NARROW = 2e-2
_TOWARDS_CORNERS = 0.9  # how far out on a face the further probes lie, to find a partial contact
_BLOCK = 1 << 15  # pairs of a probe and a cell that are tested at a time


def check_neighbours(mesh: Polytopes, signs: Array) -> None:
    """Refuse an interior face whose two cells lie on the same side of it."""
    cells = mesh.cells
    if (folded := np.flatnonzero(abs(np.bincount(cells.values, signs)) > 1)).size:
        a, b = cells.rows[cells.values == folded[0]]
        raise InputError(
            f"{name_cell(a, mesh.centres[a])} overlaps cell {b}: both lie on the same side of their"
            " common face, so the mesh is folded. Move the vertices back, or remove one cell."
        )


def check_cracked(mesh: Polytopes, signs: Array) -> None:
    """Refuse overlaps in a mesh with cracks, and warn if it turns out to have no crack."""
    cones = _boundary_cones(mesh)
    owners = mesh.cells.rows[cones]
    centres = mesh.face_geometry.centres[mesh.cells.values[cones]]
    within = centres + _NARROW * (mesh.centres[owners] - centres)
    probe, cell = _locate(mesh, within)
    if (clashes := np.flatnonzero(cell != owners[probe])).size:
        first = probe[clashes[0]]
        raise InputError(
            f"cells {owners[first]} and {cell[clashes[0]]} (counted from 0) overlap near"
            f" {place(within[first])}. Make the two sides of the crack match there."
        )
    if not len(_locate(mesh, _probes(mesh, signs, cones)[0])[0]):
        warnings.warn(
            "cracks: the mesh has no duplicate vertices, so it has no crack to keep open. Name"
            " the tag of the interior faces to open instead.",
            PviWarning,
            stacklevel=4,
        )


def _boundary_cones(mesh: Polytopes) -> Array:
    return np.flatnonzero(np.bincount(mesh.cells.values)[mesh.cells.values] == 1)


def _probes(mesh: Polytopes, signs: Array, cones: Array) -> tuple[Array, Array]:
    """Return points just outside the cones' faces, and the cell that each belongs to.

    The last points, one for each cone, lie further out, to detect narrow gaps.
    """
    owners = mesh.cells.rows[cones]
    outer = mesh.cells.values[cones]
    measures, centres, normals = (array[outer] for array in mesh.face_geometry)
    normals *= signs[cones, None]
    sizes = dot(centres - mesh.centres[owners], normals)
    corners = mesh.faces.take(outer)
    spokes = mesh.vertices[corners.values] - centres[corners.rows]
    if mesh.dim > 1:
        reach = np.maximum.reduceat(length(spokes), corners.offsets[:-1])
        sizes = np.minimum(sizes, measures / reach ** (mesh.dim - 2))
    steps = sizes[:, None] * normals
    near = centres + _CONTACT * steps
    probes = [near, near[corners.rows] + _TOWARDS_CORNERS * spokes, centres + _NARROW * steps]
    return np.concatenate(probes), np.concatenate([owners, owners[corners.rows], owners])


def check_boundary(mesh: Polytopes, signs: Array, cracked: Array) -> None:
    """Refuse a mesh with a cell just outside a boundary face, unless that face is `cracked`."""
    cones = _boundary_cones(mesh)
    cones = cones[~cracked[mesh.cells.values[cones]]]
    probes, senders = _probes(mesh, signs, cones)
    probe, cell = _locate(mesh, probes)
    if not len(probe):
        return
    first = np.argmin(probe)
    pair = f"cells {senders[probe[first]]} and {cell[first]} (counted from 0)"
    where = place(probes[probe[first]])
    if probe[first] < len(probes) - len(cones):
        raise InputError(
            f"{pair} touch or overlap near {where} without sharing a face, which would make a false"
            " boundary inside the domain. Make the two sides match there (in Gmsh, by"
            " BooleanFragments or Coherence). If a crack is meant, set cracks to true."
        )
    warnings.warn(
        f"{pair} are parted by a very narrow gap near {where}, whose sides count as boundary. If"
        " the gap is not meant, merge the vertices on its two sides.",
        PviWarning,
        stacklevel=4,
    )


def _locate(mesh: Polytopes, points: Array) -> tuple[Array, Array]:
    """Return the pairs (point, cell) in which the point lies in one of the cell's cones."""
    geometry = mesh.face_geometry
    lower, upper = bounding_box(mesh.vertices)
    within = (points >= lower) & (points <= upper)
    inner = np.flatnonzero(within.all(axis=1))
    if not len(inner):
        return inner, inner
    boxes = bounds(mesh.cells, *bounds(mesh.faces, mesh.vertices, mesh.vertices))
    cells, candidates = points_in_boxes(points[inner], *boxes)
    candidates = inner[candidates]
    hits = np.zeros(len(cells), dtype=bool)
    for start in range(0, len(cells), _BLOCK):
        cones = mesh.cells.positions(cells[start : start + _BLOCK])
        pairs = start + cones.rows
        faces = mesh.cells.values[cones.values]
        apex = mesh.centres[cells[pairs]]
        normals = geometry.normals[faces]
        rays = points[candidates[pairs]] - apex
        fraction = dot(rays, normals) / dot(geometry.centres[faces] - apex, normals)
        on = np.flatnonzero((fraction > 0) & (fraction <= 1))
        feet = apex[on] + rays[on] / fraction[on, None]
        hits[pairs[on[covers(mesh.vertices, mesh.faces.take(faces[on]), normals[on], feet)]]] = True
    return candidates[hits], cells[hits]
