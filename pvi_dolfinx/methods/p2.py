"""Conforming P2, with its bounds on Bernstein coefficients."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points, Quadrature
from pvi_dolfinx.methods.base import Nodes
from pvi_dolfinx.methods.element import FiniteElement
from pvi_dolfinx.problem.data.field import NO_BOUND, Field
from pvi_dolfinx.stack import basix, dolfinx
from pvi_dolfinx.support.arrays import Array

_LOAD_DEGREE = 4  # integrates a quadratic source against the basis exactly
_SAMPLES = np.linspace(0, 1, 5)  # along an edge: the fewest that tell a kink from a curve


class P2(FiniteElement):
    """Continuous piecewise quadratic functions.

    A bound needs basis functions with positive integrals, or a uniform pressure lifts u off it.
    On triangles and tetrahedra those of Lagrange's vertex functions are zero and negative. So on
    simplices the basis is Bernstein's, in the barycentric coordinates λ:

        u = Σ_a u_a λ_a² + Σ_ab u_ab 2 λ_a λ_b.

    u_a is the value at the vertex a, and the value in the middle of the edge ab is
    (u_a + 2 u_ab + u_b)/4. No basis function is negative, so the bounds hold between the nodes too.

    On DOLFINx's own quadrilaterals and hexahedra it is their Lagrange element of degree 2, whose
    integrals are Simpson's weights.

    Attributes:
        ends: For each unknown the two ends of its edge; for a point value, the unknown itself.
    """

    name = "p2"
    element = ("Lagrange", 2)
    output_degree = 2

    def __init__(self, mesh: object) -> None:
        super().__init__(mesh)
        self.ends = np.repeat(np.arange(self.layout.size, dtype=np.int32)[:, None], 2, axis=1)
        if self.mesh.dolfinx.ufl_cell().is_simplex:
            cell = self.mesh.dolfinx.basix_cell()
            self.basis_name = "Bernstein"
            self._basis = basix.create_element(
                basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.bernstein
            )
            dofs = self.space.dofmap.list  # of ghost cells too; the vertices come first
            self.ends[dofs[:, self.mesh.dim + 1 :]] = dofs[:, basix.topology(cell)[1]]

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        return super().quadrature(degree if gradient else max(degree, _LOAD_DEGREE))

    def value(self, points: Points) -> sp.csr_array:
        result = super().value(points)
        if self.basis_name == "Bernstein":  # round-off must not take u below its least coefficient
            result.data.clip(0, out=result.data)
        return result

    def interpolate(self, field: Field, t: float) -> Array:
        return self.interpolant(np.ones(self.layout.size, dtype=bool))(field, t)

    def interpolant(self, chosen: Array) -> Nodes:
        return (
            _Coefficients(self, chosen) if self.basis_name == "Bernstein" else Nodes(self, chosen)
        )

    def values_at_nodes(self, unknowns: Array) -> Array:
        return (unknowns + unknowns[self.ends].mean(axis=1)) / 2

    def from_values_at_nodes(self, values: Array) -> Array:
        return 2 * values - values[self.ends].mean(axis=1)

    def as_function(self, values: Array, name: str) -> dolfinx.fem.Function:
        """A Function of Lagrange's element, so with values at the nodes. Marks stay 0 or 1."""
        is_marks = values.dtype == bool
        return super().as_function(values if is_marks else self.values_at_nodes(values), name)


class _Coefficients(Nodes):
    """u_ab = g(m) − g″/8, for the middle m of an edge along which g is taken on (0, 1).

    g″ is the least of three second differences, or 0 if their signs differ. So a quadratic is
    kept, and a kink or a jump causes no overshoot. Where an edge leaves the region of a bound,
    g″ is 0 too, since the bound need not be defined there.
    """

    def __init__(self, method: P2, chosen: Array) -> None:
        super().__init__(method, chosen)
        self._ends = method.ends
        self._edges: dict[tuple[bool, bool], tuple[Array, Points]] = {}

    def __call__(self, field: Field, t: float, fill: float = 0.0) -> Array:
        result = self.sampled(field, t, fill)
        if field.datum.constant:
            return result
        key = field.kind in NO_BOUND, field.datum.pointwise
        if key not in self._edges:
            self._edges[key] = self._along_edges(*key)
        edges, points = self._edges[key]
        samples = field(points, t).reshape(-1, len(_SAMPLES))
        with np.errstate(invalid="ignore"):  # a bound may be infinite
            bends = np.diff(samples, 2) / _SAMPLES[1] ** 2
        bends[~np.isfinite(bends)] = 0
        least = np.maximum(bends.min(axis=1), 0) + np.minimum(bends.max(axis=1), 0)
        return result - self.method.layout.mean(edges, least) / 8

    def _along_edges(self, is_bound: bool, pointwise: bool) -> tuple[Array, Points]:
        """The edges and their samples: once, or else as seen from each host that touches them."""
        unknowns, middles = (self.unknowns, self._points) if pointwise else self.sides
        ends = self._ends[unknowns]
        whole = ends[:, 0] != unknowns
        if is_bound:
            whole &= self.chosen[ends].all(axis=1)
        first, last = (self.method.x[end][:, None] for end in ends[whole].T)
        x = first + _SAMPLES[:, None] * (last - first)
        x[:, -1:] = last
        hosts = np.repeat(middles.hosts[whole], len(_SAMPLES))
        return unknowns[whole], Points(middles.mesh, x.reshape(-1, middles.mesh.dim), hosts)
