"""Face tags in an XDMF file of their own, as meshio's users save them for FEniCS."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.formats.xdmf import xdmf_elements
from pvi_dolfinx.support.arrays import Array, Ragged, length
from pvi_dolfinx.support.text import decode, files_read, read_bytes

_SUFFIXES = (".xdmf", ".xmf")
_SAME_POINT = 1e-6  # relative to the largest coordinate: one file may be in single precision
_GLANCE = 1 << 20  # the bytes of a neighbouring file that are searched for its kind of elements
_FACETS = {1: "polyvertex", 2: "polyline|edge", 3: "tri|quad|mixed"}


def with_facets(draft: Draft, path: Path) -> Draft:
    """Return the mesh with the face tags of the file, in place of its own."""
    dim = draft.shells.dim
    with naming(f"facet_tags: {path}"):
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError("it is no .xdmf file. Save the tagged facets as XDMF, by meshio.")
        facets = xdmf_elements(path, only_tags=True)
        tags = facets.face_tags(dim)
        if not tags:
            raise InputError(
                f"it has no tagged elements of dimension {dim - 1}. Give the file of the facets, "
                "saved with their tags as cell data."
            )
        used = np.concatenate([tag.faces.values for tag in tags])
        numbers = _numbers_in(draft.vertices, facets.vertices, used)
    faces = [
        tag._replace(faces=Ragged(tag.faces.offsets, numbers[tag.faces.values])) for tag in tags
    ]
    return replace(draft, face_tags=faces)


def with_facets_beside(draft: Draft, path: Path) -> Draft:
    """Return the mesh with the face tags of a neighbouring file of facets, if just one fits."""
    found = {}
    for other in _facet_files(path, draft):
        with suppress(InputError):  # Then it belongs to another mesh.
            found[other.name] = with_facets(draft, other)
    if len(found) < 2:
        return next(iter(found.values()), draft)
    doubt = (
        f"{', '.join(found)} all hold facet tags for {path.name}, so none was read. Name one as "
        "facet_tags."
    )
    return replace(draft, doubts=[*draft.doubts, doubt])


def _facet_files(path: Path, draft: Draft) -> list[Path]:
    """Return the files beside `path` with as many points as the mesh, and one grid of facets."""
    files = []
    with suppress(OSError):
        files = [f for f in sorted(path.parent.iterdir()) if f.suffix.lower() in _SUFFIXES]
    points = rf"<geometry[^>]*>\s*<dataitem[^>]*dimensions=.{len(draft.vertices)} "
    facets = rf"<topology[^>]*type=.({_FACETS[draft.shells.dim]})"
    likely = []
    for file in files:
        with suppress(InputError), files_read():  # Merely looking does not make it an input.
            text = "" if file == path else decode(read_bytes(file, _GLANCE)).lower()
            if text.count("<topology") == 1 and re.search(points, text) and re.search(facets, text):
                likely.append(file)
    return likely


def _numbers_in(vertices: Array, points: Array, used: Array) -> Array:
    """Return the number of the vertex that lies at each of the `used` points."""
    from scipy.spatial import KDTree

    if used.min() < 0 or used.max() >= len(points):
        raise InputError("a facet has a vertex out of range: the file is damaged.")
    width = min(vertices.shape[1], points.shape[1])  # meshio's users often drop z in one file.
    vertices = np.nan_to_num(vertices[:, :width])
    points = np.nan_to_num(points[:, :width])
    numbers = np.arange(len(points))
    if not np.array_equal(vertices, points):
        numbers[used] = KDTree(vertices).query(points[used])[1].clip(max=len(vertices) - 1)
    if (length(vertices[numbers[used]] - points[used]) > _SAME_POINT * abs(vertices).max()).any():
        raise InputError("its points are not the mesh's vertices. Save both files from one mesh.")
    return numbers
