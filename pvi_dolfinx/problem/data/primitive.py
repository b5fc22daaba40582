"""Integrals of a datum over u, exact across its jumps and narrow peaks. All is collective.

The integral of a capacity is the storage, and that of a conductivity is Kirchhoff's transform.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import ByTag, PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.profile import Profile, is_formula_in_u
from pvi_dolfinx.problem.data.sampling import sample
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_ORDER = 5  # Gauss points in a panel
_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_NODES = np.append((_GAUSS + 1) / 2, [1e-12, 1 - 1e-12])  # on (0, 1); the last two test the fit
_FIT = np.linalg.inv(np.vander(_NODES[:_ORDER]))  # from values to coefficients, the highest first
_AT_ENDS = np.vander(_NODES[_ORDER:], _ORDER) @ _FIT
_TOLERANCE = 1e-11  # of the datum's size times the width of the first panel
_PARTS = 8  # that a panel is cut into, if its polynomial does not fit
_LEVELS = 14  # of such cuts, which bring a jump within the tolerance
_MOST_RAMPS = 5
_MOST_OPEN = 32  # parts of one panel that do not fit. More show noise, which no cut would mend.


class Panels(NamedTuple):
    """Intervals of u, each with the number of its point and the datum at its Gauss points."""

    rows: Array
    start: Array
    width: Array
    values: Array


class Table:
    """An integral over u as a piecewise polynomial. Nothing here is collective.

    Attributes:
        c: The coefficients in each panel, the highest first, as in SciPy's PPoly.
        x: The ends of the panels.
    """

    def __init__(self, c: Array, x: Array, origin: float) -> None:
        from scipy.interpolate import PPoly

        self.c, self.x, self._origin = c, x, origin
        self._polynomial = PPoly(c, x)
        changes = np.flatnonzero(np.diff(c[-2])) + 1
        self._ramps = []  # A datum with a few constant pieces needs no search for the panel.
        if len(changes) < _MOST_RAMPS and not c[:-2].any():
            ends = [-np.inf, *x[changes], np.inf]
            self._ramps = list(zip(ends, ends[1:], c[-2, [0, *changes]], strict=False))

    def __call__(self, u: Array) -> Array:
        if not self._ramps:
            return self._polynomial(u)
        parts = (
            slope * (u.clip(first, last) - min(max(self._origin, first), last))
            for first, last, slope in self._ramps
        )
        return sum(parts, np.zeros(()))

    def slope(self, u: Array) -> Array:
        """Return the datum itself."""
        if not self._ramps:
            return self._polynomial(u, 1)
        result = np.empty(u.shape)
        for first, _, slope in self._ramps:
            np.copyto(result, slope, where=~(u < first))
        return result

    def plus(self, constant: float) -> Table:
        """Return the table of the datum plus a constant."""
        c = self.c.copy()
        c[-2] += constant
        c[-1] += constant * (self.x[:-1] - self._origin)
        return Table(c, self.x, self._origin)


class Primitive:
    """The integral over u of a datum, at fixed x and t.

    A scalar that is one function of u in each material is tabulated once. Any other datum is
    integrated anew by an adaptive rule, which is cut at the knots of its profile.

    Attributes:
        profile: The datum's profile.
        tables: The integral from the profile's origin in each material, if it is tabulated.
        has_domain: Whether the datum has been found to have no value for some u.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.has_domain = False
        self._field = field = profile.field
        datum, fields = field.datum, []
        if isinstance(datum, ByTag) and all(map(is_formula_in_u, datum.parts)):
            fields = [Field(field.name, part, field.kind, nonlinear=True) for part in datum.parts]
            self._materials = datum.entries(profile.points.mesh)
        elif profile.is_uniform:
            origins = np.full(len(profile.points), profile.origin)
            is_tensor = self._read(field, profile.points, 0.0, origins).ndim > 1
            fields = [] if total(profile.points.mesh.comm, is_tensor) else [field]
        self.tables = [self._tabulated(each) for each in fields]

    def between(self, points: Points, t: float, start: Array, end: Array) -> Array:
        """Return the integral from `start` to `end` at each point."""
        if len(self.tables) == 1:
            return self.tables[0](end) - self.tables[0](start)
        result = np.zeros(len(points))
        if self.tables:
            materials = self._materials[points.cells]
            for k, table in enumerate(self.tables):
                inside = materials == k
                result[inside] = table(end[inside]) - table(start[inside])
            return result
        panels = _cut(np.minimum(start, end), np.maximum(start, end), self.profile.knots)
        for rows, _, width, values in self._resolved(self._field, points, t, *panels):
            if values.ndim > result.ndim + 1:  # The datum is a tensor.
                result = np.zeros((len(points), *values.shape[2:]))
            if len(rows):
                signed = width * np.sign(end - start)[rows] / 2
                np.add.at(result, rows, np.einsum("p,q,pq...->p...", signed, _WEIGHTS, values))
        return result

    def slope(self, points: Points, t: float, u: Array) -> Array:
        """Return the datum itself."""
        if len(self.tables) == 1:
            return self.tables[0].slope(u)
        return self._read(self._field, points, t, u)

    def _read(self, field: Field, points: Points, t: float, u: Array) -> Array:
        result = sample(field, points, [(t, 1.0)], PointState(u))
        self.has_domain |= result.excursions is not None
        return result.values

    def _resolved(
        self, field: Field, points: Points, t: float, rows: Array, start: Array, width: Array
    ) -> Iterator[Panels]:
        """Yield the given panels, cut until the datum is a polynomial on each part."""
        parents, allowed = np.arange(len(rows)), np.zeros(len(rows))
        for level in range(_LEVELS):
            u = start[:, None] + width[:, None] * _NODES
            values = self._read(field, points[np.repeat(rows, len(_NODES))], t, u.ravel())
            values = values.reshape(*u.shape, *values.shape[1:])
            inner, axes = values[:, :_ORDER], tuple(range(1, values.ndim))
            misses = abs(np.einsum("eq,pq...->pe...", _AT_ENDS, inner) - values[:, _ORDER:])
            if not level:
                allowed = _TOLERANCE * abs(values).max(axis=axes) * width
            is_open = misses.max(axis=axes) * width > allowed[parents]
            is_open &= (width > 1e-13 * abs(start)) & (level < _LEVELS - 1)
            is_open &= np.bincount(parents, is_open)[parents] <= _MOST_OPEN
            yield Panels(rows[~is_open], start[~is_open], width[~is_open], inner[~is_open])
            if not total(points.mesh.comm, is_open.any()):
                return
            start = (start[:, None] + width[:, None] * np.arange(_PARTS) / _PARTS)[is_open].ravel()
            rows, parents, width = (
                np.repeat(array[is_open], _PARTS) for array in (rows, parents, width / _PARTS)
            )

    def _tabulated(self, field: Field) -> Table:
        """Return the integral from the origin as a piecewise polynomial, the same on all ranks."""
        profile, comm = self.profile, self.profile.points.mesh.comm
        knots = np.union1d(profile.ladder, profile.knots)
        reader = largest(comm, np.array([comm.rank * (len(profile.points) > 0)]))
        given = slice(None if comm.rank == reader else 0)
        rows = np.zeros(len(knots) - 1, dtype=int)[given]
        found = self._resolved(
            field, profile.points, 0.0, rows, knots[:-1][given], np.diff(knots)[given]
        )
        _, start, _, values = comm.bcast(
            [*map(np.concatenate, zip(*found, strict=True))], int(reader)
        )

        start, order = np.unique(start, return_index=True)
        is_wide = np.diff(start, append=knots[-1]) > 1e-13 * abs(start)  # Else it holds a jump.
        start, values = start[is_wide], values[order[is_wide]]
        is_flat = np.ptp(values, axis=1) == 0
        repeats = np.append(False, is_flat[1:] & is_flat[:-1] & (np.diff(values[:, 0]) == 0))
        # A polynomial is centred on its panel's start, which must not lie far below u.
        kept = ~repeats | (start == profile.origin) | (np.frexp(start)[0] == -0.5)
        ends, values = np.append(start[kept], knots[-1]), values[kept]
        widths, powers = np.diff(ends), np.arange(_ORDER - 1, -1, -1)[:, None]
        coefficients = _FIT @ (values - values[:, :1]).T  # A constant stays exactly that.
        coefficients[-1] += values[:, 0]
        # The sums run outwards from the origin, so that large values of u cost small ones nothing.
        gains = widths * (coefficients / (powers + 1)).sum(axis=0)
        middle = np.searchsorted(ends, profile.origin)
        levels = [-np.cumsum(gains[:middle][::-1])[::-1], np.zeros(1), np.cumsum(gains[middle:-1])]
        coefficients /= (powers + 1) * widths**powers
        return Table(
            np.vstack([coefficients, np.hstack(levels)[: len(widths)]]), ends, profile.origin
        )


def _cut(low: Array, high: Array, knots: Array) -> tuple[Array, Array, Array]:
    """Return the row, the start and the width of each part of the intervals between knots."""
    first = np.searchsorted(knots, low, side="right")
    counts = np.where(high > low, np.searchsorted(knots, high) - first + 1, 0)
    rows = np.repeat(np.arange(len(low)), counts)
    pieces = first[rows] + np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    start = np.maximum(low[rows], padded[pieces])
    return rows, start, np.minimum(high[rows], padded[pieces + 1]) - start
