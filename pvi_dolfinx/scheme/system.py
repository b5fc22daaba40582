"""The complementarity problem of a step. Each part is rebuilt only when its data change."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array, Ragged
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import cell_centres
from pvi_dolfinx.methods import forms, loads
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.parallel import collective, largest, reduce, total
from pvi_dolfinx.problem.data import Formula
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.problem.field import Field
from pvi_dolfinx.scheme.boundary import Boundaries
from pvi_dolfinx.scheme.bounds import Bounds, ConvexSet
from pvi_dolfinx.scheme.clock import Stencil
from pvi_dolfinx.scheme.diagnosis import check_anchored, contrast, warn_of_peclet, warn_of_rounding
from pvi_dolfinx.solvers.complementarity import Complementarity, Operator
from pvi_dolfinx.solvers.matrix import Matrix


class IndefiniteError(InputError):
    """A fault that a shorter step mends."""


class System:
    """(α M + K) u − M (history) − F, with Dirichlet unknowns eliminated. All is collective.

    K is as large as the step's matrix, so it is kept beside that only if α `varies`.
    """

    def __init__(
        self, problem: ObstacleProblem, D: GradientDiscretisation, varies: bool = True
    ) -> None:
        self.problem, self.D, self._varies = problem, D, varies
        self.boundaries = Boundaries(problem, D)
        self.convex_set = ConvexSet(problem, D, self.boundaries)
        self.fixed = np.flatnonzero(self.boundaries.fixed)
        self._owned_fixed = self.fixed[self.fixed < D.layout.owned]
        D.prepare()
        terms = ("diffusion", "reaction", "velocity")
        self._coefficients = [field for key, field in problem.fields.items() if key in terms]
        self._coefficients += [field for field, _ in self.boundaries.transfers]
        self._cache: dict[str, tuple[Hashable, Any]] = {}
        self._load: loads.Load | None = None
        self._warned = False

    @cached_property
    def _mass(self) -> sp.csr_array:
        return forms.mass(self.D)

    def _cached[T](self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        if name not in self._cache or self._cache[name][0] != key:
            self._cache.pop(name, None)
            self._cache[name] = key, compute()
        return self._cache[name][1]

    def bounds(self, t: float) -> Bounds:
        return self._cached("bounds", _stamp(self.convex_set.fields, t), lambda: self.convex_set(t))

    def pose(self, stencil: Stencil, previous: Array) -> Complementarity:
        """The problem for the new level."""
        t, layout, boundaries = stencil.t, self.D.layout, self.boundaries
        stamp, alpha = _stamp(self._coefficients, t), stencil.alpha
        operator = self._cached(
            "A", (stamp, alpha), lambda: self._eliminate(self._whole(stamp, t, alpha))
        )
        data = _stamp((field for field, _ in boundaries.dirichlet), t)
        g = self._cached("g", data, lambda: boundaries.values(t)[self.fixed])
        bounds, n, fixed = self.bounds(t), layout.owned, self._owned_fixed
        b = self._mass @ stencil.history if alpha else np.zeros(layout.size)
        b += self._source(stencil)
        if boundaries.fluxes:
            b += boundaries.load(stencil.times, stencil.weights)
        self._g = g = self.convex_set.admissible_data(
            g, bounds, t, lambda: (previous, b[:n] * operator.reciprocal * operator.stiffness)
        )
        self._fixed_load = b[self.fixed]
        b[self._lifted] -= self._lifting @ g
        b = layout.reverse(b)[:n]
        b[fixed] = operator.matrix.diagonal[fixed] * g[: len(fixed)]
        free = self._cached("free", self._cache["bounds"][0], lambda: self._unbounded(bounds))
        return Complementarity(operator, b, *free, self.constrained(previous))

    def constrained(self, u: Array) -> Array:
        """A copy of the owned entries of `u` over all unknowns, with the last Dirichlet values."""
        result, n = np.empty(self.D.layout.size), self.D.layout.owned
        result[:n] = u[:n]
        result[self.fixed] = self._g
        return result

    def reactions(self, u: Array, residual: Array) -> Array:
        """A u − b over all unknowns, the eliminated rows of the Dirichlet ones included."""
        layout, result = self.D.layout, np.zeros(self.D.layout.size)
        result[: layout.owned] = residual
        result[self.fixed] = self._fixed_rows @ u - self._fixed_load
        return layout.combine(result)

    def trim(self, touching: Array) -> None:
        """Boundary data may equal the obstacle; that is contact only beside contact inside."""
        layout, fixed = self.D.layout, self.fixed
        if total(layout.comm, touching[fixed].sum()) == 0:
            return
        settled, work = ~self.boundaries.fixed, np.zeros(layout.size)

        def beside(chosen: Array) -> Array:
            work[fixed] = self._neighbours @ chosen
            return layout.combine(work)[fixed] > 0

        for _ in range(self.D.mesh.dim):  # faces of the domain, then its edges and corners
            reached = beside(settled) & ~settled[fixed]
            touching[fixed] &= ~reached | beside(touching & settled)
            settled[fixed] |= reached

    @cached_property
    def _neighbours(self) -> sp.csr_array:
        """For each Dirichlet unknown, the unknowns that share a DOLFINx cell with it."""
        unknowns, hosts = self.D.neighbourhood()
        shape = self.D.layout.size, len(self.D.mesh.parents)
        near = np.isin(hosts, hosts[self.boundaries.fixed[unknowns]])
        touches = sp.csr_array((np.ones(near.sum(), bool), (unknowns[near], hosts[near])), shape)
        return touches[self.fixed] @ touches.T

    def _unbounded(self, bounds: Bounds) -> tuple[Array, Array]:
        fixed, n = self.boundaries.fixed, self.D.layout.owned
        return np.where(fixed, -np.inf, bounds.lower)[:n], np.where(fixed, np.inf, bounds.upper)[:n]

    def _source(self, stencil: Stencil) -> Array:
        source = self.problem.fields["source"]

        def compute() -> Array:
            if isinstance(source.datum, Formula) and source.datum.constant:
                owned = np.arange(self.D.layout.size) < self.D.layout.owned
                value = source.mean(cell_centres(self.D.mesh)[:1], stencil.times, stencil.weights)
                return self.D.weights * owned * value.sum()
            if source.stamp(0.0) == source.stamp(1.0) and self._load is None:
                return loads.load(self.D, source, stencil.t)
            self._load = self._load or loads.Load(self.D)
            return self._load(source, stencil.times, stencil.weights)

        return self._cached("F", tuple(source.stamp(t) for t in stencil.times[[0, -1]]), compute)

    def _spatial(self, t: float, steady: bool) -> sp.csr_array:
        D, fields = self.D, self.problem.fields
        K, absorbing = forms.stiffness(D, fields["diffusion"], t), self.boundaries.robin(t)
        self._contrast = contrast(D, fields["diffusion"], t)
        if largest(D.mesh.comm, absorbing.data) > 1e12 * largest(D.mesh.comm, K.data):
            warn_of_rounding("so large a Robin coefficient", "Use a Dirichlet condition.")
        if "reaction" in fields:
            absorbing = absorbing + forms.mass(D, fields["reaction"], t)
        if steady:
            check_anchored(D, K, self.boundaries.fixed | (absorbing.diagonal() > 0))
        if "velocity" in fields:
            K = K + forms.advection(D, fields["velocity"], t)
            self._warned = self._warned or warn_of_peclet(
                D, fields["diffusion"], fields["velocity"], t
            )
        return K + absorbing if absorbing.nnz else K

    def _whole(self, stamp: Hashable, t: float, alpha: float) -> sp.csr_array:
        """α M + K, as a new matrix."""
        K = self._cached("K", stamp, lambda: self._spatial(t, steady=alpha == 0))
        if not self._varies:
            del self._cache["K"]
        return K + alpha * self._mass if alpha else K.copy()

    def _eliminate(self, A: sp.csr_array) -> Operator:
        D, fixed = self.D, self.boundaries.fixed
        trace, content = reduce(D.mesh.comm, [A.trace(), A.data.sum()])
        self._fixed_rows, columns = A[self.fixed], A[:, self.fixed]
        self._lifted = np.flatnonzero(np.diff(columns.indptr))
        self._lifting = columns[self._lifted]
        entries = Ragged(A.indptr, A.indices).positions(self.fixed)
        pivots = entries.values[A.indices[entries.values] == self.fixed[entries.rows]]
        kept = abs(A.data[pivots])  # inflow can make them negative
        A.data[entries.values] = A.data[fixed[A.indices]] = 0
        A.data[pivots] = kept
        A.eliminate_zeros()
        matrix = Matrix.assemble(D.layout, A)
        with collective(D.mesh.comm):
            if not (matrix.diagonal > 0).all():
                raise IndefiniteError(
                    "the step's matrix is not positive: the reaction or a Robin coefficient is too "
                    "negative, or the velocity too large. Refine the mesh, or the time steps."
                )
        if not total(D.mesh.comm, len(self.fixed)) and abs(content) < 1e-12 * trace:
            warn_of_rounding("so long a step, with no Dirichlet condition,", "Take shorter steps.")
        stiffness = trace / max(content, trace / D.unknowns ** (2 / D.mesh.dim))
        symmetric = "velocity" not in self.problem.fields
        return Operator(
            matrix, symmetric, stiffness, self._contrast, D.eliminable[: D.layout.owned], D.mesh.dim
        )


def _stamp(fields: Iterable[Field], t: float) -> Hashable:
    return tuple(field.stamp(t) for field in fields)
