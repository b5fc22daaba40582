"""What the solvers may know of a form's Jacobian, as its entries tell it. All is collective."""

from __future__ import annotations

import math

import numpy as np

from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.linear.graphs import greatest_connected
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce, total

_ROUNDING = 1e-12  # of a row's moduli: what assembly may leave of a sum that is zero
_USUAL_SPREAD = 8.0  # of the diagonal on a uniform mesh, from its inside to a corner
_WEAK_COUPLING = 0.5  # Below this, each component can be relaxed as if it were alone.
_ELASTIC_COUPLING = 10.0  # The components of a displacement stay below this, at about 1.


def diagnosed(matrix: Matrix, content: float, space: FormSpace, high_order: bool) -> Operator:
    """Return the operator of a Jacobian.

    Args:
        matrix: The Jacobian over the free unknowns.
        content: The sum of its entries over all unknowns, which is that of the terms without ∇u.
        space: The space.
        high_order: Whether the form has second derivatives, on which sweeps converge too slowly.
    """
    comm, dim = space.comm, space.mesh.topology.dim
    is_symmetric = _is_symmetric(matrix)
    is_one_field = len({component.field for component in space.components}) == 1
    limit = _ELASTIC_COUPLING if is_one_field and is_symmetric else _WEAK_COUPLING
    is_saddle = matrix.components is not None and _coupling(matrix) > limit
    trace, faults = reduce(comm, [abs(matrix.diagonal).sum(), (matrix.diagonal <= 0).sum()])
    may_be_indefinite = is_saddle or faults > 0 or content < -_ROUNDING * trace
    is_nodal = all(component.is_nodal for component in space.components)
    steady_dominance = (space.unknowns / len(space.components)) ** (2 / dim)
    return Operator(
        matrix=matrix,
        symmetric=is_symmetric,
        dominance=max(trace / max(content, trace / steady_dominance), 1.0) if trace else 1.0,
        contrast=1.0 if may_be_indefinite else _contrast(matrix),
        eliminable=np.zeros(matrix.columns.owned, dtype=bool),
        dim=dim,
        needs_factors=bool(may_be_indefinite or high_order or not is_nodal),
        is_saddle=is_saddle,
    )


def floating(operator: Operator, space: FormSpace) -> Array | None:
    """Return the unknowns in those pieces of a component to which a constant can be added."""
    A = operator.matrix
    if operator.is_saddle or not all(component.is_nodal for component in space.components):
        return None
    result = np.zeros(A.columns.owned, dtype=bool)
    for label in range(len(space.components)):
        is_own = A.labels == label
        anchors = abs(A @ is_own) > _ROUNDING * A.component_moduli[:, label]
        result |= is_own & (greatest_connected(A, anchors, is_own) == 0)
    return result if total(space.comm, result.any()) else None


def _is_symmetric(A: Matrix) -> bool:
    """Return True if A and its transpose agree on a vector without any pattern."""
    layout = A.columns
    x = np.sin(layout.global_indices() * 1.0)
    transposed = layout.reverse(A.rows.T @ x[: layout.owned])[: layout.owned]
    return not total(layout.comm, (abs(A.rows @ x - transposed) > _ROUNDING * A.moduli).any())


def _coupling(A: Matrix) -> float:
    """Return how strongly the components are coupled, in a measure that is free of their units.

    It is the spectral radius of the matrix whose entry (c, d) is the sum of the moduli in the block
    (c, d) over the trace of the block (c, c), for c ≠ d. It is infinite unless those are positive.
    """
    assert A.components is not None
    labels, count = A.labels, A.components.size
    columns = [np.ones(len(labels)), A.diagonal, *A.component_moduli.T]
    sizes, traces, *sums = reduce(A.columns.comm, [np.bincount(labels, c, count) for c in columns])
    if (traces[sizes > 0] <= 0).any():
        return math.inf
    blocks = np.transpose(sums) / np.where(sizes > 0, traces, 1)[:, None]
    np.fill_diagonal(blocks, 0)
    return float(abs(np.linalg.eigvals(blocks)).max())


def _contrast(A: Matrix) -> float:
    """Return how much more the diagonal of a component varies than it does on a uniform mesh."""
    diagonals = [A.diagonal[rows] for rows in A.component_rows]
    extremes = [[each.max(initial=0), (1 / each).max(initial=0)] for each in diagonals]
    return max(reduce(A.columns.comm, extremes, MPI.MAX).prod(axis=1).max() / _USUAL_SPREAD, 1.0)
