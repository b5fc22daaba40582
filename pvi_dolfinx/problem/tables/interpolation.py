"""Measured values as functions that formulas can call, linear between their points."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.exceptions import InputError, place
from pvi_dolfinx.problem.formulas.expression import Lookup
from pvi_dolfinx.problem.formulas.intervals import Interval
from pvi_dolfinx.problem.formulas.pulses import extremes
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:  # these take a third of a second to import
    from scipy.interpolate import RegularGridInterpolator
    from scipy.spatial import Delaunay

MAX_ROWS = 10_000_000
MAX_ARGUMENTS = 4  # x, y, z and t
MAX_SCATTERED = {2: 2_000_000, 3: 200_000, 4: 20_000}  # by arguments: half a minute for Qhull
_ROUNDING = 1e-9  # An argument within this share of a table's extent from its edge is on the edge.
_UNLIKE_UNITS = 100  # Extents that differ by more than this factor are scaled before triangulating.


def table(name: str, rows: npt.ArrayLike) -> Lookup:
    """Return the function whose value is the last column, and whose arguments are the others."""
    numbers = _numbers(rows)
    points = numbers[:, :-1]
    values = numbers[:, -1]
    if (np.ptp(points, axis=0) == 0).any():
        column = np.ptp(points, axis=0).argmin() + 1
        raise InputError(f"column {column} has one value throughout. Remove it, or add rows.")
    if points.shape[1] == 1:
        return Series(name, *_in_order(points[:, 0], values))

    order = np.lexsort(points.T[::-1])
    points = points[order]
    values = values[order]
    repeated = np.concatenate([[False], (points[1:] == points[:-1]).all(axis=1)])
    if (clash := repeated & (values != np.roll(values, 1))).any():
        raise InputError(f"it has two values at {place(points[clash.argmax()])}. Keep one.")
    points = points[~repeated]
    values = values[~repeated]
    axes = [np.unique(column) for column in points.T]
    if prod(map(len, axes)) == len(points):
        return Grid(name, axes, values.reshape([len(axis) for axis in axes]))
    return Scattered(name, points, values)


class _Table(Lookup):
    def __init__(self, name: str, lower: npt.ArrayLike, upper: npt.ArrayLike) -> None:
        self.name = name
        self.lower = np.atleast_1d(lower)
        self.upper = np.atleast_1d(upper)
        self.arity = len(self.lower)

    def apply(self, *arguments: Any) -> Array:
        return self.evaluate(arguments, self._values)

    def partial(self, axis: int) -> Lookup:
        return _Derived(self, lambda points: self._slopes(points, axis))

    def extent(self) -> str:
        return " × ".join(
            f"[{a:.10g}, {b:.10g}]" for a, b in zip(self.lower, self.upper, strict=True)
        )

    def evaluate(self, arguments: tuple[Any, ...], compute: Callable[[Array], Array]) -> Array:
        """Apply `compute` at the points given by the arguments, with NaN outside the box."""
        stacked = np.stack(np.broadcast_arrays(*arguments), axis=-1)
        points = stacked.reshape(-1, self.arity)
        nearest = np.fmin(np.fmax(points, self.lower), self.upper)
        inside = (abs(points - nearest) <= _ROUNDING * (self.upper - self.lower)).all(axis=1)
        return np.where(inside, compute(nearest), np.nan).reshape(stacked.shape[:-1])

    @abstractmethod
    def _values(self, points: Array) -> Array: ...

    @abstractmethod
    def _slopes(self, points: Array, axis: int) -> Array: ...


class _Derived(Lookup):
    """A step function over a table, such as one of its slopes."""

    def __init__(self, source: _Table, compute: Callable[[Array], Array]) -> None:
        self.name = source.name
        self.arity = source.arity
        self._source = source
        self._compute = compute

    def apply(self, *arguments: Any) -> Array:
        return self._source.evaluate(arguments, self._compute)

    def partial(self, axis: int) -> Lookup:
        return _Derived(self._source, lambda points: np.zeros(len(points)))

    def extent(self) -> str:
        return self._source.extent()


class _Counter(_Derived):
    """A step function that counts how many of some sorted marks its argument has reached."""

    def __init__(self, source: _Table, marks: Array) -> None:
        super().__init__(source, lambda points: self.apply(points[:, 0]))
        self._marks = marks

    def apply(self, *arguments: Any) -> Array:
        return np.asarray(np.searchsorted(self._marks, arguments[0], side="right"), np.float64)

    def enclose(self, *arguments: Interval) -> Interval:
        low, high = map(self.apply, arguments[0])
        return low, high


class Series(_Table):
    """A function of one argument. At a repeated abscissa it jumps, and has the later value."""

    def __init__(self, name: str, abscissae: Array, values: Array) -> None:
        super().__init__(name, abscissae[0], abscissae[-1])
        self._x = np.ascontiguousarray(abscissae)
        self._y = np.ascontiguousarray(values)

    def enclose(self, *arguments: Interval) -> Interval:
        ends = np.array(np.broadcast_arrays(*arguments[0]))
        at_ends = np.interp(ends, self._x, self._y)
        first, beyond = np.searchsorted(self._x, ends.reshape(2, -1), side="right")
        between = extremes(self._y, np.minimum(first, len(self._x) - 1), np.maximum(beyond - 1, 0))
        at_knots = np.where(first < beyond, between, np.nan).reshape(ends.shape)
        return np.fmin(at_ends.min(axis=0), at_knots[0]), np.fmax(at_ends.max(axis=0), at_knots[1])

    def knots(self, axis: int) -> Array:
        return self._x

    def piece(self) -> Lookup | None:
        jumps = self._x[1:][np.diff(self._x) == 0]
        return _Counter(self, jumps) if len(jumps) else None

    def _values(self, points: Array) -> Array:
        return np.asarray(np.interp(points[:, 0], self._x, self._y))

    def _slopes(self, points: Array, axis: int) -> Array:
        i = _segments(self._x, points[:, 0])
        widths = self._x[i + 1] - self._x[i]
        return (self._y[i + 1] - self._y[i]) / np.where(widths > 0, widths, np.inf)


class Grid(_Table):
    """Values on a product of axes, interpolated linearly along each."""

    def __init__(self, name: str, axes: list[Array], values: Array) -> None:
        super().__init__(name, [axis[0] for axis in axes], [axis[-1] for axis in axes])
        self._axes = axes
        self._grid = values

    def enclose(self, *arguments: Interval) -> Interval:
        """Bound the value by each argument in turn, with the extremes over all the other axes."""
        pairs = list(zip(self._envelopes, arguments, strict=True))
        lows = [floor.enclose(argument)[0] for (floor, _), argument in pairs]
        highs = [ceiling.enclose(argument)[1] for (_, ceiling), argument in pairs]
        return reduce(np.maximum, lows), reduce(np.minimum, highs)

    def knots(self, axis: int) -> Array:
        return self._axes[axis]

    @cached_property
    def _envelopes(self) -> list[tuple[Series, Series]]:
        envelopes = []
        for k, axis in enumerate(self._axes):
            slabs = np.moveaxis(self._grid, k, 0).reshape(len(axis), -1)
            floor = Series(self.name, axis, slabs.min(axis=1))
            ceiling = Series(self.name, axis, slabs.max(axis=1))
            envelopes.append((floor, ceiling))
        return envelopes

    @cached_property
    def _interpolator(self) -> RegularGridInterpolator:
        from scipy.interpolate import RegularGridInterpolator

        return RegularGridInterpolator(self._axes, self._grid)

    def _values(self, points: Array) -> Array:
        return np.asarray(self._interpolator(points))

    def _slopes(self, points: Array, axis: int) -> Array:
        i = _segments(self._axes[axis], points[:, axis])
        behind = points.copy()
        behind[:, axis] = self._axes[axis][i]
        ahead = points.copy()
        ahead[:, axis] = self._axes[axis][i + 1]
        return (self._values(ahead) - self._values(behind)) / (ahead - behind)[:, axis]


class Scattered(_Table):
    """Values at any points, linear on the simplices of their Delaunay triangulation."""

    def __init__(self, name: str, points: Array, values: Array) -> None:
        super().__init__(name, points.min(axis=0), points.max(axis=0))
        if len(points) > MAX_SCATTERED[self.arity]:
            raise InputError(
                f"its points form no full grid, and a table with {self.arity} arguments may have "
                f"{MAX_SCATTERED[self.arity]} scattered points. Thin them out, or fill the grid."
            )
        extents = self.upper - self.lower
        self._scales = extents if extents.max() > _UNLIKE_UNITS * extents.min() else extents.max()
        self._points = (points - self.lower) / self._scales
        self._heights = values

    def enclose(self, *arguments: Interval) -> Interval:
        return self._heights.min(), self._heights.max()

    def extent(self) -> str:
        return f"the convex hull of its points, within {super().extent()}"

    @cached_property
    def _triangulation(self) -> Delaunay:
        from scipy.spatial import Delaunay, QhullError

        try:
            return Delaunay(self._points)
        except QhullError:
            raise InputError(
                f"the points of the table {self.name} lie on one line or plane. "
                "Remove a column, or add points off it."
            ) from None

    def _planes(self, points: Array) -> tuple[Array, Array]:
        """Return the value and the gradient at each point; NaN outside the hull."""
        mesh = self._triangulation
        scaled = (points - self.lower) / self._scales
        simplices = mesh.find_simplex(scaled, tol=_ROUNDING)
        maps = mesh.transform[simplices]
        corners = self._heights[mesh.simplices[simplices]]
        gradients = np.einsum("ni,nij->nj", corners[:, :-1] - corners[:, -1:], maps[:, :-1])
        gradients[simplices < 0] = np.nan
        values = corners[:, -1] + np.einsum("nj,nj->n", gradients, scaled - maps[:, -1])
        return values, gradients / self._scales

    def _values(self, points: Array) -> Array:
        return self._planes(points)[0]

    def _slopes(self, points: Array, axis: int) -> Array:
        return self._planes(points)[1][:, axis]


def _numbers(rows: npt.ArrayLike) -> Array:
    """Return the rows as floats, or refuse them if they cannot make a table."""
    try:
        given = np.asarray(rows)
        if given.dtype.names:  # a record for each row
            given = np.column_stack([given[name] for name in given.dtype.names])
        numbers = given.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError("it is no array of real numbers. Give a path, or equal rows.") from None
    if numbers.ndim != 2 or len(numbers) < 2 or not 2 <= numbers.shape[1] <= MAX_ARGUMENTS + 1:
        raise InputError(
            f"it has shape {numbers.shape}. Give two or more rows, each with 1 to {MAX_ARGUMENTS} "
            "arguments and then the value; a grid too has a row for each of its points."
        )
    if len(numbers) > MAX_ROWS:
        raise InputError(f"a table may have {MAX_ROWS} rows. Thin the data out.")
    if isinstance(rows, np.ma.MaskedArray) and rows.ndim == 2:
        numbers[np.ma.getmaskarray(rows)] = np.nan
    sound = np.isfinite(numbers).all(axis=1)
    if not sound.all():
        raise InputError(f"row {sound.argmin() + 1} has a missing or infinite value. Remove it.")
    return numbers


def _in_order(x: Array, y: Array) -> tuple[Array, Array]:
    """Sort a series by abscissa. Only a jump may repeat an abscissa."""
    if (np.diff(x) <= 0).all():
        x, y = x[::-1], y[::-1]
    was_sorted = (np.diff(x) >= 0).all()
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    fresh = np.concatenate([[True], (np.diff(x) != 0) | (np.diff(y) != 0)])
    x, y = x[fresh], y[fresh]
    doubtful = x[2:][x[2:] == x[:-2]] if was_sorted else x[1:][x[1:] == x[:-1]]
    if len(doubtful):
        raise InputError(
            f"it has several values at {doubtful[0]:.10g}. For a jump, sort the rows and give "
            "two there: the value before, and then the value after. Else keep one."
        )
    return x, y


def _segments(knots: Array, x: Array) -> Array:
    """Return the number of the interval between knots that holds each x."""
    return np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
