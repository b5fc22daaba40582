"""The end of a run whose tolerance needs more steps than any run may take."""

from __future__ import annotations

import math
from collections import deque

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support.options import MAX_STEPS

_WINDOW = 100  # steps, over which the noise in the estimate of the error averages out
_CREEPING = 1e-6  # of the size of u: a step that changes u by more is following a fast transient
_GROWING = 0.01  # from one window to the next: steps that grow faster are leaving a rough start


class Pace:
    """Tells a tolerance that cannot be met from one that needs very short steps for a while.

    It lasts from mesh to mesh. It is no part of the state, since it never changes a result.

    Attributes:
        most_steps: The most steps that the run may need.
    """

    def __init__(self) -> None:
        self.most_steps = MAX_STEPS
        self._logarithms: deque[float] = deque(maxlen=2 * _WINDOW)

    def check(self, option: str, t: float, needed: float, change: float) -> None:
        """Record an accepted step, and refuse the run if it is getting nowhere.

        Args:
            option: The option that set the tolerance.
            t: The time that the step has reached.
            needed: The step that would have met the tolerance, as a share of the final time.
            change: How much such a step changes u, as a share of its size.
        """
        if needed * self.most_steps >= 1 or change > _CREEPING:
            self._logarithms.clear()
            return
        self._logarithms.append(math.log(needed))
        logarithms = list(self._logarithms)
        growth = (sum(logarithms[_WINDOW:]) - sum(logarithms[:_WINDOW])) / _WINDOW
        if len(logarithms) == 2 * _WINDOW and growth < _GROWING:
            raise InputError(
                f"{option}: it cannot be met. At the pace that it sets at t = {t:.3g}, the run "
                f"needs {1 / needed:.0e} steps, and at most {self.most_steps:.0e} are allowed. "
                "Give a larger value, or give the steps."
            )
