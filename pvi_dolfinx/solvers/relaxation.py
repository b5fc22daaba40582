"""Projected over-relaxation, for short steps: the obstacle costs one comparison a row."""

from __future__ import annotations

import math

from pvi_dolfinx.parallel import reduce
from pvi_dolfinx.solvers.iterate import Iterate
from pvi_dolfinx.stack import MPI

_STRIDE = 3  # sweeps between global reductions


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

    def run(self, iterate: Iterate) -> tuple[bool, int]:
        """Whether it converged, and in how many sweeps."""
        changes: list[float] = []
        excess = iterate.excess()
        enough = iterate.tolerance * max(1, iterate.A.accuracy * excess)
        while excess > 1:
            for _ in range(_STRIDE):
                change = iterate.sweep(self.omega)
            changes.append(float(reduce(iterate.comm, change, MPI.MAX)))
            spent = len(changes) * _STRIDE > 5 * self.cost + 100
            if spent or not changes[-1] <= 1e3 * changes[0]:
                self.cost = math.inf
                return False, len(changes) * _STRIDE
            if changes[-1] <= enough or len(changes) % 64 == 0:
                iterate.rebase()
                excess = iterate.excess()
                enough = changes[-1] * max(1 / max(excess, 1), iterate.A.accuracy)
        if len(changes) > 3 and changes[-1] > 0:
            self._learn(changes[1:])
            self.cost = (self.cost + len(changes) * _STRIDE) / 2
        return True, len(changes) * _STRIDE

    def _learn(self, changes: list[float]) -> None:
        """Scale 2 − ω on while that helps; when it does not, turn back with a shorter stride."""
        speed = math.log(changes[0] / changes[-1]) / (_STRIDE * (len(changes) - 1))
        if self._factor == 1:  # from the best ω upwards the error shrinks by about ω − 1 a sweep
            self._factor = 0.8 if math.exp(-speed) > (self.omega - 1) ** 0.7 else 1.15
        if speed > self._speed:
            self._best, self._speed = self.omega, speed
        else:
            self._factor **= -0.7
        self.omega = min(max(2 - (2 - self._best) * self._factor, 1.0), 1.995)
