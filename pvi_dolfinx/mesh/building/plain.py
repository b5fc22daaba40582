"""Meshes that are given as plain arrays and lists."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.assembly import assemble, varying_axes
from pvi_dolfinx.mesh.building.cracks import Cracks
from pvi_dolfinx.mesh.building.draft import Draft, FaceTag, PointTag
from pvi_dolfinx.mesh.building.shells import Shells, as_rows, indices, interleave
from pvi_dolfinx.mesh.building.tagging import numbered_tags
from pvi_dolfinx.mesh.polytopes import Group, Polytopes, Tag
from pvi_dolfinx.support.arrays import Array, Ragged


def from_cells(
    vertices: npt.ArrayLike,
    cells: Any,
    *,
    cell_tags: Mapping[Tag, Any] | None = None,
    face_tags: Mapping[Tag, Any] | None = None,
    point_tags: Mapping[Tag, Any] | None = None,
    cracks: Cracks = False,
) -> Polytopes:
    """Return a mesh from plain arrays, repaired where possible and refused otherwise.

    Args:
        vertices: Coordinates, a row for each vertex. Constant coordinates are dropped.
        cells: Vertex pairs in 1D and vertex cycles in 2D. In 3D each cell is the vertices of a
            tetrahedron, pyramid, prism or hexahedron in VTK's order, or a list of vertex cycles.
        cell_tags: For each name or number, the indices of its cells.
        face_tags: For each name or number, its faces, each given by its vertices.
        point_tags: For each name or number, the indices of its vertices.
        cracks: True to keep duplicate vertices apart, or the tags of the faces to open.

    Example:
        >>> from_cells([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]).measures
        array([0.5, 0.5])
    """
    x = _coordinates(vertices)
    draft = Draft(
        x,
        _shells(x, cells),
        cell_groups=[
            Group(number, name, indices(members, "the cells of a tag").ravel())
            for number, name, members in numbered_tags(cell_tags, "cell_tags")
        ],
        face_tags=[
            FaceTag(number, name, as_rows(members, "the faces of a tag"))
            for number, name, members in numbered_tags(face_tags, "face_tags")
        ],
        point_tags=[
            PointTag(number, name, indices(members, "the vertices of a tag").ravel())
            for number, name, members in numbered_tags(point_tags, "point_tags")
        ],
    )
    return assemble(draft, cracks=cracks)


def _coordinates(vertices: npt.ArrayLike) -> Array:
    try:
        x = np.asarray(vertices).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError("the vertices must be real numbers, as many in each row.") from None
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not 1 <= x.shape[1] <= 3:
        raise InputError(f"the vertices have shape {x.shape}. Give a row of 1 to 3 for each.")
    return x


def _shells(vertices: Array, cells: Any) -> Shells:
    if not isinstance(cells, Ragged) and getattr(cells, "ndim", 0) != 2:
        try:
            cells = [list(cell) for cell in cells]
        except TypeError:
            raise InputError("the cells must be lists of vertex numbers.") from None
        general = np.array([any(map(np.iterable, cell[:1])) for cell in cells], dtype=bool)
        if general.any():
            polyhedra = [cells[i] for i in np.flatnonzero(general)]
            solids = as_rows([cells[i] for i in np.flatnonzero(~general)], "the cells")
            faces = as_rows([face for cell in polyhedra for face in cell], "the faces")
            counts = np.array([len(cell) for cell in polyhedra])
            return interleave(Shells.from_corners(3, solids), general, counts, faces)
    corners = as_rows(cells, "the cells")
    if (corners.sizes == 2).all():
        return Shells.from_corners(1, corners)
    used = np.zeros(len(vertices), dtype=bool)
    used[corners.values[(corners.values >= 0) & (corners.values < len(vertices))]] = True
    used &= np.isfinite(vertices).all(axis=1)
    solid = used.any() and corners.sizes.max() > 3 and varying_axes(vertices[used]).sum() == 3
    return Shells.from_corners(3 if solid else 2, corners)
