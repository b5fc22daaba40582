"""Which unknowns of a solution count as in contact."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.linear.graphs import greatest_connected, greatest_nearby
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total

_TINY = 1e-9  # of the largest |u|: a gap that many steps' solver errors may add up to
_RELATIVE_GAP = 1e-3  # of u itself: a wider gap is no solver's error, however tiny u is


def sides_within(u: Array, lower: Array, upper: Array, slack: Array | float) -> Array:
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
