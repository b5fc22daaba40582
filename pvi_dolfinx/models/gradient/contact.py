"""Which unknowns count as in contact. All is collective."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.linear.graphs import greatest_connected, greatest_nearby
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.parallel import total

_TINY = 1e-9  # of the largest |u|: a gap that many steps' solver errors may add up to
_RELATIVE_GAP = 1e-3  # of u itself: a wider gap is no solver's error, however tiny u is


def sides_within(u: Array, lower: Array, upper: Array, slack: float) -> Array:
    """1 where u is within the slack of the lower bound, −1 of the upper, and else 0."""
    on_lower = u - lower <= slack
    on_upper = upper - u <= slack
    return on_lower.view(np.int8) - (on_upper & ~on_lower).view(np.int8)


def contact_sides(problem: Complementarity, iterate: Iterate, slack: float) -> Array:
    """`sides_within` for a solution, but 0 where u is merely tiny.

    Where neither a gap nor a force shows, u may rest on the bound, or tail off towards it. By the
    strong maximum principle it tails off in each such piece that borders on a free unknown.
    """
    u, operator = iterate.u, problem.operator
    sides = sides_within(u, problem.lower, problem.upper, slack)
    near = sides != 0
    undecided = near & (abs(iterate.residual) * operator.reciprocal <= slack)
    if not total(operator.comm, undecided.any()):
        return sides
    gap = np.minimum(u - problem.lower, problem.upper - u)
    bounded = np.isfinite(gap)
    tiny = gap <= max(slack, _TINY * iterate.size)
    free = (bounded & ~tiny) | (undecided & (gap > _RELATIVE_GAP * abs(u)))
    # A path may lead through unknowns with no bound, such as HMM's faces, but not past a force.
    beside_force = greatest_nearby(operator.matrix, near & ~undecided) > 0
    passable = undecided | (tiny & ~near) | (~bounded & ~beside_force)
    sides[undecided & (greatest_connected(operator.matrix, free, passable) > 0)] = 0
    return sides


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
