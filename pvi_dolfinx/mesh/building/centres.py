"""Orienting the faces of each cell outward, and finding a point x_K that sees all of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.matching import circulations, components, ridges, scramble
from pvi_dolfinx.mesh.building.search import round_off
from pvi_dolfinx.mesh.building.shells import name_cell
from pvi_dolfinx.mesh.polytopes import FaceGeometry
from pvi_dolfinx.support.arrays import Array, Ragged, dot, length

_BLOCK = 1 << 13  # cells at a time, so that temporaries stay in the cache
_FLAT = 1e-14  # A cell that is thinner than this part of its size has no measure but round-off.
# Distances from x_K to the nearest face, as fractions of the cell's thickness:
_BARELY_INSIDE = 1e-3  # Below this, the centroid is replaced by a better point.
_EMPTY_KERNEL = 1e-7  # Below this, the kernel is empty to the tolerance of the linear programme
_ZERO_MEASURE = "has zero measure, or a face of zero measure. Remove it or correct its vertices."


@dataclass(frozen=True)
class _CellRun:
    """Consecutive cells, numbered from `start`, and a point near each."""

    start: int
    cells: Ragged
    near: Array

    def refuse(self, faulty: Array, cause: str) -> None:
        if faulty.any():
            cell = int(np.argmax(faulty))
            raise InputError(f"{name_cell(self.start + cell, self.near[cell])} {cause}")

    def least(self, terms: Array) -> Array:
        return np.minimum.reduceat(terms, self.cells.offsets[:-1])


def find_centres(
    vertices: Array, faces: Ragged, cells: Ragged, geometry: FaceGeometry
) -> tuple[Array, Array]:
    """Return the points x_K, and +1 or −1 for each cone as its face's normal points out or in.

    x_K is the centroid. Where that is outside the kernel of K, or barely inside, it is the centre
    of the largest ball in the kernel.
    """
    dim = vertices.shape[1]
    noise = round_off(vertices)
    words = circulations(faces, dim)
    anchors = faces.values[faces.offsets[:-1]]
    centres = np.empty((len(cells), dim))
    all_signs = []
    for start in range(0, len(cells), _BLOCK):
        own = cells.run(slice(start, min(start + _BLOCK, len(cells))))
        areas, x, normals = (array.take(own.values, axis=0) for array in geometry)
        if not (usable := areas > 0).all():  # so that the refusal can say where the cell is
            x[~usable] = vertices[anchors[own.values[~usable]]]
        block = _CellRun(start, own, own.sum(x) / own.sizes[:, None])
        block.refuse(~(block.least(areas) > 0), _ZERO_MEASURE)
        x -= block.near.take(own.rows, axis=0)
        heights = dot(x, normals)
        signs = np.where(heights < 0, -1, 1)
        size = -block.least(-length(x))
        flat = _FLAT * size + noise
        block.refuse(-block.least(-abs(heights)) <= flat, _ZERO_MEASURE)
        if (doubtful := np.flatnonzero(own.sum(signs * words[own.values]))).size:
            signs[own.positions(doubtful).values] = _orient(block, faces, doubtful)
        signs *= np.where(own.sum(signs * heights * areas) < 0, -1, 1)[own.rows]
        normals *= signs[:, None]
        heights *= signs
        volumes = own.sum(heights * areas)
        thickness = volumes / own.sum(areas)
        block.refuse(thickness <= flat, _ZERO_MEASURE)
        shifts = own.sum((heights * areas)[:, None] * x) * (dim / (dim + 1) / volumes)[:, None]
        clearance = block.least(heights - dot(shifts.take(own.rows, axis=0), normals))
        if (poor := np.flatnonzero(clearance < _BARELY_INSIDE * thickness)).size:
            cones = own.positions(poor)
            scaled = heights[cones.values] / thickness[poor][cones.rows]
            shifts[poor] = _chebyshev(cones, normals[cones.values], scaled) * thickness[poor, None]
            block.refuse(
                block.least(heights - dot(shifts[own.rows], normals))
                <= _EMPTY_KERNEL * thickness + noise,
                "is not star-shaped: no point inside it sees all of its faces. Cut it into"
                " star-shaped cells, or check the order of its vertices.",
            )
        centres[start : start + _BLOCK] = block.near + shifts
        if dim == 2:
            ends = faces.values.reshape(-1, 2).take(own.values, axis=0)
            _refuse_stars(block, vertices[:, 1][ends], centres)
        all_signs.append(signs.astype(np.int8))
    return centres, np.concatenate(all_signs)


def _refuse_stars(block: _CellRun, ordinates: Array, centres: Array) -> None:
    """Refuse polygons that wind round x_K more than once, as a pentagram does."""
    above = ordinates > centres[:, 1][block.start + block.cells.rows][:, None]
    crossings = block.cells.sum((above[:, 0] != above[:, 1]).astype(np.int32))
    block.refuse(crossings > 2, "crosses itself. Check the order of its vertices.")


def _orient(block: _CellRun, faces: Ragged, chosen: Array) -> Array:
    """Return a sign for each face of the chosen cells, such that neighbouring faces agree."""
    cells = block.cells.take(chosen)
    dim = block.near.shape[1]
    sides = faces.take(cells.values)
    words, forward = ridges(sides, dim)
    owners = cells.rows[sides.rows]
    _, ridge, uses = np.unique(
        scramble(words + owners.astype(np.uint64)), return_inverse=True, return_counts=True
    )
    faulty = np.zeros(len(block.cells), dtype=bool)
    faulty[chosen[owners[uses[ridge] == 1]]] = True
    block.refuse(faulty, "is open: its faces leave a gap. List all of its faces.")
    faulty[chosen[owners[uses[ridge] > 2]]] = True
    block.refuse(faulty, "touches itself or lists a face twice. Cut it, or remove the copy.")
    a, b = np.argsort(ridge).reshape(-1, 2).T
    # Node 2s is side s as it is listed, and node 2s + 1 is its reverse.
    left, right = 2 * sides.rows[a], 2 * sides.rows[b] + (forward[a] == forward[b])
    labels = components(2 * len(sides), np.r_[left, left ^ 1], np.r_[right, right ^ 1])
    listed, reverse = (labels[i::2] == 2 * cells.offsets[cells.rows] for i in (0, 1))
    faulty[chosen[cells.rows[listed == reverse]]] = True
    block.refuse(faulty, "is not bounded by one two-sided surface. Cut it into simple cells.")
    return np.where(listed, 1, -1)


def _chebyshev(cells: Ragged, normals: Array, heights: Array) -> Array:
    """Return for each cell the x that maximises r subject to n·x + r ≤ height on each face."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    count = len(normals)
    width = normals.shape[1] + 1
    matrix = csr_array(
        (
            np.column_stack([normals, np.ones(count)]).ravel(),
            (width * cells.rows[:, None] + np.arange(width)).ravel(),
            width * np.arange(count + 1),
        )
    )
    cost = np.tile(-np.eye(width)[-1], len(cells))
    best = linprog(cost, matrix, heights, bounds=(None, None)).x
    return (np.zeros_like(cost) if best is None else best).reshape(-1, width)[:, :-1]
