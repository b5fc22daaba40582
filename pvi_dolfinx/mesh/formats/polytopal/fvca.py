"""The formats of the FVCA benchmarks: .typ1 and .typ2 in 2D, and FVCA6's .msh in 3D."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import Shells, indices, join
from pvi_dolfinx.mesh.formats.elements import groups_by_value
from pvi_dolfinx.mesh.formats.tokens import Sections, Stream, load, shifted, truncated
from pvi_dolfinx.support.arrays import Array, Ragged

_SHAPES = {"triangles": 3, "quadrangles": 4, "pentagons": 5, "hexagons": 6}
_FVCA6_START = re.compile(r"^[ \t]*(vertices|sommets)\s+\d", re.MULTILINE)


def read_typ(path: Path) -> Draft:
    """Read a .typ1 or .typ2 file, told apart by their sections. Stored centres are not used."""
    sections = Sections(load(path))
    vertices = sections.require("vertices").table(2)
    shapes = [keyword for keyword in sections.bodies if keyword in _SHAPES or "gons" in keyword]
    if not shapes:
        corners = shifted(sections.require("cells", "control volumes").rows())
        return Draft(vertices, Shells.from_corners(2, corners))
    corners = join([_polygons(sections.require(shape), _SHAPES.get(shape)) for shape in shapes])
    if (edges := sections.find("all edges")) is None:
        return Draft(vertices, Shells.from_corners(2, corners))
    return Draft(vertices, _from_edges(indices(edges.table(4), "the edges") - 1, corners))


def _polygons(stream: Stream, size: int | None) -> Ragged:
    """Read a section of polygons of one size, which is inferred if `size` is None."""
    if size is None:
        size = max(int((len(stream.values) - 1) // max(1, stream.values[:1].sum())), 3)
    return Ragged.from_table(indices(stream.table(size), "the cells") - 1)


def _from_edges(edges: Array, corners: Ragged) -> Shells:
    """Build the cells from the list of edges, since only that list has the hanging nodes."""
    edge, side = np.nonzero(edges[:, 2:] >= 0)
    owners = edges[edge, 2 + side]
    if owners.max(initial=0) >= len(corners):
        raise truncated("cells")
    order = np.argsort(owners, kind="stable")
    count = len(corners)
    ends = edges[edge[order], :2]
    known = np.isin(corners.values * count + corners.rows, ends * count + owners[order, None])
    if not known.all():
        raise InputError(
            f"cell {corners.rows[np.argmin(known)]} (counted from 0) has a vertex that 'all edges'"
            " does not give it. Correct that section, or remove it."
        )
    return Shells.from_counts(2, np.bincount(owners, minlength=count), Ragged.from_table(ends))


def read_fvca6(path: Path) -> Draft:
    """Read an FVCA6 file, with English or French keywords. Material numbers become cell tags."""
    text = load(path)
    if (start := _FVCA6_START.search(text)) is None:
        raise InputError("it is neither a Gmsh file ($MeshFormat) nor an FVCA6 file (Vertices).")
    sections = Sections(text[start.start() :])
    vertices = sections.require("vertices", "sommets").table(3)
    cells = shifted(sections.require("volumes->faces").rows())
    faces = shifted(sections.require("faces->vertices", "faces->sommets").rows())
    if (stray := np.flatnonzero((cells.values < 0) | (cells.values >= len(faces)))).size:
        raise InputError(
            f"cell {cells.rows[stray[0]]} (counted from 0) has a face out of range: the faces are"
            f" numbered from 1 to {len(faces)}."
        )
    groups = []
    if materials := sections.find("material number"):
        materials.count()
        members, values = indices(materials.take(len(cells), 2), "the materials").T
        groups = groups_by_value(values, members - 1)
    return Draft(vertices, Shells.from_counts(3, cells.sizes, faces.take(cells.values)), groups)
