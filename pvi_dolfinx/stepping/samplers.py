"""Data as seen at a few points, to tell how they change in time. All is collective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce

_INFINITE = 1e150  # stands for no bound, so that differences stay numbers
_NOISE = 1e-11  # of a datum's size: a smaller second difference is round-off
_ABOVE_SLOPE = 0.1  # of its change in half the step: a smaller jump does no more harm than a kink
_KEEPS = 1 / 3  # of a second difference under halving: a jump keeps all, a smooth datum a quarter
_AT_ONCE = 0.5  # of a step's change that a jump must make up, not to be a front passing a point
_MOST_JUMPS = 16  # sought in one step
_FIRST_INSTANT = 1e-30  # of the step: a jump before this is at t = 0, where floats never run out

Role = Literal["load", "unaveraged load", "coefficient", "bound", "dirichlet"]


class TimeSampler(ABC):
    """Some values of a datum, as a function of the time.

    Attributes:
        name: What messages call the datum.
        role: A load acts only through its mean over a step. A bound makes u jump when it does.
        comm: The ranks that hold the values.
        is_timed: Whether the datum depends on t.
        is_mutable: Whether the user may change it between steps.
        is_formula: Whether it is a formula, whose timeline lacks no jump of a whole region.
    """

    name: str
    role: Role
    comm: MPI.Comm
    is_timed = False
    is_mutable = False
    is_formula = False

    def timeline(self, end: float, box: Array) -> Timeline:
        """Return what is known beforehand of its jumps and pulses. Not collective."""
        return Timeline(complete=False)

    @abstractmethod
    def _read(self, times: Sequence[float], which: slice) -> Array:
        """Return its values at some of the points, by time and by point."""

    def __call__(self, t: float) -> Array:
        """Its values by point and component, unchecked: the scheme may never read them there."""
        return self._series([t])[0]

    def _series(self, times: Sequence[float], which: slice = slice(None)) -> Array:
        """Return its values by time, point and component, at all of the points or at some."""
        values = self._read(times, which)
        values = values.reshape((*values.shape[:2], -1) if values.size else (len(times), 0, 1))
        if np.isfinite(values).all():
            return values
        return np.nan_to_num(values, nan=0.0, posinf=_INFINITE, neginf=-_INFINITE)

    def jumps(self, start: float, end: float) -> list[tuple[float, float]]:
        """The floats before and after each jump in the interval that its samples show."""
        found: list[tuple[float, float]] = []
        pending = [(start, end)]
        while pending and len(found) < _MOST_JUMPS:
            first, last = pending.pop()
            try:
                jump = self._one_jump(first, last) if first < last else None
            except InputError:  # as for 1/t at 0, which no step reads
                jump = None
            if jump:
                found.append(jump)
                pending += [(first, jump[0]), (jump[1], last)]
        return found

    def _one_jump(self, start: float, end: float) -> tuple[float, float] | None:
        """Bisect towards the greatest second difference, at the point that has the greatest."""
        comm = self.comm
        first, middle, last = samples = self._series([start, (start + end) / 2, end])
        bends = abs(first - 2 * middle + last)
        bends -= _ABOVE_SLOPE * np.maximum(abs(middle - first), abs(last - middle))
        bends -= _NOISE * abs(middle)
        bend = float(reduce(comm, bends.max(initial=0), MPI.MAX))
        if not bend > 0:
            return None
        has_it = bends.max(initial=0) == bend
        mine = comm.rank == reduce(comm, comm.rank if has_it else comm.size, MPI.MIN)
        point, component = np.unravel_index(bends.argmax(), bends.shape) if mine else (0, 0)

        there = slice(point, point + mine)

        def shared(values: Array, index: int) -> list[float]:
            """One point's values in time, from the rank that has it."""
            return reduce(
                comm, values[:, index, component] if mine else np.zeros(len(values))
            ).tolist()

        a, b = start, end
        at_a, at_m, at_b = shared(samples, point)
        while a < (m := (a + b) / 2) < b and b > _FIRST_INSTANT * end:
            at_left, at_right = shared(self._series([(a + m) / 2, (m + b) / 2], there), 0)
            left, right = abs(at_a - 2 * at_left + at_m), abs(at_m - 2 * at_right + at_b)
            if max(left, right) < _KEEPS * bend:
                return None
            if left >= right:
                b, at_b, at_m = m, at_m, at_left
            else:
                a, at_a, at_m = m, at_m, at_right
        jump, change = reduce(comm, [abs(self(b) - self(a)).sum(), abs(last - first).sum()])
        return (a, b) if jump > 0 and jump >= _AT_ONCE * change else None

    def size(self, values: Array) -> float:
        """The largest modulus, leaving out what stands for no bound."""
        return largest(self.comm, values[abs(values) < _INFINITE])


class DatumSampler(TimeSampler):
    """A datum, and points that stand for those where the scheme reads it.

    Attributes:
        state: The u at which a nonlinear datum is read.
    """

    def __init__(
        self, field: Field, points: Points, role: Role, state: PointState | None = None
    ) -> None:
        self.field, self.points, self.role, self.state = field, points, role, state
        self.name, self.comm = field.name, points.mesh.comm
        self.is_timed, self.is_mutable = field.datum.timed, field.datum.mutable
        self.is_formula = isinstance(field.datum, Formula)

    def timeline(self, end: float, box: Array) -> Timeline:
        return self.field.timeline(end, box)

    def _read(self, times: Sequence[float], which: slice) -> Array:
        points, state = self.points, self.state
        if which != slice(None):
            points, state = points[which], state and state.at(which)
        return self.field.datum.series(points, times, state)
