"""What a step hands out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.state import State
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
class Step(ABC):
    """The solution at one time. It is a snapshot, and reading it needs no communication.

    Attributes:
        problem: The problem.
        method: The discretisation.
        statistics: The solver's statistics.
        dt: The length of the step; 0 for the initial value and the steady problem.
        integral: ∫ Π_D u.
        contact_measure: The measure of the set where u touches an obstacle.
        boundary_contact_measure: The measure of the boundary where u touches a Signorini bound.
        reaction: The total force of all bounds: positive from below, negative from above.
        state: What a run needs to go on from here.
    """

    problem: Any
    method: Any
    statistics: Statistics
    dt: float
    integral: float
    contact_measure: float
    boundary_contact_measure: float
    reaction: float
    state: State
    touching: Array  # the unknowns on an obstacle
    stencil: Stencil | None  # the formula in time that led here, if this is not the start
    solved: Array  # the unknowns that it gave, before any event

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

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The solution, as a DOLFINx Function."""
        return self._function("u")

    @cached_property
    def multiplier(self) -> dolfinx.fem.Function:
        """The obstacles' force per unit volume: ≥ 0 on the lower one, ≤ 0 on the upper."""
        return self._function("multiplier")

    @cached_property
    def contact(self) -> dolfinx.fem.Function:
        """1 where u touches an obstacle, else 0."""
        return self._function("contact")

    @cached_property
    def gap(self) -> dolfinx.fem.Function:
        """The distance from u to the nearer obstacle; NaN where there is none."""
        return self._function("gap")

    @cached_property
    def u_t(self) -> dolfinx.fem.Function:
        """The time derivative, by the step's own formula; NaN at the start of a run."""
        return self._function("u_t")

    @property
    def indicators(self) -> Array | None:
        """The energy error in space that each of this rank's cells adds to `estimate`, if any."""
        return None

    def averaged_with(self, earlier: Self, share: float) -> Self:
        """Return this stage with its forces averaged with an earlier one's of this share."""
        return replace(self, reaction=share * earlier.reaction + (1 - share) * self.reaction)

    @abstractmethod
    def nodal(self, name: str) -> Array:
        """Return u, u_t, obstacle, upper_obstacle, gap, multiplier or contact, by unknown."""

    @abstractmethod
    def _function(self, name: str) -> dolfinx.fem.Function:
        """Return one of u, u_t, gap, multiplier and contact as a new Function."""

    def _rates(self) -> Array:
        """Return the unknowns of u_t."""
        if self.stencil is None:
            return np.full(len(self.values), np.nan)
        return self.stencil.rate(self.solved)

    def __repr__(self) -> str:
        kind = "Solution" if hasattr(self, "history") else "Step"
        return f"<{kind} {self.index} of {self.method.name} at t = {self.t:g}>"


def check_step(step: object) -> Step:
    """Return the argument of a public function, if it is a step. Collective."""
    if not isinstance(step, Step):
        raise InputError(f"a {type(step).__name__} is not a step. Give the solution, not its u.")
    check_other_ranks(step.state.space.layout.comm)
    return step
