"""The non-conforming element of Crouzeix and Raviart."""

from collections.abc import Iterator
from math import factorial

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points, Quadrature, host_quadrature, simplex_rule
from pvi_dolfinx.methods.base import rows
from pvi_dolfinx.methods.element import FiniteElement
from pvi_dolfinx.methods.forms import Correction, Form
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.arrays import Array

_JUST_INSIDE = 1e-9  # of the way from a face to its cell's centre, where Λ has that side's value


class CrouzeixRaviart(FiniteElement):
    """Affine on each simplex and continuous at the centres of faces, where the obstacle acts."""

    name = "cr"
    element = ("Crouzeix-Raviart", 1)
    needs_simplices = True

    def make_space(self) -> dolfinx.fem.FunctionSpace:
        if self.mesh.dim == 1:  # a face is a vertex, so this is P1
            return dolfinx.fem.functionspace(self.mesh.dolfinx, ("Lagrange", 1))
        return super().make_space()

    def trace(self, points: Points) -> sp.csr_array:
        """In curved coordinates a face has its own unknown alone, as in `flux_corrections`."""
        values = self.value(points)
        if not self.coordinate_system.power:
            return values
        own = values.data.reshape(-1, self.mesh.dim + 1).argmax(axis=1) + values.indptr[:-1]
        return rows(values.indices[own, None], np.ones(len(points)), self.layout.size)

    def needs_cross_diffusion(self, points: Points, tensors: Array) -> bool:
        return True

    def flux_corrections(self, diffusion: Field) -> list[Correction]:
        """−Σ_σ ∫_σ Λ∇u·n (v − v_σ), which is zero for a constant Λ. Here |σ| n = |K| ∇φ_σ."""
        d, size = self.mesh.dim, self.layout.size
        if d == 1:
            return []
        shares, w = simplex_rule(d - 1, 2 + self.coordinate_system.power)
        X = np.concatenate([np.insert(shares, i, 0, axis=1)[:, 1:] for i in range(d + 1)])
        X += _JUST_INSIDE * (1 / (d + 1) - X)

        def on_faces() -> Iterator[Quadrature]:
            rules = host_quadrature(self.mesh, (X, np.tile(w, d + 1) / factorial(d)))
            return map(self.coordinate_system.weighted, rules)

        def test(points: Points) -> sp.csr_array:
            values = self.value(points).data.reshape(-1, d + 1)
            own = values.argmax(axis=1)  # the basis function that is 1 on this face
            gradient, each = self.gradient(points), np.arange(len(points))
            normals = gradient.data.reshape(-1, d, d + 1)[each, :, own]
            values[each, own] -= 1
            columns = gradient.indices.reshape(-1, d + 1)
            return rows(columns, -normals[:, :, None] * values[:, None], size)

        return [lambda keep: Form(size, on_faces, test, self.gradient, keep=keep)]
