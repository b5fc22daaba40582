"""Triangles as pixels, so that the cost and the size of a picture hardly grow with the mesh.

Values are interpolated, and coloured afterwards. Gouraud shading would interpolate the colours,
which on coarse cells gives some that are not on the colour bar.
"""

from typing import NamedTuple

import numpy as np

from pvi_dolfinx.support.arrays import Array, dot

_SLACK = 1e-9  # in barycentric coordinates: a pixel on an edge belongs to both sides, not to none


class Raster(NamedTuple):
    """A square table of pixels over the box round some triangles.

    Attributes:
        size: The number of pixels along a side.
        extent: The box's left, right, bottom and top.
        pixels: The pixels whose centres are covered, counted by rows from the bottom left.
        triangles: The triangle that covers each.
        weights: Its barycentric coordinates there.
    """

    size: int
    extent: tuple[float, float, float, float]
    pixels: Array
    triangles: Array
    weights: Array

    def image(self, values: Array) -> Array:
        """Return the image of the function with these corner values, with NaN outside."""
        result = np.full(self.size**2, np.nan)
        result[self.pixels] = dot(values.take(self.triangles, axis=0), self.weights)
        return result.reshape(self.size, self.size)


def rasterise(corners: Array, size: int) -> Raster:
    """Fill triangles, of shape (n, 3, 2), one row of pixels after another."""
    x, y = np.ascontiguousarray(corners.T)
    extent = (x.min(), x.max(), y.min(), y.max())
    x, y = ((z - z.min()) / np.ptp(z) * size - 0.5 for z in (x, y))  # centres of pixels are whole

    # The coordinate of corner i is a_i x + b_i y + c_i, from the edge opposite.
    j, k = [1, 2, 0], [2, 0, 1]
    a = y[j] - y[k]
    b = x[k] - x[j]
    twice_area = a[0] * b[1] - a[1] * b[0]
    proper = twice_area != 0
    scale = 1 / np.where(proper, twice_area, 1)
    a *= scale
    b *= scale
    c = -(a * x[j] + b * y[j])

    bottom = np.ceil(y.min(axis=0) - _SLACK)
    top = np.where(proper, np.floor(y.max(axis=0) + _SLACK), -1)
    triangles, rows = _ranges(bottom, top)
    slopes = a.take(triangles, axis=1)
    offsets = b.take(triangles, axis=1) * rows + c.take(triangles, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = -(offsets + _SLACK) / slopes
    left = np.ceil(np.where(slopes > 0, crossings, 0).max(axis=0)).clip(0, size)
    right = np.floor(np.where(slopes < 0, crossings, size).min(axis=0)).clip(-1, size - 1)
    spans, columns = _ranges(left, right)
    weights = slopes.take(spans, axis=1) * columns + offsets.take(spans, axis=1)
    return Raster(size, extent, rows[spans] * size + columns, triangles[spans], weights.T)


def _ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """Return as two arrays all pairs of an index i and an integer from first[i] to last[i]."""
    counts = (last - first + 1).clip(0).astype(np.int64)
    indices = np.repeat(np.arange(len(counts)), counts)
    shifts = first.astype(np.int64) - (np.cumsum(counts) - counts)
    return indices, np.arange(len(indices)) + shifts[indices]
