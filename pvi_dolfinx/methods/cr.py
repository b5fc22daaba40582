"""The non-conforming element of Crouzeix and Raviart."""

from collections.abc import Iterator
from functools import partial
from math import factorial

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points, Quadrature, host_quadrature, simplex_rule
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.methods.element import FiniteElement
from pvi_dolfinx.methods.flux_faces import JUST_INSIDE, FluxFaces
from pvi_dolfinx.methods.forms import Correction, Form
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.arrays import Array


class CrouzeixRaviart(FiniteElement):
    """Affine on each simplex and continuous at the centres of faces, where the obstacle acts."""

    name = "cr"
    element = ("Crouzeix-Raviart", 1)
    needs_simplices = True
    crosswind_damping = 6.0  # With this, a front overshoots by less than a tenth.

    def make_space(self) -> dolfinx.fem.FunctionSpace:
        if self.mesh.dim == 1:  # a face is a vertex, so this is P1
            return dolfinx.fem.functionspace(self.mesh.dolfinx, ("Lagrange", 1))
        return super().make_space()

    def trace(self, points: Points) -> sp.csr_array:
        """In curved coordinates a face has its own unknown alone, as in `flux_corrections`."""
        return self._own_value(points) if self.coordinate_system.power else self.value(points)

    def needs_cross_diffusion(self, points: Points, tensors: Array) -> bool:
        return True

    def flux_corrections(self, diffusion: Field) -> list[Correction]:
        """−Σ_σ ∫_σ Λ∇u·n (v − v_σ), which is zero for a constant Λ."""
        faces = self.flux_faces()
        if faces is None:
            return []

        def test(points: Points) -> sp.csr_array:
            return faces.along_normal(points, self._own_value(points) - self.value(points))

        on_faces = partial(_host_sides, self, 2)
        return [lambda keep: Form(self.layout.size, on_faces, test, self.gradient, keep=keep)]

    def flux_faces(self) -> FluxFaces | None:
        if self.mesh.dim == 1:
            return None
        return FluxFaces(self, self._own_value, self.value, None, _host_sides, self._normals)

    def _own_value(self, points: Points) -> sp.csr_array:
        """Return v_σ at points on faces. Its basis function is the one that is 1 there."""
        values = self.value(points)
        own = values.data.reshape(-1, self.mesh.dim + 1).argmax(axis=1) + values.indptr[:-1]
        return rows(values.indices[own, None], np.ones(len(points)), self.layout.size)

    def _normals(self, points: Points) -> Array:
        """Return ∇φ_σ = |σ| n / |K|, which suits the weights of `_host_sides`."""
        d = self.mesh.dim
        own = self.value(points).data.reshape(-1, d + 1).argmax(axis=1)
        return self.gradient(points).data.reshape(-1, d, d + 1)[np.arange(len(points)), :, own]


def _host_sides(D: GradientDiscretisation, degree: int) -> Iterator[Quadrature]:
    """Yield a rule on the faces of each simplex K, whose weights sum to |K| on each face."""
    d, body = D.mesh.dim, D.coordinate_system
    shares, w = simplex_rule(d - 1, degree + body.power)
    X = np.concatenate([np.insert(shares, i, 0, axis=1)[:, 1:] for i in range(d + 1)])
    X += JUST_INSIDE * (1 / (d + 1) - X)
    for points, weights in host_quadrature(D.mesh, (X, np.tile(w, d + 1) / factorial(d))):
        yield body.weighted(Quadrature(points, weights.reshape(-1, len(w))))
