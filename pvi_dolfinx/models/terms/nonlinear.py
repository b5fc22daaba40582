"""The integrals of terms that are nonlinear in u, with their exact derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import Block, Form
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms.base import Integral
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.problem.data.datum import Limits, PointState
from pvi_dolfinx.problem.data.field import stamp
from pvi_dolfinx.problem.data.sampling import Sample, sample, steepened
from pvi_dolfinx.problem.term import Integrand, PointValues, Term
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest
from pvi_dolfinx.support.memo import Memo


class BlockValues(NamedTuple):
    """The unknown at the points of a block.

    Attributes:
        block: The block.
        at: The operands of the integrand, with no data yet.
        state: The unknown as the data read it: with its bounds, and with no gradient too flat.
        is_flat: Where that gradient had to be lengthened, if the data read it.
    """

    block: Block
    at: PointValues
    state: PointState
    is_flat: Array | None


class NonlinearIntegral(Integral):
    """An integral that is evaluated anew for each u.

    Attributes:
        form: Its blocks, with their reconstructions.
        has_strayed: Whether any u so far has left the domain of a datum.
    """

    def __init__(
        self, D: GradientDiscretisation, term: Term, place: Place, convex_set: ConvexSet
    ) -> None:
        super().__init__(D, term, place)
        self.form = Form(D.layout.size, place.rules, self._test, self._trial, keep=True)
        self.has_strayed = False
        self._convex_set = convex_set
        self._limits: Memo[list[Limits | None]] = Memo()

    def residual(self, u: Array, stencil: Stencil) -> Array:
        result = np.zeros(len(u))
        for values in self.values(u, stencil):
            weighted = values.block.weighted(self._integrand(values, stencil))
            result += values.block.pairing.test.T @ weighted.ravel()
        return result

    def inflow(self, u: Array, stencil: Stencil) -> Array:
        (values,) = self.values(u, stencil)
        return -values.block.weighted(self._integrand(values, stencil))[:, 0]

    def jacobian(self, u: Array, stencil: Stencil) -> sp.csr_array:
        """Return the derivative of the residual."""
        return self.form.sum(
            values.block.elements(self._slopes(values, stencil)[1])
            for values in self.values(u, stencil)
        )

    def zeros(self) -> sp.csr_array:
        """Return zeros on the pattern of the Jacobian."""
        return self.form.zeros()

    def check(self, u: Array, stencil: Stencil) -> None:
        """Refuse, or warn of, a doubtful solution of a step. By default none is."""

    def local_slopes(self, u: Array, stencil: Stencil) -> Iterator[tuple[Block, Array]]:
        """Yield ∂q₀/∂u at the points of each block."""
        for values in self.values(u, stencil) if self.shape.reads_value else ():
            yield values.block, self._slopes(values, stencil)[1][:, 0, 0]

    def values(self, u: Array, stencil: Stencil) -> list[BlockValues]:
        """Return the unknown at the points of each block."""
        blocks = list(self.form.blocks())
        operands = [self._operands(block, u, stencil) for block in blocks]
        gradients: list[tuple[Array | None, Array | None]] = [(None, None)] * len(blocks)
        if self._reads_data_gradient:
            sizes = np.array([abs(at.grad_u).max(initial=0) for at in operands])
            steepest = largest(self._D.mesh.comm, sizes)
            gradients = [steepened(at.grad_u, steepest) for at in operands]
        parts = zip(blocks, operands, gradients, self._limits_at(stencil.t), strict=True)
        return [
            BlockValues(block, at, PointState(at.u, gradient, limits), is_flat)
            for block, at, (gradient, is_flat), limits in parts
        ]

    def samples(
        self, values: BlockValues, stencil: Stencil, slopes: bool = False
    ) -> dict[str, Sample]:
        """Return the means of the data over the step, at the points of a block."""
        points, stencil, result = values.block.rule.points, self.timing(stencil), {}
        for key, field in self.term.data.items():
            if field.nonlinear:
                result[key] = sample(field, points, stencil.rule_for(field), values.state, slopes)
                self.has_strayed |= result[key].excursions is not None
            else:
                result[key] = Sample(field.mean(points, stencil.times, stencil.weights))
        return result

    def value_rows(self, block: Block) -> sp.csr_array:
        """Return the matrix from the unknowns to u at the points of a block."""
        return block.pairing.trial[:: 1 + self._D.mesh.dim * self.shape.reads_gradient]

    @property
    def _reads_data_gradient(self) -> bool:
        return any(field.uses_gradient for field in self.fields)

    def _limits_at(self, t: float) -> list[Limits | None]:
        convex_set, blocks = self._convex_set, self.form.blocks()
        if not any(field.uses_value for field in self.fields):
            return [None for _ in blocks]
        return self._limits.get(
            stamp(convex_set.fields, t),
            lambda: [convex_set.limits(block.rule.points, t) for block in blocks],
        )

    def _operands(self, block: Block, u: Array, stencil: Stencil) -> PointValues:
        count, shape = len(block.rule.points), self.shape
        at = PointValues.at_rest({}, count, self._D.mesh.dim)
        columns = shape.reads_value + self._D.mesh.dim * shape.reads_gradient
        if not columns:
            return at
        # With the points along the quickest axis, numpy's inner loops are long.
        table = np.asfortranarray((block.pairing.trial @ u).reshape(count, columns))
        if shape.reads_value:
            at = at._replace(u=table[:, 0])
        if shape.reads_gradient:
            at = at._replace(grad_u=table[:, shape.reads_value :])
        if "u_t" in self.term.operands:
            at = at._replace(u_t=(block.pairing.trial @ stencil.rate(u))[::columns])
        return at

    def _integrand(self, values: BlockValues, stencil: Stencil) -> Array:
        data = {key: each.values for key, each in self.samples(values, stencil).items()}
        return self._rows(self.term.integrand(values.at._replace(data=data)), len(values.at.u))

    def _slopes(self, values: BlockValues, stencil: Stencil) -> tuple[PointValues, Array]:
        """Return the values at the points, and the integrand's derivative in the trial rows."""
        samples = self.samples(values, stencil, slopes=True)
        at = values.at._replace(data={key: each.values for key, each in samples.items()})
        count = len(at.u)
        table = self._blank_slopes(count)
        for wrt in self.term.operands:
            factor = stencil.alpha if wrt == "u_t" else 1.0
            self._add_slope(table, Integrand(*self.term.derivative(at, wrt)), wrt, factor)

        def integrand_with(key: str, datum: Array) -> Array:
            return self._rows(self.term.integrand(at._replace(data={**at.data, key: datum})), count)

        # The integrand is affine in each datum, so the chain rule puts the slope in its place.
        for key, (datum, by_u, by_gradient, _) in samples.items():
            changes = [(0, by_u)] if by_u is not None and self.term.data[key].uses_value else []
            if by_gradient is not None and values.is_flat is not None:
                by_axis = np.moveaxis((by_gradient.T * ~values.is_flat).T, -1, 0)
                changes += enumerate(by_axis, start=self.shape.reads_value)
            rest = integrand_with(key, np.zeros_like(datum)) if changes else np.zeros(1)
            for column, change in changes:
                table[:, :, column] += integrand_with(key, change)
            if rest.any():
                table[:, :, [column for column, _ in changes]] -= rest[:, :, None]
        return at, table
