"""The space of cell means and affine functions on faces: its nodes, numbers and projection."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import (
    Points,
    Quadrature,
    blocks,
    cone_pieces,
    cone_quadrature,
    face_quadrature,
    host_quadrature,
    host_rule,
)
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes
from pvi_dolfinx.methods.polytopal import number_unknowns
from pvi_dolfinx.problem.data.field import NO_BOUND, Field
from pvi_dolfinx.support.arrays import Array, blockwise, dot, first_uses, inverse
from pvi_dolfinx.support.communicators import largest, offsets, total
from pvi_dolfinx.support.layout import Layout

_DEGREE = 4  # of the rules that project data; their weights are positive
_SKEW = np.array([1, np.e, np.pi**2])  # a direction that no mesh has for the normal of a face
_LONG_ROWS = 8  # a point of ∇_D takes about this many times the memory of one for P1
_ENTRIES = 1 << 21  # of the gradient on one block of a quadrature, which bounds temporaries


def number_nodes(mesh: Mesh) -> tuple[Layout, Array, Array, Array]:
    """`number_unknowns`, with a row of d consecutive unknowns for each face. Collective."""
    single, cells, faces, ghost_cells = number_unknowns(mesh)
    sizes = np.ones(single.size, dtype=np.int64)
    sizes[faces] = mesh.dim
    firsts = np.cumsum(sizes) - sizes
    owned = int(sizes[: single.owned].sum())
    numbers = single.forward(firsts + offsets(mesh.comm, owned)[mesh.comm.rank])
    numbers = np.repeat(numbers - firsts, sizes) + np.arange(sizes.sum())
    firsts = firsts.astype(np.int32)
    of_faces = firsts[faces, None] + np.arange(mesh.dim, dtype=np.int32)
    return Layout(mesh.comm, owned, numbers[owned:]), firsts[cells], of_faces, firsts[ghost_cells]


class FaceNodes:
    """d points of each face that have its centre and its second moments. Collective.

    On a segment they are Gauss's points. A face and its translate have the same ones, and so do a
    simplex and its image under any affine map. The basis φ_j = 1/d + slope_j·(x − x_σ) is
    orthogonal.

    Attributes:
        unknowns: Those of each face, of shape (faces, d).
        arms: x_j − x_σ, of shape (faces, d, d).
        slopes: ∇φ_j, of the same shape.
        squares: The projection of (x − x_σ)(x − x_σ)ᵀ onto affine functions, at each node.
    """

    def __init__(self, mesh: Mesh, layout: Layout, unknowns: Array) -> None:
        self._mesh = mesh
        self._cones = first_uses(mesh.polytopes.cells.values)
        self.unknowns = unknowns
        count, d = unknowns.shape
        (arms,) = blockwise(count, self._arms)
        for axis in range(d):  # the owner of a face decides on the order of its nodes
            shared = np.zeros(layout.size)
            shared[unknowns] = arms[..., axis]
            arms[..., axis] = layout.forward(shared)[unknowns]
        self.arms = arms
        # The slopes are dual to the edges from the last node, and normal to the normal.
        normals = mesh.polytopes.face_geometry.normals[:, None]
        duals = inverse(np.concatenate([arms[:, :-1] - arms[:, -1:], normals], axis=1))[0].mT
        duals[:, -1] = -duals[:, :-1].sum(axis=1)
        self.slopes = duals
        (self.squares,) = blockwise(count, self._squares)

    def basis(self, faces: Array, x: Array) -> Array:
        """φ_j at a point of each of the faces."""
        arms = x - self._mesh.polytopes.face_geometry.centres[faces]
        return 1 / self._mesh.dim + dot(self.slopes[faces], arms[:, None])

    def rule(self, cones: Array) -> tuple[Points, Array, Array]:
        """Points on the faces of cones, weights that give means, and where each cone's begin."""
        points, weights = face_quadrature(self._mesh, cones, _DEGREE)
        p = self._mesh.polytopes
        shares = weights.ravel() / p.face_geometry.measures[p.cells.values[points.cones]]
        return points, shares, self._mesh.part.pieces(cones).offsets[:-1] * weights.shape[1]

    def cone_quadrature(self) -> Iterator[Quadrature]:
        """Three points on the way from x_K to each node, in blocks of whole cells. Collective.

        It is exact for degree 4 along those rays and degree 2 across them, so for |∇_D v|². In 3D
        it has 9 points for each face, where a rule on the simplices has 14 for each edge of it.
        """
        from scipy.special import roots_sh_jacobi

        mesh = self._mesh
        p, d = mesh.polytopes, mesh.dim
        s, w = roots_sh_jacobi(3, d, d)  # for the weight s^(d−1) on (0, 1)
        cones_per_cell = int(p.cells.sizes.max(initial=0))
        for cells in blocks(mesh, len(p.cells), cones_per_cell * len(s) * d * _LONG_ROWS):
            cones = p.cells.positions(cells).values
            faces, apexes = p.cells.values[cones], p.centres[p.cells.rows[cones], None]
            rays = p.face_geometry.centres[faces, None] + self.arms[faces] - apexes
            x = apexes[:, None] + s[:, None] * rays[:, :, None]
            hosts = np.repeat(self._hosts(cones, rays), len(s))
            points = Points(mesh, x.reshape(-1, d), hosts, np.repeat(cones, d * len(s)))
            yield Quadrature(points, np.outer(np.repeat(p.cones.measures[cones], d), w))

    def _hosts(self, cones: Array, rays: Array) -> Array:
        """For each ray from the apex of each cone, the host that it runs through."""
        mesh = self._mesh
        corners, _, hosts = cone_pieces(mesh, cones)
        pieces = mesh.part.pieces(cones)
        shares = rays[pieces.rows] @ inverse(corners[:, :-1] - corners[:, -1:])[0]
        depths = shares.min(axis=2)
        return np.column_stack(
            [hosts[np.lexsort((-depth, pieces.rows))[pieces.offsets[:-1]]] for depth in depths.T]
        )

    def _moments(self, run: slice) -> tuple[Array, Array, Array, Array]:
        """For each point of `rule` its face, its place and its part of the mean of the squares."""
        p = self._mesh.polytopes
        points, shares, starts = self.rule(self._cones[run])
        faces = p.cells.values[points.cones]
        arms = points.x - p.face_geometry.centres[faces]
        return faces, points.x, np.einsum("n,ni,nj->nij", shares, arms, arms), starts

    def _arms(self, run: slice) -> tuple[Array]:
        p, d = self._mesh.polytopes, self._mesh.dim
        first = p.vertices[p.faces.values[p.faces.offsets[run]]] - p.face_geometry.centres[run]
        if d < 3:
            return (first[:, None] * np.array([1, -1])[:d, None] / np.sqrt(3),)
        *_, terms, starts = self._moments(run)
        covariances, normals = np.add.reduceat(terms, starts), p.face_geometry.normals[run]
        # Two conjugate radii of the ellipse of inertia; on a triangle, one points to a vertex.
        along = np.where(p.faces.sizes[run, None] == 3, first, np.cross(normals, _SKEW))
        second = _conjugate(along, covariances, normals)
        first = -_conjugate(second, covariances, normals)
        angles = 2 * np.pi / 3 * np.arange(3)[:, None]
        return (np.sqrt(2) * (np.cos(angles) * first[:, None] + np.sin(angles) * second[:, None]),)

    def _squares(self, run: slice) -> tuple[Array]:
        faces, x, terms, starts = self._moments(run)
        weighted = self.basis(faces, x)[:, :, None, None] * terms[:, None]
        return (self._mesh.dim * np.add.reduceat(weighted, starts),)


def _conjugate(along: Array, covariances: Array, normals: Array) -> Array:
    """The radius of a face's ellipse of inertia that is conjugate to a direction in its plane."""
    across = np.cross(normals, along)
    radii = dot(covariances, across[:, None])
    return radii / np.sqrt(dot(radii, across))[:, None]


class Projection(Nodes):
    """Means over cells, and projections onto the affine functions on faces.

    Where a bound is infinite on part of a cell or face, the value at the node counts.
    """

    def __init__(
        self, method: GradientDiscretisation, chosen: Array, cells: Array, faces: FaceNodes
    ) -> None:
        super().__init__(method, chosen)
        self._cells = cells
        self._faces = faces

    def __call__(self, field: Field, t: float, fill: float = 0.0) -> Array:
        if field.datum.constant:
            return self.sampled(field, t, fill)
        layout = self.method.layout
        with np.errstate(invalid="ignore"):
            result = self._on_faces(field, t)
            self._put_means(field, t, result)
        result = layout.forward(np.where(self.chosen, result, fill))
        lost = self.chosen & ~np.isfinite(result)
        if total(layout.comm, lost.any()):
            result[lost] = self.sampled(field, t, fill)[lost]
        return result

    def _put_means(self, field: Field, t: float, result: Array) -> None:
        sums, measures = np.zeros((2, len(self._cells)))
        for rule in self._cell_rules:
            cells, w = rule.firsts.cells, rule.weights
            np.add.at(sums, cells, dot(w, field(rule.points, t).reshape(w.shape)))
            np.add.at(measures, cells, w.sum(axis=1))
        result[self._cells] = sums / measures

    def _on_faces(self, field: Field, t: float) -> Array:
        """Where the two sides of a face differ, a bound is the tighter and else the mean."""
        layout = self.method.layout
        unknowns, points, weights, starts = self._face_rule
        values = np.add.reduceat(weights * field(points, t)[:, None], starts)
        values[~np.isfinite(values)] = np.nan
        if field.kind not in NO_BOUND:
            return layout.mean(unknowns.ravel(), values.ravel(), np.nan)
        fold = np.fmax if field.kind == "lower bound" else np.fmin
        result = np.full(layout.size, np.nan)
        fold.at(result, unknowns, values)
        return layout.combine(result, fold)

    @cached_property
    def _cell_rules(self) -> list[Quadrature]:
        """Rules on the chosen cells. There are none if no rank has such a cell."""
        mesh, chosen = self.method.mesh, self.chosen[self._cells]
        if not total(mesh.comm, chosen.any()):
            return []
        rules = []
        for rule in host_quadrature(mesh, host_rule(mesh, _DEGREE)):
            kept = rule.points[chosen[rule.points.cells]], rule.weights[chosen[rule.firsts.cells]]
            rules.append(Quadrature(*kept))
        return rules

    @cached_property
    def _face_rule(self) -> tuple[Array, Points, Array, Array]:
        """The unknowns of the chosen cones; their points, weights by node, and first points."""
        mesh = self.method.mesh
        faces = mesh.polytopes.cells.values
        cones = np.flatnonzero(self.chosen[self._faces.unknowns].all(axis=1)[faces])
        points, shares, starts = self._faces.rule(cones)
        weights = mesh.dim * shares[:, None] * self._faces.basis(faces[points.cones], points.x)
        return self._faces.unknowns[faces[cones]], points, weights, starts


def cone_blocks(mesh: Mesh, degree: int) -> Iterator[Quadrature]:
    """`cone_quadrature` in smaller blocks of whole cells, since rows are long. Collective."""
    sizes = mesh.polytopes.cells.sizes
    for rule in cone_quadrature(mesh, degree):
        cells, per_piece = rule.firsts.cells, rule.weights.shape[1]
        entries = sizes[cells].sum() * per_piece * mesh.dim**2
        parts = 1 + int(largest(mesh.comm, np.array(entries))) // _ENTRIES
        firsts = cells[np.arange(parts) * len(cells) // parts] if len(cells) else np.zeros(parts)
        for start, stop in pairwise([*np.searchsorted(cells, firsts), len(cells)]):
            points = rule.points[start * per_piece : stop * per_piece]
            yield Quadrature(points, rule.weights[start:stop])
