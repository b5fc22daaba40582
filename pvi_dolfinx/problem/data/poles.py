"""The poles of a datum between two values of u, which Newton's method must not cross.

Beyond a pole, such as that of u/(u + K) at −K, lies a branch with solutions of no meaning.
All functions are collective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import Datum, PointState
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.data.kinds import HUGE
from pvi_dolfinx.problem.formulas.intervals import enclose
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce, total

_SURELY_BOUNDED = 1e6  # A part that grows beyond this may be a pole that is barely smoothed.
_NEARLY_LINEAR = 1e-3  # of its change: a datum that bends less on the way has no pole in sight
_PARTS = 8  # Each level of the search cuts a bracket into these, and keeps three of them.
_LEVELS = 29  # They narrow a bracket to (3/8)²⁹, which is about 1e-12.
_PEAKED = 3  # times the median: the slopes of a smooth function stray up to 1.75 times as far
_NOISE = 1e-13  # of a datum's size: a smaller difference is round-off
_DISTANCES = 1e-9 * np.array(
    [1, 10, 100]
)  # of the way: where the growth towards a pole is measured
# Over those distances, the differences of 1/x grow tenfold. The singularity of 1/√x, whose
# differences grow only threefold, is integrable, and a solution may pass through it.
_GROWTH = 6

Reader = Callable[[Array, Array], Array]  # from rows of points and a table of u to their values


def first_poles(datum: Datum, points: Points, t: float, start: PointState, end: Array) -> Array:
    """Return for each point the u of a pole on the way from `start.u` to `end`, or else NaN."""
    result = np.full(len(points), np.nan)
    read = _reader(datum, points, t, start)
    both = np.concatenate([start.u, end])
    ends = [-both.min(initial=np.inf), both.max(initial=-np.inf)]
    depth, top = reduce(points.mesh.comm, ends, MPI.MAX)
    for part in datum.singular_parts():
        if _is_bounded(part, -depth, top):
            continue
        try:
            rows, places = _peaks(points, _reader(part, points, t, start), start.u, end)
            back = start.u[rows] - end[rows]
            # A datum such as exp(−1/u) blows up on one side only. What lies behind is no matter.
            is_ahead = abs(places - start.u[rows]) > _DISTANCES[-1] * abs(back)
            is_pole = _blows_up(read, rows, places, back) & is_ahead
            is_pole |= _blows_up(read, rows, places, -back)
        except StateError:  # A callable that fails there stops the step by itself.
            continue
        result[rows[is_pole]] = places[is_pole]
        end = np.where(np.isnan(result), end, result)
    return result


def _is_bounded(part: Datum, low: float, high: float) -> bool:
    """Return True if interval arithmetic shows that a formula has no pole for u in this range."""
    if not isinstance(part, Formula):
        return False
    bounds = enclose(part.root.tape, {"u": (np.float64(low), np.float64(high))})[part.root]
    return bool((np.abs(bounds) < _SURELY_BOUNDED).all())


def _reader(datum: Datum, points: Points, t: float, start: PointState) -> Reader:
    def read(rows: Array, u: Array) -> Array:
        """Return the sum of the datum's components, with 0 where it has no value."""
        repeated = np.repeat(rows, u.shape[1])
        state = start.at(repeated)._replace(u=u.ravel(), strict=False).within_limits()
        with np.errstate(all="ignore"):
            values = datum(points[repeated], t, state)
            values = values.sum(axis=tuple(range(1, values.ndim))).reshape(u.shape)
        return np.nan_to_num(values).clip(-HUGE, HUGE)

    return read


def _peaks(points: Points, read: Reader, first: Array, last: Array) -> tuple[Array, Array]:
    """Return the rows at which the slope keeps a peak on ever finer scales, and its places."""
    rows = np.flatnonzero(first != last)
    first, last = first[rows], last[rows]
    a, m, b = read(rows, np.linspace(first, last, 3, axis=1)).T
    kept = abs(a - 2 * m + b) > _NEARLY_LINEAR * abs(b - a) + _NOISE * abs(m)
    for _ in range(_LEVELS):
        rows, first, last = rows[kept], first[kept], last[kept]
        if not total(points.mesh.comm, len(rows)):
            return rows, first
        u = np.linspace(first, last, _PARTS + 1, axis=1)
        values = read(rows, u)
        rises = np.diff(values)
        strays = abs(rises - np.median(rises, axis=1, keepdims=True))
        least = _PEAKED * np.median(strays, axis=1) + _NOISE * abs(values).max(axis=1)
        kept = strays.max(axis=1) > least
        peak, each = strays.argmax(axis=1), np.arange(len(rows))
        first, last = u[each, (peak - 1).clip(min=0)], u[each, (peak + 2).clip(max=_PARTS)]
    return rows[kept], (first + last)[kept] / 2


def _blows_up(read: Reader, rows: Array, places: Array, back: Array) -> Array:
    """Return where the datum grows like a pole towards the places. A kink or a jump does not."""
    reach = np.copysign(np.maximum(abs(back), 1e-3 * abs(places)), back)  # well above round-off
    near, middle, far = read(rows, places[:, None] + reach[:, None] * _DISTANCES).T
    grows = abs(near - middle) > _GROWTH * abs(middle - far) + _NOISE * abs(near)
    return (grows & (abs(near) > abs(middle) / 2)) | (abs(near) >= HUGE)
