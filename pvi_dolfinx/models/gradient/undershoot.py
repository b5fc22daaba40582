"""A warning where a bound only fills in what the scheme undershoots."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.methods.forms import vanishes_on
from pvi_dolfinx.models.gradient.problem import GradientProblem
from pvi_dolfinx.models.terms.standard import Drift
from pvi_dolfinx.solvers.linear.graphs import greatest_nearby
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

if TYPE_CHECKING:
    from pvi_dolfinx.models.gradient.model import GradientModel

_HARMFUL = 0.01  # of the greatest ∫|u − bound| so far
_NEGLIGIBLE = 1e-4  # likewise, for one look: it saves the search of the neighbours
_BRINK = 4  # A bound that falls this many times as far as it rises nearby has a jump.
_EVERY = 32  # steps between looks, but for the first after a start, where u is roughest


class Undershoot(Controller):
    """By the maximum principle a level bound needs no force, unless a sink or its own motion calls
    for one. Force elsewhere is mass that a scheme without that principle makes up.

    It only watches, so its sums need not be part of the state.
    """

    def __init__(self, model: GradientModel) -> None:
        self._model = model
        self._added = {1: 0.0, -1: 0.0}  # by side
        self._most_mass = 0.0
        self._last_look = 0.0
        self._since_start = 0
        self._warned = False
        diffusion, fields = model.equation.diffusion, model.problem.fields
        self._degenerate = [
            name
            for name in ("obstacle", "upper_obstacle")
            if name in fields and diffusion.nonlinear and not fields[name].datum.constant
            if vanishes_on(fields[name], diffusion, model.D.mesh)
        ]

    def review(self, attempt: Attempt) -> Attempt:
        count = self._since_start = (
            1 if len(attempt.plan.start.times) == 1 else self._since_start + 1
        )
        if self._warned or (count % _EVERY and count.bit_count() > 1):
            return attempt
        elapsed = attempt.state.t - max(self._last_look, attempt.state.t - count * attempt.state.dt)
        self._last_look = attempt.state.t
        for side, name in ((1, "obstacle"), (-1, "upper_obstacle")):
            if name not in self._model.problem.fields:
                continue
            if name in self._degenerate and self._is_fed_at_cliff(attempt, side):
                self._warned = True
                warnings.warn(
                    f"{name}: the bound jumps where the diffusion vanishes on it, and the scheme "
                    "draws a flux over that edge which the bound has to make up. So mass is not "
                    "conserved, on any mesh. Use p1 with vertices on the jump, and give the bound "
                    "its looser value there; or smooth the jump over several cells.",
                    PviWarning,
                    stacklevel=2,
                )
            elif share := self._look(attempt, side, elapsed):
                self._warned = True
                warnings.warn(
                    f"{name}: the bound is {'adding' if side > 0 else 'removing'} mass where the "
                    f"scheme {'undershoots' if side > 0 else 'overshoots'} it, with no sink or "
                    f"source to call for that ({share:.0%} by t = {attempt.state.t:g}). Refine the "
                    "mesh, or use p1-lumped on one that follows the diffusion, with advection = "
                    '"upwind" for a flow; or drop a bound that the equation keeps by itself.',
                    PviWarning,
                    stacklevel=2,
                )
        return attempt

    def _is_fed_at_cliff(self, attempt: Attempt, side: int) -> bool:
        """Return whether a harmful share of all forces acts on the brink of a jump of the bound.

        Where Λ vanishes on the bound, the true force does no more than cancel the sinks.
        """
        model, problem, state = self._model, attempt.problem, attempt.state
        assert isinstance(problem, GradientProblem)
        select, u = model.constraints.select, state.values[0]
        bound = model.convex_set.bounds(state.t)[0 if side > 0 else 1]
        heights = side * select(bound)
        is_bounded = np.isfinite(heights)
        highest, lowest = (
            s * _within_two(problem, np.where(is_bounded, s * heights, -np.inf)) for s in (1, -1)
        )
        # On a slope the bound rises on one side as much as it falls on the other.
        with np.errstate(invalid="ignore"):
            on_brink = is_bounded & (heights - lowest > _BRINK * (highest - heights))
        sources = [each for each in model.equation.integrals if each.is_local]
        pulls = [model.constraints.restrict(each.residual(u, problem.stencil)) for each in sources]
        sinks = side * np.sum(pulls, 0)
        excess = (side * select(state.forces * (state.sides == side)) - sinks.clip(0)).clip(0)
        rates = select(model.D.weights * problem.stencil.rate(u))
        sums = [excess[on_brink].sum(), abs(sinks).sum() + abs(rates).sum() + excess.sum()]
        made_up, turnover = reduce(model.D.mesh.comm, sums)
        return bool(made_up > _HARMFUL * turnover)

    def _look(self, attempt: Attempt, side: int, elapsed: float) -> float:
        """The share of the mass that is made up, if that is harmful; else 0."""
        model, problem, state = self._model, attempt.problem, attempt.state
        assert isinstance(problem, GradientProblem)
        D, constraints, stencil = model.D, model.constraints, problem.stencil
        u = state.values[0]
        bounds = model.convex_set.bounds(stencil.t)
        bound = bounds.lower if side > 0 else bounds.upper
        level = np.where(np.isfinite(bound), bound, u)
        integrals = model.equation.integrals  # A drift that spreads out acts as a sink.
        sources = [each for each in integrals if each.is_local or isinstance(each.term, Drift)]
        pull = np.sum([each.residual(level, stencil) for each in sources], 0)
        overtaken = side * (level - attempt.plan.start.values[0]) > state.slack
        called_for = (side * constraints.restrict(pull) > 0) | constraints.select(
            overtaken & np.isfinite(bound)
        )
        forces = side * constraints.select(state.forces * (state.sides == side)) * ~called_for
        mass = D.layout.dot(D.weights, abs(u - level) + _HARMFUL * abs(u))
        mass = self._most_mass = max(mass, self._most_mass)
        if stencil.dt:
            unit = mass / elapsed * self._mean_capacity(stencil.t)
        else:  # forces are then compared with what passes through the body
            unit = D.layout.dot(abs(state.forces), np.ones(len(u)))
        if not unit or reduce(D.mesh.comm, forces.sum()) < _NEGLIGIBLE * unit:
            return 0.0

        heights = constraints.select(bound)
        ignored = ~constraints.select(D.bounded) & ~np.isfinite(heights)
        highest, lowest = (
            _within_two(problem, np.where(ignored, -np.inf, s * heights)) for s in (1, -1)
        )
        unexplained = (highest == -lowest) & (_within_two(problem, called_for) == 0)
        self._added[side] += float(reduce(D.mesh.comm, forces[unexplained].sum())) / unit
        return self._added[side] if self._added[side] > _HARMFUL else 0.0

    def _mean_capacity(self, t: float) -> float:
        D = self._model.D
        ones = np.ones(D.layout.size)
        return D.layout.dot(self._model.capacities(t), ones) / D.layout.dot(D.weights, ones)


def _within_two(problem: GradientProblem, values: Array) -> Array:
    """Return the greatest value within two unknowns, since HMM's cells meet through their faces."""
    A = problem.linear.operator.matrix
    return greatest_nearby(A, greatest_nearby(A, values))
