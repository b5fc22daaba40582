"""Which unknowns with Dirichlet data count as in contact. All is collective."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total


class DirichletContact:
    """Boundary data may equal the obstacle; that is contact only beside contact inside."""

    def __init__(self, D: GradientDiscretisation, constraints: Constraints) -> None:
        self._D = D
        self._constraints = constraints

    def trim(self, touching: Array) -> None:
        """Take the other Dirichlet unknowns out of the contact set, in place."""
        layout, fixed = self._D.layout, self._constraints.fixed
        if not total(layout.comm, touching[fixed].any()):
            return
        for reached, settled in self._stages:
            touching[fixed] &= ~reached | self._beside(touching & settled)

    @cached_property
    def _stages(self) -> list[tuple[Array, Array]]:
        """The faces of the domain, then its edges and corners, each with the unknowns before it."""
        fixed, comm = self._constraints.fixed, self._D.mesh.comm
        settled = ~self._constraints.is_fixed
        stages = []
        for _ in range(self._D.mesh.dim):
            reached = self._beside(settled) & ~settled[fixed]
            if total(comm, reached.any()):
                stages.append((reached, settled.copy()))
            settled[fixed] |= reached
        return stages

    def _beside(self, chosen: Array) -> Array:
        """Which Dirichlet unknowns are next to a chosen one."""
        layout, fixed = self._D.layout, self._constraints.fixed
        if layout.comm.size == 1:
            return self._neighbours @ chosen
        shared = np.zeros(layout.size)
        shared[fixed] = self._neighbours @ chosen
        return layout.combine(shared)[fixed] > 0

    @cached_property
    def _neighbours(self) -> sp.csr_array:
        """For each Dirichlet unknown, the unknowns that share a DOLFINx cell with it."""
        unknowns, hosts = self._D.neighbourhood()
        shape = self._D.layout.size, len(self._D.mesh.parents)
        near = np.isin(hosts, hosts[self._constraints.is_fixed[unknowns]])
        touches = sp.csr_array((np.ones(near.sum(), bool), (unknowns[near], hosts[near])), shape)
        return touches[self._constraints.fixed] @ touches.T
