"""The bilinear forms of the gradient scheme, for any method. All are collective.

A matrix here holds the contributions of this rank's cells alone, over owned and ghost unknowns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, Quadrature, cell_centres
from pvi_dolfinx.methods.assembly.elements import Elements, Pairing, summed
from pvi_dolfinx.methods.assembly.patterns import pattern_of, unmarked
from pvi_dolfinx.methods.base import GradientDiscretisation, add_transposed
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.communicators import total

DATA_DEGREE = 2  # of the rule for data that are not constant on cells
Reconstruction = Callable[[Points], sp.csr_array]


class Block(NamedTuple):
    """A block of a quadrature, and the reconstructions at its points or at one of each piece."""

    rule: Quadrature
    pairing: Pairing

    def weighted(self, values: Array) -> Array:
        """Values at the points times their weights, summed over each piece if it has one row."""
        w = self.rule.weights
        values = values.reshape(*w.shape, *values.shape[1:])
        if self.pairing.first_points[-1] == w.size:
            return (values * w.reshape(*w.shape, *[1] * (values.ndim - 2))).reshape(
                w.size, *values.shape[2:]
            )
        return np.einsum("pq...,pq->p...", values, w)

    def elements(self, coefficient: Array) -> Elements:
        """∫ test · coefficient trial over each element, from values at the points."""
        return Elements(self.pairing.unknowns, self.pairing.integrate(self.weighted(coefficient)))


class Form:
    """∫ test(v) · c trial(u), for any coefficient c, always on one sparsity pattern.

    Args:
        size: The number of local unknowns.
        rules: Gives the quadrature, in blocks.
        test: The reconstruction of v.
        trial: That of u.
        piecewise_constant: Whether both are constant on each piece of the quadrature.
        keep: Keep the reconstructions, for a coefficient that changes.
    """

    def __init__(
        self,
        size: int,
        rules: Callable[[], Iterable[Quadrature]],
        test: Reconstruction,
        trial: Reconstruction,
        *,
        piecewise_constant: bool = False,
        keep: bool = False,
    ) -> None:
        self._size = size
        self._rules = rules
        self._test, self._trial = test, trial
        self._piecewise_constant = piecewise_constant
        self._kept = list(self._make_blocks()) if keep else None
        self._pattern: Ragged | None = None

    def blocks(self) -> Iterable[Block]:
        return self._make_blocks() if self._kept is None else self._kept

    def matrix(self, coefficient: Callable[[Points], Array]) -> sp.csr_array:
        """The matrix for c given at points, as numbers or as matrices (test rows, trial rows)."""
        return self.sum(block.elements(coefficient(block.rule.points)) for block in self.blocks())

    def zeros(self) -> sp.csr_array:
        """Its whole pattern, if it is kept."""
        blocks = (block.pairing.unknowns for block in self.blocks())
        return self.sum(
            Elements(rows, np.zeros((rows.sizes.astype(int) ** 2).sum())) for rows in blocks
        )

    def sum(self, elements: Iterable[Elements]) -> sp.csr_array:
        """The matrix of the elements of all `blocks`. Only a kept form keeps its zeros."""
        result = summed(elements, self._size, self._pattern)
        if self._kept is None:
            result.eliminate_zeros()
        else:
            self._pattern = pattern_of(result)
        return result

    def _make_blocks(self) -> Iterator[Block]:
        slots = unmarked(self._size)
        for rule in self._rules():
            points = rule.firsts if self._piecewise_constant else rule.points
            test = self._test(points)
            trial = test if self._trial == self._test else self._trial(points)
            yield Block(rule, Pairing(len(points), test, trial, slots))


Correction = Callable[[bool], Form]  # makes a form, given whether to keep it


def mass_form(D: GradientDiscretisation, density: Field | None, keep: bool = False) -> Form:
    """∫ c Π_D u Π_D v."""
    degree = 2 * D.degree + data_degree(density)
    return Form(
        D.layout.size,
        lambda: D.body_quadrature(degree, gradient=False),
        D.function,
        D.function,
        piecewise_constant=D.degree == 0,
        keep=keep,
    )


def stiffness_form(D: GradientDiscretisation, diffusion: Field, keep: bool = False) -> Form:
    """∫ Λ ∇_D u·∇_D v."""
    degree = 2 * D.gradient_degree + data_degree(diffusion)
    return Form(
        D.layout.size,
        lambda: D.form_quadrature(degree, function=False),
        D.gradient,
        D.gradient,
        piecewise_constant=D.gradient_degree == 0,
        keep=keep,
    )


def advection_form(D: GradientDiscretisation, velocity: Field, keep: bool = False) -> Form:
    """∫ (velocity·∇_D u) Π_D v."""
    degree = D.degree + D.gradient_degree + data_degree(velocity)
    return Form(
        D.layout.size,
        lambda: D.form_quadrature(degree, function=True),
        D.function,
        D.gradient,
        piecewise_constant=D.degree == D.gradient_degree == 0,
        keep=keep,
    )


def mass(D: GradientDiscretisation, density: Field | None = None, t: float = 0.0) -> sp.csr_array:
    return mass_form(D, density).matrix(lambda p: density(p, t) if density else np.ones(len(p)))


def stiffness(D: GradientDiscretisation, diffusion: Field, t: float = 0.0) -> sp.csr_array:
    return stiffness_form(D, diffusion).matrix(lambda points: diffusion(points, t))


def advection(D: GradientDiscretisation, velocity: Field, t: float) -> sp.csr_array:
    return advection_form(D, velocity).matrix(lambda points: velocity(points, t)[:, None])


def data_degree(field: Field | None) -> int:
    return 0 if field is None or field.datum.constant else DATA_DEGREE


def load_degree(D: GradientDiscretisation) -> int:
    """Return the degree of a load's rule. Elements of degree k need 2k − 2 for their order."""
    return max(DATA_DEGREE, 2 * D.degree - 2)


def load(D: GradientDiscretisation, field: Callable[[Points, float], Array], t: float) -> Array:
    """Return ∫ f Π_D v over this rank's cells."""
    result = np.zeros(D.layout.size)
    for points, w in D.body_quadrature(load_degree(D), gradient=False):
        add_transposed(result, D.function(points), w.ravel() * field(points, t))
    return result


def gradient_values(D: GradientDiscretisation, u: Array, points: Points, per_piece: int) -> Array:
    """∇_D u at the points of a quadrature, of shape (points, d)."""
    stride = per_piece if D.gradient_degree == 0 else 1
    return np.repeat((D.gradient(points[::stride]) @ u).reshape(-1, D.mesh.dim), stride, axis=0)


def vanishes_on(obstacle: Field | None, diffusion: Field, mesh: Mesh) -> bool:
    """Whether Λ is 0 somewhere for a sloping u that is on the obstacle, or else 0. Collective."""
    points = cell_centres(mesh)
    try:
        u = np.zeros(len(points)) if obstacle is None else obstacle(points, 0.0)
        tensors = diffusion.at(points, 0.0, np.where(np.isfinite(u), u, 0), np.ones_like(points.x))
    except InputError:  # such a u need never occur
        return False
    is_zero = ~tensors.any(axis=tuple(range(1, tensors.ndim)))
    return total(mesh.comm, is_zero.any()) > 0


def applied(tensors: Array, vectors: Array) -> Array:
    """Λ g at each point, for Λ as numbers or as matrices."""
    if tensors.ndim == 1:
        return tensors[:, None] * vectors
    return np.einsum("nij,nj->ni", tensors, vectors)


def scaled(matrix: sp.csr_array, factors: Array) -> sp.csr_array:
    """The matrix with each row multiplied by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
