"""The arrays of a file, carried over to the finished mesh."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pvi_dolfinx.mesh.annotations import NamedArray
from pvi_dolfinx.support.arrays import Array, Ragged


def carried(
    arrays: Mapping[str, NamedArray], sources: Array, faces: Ragged, axes: tuple[int, ...]
) -> dict[str, NamedArray]:
    """Each array on the mesh's own vertices and axes.

    Args:
        arrays: As the source has them.
        sources: The source's number for each vertex but the last, which are hubs of warped faces.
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
    """A hub is the mean of its face's vertices, and takes the mean of their values."""
    count = len(values)
    hubs = faces.values[faces.offsets[1:] - 1] - count
    fans = np.flatnonzero(hubs >= 0)
    if not len(fans):
        return values
    rims = Ragged.from_sizes(np.bincount(hubs[fans]), faces.values[faces.offsets[fans]])
    return np.concatenate([values, rims.sum(values[rims.values]) / rims.sizes[:, None]])


def _shaped(values: Array, axes: tuple[int, ...]) -> Array:
    """Scalars as (n,), vectors as (n, d) and tensors as (n, d, d); anything else stays (n, k)."""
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
