"""Interval arithmetic: bounds on a formula over many boxes of its variables at once.

Rounding is monotone, so bounds that are worked out by the formula's own floating-point operations
enclose its computed values, with no outward rounding. NaN bounds mean that it is undefined in the
whole box, and infinite ones stand for a box in which it is undefined in part.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from pvi_dolfinx.problem.formulas.expression import AXES, CHAIN, OPERATIONS, Lookup, Node
from pvi_dolfinx.support.arrays import Array

Interval = tuple[Any, Any]  # lower and upper bounds, as numbers or arrays
_ANYTHING = (-np.inf, np.inf)
_MONOTONE = (
    *("exp", "log", "log10", "log2", "sqrt", "asin", "acos", "atan", "sinh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "floor", "ceil", "sign"),
)


def enclose(tape: Iterable[Node], variables: Mapping[str, Interval]) -> dict[Node, Interval]:
    """Return bounds on every node of a tape. A variable that is not given may have any value."""
    known: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in tape:
            args = [known[a] for a in node.args]
            if isinstance(node.op, float):
                known[node] = (np.float64(node.op),) * 2
            elif isinstance(node.op, Lookup):
                known[node] = node.op.enclose(*args)
            elif not args:
                known[node] = variables.get(node.op, _ANYTHING)
            elif node.op == "*" and node.args[0] is node.args[1]:
                low, high = _modulus(args[0])
                known[node] = low * low, high * high
            else:
                known[node] = _RULES[node.op](*args)
    return known


def coordinates(lower: Array, upper: Array) -> dict[str, Interval]:
    """Return x, y and z in boxes with corners of shape (..., d). Absent axes are at 0."""
    absent = (np.float64(0), np.float64(0))
    dim = lower.shape[-1]
    return {a: (lower[..., i], upper[..., i]) if i < dim else absent for i, a in enumerate(AXES)}


def _hull(*values: Any) -> Interval:
    """Return the least and greatest of the values that are defined."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _unless(unbounded: Any, bounds: Interval) -> Interval:
    return np.where(unbounded, -np.inf, bounds[0]), np.where(unbounded, np.inf, bounds[1])


def _monotone(name: str) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        first, last = map(OPERATIONS[name].apply, a)
        partly_defined = np.isnan(first) != np.isnan(last)
        if name in ("asin", "acos", "atanh"):
            partly_defined |= (a[0] < -1) & (a[1] > 1)
        return _unless(partly_defined, _hull(first, last))

    return rule


def _modulus(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _holds(a: Interval, phase: float, period: float) -> Any:
    """Return whether `a` holds phase + k·period for a whole k."""
    return np.floor((a[1] - phase) / period) > np.floor((a[0] - phase) / period)


def _wave(function: np.ufunc, crest: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        low, high = _hull(function(a[0]), function(a[1]))
        return (
            np.where(_holds(a, crest + np.pi, 2 * np.pi), -1.0, low),
            np.where(_holds(a, crest, 2 * np.pi), 1.0, high),
        )

    return rule


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    corners = _hull(*(np.divide(p, q) for p in a for q in b))
    return _unless((b[0] < 0) & (b[1] >= 0), corners)


def _power(a: Interval, b: Interval) -> Interval:
    """Enclose a^b, which is monotone in each argument on either side of a = 0."""
    nearest_zero = np.clip(0.0, *a)
    corners = _hull(*(np.power(p, q) for p in (*a, nearest_zero) for q in b))
    whole = (b[0] == b[1]) & (np.floor(b[0]) == b[0])
    crosses = (a[0] < 0) & (a[1] >= 0)
    odd_pole = (b[0] < 0) & (b[0] % 2 != 0)
    return _unless((crosses & (~whole | odd_pole)) | ((a[0] < 0) & (b[0] != b[1])), corners)


def _angle(a: Interval, b: Interval) -> Interval:
    low, high = _hull(*(np.atan2(p, q) for p in a for q in b))
    on_cut = (a[0] < 0) & (a[1] >= 0) & (b[0] <= 0)
    return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high)


def _verdict(surely: Any, possibly: Any) -> Interval:
    return surely * 1.0, possibly * 1.0


def _equal(a: Interval, b: Interval) -> Interval:
    return _verdict((a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (a[1] >= b[0]))


def _negation(a: Interval) -> Interval:
    return _equal(a, (0.0, 0.0))


def _complement(verdict: Interval) -> Interval:
    return 1 - verdict[1], 1 - verdict[0]


def _truth(a: Interval) -> Interval:
    return _complement(_negation(a))


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, possibly = _truth(condition)
    either = _hull(*a, *b)
    low, high = (np.where(surely, a[i], np.where(possibly, either[i], b[i])) for i in (0, 1))
    return low, high


def _increasing(function: Callable[..., Any]) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: (function(a[0], b[0]), function(a[1], b[1]))


_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _monotone(name) for name in _MONOTONE},
    "abs": _modulus,
    "cosh": lambda a: _hull(*map(np.cosh, _modulus(a))),
    "sin": _wave(np.sin, crest=np.pi / 2),
    "cos": _wave(np.cos, crest=0.0),
    "tan": lambda a: _unless(_holds(a, np.pi / 2, np.pi), _hull(*map(np.tan, a))),
    "atan2": _angle,
    "min": _increasing(np.minimum),
    "max": _increasing(np.maximum),
    "where": _choice,
    "+": _increasing(np.add),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": _product,
    CHAIN: _product,
    "/": _quotient,
    "^": _power,
    "<": lambda a, b: _verdict(a[1] < b[0], a[0] < b[1]),
    "<=": lambda a, b: _verdict(a[1] <= b[0], a[0] <= b[1]),
    ">": lambda a, b: _verdict(a[0] > b[1], a[1] > b[0]),
    ">=": lambda a, b: _verdict(a[0] >= b[1], a[1] >= b[0]),
    "==": _equal,
    "!=": lambda a, b: _complement(_equal(a, b)),
    "and": lambda a, b: _increasing(np.minimum)(_truth(a), _truth(b)),
    "or": lambda a, b: _increasing(np.maximum)(_truth(a), _truth(b)),
    "not": _negation,
}
