"""Finding the points that lie in boxes and on faces."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.support.arrays import Array, Ragged, dot, length

_BLOCK = 1 << 15  # boxes at a time, which bounds the size of temporaries


def round_off(vertices: Array) -> float:
    """Return the distance below which coordinates of this magnitude cannot tell points apart."""
    return 4 * float(np.finfo(float).eps * abs(vertices).max())


def bounds(rows: Ragged, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounding box of each row of boxes, which are picked from `lower` and `upper`."""
    starts = rows.offsets[:-1]
    axes = range(lower.shape[1])
    return (
        np.column_stack([np.minimum.reduceat(lower[rows.values, i], starts) for i in axes]),
        np.column_stack([np.maximum.reduceat(upper[rows.values, i], starts) for i in axes]),
    )


def _tree(points: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """Build a k-d tree. Return the order of the points, and the bounding boxes of each level."""
    depth = (len(points) - 1).bit_length()
    order: Array = np.arange(1 << depth) % len(points)
    levels = []
    for level in range(depth + 1):
        order = order.reshape(1 << level, -1)
        x = points.T[:, order]
        lower, upper = x.min(axis=2), x.max(axis=2)
        levels.append((lower, upper))
        widest = x[(upper - lower).argmax(axis=0), np.arange(len(order))]
        order = np.take_along_axis(order, np.argpartition(widest, order.shape[1] // 2), axis=1)
    return order.ravel(), levels


def points_in_boxes(points: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the sorted pairs (box, point) with the point in the box. Thin boxes cost no more."""
    order, levels = _tree(points)
    found = []
    for start in range(0, len(lower), _BLOCK):
        boxes = np.arange(start, min(start + _BLOCK, len(lower)))
        nodes = np.zeros_like(boxes)
        for level, (low, high) in enumerate(levels):
            if level:
                boxes, nodes = np.tile(boxes, 2), np.concatenate([2 * nodes, 2 * nodes + 1])
            for i in range(points.shape[1]):
                meet = (lower[boxes, i] <= high[i, nodes]) & (upper[boxes, i] >= low[i, nodes])
                boxes, nodes = boxes[meet], nodes[meet]
        found.append(np.unique(boxes * len(points) + order[nodes]))
    return np.divmod(np.concatenate(found), len(points))


def covers(vertices: Array, faces: Ragged, normals: Array, points: Array) -> Array:
    """Return a mask of the points that lie within their face when projected along its normal."""
    a = vertices[faces.values] - points[faces.rows]
    if vertices.shape[1] == 1:
        return np.ones(len(points), dtype=bool)
    if vertices.shape[1] == 2:
        return np.maximum(length(a[::2]), length(a[1::2])) <= length(a[::2] - a[1::2])
    n = normals[faces.rows]
    b = vertices[faces.successors()] - points[faces.rows]
    angles = np.arctan2(dot(np.cross(a, b), n), dot(a, b) - dot(a, n) * dot(b, n))
    return abs(faces.sum(angles)) > np.pi
