"""The balance of what a step stores against what flows in. Nothing here is collective."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.models.gradient.problem import GradientProblem
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from pvi_dolfinx.models.gradient.model import GradientModel

# Of the internal forces, whose rounding errors are all that a body at rest has to balance.
_AT_REST = 1e-7


def budget(model: GradientModel, problem: GradientProblem, solution: State) -> list[float]:
    """Return this rank's share of what is out of balance, and then of the size of each entry.

    The entries are the terms with a factor of v, and the forces that hold u on its Dirichlet data
    and its bounds. A term with a factor of ∇v alone only moves things about, and is left out. So
    is the residual of a free unknown. The sum therefore vanishes only if the fluxes are
    conservative, the step is solved, and its contact set is the true one.
    """
    u, stencil, owned = solution.values[0], problem.stencil, slice(model.D.layout.owned)
    entries = [each.net(u, stencil) for each in model.equation.integrals if each.shape.has_value]
    if problem.jumps:
        entries += list(problem.jumps.forces(solution.fractions[0]))
    is_held = model.constraints.is_fixed | (solution.sides != 0)
    entries.append(-(solution.forces * model.constant)[owned][is_held[owned]])
    at_rest = _AT_REST * problem.internal_force(u) / math.sqrt(model.D.mesh.comm.size)
    return [sum(entry.sum() for entry in entries), at_rest, *(abs(e).sum() for e in entries)]


def imbalance(sums: Array | list[float]) -> float:
    """Return what is out of balance over the largest entry, from the ranks' summed `budget`."""
    excess, *sizes = sums
    return float(abs(excess) / max(*sizes, np.finfo(float).tiny))
