"""When an iteration should hand a step over to its rival."""

from __future__ import annotations

import math

_LEAST_TRIAL = 0.5  # A forecast needs this share of the rival's cost, since contact settles first.
_MARGIN = 1.5  # The remaining cost must exceed the rival's by this factor, as both are guesses.
_MOST = 4.0  # An iteration stops at this many times the rival's cost, whatever the forecast.


class CostLimit:
    """Forecasts the cost of a step from the digits gained so far. Costs are in sweeps.

    Args:
        rival: What the next best iteration is expected to cost.
        excess: The first defect, as a multiple of the tolerance.
        whole: Whether the iteration began the step. If not, its cost says little about other steps.

    Attributes:
        forecast: The cost of the whole step, once it has been found too high; until then None.
    """

    def __init__(self, rival: float = math.inf, excess: float = 1.0, whole: bool = True) -> None:
        self.rival = rival
        self.whole = whole
        self.forecast: float | None = None
        self._digits = math.log(max(excess, 1.0))

    def is_spent(self, cost: float, excess: float = 1.0) -> bool:
        """Return whether to stop, at this cost and this defect."""
        left = math.log(max(excess, 1.0))
        rest = cost * left / max(self._digits - left, 1.0)
        slow = cost > _LEAST_TRIAL * self.rival and rest > _MARGIN * self.rival
        if slow or cost > _MOST * self.rival:
            self.forecast = cost + rest
        return self.forecast is not None
