"""What the time loop knows of an equation. All methods are collective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pvi_dolfinx.solvers.problem import StepProblem
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.stepping.samplers import TimeSampler
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.layout import Layout


class Space(Protocol):
    """The unknowns of a model. An array over them holds the owned ones, and then the ghosts.

    Attributes:
        layout: Which rank owns which unknown.
    """

    layout: Layout

    @property
    def weights(self) -> Array:
        """The lumped mass of each unknown, for norms and multipliers."""

    @property
    def x(self) -> Array:
        """Where each unknown sits, of shape (n, d)."""

    def unknown_keys(self) -> Array:
        """Return for each unknown a row of numbers that identifies it, whatever the partition."""


class PosedStep(StepProblem):
    """The problem of one step, for the unknowns v that the model's constraints leave free.

    Attributes:
        stencil: The formula in time.
        g: The values of the fixed unknowns, so that u = P v + g.
    """

    stencil: Stencil
    g: Array

    @abstractmethod
    def reactions(self, u: Array) -> Array:
        """Return this rank's share of the residual at the fixed unknowns."""

    def is_far_from(self, last: Array) -> bool:
        """Return True if Newton's method should start from `first_guess`, and not from this u."""
        return False

    def fractions(self, u: Array) -> tuple[Array, ...]:
        """Return the state's `fractions` at the new level alone, or none if F has no jumps."""
        return ()


class Model(ABC):
    """An equation F(t, u, u_t) = 0 between bounds, discretised in space.

    Attributes:
        space: Its unknowns.
        constraints: The map from the free unknowns to all of them.
        samplers: Its data, as the controllers watch them for jumps and pulses.
        is_nonlinear: Whether its steps may need Newton's method.
        has_initial: Whether the user has given an initial value, or a first guess.
    """

    space: Space
    constraints: Constraints
    samplers: Sequence[TimeSampler] = ()
    is_nonlinear: bool
    has_initial: bool

    @abstractmethod
    def initial(self) -> Array:
        """Return the initial value, within the bounds."""

    @abstractmethod
    def bounds(self, t: float) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of all unknowns."""

    @abstractmethod
    def pose(self, stencil: Stencil) -> PosedStep:
        """Return the problem for the new level of a step."""

    def capacities(self, t: float) -> Array:
        """Return how much is stored for each unit of each unknown: by default, its weight."""
        return self.space.weights

    @property
    def error_weights(self) -> Array:
        """The weight of each unknown in the norm that controls the steps."""
        return self.space.weights

    def gain(self, state: State, u: Array) -> float:
        """Return how much more is stored with u than in the state, but for the fixed unknowns."""
        added = np.where(self.constraints.is_fixed, 0, u - state.values[0])
        return self.space.layout.dot(self.capacities(state.t), added)
