"""What a step of a gradient model hands out."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient import balance
from pvi_dolfinx.models.gradient.bounds import Bounds, ConvexSet
from pvi_dolfinx.models.gradient.equation import given_diffusion
from pvi_dolfinx.models.gradient.jumps import fractions_at
from pvi_dolfinx.models.gradient.problem import GradientProblem
from pvi_dolfinx.models.step import Statistics, Step, check_step
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field, stamp
from pvi_dolfinx.problem.form import needs_gradient_discretisation
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.solvers.contact import sides_within
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.stepping.estimates import StepEstimate
from pvi_dolfinx.stepping.schemes import steady
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

if TYPE_CHECKING:
    from pvi_dolfinx.models.gradient.model import GradientModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GradientStep(Step):
    """A step on a gradient discretisation, with all that its fluxes and probes need.

    Attributes:
        stored: The integral of the storage, latent heat included; 0 for a steady problem.
        liquid_measure: The integral of the liquid fraction; 0 if there is no latent heat.
        imbalance: The change of storage less all fluxes, sources and contact forces, in modulus
            and relative to the largest of them.
        liquid: The liquid fraction of each unknown, if there is latent heat.
        bounds: The bounds of the unknowns.
        convex_set: The bounds as the user gave them.
        bounds_stamp: Tells whether the user has changed a bound since.
        faces: The centres of the faces that can carry conditions.
        face_fluxes: ∫_σ Λ∇u·n for each of those faces.
        point_fluxes: The flux through each tag of points with a Dirichlet value.
        held: The unknowns whose force comes from the boundary.
        step_estimate: The estimate of the error of the last stage.
    """

    problem: ObstacleProblem
    method: GradientDiscretisation
    stored: float
    liquid_measure: float
    imbalance: float
    liquid: Array | None
    bounds: Bounds
    convex_set: ConvexSet
    bounds_stamp: Hashable
    faces: Points
    face_fluxes: Array
    point_fluxes: dict[str, float]
    held: Array
    step_estimate: StepEstimate | None

    def __post_init__(self) -> None:
        for array in (self.touching, self.face_fluxes, self.held):
            array.flags.writeable = False

    @property
    def diffusion(self) -> Field:
        """The problem's Λ."""
        return given_diffusion(self.problem)

    @cached_property
    def liquid_fraction(self) -> dolfinx.fem.Function:
        """The share of the latent heat that is taken up: 0 in the solid, and 1 in the liquid."""
        return self._function("liquid_fraction")

    @property
    def indicators(self) -> Array | None:
        """The energy error in space that each of this rank's cells adds to `estimate`.

        It is 0 in full contact, and NaN at the start of a run.
        """
        if self.step_estimate:
            return np.sqrt(self.step_estimate.cells)
        return (
            np.full(len(self.method.mesh.polytopes.cells), np.nan) if self.state.estimate else None
        )

    def nodal(self, name: str) -> Array:
        u, weights, bounds = self.values, self.method.weights, self.bounds
        if name == "multiplier":
            acting = self.touching & ~self.held & (weights > 0)
            return np.divide(self.state.forces, weights, out=np.zeros(len(u)), where=acting)
        if name == "liquid_fraction":
            if self.liquid is None:
                raise InputError(f"{name}: nothing melts. Give a latent_heat and a final_time.")
            return self.liquid
        if name == "u_t":
            return self._rates()
        if name == "gap":
            values = np.minimum(u - bounds.obstacle, bounds.upper_obstacle - u)
        else:
            values = {"u": u, "contact": self.touching, **bounds._asdict()}[name]
        return np.where(np.isfinite(values), values, np.nan)

    def diffusion_at(self, points: Points, u: Array, gradient: Array | None) -> Array:
        """Return Λ at some points, read as the scheme reads it for these values. Collective."""
        return self.convex_set.read(self.diffusion, points, steady(self.t), PointState(u, gradient))

    def averaged_with(self, earlier: Self, share: float) -> Self:
        def mean(first: Any, last: Any) -> Any:
            return share * first + (1 - share) * last

        return replace(
            super().averaged_with(earlier, share),
            point_fluxes={
                tag: mean(earlier.point_fluxes[tag], f) for tag, f in self.point_fluxes.items()
            },
            imbalance=max(earlier.imbalance, self.imbalance),
            face_fluxes=mean(earlier.face_fluxes, self.face_fluxes),
        )

    def _function(self, name: str) -> dolfinx.fem.Function:
        values = {"u": self.values, "contact": self.touching}.get(name)
        if name == "liquid_fraction":  # It belongs to the unknowns, whatever their basis.
            result = self.method.as_function(self.values, name)
            result.x.array[:] = self.nodal(name)[self.method.shown]
            return result
        return self.method.as_function(self.nodal(name) if values is None else values, name)


def gradient_step(step: object, feature: str) -> GradientStep:
    """Return the step, if it is one of a gradient discretisation, which the feature needs."""
    if not isinstance(check_step(step), GradientStep):
        raise needs_gradient_discretisation(feature, "Compute it from `step.u` with DOLFINx.")
    return cast(GradientStep, step)


def describe(model: GradientModel, state: State, attempt: Attempt | None = None) -> GradientStep:
    """Return the step for a state. It has fluxes if the attempt that led there is given."""
    D, boundaries, is_fixed = model.D, model.boundaries, model.constraints.is_fixed
    u, forces, slack = state.values[0], state.forces, state.slack
    bounds = model.convex_set.bounds(state.t)
    solved = attempt is not None or state.index > 0
    near = (state.sides if solved else sides_within(u, bounds.lower, bounds.upper, slack)) != 0
    touching, on_bound = near, np.zeros_like(near)
    if boundaries.signorini:
        touching = near & (sides_within(u, bounds.obstacle, bounds.upper_obstacle, slack) != 0)
        on_bound = near & ~touching & ~is_fixed
    model.dirichlet_contact.trim(touching)

    face_fluxes = np.full(len(boundaries.faces.cones), np.nan)
    pushed, budget = near, [0.0, 0.0]
    stencil = attempt.problem.stencil if attempt and attempt.problem else steady(state.t)
    jumps = model.equation.jumps(stencil)
    if attempt and isinstance(attempt.problem, GradientProblem) and attempt.solution:
        budget = balance.budget(model, attempt.problem, attempt.solution)
        pushed = attempt.solution.sides != 0
        face_fluxes = boundaries.reactions(forces, pushed & ~touching & ~is_fixed)
        for integral in model.equation.integrals:
            if integral.place.faces is not None:
                inflow = integral.inflow(attempt.solution.values[0], attempt.problem.stencil)
                np.add.at(face_fluxes, integral.place.faces, inflow)
        for k, jump in enumerate(jumps):
            if jump.inflow:
                np.add.at(face_fluxes, *jump.inflow(attempt.solution.fractions[0][k]))
    liquid = None
    if jumps and jumps[0].is_stored:
        liquid = fractions_at(jumps, u, state.fractions)[0]

    owned = slice(D.layout.owned)
    sums = [
        np.einsum("i,i", D.weights[owned], u[owned]),
        D.weights[owned][touching[owned]].sum(),
        boundaries.bounded_weights[owned][on_bound[owned]].sum(),
        forces[owned][(pushed & ~is_fixed)[owned]].sum(),
        model.stored(u, state.fractions, stencil),
        0.0 if liquid is None else np.einsum("i,i", D.weights[owned], liquid[owned]),
        *(forces[owned][unknowns[owned]].sum() for unknowns in boundaries.pins.values()),
    ]
    totals = reduce(D.mesh.comm, sums + budget).tolist()
    integral, measure, boundary_measure, reaction, stored, melted, *pinned = totals[: len(sums)]
    return GradientStep(
        problem=model.problem,
        method=D,
        statistics=Statistics(),
        dt=state.dt,
        integral=integral,
        contact_measure=measure,
        boundary_contact_measure=boundary_measure,
        reaction=reaction,
        stored=stored,
        liquid_measure=melted,
        imbalance=balance.imbalance(totals[len(sums) :]),
        liquid=liquid,
        state=state,
        bounds=bounds,
        convex_set=model.convex_set,
        bounds_stamp=stamp(model.convex_set.fields, state.t),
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
