"""A distributed sparse matrix whose rows our compiled kernels and PETSc can both use."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.parallel import Layout, by_rank
from pvi_dolfinx.stack import MPI, PETSc


class Matrix:
    """The rows that a rank owns, with sorted columns.

    Attributes:
        rows: The rows.
        columns: The layout of the vectors that it multiplies.
    """

    def __init__(self, comm: MPI.Comm, rows: sp.csr_array, start: int, owned: int) -> None:
        """Take over `rows`, with global columns, of which this rank has `owned` from `start`."""
        indices = rows.indices
        far = np.flatnonzero((indices < start) | (indices >= start + owned))
        ghosts, places = np.unique(indices[far], return_inverse=True)
        indices -= start
        indices[far] = owned + places
        self.columns = Layout(comm, owned, ghosts)
        self.rows = sp.csr_array(
            (
                rows.data,
                indices.astype(np.int32, copy=False),
                rows.indptr.astype(np.int32, copy=False),
            ),
            shape=(rows.shape[0], self.columns.size),
        )
        self.rows.sort_indices()

    @classmethod
    def assemble(cls, layout: Layout, local: sp.csr_array) -> Matrix:
        """Sum the ranks' contributions, each over its owned and ghost unknowns. Collective."""
        comm, n = layout.comm, layout.owned
        if comm.size > 1:
            columns = layout.global_indices()[local.indices]
            local = sp.csr_array((local.data, columns, local.indptr), (layout.size, layout.total))
            far = local[n:].tocoo()
            parcels = [
                (layout.ghosts[far.row[r]], far.col[r], far.data[r])
                for r in by_rank(comm, layout.owners[far.row])
            ]
            i, j, values = (np.concatenate(a) for a in zip(*comm.alltoall(parcels), strict=True))
            local = local[:n] + sp.csr_array((values, (i - layout.start, j)), (n, layout.total))
        return cls(comm, local, layout.start, n)

    @classmethod
    def from_petsc(cls, comm: MPI.Comm, A: PETSc.Mat) -> Matrix:
        starts, columns, values = A.getValuesCSR()
        rows = sp.csr_array((values, columns, starts), shape=(A.local_size[0], A.size[1]))
        return cls(comm, rows, A.getOwnershipRangeColumn()[0], A.local_size[1])

    def to_petsc(self, scale: float = 1.0) -> PETSc.Mat:
        """A PETSc copy, which the caller destroys. Collective."""
        return self.copy_to(self.blank(), scale)

    def blank(self) -> PETSc.Mat:
        """A PETSc matrix of this shape, with no entries yet. Collective."""
        size = (self.columns.owned, self.columns.total)
        return PETSc.Mat().createAIJ((size, size), nnz=0, comm=self.columns.comm)

    def copy_to(self, A: PETSc.Mat, scale: float) -> PETSc.Mat:
        """Replace the pattern and the entries of `A`. Collective."""
        columns = self.columns.global_indices().astype(PETSc.IntType)[self.rows.indices]
        A.setPreallocationCSR((self.rows.indptr.astype(PETSc.IntType), columns, self.rows.data))
        A.scale(scale)
        return A

    @cached_property
    def diagonal(self) -> Array:
        return self.rows.diagonal()

    def vector(self, values: Array) -> Array:
        """A copy of the owned entries of `values`, with room for ghosts."""
        result, n = np.empty(self.columns.size), self.columns.owned
        result[:n], result[n:] = values[:n], 0
        return result


def csr(rows: sp.csr_array) -> tuple[int, Array, Array, Array]:
    """A matrix as the kernels take it."""
    return (
        rows.shape[0],
        *(a.astype(np.int32, copy=False) for a in (rows.indptr, rows.indices)),
        rows.data,
    )
