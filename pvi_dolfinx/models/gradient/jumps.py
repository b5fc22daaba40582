"""The jumps of a step's forces at given values of u, such as latent heat. All is collective.

The fraction of a jump that an unknown has passed is 0 below it and 1 above it. On the jump, u does
not tell, so the state keeps the fractions. For latent heat they are the liquid fraction.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pvi_dolfinx.models.terms.base import NodalJump
from pvi_dolfinx.solvers.jumps import Jumps, is_on
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array


def fractions_at(jumps: Sequence[NodalJump], u: Array, remembered: Sequence[Array]) -> Array:
    """Return the fractions for u, with a row for each jump. Not collective.

    An unknown that rests on a jump has the first of the remembered fractions, or else 0. So an
    event or a bound that moves u needs to know nothing of the fractions.
    """
    at = np.array([jump.at for jump in jumps]).reshape(len(jumps), len(u))
    is_known = len(remembered) and remembered[0].shape == at.shape
    return np.where(is_on(u, at), remembered[0] if is_known else 0.0, u > at)


class StepJumps:
    """The forces of the jumps in one step. A jump of the storage enters by its time derivative.

    Attributes:
        free: The jumps of the forces on the free unknowns.
    """

    def __init__(
        self, jumps: Sequence[NodalJump], stencil: Stencil, constraints: Constraints
    ) -> None:
        self._jumps, self._stencil, self._constraints = jumps, stencil, constraints
        sizes = np.array([jump.size for jump in jumps])
        is_stored = np.array([[jump.is_stored] for jump in jumps])
        self._rise = sizes * np.where(is_stored, stencil.alpha, 1.0)
        self._low = np.zeros_like(sizes)
        for k, (coefficient, level) in enumerate(stencil.past):
            earlier = fractions_at(jumps, level, stencil.fractions[k:])
            self._low += coefficient * is_stored * sizes * earlier
        low, rise = (
            np.array([*map(constraints.restrict, rows)]) for rows in (self._low, self._rise)
        )
        self.free = Jumps(
            np.array([constraints.select(jump.at) for jump in jumps]), low, low + rise
        )

    def fractions(self, u: Array, forces: Array) -> Array:
        """Return the fractions for u, given the forces of the jumps on the free unknowns."""
        constraints, (_, low, high) = self._constraints, self.free
        result = fractions_at(self._jumps, u, self._stencil.fractions)
        shares = np.divide(
            forces - low, high - low, out=np.full_like(low, np.nan), where=high > low
        )
        for row, free in zip(result, shares, strict=True):
            solved = constraints.expand(free, np.full(1, np.nan))
            np.copyto(row, solved, where=~np.isnan(solved))
        return result

    def forces(self, fractions: Array) -> Array:
        """Return this rank's share of the force of each jump on all unknowns."""
        return self._low + self._rise * fractions
