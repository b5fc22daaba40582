"""A distributed sparse matrix whose rows our compiled kernels and PETSc can both use."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.stack import MPI, PETSc
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import keep_for_petsc, offsets
from pvi_dolfinx.support.layout import Layout

_PRIME = 997  # The squares modulo a prime make an irregular sequence of signs.


class Components(NamedTuple):
    """The scalar components of a system, which may differ in their units and in their sizes.

    Attributes:
        labels: The component of each owned unknown, and then of each ghost.
        size: The number of components.
    """

    labels: Array
    size: int


@dataclass(frozen=True, eq=False)
class Matrix:
    """The rows that a rank owns.

    Attributes:
        rows: The rows, with sorted columns: the owned ones, then the ghosts.
        columns: The layout of the vectors that it multiplies.
        components: The components of those vectors, if they have several.
    """

    rows: sp.csr_array
    columns: Layout
    components: Components | None = None

    @classmethod
    def from_global(cls, comm: MPI.Comm, rows: sp.csr_array, owned: int) -> Matrix:
        """Build it from rows with global columns, `owned` of which this rank owns. Collective.

        The matrix need not be square. It takes over the values of `rows`.
        """
        first = int(offsets(comm, owned)[comm.rank])
        columns = (rows.indices - first).astype(np.int32, copy=False)
        far = np.flatnonzero((columns < 0) | (columns >= owned))
        ghosts, places = np.unique(rows.indices[far], return_inverse=True)
        columns[far] = owned + places
        layout = Layout(comm, owned, ghosts)
        arrays = rows.data, columns, rows.indptr.astype(np.int32, copy=False)
        local = sp.csr_array(arrays, shape=(rows.shape[0], layout.size))
        local.sort_indices()
        return cls(local, layout)

    def to_petsc(self, scale: float = 1.0) -> PETSc.Mat:
        """Return a PETSc copy, which the caller destroys. Collective."""
        return self.copy_to(blank(self.columns), scale)

    def copy_to(self, A: PETSc.Mat, scale: float) -> PETSc.Mat:
        """Write the entries into a `blank` matrix, or one of the same pattern. Collective."""
        columns = self.columns.global_indices().astype(PETSc.IntType)[self.rows.indices]
        arrays = self.rows.indptr.astype(PETSc.IntType, copy=False), columns, self.rows.data
        if A.assembled:
            A.setValuesCSR(*arrays)
            A.assemble()
        else:
            A.setPreallocationCSR(arrays)
        A.scale(scale)
        return A

    @cached_property
    def diagonal(self) -> Array:
        return self.rows.diagonal()

    @cached_property
    def skewness(self) -> float:
        """‖D⁻¹(A − Aᵀ) x‖/‖x‖ for irregular signs x: about the cell Péclet number. Collective."""
        layout = self.columns
        x = np.where(layout.global_indices() ** 2 % _PRIME < _PRIME / 2, 1.0, -1.0)
        transposed = layout.reverse(self.rows.T @ x[: layout.owned])[: layout.owned]
        skew = np.zeros(layout.owned)
        np.divide(self.rows @ x - transposed, self.diagonal, out=skew, where=self.diagonal != 0)
        return math.sqrt(layout.dot(skew, skew) / max(layout.total, 1))

    def plus_diagonal(self, values: Array) -> Matrix:
        """Return a copy with these values added to the diagonal, which the pattern must hold."""
        rows = self.rows
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        data = rows.data.copy()
        data[rows.indices == owners] += values
        return replace(self, rows=sp.csr_array((data, rows.indices, rows.indptr), rows.shape))

    def __matmul__(self, v: Array) -> Array:
        """Return the owned entries of the product with a vector of owned entries. Collective."""
        return self.rows @ self.with_ghosts(v)

    @cached_property
    def moduli(self) -> Array:
        """The sum of the moduli in each row."""
        return self.component_moduli.sum(axis=1)

    @cached_property
    def labels(self) -> Array:
        """The component of each row."""
        owned = self.columns.owned
        return self.components.labels[:owned] if self.components else np.zeros(owned, np.int16)

    @cached_property
    def component_rows(self) -> list[Array]:
        """The rows of each component."""
        count = self.components.size if self.components else 1
        return [np.flatnonzero(self.labels == label) for label in range(count)]

    @cached_property
    def component_moduli(self) -> Array:
        """The sum of the moduli in each row, for the columns of each component."""
        rows = self.rows
        moduli = sp.csr_array((abs(rows.data), rows.indices, rows.indptr), rows.shape)
        if self.components is None:
            return moduli.sum(axis=1)[:, None]
        return moduli @ np.eye(self.components.size)[self.components.labels]

    @cached_property
    def own_moduli(self) -> Array:
        """The sum of the moduli in each row, for the columns of the row's own component."""
        return self.component_moduli[np.arange(self.columns.owned), self.labels]

    def with_ghosts(self, values: Array) -> Array:
        """Return a copy of the owned entries of `values`, followed by the ghosts. Collective."""
        result = np.empty(self.columns.size)
        result[: self.columns.owned] = values[: self.columns.owned]
        return self.columns.forward(result)


def blank(layout: Layout) -> PETSc.Mat:
    """Return a square PETSc matrix with no entries yet. Collective."""
    keep_for_petsc(layout.comm)
    size = (layout.owned, layout.total)
    return PETSc.Mat().createAIJ((size, size), nnz=0, comm=layout.comm)


def csr(rows: sp.csr_array) -> tuple[int, Array, Array, Array]:
    """Return a matrix as the kernels take it: its row count and its three CSR arrays."""
    starts = rows.indptr.astype(np.int32, copy=False)
    return rows.shape[0], starts, rows.indices.astype(np.int32, copy=False), rows.data
