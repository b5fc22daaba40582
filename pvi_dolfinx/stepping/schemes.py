"""The difference formulas in time."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from pvi_dolfinx.stepping.state import State

_ROUND_OFF = 8  # spacings of t by which equal steps may differ, and still share a matrix


@dataclass(frozen=True, eq=False)
class Stencil:
    """One step's formula in time: u_t ≈ α u + Σₖ aₖ uₖ, over the earlier levels uₖ.

    Attributes:
        t: The time at which coefficients, bounds and Dirichlet data are read.
        dt: The length of the step; 0 for the steady problem.
        alpha: α.
        past: Each aₖ with its level uₖ, the newest first.
        times: The times at which loads are read for their mean over the step.
        weights: Their weights, which sum to 1.
        fractions: The state's `fractions` at the earlier levels.
    """

    t: float
    dt: float
    alpha: float
    past: tuple[tuple[float, Array], ...]
    times: Array
    weights: Array
    fractions: tuple[Array, ...] = ()

    @cached_property
    def history(self) -> Array:
        """−Σₖ aₖ uₖ, so that u_t ≈ α u − history. It is the number 0 for the steady problem."""
        shares = [-coefficient * level for coefficient, level in self.past] or [np.zeros(())]
        return sum(shares[1:], shares[0])

    @cached_property
    def unaveraged(self) -> Stencil:
        """The same formula, with all data read at t."""
        return replace(self, times=np.array([self.t]), weights=np.ones(1))

    @property
    def is_euler(self) -> bool:
        """Whether u_t ≈ (u − uⁿ)/dt, as on BDF2's first step too."""
        return len(self.past) == 1

    def rate(self, u: Array) -> Array:
        """Return u_t for the new level u."""
        return self.alpha * u - self.history

    def rule_for(self, field: Field) -> list[tuple[float, float]]:
        """Return the times, with their weights, at which a datum must be read for its mean."""
        if not field.datum.timed:
            return [(self.t, 1.0)]
        return list(zip(self.times.tolist(), self.weights.tolist(), strict=True))

    def stamp(self, fields: Iterable[Field]) -> Hashable:
        """Return a key that changes whenever the means of these data may. Collective."""
        return tuple(field.stamp(t) for field in fields for t, _ in self.rule_for(field))


def steady(t: float = 0.0) -> Stencil:
    """Return the stencil with no time derivative, which reads all data at one time."""
    return Stencil(t, 0.0, 0.0, (), np.array([t]), np.ones(1))


def implicit_euler(state: State, dt: float, t: float, points: int, cuts: Array) -> Stencil:
    """Return u_t ≈ (u − uⁿ)/dt, with loads averaged by Gauss's rule between the cuts."""
    past = ((-1 / dt, state.values[0]),)
    nodes, weights = _gauss(points)
    ends = np.concatenate([[0.0], cuts - state.t, [dt]])
    lengths = np.diff(ends)[:, None]
    times = state.t + ends[:-1, None] + lengths * nodes
    shares = lengths / dt * weights
    return Stencil(t, dt, 1 / dt, past, times.ravel(), shares.ravel(), state.fractions)


def bdf2(state: State, dt: float, t: float) -> Stencil:
    """Return u_t ≈ ((1 + 2ω)/(1 + ω) u − (1 + ω) uⁿ + ω²/(1 + ω) uⁿ⁻¹)/dt, for the step ratio ω.

    With one level only it is Euler's formula, which is the case ω = 0. Data are read at t.
    """
    ratio = dt / state.dt if len(state.values) > 1 else 0.0
    past = [(-(1 + ratio) / dt, state.values[0])]
    if ratio:
        past.append((ratio**2 / (1 + ratio) / dt, state.values[1]))
    alpha = (1 + 2 * ratio) / (1 + ratio) / dt
    return Stencil(t, dt, alpha, tuple(past), np.array([t]), np.ones(1), state.fractions)


def step_length(state: State, t: float) -> float:
    """t − tⁿ; or the last step's length if only round-off differs, so that the matrix is kept."""
    dt = t - state.t
    return state.dt if state.dt and abs(dt - state.dt) <= round_off(t) else dt


def round_off(t: float) -> float:
    return _ROUND_OFF * math.ulp(t)


@cache
def _gauss(points: int) -> tuple[Array, Array]:
    """Gauss's rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2
