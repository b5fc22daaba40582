"""Projected successive over-relaxation, for short steps: the obstacle costs one comparison a row."""

from __future__ import annotations

import math

from pvi_dolfinx.parallel import reduce
from pvi_dolfinx.solvers.iterate import Iterate
from pvi_dolfinx.stack import MPI

_STRIDE = 3  # sweeps between global reductions


class Relaxation:
    """Learns its factor ω from the rate of convergence of each step, as in Young's theory.

    Attributes:
        cost: The sweeps that it expects to need.
    """

    def __init__(self, stiffness: float) -> None:
        self.stiffness = stiffness = max(stiffness, 1.0)
        self.omega = _optimal((1 - 1 / stiffness) ** 2)
        self.cost = 9 * math.sqrt(stiffness)

    def run(self, iterate: Iterate) -> tuple[bool, int]:
        """Whether it converged, and in how many sweeps."""
        changes: list[float] = []
        iterate.refresh()
        excess, enough = iterate.excess(), iterate.tolerance
        while excess > 1:
            for _ in range(_STRIDE):
                change = iterate.sweep(self.omega)
            changes.append(float(reduce(iterate.comm, change, MPI.MAX)))
            spent = len(changes) * _STRIDE > 5 * self.cost + 100
            if spent or not changes[-1] <= 1e3 * changes[0]:
                self.cost = math.inf
                return False, len(changes) * _STRIDE
            if changes[-1] <= enough or len(changes) % 16 == 0:
                iterate.refresh()
                excess = iterate.excess()
                enough = min(2 * iterate.tolerance, changes[-1] / max(excess, 1))
        if len(changes) > 3 and changes[-1] > 0:
            self._learn(changes[len(changes) // 3 :])
            self.cost = (self.cost + len(changes) * _STRIDE) / 2
        return True, len(changes) * _STRIDE

    def _learn(self, changes: list[float]) -> None:
        """Above the best ω the rate is ω − 1; below it, the rate tells the best one."""
        omega, rate = self.omega, (changes[-1] / changes[0]) ** (1 / (_STRIDE * (len(changes) - 1)))
        if 1 > rate > (omega - 1) ** 0.85:
            self.omega = 2 - 0.95 * (2 - _optimal((rate + omega - 1) ** 2 / (rate * omega**2)))
        elif rate < (omega - 1) ** 0.95:
            self.omega = max(2 - 1.04 * (2 - omega), 1.0)


def _optimal(square: float) -> float:
    """The best ω, given the square of the spectral radius of Jacobi's iteration."""
    return 2 / (1 + math.sqrt(max(1 - square, 1e-8)))
