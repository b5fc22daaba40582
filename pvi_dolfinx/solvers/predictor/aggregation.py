"""Coarse levels by smoothed aggregation.

The method is that of Vaněk, Mandel and Brezina, "Algebraic multigrid by smoothed aggregation for
second and fourth order elliptic problems". PETSc's GAMG builds such levels too, but takes as long
over it as the whole solve that follows, and its levels need more cycles.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.solvers.linear.matrix import Matrix, csr
from pvi_dolfinx.solvers.predictor.kernels import kernels
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import by_rank, offsets
from pvi_dolfinx.support.layout import Layout
from pvi_dolfinx.support.routing import Routing

# These two gave about the fewest cycles over all methods, dimensions and hard coefficients.
_STRONG = 0.04  # Couplings below this share of √(A_ii A_jj) do not join an aggregate.
_DAMPING = 1.6  # This exceeds the usual 4/3, as sums of moduli overestimate the spectral radius.
_STALLED = 0.8  # With this many aggregates for each unknown, a further level is not worth having.
_UPWINDING = 0.5  # With less, the cycle diverges in a fast flow. With more, it is slow in a vortex.
_COARSEST = 10  # On this few unknowns, smoothing stands in for a coarse solve.
_LEAST_SHARE = 200  # A rank gets at least this many of a level's unknowns, or none.


def coarse_levels(A: Matrix, scale: float) -> Iterator[tuple[Matrix, Matrix]]:
    """Yield P and scale · Pᵀ A P for each level below A, from fine to coarse. Collective.

    Where advection dominates on a level, diffusion is added to it.
    """
    while A.columns.total > _COARSEST and (extended := _prolongation(A)) is not None:
        P = Matrix(extended.rows[: A.columns.owned], extended.columns)
        components = A.components
        A = _summed(P.rows.T.tocsr() @ (A.rows @ extended.rows), P.columns)
        A.rows.data *= scale
        scale = 1.0
        if A.skewness > 1:  # which is about the cell Péclet number
            A = _upwinded(A)
        if components:  # Each column of P lies within one component.
            labels = np.zeros(P.columns.size, dtype=components.labels.dtype)
            labels[P.rows.indices] = components.labels[: P.rows.shape[0]].repeat(
                np.diff(P.rows.indptr)
            )
            labels = A.with_ghosts(P.columns.reverse(labels, np.maximum)).astype(labels.dtype)
            A = replace(A, components=components._replace(labels=labels))
        yield P, A


def _prolongation(A: Matrix) -> Matrix | None:
    """Return the rows of P for owned unknowns and ghosts, or None if A cannot be coarsened."""
    layout, rows = A.columns, csr(A.rows)
    comm = layout.comm
    strong = np.empty(A.rows.nnz, dtype=bool)
    kernels().mark_strong(*rows, A.with_ghosts(np.sqrt(abs(A.diagonal))), _STRONG, strong)
    if A.components:
        strong &= A.components.labels[A.rows.indices] == A.labels.repeat(np.diff(A.rows.indptr))
    work, aggregates = np.empty((2, layout.size), dtype=np.int32)
    firsts = offsets(comm, kernels().aggregate(*rows, strong, work, aggregates))
    if not 0 < firsts[-1] < _STALLED * layout.total:
        return None
    owned = aggregates[: layout.owned]
    owned[owned >= 0] += firsts[comm.rank]
    layout.forward(aggregates)

    starts = np.empty(layout.owned + 1, dtype=np.int32)
    columns, values = np.empty(A.rows.nnz, dtype=np.int32), np.empty(A.rows.nnz)
    kernels().smooth_aggregates(*rows, strong, aggregates, _DAMPING, starts, columns, values)
    P = sp.csr_array((values, columns, starts), shape=(layout.owned, firsts[-1]))
    return Matrix.from_global(comm, _with_ghost_rows(P, layout), _share(firsts, comm.rank))


def _upwinded(A: Matrix) -> Matrix:
    """Return A with diffusion added where advection has made an owned entry positive.

    Coarse cells have large Péclet numbers, at which Gauss-Seidel would diverge. A pair gets a share
    of the upwind scheme's max(0, A_ij, A_ji), taken no larger than the advection |A_ij − A_ji| / 2.
    """
    own = A.rows[:, : A.columns.owned]
    added = _UPWINDING * own.maximum(own.T).maximum(0).minimum(abs(own - own.T) / 2)
    diffusion = sp.csr_array(sp.diags_array(added.sum(axis=1)) - added)
    diffusion.resize(A.rows.shape)
    rows = A.rows + diffusion
    rows.sort_indices()
    return Matrix(rows, A.columns)


def _with_ghost_rows(rows: sp.csr_array, layout: Layout) -> sp.csr_array:
    """Return the owned rows, followed by copies of the ghosts' rows."""
    if layout.comm.size == 1:
        return rows
    routes = by_rank(layout.comm, layout.owners)
    asked = layout.comm.alltoall([layout.ghosts[route] for route in routes])
    parcels = layout.comm.alltoall([rows[wanted - layout.start] for wanted in asked])
    far = sp.vstack(parcels, format="csr")[np.argsort(np.concatenate(routes))]
    return sp.vstack([rows, far], format="csr")


def _summed(share: sp.csr_array, layout: Layout) -> Matrix:
    """Return the sum of all ranks' square matrices over their owned unknowns and ghosts."""
    comm, numbers = layout.comm, layout.global_indices()
    if comm.size == 1:
        return Matrix.from_global(comm, share, layout.owned)
    entries = share.tocoo()
    triplets = entries.data, numbers[entries.row], numbers[entries.col]
    owners = np.concatenate([np.full(layout.owned, comm.rank), layout.owners])[entries.row]
    values, rows, columns = map(Routing.to_ranks(comm, owners).send, triplets)
    owned = sp.csr_array((values, (rows - layout.start, columns)), (layout.owned, layout.total))
    return Matrix.from_global(comm, owned, layout.owned)


def _share(firsts: Array, rank: int) -> int:
    """Return how many coarse unknowns a rank owns, given where the aggregates of each begin.

    Where aggregates are few, the first rank of each group takes all of the group's, so that the
    next level's aggregates can reach across the cuts between those ranks.
    """
    ranks = len(firsts) - 1
    group = -(-ranks * _LEAST_SHARE // firsts[-1])
    return 0 if rank % group else int(firsts[min(rank + group, ranks)] - firsts[rank])
