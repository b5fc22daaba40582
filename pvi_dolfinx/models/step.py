"""What a step hands out."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.bounds import Bounds, ConvexSet
from pvi_dolfinx.problem.data.datum import State as PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.stepping.estimates import StepEstimate
from pvi_dolfinx.stepping.state import State, Stencil, steady
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import check_other_ranks


class Statistics(NamedTuple):
    """What a step cost, rejected tries included, and how well it was solved.

    Attributes:
        linear_solves: Linear systems solved, the predictor's included.
        newton_iterations: Those of them that SNES solved.
        inner_iterations: Sweeps and Krylov iterations.
        kkt: The complementarity residual relative to the size of u, recomputed outside the solver.
        seconds: Wall time. The first step's includes assembly.
    """

    linear_solves: int = 0
    newton_iterations: int = 0
    inner_iterations: int = 0
    kkt: float = 0.0
    seconds: float = 0.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Step:
    """The solution at one time. It is a snapshot, and reading it needs no communication.

    Attributes:
        problem: The problem.
        method: The discretisation.
        statistics: The solver's statistics.
        dt: The length of the step; 0 for the initial value and the steady problem.
        integral: ∫ Π_D u.
        contact_measure: The measure of the set where u touches an obstacle.
        boundary_contact_measure: That of the boundary where u touches a Signorini bound.
        reaction: The total force of all bounds: positive from below, negative from above.
    """

    problem: ObstacleProblem
    method: GradientDiscretisation
    statistics: Statistics
    dt: float
    integral: float
    contact_measure: float
    boundary_contact_measure: float
    reaction: float
    state: State
    bounds: Bounds
    convex_set: ConvexSet
    diffusion: Field
    bounds_stamp: Hashable  # tells whether the user has changed a bound since
    touching: Array  # the unknowns on an obstacle
    faces: Points  # the centres of the faces that can carry conditions
    face_fluxes: Array  # ∫_σ Λ∇u·n for each of those
    point_fluxes: dict[str, float]  # the same for each tag of points with a Dirichlet value
    stencil: Stencil | None  # the formula in time that led here, if this is not the start
    solved: Array  # the unknowns that it gave, before any event
    held: Array  # the unknowns whose force comes from the boundary
    step_estimate: StepEstimate | None  # that of the last stage

    def __post_init__(self) -> None:
        for array in (self.touching, self.face_fluxes, self.held):
            array.flags.writeable = False

    @property
    def index(self) -> int:
        """The number of steps taken so far."""
        return self.state.index

    @property
    def t(self) -> float:
        return self.state.t

    @property
    def values(self) -> Array:
        """This rank's unknowns, ghosts included, at the points `method.x`; read-only."""
        return self.state.values[0]

    @property
    def estimate(self) -> float | None:
        """The estimate of the relative energy error of ∇_D u, from the start of the run to here.

        It is None unless the run was given `estimate=True`.
        """
        return self.state.estimate.sums.relative if self.state.estimate else None

    @property
    def estimate_caveat(self) -> str | None:
        """Why `estimate` is not guaranteed to bound the error; empty if it is, None with none."""
        return self.state.estimate.reason if self.state.estimate else None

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

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The solution, as a DOLFINx Function."""
        return self.method.as_function(self.values, "u")

    @cached_property
    def multiplier(self) -> dolfinx.fem.Function:
        """The obstacles' force per unit volume: ≥ 0 on the lower one, ≤ 0 on the upper."""
        return self.method.as_function(self.nodal("multiplier"), "multiplier")

    @cached_property
    def contact(self) -> dolfinx.fem.Function:
        """1 where u touches an obstacle, else 0."""
        return self.method.as_function(self.touching, "contact")

    @cached_property
    def gap(self) -> dolfinx.fem.Function:
        """The distance from u to the nearer obstacle; NaN where there is none."""
        return self.method.as_function(self.nodal("gap"), "gap")

    @cached_property
    def u_t(self) -> dolfinx.fem.Function:
        """The time derivative, by the step's own formula; NaN at the start of a run."""
        return self.method.as_function(self.nodal("u_t"), "u_t")

    def nodal(self, name: str) -> Array:
        """One of u, u_t, obstacle, upper_obstacle, gap, multiplier and contact, by unknown."""
        u, weights, bounds = self.values, self.method.weights, self.bounds
        if name == "multiplier":
            acting = self.touching & ~self.held & (weights > 0)
            return np.divide(self.state.forces, weights, out=np.zeros(len(u)), where=acting)
        if name == "u_t":
            if self.stencil is None:
                return np.full(len(u), np.nan)
            return self.stencil.rate(self.solved)
        if name == "gap":
            values = np.minimum(u - bounds.obstacle, bounds.upper_obstacle - u)
        else:
            values = {"u": u, "contact": self.touching, **bounds._asdict()}[name]
        return np.where(np.isfinite(values), values, np.nan)

    def diffusion_at(self, points: Points, u: Array, gradient: Array | None) -> Array:
        """Return Λ at some points, read as the scheme reads it for these values. Collective."""
        return self.convex_set.read(self.diffusion, points, steady(self.t), PointState(u, gradient))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.index} of {self.method.name} at t = {self.t:g}>"


def check_step(step: object) -> None:
    if not isinstance(step, Step):
        raise InputError(f"a {type(step).__name__} is not a step. Give the solution, not its u.")
    check_other_ranks(step.method.mesh.comm)
