"""Every option of a run, and the time levels that they call for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming, positive
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.problem.formulas.parser import parse
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.options import MAX_STEPS, ORDERS, RunOptions

SAME_TIME = 1e-12  # times closer than this share of the final time are one level
NEAR_TIME = 1e-9  # likewise for an output time, which was typed with fewer digits than a level has
_MOST_CELLS = {1: 10**6, 2: 10**6, 3: 300_000}  # of an adaptive mesh: they take a few GB
PACES = ("steps", "dt", "times", "tolerance")


@dataclass(frozen=True, kw_only=True)
class Settings(RunOptions):
    """The options of `march` and `solve`, checked. `runs.settings.resolve` makes them.

    Attributes:
        end: The last time, or None for a steady problem.
        event_times: The times of the problem's events, up to the end.
    """

    end: float | None
    event_times: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        """Of the difference formula in time."""
        return ORDERS[self.time_scheme]

    @property
    def adapts_steps(self) -> bool:
        """Whether `adapt` chooses the steps too, as it does unless they are given."""
        return bool(self.adapt and self.end) and all(getattr(self, key) is None for key in PACES)

    @property
    def controls_steps(self) -> bool:
        """Whether the run chooses its steps, and so can try a shorter one."""
        return self.tolerance is not None or self.adapts_steps

    def cell_limit(self, dim: int) -> int:
        """The most cells that `adapt` may make."""
        return self.max_cells or _MOST_CELLS[dim]

    def levels(self, h: float) -> Array:
        """The times that the run must land on, from 0 to the end, on a mesh of size h."""
        if self.end is None:
            return np.zeros(1)
        if self.times is not None:
            levels = increasing("times", self.times)
        else:
            steps = self.steps or 1 if self.dt is None else _step_count(self.dt, self.end, h)
            levels = np.linspace(0, self.end, 1 + steps)
        levels = with_times(levels, np.array(self.event_times), NEAR_TIME * self.end)
        if self.output_times is None:
            return levels
        wanted = increasing("output_times", self.output_times)
        if wanted[-1] > self.end * (1 + SAME_TIME):
            raise InputError(
                f"output_times: {wanted[-1]:g} is after the end, {self.end:g}. Remove it."
            )
        return with_times(levels, wanted, NEAR_TIME * self.end)


def with_times(levels: Array, wanted: Array, reach: float) -> Array:
    """The levels and the wanted times, which replace the levels within `reach` of them."""
    if not len(wanted):
        return levels
    after = np.searchsorted(wanted, levels - reach).clip(max=len(wanted) - 1)
    return np.union1d(levels[abs(wanted[after] - levels) > reach], wanted)


def increasing(name: str, times: Sequence[float]) -> Array:
    """The times, with 0 in front if it is missing."""
    try:
        levels = np.array(times, dtype=np.float64)
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if levels.ndim == 1 and len(levels) and np.isfinite(levels).all():
        levels = np.concatenate([[0.0], levels[int(levels[0] == 0) :]])
        if (np.diff(levels) > 0).all() and (len(levels) > 1 or name != "times"):
            return levels
    raise InputError(f"{name}: give a list of increasing times after 0, not {times!r:.80}.")


def _step_count(dt: float | str, end: float, h: float) -> int:
    longest: object = dt
    if isinstance(dt, str):
        with naming("dt"):
            longest = parse(dt, {"h": Node(h), "T": Node(end), "pi": Node(math.pi)}).op
    steps = end / positive("dt", longest)
    if steps > MAX_STEPS:
        raise InputError(f"dt: {longest:g} needs more than {MAX_STEPS} steps. Take a longer one.")
    return math.ceil(steps * (1 - NEAR_TIME))
