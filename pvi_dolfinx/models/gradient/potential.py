"""The Jacobian of a step in Kirchhoff's potential. All is collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.distributed import DistributedSum
from pvi_dolfinx.models.terms.kirchhoff import stretches
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total


class PotentialJacobian:
    """The derivative of a step's residual in w = K(u)/max Λ, in which the diffusion is linear.

    With piecewise constant data it changes only when an unknown changes its phase. So the last one
    is kept, and with it all that the solvers have set up for it.

    Args:
        laplacian: The stiffness matrix of Λ = I.
        add_up: Sums matrices onto the pattern of a step.

    Attributes:
        masses: The diagonal of the other terms' derivative in u, at the last call.
    """

    def __init__(self, laplacian: sp.csr_array, add_up: DistributedSum) -> None:
        self.masses = np.zeros(0)
        self._add_up = add_up
        self._laplacian = add_up([(1.0, laplacian)]).data
        self._kept: tuple[Operator, list[Array], Operator] | None = None

    def __call__(
        self,
        slopes: Array,
        linear: Operator,
        others: Sequence[sp.csr_array],
        damping: float,
        as_operator: Callable[[sp.csr_array], Operator],
    ) -> Operator:
        """Return the Jacobian, given Λ at the free unknowns and the other terms' derivatives."""
        inputs = [slopes, np.array(damping), *(matrix.data for matrix in others)]
        kept = self._kept
        is_same = kept and kept[0] is linear and all(map(np.array_equal, kept[1], inputs))
        if not total(linear.comm, not is_same) and kept:
            return kept[2]
        unit = largest(linear.comm, slopes) or 1.0
        rows = self._add_up([(1.0, matrix) for matrix in others])
        rows.data += linear.matrix.rows.data
        self.masses = rows.diagonal().clip(min=0)
        rows.data *= linear.matrix.with_ghosts(stretches(slopes, unit))[rows.indices]
        rows.data += unit * (1 + damping) * self._laplacian
        self._kept = linear, inputs, as_operator(rows)
        return self._kept[2]
