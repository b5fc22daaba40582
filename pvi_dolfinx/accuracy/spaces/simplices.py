"""The simplices on which a method's reconstructions are polynomial. All calls are collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import factorial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.accuracy.spaces.pairs import Pairs, kernels
from pvi_dolfinx.accuracy.spaces.splitting import split
from pvi_dolfinx.mesh.points import Points, blocks, simplex_rule
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.support.arrays import Array, compress, dot
from pvi_dolfinx.support.communicators import collective, offsets
from pvi_dolfinx.support.compiler import doubles, load_for_dimension, longs
from pvi_dolfinx.support.layout import Layout, number

Corners = tuple[int, ...]  # a vertex, an edge, a facet or all of a simplex, by its local vertices


class Entities(NamedTuple):
    """The sub-simplices of one dimension, such as the vertices or the edges.

    Attributes:
        table: The entities of each simplex, in the order of `combinations` of its corners.
        layout: How the entities are shared out over the ranks.
        shared: Which of them another rank may have too.
    """

    table: Array
    layout: Layout
    shared: Array


class Simplices:
    """The cells, if they are simplices with a smooth ∇_D, or else their simplicial pieces.

    Corners are listed in one global order, so that neighbours orient a shared entity alike.
    Arrays at the points of the rule have the shape (simplices, points, ...).

    Args:
        D: The method.
        degree: The degree of the quadrature rule.

    Attributes:
        corners: Of shape (n, d + 1, d).
        cells: The cell of each simplex.
        are_cells: Whether each simplex is a whole cell.
        box_inverses: As in `Splitting`.
        loops: The functions of `loops.h`.
        edges: The edges from the first corner, as rows: Jᵀ, for the Jacobian J.
        inverses: J⁻¹, whose rows are the gradients of the other corners' barycentric coordinates.
        determinants: det J.
        shares: The barycentric coordinates of the rule's points.
        rule_weights: Their weights, which sum to 1.
        points: The rule's points in all simplices.
        weights: Their weights over the true body.
    """

    def __init__(self, D: GradientDiscretisation, degree: int) -> None:
        self.mesh = mesh = D.mesh
        self.dim = d = mesh.dim
        with collective(mesh.comm):  # a compiler may fail on one rank alone
            kernels()
            self.loops = load_for_dimension(__file__, "loops", d)
        none = Points(mesh, np.zeros((0, d)), np.zeros(0, dtype=np.int32))
        parts = split(self.loops, mesh, in_cones=D.with_pieces(none).cones is not None)
        self.hosts, self._cones, self.box_inverses = parts.hosts, parts.cones, parts.box_inverses
        self.cells = mesh.parents[self.hosts]
        self.are_cells = parts.cones is None and parts.box_inverses is None

        keys, table = parts.keys, parts.table.astype(np.int32, order="C")
        count, order = len(table), np.empty_like(table)
        self.loops.sort_corners(count, *longs(keys), table, order)
        order += (d + 1) * np.arange(count, dtype=np.int32)[:, None]
        self._sides = parts.sides.take(order)
        self._reference = None
        if parts.reference is not None:
            self._reference = parts.reference.reshape(-1, d).take(order, axis=0)
        self.corners = np.asarray(parts.x, dtype=np.float64).take(table, axis=0)
        self.edges, self.inverses = np.empty((2, count, d, d))
        self.determinants, self.diameters = np.empty((2, count))
        shapes = self.edges, self.inverses, self.determinants, self.diameters
        self.loops.shapes(count, self.corners, *shapes)
        self.measures = abs(self.determinants) / factorial(d)

        self.shares, self.rule_weights = simplex_rule(d, degree)
        self.points = self.at(self.shares)
        self.weights = self.measures[:, None] * self.rule_weights
        if D.coordinate_system.power:
            self.weights *= self.by_simplex(D.coordinate_system.density(self.points.x))

        used, table = compress(table.ravel())
        layout, places = number(mesh.comm, keys[used], np.ones(len(used), dtype=bool))
        shared = layout.combine(np.ones(layout.size)) > 1
        self._entities = {0: Entities(places[table].reshape(-1, d + 1), layout, shared)}

    def __len__(self) -> int:
        return len(self.corners)

    def chords(self) -> Iterator[Array]:
        """Yield each edge in turn, as a vector for each simplex."""
        for a, b in combinations(range(self.dim + 1), 2):
            yield self.corners[:, b] - self.corners[:, a]

    def at(self, shares: Array, chosen: Array | slice = slice(None)) -> Points:
        """Return the points with these barycentric coordinates, in each chosen simplex in turn."""
        d, count = self.dim, len(shares)
        spread = np.kron(shares.T, np.eye(d))

        def combined(corners: Array) -> Array:
            return (corners[chosen].reshape(-1, (d + 1) * d) @ spread).reshape(-1, d)

        hosts = np.repeat(self.hosts[chosen], count)
        cones = None if self._cones is None else np.repeat(self._cones[chosen], count)
        reference = None if self._reference is None else combined(self._reference)
        return Points(self.mesh, combined(self.corners), hosts, cones, reference)

    def in_each(
        self, chosen: Array, shares: Array, rows: Array, cones: Array | None = None
    ) -> Points:
        """Return a point in each of the chosen simplices, by its row of barycentric coordinates."""
        lists = len(chosen), *longs(chosen, rows), *doubles(shares)

        def combined(corners: Array) -> Array:
            result = np.empty((len(chosen), self.dim))
            self.loops.combine(*lists, corners, result)
            return result

        reference = None if self._reference is None else combined(self._reference)
        return Points(self.mesh, combined(self.corners), self.hosts[chosen], cones, reference)

    def by_simplex(self, values: Array) -> Array:
        """Reshape values at `points`, so that their first axis runs over the simplices."""
        return values.reshape(len(self), len(self.shares), *values.shape[1:])

    def integrals(self, values: Array) -> Array:
        """Return ∫_T of values at the points, for each simplex T."""
        return dot(self.weights, values)

    def sum_by_cell(self, values: Array) -> Array:
        return sums_by(self.cells, values, len(self.mesh.polytopes.cells))

    def facets_on(self, cones: Array) -> tuple[Array, Array, Array]:
        """Return the simplex, opposite corner and cone of each facet in the faces of the cones.

        They are sorted by cone, so that an element's reference points repeat from cell to cell.
        """
        wanted = np.zeros(len(self.mesh.polytopes.cells.values) + 1, dtype=bool)
        wanted[cones] = True  # and the last is for `INSIDE`
        places = np.flatnonzero(wanted.take(self._sides))
        places = places.take(self._sides.take(places).argsort(kind="stable"))
        return *np.divmod(places, self.dim + 1), self._sides.take(places)

    def facet_centres(self, chosen: Array, opposite: Array, cones: Array) -> Points:
        """Return the centres of facets from `facets_on`.

        Half of a box's face takes the centre of the whole face, where its vertices weigh equally.
        """
        centres = (1 - np.eye(self.dim + 1)) / self.dim
        points = self.in_each(chosen, centres, opposite, cones)
        if self.box_inverses is None or points.reference is None:
            return points
        polytopes = self.mesh.polytopes
        x = polytopes.face_geometry.centres.take(polytopes.cells.values[cones], axis=0)
        # Along the face, the reference coordinates 1/3 and 2/3 both round to 1/2.
        return replace(points, x=x, reference=np.round(2 * points.reference) / 2)

    def entities(self, size: int) -> Entities:
        """Return the entities with `size` corners, each keyed by its last vertex and the rest."""
        if size - 1 not in self._entities:
            vertices, rests = self.entities(1), self.entities(size - 1)
            parts = list(combinations(range(self.dim + 1), size))
            pairs = Pairs(
                rests.table.take([place_of(part[:-1], self.dim) for part in parts], axis=1),
                vertices.table.take([part[-1] for part in parts], axis=1),
                rests.layout.size,
            )
            keys = rests.layout.global_indices()[pairs.firsts] * vertices.layout.total
            keys += vertices.layout.global_indices()[pairs.seconds]
            shared = rests.shared[pairs.firsts] & vertices.shared[pairs.seconds]
            layout, places = number(self.mesh.comm, keys, shared)
            shared[places] = shared.copy()
            self._entities[size - 1] = Entities(places[pairs.numbers], layout, shared)
        return self._entities[size - 1]

    def unknowns(self, homes: Sequence[Corners]) -> tuple[Array, Layout]:
        """Number a space with a basis function at each of these parts of a simplex.

        Returns:
            The unknowns of each simplex, and their layout.
        """
        each = {len(home): homes.count(home) for home in homes}
        layouts = {size: self.entities(size).layout for size in each}
        owned = sum(each[size] * layouts[size].owned for size in each)
        start = offsets(self.mesh.comm, owned)[self.mesh.comm.rank]

        firsts, ghosts = {}, []  # each entity's first unknown; the global numbers of the ghosts
        next_owned, next_ghost = 0, owned
        for size, layout in layouts.items():
            first = each[size] * np.arange(layout.size, dtype=np.int32)
            first[: layout.owned] += next_owned
            first[layout.owned :] += next_ghost - each[size] * layout.owned
            numbers = layout.forward(start + first.astype(np.int64))[layout.owned :]
            ghosts.append((numbers[:, None] + np.arange(each[size])).ravel())
            firsts[size] = first[self.entities(size).table]
            next_owned += each[size] * layout.owned
            next_ghost += len(ghosts[-1])

        columns = np.cumsum([0, *(table.shape[1] for table in firsts.values())])
        offset = dict(zip(firsts, columns, strict=False))
        places = [offset[len(home)] + place_of(home, self.dim) for home in homes]
        table = np.hstack(list(firsts.values())).take(places, axis=1)
        table += np.array([homes[:k].count(home) for k, home in enumerate(homes)], dtype=np.int32)
        return table, Layout(self.mesh.comm, owned, np.concatenate(ghosts))


class Evaluator:
    """Evaluates a reconstruction at fixed points, block by block.

    Args:
        reconstruction: A method such as `D.value`.
        points: The points.
        each: The number of points in each simplex.
        keep: Keep its matrices, for use on every step.
    """

    _COST = 4  # Blocks are this much smaller than a quadrature's, so a matrix stays in the cache.

    def __init__(
        self,
        reconstruction: Callable[[Points], sp.csr_array],
        points: Points,
        each: int,
        keep: bool,
    ) -> None:
        self._reconstruction = reconstruction
        unit = factorial(points.mesh.dim) * each  # whole boxes, in which reference points repeat
        self._parts = [
            points[unit * block[0] : unit * (block[-1] + 1)] if len(block) else points[:0]
            for block in blocks(points.mesh, -(-len(points) // unit), self._COST * unit)
        ]
        self._kept = [reconstruction(part) for part in self._parts] if keep else None

    def __call__(self, u: Array) -> Array:
        return np.concatenate([matrix @ u for _, matrix in self.blocks()])

    def blocks(self) -> Iterator[tuple[Points, sp.csr_array]]:
        """Yield each block of points with its matrix."""
        return zip(self._parts, self._kept or map(self._reconstruction, self._parts), strict=True)


def place_of(part: Corners, dim: int) -> int:
    """Return the position of a sub-simplex among those with the same number of corners."""
    return list(combinations(range(dim + 1), len(part))).index(part)


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """Return the sum of the values with each label, as floats even if there are no values."""
    return np.bincount(labels, values, count).astype(np.float64, copy=False)
