"""The steps that turn a draft into a checked, conforming polytopal mesh."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.annotations import own_axes
from pvi_dolfinx.mesh.building.centres import find_centres
from pvi_dolfinx.mesh.building.cracks import Cracks, check_open, named_faces, open_sides
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.flatten import flatten
from pvi_dolfinx.mesh.building.matching import match
from pvi_dolfinx.mesh.building.overlaps import check_boundary, check_cracked, check_neighbours
from pvi_dolfinx.mesh.building.periodic import periodicities
from pvi_dolfinx.mesh.building.repair import make_conforming
from pvi_dolfinx.mesh.building.search import round_off
from pvi_dolfinx.mesh.building.shells import Shells
from pvi_dolfinx.mesh.building.tagging import (
    carried_arrays,
    checked_cells,
    point_groups,
    sides_within,
    tagged_sides,
)
from pvi_dolfinx.mesh.polytopes import Group, Polytopes, face_geometry, known_tags
from pvi_dolfinx.support.arrays import Array, Ragged, bounding_box

_FLAT = 1e-12  # A coordinate is constant if it varies by less than this part of the extent.
_LARGEST = 1e60  # The square of a face's area, a fourth power, must neither overflow nor vanish.


@dataclass(frozen=True)
class _Conforming:
    """Cells whose sides are matched.

    Attributes:
        sources: The source's number for each vertex.
        shells: The cells.
        face_of: The face of each side.
        first: The first side of each face.
        tagged: The faces of each face tag.
        cracked: The faces that were opened.
    """

    sources: Array
    shells: Shells
    face_of: Array
    first: Array
    tagged: list[Array]
    cracked: Array

    def faces_from(self, sides: Array) -> Array:
        """Return the faces that the given sides of the source became."""
        return np.unique(self.face_of[np.isin(self.shells.sources, sides)])


def assemble(draft: Draft, *, cracks: Cracks = False, quiet: bool = False) -> Polytopes:
    """Match, repair and check the cells. With `quiet`, repairs draw no warning."""
    if not len(draft.shells.owners):
        raise InputError(
            "the mesh has no cells. Give at least one interval, polygon or polyhedron."
        )
    _check_references(draft.vertices, draft.shells)
    tagged = tagged_sides(draft.shells, draft.face_tags, len(draft.vertices))
    sources, shells = _compact(np.arange(len(draft.vertices)), draft.shells)
    axes = _axes(draft.vertices.take(sources, axis=0), shells.dim)
    x = np.ascontiguousarray(draft.vertices[:, axes])
    apart = cracks is True or draft.stacked
    with np.errstate(all="ignore"):  # Degenerate cells give NaN on the way to their refusal.
        used = x.take(sources, axis=0)
        shells, face_of, first, repairs = make_conforming(used, shells, keep_cracks=apart)
        _check_sharing(used, shells, face_of)
        sources, shells = _compact(sources, shells)
        cells = _Conforming(sources, shells, face_of, first, tagged=[], cracked=first[:0])
        cells = replace(cells, tagged=[cells.faces_from(sides) for sides in tagged])
        if isinstance(cracks, tuple):
            interior = np.bincount(face_of) == 2
            cells = _opened(x, cells, named_faces(cracks, draft.face_tags, cells.tagged, interior))
        mesh, signs = _polytopes(x, cells)
        check_neighbours(mesh, signs)
        if cracks is True and not draft.stacked:
            check_cracked(mesh, signs)
        elif not apart:
            check_boundary(mesh, signs, np.isin(mesh.origins, cells.cracked))
    mesh = _annotated(mesh, draft, cells, axes)
    if repairs and not quiet:
        warnings.warn(f"the mesh was mended: {repairs}.", PviWarning, stacklevel=3)
    for doubt in draft.doubts:
        warnings.warn(doubt, PviWarning, stacklevel=3)
    return mesh


def _opened(x: Array, cells: _Conforming, chosen: Array) -> _Conforming:
    """Return the cells with each chosen face split into two, which both keep its tags."""
    cracked = chosen[cells.face_of]
    shells, originals = open_sides(cells.shells, cells.face_of, cracked, len(cells.sources))
    sources, shells = _compact(cells.sources[originals], shells)
    face_of, first = match(shells.sides)
    check_open(x[sources], shells, face_of, cracked)
    tagged = [np.unique(face_of[np.isin(cells.face_of, faces)]) for faces in cells.tagged]
    return _Conforming(sources, shells, face_of, first, tagged, np.unique(face_of[cracked]))


def _polytopes(x: Array, conforming: _Conforming) -> tuple[Polytopes, Array]:
    """Return the mesh with flat faces, and each cone's sign: +1 if its normal points out."""
    vertices = x.take(conforming.sources, axis=0)
    faces = conforming.shells.sides.take(conforming.first)
    cells = Ragged.from_sizes(np.bincount(conforming.shells.owners), conforming.face_of)
    origins = np.arange(len(faces), dtype=np.int32)
    if vertices.shape[1] == 3:
        vertices, faces, children = flatten(vertices, faces)
        pieces = children.take(cells.values)
        origins = children.rows
        faces = Ragged(faces.offsets, faces.values.astype(np.int32, copy=False))
        cells = Ragged(pieces.offsets[cells.offsets], pieces.values.astype(np.int32))
    geometry = face_geometry(vertices, faces)
    centres, signs = find_centres(vertices, faces, cells, geometry)
    mesh = Polytopes(vertices, faces, cells, centres, origins)
    vars(mesh)["face_geometry"] = geometry  # Fills the cache.
    return mesh, signs


def _annotated(
    mesh: Polytopes, draft: Draft, cells: _Conforming, axes: tuple[int, ...]
) -> Polytopes:
    """Return the mesh with the tags, the periodic section and the arrays of its source."""
    x = draft.vertices[:, axes]

    def pieces(faces: Array) -> Array:
        return np.flatnonzero(np.isin(mesh.origins, faces))

    def spanned(vertices: Array) -> Array:
        faces = cells.faces_from(sides_within(draft.shells, vertices, len(x)))
        return pieces(faces[np.bincount(cells.face_of)[faces] == 1])

    points = point_groups(draft, x)
    face_groups = [
        Group(tag.number, tag.name, pieces(faces))
        for tag, faces in zip(draft.face_tags, cells.tagged, strict=True)
    ]
    taken = set(known_tags(draft.face_tags))  # A file's own faces say more than a set of nodes.
    for number, name, vertices in draft.node_sets:
        if taken.isdisjoint((number, name)) and len(faces := spanned(vertices)):
            face_groups.append(Group(number, name, faces))
    return mesh.tagged(
        cell_groups=tuple(checked_cells(group, len(mesh.cells)) for group in draft.cell_groups),
        face_groups=tuple(face_groups),
        point_groups=points,
        periodic=periodicities(mesh, draft.links, x, axes, spanned),
        arrays=carried_arrays(draft.arrays, cells.sources, mesh.faces, axes),
    )


def varying_axes(vertices: Array) -> Array:
    """Return a mask of the coordinates that are not constant."""
    lower, upper = bounding_box(vertices)
    extent = upper - lower
    return extent > _FLAT * extent.max() + round_off(vertices)


def _axes(vertices: Array, dim: int) -> tuple[int, ...]:
    """Return the axes along which the mesh lies."""
    if vertices.shape[1] < dim:
        raise InputError(f"{dim}D cells need {dim} coordinates for each vertex.")
    largest = abs(vertices).max()
    if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
        raise InputError(f"coordinates of size {largest:.3g} are out of range. Change the unit.")
    varying = varying_axes(vertices)
    if varying.sum() > dim:
        kind = "curve" if dim == 1 else "surface"
        where = "along an axis" if dim == 1 else "at a constant x, y or z"
        raise InputError(
            f"the mesh is a {kind} in space, and a {dim}D mesh must lie {where}. If it is only a"
            " boundary, save the cells too (in Gmsh, give them a physical group or set SaveAll)."
        )
    return own_axes(varying, dim)


def _check_references(vertices: Array, shells: Shells) -> None:
    values = shells.sides.values

    def refuse(faulty: Array, cause: str) -> None:
        if faulty.any():
            at = np.argmax(faulty)
            cell = shells.owners[shells.sides.rows[at]]
            raise InputError(f"cell {cell} has vertex {values[at]} (both counted from 0), {cause}")

    refuse(
        (values < 0) | (values >= len(vertices)),
        f"which is out of range: there are {len(vertices)}. Check where the numbering starts.",
    )
    refuse(
        ~np.isfinite(vertices).all(axis=1)[values],
        "whose coordinates are NaN or infinite. Correct them.",
    )


def _check_sharing(vertices: Array, shells: Shells, faces: Array) -> None:
    if (crowded := np.flatnonzero(np.bincount(faces) > 2)).size:
        sides = np.flatnonzero(faces == crowded[0])
        where = place(vertices[shells.sides[sides[0]]].mean(axis=0))
        raise InputError(
            f"the face near {where} is shared by {len(sides)} cells"
            f" ({', '.join(map(str, shells.owners[sides[:5]]))}, counted from 0), and a face has at"
            " most two. Remove the duplicate or overlapping cell."
        )


def _compact(sources: Array, shells: Shells) -> tuple[Array, Shells]:
    """Drop the vertices that no cell uses. `sources` holds the source's number for each."""
    used = np.zeros(len(sources), dtype=bool)
    used[shells.sides.values] = True
    if used.all() and shells.sides.values.dtype == np.int32:
        return sources, shells
    return sources[used], shells.renumbered(np.cumsum(used, dtype=np.int32) - 1)
