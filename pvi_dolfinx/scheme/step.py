"""What a step hands out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.parallel import reduce
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.scheme.bounds import Bounds
from pvi_dolfinx.scheme.clock import State
from pvi_dolfinx.scheme.system import System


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


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """The solution at one time. It is a snapshot, and reading it needs no communication.

    Attributes:
        problem: The problem.
        method: The discretisation.
        statistics: The solver's statistics.
        integral: ∫ Π_D u.
        contact_measure: The measure of the set where u touches an obstacle.
        boundary_contact_measure: That of the boundary where u touches a Signorini bound.
        reaction: The total force of all bounds: positive from below, negative from above.
    """

    problem: ObstacleProblem
    method: GradientDiscretisation
    statistics: Statistics
    integral: float
    contact_measure: float
    boundary_contact_measure: float
    reaction: float
    state: State
    bounds: Bounds
    touching: Array  # the unknowns on an obstacle
    face_fluxes: Array  # ∫_σ Λ∇u·n, for the faces of `mesh.boundary_cones`
    held: Array  # the unknowns whose force comes from the boundary

    @property
    def index(self) -> int:
        """The number of steps taken so far."""
        return self.state.index

    @property
    def t(self) -> float:
        return self.state.times[0]

    @property
    def dt(self) -> float:
        """The length of the step; 0 for the initial value and the steady problem."""
        return self.t - self.state.times[:2][-1]

    @property
    def values(self) -> Array:
        """This rank's unknowns, ghosts included, at the points `method.x`."""
        return self.state.values[0]

    @cached_property
    def u(self) -> Any:
        """The solution, as a DOLFINx Function."""
        return self.method.as_function(self.values, "u")

    @cached_property
    def multiplier(self) -> Any:
        """The obstacles' force per unit volume: ≥ 0 on the lower one, ≤ 0 on the upper."""
        return self.method.as_function(self.nodal("multiplier"), "multiplier")

    @cached_property
    def contact(self) -> Any:
        """1 where u touches an obstacle, else 0."""
        return self.method.as_function(self.touching, "contact")

    @cached_property
    def gap(self) -> Any:
        """The distance from u to the nearer obstacle; NaN where there is none."""
        return self.method.as_function(self.nodal("gap"), "gap")

    def nodal(self, name: str) -> Array:
        """One of u, obstacle, upper_obstacle, gap, multiplier and contact, over the unknowns."""
        u, weights, bounds = self.values, self.method.weights, self.bounds
        if name == "multiplier":
            acting = self.touching & ~self.held & (weights > 0)
            return np.divide(self.state.forces, weights, out=np.zeros(len(u)), where=acting)
        if name == "gap":
            values = np.minimum(u - bounds.obstacle, bounds.upper_obstacle - u)
        else:
            values = {"u": u, "contact": self.touching, **bounds._asdict()}[name]
        return np.where(np.isfinite(values), values, np.nan)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.index} of {self.method.name} at t = {self.t:g}>"


def check_step(step: object) -> None:
    if not isinstance(step, Step):
        raise InputError(f"a {type(step).__name__} is not a step. Give the solution, not its u.")


def describe(system: System, state: State, statistics: Statistics | None = None) -> Step:
    """The `Step` for a state; it has statistics if `system` has just been solved. Collective."""
    D, boundaries, n = system.D, system.boundaries, system.D.layout.owned
    u, forces, slack = state.values[0], state.forces, state.slack
    bounds = system.bounds(state.times[0])
    touching = np.zeros(len(u), dtype=bool)
    if "obstacle" in system.problem.fields:
        touching |= u - bounds.obstacle <= slack
    if "upper_obstacle" in system.problem.fields:
        touching |= bounds.upper_obstacle - u <= slack
    held, length = boundaries.fixed, 0.0
    on_bound = np.zeros(len(u), dtype=bool)
    if boundaries.signorini:
        on_bound = (np.minimum(u - bounds.lower, bounds.upper - u) <= slack) & ~touching & ~held
        held, length = held | on_bound, boundaries.bounded_weights[:n][on_bound[:n]].sum()
    system.trim(touching)
    face_fluxes = np.full(len(D.mesh.boundary_cones), np.nan)
    if statistics is not None:
        face_fluxes = boundaries.face_fluxes(u, forces, on_bound)
    pushed = ((touching | on_bound) & ~boundaries.fixed)[:n]
    weights = D.weights[:n]
    sums = [
        np.einsum("i,i", weights, u[:n]),
        weights[touching[:n]].sum(),
        length,
        forces[:n][pushed].sum(),
    ]
    integral, measure, length, reaction = reduce(D.mesh.comm, sums).tolist()
    return Step(
        system.problem, D, statistics or Statistics(), integral, measure, length, reaction,
        state, bounds, touching, face_fluxes, held,
    )  # fmt: skip
