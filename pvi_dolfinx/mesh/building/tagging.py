"""Carrying the tags and arrays of a source over to the finished mesh."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.annotations import NamedArray, PointGroup
from pvi_dolfinx.mesh.building.draft import Draft, FaceTag, PointTag
from pvi_dolfinx.mesh.building.matching import fingerprints
from pvi_dolfinx.mesh.building.shells import Shells, indices
from pvi_dolfinx.mesh.polytopes import Group, Tag
from pvi_dolfinx.support.arrays import Array, Ragged


def numbered_tags(tags: Mapping[Tag, Any] | None, what: str) -> list[tuple[int, str, Any]]:
    """Return each tag's number, name and members. Named tags are numbered after the others."""
    if tags is None:
        return []
    if not isinstance(tags, Mapping):
        raise InputError(
            f"{what}: a {type(tags).__name__} is not a dictionary. Give the members of each tag"
            " under its name or number, as in {'gel': [0, 3]}."
        )
    numbers = indices([key for key in tags if not isinstance(key, str)], "a tag without a name")
    if (abs(numbers) >= 2**31 - len(tags)).any():
        raise InputError("the number of a tag must fit in 32 bits.")
    free = itertools.count(int(numbers.max(initial=0)) + 1)
    return [
        (next(free), key, members) if isinstance(key, str) else (int(key), "", members)
        for key, members in tags.items()
    ]


def point_groups(draft: Draft, x: Array) -> tuple[PointGroup, ...]:
    """Return the tagged vertices and the node sets as coordinates, taken from `x`."""
    groups = []
    for tag in (*draft.point_tags, *(PointTag(*nodes) for nodes in draft.node_sets)):
        vertices = np.unique(tag.vertices)
        if ((vertices < 0) | (vertices >= len(x))).any() or not np.isfinite(x[vertices]).all():
            raise InputError(
                f"the tag '{tag.name or tag.number}' has a vertex out of range or without finite"
                f" coordinates: there are {len(x)}, counted from 0."
            )
        groups.append(PointGroup(tag.number, tag.name, x[vertices], tag.dim))
    return tuple(groups)


def sides_within(shells: Shells, vertices: Array, count: int) -> Array:
    """Return the sides whose vertices are all among `vertices`, out of `count` in the mesh."""
    marked = np.zeros(count, dtype=bool)
    marked[vertices] = True
    sides = shells.sides
    return np.flatnonzero(np.logical_and.reduceat(marked[sides.values], sides.offsets[:-1]))


def checked_cells(group: Group, count: int) -> Group:
    members = np.unique(group.members)
    if len(members) and not 0 <= members[0] <= members[-1] < count:
        raise InputError(
            f"the tag '{group.name or group.number}' has a cell out of range: there are {count},"
            " counted from 0."
        )
    return group._replace(members=members)


def tagged_sides(shells: Shells, tags: Sequence[FaceTag], count: int) -> list[Array]:
    """Return the sides that each tag names."""
    result = []
    for number, name, faces in tags:
        if not faces.sizes.all() or ((faces.values < 0) | (faces.values >= count)).any():
            raise InputError(
                f"the tag '{name or number}' has an empty face or a vertex out of range: there are"
                f" {count}, counted from 0."
            )
        near = sides_within(shells, faces.values, count)
        keys = fingerprints(shells.sides.take(near))
        wanted = fingerprints(faces)
        if strays := np.count_nonzero(~np.isin(wanted, keys)):
            message = f"{strays} faces of the tag '{name or number}' are no face of any cell"
            warnings.warn(f"{message}, and were left out.", PviWarning, stacklevel=4)
        result.append(near[np.isin(keys, wanted)])
    return result


def carried_arrays(
    arrays: Mapping[str, NamedArray], sources: Array, faces: Ragged, axes: tuple[int, ...]
) -> dict[str, NamedArray]:
    """Return each array on the mesh's own vertices and axes.

    Args:
        arrays: The arrays as the source has them.
        sources: The source's number for each vertex, except for the hubs of warped faces.
        faces: The faces of the mesh.
        axes: The source's axes that the mesh lies along.
    """
    result = dict(arrays)
    for name, array in arrays.items():
        if array.values is not None:
            values = array.values
            if array.location == "vertex":
                values = _with_hubs(values[sources], faces)
            result[name] = array._replace(values=_shaped(values, axes))
    return result


def _with_hubs(values: Array, faces: Ragged) -> Array:
    """Append a value for the hub of each warped face: the mean over the face's vertices."""
    count = len(values)
    hubs = faces.values[faces.offsets[1:] - 1] - count
    fans = np.flatnonzero(hubs >= 0)
    if not len(fans):
        return values
    rims = Ragged.from_sizes(np.bincount(hubs[fans]), faces.values[faces.offsets[fans]])
    return np.concatenate([values, rims.sum(values[rims.values]) / rims.sizes[:, None]])


def _shaped(values: Array, axes: tuple[int, ...]) -> Array:
    """Reshape scalars to (n,), vectors to (n, d) and tensors to (n, d, d). Others stay (n, k)."""
    components = values.shape[1]
    if components == 1:
        return values[:, 0]
    if components == 3:
        return values[:, axes]
    if components == 9 and len(axes) == 2 and _is_packed(values):
        return values[:, :4].reshape(-1, 2, 2)
    if components == 9:
        return values.reshape(-1, 3, 3)[:, axes][:, :, axes]
    if components == 4 and len(axes) == 2:
        return values.reshape(-1, 2, 2)
    return values


def _is_packed(values: Array) -> bool:
    """Return True if nine components are a 2 × 2 tensor and five zeros, as DOLFINx writes it.

    Read as 3 × 3, such a tensor has no yy and no zz anywhere, and is not symmetric.
    """
    tensors = np.nan_to_num(values).reshape(-1, 3, 3)
    return not np.nan_to_num(values[:, 4:]).any() and not np.array_equal(tensors, tensors.mT)
