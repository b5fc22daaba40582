"""The one map u = P v + g, from the free unknowns v to all unknowns u. All is collective."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import offsets
from pvi_dolfinx.support.layout import Layout


class Classes(Protocol):
    """Sets of unknowns that have one value each.

    Attributes:
        members: This rank's unknowns that belong to a class.
        leads: Which of them stands for its class.
    """

    members: Array
    leads: Array

    def fold(self, values: Array, op: np.ufunc) -> Array:
        """Return the values, with those of each class replaced by their combination."""


class Constraints:
    """P has a single 1 in the row of each unknown that no Dirichlet condition fixes.

    The unknowns of a periodic class have theirs in the same column.

    Args:
        layout: The layout of u.
        given: Which unknowns have a Dirichlet condition.
        classes: The unknowns that periodicity makes one, if there are any.
        weights: The mass of each unknown, if there are classes.

    Attributes:
        is_fixed: Which unknowns are fixed.
        fixed: Their numbers. Values g are arrays over these.
        places: For each unknown its place in v, or −1 if it is fixed.
        free: The layout of v. Solvers see its owned entries.
    """

    def __init__(
        self,
        layout: Layout,
        given: Array,
        classes: Classes | None = None,
        weights: Array | None = None,
    ) -> None:
        self._layout = layout
        self._classes = classes
        self.is_fixed = self._fold(given.astype(np.float64), np.add) > 0
        self.fixed = np.flatnonzero(self.is_fixed)
        self._number()
        if classes and weights is not None:  # A class shares its force as it does its mass.
            masses = np.where(weights > 0, weights, 1.0)
            self._shares = masses / classes.fold(masses, np.add)

    def expand(self, v: Array, g: Array) -> Array:
        """P v + g, ghosts included."""
        padded = np.empty(self.free.size + 1, dtype=v.dtype)  # the fixed read the last entry
        padded[: len(v)] = v
        self.free.forward(padded[:-1])
        result = padded.take(self._places, mode="wrap")
        result[self.fixed] = g
        return result

    def with_ghosts(self, u: Array) -> Array:
        """Return u with the ghosts of this layout, given any u with the same owned entries."""
        return self._layout.extended(u)

    def restrict(self, loads: Array) -> Array:
        """Pᵀ times the sum of the ranks' loads."""
        result = loads.take(self._sources, mode="clip")
        np.add.at(result, self.places[self._copies], loads[self._copies])
        return self.free.reverse(result)[: self.free.owned]

    def select(self, u: Array) -> Array:
        """The v of a vector that meets the constraints."""
        return u.take(self._sources[: self.free.owned], mode="clip")

    def admissible(self, u: Array) -> Array:
        """A vector made periodic, with the mean of each class."""
        return self._classes.fold(self._shares * u, np.add) if self._classes else u

    def tightest(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds made periodic."""
        return self._fold(lower, np.maximum), self._fold(upper, np.minimum)

    def forces(self, residual: Array, reactions: Array) -> Array:
        """The residual of v's equations, with each rank's share of the fixed unknowns', over u."""
        result = self.expand(residual, np.zeros(1))
        if self._classes:
            result *= self._shares
        if self._layout.comm.size > 1:
            shared = np.zeros(self._layout.size)
            shared[self.fixed] = reactions
            reactions = self._layout.combine(shared)[self.fixed]
        result[self.fixed] = reactions
        return result

    def _fold(self, values: Array, op: np.ufunc) -> Array:
        return self._classes.fold(values, op) if self._classes else values

    def _number(self) -> None:
        """Give v an entry for each free unknown, or for the lead of each class."""
        layout = self._layout
        leads = ~self.is_fixed & (np.arange(layout.size) < layout.owned)
        if self._classes:
            leads[self._classes.members] &= self._classes.leads
        owned = int(leads.sum())
        start = offsets(layout.comm, owned)[layout.comm.rank]
        numbers = np.full(layout.size, -1)
        numbers[leads] = start + np.arange(owned)
        numbers = layout.forward(self._fold(numbers, np.maximum))

        far = ~self.is_fixed & ((numbers < start) | (numbers >= start + owned))
        ghosts, firsts, ghost_places = np.unique(
            numbers[far], return_index=True, return_inverse=True
        )
        self.free = Layout(layout.comm, owned, ghosts)
        self._places = np.where(self.is_fixed, -1, numbers - start)
        self._places[far] = owned + ghost_places
        self.places = self._places.astype(np.int32)
        # One unknown for each entry of v, and the other members of classes.
        self._sources = np.concatenate([np.flatnonzero(leads), np.flatnonzero(far)[firsts]])
        is_copy = ~self.is_fixed
        is_copy[self._sources] = False
        self._copies = np.flatnonzero(is_copy)
