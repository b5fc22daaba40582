"""The interface: D = (X_D, Π_D, ∇_D, J_D), as in the paper's Definition 2.1."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.load import load_mesh
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, Quadrature, host_quadrature, host_rule
from pvi_dolfinx.methods.assembly import patterns
from pvi_dolfinx.methods.coordinates import CARTESIAN, Coordinates
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.compiler import Library, doubles, ints, load_for_dimension
from pvi_dolfinx.support.layout import Layout

if TYPE_CHECKING:
    from pvi_dolfinx.methods.flux_faces import FluxFaces
    from pvi_dolfinx.methods.forms import Correction


class GradientDiscretisation(ABC):
    """A method. Its reconstructions are sparse matrices, from unknowns to values at points.

    Matrices, loads, errors, probes and indicators are all built from them. A subclass sets the
    attributes below in its constructor, which is collective. Arrays over the unknowns hold the
    owned ones, then the ghosts.

    Attributes:
        name: What tables and checkpoints call it.
        degree: The polynomial degree of Π_D u on a piece.
        gradient_degree: That of ∇_D u.
        output_degree: 2 if files, pictures and errors should show `value` as a quadratic.
        upwind_share: The weight of an edge's upstream end in the default scheme of advection.
        crosswind_damping: The share of an element's strongest advection that this scheme adds as
            a diffusion on all its edges.
        basis_name: What the unknowns are coefficients of, which checkpoints record.
        mesh: The mesh.
        layout: Who owns which unknown.
        x: Where each unknown sits, of shape (n, d).
        bounded: The unknowns that the obstacle bounds.
        eliminable: Unknowns that are not coupled to one another, for a solver to eliminate.
        space: The DOLFINx space in which results are handed out.
        shown: The unknown behind each degree of freedom of `space`.
        weights: ∫ Π_D e_i for each unknown; `prepare` sets it.
        coordinate_system: What the mesh's axes stand for; `in_coordinates` sets it.
    """

    name: ClassVar[str]
    degree: int
    gradient_degree: int
    output_degree: ClassVar[int] = 1
    upwind_share: ClassVar[float] = 0.5
    crosswind_damping: ClassVar[float] = 0.0
    basis_name: str = "nodal"
    layout: Layout
    x: Array
    bounded: Array
    eliminable: Array
    space: dolfinx.fem.FunctionSpace
    shown: Array
    weights: Array
    coordinate_system: Coordinates = CARTESIAN

    def __init__(self, mesh: object) -> None:
        self.mesh: Mesh = load_mesh(mesh)

    @abstractmethod
    def function(self, points: Points) -> sp.csr_array:
        """Π_D, with a row for each point."""

    @abstractmethod
    def gradient(self, points: Points) -> sp.csr_array:
        """∇_D, with d consecutive rows for each point."""

    @abstractmethod
    def neighbourhood(self) -> tuple[Array, Array]:
        """Pairs of an unknown and an owned DOLFINx cell that it touches, as two arrays."""

    def interpolate(self, field: Field, t: float) -> Array:
        """J_D: by default, values where the unknowns sit. Collective."""
        return Nodes(self, np.ones(self.layout.size, dtype=bool))(field, t)

    def interpolant(self, chosen: Array) -> Nodes:
        """How bounds and Dirichlet data become the chosen unknowns: by default, nodally."""
        return Nodes(self, chosen)

    def values_at_nodes(self, unknowns: Array) -> Array:
        """u at the points `x`: by default, the unknowns themselves. Collective."""
        return unknowns

    def from_values_at_nodes(self, values: Array) -> Array:
        """The inverse of `values_at_nodes`. Collective."""
        return values

    def constant_function(self) -> Array:
        """The unknowns of the constant 1: by default, all ones."""
        return np.ones(self.layout.size)

    def unknown_keys(self) -> Array:
        """A row of numbers that tells each unknown from all others, on any ranks. Collective.

        By default: where it sits, and the mean centre of the cells that it touches, which differs
        between the two sides of a crack.
        """
        unknowns, hosts = self.neighbourhood()
        centres = self.mesh.polytopes.centres[self.mesh.parents[hosts]]
        return np.column_stack([self.x, *(self.layout.mean(unknowns, axis) for axis in centres.T)])

    def value(self, points: Points) -> sp.csr_array:
        """The best pointwise value of u, for probes: by default, Π_D."""
        return self.function(points)

    def coefficient_quadrature(self, degree: int) -> Iterator[Quadrature]:
        """The rule for ∫ Λ(u) ∇_D u·∇_D v: by default, `form_quadrature`. Collective."""
        return self.form_quadrature(degree, function=False)

    def coefficient_value(self, points: Points) -> sp.csr_array:
        """The u that Λ is read at there: by default, `value`."""
        return self.value(points)

    def trace(self, points: Points) -> sp.csr_array:
        """The value on the boundary: by default, `value`."""
        return self.value(points)

    def with_pieces(self, points: Points) -> Points:
        """Points that know only their hosts, made fit for `gradient`: by default they are."""
        return points

    def flux_corrections(self, diffusion: Field) -> list[Correction]:
        """Forms in Λ that make the fluxes of a linear u exact for a linear Λ: by default none.

        They are added where that matters: where Λ vanishes, and in non-divergence form.
        """
        return []

    def flux_faces(self) -> FluxFaces | None:
        """Return the values on faces that carry a flow, if Π_D jumps there: by default None."""
        return None

    def needs_cross_diffusion(self, points: Points, tensors: Array) -> Array | bool:
        """Where it would not converge for a singular Λ with these values: by default nowhere."""
        return False

    def quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        """A rule on the pieces where the named reconstructions are polynomial. Collective."""
        return host_quadrature(self.mesh, host_rule(self.mesh, degree))

    def body_quadrature(
        self, degree: int, *, function: bool = True, gradient: bool = True
    ) -> Iterator[Quadrature]:
        """`quadrature` over the true body, which in curved coordinates has a weight. Collective."""
        degree += self.coordinate_system.power
        return map(
            self.coordinate_system.weighted,
            self.quadrature(degree, function=function, gradient=gradient),
        )

    def form_quadrature(self, degree: int, *, function: bool) -> Iterator[Quadrature]:
        """`body_quadrature` for a form in ∇_D, or a cheaper rule that keeps the method's order."""
        return self.body_quadrature(degree, function=function)

    def for_diffusion(self, diffusion: Field, obstacle: Field | None) -> Self:
        """This method, or a copy whose ∇_D suits that Λ, above that obstacle. Collective."""
        return self

    def in_coordinates(self, coordinates: Coordinates) -> Self:
        """This method, or a copy of it whose integrals are in other coordinates. Collective."""
        result = self
        if coordinates != self.coordinate_system:
            coordinates.check(self.mesh)
            result = copy(self)
            result.coordinate_system = coordinates
            vars(result).pop("weights", None)
        result.prepare()
        return result

    def on(self, mesh: Mesh) -> Self:
        """The same method on another mesh: by default, its class called with that. Collective."""
        return type(self)(mesh)

    @property
    def unknowns(self) -> int:
        """How many unknowns there are on all ranks, those on the boundary included."""
        return self.layout.total

    def stiffness_matrix(self, diffusion: object = 1.0, t: float = 0.0) -> sp.csr_array:
        """Return ∫ Λ ∇_D e_j·∇_D e_i over this rank's cells, with no conditions. Collective.

        Args:
            diffusion: Λ, as any datum that does not depend on u.
            t: The time at which to read it.
        """
        from pvi_dolfinx.methods.forms import stiffness  # The forms are built on this class.

        field = Field("diffusion", diffusion, "tensor")
        return stiffness(self.for_diffusion(field, None), field, t)

    def mass_matrix(self, capacity: object = 1.0, t: float = 0.0) -> sp.csr_array:
        """Return ∫ c Π_D e_j Π_D e_i over this rank's cells, with no conditions. Collective.

        Args:
            capacity: c, as any scalar datum that does not depend on u.
            t: The time at which to read it.
        """
        from pvi_dolfinx.methods.forms import mass

        return mass(self, Field("capacity", capacity), t)

    def prepare(self) -> None:
        """Make what steps need, so that reading a step needs no communication. Collective."""
        if not hasattr(self, "weights"):
            weights, bulk = np.zeros((2, self.layout.size))
            for points, w in self.body_quadrature(
                self.degree + self.gradient_degree, gradient=False
            ):
                values = self.function(points)
                add_transposed(weights, values, w.ravel())
                add_transposed(bulk, abs(values), w.ravel())
            weights, bulk = self.layout.combine(weights), self.layout.combine(bulk)
            self.weights = np.where(abs(weights) > 1e-10 * bulk, weights, 0)  # as at P2's vertices
            self._blank = dolfinx.fem.Function(self.space)  # to copy; a new one would communicate

    def as_function(self, values: Array, name: str) -> dolfinx.fem.Function:
        """A vector of unknowns as a new DOLFINx Function."""
        result = self._blank.copy()
        result.x.array[:], result.name = values[self.shown], name
        return result


class Nodes:
    """The places of some unknowns, at which data are sampled."""

    def __init__(self, method: GradientDiscretisation, chosen: Array) -> None:
        self.method, self.chosen = method, chosen
        self.unknowns = np.flatnonzero(chosen[: method.layout.owned])

    def __call__(self, field: Field, t: float, fill: float = 0.0) -> Array:
        """A vector over all unknowns, with `fill` at those not chosen. Collective."""
        return self.sampled(field, t, fill)

    def sampled(self, field: Field, t: float, fill: float = 0.0) -> Array:
        """The values at the places, from which a subclass may go on to other coefficients.

        Where the datum jumps, a bound takes its tightest value and anything else its mean.
        """
        layout = self.method.layout
        result = np.full(layout.size, fill)
        if field.datum.pointwise:
            result[self.unknowns] = field(self._points, t)
            return layout.forward(result)
        unknowns, points = self.sides
        values = field(points, t)
        if fold := {"lower bound": np.maximum, "upper bound": np.minimum}.get(field.kind):
            fold.at(result, unknowns, values)
            return layout.combine(result, fold)
        return layout.mean(unknowns, values, fill)

    def points(self, field: Field) -> Points:
        """Where it reads this field."""
        return self._points if field.datum.pointwise else self.sides[1]

    @cached_property
    def _points(self) -> Points:
        unused = np.zeros(len(self.unknowns), dtype=np.int32)
        return Points(self.method.mesh, self.method.x[self.unknowns], unused)

    @cached_property
    def sides(self) -> tuple[Array, Points]:
        """Each chosen unknown once for each host that it touches, and its place seen from there."""
        unknowns, hosts = self.method.neighbourhood()
        unknowns, hosts = unknowns[self.chosen[unknowns]], hosts[self.chosen[unknowns]]
        return unknowns, Points(self.method.mesh, self.method.x[unknowns], hosts)


def rows(columns: Array, values: Array, width: int) -> sp.csr_array:
    """A sparse matrix from dense tables of the columns and the values in each row."""
    count, per_row = columns.shape
    starts = np.arange(count + 1, dtype=np.int32) * np.int32(per_row)
    return sp.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, width))


def add_transposed(result: Array, matrix: sp.csr_array, values: Array) -> None:
    """result += matrixᵀ values, at a cost that does not grow with the length of `result`."""
    assert len(values) == matrix.shape[0] and len(result) >= matrix.shape[1]
    pattern = ints(matrix.indptr, matrix.indices)
    patterns.kernels().add_transposed(len(values), *pattern, *doubles(matrix.data, values), result)


def gradient_kernels(dim: int) -> Library:
    """The functions of `kernels.h`."""
    return load_for_dimension(__file__, "kernels", dim)
