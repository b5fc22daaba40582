"""Families that are laid out on a grid, in the unit square or cube."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.mesh.building.shells import Shells, join
from pvi_dolfinx.support.arrays import Array, Ragged

CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
"""The unit cube's corners in VTK's order; the first four are the square's."""

# Kershaw's grid, fitted to the diameters of FVCA5's mesh4_1 and its refinements.
_STRIPS = 17
_AMPLITUDE = 0.265
_SKEW = 1.3  # the power of x that puts the steepest strip near x = 0.6
_REFINED_RADIUS = 0.3


def lattice(counts: npt.ArrayLike) -> Array:
    """Return the integer points below `counts`, with x running fastest."""
    shape = np.asarray(counts).tolist()
    return np.indices(shape[::-1]).reshape(len(shape), -1)[::-1].T


def _boxes(origins: Array, sizes: Array, n: Array) -> Shells:
    """Return squares or cubes with their corners on `lattice(n + 1)`."""
    dim = origins.shape[1]
    strides = np.cumprod([1, *(n[:-1] + 1)])
    corners = (origins @ strides)[:, None] + sizes[:, None] * (CORNERS[: 2**dim, :dim] @ strides)
    return Shells.from_corners(dim, Ragged.from_table(corners.astype(np.int32)))


def kershaw(counts: tuple[int, ...], seed: int) -> tuple[Array, Shells]:
    """Return a grid whose lines zigzag across 17 strips in x, most steeply near x = 0.6.

    The strips stay as the counts grow, so the cells keep their shear. All faces are flat.
    """
    n = np.array(counts)
    x = lattice(n + 1) / n
    knots = np.linspace(0, 1, min(counts[0], _STRIPS) + 1)
    peaks = _AMPLITUDE * np.sin(np.pi * knots**_SKEW) ** 2
    peaks[1::2] = 0
    x[:, 1:] += np.interp(x[:, :1], knots, peaks) * np.sin(np.pi * np.minimum(x, 1 - x)[:, 1:])
    return x, _boxes(lattice(n), np.ones(n.prod(), dtype=int), n)


def refined(counts: tuple[int, ...], seed: int) -> tuple[Array, Shells]:
    """Return a grid with its cells halved within 0.3 of the centre, leaving hanging nodes."""
    n = np.array(counts)
    origins = 2 * lattice(n)  # in half cells
    distances = np.linalg.norm((origins + 1 - n) * (n[0] / n), axis=1)
    cut = distances <= 2 * _REFINED_RADIUS * n[0]
    cut[np.argmin(distances)] = True
    halves = (origins[cut, None] + lattice(np.full_like(n, 2))).reshape(-1, len(n))
    sizes = np.concatenate([np.full_like(origins[~cut, 0], 2), np.ones_like(halves[:, 0])])
    shells = _boxes(np.concatenate([origins[~cut], halves]), sizes, 2 * n)
    return lattice(2 * n + 1) / (2 * n), shells


def hexagonal(counts: tuple[int, ...], seed: int) -> tuple[Array, Shells]:
    """Return nearly regular hexagons, halved at the boundary, or in 3D layers of their prisms."""
    n = counts[0]
    rows = round(2 * counts[1] / np.sqrt(3))
    width = 2 * n + 1
    # Zigzag line j runs below row j. The first and the last are the flat bottom and top.
    line, i = np.divmod(np.arange((rows + 2) * width, dtype=np.int32), width)
    heights = (line - 0.5 + np.where((i + line) % 2, 1, -1) / 6) / rows
    vertices = np.column_stack([i / (2 * n), heights.clip(0, 1)])
    lowest = ((i + line) % 2 == 0) & (line <= rows)  # the middle of the bottom of a cell
    row, centre = line[lowest, None], i[lowest, None]
    across = np.array([-1, 0, 1, 1, 0, -1], dtype=np.int32)
    columns = centre + across
    lines = row + np.array([0, 0, 0, 1, 1, 1], dtype=np.int32)
    flat = (across == 0) & (lines % (rows + 1) == 0) & (centre % (2 * n) != 0)
    kept = (columns >= 0) & (columns < width) & ~flat
    cells = Ragged.from_sizes(kept.sum(axis=1), (lines * width + columns)[kept])
    if len(counts) == 3:
        return _extrude(vertices, cells, counts[2])
    return vertices, Shells.from_corners(2, cells)


def _extrude(vertices: Array, polygons: Ragged, layers: int) -> tuple[Array, Shells]:
    count = len(vertices)
    a, b = polygons.values, polygons.successors()
    walls = Ragged.from_table(np.column_stack([a, b, b + count, a + count]))
    cells = np.arange(len(polygons))
    order = np.argsort(np.concatenate([cells, cells, polygons.rows]), kind="stable")
    layer = join([polygons, Ragged(polygons.offsets, a + count), walls]).take(order)
    sides = join([Ragged(layer.offsets, layer.values + k * count) for k in range(layers)])
    heights = np.repeat(np.linspace(0, 1, layers + 1), count)
    return (
        np.column_stack([np.tile(vertices, (layers + 1, 1)), heights]),
        Shells.from_counts(3, np.tile(polygons.sizes + 2, layers), sides),
    )
