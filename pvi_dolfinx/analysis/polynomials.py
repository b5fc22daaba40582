"""Polynomials fitted by least squares to values on patches, many at a time.

Values at the unknowns have errors of order h², which on an irregular mesh change from one to the
next. Second derivatives on a patch of a few cells would not converge, while a wide patch blurs
what is sharp. So each patch is widened for as long as that makes its derivatives more certain.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.analysis.patches import Patch
from pvi_dolfinx.support.arrays import Array

_FEWEST_SAMPLES = 1.5  # With this many samples for each coefficient, the misfit means something.
_DOUBLINGS = 4  # On any mesh, the number of samples is doubled at least this often.
_SETBACK = 2  # A patch within this factor of the least uncertainty may only have met more noise.
_DEPENDENT = 1e-9  # A column that adds less than this mean square to earlier columns is dependent.


class Polynomials(NamedTuple):
    """One fitted polynomial for each of n patches.

    Attributes:
        coefficients: The coefficients of `monomials`.
        derivatives: The derivatives of the requested order, at the centre.
        uncertainties: How far the misfit could move the derivatives.
        degrees: The highest degree whose terms the samples all determine.
    """

    coefficients: Array
    derivatives: Array
    uncertainties: Array
    degrees: Array


class LeastSquares(NamedTuple):
    """The solutions of n problems with m columns.

    Attributes:
        coefficients: Of shape (n, m); 0 for a column that is not determined.
        covariance: σ² (AᵀA)⁻¹.
        misfit: σ, the standard deviation of the residual.
        determined: Which columns are independent of those before them.
    """

    coefficients: Array
    covariance: Array
    misfit: Array
    determined: Array


def patch_sizes(dim: int, degree: int, samples: float = 0) -> list[int]:
    """Return the patch sizes to try, which double up to `samples` for each coefficient."""
    doublings = int(np.log2(max(samples / _FEWEST_SAMPLES, 2**_DOUBLINGS)))
    smallest = _FEWEST_SAMPLES * len(exponents(dim, degree))
    return [int(np.ceil(smallest * 2**k)) for k in range(doublings + 1)]


def best_fit(patches: Sequence[Patch], values: Array, degree: int, order: int) -> Polynomials:
    """Return the most certain fit. A patch stops growing once its fit gets much less certain.

    Args:
        patches: The same centres, with more and more members.
        values: The value of each unknown.
        degree: The degree of the polynomial.
        order: The order of the derivatives that are wanted.
    """
    best = fit(patches[0], values, degree, order)
    growing = np.arange(len(best.uncertainties))
    for patch in patches[1:]:
        wider = fit(Patch(*(part[growing] for part in patch)), values, degree, order)
        better = (wider.degrees > best.degrees[growing]) | (best.degrees[growing] < order)
        better |= wider.uncertainties < best.uncertainties[growing]
        for kept, new in zip(best, wider, strict=True):
            kept[growing[better]] = new[better]
        hopeful = wider.uncertainties < _SETBACK * best.uncertainties[growing]
        growing = growing[better | hopeful | (best.degrees[growing] < degree)]
        if not len(growing):
            break
    return best


def fit(patch: Patch, values: Array, degree: int, order: int) -> Polynomials:
    """Fit a polynomial on each patch. Terms above `order` need samples to spare."""
    count, dim = patch.frame.shape[:2]
    terms = exponents(dim, degree)
    degrees = np.array([len(axes) for axes in terms])
    samples = patch.present.sum(axis=1)
    needed = _FEWEST_SAMPLES * np.searchsorted(degrees, degrees, side="right")
    used = (degrees <= order) | (samples[:, None] >= needed)
    A = monomials(patch.local, degree) * used[:, None]
    b = values[patch.members]
    solution = least_squares(A, b - b[:, :1], patch.present)
    solution.coefficients[:, 0] += b[:, 0]
    of_terms = _derivatives_of_monomials(patch.frame, terms, order)
    variance = (of_terms * (solution.covariance @ of_terms)).sum(axis=(1, 2))
    return Polynomials(
        coefficients=solution.coefficients,
        derivatives=(solution.coefficients[:, None] @ of_terms).reshape(count, *[dim] * order),
        # A misfit that is not noise does not average out, so the variance is scaled back up.
        uncertainties=np.sqrt(abs(variance) * samples),
        degrees=np.where(solution.determined, degree, degrees - 1).min(axis=1),
    )


def exponents(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Return the monomials up to a degree, lowest first, each as the tuple of its axes."""
    return [m for k in range(degree + 1) for m in combinations_with_replacement(range(dim), k)]


def monomials(local: Array, degree: int) -> Array:
    """Return the values of the monomials of `exponents`, along the last axis."""
    columns: dict[tuple[int, ...], Array] = {(): np.ones(local.shape[:-1])}
    for axes in exponents(local.shape[-1], degree)[1:]:
        columns[axes] = columns[axes[:-1]] * local[..., axes[-1]]
    return np.stack(list(columns.values()), axis=-1)


def _derivatives_of_monomials(frame: Array, terms: list[tuple[int, ...]], order: int) -> Array:
    """Return the x-derivatives of one order at the centre, of shape (n, terms, d^order)."""
    count, dim = frame.shape[:2]
    result = np.zeros((count, len(terms), dim**order))
    for k, term in enumerate(terms):
        for axes in permutations(term) if len(term) == order else ():
            product = np.ones((count, 1))
            for axis in axes:
                product = (product[:, :, None] * frame[:, axis, None]).reshape(count, -1)
            result[:, k] += product
    return result


def least_squares(A: Array, b: Array, present: Array) -> LeastSquares:
    """Minimise |A c − b| over the present rows, for entries of A of about size 1.

    AᵀA is inverted by the sweep operator, which can pass over a dependent column. So too few
    samples cost a polynomial its highest terms, and leave the lower ones as they should be.
    """
    A = A * present[..., None]
    b = (b * present)[..., None]
    counts = present.sum(axis=1)
    swept = A.mT @ A
    determined = np.zeros(swept.shape[:2], dtype=bool)
    sizes = np.maximum(np.einsum("nii->ni", swept), counts[:, None])
    for k in range(swept.shape[1]):
        column = swept[:, k].copy()
        determined[:, k] = column[:, k] > _DEPENDENT * sizes[:, k]
        reciprocal = determined[:, k] / np.where(determined[:, k], column[:, k], 1)
        scaled = column * reciprocal[:, None]
        swept -= column[:, :, None] * scaled[:, None]
        swept[:, k] = swept[:, :, k] = scaled
        swept[:, k, k] = -reciprocal
    coefficients = -swept @ (A.mT @ b)
    coefficients -= swept @ (A.mT @ (b - A @ coefficients))  # refined once, against round-off
    freedom = (counts - determined.sum(axis=1)).clip(1)
    variance = ((A @ coefficients - b) ** 2).sum(axis=(1, 2)) / freedom
    covariance = -swept * variance[:, None, None]
    return LeastSquares(coefficients[..., 0], covariance, np.sqrt(variance), determined)
