"""How the domains and poles of nonlinear data limit u. All functions are collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.terms.nonlinear import BlockValues, NonlinearIntegral
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.poles import first_poles
from pvi_dolfinx.problem.data.sampling import ROUND_OFF
from pvi_dolfinx.solvers.problem import Barrier
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total

_CLEARANCE = 0.1  # of its distance from a pole: what an unknown keeps in one Newton step


class Excursion(NamedTuple):
    """The points of a block at which u is outside the domain of a datum, on one side of it.

    Attributes:
        integral: The integral that reads the datum.
        values: The unknown in the block.
        field: The datum.
        side: 1 above the domain, and −1 below it.
        rows: This rank's points that are outside.
        edges: The edge of the domain at each of them.
        edge: The tightest of those on all ranks.
    """

    integral: NonlinearIntegral
    values: BlockValues
    field: Field
    side: int
    rows: Array
    edges: Array
    edge: float


def excursions(
    integrals: Sequence[NonlinearIntegral], u: Array, stencil: Stencil, slack: float
) -> Iterator[Excursion]:
    """Yield where u is further than the slack outside the domain of any datum."""
    for integral in integrals:
        for values in integral.values(u, stencil):
            comm = values.block.rule.points.mesh.comm
            for key, sample in integral.samples(values, stencil).items():
                if sample.excursions is None:
                    continue
                edges = values.state.within_limits().u - sample.excursions
                for side in (1, -1):
                    rows = np.flatnonzero(side * sample.excursions > slack)
                    tightest = reduce(comm, (side * edges[rows]).min(initial=np.inf), MPI.MIN)
                    if np.isfinite(tightest):
                        field, edge = integral.term.data[key], side * float(tightest)
                        yield Excursion(integral, values, field, side, rows, edges[rows], edge)


def refuse_excursions(
    D: GradientDiscretisation,
    integrals: Sequence[NonlinearIntegral],
    u: Array,
    stencil: Stencil,
    is_driven: Callable[[Excursion], Array],
) -> None:
    """Raise a StateError if the problem itself takes u out of the domain of a datum.

    By the maximum principle, u cannot pass a level unless something drives it there. Any other
    excursion is the scheme's own undershoot, which vanishes as the mesh is refined.

    Args:
        D: The method.
        integrals: The integrals to look at.
        u: The unknowns.
        stencil: The formula in time.
        is_driven: Tells which unknowns the problem drives beyond the edge of an excursion.
    """
    slack = ROUND_OFF * largest(D.mesh.comm, u)
    try:
        found = list(excursions(integrals, u, stencil, slack))
    except StateError:  # No u would do there, which the step that reads it will report.
        return
    nodal = D.values_at_nodes(u) if found else u
    for excursion in found:
        integral, values, field, side, rows, edges, _ = excursion
        entries = integral.value_rows(values.block)[rows].tocoo()
        is_beyond = (
            np.minimum(side * u, side * nodal)[entries.col] > side * edges[entries.row] + slack
        )
        real = np.unique(rows[entries.row[is_beyond & is_driven(excursion)[entries.col]]])
        state = values.state.within_limits().at(real)
        for t, _ in integral.timing(stencil).rule_for(field):
            field.at(values.block.rule.points[real], t, state.u, state.gradient)


def barrier(
    D: GradientDiscretisation,
    integrals: Sequence[NonlinearIntegral],
    u: Array,
    target: Array,
    stencil: Stencil,
) -> Barrier | None:
    """Return bounds on all unknowns that stop them short of the poles on the way to a target."""
    crossings = list(_crossings(integrals, u, target, stencil))
    if not crossings:
        return None
    lower, upper, share = np.full(len(u), -np.inf), np.full(len(u), np.inf), 1.0
    for unknowns, poles, first, last in crossings:
        share = min(share, ((poles - first) / (last - first)).min(initial=1))
        walls = poles + _CLEARANCE * (u[unknowns] - poles)
        falls = last < first
        np.maximum.at(lower, unknowns[falls], walls[falls])
        np.minimum.at(upper, unknowns[~falls], walls[~falls])
    return Barrier(
        lower=np.minimum(D.layout.combine(lower, np.maximum), u),
        upper=np.maximum(D.layout.combine(upper, np.minimum), u),
        share=(1 - _CLEARANCE) * float(reduce(D.mesh.comm, share, MPI.MIN)),
    )


def _crossings(
    integrals: Sequence[NonlinearIntegral], u: Array, target: Array, stencil: Stencil
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield unknowns, each with a pole that u crosses at a point beside it, and u's two ends."""
    for integral in integrals:
        fields = [f for f in integral.fields if f.uses_value and f.datum.singular_parts()]
        for values in integral.values(u, stencil) if fields else ():
            points, rows = values.block.rule.points, integral.value_rows(values.block)
            first, last = values.state.u, rows @ target
            for field in fields:
                for t, _ in integral.timing(stencil).rule_for(field):
                    poles = first_poles(field.datum, points, t, values.state, last)
                    crossing = np.flatnonzero(~np.isnan(poles))
                    if total(points.mesh.comm, len(crossing)):
                        entries = rows[crossing].tocoo()
                        at = crossing[entries.row]
                        yield entries.col, poles[at], first[at], last[at]
