"""Data that are given on the cells or the vertices of the mesh."""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from pvi_dolfinx.exceptions import InputError, place
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.mesh.vertex_values import VertexValues
from pvi_dolfinx.problem.data.datum import Datum, PointState
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective


class CellArray(Datum):
    """A scalar, vector or matrix for each cell, in the order of the mesh's source. It is copied."""

    pointwise = False
    constant = True

    def __init__(self, values: Array, is_tensor: bool) -> None:
        self._is_tensor = is_tensor
        if values.dtype.kind not in "biuf":
            raise InputError(f"it is an array of {values.dtype}. Give real numbers.")
        self._values = np.ma.filled(values.astype(np.float64), np.nan)

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        mesh = points.mesh
        if self._is_flat_matrix(mesh):
            return np.tile(self._values, (len(points), 1))
        numbers, count = mesh.source_cells
        if len(self._values) != count:
            raise InputError(
                f"the array has shape {self._values.shape}, but the mesh has {count} "
                "cells. Give a value for each cell, along the first axis."
            )
        return self._values[numbers[points.cells]]

    def ignored(self, mesh: Mesh) -> Iterator[str]:
        if self._is_flat_matrix(mesh) and len(self._values) == mesh.source_cells[1]:
            yield (
                f"the array is taken for one {mesh.dim}×{mesh.dim} matrix, not for a value in each "
                "cell. Give it the shape (d, d) for the one, or (cells, 1) for the other."
            )

    def _is_flat_matrix(self, mesh: Mesh) -> bool:
        return self._is_tensor and self._values.shape == (mesh.dim**2,)


class MeshArray(Datum):
    """An array from the mesh's file. An array on vertices is continuous and piecewise linear."""

    pointwise = False

    def __init__(self, name: str) -> None:
        self.name = name
        self._read: WeakKeyDictionary[Mesh, Array | VertexValues] = WeakKeyDictionary()

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        mesh = points.mesh
        with collective(mesh.comm):
            if mesh not in self._read:
                given, location = mesh.array(self.name)
                self._read[mesh] = given if location == "cell" else VertexValues(mesh, given)
            array = self._read[mesh]
            values = array(points) if isinstance(array, VertexValues) else array[points.cells]
            missing = np.isnan(values).any(axis=tuple(range(1, values.ndim)))
            if missing.any():
                raise InputError(
                    f"the mesh's array '{self.name}' has no value at "
                    f"{place(points.x[missing.argmax()])}. Use it only for the tags that have it."
                )
        return values
