"""From states and attempts to the `Step` that the user gets. All is collective."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter

import numpy as np

from pvi_dolfinx.models.gradient.contact import sides_within
from pvi_dolfinx.models.gradient.model import System
from pvi_dolfinx.models.step import Statistics, Step
from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.memo import stamp
from pvi_dolfinx.support.parallel import reduce


class Tally:
    """Sums up the attempts of one step. Its forces and fluxes are means over its stages.

    Attributes:
        complete: Whether the level that the user sees has been reached.
    """

    def __init__(self, start: State) -> None:
        self.complete = False
        self._began = perf_counter()
        self._start = start.t
        self._work = Work()
        self._kkt = 0.0
        self._impulse = 0.0
        self._mean: Step | None = None

    def add(self, system: System, attempt: Attempt) -> None:
        self._work = self._work.plus(attempt.work)
        self._impulse += attempt.plan.impulse
        if attempt.problem is None:
            return
        self.complete = attempt.plan.shown
        self._kkt = max(self._kkt, attempt.kkt)
        stage = describe(system, attempt.state, attempt)
        if earlier := self._mean:
            share = (earlier.t - self._start) / (stage.t - self._start)
            stage = replace(
                stage,
                reaction=share * earlier.reaction + (1 - share) * stage.reaction,
                point_fluxes={
                    tag: share * earlier.point_fluxes[tag] + (1 - share) * flux
                    for tag, flux in stage.point_fluxes.items()
                },
                face_fluxes=share * earlier.face_fluxes + (1 - share) * stage.face_fluxes,
            )
        self._mean = stage

    def step(self) -> Step:
        step = self._mean
        assert step is not None
        dt = step.t - self._start
        return replace(
            step,
            dt=dt,
            reaction=step.reaction + (self._impulse / dt if dt else 0.0),
            statistics=Statistics(*self._work, self._kkt, perf_counter() - self._began),
        )


def describe(system: System, state: State, attempt: Attempt | None = None) -> Step:
    """The `Step` for a state; it has fluxes if the attempt that led to it is given."""
    D, boundaries, is_fixed = system.D, system.boundaries, system.constraints.is_fixed
    u, forces, slack = state.values[0], state.forces, state.slack
    bounds = system.convex_set.bounds(state.t)
    solved = attempt is not None or state.index > 0
    near = (state.sides if solved else sides_within(u, bounds.lower, bounds.upper, slack)) != 0
    touching, on_bound = near, np.zeros_like(near)
    if boundaries.signorini:
        touching = near & (sides_within(u, bounds.obstacle, bounds.upper_obstacle, slack) != 0)
        on_bound = near & ~touching & ~is_fixed
    system.dirichlet_contact.trim(touching)

    face_fluxes = np.full(len(boundaries.faces.cones), np.nan)
    pushed = near
    if attempt and attempt.problem and attempt.solution:
        pushed = attempt.solution.sides != 0
        face_fluxes = boundaries.reactions(forces, pushed & ~touching & ~is_fixed)
        for integral in system.equation.integrals:
            if integral.place.faces is not None:
                inflow = integral.inflow(attempt.solution.values[0], attempt.problem.stencil)
                np.add.at(face_fluxes, integral.place.faces, inflow)

    owned = slice(D.layout.owned)
    sums = [
        np.einsum("i,i", D.weights[owned], u[owned]),
        D.weights[owned][touching[owned]].sum(),
        boundaries.bounded_weights[owned][on_bound[owned]].sum(),
        forces[owned][(pushed & ~is_fixed)[owned]].sum(),
        *(forces[owned][unknowns[owned]].sum() for unknowns in boundaries.pins.values()),
    ]
    integral, measure, boundary_measure, reaction, *pinned = reduce(D.mesh.comm, sums).tolist()
    return Step(
        problem=system.problem,
        method=D,
        statistics=Statistics(),
        dt=state.dt,
        integral=integral,
        contact_measure=measure,
        boundary_contact_measure=boundary_measure,
        reaction=reaction,
        state=state,
        bounds=bounds,
        convex_set=system.convex_set,
        diffusion=system.equation.given_diffusion,
        bounds_stamp=stamp(system.convex_set.fields, state.t),
        touching=touching,
        faces=boundaries.faces.centres,
        face_fluxes=face_fluxes,
        point_fluxes=dict(
            zip(boundaries.pins, pinned if attempt else [np.nan] * len(pinned), strict=True)
        ),
        stencil=attempt.problem.stencil if attempt and attempt.problem else None,
        solved=attempt.solution.values[0] if attempt and attempt.solution else u,
        held=is_fixed | on_bound,
        step_estimate=attempt.estimate if attempt else None,
    )
