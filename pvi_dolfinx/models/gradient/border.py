"""The entries of a step's matrix that the constraints take out of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.distributed import Summand
from pvi_dolfinx.methods.assembly.patterns import pattern_of
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.support.arrays import Array


class Entries(NamedTuple):
    """A few entries of a matrix, in any order and with repeats."""

    rows: Array
    columns: Array
    values: Array
    extend: Callable[[Array], Array] = np.asarray  # adds the ghosts that the columns need

    def subtract_from(self, result: Array, x: Array) -> None:
        """result −= matrix · x. Collective."""
        np.subtract.at(result, self.rows, self.values * self.extend(x)[self.columns])


class DirichletCoupling:
    """Where the terms' matrices have their entries in fixed rows and in fixed columns.

    Summands are those matrices in the same order, or the first few of them.

    Args:
        matrices: The terms' matrices.
        constraints: The constraints on their rows.
        columns: The same constraints on their columns, which may have more ghosts.

    Attributes:
        beside_fixed: The rows with an entry in a fixed column.
    """

    def __init__(
        self, matrices: Sequence[sp.csr_array], constraints: Constraints, columns: Constraints
    ) -> None:
        self._constraints = constraints
        self._columns = columns
        self._in_rows: list[Entries] = []  # with the entries' positions for values
        self._in_columns: list[Entries] = []
        for matrix in matrices:
            found = pattern_of(matrix).positions(constraints.fixed)
            self._in_rows.append(Entries(found.rows, matrix.indices[found.values], found.values))
            positions = np.flatnonzero(columns.is_fixed[matrix.indices])
            rows = np.searchsorted(matrix.indptr, positions, side="right") - 1
            places = np.searchsorted(columns.fixed, matrix.indices[positions])
            self._in_columns.append(Entries(rows, places, positions))
        self.beside_fixed = np.concatenate([entries.rows for entries in self._in_columns])

    def fixed_rows(self, summands: Sequence[Summand]) -> Entries:
        """The matrix from u to the reactions, which are an array over the fixed unknowns."""
        return _gathered(self._in_rows, summands)._replace(extend=self._extended)

    def lifting(self, summands: Sequence[Summand]) -> Entries:
        """The matrix from the Dirichlet values g to all rows."""
        return _gathered(self._in_columns, summands)._replace(extend=self._extended_data)

    def _extended(self, u: Array) -> Array:
        return u if self._columns is self._constraints else self._columns.with_ghosts(u)

    def _extended_data(self, g: Array) -> Array:
        if self._columns is self._constraints:
            return g
        u = np.zeros(len(self._constraints.is_fixed))
        u[self._constraints.fixed] = g
        return self._extended(u)[self._columns.fixed]


def _gathered(places: Sequence[Entries], summands: Sequence[Summand]) -> Entries:
    parts = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))] + [
        Entries(rows, columns, factor * matrix.data[positions])
        for (rows, columns, positions, _), (factor, matrix) in zip(places, summands, strict=False)
    ]
    rows, columns, values, _ = zip(*parts, strict=True)
    return Entries(np.concatenate(rows), np.concatenate(columns), np.concatenate(values))
