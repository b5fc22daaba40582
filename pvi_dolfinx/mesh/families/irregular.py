"""Seeded families without a grid, in the unit square or cube."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.mesh.building.assembly import assemble
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.matching import components
from pvi_dolfinx.mesh.building.shells import Shells, as_rows
from pvi_dolfinx.mesh.families.structured import lattice
from pvi_dolfinx.mesh.formats.gmsh import elements
from pvi_dolfinx.mesh.formats.workers import gmsh_side, run
from pvi_dolfinx.support.arrays import Array, Ragged, dot

_LLOYD_STEPS = 3  # enough to even the cells out, and few enough to leave them irregular
_MARGIN = 0.01  # This fraction of a grid cell keeps the first sites apart.
_ROUND_OFF = 1e-11  # the error of Qhull's and Gmsh's vertices in the unit box


def unstructured(counts: tuple[int, ...], seed: int) -> tuple[Array, Shells]:
    """Return Gmsh's triangles or tetrahedra, meshed evenly in a box proportional to the counts."""
    dim = len(counts)
    sides = np.array(counts) / max(counts)
    found = elements(run("Gmsh", gmsh_side.even_box, sides.tolist(), 1 / max(counts), int(seed)))
    cells = found.corners.take(np.flatnonzero(found.dims == dim))
    return _snapped(found.vertices[:, :dim] / sides), Shells.from_corners(dim, cells)


def voronoi(counts: tuple[int, ...], seed: int) -> tuple[Array, Shells]:
    """Return the Voronoi cells of one random point per grid cell, after Lloyd's iteration.

    They are made in a box proportional to the counts, so that the grid's cells are square.
    """
    n = max(counts)
    box = np.array(counts) / n
    corners = lattice(counts)
    sites = (corners + np.random.default_rng(seed).uniform(_MARGIN, 1 - _MARGIN, corners.shape)) / n
    for _ in range(_LLOYD_STEPS):
        sites = assemble(Draft(*_diagram(sites, box, n)), quiet=True).centres * box
    return _diagram(sites, box, n)


def _snapped(x: Array) -> Array:
    """Move points that are within round-off of a side of the unit box exactly onto it."""
    return np.where(abs(x - np.rint(x)) < _ROUND_OFF, abs(np.rint(x)), x)


def _diagram(sites: Array, box: Array, n: int) -> tuple[Array, Shells]:
    """Return the Voronoi cells of the sites, clipped to `box` and then scaled to the unit box.

    The clipping comes from adding the mirror images of the sites that are near the box's sides.
    """
    from scipy.spatial import KDTree, Voronoi

    count, dim = sites.shape
    points = [sites]
    originals = [np.arange(count)]
    for axis, upper in np.ndindex(dim, 2):
        wall = upper * box[axis]
        near = np.flatnonzero(abs(sites[:, axis] - wall) < 2 / n)
        points.append(np.where(np.arange(dim) == axis, 2 * wall - sites[near], sites[near]))
        originals.append(near)
    x = np.concatenate(points)
    diagram = Voronoi(x - box / 2)
    a, b = np.sort(diagram.ridge_points).T
    inner = np.flatnonzero(b < count)
    outer = np.flatnonzero(np.concatenate(originals)[b] == a)
    ridges = np.concatenate([inner, inner, outer])
    owners = np.concatenate([a[inner], b[inner], a[outer]])
    ridges = ridges[np.argsort(owners, kind="stable")]
    sides = as_rows(diagram.ridge_vertices, "ridges").take(ridges)
    vertices = diagram.vertices + box / 2
    if dim == 3:
        sides = _cycles(vertices, sides, (x[b] - x[a])[ridges])
    twins = KDTree(vertices).query_pairs(_ROUND_OFF, output_type="ndarray")
    shells = Shells.from_counts(dim, np.bincount(owners), sides)
    return _snapped(vertices / box), shells.renumbered(components(len(vertices), *twins.T))


def _cycles(vertices: Array, faces: Ragged, normals: Array) -> Ragged:
    """Return convex faces with their vertices sorted in order round each face."""
    x = vertices[faces.values]
    x -= (faces.sum(x) / faces.sizes[:, None])[faces.rows]
    first = x[faces.offsets[:-1]]
    angles = np.arctan2(dot(x, np.cross(normals, first)[faces.rows]), dot(x, first[faces.rows]))
    return Ragged(faces.offsets, faces.values[np.lexsort((angles, faces.rows))])
