"""Matrix-free finite element spaces on the simplices, for minimising energies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from itertools import product
from pathlib import Path

import numpy as np

from pvi_dolfinx.accuracy.spaces.simplices import Corners, Simplices, sums_by
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.mesh.mesh import SIMPLICES
from pvi_dolfinx.mesh.points import Points, tabulate
from pvi_dolfinx.stack import basix
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, total
from pvi_dolfinx.support.compiler import Library, load
from pvi_dolfinx.support.layout import Layout

LinearMap = Callable[[Array], Array]

# Stop at this share of the squared distance left. A quarter of it would gain under 2%.
_GAIN = 0.15
_MOST_ITERATIONS = 500  # They grow like the root of the anisotropy of Λ: 10⁴ takes a few hundred.
_ZERO = 1e-12  # a smaller entry of a table, or share of a sum, is round-off


class FieldSpace:
    """Vector fields that are P_T B x on each simplex T, for the unknowns x.

    Args:
        simplices: The simplices. Construction is collective.
        homes: The part of a simplex that each basis function belongs to.
        table: B, the basis on the reference simplex, of shape (points, d, functions).
        maps: The transpose of P_T, of shape (n, d, d).

    Attributes:
        unknowns: The unknowns of each simplex.
        layout: Their layout.
    """

    def __init__(
        self, simplices: Simplices, homes: Sequence[Corners], table: Array, maps: Array
    ) -> None:
        self.simplices = simplices
        self.unknowns, self.layout = simplices.unknowns(homes)
        self._shape = len(simplices), *table.shape[:2]
        self._loop = len(simplices), self.unknowns, np.ascontiguousarray(maps)
        with collective(simplices.mesh.comm):
            self._kernels = _kernels(table, simplices.rule_weights)

    def field(self, x: Array) -> Array:
        """Return the field at the points."""
        result = np.empty(self._shape)
        self._kernels.evaluate(*self._loop, x, result)
        return result

    def tested(self, field: Array, tensors: Tensors) -> Array:
        """Return ∫ C field·v for the field v of each unknown. Collective."""
        result, weights = np.zeros(self.layout.size), self.simplices.weights
        if tensors.isotropic:
            weights = weights * tensors.values
        else:
            field = tensors(field)
        self._kernels.test(*self._loop, weights, np.ascontiguousarray(field), result)
        return self.layout.combine(result)

    def assembled(self, terms: Array) -> Array:
        """Return the sum for each unknown of its terms in all simplices. Collective."""
        return self.layout.combine(sums_by(self.unknowns.ravel(), terms.ravel(), self.layout.size))

    def stiffness(self, tensors: Tensors) -> tuple[LinearMap, Array]:
        """Return the operator of ∫ C v·w, with C's mean on each simplex, and its diagonal."""
        count, _, d = self._shape
        metrics, diagonal = np.empty((count, d, d)), np.zeros(self.layout.size)
        entries = 1 if tensors.isotropic else d * d
        integrals = np.ascontiguousarray(tensors.integrals)
        self._kernels.prepare(*self._loop, entries, integrals, metrics, diagonal)

        def operator(x: Array) -> Array:
            result = np.zeros(len(x))
            self._kernels.apply(count, self.unknowns, metrics, x, result)
            return self.layout.combine(result)

        return operator, self.layout.combine(diagonal)

    def nearest(
        self, target: Array, tensors: Tensors, free: Array | bool = True, count: int | None = None
    ) -> Array:
        """Return unknowns whose field is near the target in the tensors' energy. Collective.

        Args:
            target: A field at the points.
            tensors: The weight.
            free: The unknowns that need not be 0.
            count: The number of iterations. By default they stop once as many again would gain
                little of the distance that is left.
        """
        distance = total(self.layout.comm, tensors.energies(target).sum())
        load = self.tested(target, tensors)
        share = 0.0 if count else _GAIN
        operator, diagonal = self.stiffness(tensors)
        return conjugate_gradients(
            self.simplices.loops,
            operator,
            free / diagonal,
            load,
            self.layout,
            enough=lambda ahead, gained: ahead <= share * (distance - gained) + _ZERO * distance,
            most=count or _MOST_ITERATIONS,
        )


class Lagrange(FieldSpace):
    """Continuous piecewise polynomials. Their `field` is their gradient.

    Attributes:
        nodes: The barycentric coordinates of a simplex's nodes.
    """

    def __init__(self, simplices: Simplices, degree: int) -> None:
        self.nodes = lattice(simplices.dim, degree)
        self._values, *slopes = lagrange_basis(degree, simplices.shares)
        self._bernstein = _bernstein_at_nodes(simplices.dim, degree)
        homes = [tuple(np.flatnonzero(node).tolist()) for node in self.nodes]
        super().__init__(simplices, homes, np.stack(slopes, 1), simplices.inverses)

    def values(self, x: Array) -> Array:
        """Return the function at the points."""
        return x[self.unknowns] @ self._values.T

    def load(self, values: Array) -> Array:
        """Return ∫ values · v for each basis function v. Collective."""
        return self.assembled((values * self.simplices.weights) @ self._values)

    def positively_tested(self, load: Array) -> Array:
        """Return a load tested with the nodes' Bernstein polynomials, which are ≥ 0. Collective.

        The result has the sign of a pressure, unlike a test with a nodal function of integral ≤ 0.
        """
        return self.assembled((load / self._counts)[self.unknowns] @ self._bernstein)

    def averaged(self, values: Array) -> Array:
        """Return, for each node, the mean of its values in the simplices round it. Collective."""
        return self.assembled(values) / self._counts

    def points(self) -> Points:
        """Return the nodes as each simplex sees them, in the order of `unknowns`."""
        return self.simplices.at(self.nodes)

    @cached_property
    def distinct_points(self) -> Points:
        """The nodes, each seen from one of its simplices."""
        seen = np.empty(self.layout.size, dtype=np.int64)
        seen[self.unknowns.ravel()] = np.arange(self.unknowns.size)
        chosen, node = np.divmod(seen, len(self.nodes))
        return self.simplices.in_each(chosen, self.nodes, node)

    def on_faces(self, cones: Array) -> tuple[Array, Points]:
        """Return the nodes on the faces of the cones, once for each facet, and their places."""
        simplices = self.simplices
        chosen, opposite, cones = simplices.facets_on(cones)
        facet, node = np.nonzero(self.nodes.T[opposite] == 0)
        points = simplices.in_each(chosen[facet], self.nodes, node, cones[facet])
        return self.unknowns[chosen[facet], node], points

    def marked(self, nodes: Array) -> Array:
        """Return a mask of the nodes that any rank lists. Collective."""
        result = np.zeros(self.layout.size)
        result[nodes] = 1
        return self.layout.combine(result) > 0

    @cached_property
    def _counts(self) -> Array:
        counts = np.bincount(self.unknowns.ravel(), minlength=self.layout.size)
        return self.layout.combine(counts.astype(np.float64))


@cache
def lattice(dim: int, degree: int) -> Array:
    """Return the barycentric coordinates of the equally spaced nodes of a simplex."""
    return (
        np.array([n for n in product(range(degree + 1), repeat=dim + 1) if sum(n) == degree])
        / degree
    )


def lagrange_basis(degree: int, shares: Array) -> Array:
    """Return the nodal basis of `lattice` and its derivatives, as (1 + d, points, functions)."""
    element, at_nodes = _element(shares.shape[1] - 1, degree, basix.LagrangeVariant.equispaced)
    return tabulate(element, shares[:, 1:], 1) @ at_nodes.T.round()  # a permutation


@cache
def _bernstein_at_nodes(dim: int, degree: int) -> Array:
    """Return the Bernstein basis at the nodes of `lattice`, ordered by the node of each peak."""
    _, at_nodes = _element(dim, degree, basix.LagrangeVariant.bernstein)
    return at_nodes[:, at_nodes.argmax(axis=0).argsort()]


def _element(
    dim: int, degree: int, variant: basix.LagrangeVariant
) -> tuple[basix.finite_element.FiniteElement, Array]:
    """Return Basix's element on the simplex, and its basis at the nodes of `lattice`."""
    cell = basix.CellType[SIMPLICES[dim - 1]]
    element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
    return element, tabulate(element, lattice(dim, degree)[:, 1:], 0)[0]


def conjugate_gradients(
    loops: Library,
    operator: LinearMap,
    scales: Array,
    residual: Array,
    layout: Layout,
    enough: Callable[[float, float], bool],
    most: int,
) -> Array:
    """Reduce x·Ax − 2 x·residual by conjugate gradients from x = 0, and return x. Collective.

    Args:
        loops: The compiled loops of the simplices.
        operator: A, which may be singular if the residual is in its range.
        scales: The diagonal preconditioner, which is 0 where x is to stay 0.
        residual: The right-hand side.
        layout: The layout of x.
        enough: Whether to stop, given what as many iterations again would gain at the rate of the
            last one, and the total gain so far.
        most: The most iterations.
    """
    x, residual = np.zeros(len(residual)), residual.copy()
    direction = scales * residual
    size = layout.dot(residual, direction)
    gained = 0.0
    for count in range(1, most + 1):
        image = operator(direction)
        curvature = layout.dot(direction, image)
        if not (size > 0 and curvature > 0):
            break
        step = size / curvature
        mine = loops.descend(len(x), layout.owned, step, direction, image, scales, x, residual)
        gained += step * size
        if enough(count * step * size, gained):
            break
        size, last_size = total(layout.comm, mine), size
        loops.turn(len(x), size / last_size, scales, residual, direction)
    return x


def _kernels(table: Array, weights: Array) -> Library:
    """Compile the functions of `kernels.h` for one basis and one quadrature rule."""

    def literal(array: Array) -> str:
        return (
            str(np.where(abs(array) > _ZERO, array, 0).tolist()).replace("[", "{").replace("]", "}")
        )

    points, dim, size = table.shape
    header, source = (
        Path(__file__).with_name(name).read_text(encoding="utf-8")
        for name in ("kernels.h", "kernels.c")
    )
    constants = (
        f"enum {{ Q = {points}, D = {dim}, N = {size} }};\n"
        f"static const double B[Q][D][N] = {literal(table)}, W[Q] = {literal(weights)};\n"
    )
    return load(header, constants + source)
