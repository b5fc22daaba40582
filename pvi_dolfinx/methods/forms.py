"""The matrices of the gradient scheme, for any method. All are collective.

A matrix here holds the contributions of this rank's cells alone, over owned and ghost unknowns.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array, compress
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.problem.field import Field

DATA_DEGREE = 2  # of the rule for data that are not constant on cells


def mass(D: GradientDiscretisation, density: Field | None = None, t: float = 0.0) -> sp.csr_array:
    """∫ c Π_D u Π_D v."""

    def terms() -> Iterator[tuple[sp.csr_array, sp.csr_array]]:
        for points, w in D.quadrature(2 * D.degree + _extra(density), gradient=False):
            values = D.function(points)
            yield values, scaled(values, w.ravel() * (density(points, t) if density else 1))

    return _summed(D, terms())


def stiffness(D: GradientDiscretisation, diffusion: Field, t: float = 0.0) -> sp.csr_array:
    """∫ Λ ∇_D u·∇_D v."""
    gradients = ((D.gradient(points), weights) for points, weights in diffusive(D, diffusion, t))
    return _summed(D, ((G, weights @ G) for G, weights in gradients))


def advection(D: GradientDiscretisation, velocity: Field, t: float) -> sp.csr_array:
    """∫ (velocity·∇_D u) Π_D v."""

    def terms() -> Iterator[tuple[sp.csr_array, sp.csr_array]]:
        for points, w in D.quadrature(D.degree + D.gradient_degree + _extra(velocity)):
            v = velocity(points, t) * w.reshape(-1, 1)
            along = rows(np.arange(v.size, dtype=np.int32).reshape(v.shape), v, v.size)
            yield D.function(points), along @ D.gradient(points)

    return _summed(D, terms())


def diffusive(
    D: GradientDiscretisation, diffusion: Field, t: float
) -> Iterator[tuple[Points, sp.csr_array]]:
    """Points, with the block-diagonal matrix of the integrals of Λ that they stand for."""
    d = D.mesh.dim
    for rule in D.quadrature(2 * D.gradient_degree + _extra(diffusion), function=False):
        points, w = rule
        values = diffusion(points, t)
        values = values * w.reshape(-1, *[1] * (values.ndim - 1))
        if D.gradient_degree == 0:
            points, values = rule.firsts, values.reshape(*w.shape, *values.shape[1:]).sum(axis=1)
        index = np.arange(len(points) * d, dtype=np.int32)
        if values.ndim == 1:
            yield points, rows(index[:, None], np.repeat(values, d), len(index))
        else:
            yield points, rows(np.repeat(index.reshape(-1, d), d, axis=0), values, len(index))


def gradient_values(D: GradientDiscretisation, u: Array, points: Points, per_piece: int) -> Array:
    """∇_D u at the points of a quadrature, of shape (points, d)."""
    stride = per_piece if D.gradient_degree == 0 else 1
    return np.repeat((D.gradient(points[::stride]) @ u).reshape(-1, D.mesh.dim), stride, axis=0)


def scaled(matrix: sp.csr_array, factors: Array) -> sp.csr_array:
    """The matrix with each row multiplied by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _extra(field: Field | None) -> int:
    return 0 if field is None or field.datum.constant else DATA_DEGREE


def _summed(
    D: GradientDiscretisation, terms: Iterable[tuple[sp.csr_array, sp.csr_array]]
) -> sp.csr_array:
    """Σ testᵀ trial. Each product is taken over the unknowns that its block touches.

    Their rows go into buffers that grow in place. A list of small arrays would leave a hole as
    large as the matrix in the heap, which the process never gives back.
    """
    buffers, size = [bytearray() for _ in range(4)], D.layout.size
    for test, trial in terms:
        used, left, right = narrowed(test, trial)
        block, used = left.T.tocsr() @ right, used.astype(np.int32)
        parts = used, np.diff(block.indptr).astype(np.int32), used[block.indices], block.data
        for buffer, part in zip(buffers, parts, strict=True):
            buffer += part.data
    targets, sizes, columns = (np.frombuffer(buffer, np.int32) for buffer in buffers[:3])
    starts = np.insert(np.cumsum(sizes, dtype=np.int32), 0, 0)
    stacked = sp.csr_array((np.frombuffer(buffers[3]), columns, starts), (len(sizes), size))
    result = rows(targets[:, None], np.ones(len(targets)), size).T.tocsr() @ stacked
    result.sort_indices()
    return result


def narrowed(*matrices: sp.csr_array) -> tuple[Array, *tuple[sp.csr_array, ...]]:
    """Unknowns among which are all that the matrices touch, and the matrices over those."""
    indices = np.concatenate([m.indices for m in matrices])
    low, high = indices.min(initial=matrices[0].shape[1]), indices.max(initial=0)
    if high - low < len(indices) / 8:
        used, local = np.arange(low, high + 1), indices - low
    else:
        used, local = compress(indices)
    pieces = np.split(local, np.cumsum([m.nnz for m in matrices[:-1]], dtype=int))
    return used, *(
        sp.csr_array((m.data, columns, m.indptr), shape=(m.shape[0], len(used)))
        for m, columns in zip(matrices, pieces, strict=True)
    )
