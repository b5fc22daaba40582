"""Steady problems with no solution, whose u grows until round-off hides the forces."""

from __future__ import annotations

from collections.abc import Callable

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.solvers.linear.complementarity import ROW_ROUND_OFF
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_OUT_OF_BALANCE = 1e-4  # of the sources' moduli, which is more than any accepted step leaves
_NUDGE = 1e-6  # of u: an imbalance that so small a change would mend is the solver's own error


def refuse_runaway(
    D: GradientDiscretisation,
    net_sink: Callable[[Array], Array],
    u: Array,
    jacobian: Callable[[], Matrix],
) -> None:
    """Raise a SolveError unless sources and sinks cancel, for a steady u that nothing holds.

    Their sum is free of the diffusion's rounding errors, which grow with u. Collective.
    """
    comm, one = D.mesh.comm, D.constant_function()
    forces = net_sink(u)
    net = total(comm, forces @ one)
    if abs(net) <= _OUT_OF_BALANCE * total(comm, abs(forces).sum()):
        return
    if abs(total(comm, net_sink((1 + _NUDGE) * u) @ one) - net) >= abs(net):
        return
    size = largest(comm, u)
    # An imbalance that round-off does not hide is made up for by advection.
    if abs(net) < ROW_ROUND_OFF * size * total(comm, jacobian().moduli.sum()):
        raise SolveError(
            f"u ran away to a size of {size:.2g}, and sources and sinks still differ by "
            f"{abs(net):.3g}. There may be no steady state: give a final_time to follow u."
        )
