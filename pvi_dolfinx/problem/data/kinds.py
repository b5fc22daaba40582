"""The shapes and values that each kind of datum may have."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support.arrays import Array

Kind = Literal["scalar", "non-negative", "lower bound", "upper bound", "vector", "tensor"]
HUGE = 1e100  # The product of three such values is still a float.
NO_BOUND = {"lower bound": -np.inf, "upper bound": np.inf}
# Rounding explains asymmetry or negativity up to this share of the largest entry.
_ROUNDING = 1e-10
_NOISE = 1e-15  # Negative values within this share of the greatest are round-off, as in Λ = x at 0.


def shaped(values: Array, kind: Kind, d: int) -> Array:
    """Reshape values to (n,), or (n, d) for a vector. A tensor stays (n,) or becomes (n, d, d).

    Components along absent axes, as on a DOLFINx mesh with gdim = 3, are dropped if they are
    zero; for a matrix, if they do not couple with the others.
    """
    n = len(values)
    shape = values.shape[1:]
    if kind == "vector":
        if n == 0 or (d == 1 and shape == ()):
            return values.reshape(n, d)
        if len(shape) == 1 and d <= shape[0] <= 3 and not values[:, d:].any():
            return values[:, :d]
    elif n == 0 or values.size == n:
        return values.reshape(n)
    elif kind == "tensor" and shape in ((d, d), (d * d,)):
        return values.reshape(n, d, d)
    elif kind == "tensor" and shape == (3, 3):
        coupled = values[:, :d, d:].any() or values[:, d:, :d].any()
        if not coupled:
            return values[:, :d, :d]
    wanted = {"vector": f"{d} components", "tensor": f"a scalar or a {d}×{d} matrix"}
    raise InputError(
        f"it has shape {shape}, but the mesh is {d}D. Give {wanted.get(kind, 'a scalar')}."
    )


def first_fault(values: Array, kind: Kind) -> tuple[int, str] | None:
    """Return the index of a point with an invalid value and a complaint about it, or None."""
    for bad, complaint in _faults(values, kind):
        if bad.any():
            return int(np.unravel_index(bad.argmax(), bad.shape)[0]), complaint
    return None


def are_valid(values: Array, kind: Kind) -> Array:
    """Return which points have a valid value, judging each by itself."""
    rows = tuple(range(1, values.ndim))
    valid = (abs(values) < HUGE).all(axis=rows)
    if kind in ("non-negative", "tensor") and values.ndim == 1:
        return valid & (values >= 0)
    if kind == "tensor":
        sizes = abs(values).max(axis=rows, keepdims=True, initial=0)
        for bad, _ in _tensor_faults(np.nan_to_num(values / np.where(sizes > 0, sizes, 1.0))):
            valid &= ~bad.any(axis=tuple(range(1, bad.ndim)))
    return valid


def _faults(values: Array, kind: Kind) -> Iterator[tuple[Array, str]]:
    if not abs(values.sum()) < HUGE:
        no_bound = values * NO_BOUND.get(kind, np.nan) > 0
        yield ~(abs(values) < HUGE) & ~no_bound, "is not finite, or is huge. Fix it there."
    if kind == "non-negative":
        yield _is_negative(values), "is negative. Make it positive or zero."
    if kind == "tensor":
        yield from _tensor_faults(values)


def _is_negative(values: Array) -> Array:
    negative = values < 0
    return values < -_NOISE * values.max() if negative.any() else negative


def _tensor_faults(values: Array) -> Iterator[tuple[Array, str]]:
    """Yield the faults of Λ. It is semidefinite up to rounding if Λ/max|Λᵢⱼ| + εI is definite."""
    fault = "is not symmetric positive definite or semidefinite."
    if values.ndim == 1:
        yield _is_negative(values), f"{fault} Make it positive or zero."
        return
    sizes = abs(values).max(axis=(1, 2), keepdims=True)
    sizes = np.maximum(sizes, _NOISE / _ROUNDING * sizes.max(initial=0))
    unit = values / np.where(sizes > 0, sizes, 1.0)
    yield abs(unit - unit.swapaxes(1, 2)) > _ROUNDING, f"{fault} Make it symmetric."
    # Gaussian elimination, whose pivots are positive just if the matrix is definite.
    rest = unit + _ROUNDING * np.eye(values.shape[1])
    while rest.shape[1]:
        pivots = rest[:, :1, :1]
        yield ~(pivots > 0), f"{fault} Make all its eigenvalues positive or zero."
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / pivots
