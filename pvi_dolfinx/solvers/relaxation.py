"""Projected over-relaxation, for short steps: the obstacle costs one comparison a row."""

from __future__ import annotations

import math

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.solvers.complementarity import Complementarity
from pvi_dolfinx.solvers.correction import Correction

_DEPTH = 10  # sweeps that run together, between global reductions
_NOISE = 2e-6  # of single precision, relative to the size of a correction


class Relaxation:
    """Starts from the factor ω that Young's theory gives, and searches for a better one by trial.

    The theory holds for orderings more regular than ours, so it is no guide beyond the start.

    Attributes:
        cost: The sweeps that it expects to need.
    """

    def __init__(self, stiffness: float) -> None:
        self.stiffness = stiffness = max(stiffness, 1.0)
        self.omega = 2 / (1 + math.sqrt(1 - (1 - 1 / stiffness) ** 2))
        self.cost = 9 * math.sqrt(stiffness)
        self._best, self._speed, self._factor = self.omega, 0.0, 1.0

    def run(
        self, correction: Correction, problem: Complementarity, u: Array, rtol: float
    ) -> tuple[bool, int]:
        """Improve `u` in place. Returns whether it converged, and in how many sweeps."""
        changes: list[float] = []
        while not (excess := problem.excess(defect := problem.defect(u), rtol)) <= 1:
            diverged = not excess < math.inf or (changes and changes[-1] > 1e3 * changes[0])
            if diverged or len(changes) > 5 * self.cost + 100:
                self.cost = math.inf
                return False, len(changes)
            # A sweep's change is a multiple of the defect, which the last correction has shown.
            multiple = min(max(changes[-1] / defect.value, 0.1), 2.0) if changes else 1.0
            enough = multiple * max(1 / excess, correction.accuracy)
            correction.begin(problem, u, defect)
            changes += [defect.value * change for change in self._sweep(correction, enough)]
            correction.apply()
        if len(changes) > 9 and min(changes) > 0:
            self._learn(changes[4:])
            self.cost = (self.cost + len(changes)) / 2
        return True, len(changes)

    def _sweep(self, correction: Correction, enough: float) -> list[float]:
        """The changes in each sweep, until one is small enough or is lost in rounding."""
        changes: list[float] = []
        change, speed = 1.0, self._speed or 1.0
        while len(changes) < self.cost + 50:
            count = min(max(math.ceil(math.log(change / enough) / speed), 1), _DEPTH)
            more, size = correction.sweep(count, self.omega)
            changes += more
            change, enough = more[-1], max(enough, _NOISE * size / math.sqrt(2 - self.omega))
            if not enough < change < 1e3 * changes[0]:
                break
        return changes

    def _learn(self, changes: list[float]) -> None:
        """Scale 2 − ω on while that helps; when it does not, turn back with a shorter stride."""
        speed = math.log(changes[0] / changes[-1]) / (len(changes) - 1)
        if self._factor == 1:  # from the best ω upwards the error shrinks by about ω − 1 a sweep
            self._factor = 0.8 if math.exp(-speed) > (self.omega - 1) ** 0.7 else 1.15
        if speed > self._speed:
            self._best, self._speed = self.omega, speed
        else:
            self._factor **= -0.7
        self.omega = min(max(2 - (2 - self._best) * self._factor, 1.0), 1.995)
