"""How a datum varies with u: where it jumps, peaks or vanishes. All functions are collective.

The datum is read at a few points of the mesh, for values of u of every size. That serves formulas,
tables, callables and UFL alike. A formula also tells where to look for its narrow features.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, cell_centres
from pvi_dolfinx.problem.data.datum import Composite, Datum, Limits, PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.data.kinds import are_valid, shaped
from pvi_dolfinx.problem.data.sampling import sample
from pvi_dolfinx.problem.formulas.expression import Lookup, Node, call
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_SIZES = 2.0 ** np.arange(-30, 40.01, 1 / 32)  # of u: from 1e-9 to 1e12, in steps of 2%
_LADDER = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])
# In kelvin, a step of 2% would hide a melting range from the search of a callable.
_KELVIN = np.arange(200, 400, 1 / 32)
_POINTS = 8  # that are read on each rank, besides one in each material
_HALVINGS = 64  # They narrow a step of the ladder to two neighbouring floats.
_KEPT_BY_A_JUMP = 0.6  # of the change over an interval, in one half of it; a line keeps 0.5
_LEAST_JUMP = 1e-4  # of the datum's size: a smaller one may be round-off, and does no harm
_BESIDE = 1e-9  # of u: this far from a jump, the datum still has its one-sided values
_MOST_FIXED_JUMPS = 6  # With more than these, the places of the jumps are taken to vary with x.
_DEEP = 1e-3  # of the walls on either side: the datum on a plateau
_STEEP = 100  # times that: the datum half a plateau's width beyond its ends
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SWITCHES = (*_COMPARISONS, "min", "max")


class Profile:
    """What is known of a datum as a function of u alone.

    Args:
        field: The datum, which must not depend on the gradient.
        mesh: The mesh.
        limits: Gives the bounds at some points. A callable is not searched beyond them.

    Attributes:
        field: The datum.
        points: The points at which it is read.
    """

    def __init__(
        self, field: Field, mesh: Mesh, limits: Callable[[Points], Limits | None] | None = None
    ) -> None:
        self.field = field
        self._centres = centres = cell_centres(mesh)
        cells = [np.linspace(0, len(centres) - 1, min(_POINTS, len(centres))).astype(int)]
        if not field.datum.pointwise:
            cells += [group.members[:1] for group in mesh.polytopes.cell_groups]
        self.points = centres[:1] if is_formula_in_u(field.datum) else centres[np.hstack(cells)]
        self._formulas = [leaf for leaf in _leaves(field.datum) if isinstance(leaf, Formula)]
        self._is_opaque = any(
            leaf.nonlinear and not isinstance(leaf, Formula) for leaf in _leaves(field.datum)
        )
        self._limits = limits(self.points) if limits and self._is_opaque else None

    @cached_property
    def ladder(self) -> Array:
        """The values of u at which the datum is read, in increasing order."""
        return np.unique(np.hstack([_LADDER, self._hints, _KELVIN if self._is_opaque else []]))

    @cached_property
    def knots(self) -> Array:
        """The few values of u at which an integral over u should be cut, in increasing order."""
        knots = [self._hints, self.jumps[:, 1]]
        if self._is_opaque:
            before, here, after = self._table[:, :-2], self._table[:, 1:-1], self._table[:, 2:]
            is_peak = (here > (1 + _LEAST_JUMP) * np.minimum(before, after)) & (
                here >= np.maximum(before, after)
            )
            knots += self.points.mesh.comm.allgather(self.ladder[1:-1][is_peak.any(axis=0)])
        return np.unique(np.hstack(knots))

    @cached_property
    def jumps(self) -> Array:
        """For each jump that was found, the values of u just below and just above it."""
        if not self._may_switch:
            return np.zeros((0, 2))
        comm, table = self.points.mesh.comm, self._table
        rows, steps = np.nonzero(abs(np.diff(table)) > 0)
        near_zero = np.nan_to_num(abs(table[:, abs(self.ladder) <= 1])).max(axis=1)
        ends = steps[:, None] + np.arange(2)
        u, values = self.ladder[ends], table[rows[:, None], ends]
        for _ in range(_HALVINGS):
            if not total(comm, len(rows)):
                return np.zeros((0, 2))
            each, change = np.arange(len(rows)), abs(np.diff(values)[:, 0])
            middle = u.mean(axis=1)
            there = self._read(rows, middle)
            replaced = abs(there[:, None] - values).argmin(axis=1)
            u[each, replaced], values[each, replaced] = middle, there
            size = np.maximum(abs(values).max(axis=1), near_zero[rows])
            least = np.maximum(_KEPT_BY_A_JUMP * change, _LEAST_JUMP * size)
            kept = abs(np.diff(values)[:, 0]) > least
            rows, u, values = rows[kept], u[kept], values[kept]
        # Beside a pole, or a root such as u^0.1, the datum goes on changing.
        reach = _BESIDE * np.maximum(abs(u[:, 0]), _SIZES[0])
        beside = self._read(rows, u[:, 1] + reach) - self._read(rows, u[:, 0] - reach)
        change = np.diff(values)[:, 0]
        is_jump = (beside / change > 0.9) & (beside / change < 2.1)  # sign(u) jumps twice at 0
        return np.unique(np.concatenate(comm.allgather(u[is_jump])), axis=0)

    @property
    def fixed_jumps(self) -> Array:
        """The `jumps`, or none if their places vary from point to point."""
        return self.jumps if len(self.jumps) <= _MOST_FIXED_JUMPS else self.jumps[:0]

    @cached_property
    def wall(self) -> float:
        """The height of the steep walls round an interval of u on which the datum all but vanishes.

        It is 0 if there is no such plateau. A power of u, which vanishes at one point,
        rises too gently to count.
        """
        found = 0.0
        for values in np.nan_to_num(self._table):
            walls = np.minimum(
                np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1]
            )
            floor = np.flatnonzero(values < _DEEP * walls)
            if len(floor) > 1:
                first, last = self.ladder[floor[[0, -1]]]
                beside = np.interp(
                    [first, last] + (last - first) * np.array([-0.5, 0.5]), self.ladder, values
                )
                if beside.min() > _STEEP * _DEEP * walls[floor].max():
                    found = max(found, beside.min())
        return largest(self.points.mesh.comm, np.array([found]))

    @cached_property
    def origin(self) -> float:
        """Where integrals over u start: at 0, unless the datum has no value there."""
        is_valid = np.array(self.points.mesh.comm.allgather(~np.isnan(self._table).any(axis=0)))
        valid = self.ladder[is_valid.all(axis=0)]
        if 0 in valid or not len(valid):
            return 0.0
        return float(valid[abs(np.log(abs(valid))).argmin()])

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the datum is the same function of u at all points and times."""
        datum, comm = self.field.datum, self.points.mesh.comm
        if not self._is_opaque or datum.timed or datum.mutable or self._limits:
            return is_formula_in_u(datum)
        tables = np.concatenate(comm.allgather(self._table))
        if not np.array_equal(tables, tables[[0] * len(tables)], equal_nan=True):
            return False
        pieces = np.searchsorted(self.ladder, [self.origin, *self.fixed_jumps.ravel()])
        for k in np.unique(np.clip([pieces - 1, pieces], 0, len(self.ladder) - 1)):
            values = self._values(self._centres, np.full(len(self._centres), self.ladder[k]))
            if total(comm, (abs(values - tables[0, k]) > 0).any()):
                return False
        return True

    @property
    def _may_switch(self) -> bool:
        """Whether the datum may have branches in u. A smooth formula need not be searched."""
        return self._is_opaque or any(
            isinstance(node.op, Lookup) or node.op in (*_SWITCHES, "sign", "floor", "ceil", "abs")
            for formula in self._formulas
            for node in formula.root.tape
            if "u" in node.variables
        )

    @cached_property
    def _hints(self) -> Array:
        """The values of u at which a sum, a comparison or a table in a formula changes over."""
        hints = np.zeros(0)
        for node in (node for formula in self._formulas for node in formula.root.tape):
            if isinstance(node.op, Lookup):
                parts = [(a, node.op.knots(axis)) for axis, a in enumerate(node.args)]
            elif node.op in _SWITCHES:
                parts = [(call("-", *node.args), np.zeros(1))]
            else:
                parts = [(node, np.zeros(1))] if node.op in ("+", "-", "u") else []
            for part, levels in parts:
                if part.variables == {"u"}:
                    hints = np.union1d(hints, _crossings(part, levels, np.union1d(_LADDER, hints)))
        return hints

    @cached_property
    def _table(self) -> Array:
        """The datum with a row for each point, and a column for each step of the ladder."""
        count, steps = len(self.points), len(self.ladder)
        values = self._read(np.repeat(np.arange(count), steps), np.tile(self.ladder, count))
        return values.reshape(count, steps)

    def _read(self, rows: Array, u: Array) -> Array:
        if self._limits:
            u = np.clip(u, self._limits[0][rows], self._limits[1][rows])
        return self._values(self.points[rows], u)

    def _values(self, points: Points, u: Array) -> Array:
        """Return the sum of the datum's components, or NaN where it has no valid value."""
        field, values = self.field, np.full(len(u), np.nan)
        with np.errstate(all="ignore"), suppress(StateError):
            try:
                raw = field.datum(points, 0.0, PointState(u, strict=False))
                values = shaped(raw, field.kind, points.mesh.dim)
                valid = are_valid(values, field.kind)
            except StateError:  # A callable has failed for all points at once.
                values, _, _, excursions = sample(field, points, [(0.0, 1.0)], PointState(u))
                valid = np.ones(len(u), dtype=bool) if excursions is None else excursions == 0
            values = np.where(valid, values.sum(axis=tuple(range(1, values.ndim))), np.nan)
        return values


def is_formula_in_u(datum: Datum) -> bool:
    """Return True if the datum is a number, or a formula in u alone."""
    return isinstance(datum, Formula) and datum.root.variables <= {"u"}


def is_piecewise_in_u(datum: Datum) -> bool:
    """Return True if the datum is made of such formulas, by material or by component."""
    return all(map(is_formula_in_u, _leaves(datum)))


def _leaves(datum: Datum) -> Iterator[Datum]:
    if isinstance(datum, Composite):
        for part in datum.parts:
            yield from _leaves(part)
    else:
        yield datum


def _crossings(node: Node, levels: Array, ladder: Array) -> Array:
    """Return the values of u at which a formula in u passes any of the levels. Not collective."""
    if node.op == "u":
        return levels
    values = node({"u": ladder})
    is_above = values > levels[:, None]
    rows, steps = np.nonzero(np.diff(is_above) & np.isfinite(values[1:] - values[:-1]))
    low, high = ladder[steps], ladder[steps + 1]
    for _ in range(_HALVINGS if len(rows) else 0):
        middle = (low + high) / 2
        has_passed = (node({"u": middle}) > levels[rows]) != is_above[rows, steps]
        low, high = np.where(has_passed, low, middle), np.where(has_passed, middle, high)
    return np.where(ladder[steps + 1] == 0, 0.0, low)
