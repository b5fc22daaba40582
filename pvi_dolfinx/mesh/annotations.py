"""Tagged points, periodic maps and named arrays, which a mesh may have beside its tags."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from pvi_dolfinx.support.arrays import Array

Location = Literal["cell", "vertex"]


class PointGroup(NamedTuple):
    """Tagged points, which every rank holds in full.

    Attributes:
        number: The number of the tag.
        name: Its name, which may be empty.
        x: Coordinates, of shape (n, d).
        dim: 1 for the vertices of a tagged curve in 3D, else 0.
    """

    number: int
    name: str
    x: Array
    dim: int = 0


class Periodicity(NamedTuple):
    """Boundary faces that are copies of others: x_image = matrix @ x_source + shift.

    The two lists are not paired, as a face and its image may lie on different ranks.

    Attributes:
        matrix: The linear part of the map, of shape (d, d).
        shift: The translation, of shape (d,).
        faces: This rank's faces on the source side.
        images: This rank's faces on the other side.
    """

    matrix: Array
    shift: Array
    faces: Array
    images: Array


class NamedArray(NamedTuple):
    """Numbers that a file holds for each cell or vertex.

    A faulty array must not keep the mesh from loading, so it is reported when it is asked for.

    Attributes:
        values: A row for each cell or vertex, or None if the array cannot be read.
        location: Whether the rows belong to cells or to vertices.
        note: The reason why it cannot be read, or else a warning to give when it is used.
    """

    values: Array | None
    location: Location
    note: str = ""

    def take(self, cells: Array | slice, vertices: Array | slice) -> NamedArray:
        """Return the array restricted to the given cells or vertices, whichever it lives on."""
        if self.values is None:
            return self
        return self._replace(values=self.values[cells if self.location == "cell" else vertices])


class Embedding(NamedTuple):
    """Where a mesh lies in the three coordinates of its source.

    Attributes:
        axes: The source's axes that are the mesh's own, in order.
        origin: A point in space, which gives the mesh's constant coordinates on the other axes.
    """

    axes: tuple[int, ...]
    origin: Array

    def lift(self, x: Array) -> Array:
        """Return points of the mesh in the source's coordinates, with shape (n, 3)."""
        lifted = np.tile(self.origin, (len(x), 1))
        lifted[:, self.axes] = x
        return lifted


def own_axes(varying: Array, dim: int) -> tuple[int, ...]:
    """Return the `dim` axes along which a mesh lies, given a mask of the axes that vary."""
    return tuple(sorted(np.argsort(~varying, kind="stable")[:dim].tolist()))
