"""A term on a gradient discretisation: its share of the residual of a step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import Reconstruction
from pvi_dolfinx.models.terms.places import Place, Shape
from pvi_dolfinx.problem.term import Integrand, Operand, Term
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array


class NodalJump(NamedTuple):
    """A jump of the force on each unknown, where that unknown passes a given value.

    Attributes:
        at: That value for each unknown.
        size: This rank's share of each jump.
        is_stored: Whether it is a jump of the storage, whose time derivative is the force.
        inflow: For a term on faces: from the share of the jump that each unknown has passed, to
            the face of each point of the rule and what the jump lets in there.
    """

    at: Array
    size: Array
    is_stored: bool
    inflow: Callable[[Array], tuple[Array, Array]] | None = None


class Integral(ABC):
    """The integral of a term over a place. All methods are collective.

    Its vectors and matrices hold the share of this rank's cells, over owned and ghost unknowns.

    Attributes:
        term: The term.
        place: Where it is integrated.
        shape: What its integrand reads and gives.
        fields: Its data.
        is_averaged: Whether its data are averaged over a step, and not read at the new time.
    """

    def __init__(self, D: GradientDiscretisation, term: Term, place: Place) -> None:
        self._D = D
        self.term = term
        self.place = place
        self.shape = shape = Shape.of(term, D.mesh.dim)
        self.fields = list(term.data.values())
        self.is_averaged = not term.operands
        self._test = _stacked(
            place.test, place.slope or D.gradient, shape.has_value, shape.has_flux
        )
        self._trial = _stacked(place.value, D.gradient, shape.reads_value, shape.reads_gradient)

    @property
    def is_local(self) -> bool:
        """Whether the term is a source or a sink, as opposed to storage or transport."""
        return not self.shape.has_flux and set(self.term.operands) <= {"u"}

    @property
    def is_diffusive(self) -> bool:
        """Whether the term has a flux that depends on the gradient."""
        return self.shape.has_flux and "grad_u" in self.term.operands

    @abstractmethod
    def residual(self, u: Array, stencil: Stencil) -> Array:
        """Return ∫ q₀ v + q₁·∇v for each basis function v."""

    @abstractmethod
    def inflow(self, u: Array, stencil: Stencil) -> Array:
        """Return what a term on faces lets in at each point of its rule."""

    def net(self, u: Array, stencil: Stencil) -> Array:
        """Return numbers that sum to ∫ q₀, and whose moduli sum to about ∫ |q₀|."""
        return self.residual(u, stencil) * self._constant

    def stored(self, u: Array, stencil: Stencil) -> float:
        """Return this rank's share of what the term is the time derivative of, less its jumps."""
        return 0.0

    def jumps(self, stencil: Stencil) -> list[NodalJump]:
        """Return the jumps in u that `residual` leaves out."""
        return []

    @cached_property
    def _constant(self) -> Array:
        return self._D.constant_function()

    def timing(self, stencil: Stencil) -> Stencil:
        """Return the stencil whose times the term's data are read at."""
        return stencil if self.is_averaged else stencil.unaveraged

    def stamp(self, stencil: Stencil) -> Hashable:
        """Return a key that changes whenever the means of the data over the step may."""
        return self.timing(stencil).stamp(self.fields)

    def _rows(self, integrand: Integrand, count: int) -> Array:
        """Return an integrand as a table, with a column for each row of the test functions."""
        value, flux = integrand
        if not self.shape.has_flux:
            return np.broadcast_to(value, count)[:, None]
        flux = np.broadcast_to(flux, (count, self._D.mesh.dim))
        if not self.shape.has_value:
            return flux
        return np.column_stack([np.broadcast_to(value, count), flux])

    def _add_slope(self, table: Array, slope: Integrand, wrt: Operand, factor: float = 1) -> None:
        """Add a derivative to a table of shape (points, test rows, trial rows), in place."""
        value, flux = slope
        fluxes = table[:, self.shape.has_value :]
        if wrt != "grad_u":
            if value is not None:
                table[:, 0, 0] += factor * value
            if flux is not None:
                fluxes[:, :, 0] += factor * flux
            return
        first = int(self.shape.reads_value)
        if value is not None:
            table[:, 0, first:] += factor * value
        if flux is not None and np.ndim(flux) > 1:
            fluxes[:, :, first:] += factor * flux
        elif flux is not None:
            for axis in range(self._D.mesh.dim):
                fluxes[:, axis, first + axis] += factor * flux

    def _blank_slopes(self, count: int) -> Array:
        """Return a table of zeros for `_add_slope`."""
        shape, d = self.shape, self._D.mesh.dim
        tests = shape.has_value + d * shape.has_flux
        return np.zeros((count, tests, shape.reads_value + d * shape.reads_gradient), order="F")


def _stacked(
    value: Reconstruction, gradient: Reconstruction, has_value: bool, has_gradient: bool
) -> Reconstruction:
    if has_value and has_gradient:
        return partial(_interleaved, value, gradient)
    return gradient if has_gradient else value


def _interleaved(first: Reconstruction, second: Reconstruction, points: Points) -> sp.csr_array:
    """Return for each point the rows of one reconstruction, and then those of the other."""
    matrices = [first(points), second(points)]
    ends = np.cumsum([matrix.shape[0] for matrix in matrices])
    numbers = np.split(np.arange(ends[-1]), ends[:-1])
    order = np.hstack([n.reshape(len(points), -1 if len(points) else 0) for n in numbers])
    return sp.vstack(matrices, format="csr")[order.ravel()]
