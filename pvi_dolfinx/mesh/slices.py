"""Hosts as simplices, and level sets of functions that are affine on simplices."""

from itertools import combinations, permutations

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, host_corners
from pvi_dolfinx.stack import basix
from pvi_dolfinx.support.arrays import Array


def corner_points(mesh: Mesh, hosts: Array) -> Points:
    """Return the corners of each host, one host after another."""
    X = basix.geometry(mesh.dolfinx.basix_cell())
    x = host_corners(mesh, hosts).reshape(-1, mesh.dim)
    return Points(mesh, x, np.repeat(hosts, len(X)), None, np.tile(X, (len(hosts), 1)))


def on_simplices(mesh: Mesh, values: Array) -> Array:
    """Regroup values at `corner_points` by simplex, with Kuhn's split of squares and cubes."""
    d = mesh.dim
    corners = mesh.nodes.shape[1]
    paths = [np.cumsum([0, *order]) for order in permutations(2 ** np.arange(d))]
    table = np.arange(corners)[None] if corners == d + 1 else np.array(paths)
    shape = values.shape[1:]
    return values.reshape(-1, corners, *shape)[:, table].reshape(-1, d + 1, *shape)


def level_set(levels: Array, data: Array) -> Array:
    """Return the simplices on which the piecewise affine function `levels` is zero.

    Args:
        levels: Values at the corners of simplices, of shape (n, k + 1).
        data: Anything affine on them, such as coordinates, of shape (n, k + 1, m).

    Returns:
        The data at the corners of simplices of one dimension less, of shape (n', k, m).
    """
    k = levels.shape[1] - 1
    positive = levels > 0
    pieces = [np.zeros((0, k, data.shape[2]))]
    for above in (c for size in range(1, k + 1) for c in combinations(range(k + 1), size)):
        chosen = (positive == np.isin(np.arange(k + 1), above)).all(axis=1)
        i, j = np.array([(i, j) for i in above for j in range(k + 1) if j not in above]).T
        level = levels[chosen]
        values = data[chosen]
        share = (level[:, i] / (level[:, i] - level[:, j]))[..., None]
        cuts = (1 - share) * values[:, i] + share * values[:, j]
        pieces += [cuts[:, start : start + k] for start in range(len(i) - k + 1)]
    return np.concatenate(pieces)
