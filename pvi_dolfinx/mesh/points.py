"""Points that know their cell: quadrature rules, and points that users ask about."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, factorial
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.mesh.mesh import SIMPLICES, Mesh
from pvi_dolfinx.mesh.polytopes import geometry_kernels
from pvi_dolfinx.stack import basix, dolfinx
from pvi_dolfinx.support.arrays import Array, dot, inverse
from pvi_dolfinx.support.communicators import largest
from pvi_dolfinx.support.compiler import doubles

Rule = tuple[Array, Array]
_BLOCK = 1 << 15  # points handled at a time, so that their gradients stay in the cache
_CANDIDATES = 32  # candidates for each point to locate; tetrahedra need about so many
_TOUCHING = 1e-8  # how far a barycentric coordinate may be negative, by round-off
_BOX_MARGIN = 4 * _TOUCHING  # in cell diameters, since all four coordinates may be that far off
_NEWTON_STEPS = 20  # A cell that is not folded needs fewer than ten.
_CONVERGED = 1e-12  # After a Newton step this small, the next would be round-off.
_HEXAHEDRON_SIDES = np.array([[2, 0], [1, 0], [0, 0], [0, 1], [1, 1], [2, 1]])  # axis, value


@dataclass(frozen=True, eq=False)
class Points:
    """Points in cells that this rank owns.

    Attributes:
        mesh: The mesh.
        x: Coordinates, of shape (n, d).
        hosts: The DOLFINx cell of each.
        cones: The cone of each, where that is known.
        reference: Coordinates in the host's reference cell, where they are known.
    """

    mesh: Mesh
    x: Array
    hosts: Array
    cones: Array | None = None
    reference: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Array | slice) -> Points:
        cones, reference = (a if a is None else a[which] for a in (self.cones, self.reference))
        return Points(self.mesh, self.x[which], self.hosts[which], cones, reference)

    @property
    def cells(self) -> Array:
        return self.mesh.parents[self.hosts]

    def pull_back(self) -> Array:
        """Return reference coordinates, found by Newton's method where the map is not affine."""
        if self.reference is not None:
            return self.reference
        corners = host_corners(self.mesh, self.hosts)
        element = self.mesh.dolfinx.ufl_domain().ufl_coordinate_element().basix_element
        start = np.full(self.mesh.dim, 0.5)
        return pull_back(element, corners - corners[:, :1], self.x - corners[:, 0], start)


class Quadrature(NamedTuple):
    """Points, and weights of shape (pieces, points in a piece)."""

    points: Points
    weights: Array

    @property
    def firsts(self) -> Points:
        """The first point of each piece."""
        return self.points[:: self.weights.shape[1]]


def host_corners(mesh: Mesh, hosts: Array) -> Array:
    """Return the coordinates of the hosts' corners, of shape (hosts, corners, d)."""
    nodes = mesh.nodes.take(hosts, axis=0)
    result = np.empty((*nodes.shape, mesh.dim))
    geometry_kernels(mesh.dim).gather_corners(nodes.size, nodes, mesh.dolfinx.geometry.x, result)
    return result


def shape_functions(mesh: Mesh, X: Array) -> Array:
    """Return the hosts' shape functions and derivatives, with shape (1 + d, points, corners)."""
    return tabulate(mesh.dolfinx.ufl_domain().ufl_coordinate_element().basix_element, X, 1)


def tabulate(element: basix.finite_element.FiniteElement, X: Array, order: int) -> Array:
    """Tabulate a scalar Basix element up to order 0 or 1, as (derivatives, points, functions)."""
    if len(X) == 0:
        return np.zeros((1 + X.shape[1], 0, element.dim))
    return element.tabulate(order, np.ascontiguousarray(X))[..., 0]


def jacobians(shapes: Array, corners: Array) -> Array:
    return corners.swapaxes(-1, -2) @ np.moveaxis(shapes[1:], 0, -1)


def pull_back(
    element: basix.finite_element.FiniteElement, nodes: Array, x: Array, start: Array
) -> Array:
    """Solve x(X) = x by the Gauss–Newton method, from X = `start`, in a cell for each point.

    The cells' nodes have shape (points, nodes, gdim). On a manifold x(X) is the nearest point to x.
    """
    X = np.tile(start, (len(x), 1))
    is_affine = nodes.shape[1] == len(start) + 1
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        mapped = np.moveaxis(tabulate(element, X[:1] if is_affine else X, 1), 0, 1) @ nodes
        miss, tangents = x - mapped[:, 0], mapped[:, 1:]
        if len(start) < x.shape[1]:
            miss = dot(tangents, miss[:, None])
            tangents = tangents @ tangents.mT
        change = dot(inverse(tangents)[0].mT, miss[:, None])
        X += change
        if abs(change).max(initial=0) < _CONVERGED:
            break
    return X


def blocks(mesh: Mesh, count: int, cost: int) -> Iterator[Array]:
    """Yield the indices below `count` in blocks, equally many on every rank. Collective."""
    parts = 1 + int(largest(mesh.comm, np.array(count * cost))) // _BLOCK
    for i in range(parts):
        yield np.arange(count * i // parts, count * (i + 1) // parts, dtype=np.int32)


def host_rule(mesh: Mesh, degree: int) -> Rule:
    return basix.make_quadrature(mesh.dolfinx.basix_cell(), degree)


def simplex_rule(dim: int, degree: int) -> Rule:
    """Return a quadrature rule as barycentric coordinates, and weights that sum to 1."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    X, w = basix.make_quadrature(basix.CellType[SIMPLICES[dim - 1]], degree)
    return np.column_stack([1 - X.sum(axis=1), X]), w * factorial(dim)


def host_quadrature(mesh: Mesh, rule: Rule) -> Iterator[Quadrature]:
    """Yield a rule on the reference cell mapped to every host, in blocks. Collective."""
    X, w = rule
    shapes = shape_functions(mesh, X)
    affine = shapes.shape[2] == mesh.dim + 1
    for hosts in blocks(mesh, len(mesh.parents), len(w)):
        corners = host_corners(mesh, hosts)
        if affine:
            volumes = simplex_measures(corners)[:, None] * factorial(mesh.dim)
        else:
            volumes = abs(inverse(jacobians(shapes, corners[:, None]))[1])
        x = combined(shapes[0], corners)
        points = Points(mesh, x, np.repeat(hosts, len(w)), None, np.tile(X, (len(hosts), 1)))
        yield Quadrature(points, volumes * w)


def cone_pieces(mesh: Mesh, cones: Array) -> tuple[Array, Array, Array]:
    """Return the corners (apex last), the cone and the host of each simplex of the cones."""
    polytopes = mesh.polytopes
    pieces = mesh.part.pieces(cones)
    if mesh.subdivided:  # the pieces are the hosts
        hosts = pieces.values.astype(np.int32)
        return host_corners(mesh, hosts), cones[pieces.rows], hosts
    bases = mesh.part.bases(cones)
    cones = cones[pieces.rows]
    cells = polytopes.cells.rows[cones]
    apices = polytopes.centres.take(cells[:, None], axis=0)
    corners = np.concatenate([polytopes.vertices.take(bases, axis=0), apices], axis=1)
    fanned = bases[:, -1] < 0
    corners[fanned, -2] = polytopes.face_geometry.centres[polytopes.cells.values[cones[fanned]]]
    return corners, cones, cells


def cone_quadrature(mesh: Mesh, degree: int) -> Iterator[Quadrature]:
    """Yield a quadrature rule on every cone, in blocks of whole cells. Collective."""
    rule = simplex_rule(mesh.dim, degree)
    cells = mesh.polytopes.cells
    cones_per_cell = ceil(len(cells.values) / max(len(cells), 1))
    for block in blocks(mesh, len(cells), cones_per_cell * len(rule[1]) * mesh.dim):
        corners, cones, hosts = cone_pieces(mesh, cells.positions(block).values)
        yield _on_simplices(mesh, rule, corners, cones, hosts)


def face_quadrature(mesh: Mesh, cones: Array, degree: int, on_hosts: bool = True) -> Quadrature:
    """Return a quadrature rule on the faces of the given cones."""
    corners, cones, hosts = cone_pieces(mesh, cones)
    rule = simplex_rule(mesh.dim - 1, degree)
    points, weights = _on_simplices(mesh, rule, corners[:, :-1], cones, hosts)
    if on_hosts and mesh.dolfinx.topology.cell_name() == "hexahedron":
        # The triangles of a warped face lie just off the host's curved side: put them back on it.
        polytopes = mesh.polytopes
        X = points.pull_back()
        origins = polytopes.origins[polytopes.cells.values]
        sides = np.cumsum(np.diff(origins, prepend=-1) != 0)
        sides -= sides[polytopes.cells.offsets[polytopes.cells.rows]]
        axes, values = _HEXAHEDRON_SIDES[sides[points.cones]].T
        X[np.arange(len(X)), axes] = values
        points = replace(points, reference=X)
    return Quadrature(points, weights)


def simplex_measures(corners: Array) -> Array:
    """Return the measures of simplices, which may have one dimension less than the space."""
    count, k, d = corners.shape
    result = np.empty(count)
    geometry_kernels(d).simplex_measures(count, k, *doubles(corners), result)
    return result


def barycentric(corners: Array, x: Array) -> Array:
    """Return the barycentric coordinates of each point in its simplex, without the last one."""
    edges = (corners[:, :-1] - corners[:, -1:]).swapaxes(1, 2)
    return dot(inverse(edges)[0], (x - corners[:, -1])[:, None])


def combined(shares: Array, corners: Array) -> Array:
    """Return the n·q points `shares @ corners`, for shapes (q, k) and (n, k, d)."""
    count, k, d = corners.shape
    x = np.empty((count * len(shares), d))
    geometry_kernels(d).combine(count, k, *doubles(corners), len(shares), *doubles(shares), x)
    return x


def _on_simplices(mesh: Mesh, rule: Rule, corners: Array, cones: Array, hosts: Array) -> Quadrature:
    shares, w = rule
    x = combined(shares, corners)
    points = Points(mesh, x, np.repeat(hosts, len(w)), np.repeat(cones, len(w)))
    return Quadrature(points, simplex_measures(corners)[:, None] * w)


def locate(mesh: Mesh, x: Array) -> tuple[Points, Array]:
    """Find points in this rank's cells. There may be as many points as cells.

    Returns:
        A point for each simplex of a cone that touches a row of `x`, and that row.
    """
    none = np.zeros(0, dtype=np.int32)
    found = [(none.astype(np.int64), none, none.astype(np.int64))]
    for rows, hosts in _in_boxes(mesh, x):
        if mesh.subdivided:
            corners = host_corners(mesh, hosts)
            cones = mesh.part.cones_of(hosts)
        else:
            cones_of_hosts = mesh.polytopes.cells.positions(hosts)
            pieces = mesh.part.pieces(cones_of_hosts.values)
            rows = rows[cones_of_hosts.rows[pieces.rows]]
            corners, cones, hosts = cone_pieces(mesh, cones_of_hosts.values)
        shares = barycentric(corners, x[rows])
        inside = (shares.min(axis=1) > -_TOUCHING) & (shares.sum(axis=1) < 1 + _TOUCHING)
        found.append((rows[inside], hosts[inside], cones[inside]))
    rows, hosts, cones = map(np.concatenate, zip(*found, strict=True))
    return Points(mesh, x[rows], hosts, cones), rows


def _in_boxes(mesh: Mesh, x: Array) -> Iterator[tuple[Array, Array]]:
    """Yield, in blocks, the rows of `x` paired with the hosts whose bounding boxes hold them."""
    from scipy.spatial import KDTree

    # A few probes are near few cells, which saves building a tree of them all.
    polytopes = mesh.polytopes
    distances = KDTree(x).query(polytopes.centres)[0]
    near = distances <= polytopes.diameters * (1 + _BOX_MARGIN)
    if not near.any():
        return
    tree = dolfinx.geometry.bb_tree(
        mesh.dolfinx,
        mesh.dim,
        entities=np.flatnonzero(near[mesh.parents]).astype(np.int32),
        padding=_BOX_MARGIN * polytopes.diameters[near].max(),
    )
    size = max(_BLOCK // _CANDIDATES, 1)
    for start in range(0, len(x), size):
        block = np.pad(x[start : start + size].astype(float), ((0, 0), (0, 3 - mesh.dim)))
        hits = dolfinx.geometry.compute_collisions_points(tree, block)
        yield start + np.repeat(np.arange(len(block)), np.diff(hits.offsets)), hits.array.copy()


def cell_centres(mesh: Mesh) -> Points:
    """Return the points x_K of this rank's cells."""
    cones = mesh.polytopes.cells.offsets[:-1]
    return Points(mesh, mesh.polytopes.centres, mesh.cone_hosts(cones), cones)
