"""Points that the user names, found in the distributed mesh. All calls are collective."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming, place
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, locate
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, length
from pvi_dolfinx.support.communicators import collective, reduce
from pvi_dolfinx.support.routing import Routing

_TIE = 1 + 1e-8  # Distances within this factor are equal but for round-off.
_MARGIN = 1e-8  # A rank's bounding box is widened by this share of the mesh's extent.


class Located(NamedTuple):
    """Points that are the same on every rank, each seen from all the cones that touch it.

    Attributes:
        points: The points that lie in this rank's cones.
        rows: Which of the given points each is.
        shares: Weights that sum to 1 for each given point, over all ranks.
    """

    points: Points
    rows: Array
    shares: Array

    @classmethod
    def find(cls, name: str, mesh: Mesh, x: Array) -> Located:
        points, index = locate(mesh, x)
        counts = reduce(mesh.comm, np.bincount(index, minlength=len(x)))
        if not counts.all():
            raise InputError(
                f"{name}: {place(x[counts.argmin()])} is outside the mesh, which lies between "
                f"{place(mesh.box[0])} and {place(mesh.box[1])}. Move it inside."
            )
        return cls(points, index, 1 / counts[index])


def coordinates(name: str, points: Any, dim: int) -> Array:
    """Return one point or many as an array of shape (n, d). Trailing zeros are allowed."""
    try:
        x = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        x = np.full((1, 1), np.nan)
    x = x.reshape(-1, dim) if x.size == 0 or (dim == 1 and x.ndim < 2) else np.atleast_2d(x)
    if x.ndim > 2 or x.shape[1] < dim or x[:, dim:].any() or not np.isfinite(length(x)).all():
        raise InputError(
            f"{name}: {points!r:.80} are not {dim}D points. Give {dim} coordinate(s) each."
        )
    return x[:, :dim]


def named_points(name: str, at: Any, mesh: Mesh) -> Array:
    """Return the points given by their coordinates or by a tag."""
    if isinstance(at, str) or (isinstance(at, Integral) and mesh.dim > 1):
        with naming(name):
            return mesh.tagged_points(at if isinstance(at, str) else int(at))
    return coordinates(name, at, mesh.dim)


def nearest_unknowns(D: GradientDiscretisation, x: Array) -> Array:
    """Return which unknowns are nearest to one of the points, ties included."""
    from scipy.spatial import KDTree

    result = np.zeros(D.layout.size, dtype=bool)
    own = KDTree(D.x).query(x)[0] if D.layout.size else np.full(len(x), np.inf)
    least = reduce(D.mesh.comm, own, MPI.MIN)
    if D.layout.size:
        distances, point = KDTree(x).query(D.x)
        result = distances <= _TIE * least[point]
    return result


def values_at(D: GradientDiscretisation, u: Array, x: Array) -> Array:
    """Return u at points that differ by rank and may lie anywhere, with NaN outside the mesh."""
    mesh = D.mesh
    routing = Routing.to_boxes(mesh.comm, x, mesh.polytopes.vertices, _MARGIN * mesh.extent)
    wanted = routing.send(x)
    with collective(mesh.comm):
        points, rows = locate(mesh, wanted)
        values = D.value(points) @ u
    return routing.mean(rows, values)
