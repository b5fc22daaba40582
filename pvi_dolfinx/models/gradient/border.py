"""The entries of a step's matrix that the constraints take out of it."""

from __future__ import annotations

from collections.abc import Sequence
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

    def subtract_from(self, result: Array, x: Array) -> None:
        """result −= matrix · x."""
        np.subtract.at(result, self.rows, self.values * x[self.columns])


class DirichletCoupling:
    """Where the terms' matrices have their entries in fixed rows and in fixed columns.

    Summands are those matrices in the same order, or the first few of them.

    Attributes:
        beside_fixed: The rows with an entry in a fixed column.
    """

    def __init__(self, matrices: Sequence[sp.csr_array], constraints: Constraints) -> None:
        is_fixed, fixed = constraints.is_fixed, constraints.fixed
        self._in_rows: list[Entries] = []  # with the entries' positions for values
        self._in_columns: list[Entries] = []
        for matrix in matrices:
            found = pattern_of(matrix).positions(fixed)
            self._in_rows.append(Entries(found.rows, matrix.indices[found.values], found.values))
            positions = np.flatnonzero(is_fixed[matrix.indices])
            rows = np.searchsorted(matrix.indptr, positions, side="right") - 1
            columns = np.searchsorted(fixed, matrix.indices[positions])
            self._in_columns.append(Entries(rows, columns, positions))
        self.beside_fixed = np.concatenate([entries.rows for entries in self._in_columns])

    def fixed_rows(self, summands: Sequence[Summand]) -> Entries:
        """The matrix from u to the reactions, which are an array over the fixed unknowns."""
        return _gathered(self._in_rows, summands)

    def lifting(self, summands: Sequence[Summand]) -> Entries:
        """The matrix from the Dirichlet values g to all rows."""
        return _gathered(self._in_columns, summands)


def _gathered(places: Sequence[Entries], summands: Sequence[Summand]) -> Entries:
    parts = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))] + [
        Entries(rows, columns, factor * matrix.data[positions])
        for (rows, columns, positions), (factor, matrix) in zip(places, summands, strict=False)
    ]
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))
