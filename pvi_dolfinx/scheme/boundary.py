"""Boundary conditions, discretised through a method's trace."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points, face_centres, face_quadrature
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes, rows
from pvi_dolfinx.methods.forms import scaled
from pvi_dolfinx.parallel import total
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.problem.field import Field


class Boundaries:
    """The conditions of a problem on the boundary faces of this rank. Collective.

    Attributes:
        dirichlet: The Dirichlet data, each with the unknowns that it fixes.
        fixed: Those unknowns together.
        signorini: The bounds on the boundary, each with its unknowns.
        fluxes: The flux and Robin data g, each with its quadrature points.
        transfers: The Robin coefficients α, likewise.
    """

    def __init__(self, problem: ObstacleProblem, D: GradientDiscretisation) -> None:
        mesh, cones = D.mesh, D.mesh.boundary_cones
        self._layout = D.layout
        self._points, weights = face_quadrature(mesh, cones, 2 * D.degree + 1)
        self._weights, self._trace = weights.ravel(), D.trace(self._points)
        faces = np.searchsorted(cones, np.asarray(self._points.cones))
        self._integrate = rows(faces[:, None], self._weights, len(cones)).T.tocsr()
        self._support = _without_noise(self._integrate @ self._trace)

        self.dirichlet: list[tuple[Field, Nodes]] = []
        self.signorini: list[tuple[Field, Nodes]] = []
        self.fluxes: list[tuple[Field, Array]] = []
        self.transfers: list[tuple[Field, Array]] = []
        self.fixed = np.zeros(D.layout.size, dtype=bool)
        fixed_faces, bounded_faces = np.zeros((2, len(cones)), dtype=bool)
        for fields, claimed in _claims(problem, face_centres(mesh)):
            unknowns = self._weights_on(claimed) > 0
            for key, field in fields.items():
                if key == "dirichlet":
                    self.dirichlet.append((field, Nodes(D, unknowns & ~self.fixed)))
                    self.fixed |= unknowns
                    fixed_faces |= claimed
                elif key.endswith("signorini"):
                    self.signorini.append((field, Nodes(D, unknowns)))
                    bounded_faces |= claimed
                else:
                    terms = self.fluxes if key == "flux" else self.transfers
                    terms.append((field, np.flatnonzero(claimed[faces])))
        self.bounded_weights = self._weights_on(bounded_faces)
        self._fixed_shares, self._bounded_shares = map(self._shares, (fixed_faces, bounded_faces))

    def _weights_on(self, faces: Array) -> Array:
        """The integral over the chosen faces of the trace of each basis function."""
        return self._layout.combine(abs(self._support).T @ faces.astype(np.float64))

    def _shares(self, faces: Array) -> sp.csr_array:
        """How the reaction at an unknown is shared among the chosen faces."""
        result = scaled(abs(self._support), faces)
        result.eliminate_zeros()
        result.data /= self._weights_on(faces)[result.indices]
        return result

    def values(self, t: float) -> Array:
        """The Dirichlet data at the fixed unknowns, and zero elsewhere."""
        first, *others = (nodes(field, t) for field, nodes in self.dirichlet)
        return sum(others, first)

    def robin(self, t: float) -> sp.csr_array:
        """∫ α u v over this rank's faces."""
        self._alpha = self._sampled(self.transfers, np.array([t]), np.ones(1))
        return (self._trace.T @ scaled(self._trace, self._weights * self._alpha)).tocsr()

    def load(self, times: Array, weights: Array) -> Array:
        """∫ g v over this rank's faces, averaged in time."""
        self._g = self._sampled(self.fluxes, times, weights)
        return self._trace.T @ (self._weights * self._g)

    def face_fluxes(self, u: Array, residual: Array, on_bound: Array) -> Array:
        """∫_σ Λ∇u·n for each face, as the last system has it, so that mass balances exactly."""
        result = self._fixed_shares @ residual
        if self.signorini:
            result += self._bounded_shares @ (residual * on_bound)
        if self.fluxes:
            result += self._integrate @ (self._g - self._alpha * (self._trace @ u))
        return result

    def _sampled(self, terms: list[tuple[Field, Array]], times: Array, weights: Array) -> Array:
        result = np.zeros(len(self._points))
        for field, chosen in terms:
            result[chosen] = field.mean(self._points[chosen], times, weights)
        return result


def _claims(problem: ObstacleProblem, centres: Points) -> Iterator[tuple[dict[str, Field], Array]]:
    """The data of each condition with the faces that it claims, and last the default."""
    left = np.ones(len(centres), dtype=bool)
    for condition in problem.conditions:
        claimed = left & condition.region.on_boundary(centres)
        if total(centres.mesh.comm, claimed.sum()) == 0:
            raise InputError(
                f"{condition.region.name}: {condition.region.where!r} holds no boundary face that "
                "is not claimed already. Widen it (it is tested at face centres), or remove it."
            )
        left &= ~claimed
        yield condition.fields, claimed
    yield {"dirichlet": problem.fields["dirichlet"]}, left


def _without_noise(integrals: sp.csr_array) -> sp.csr_array:
    """Drop the basis functions whose integral over a face is zero but for round-off."""
    sizes = np.repeat(abs(integrals).sum(axis=1), np.diff(integrals.indptr))
    integrals.data[abs(integrals.data) < 1e-5 * sizes] = 0
    integrals.eliminate_zeros()
    return integrals
