"""A discrete solution and the problem's data, sampled on the estimator's simplices. Collective."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pvi_dolfinx.accuracy.spaces.elements import Lagrange, lagrange_basis, lattice
from pvi_dolfinx.accuracy.spaces.simplices import Evaluator, Simplices
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.mesh.points import Points, host_corners
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.data.field import NO_BOUND, Field, stamp
from pvi_dolfinx.stack import basix
from pvi_dolfinx.support.arrays import Array, dot
from pvi_dolfinx.support.memo import Memo

_CUBE = basix.geometry(basix.CellType.hexahedron)


def order_of(D: GradientDiscretisation) -> int:
    """Return the degree of the polynomials that the method reproduces."""
    return max(D.degree, D.gradient_degree, 1)


def is_in_time(model: GradientModel) -> bool:
    return bool(model.equation.reading("u_t"))


class Samples:
    """Interpolates u, the bounds and the Dirichlet data, one degree higher than the method.

    Attributes:
        simplices: The simplices on which the method's reconstructions are polynomial.
        space: The Lagrange space of the higher degree.
        centres: The centres of the simplices.
        gradients: ∇_D at the points, or at the centres if it is constant on each simplex.
        dirichlet_faces: The data of each Dirichlet condition, with the cones of its faces.
        fixed: The nodes on the Dirichlet faces.
    """

    def __init__(self, model: GradientModel) -> None:
        self._model = model
        D, order = model.D, order_of(model.D)
        self.simplices = simplices = Simplices(D, 2 * order)
        self.space = space = Lagrange(simplices, order + 1)

        d, keep = D.mesh.dim, is_in_time(model)
        self.centres = simplices.at(np.full((1, d + 1), 1 / (d + 1)))
        # Where ∇_D u is constant on a simplex, u is affine there, so one point determines it.
        self._is_affine = not D.gradient_degree
        self._lattice = lattice(d, order)
        self._to_points = lagrange_basis(order, simplices.shares)[0].T
        self._to_nodes = lagrange_basis(order, space.nodes)[0].T
        if self._is_affine:
            self._values = Evaluator(D.value, self.centres, 1, keep)
            self.gradients = Evaluator(D.gradient, self.centres, 1, keep=True)
        else:
            self._values = Evaluator(D.value, simplices.at(self._lattice), len(self._lattice), keep)
            self.gradients = Evaluator(D.gradient, simplices.points, len(simplices.shares), keep)

        boundaries = model.boundaries
        off_axis = boundaries.faces.support.sum(axis=1) > 0  # of curved coordinates
        self.dirichlet_faces = [
            (patch.field, boundaries.faces.cones[patch.faces & off_axis])
            for patch in boundaries.dirichlet
        ]
        self._dirichlet = [(field, *space.on_faces(cones)) for field, cones in self.dirichlet_faces]
        self.fixed = space.marked(np.concatenate([nodes for _, nodes, _ in self._dirichlet]))
        regions = model.problem.obstacle_where, model.problem.upper_obstacle_where
        self._is_confined = any(region is not None for region in regions)
        self._diffusion: Memo[Tensors] = Memo()
        self._bounds: Memo[tuple[Array, Array]] = Memo()

    def read(self, field: Field, t: float) -> Array:
        """Return a datum at the quadrature points, or once for each simplex if it is constant."""
        if field.datum.constant:
            return field(self.centres, t)[:, None]
        return self.simplices.by_simplex(field(self.simplices.points, t))

    def diffusion(self, t: float) -> Tensors:
        """Return Λ, which must not depend on u."""
        field = self._model.equation.diffusion
        return self._diffusion.get(
            field.stamp(t), lambda: Tensors(self.simplices, self.read(field, t))
        )

    def gradient(self, u: Array) -> Array:
        """Return ∇_D u at the quadrature points, or once for each simplex if it is constant."""
        count = 1 if self._is_affine else len(self.simplices.shares)
        return self.gradients(u).reshape(-1, count, self.simplices.dim)

    def values(self, u: Array) -> Array:
        """Return the method's best pointwise value of u at the quadrature points."""
        return self._broken(u) @ self._to_points

    def twists(self, u: Array) -> Array:
        """Return the alternating sum of u over the corners of each parallelepiped."""
        return self._at_corners(u).reshape(-1, len(_CUBE)) @ (-1) ** (3 - _CUBE.sum(axis=1))

    def conforming(self, u: Array, t: float) -> Array:
        """Return u averaged at the nodes, with the Dirichlet data, and clipped to the bounds."""
        nodal = self.space.averaged(self._broken(u) @ self._to_nodes)
        return np.clip(self.with_dirichlet(nodal, t), *self.bounds(t))

    def with_dirichlet(self, nodal: Array, t: float) -> Array:
        """Return a copy of nodal values, with the Dirichlet data in their places."""
        for field, nodes, points in reversed(self._dirichlet):  # the first condition counts
            data = self.space.layout.mean(nodes, field(points, t), np.nan)
            nodal = np.where(np.isnan(data), nodal, data)
        return nodal

    def bounds(self, t: float) -> tuple[Array, Array]:
        """Return the lower and the upper obstacle at the nodes."""
        obstacles = self._model.convex_set.obstacles

        def interpolate() -> tuple[Array, Array]:
            space = self.space
            result = {kind: np.full(space.layout.size, none) for kind, none in NO_BOUND.items()}
            for obstacle in obstacles:
                kind = obstacle.field.kind
                tightest = np.maximum if kind == "lower bound" else np.minimum
                datum = obstacle.field.datum
                if self._is_confined or not datum.pointwise:  # the tightest value at a jump counts
                    nodes, points = space.unknowns.ravel(), space.points()
                else:
                    nodes = np.arange(space.layout.size)
                    points = self.centres[:1] if datum.constant else space.distinct_points
                values = obstacle.at(points, t)
                tightest.at(result[kind], nodes, np.where(np.isnan(values), NO_BOUND[kind], values))
                space.layout.combine(result[kind], tightest)
            return result["lower bound"], result["upper bound"]

        return self._bounds.get(stamp((obstacle.field for obstacle in obstacles), t), interpolate)

    @cached_property
    def _at_corners(self) -> Evaluator:
        D, mesh = self._model.D, self._model.D.mesh
        hosts = np.arange(len(mesh.parents), dtype=np.int32)
        x, reference = host_corners(mesh, hosts).reshape(-1, 3), np.tile(_CUBE, (len(hosts), 1))
        points = Points(mesh, x, np.repeat(hosts, len(_CUBE)), None, reference)
        return Evaluator(D.value, points, len(_CUBE), is_in_time(self._model))

    def _broken(self, u: Array) -> Array:
        """Return u on the lattice of each simplex, without averaging between simplices."""
        if not self._is_affine:
            return self._values(u).reshape(-1, len(self._lattice))
        rises = dot(self.simplices.edges, self.gradient(u))
        from_centre = self._lattice[:, 1:] - 1 / (self.simplices.dim + 1)
        return self._values(u)[:, None] + rises @ from_centre.T
