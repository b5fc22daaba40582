"""Mass-lumped P1."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, Quadrature, Rule, host_quadrature, host_rule
from pvi_dolfinx.methods.base import rows
from pvi_dolfinx.methods.p1 import P1
from pvi_dolfinx.stack import basix


class LumpedP1(P1):
    """P1's gradient, with Π_D u equal to u_v on the barycentric dual cell of each vertex v."""

    name = "p1-lumped"
    upwind_share = 5 / 6  # In 1D this cancels the dispersion of the lumped mass.

    def function(self, points: Points) -> sp.csr_array:
        hats, corners = self.value(points), self.space.element.space_dimension
        nearest = hats.data.reshape(-1, corners).argmax(axis=1) + hats.indptr[:-1]
        return rows(hats.indices[nearest, None], np.ones(len(points)), self.layout.size)

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        return host_quadrature(
            self.mesh, (_dual_rule if function else host_rule)(self.mesh, degree)
        )


def _dual_rule(mesh: Mesh, degree: int) -> Rule:
    """A rule on each small simplex or cube that the dual cells cut the reference cell into."""
    (X, w), corners = host_rule(mesh, degree), basix.geometry(mesh.dolfinx.basix_cell())
    if len(corners) > mesh.dim + 1:
        pieces = [(X + corner) / 2 for corner in corners]
    else:
        counts = np.arange(1, len(corners) + 1)[:, None]
        flags = [np.cumsum(order, axis=0) / counts for order in permutations(corners)]
        pieces = [flag[0] + X @ (flag[1:] - flag[0]) for flag in flags]
    return np.concatenate(pieces), np.tile(w, len(pieces)) / len(pieces)
