"""Diffusion along the edges between unknowns, of all of a difference or only of its rough part."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.patterns import kernels, on_pattern, pattern_of
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.methods.forms import scaled
from pvi_dolfinx.models.transport.gradients import NodalGradients
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.compiler import ints


class Edges:
    """The form Σ (a_ij (u_i − u_j) − p_ij g_i·(x_i − x_j)) (v_i − v_j) over directed edges ij.

    Here g_i is the gradient at the unknown i. The form is conservative, since it is zero for v = 1.
    With p = a it is zero for a linear u too.

    Args:
        D: The method.
        pattern: A matrix whose entries off the diagonal are the edges.
        is_tested: Marks the unknowns that Π_D reads. An edge needs one of them.
        gradients: The gradients g, or None to take them for zero.

    Attributes:
        entries: Where each edge stands among the entries of the pattern.
        differences: The matrix from u to u_i − u_j.
    """

    def __init__(
        self,
        D: GradientDiscretisation,
        pattern: sp.csr_array,
        is_tested: Array,
        gradients: NodalGradients | None,
    ) -> None:
        size, d = D.layout.size, D.mesh.dim
        tails, heads = pattern_of(pattern).rows, pattern.indices
        is_value = D.constant_function() == 1  # Other unknowns, such as slopes, have no difference.
        is_edge = (tails != heads) & (is_tested[tails] | is_tested[heads])
        self.entries = np.flatnonzero(is_edge & is_value[tails] & is_value[heads])
        ends = np.column_stack([tails[self.entries], heads[self.entries]]).astype(np.int32)
        self.differences = rows(ends, np.tile([1.0, -1.0], len(ends)), size)
        self._spread = self.differences.T.tocsr()
        axes = d * ends[:, :1] + np.arange(d, dtype=np.int32)
        self._spans = rows(axes, self.differences @ D.x, d * size)
        self._gradients = gradients
        self._own_pattern = pattern
        self._width = gradients.halo.size if gradients else size

    def roughness(self, u: Array) -> Array:
        """Return u_i − u_j − g_i·(x_i − x_j) on each edge. Collective."""
        if self._gradients is None:
            return self.differences @ u
        slopes = self._gradients.matrix @ self._gradients.halo.extended(u)
        return self.differences @ u - self._spans @ slopes

    def matrices(self, a: Array, p: Array) -> list[sp.csr_array]:
        """Return matrices whose sum is that of the form."""
        result = [self._spread @ scaled(self.differences, a)]
        if self._gradients and p.any():
            result.append(self._spread @ scaled(self._spans, -p) @ self._gradients.matrix)
        return result

    def summed(self, matrices: list[sp.csr_array], room: sp.csr_array | None) -> sp.csr_array:
        """Return the sum of some matrices: on the pattern of `room`, or else without its zeros."""
        if room is None:
            first, *others = map(self._widened, matrices)
            return sum(others, first).sorted_indices()
        values = np.zeros(room.nnz)
        places, slots = np.arange(self._width, dtype=np.int32), np.empty(self._width, np.int32)
        for matrix in matrices:
            kernels().add_matrix(
                matrix.shape[0], *ints(matrix.indptr, matrix.indices), matrix.data, 1.0,
                places, *ints(room.indptr, room.indices), slots, values,
            )  # fmt: skip
        return on_pattern(pattern_of(room), values, self._width)

    @cached_property
    def room(self) -> sp.csr_array:
        """Zeros on the given pattern, and wherever else the form can have an entry."""
        parts = [_marks(self._own_pattern)]
        if self._gradients:
            parts.append(
                _marks(self._spread) @ _marks(self._spans) @ _marks(self._gradients.matrix)
            )
        return 0.0 * self.summed(parts, None)

    def _widened(self, matrix: sp.csr_array) -> sp.csr_array:
        return on_pattern(pattern_of(matrix), matrix.data, self._width)


def _marks(matrix: sp.csr_array) -> sp.csr_array:
    return on_pattern(pattern_of(matrix), np.ones(matrix.nnz), matrix.shape[1])
