"""What a step needs from the past."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pvi_dolfinx.stepping.estimates import ErrorSums, RunEstimate
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from pvi_dolfinx.stepping.model import Space

REMEMBERED = 3  # levels: two for BDF2, and one more to extrapolate a first guess and its error


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that the next step needs, and so all that a checkpoint holds. Its arrays are read-only.

    Attributes:
        space: The unknowns that the arrays belong to.
        index: The number of steps taken.
        times: The last few levels since the data last jumped, newest first.
        values: The unknowns at those levels.
        sides: The contact sets: 1 on a lower bound, −1 on an upper one, else 0.
        forces: A u − b at the last level.
        slack: The gap that the solver's tolerance leaves undecided.
        dt: The length of the last step; 0 if there was none.
        fractions: For the newest levels, how much of each jump in its forces each unknown has
            passed, such as the liquid fraction. It is empty if the model has no such jumps.
        samples: Some data at the last few levels, to tell when one changes abruptly. They are
            read again when a run resumes.
        memory: The numbers that each controller keeps, under its name. A checkpoint stores them.
    """

    space: Space
    index: int
    times: tuple[float, ...]
    values: tuple[Array, ...]
    sides: Array
    forces: Array
    slack: float
    dt: float = 0.0
    fractions: tuple[Array, ...] = ()
    samples: tuple[tuple[Array, ...], ...] = field(default=(), repr=False)
    memory: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for array in (*self.values, *self.fractions, self.sides, self.forces):
            array.flags.writeable = False

    @property
    def t(self) -> float:
        return self.times[0]

    @property
    def estimate(self) -> RunEstimate | None:
        """The estimate of the error so far, if the run makes one."""
        kept = self.recalled("estimate")
        return (
            RunEstimate(ErrorSums(**kept["sums"]), kept["reason"], kept["mark"]) if kept else None
        )

    def with_estimate(self, estimate: RunEstimate | None) -> State:
        """Return the state with this estimate of its error, or with none."""
        kept = {**estimate._asdict(), "sums": estimate.sums._asdict()} if estimate else {}
        return replace(self, memory={**self.memory, "estimate": kept})

    def recalled(self, name: str) -> Mapping[str, Any]:
        """Return what a controller has remembered under this name, which is empty at first."""
        return self.memory.get(name, {})

    def remembering(self, name: str, **numbers: Any) -> State:
        """Return the state with these numbers added to what is remembered under this name."""
        return replace(self, memory={**self.memory, name: {**self.recalled(name), **numbers}})

    def restarted(self, u: Array | None = None) -> State:
        """Return the state with only its last level, or with `u` in its place."""
        values = (self.values[0] if u is None else u,)
        fractions = self.fractions[:1]
        return replace(self, times=self.times[:1], values=values, fractions=fractions, samples=())

    def extrapolate(self, t: float, degree: int) -> Array:
        """Return the polynomial through the last levels, of at most this degree, at time t."""
        times = self.times[: degree + 1]
        result = self.values[0].copy()
        for i in range(1, len(times)):
            weight = math.prod((t - s) / (times[i] - s) for j, s in enumerate(times) if j != i)
            change = self.values[i] - self.values[0]
            change *= weight
            result += change
        return result
