"""Forces that jump where an unknown passes a given value, as latent heat does at a melting point.

While an unknown rests at such a value, its force may be anything between the two sides'. So each
unknown is kept to one side of each jump by a bound, and the problem is an obstacle problem. An
unknown that is pressed against that bound by more than the jump changes sides.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.solvers.linear.complementarity import Complementarity
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_SAME = 16 * math.ulp(1.0)  # of a value: what interpolation may leave a constant off by
_MOST_ROUNDS = 50  # in one Newton step
_PATIENCE = 2  # rounds, in each of which a front moves by a cell, before it is sought by smoothing
_FIRST_WIDTH = 0.1  # of the largest change so far: the width over which jumps are first smoothed
_NARROWING = 4  # of that width from one linear solve to the next
_MOST_NARROWINGS = 12

Solve = Callable[[Complementarity, Array, bool], Array]  # from a guess, and perhaps just roughly


class Jumps(NamedTuple):
    """Some jumps of the force on each unknown. Each array has a row for each jump.

    Attributes:
        at: The value of the unknown at which the force jumps.
        low: The force below that value.
        high: The force above it, which is no less.
    """

    at: Array
    low: Array
    high: Array

    @classmethod
    def none(cls, count: int) -> Jumps:
        """Return no jumps, for so many unknowns."""
        return cls(*np.zeros((3, 0, count)))

    def forces(self, v: Array, residual: Array) -> Array:
        """Return the forces at v. On a jump, they balance as much of the residual as they can."""
        rests = is_on(v, self.at)
        forces = np.where((v > self.at) & ~rests, self.high, self.low)
        where = np.flatnonzero(rests.any(axis=0))
        for k in range(len(forces)):
            others = residual[where] + np.delete(forces[:, where], k, axis=0).sum(axis=0)
            balancing = np.clip(-others, self.low[k, where], self.high[k, where])
            forces[k, where] = np.where(rests[k, where], balancing, forces[k, where])
        return forces


def is_on(v: Array, at: Array) -> Array:
    """Return where the unknowns rest on the given values."""
    return abs(v - at) <= _SAME * abs(v)


class Chart:
    """The variable in which a Newton step from v is taken. Here it is the change of v itself.

    Args:
        v: The unknowns.
        jumps: The jumps of their forces, less the forces at v.

    Attributes:
        jumps: The same jumps, placed by the chart's variable.
        has_energy: Whether F counts as the gradient of an energy, though F′ is not symmetric.
    """

    has_energy = False

    def __init__(self, v: Array, jumps: Jumps) -> None:
        self._v = v
        self._places = jumps.at
        self._changes = np.where(is_on(v, jumps.at), 0.0, self.change_to(jumps.at))
        self.jumps = jumps._replace(at=self._changes)

    def change_to(self, values: Array) -> Array:
        """Return the change of the chart's variable that takes the unknowns to these values."""
        return values - self._v

    def moved(self, change: Array, forces: Array, lower: Array, upper: Array) -> Array:
        """Return the unknowns after a change, exactly on any bound or jump that it reaches."""
        return self._snapped(self._v + change, change, lower, upper)

    def _snapped(self, v: Array, change: Array, lower: Array, upper: Array) -> Array:
        for at, reach in zip(self._places, self._changes, strict=True):
            v = np.where(change == reach, at, v)
        v = np.where(change <= self.change_to(lower), lower, np.clip(v, lower, upper))
        return np.where(change >= self.change_to(upper), upper, v)


def solve_with_jumps(
    problem: Complementarity, jumps: Jumps, solve: Solve, tolerance: float
) -> tuple[Array, Array]:
    """Return the solution of a linear problem with jumps added, and their forces. Collective.

    Each round lowers the energy, if there is one. The search starts from zero.

    Args:
        problem: The linear problem.
        jumps: The jumps.
        solve: Solves a linear problem without jumps.
        tolerance: The defect that is too small to change sides for.
    """
    A, v = problem.operator, np.zeros(len(problem.b))
    if not len(jumps.at):
        return solve(problem, v, False), jumps.low
    is_real = jumps.high > jumps.low
    is_above = np.where(jumps.at == 0, jumps.high < -jumps.low, jumps.at < 0)
    for count in range(1, _MOST_ROUNDS + 1):
        is_above = (is_above | (jumps.at <= problem.lower)) & (jumps.at < problem.upper)
        one_sided = Complementarity(
            A,
            problem.b - np.where(is_above, jumps.high, jumps.low).sum(axis=0),
            np.maximum(problem.lower, np.where(is_real & is_above, jumps.at, -np.inf).max(axis=0)),
            np.minimum(problem.upper, np.where(is_real & ~is_above, jumps.at, np.inf).min(axis=0)),
        )
        v = solve(one_sided, v, False)
        residual = A.matrix @ v - problem.b
        forces = jumps.forces(v, residual)
        excess = (residual + forces.sum(axis=0)) * A.reciprocal
        pushed = np.where(is_above, excess, -excess) > tolerance
        crosses = is_real & pushed & (v == jumps.at) & (problem.lower < v) & (v < problem.upper)
        if not total(A.comm, crosses.any()):
            break
        is_above ^= crosses
        if count == _PATIENCE + 1:
            v, is_above = _smoothed(problem, jumps, v, forces, solve)
    return v, forces


def _smoothed(
    problem: Complementarity, jumps: Jumps, v: Array, forces: Array, solve: Solve
) -> tuple[Array, Array]:
    """Return a guess at the solution, and its sides, for a front that has many cells to cross.

    Each jump becomes the sigmoid s = z/√(z² + ε²) of the distance z from it, for ever smaller ε.
    Newton's method on s √(z² + ε²) = z, with s as an unknown of its own, needs no line search.
    """
    A = problem.operator
    half, middle = (jumps.high - jumps.low) / 2, (jumps.high + jumps.low) / 2
    s = np.divide(forces - middle, half, out=np.zeros_like(half), where=half > 0)
    width = _FIRST_WIDTH * largest(A.comm, v)
    sharp = largest(A.comm, (half * A.reciprocal)[v == jumps.at])  # within one cell, from here on
    for _ in range(_MOST_NARROWINGS):
        z = v - jumps.at
        norm = np.hypot(z, max(width, sharp))
        slopes = (1 - s * z / norm) / norm
        stiffness = (half * slopes).sum(axis=0)
        b = problem.b - (middle + half * z / norm).sum(axis=0) + stiffness * v
        stiffened = replace(A, matrix=A.matrix.plus_diagonal(stiffness))
        v, last = solve(replace(problem, operator=stiffened, b=b), v, True), v
        s, before = np.clip(z / norm + slopes * (v - last), -1, 1), s
        if width <= sharp and not total(A.comm, ((half > 0) & (abs(s - before) > 1)).any()):
            break
        width /= _NARROWING
    return v, s > 0
