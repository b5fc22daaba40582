"""Checking a mesh against the box that it should fill, and mapping it onto that box."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.annotations import Periodicity
from pvi_dolfinx.mesh.families.grading import SIDES
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.polytopes import Group, Polytopes
from pvi_dolfinx.support.arrays import Array

# How far a mesh may miss its box, relative to its sides: for a meshed disc, and for float32 input.
_LOOSE_TOLERANCE = 1e-2
_TIGHT_TOLERANCE = 1e-6


def as_box(box: Any) -> Array:
    """Check a user's box, and return its corners as an array of shape (2, d)."""
    try:
        corners = np.array(box, dtype=np.float64)
    except (TypeError, ValueError):
        corners = np.zeros(0)
    corners = corners[:, None] if corners.ndim == 1 else corners
    shaped = corners.shape in ((2, 1), (2, 2), (2, 3))
    if not (shaped and np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
        raise InputError(
            f"box: {box!r} is not a lower and an upper corner in 1 to 3 dimensions. "
            "Write it like [[-1, -1], [1.5, 1]], with decimal points."
        )
    return corners


def check_box(name: str, span: Array, box: Array, remedy: str, *, exactly: bool = False) -> None:
    """Refuse a box whose dimension is not the mesh's, and warn if it differs from `span`."""
    if box.shape != span.shape:
        raise InputError(
            f"{name}: the mesh is {span.shape[1]}D, but the box is {box.shape[1]}D. "
            "Change one of them."
        )
    if (
        abs(box - span) > (_TIGHT_TOLERANCE if exactly else _LOOSE_TOLERANCE) * (box[1] - box[0])
    ).any():
        warnings.warn(
            f"{name} spans {place(span[0])} to {place(span[1])}, but the box is {place(box[0])} to "
            f"{place(box[1])}. {remedy}",
            PviWarning,
            stacklevel=4,
        )


def fitted(mesh: Polytopes, box: Array) -> Polytopes:
    """Return the mesh mapped onto `box` by T(x) = S (x − lower) + box[0], with S diagonal."""
    lower = mesh.vertices.min(axis=0)
    stretch = (box[1] - box[0]) / (mesh.vertices.max(axis=0) - lower)

    def mapped(x: Array) -> Array:
        return box[0] + (x - lower) * stretch

    def conjugated(entry: Periodicity) -> Periodicity:
        """Return T P T⁻¹, which has the matrix S A S⁻¹ and takes box[0] to T(P(lower))."""
        matrix = entry.matrix * (stretch[:, None] / stretch)
        shift = mapped(entry.matrix @ lower + entry.shift) - matrix @ box[0]
        return entry._replace(matrix=matrix, shift=shift)

    return replace(
        mesh,
        vertices=mapped(mesh.vertices),
        centres=mapped(mesh.centres),
        point_groups=tuple(group._replace(x=mapped(group.x)) for group in mesh.point_groups),
        periodic=tuple(map(conjugated, mesh.periodic)),
    )


def with_sides(mesh: Mesh) -> Mesh:
    """Return a mesh of a box with each boundary face tagged by its side. Collective."""
    faces = np.flatnonzero(mesh.part.exterior)
    distances = abs(mesh.polytopes.face_geometry.centres[faces, :, None] - mesh.box.T)
    sides = distances.reshape(len(faces), 2 * mesh.dim).argmin(axis=1)
    groups = tuple(Group(i + 1, SIDES[i], faces[sides == i]) for i in range(2 * mesh.dim))
    polytopes = mesh.polytopes.tagged(face_groups=groups)
    return replace(mesh, part=replace(mesh.part, polytopes=polytopes))
