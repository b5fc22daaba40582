"""Opening interior faces into cracks of no width, whose two sides are boundary."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place, unknown
from pvi_dolfinx.mesh.building.draft import FaceTag
from pvi_dolfinx.mesh.building.matching import components
from pvi_dolfinx.mesh.building.shells import Shells
from pvi_dolfinx.mesh.polytopes import Tag, known_tags, matching
from pvi_dolfinx.support.arrays import Array, Ragged

Cracks = bool | tuple[Tag, ...]
"""True keeps duplicate vertices apart; tags name the interior faces to open."""


def as_cracks(cracks: object) -> Cracks:
    """Check the user's argument `cracks`, and return it as a bool or a tuple of tags."""
    if cracks is None or isinstance(cracks, bool | np.bool_):
        return bool(cracks)
    tags: list[Any] = list(cracks) if isinstance(cracks, list | tuple | set) else [cracks]
    if any(isinstance(tag, bool) or not isinstance(tag, str | Integral) for tag in tags):
        raise InputError(
            f"cracks: {cracks!r} is neither true, a tag nor a list of tags. Give true to keep "
            "duplicate vertices apart, or the tags of the interior faces to open."
        )
    return tuple(tag if isinstance(tag, str) else int(tag) for tag in tags) or False


def named_faces(
    cracks: Sequence[Tag], tags: Sequence[FaceTag], members: Sequence[Array], interior: Array
) -> Array:
    """Return a mask of the interior faces that `cracks` names, given the faces of each tag."""
    chosen = np.zeros(len(interior), dtype=bool)
    for crack in cracks:
        found = matching(tags, crack)
        if not found:
            raise InputError(f"cracks: {unknown('face tag', crack, known_tags(tags))}")
        faces = np.concatenate(
            [own for tag, own in zip(tags, members, strict=True) if any(tag is f for f in found)]
        )
        if not interior[faces].any():
            raise InputError(
                f"cracks: the tag '{crack}' has no interior face to open. Name faces that have a "
                "cell on each side (in Gmsh, embed the curve or surface in the domain)."
            )
        chosen[faces] = True
    return chosen & interior


def open_sides(shells: Shells, face_of: Array, cracked: Array, count: int) -> tuple[Shells, Array]:
    """Give each side of a crack vertices of its own.

    The cells round a vertex keep one copy of it as long as faces that stay closed join them. So a
    vertex at a tip stays single, and one where three cracks meet becomes three.

    Args:
        shells: Conforming cells.
        face_of: The face of each side.
        cracked: A mask of the sides to open.
        count: The number of vertices.

    Returns:
        The cells with the copies, and the old vertex that each vertex now stands for.
    """
    sides = shells.sides
    on_crack = np.zeros(count, dtype=bool)
    on_crack[sides.values[cracked[sides.rows]]] = True
    mentions = np.flatnonzero(on_crack[sides.values])
    vertex = sides.values[mentions]
    side = sides.rows[mentions]

    def first_mention(holders: Array) -> Array:
        keys = holders.astype(np.int64) * count + vertex
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return first[inverse]

    each = np.arange(len(mentions))
    in_cell = first_mention(shells.owners[side])
    across_face = np.where(cracked[side], each, first_mention(face_of[side]))
    labels = components(len(each), np.tile(each, 2), np.concatenate([in_cell, across_face]))
    leaders, copies = np.unique(labels, return_inverse=True)
    values = sides.values.copy()
    values[mentions] = count + copies
    originals = np.concatenate([np.arange(count), vertex[leaders]])
    return replace(shells, sides=Ragged(sides.offsets, values)), originals


def check_open(vertices: Array, shells: Shells, face_of: Array, cracked: Array) -> None:
    """Report faces that stay closed because all their vertices lie at tips of the crack."""
    closed = np.flatnonzero(cracked & (np.bincount(face_of)[face_of] > 1))
    if not len(closed):
        return
    where = place(vertices[shells.sides[closed[0]]].mean(axis=0))
    message = (
        f"cracks: {len(closed) // 2} faces stay closed, the first near {where}, as all their "
        "vertices lie at the crack's tips. Refine the mesh there, so that each has one inside it."
    )
    if len(closed) == cracked.sum():
        raise InputError(message)
    warnings.warn(message, PviWarning, stacklevel=4)
