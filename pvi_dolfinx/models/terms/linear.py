"""The integrals of terms that are linear in u, each kept until its data change."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.methods.base import GradientDiscretisation, add_transposed
from pvi_dolfinx.methods.forms import Block, Form, scaled
from pvi_dolfinx.models.terms.base import Integral
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.problem.data.field import varies
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.term import Integrand, Operand, PointValues, Term
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total
from pvi_dolfinx.support.memo import Memo


class LinearIntegral(Integral):
    """An integral whose data do not depend on u."""

    def __init__(self, D: GradientDiscretisation, term: Term, place: Place) -> None:
        super().__init__(D, term, place)
        self._on_faces: Memo[PointValues] = Memo()

    def load(self, stencil: Stencil) -> Array | None:
        """Return what the term adds to the right-hand side. The caller must not change it."""
        return None

    def at_rest(self, points: Points, stencil: Stencil) -> PointValues:
        """Return the term's data at some points, with u = 0."""
        stencil = self.timing(stencil)
        data = {
            key: field.mean(points, stencil.times, stencil.weights)
            for key, field in self.term.data.items()
        }
        return PointValues.at_rest(data, len(points), self._D.mesh.dim)

    def inflow(self, u: Array, stencil: Stencil) -> Array:
        ((points, weights),) = self.place.rules()
        at = self._on_faces.get(self.stamp(stencil), lambda: self.at_rest(points, stencil))
        if "u" in self.term.operands:
            at = at._replace(u=self._trace @ u)
        if "u_t" in self.term.operands:
            at = at._replace(u_t=self._trace @ stencil.rate(u))
        if "grad_u" in self.term.operands:
            at = at._replace(grad_u=(self._D.gradient(points) @ u).reshape(points.x.shape))
        return -weights.ravel() * self.term.integrand(at)[0]

    @cached_property
    def _trace(self) -> sp.csr_array:
        return self.place.value(self.place.watched)


class LoadIntegral(LinearIntegral):
    """The integral of a term that does not read u at all."""

    def __init__(self, D: GradientDiscretisation, term: Term, place: Place) -> None:
        super().__init__(D, term, place)
        is_number = all(isinstance(f.datum, Formula) and f.datum.constant for f in self.fields)
        self._is_uniform = is_number and place.in_cells and not self.shape.has_flux
        keep = varies(*self.fields) and not self._is_uniform
        self._kept = list(self._blocks()) if keep else None
        self._load: Memo[Array] = Memo()

    def load(self, stencil: Stencil) -> Array:
        return self._load.get(self.stamp(stencil), lambda: self._integrate(stencil))

    def residual(self, u: Array, stencil: Stencil) -> Array:
        return -self.load(stencil)

    def _integrate(self, stencil: Stencil) -> Array:
        layout = self._D.layout
        result = np.zeros(layout.size)
        if self._is_uniform:
            value = np.sum(self.term.integrand(self.at_rest(self.place.watched[:1], stencil))[0])
            result[: layout.owned] = value * self._D.weights[: layout.owned]
            return np.negative(result, out=result)
        for points, tests in self._kept or self._blocks():
            integrand = self.term.integrand(self.at_rest(points, stencil))
            add_transposed(result, tests, self._rows(integrand, len(points)).ravel())
        return np.negative(result, out=result)

    def _blocks(self) -> Iterator[tuple[Points, sp.csr_array]]:
        """Yield the points of each block, with the test functions there times the weights."""
        needs_cells = not all(field.datum.pointwise for field in self.fields)
        for points, weights in self.place.rules():
            tests = self._test(points)
            rows_each = tests.shape[0] // max(len(points), 1)
            if self.place.in_cells and not needs_cells:  # That saves memory, if they are kept.
                points = Points(points.mesh, points.x, np.broadcast_to(np.intc(0), len(points)))
            yield points, scaled(tests, np.repeat(weights.ravel(), rows_each))


class MatrixIntegral(LinearIntegral):
    """The integral of an affine term: factor · matrix · u − load, on a pattern that stays fixed."""

    def __init__(
        self, D: GradientDiscretisation, term: Term, place: Place, form: Form | None = None
    ) -> None:
        """`form` takes the place of the reconstructions of `place`, if it is given."""
        super().__init__(D, term, place)
        shape = self.shape
        has_values = shape.reads_value or shape.has_value
        has_gradients = shape.reads_gradient or shape.has_flux
        degree = D.degree * has_values + D.gradient_degree * has_gradients
        self._form = form or Form(
            D.layout.size,
            place.rules,
            self._test,
            self._trial,
            piecewise_constant=place.in_cells and degree == 0,
            keep=varies(*self.fields),
        )
        self._is_storage = "u_t" in term.operands
        self._assembled: Memo[tuple[sp.csr_array, Array | None]] = Memo()
        self._column_sums: Memo[Array] = Memo()
        self._has_load = True  # until an assembly shows otherwise

    @property
    def is_symmetric(self) -> bool:
        return self.term.is_symmetric

    def factor(self, stencil: Stencil) -> float:
        """Return the factor of the matrix in a step."""
        return stencil.alpha if self._is_storage else 1.0

    def matrix(self, stencil: Stencil) -> sp.csr_array:
        return self._parts(stencil)[0]

    def load(self, stencil: Stencil) -> Array | None:
        if not (self._is_storage or self._has_load or varies(*self.fields)):
            return None
        matrix, load = self._parts(stencil)
        if not (self._is_storage and stencil.dt):
            return load
        stored = matrix @ stencil.history
        return stored if load is None else stored + load

    def residual(self, u: Array, stencil: Stencil) -> Array:
        result = self.factor(stencil) * (self.matrix(stencil) @ u)
        load = self.load(stencil)
        return result if load is None else result - load

    def net(self, u: Array, stencil: Stencil) -> Array:
        result = self.column_sums(stencil) * (stencil.rate(u) if self._is_storage else u)
        load = self._parts(stencil)[1] if self._has_load else None
        return result if load is None else result - load * self._constant

    def stored(self, u: Array, stencil: Stencil) -> float:
        return float(np.einsum("i,i", self.column_sums(stencil), u)) if self._is_storage else 0.0

    def column_sums(self, stencil: Stencil) -> Array:
        """Return ∫ q₀ for each basis function as u. It is kept when the matrix is freed."""
        return self._column_sums.get(
            self.stamp(stencil), lambda: self._constant @ self.matrix(stencil)
        )

    def slope(self, points: Points, stencil: Stencil, wrt: Operand) -> Integrand:
        """Return the derivative of the integrand at any points."""
        return Integrand(*self.term.derivative(self.at_rest(points, stencil), wrt))

    def release(self, stencil: Stencil) -> None:
        """Free the matrix, once it has gone into a step's matrix that will not change."""
        if not (self.is_local or self._is_storage or self._has_load):  # Those are needed again.
            if self.shape.has_value:
                self.column_sums(stencil)
            self._assembled.clear()

    def _elements(self, block: Block, at: PointValues, stencil: Stencil) -> Elements:
        """Return the element matrices of a block."""
        slopes = [Integrand(*self.term.derivative(at, wrt)) for wrt in self.term.operands]
        parts = [part for slope in slopes for part in slope if part is not None]
        is_square = self._test == self._trial
        if len(parts) == 1 and is_square and np.ndim(parts[0]):  # It is the coefficient already.
            return block.elements(parts[0])
        table = self._blank_slopes(len(at.u))
        for wrt, slope in zip(self.term.operands, slopes, strict=True):
            self._add_slope(table, slope, wrt)
        return block.elements(table)

    def _parts(self, stencil: Stencil) -> tuple[sp.csr_array, Array | None]:
        return self._assembled.get(self.stamp(stencil), lambda: self._assemble(stencil))

    def _assemble(self, stencil: Stencil) -> tuple[sp.csr_array, Array | None]:
        load = np.zeros(self._D.layout.size)

        def elements(blocks: Iterable[Block]) -> Iterator[Elements]:
            for block in blocks:
                at = self.at_rest(block.rule.points, stencil)
                offset = self._rows(self.term.integrand(at), len(at.u))
                if offset.any():
                    add_transposed(load, block.pairing.test, -block.weighted(offset).ravel())
                yield self._elements(block, at, stencil)

        matrix = self._form.sum(elements(self._form.blocks()))
        self._has_load = total(self._D.mesh.comm, load.any()) > 0
        return matrix, load if self._has_load else None
