"""The constraints of a gradient discretisation, and the values that they fix. Collective."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes
from pvi_dolfinx.models.conditions.boundary import Boundaries
from pvi_dolfinx.problem.data.field import Field, stamp
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.memo import Memo


class DirichletConstraints(Constraints):
    """The constraints that Dirichlet and periodic conditions put on a method's unknowns.

    Attributes:
        data: The Dirichlet data, each with the unknowns that it fixes.
    """

    def __init__(self, D: GradientDiscretisation, boundaries: Boundaries) -> None:
        self.data: list[tuple[Field, Nodes]] = []
        given = np.zeros(D.layout.size, dtype=bool)
        for patch in boundaries.dirichlet:
            self.data.append((patch.field, D.interpolant(patch.unknowns & ~given)))
            given |= patch.unknowns
        super().__init__(D.layout, given, boundaries.classes, D.weights)
        self._given = self._fold(given.astype(np.float64), np.add)  # in each unknown's class
        self._values: Memo[Array] = Memo()

    def values(self, t: float) -> Array:
        """Return g at time t. A periodic class gets the mean of its members' values."""
        return self._values.get(
            stamp((field for field, _ in self.data), t),
            lambda: self._joined([nodes(field, t) for field, nodes in self.data]),
        )

    def sampled(self, t: float) -> Array:
        """Return the data at the places of the fixed unknowns. For point values this is g."""
        return self._joined([nodes.sampled(field, t) for field, nodes in self.data])

    def _joined(self, parts: list[Array]) -> Array:
        return self._fold(sum(parts[1:], parts[0]), np.add)[self.fixed] / self._given[self.fixed]
