"""The mesh of an adaptive run: solve, estimate, mark, refine; and in time, coarsen as well."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pvi_dolfinx.accuracy.adaptation.budget import AFTER_TRANSFER, ErrorBudget
from pvi_dolfinx.accuracy.adaptation.marking import (
    at_front,
    doerfler,
    greatest_sizes,
    initial_errors,
    kept_sizes,
    margins,
    wanted_sizes,
)
from pvi_dolfinx.accuracy.samples import order_of
from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.mesh.refinement.tree import least_size
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.controllers.pace import Pace
from pvi_dolfinx.stepping.controllers.step_size import proposal_of, proposing
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total

# Dörfler's θ is the value that would just meet the tolerance, within these limits.
_SHARES = (0.1, 0.5)
_REFINEMENT_TARGET = 0.9  # Refinement aims at this share of the squared error allowed.
_GOAL = 0.6  # A rebuilt mesh aims at this smaller share, so that it lasts for some steps.
_INITIAL = 0.5  # The initial value's relative L² error may be this share of the tolerance.
_MOST_INITIAL = 0.05  # With a larger initial error, a thin front could pass for a jump.
_MOST_RESIZINGS = 3  # Rebuilds in one step, before Dörfler's marking. Only the first coarsens.
_TOO_FINE = 0.2  # A mesh with less than this share of the squared error allowed may be coarsened.
_WORTH_COARSENING = 0.7  # Coarsening pays only if it keeps at most this share of the cells.
_OUTRUN = 1.05  # The cells at a moving free boundary may grow by this factor in the mean.
# A coarseness above this pins a front. The excess over 1 allows for cell shapes.
_HOLDS_BACK = 1.25
_LOOK_EVERY = 8  # A mesh is reviewed after this many steps, which is about what a new one costs.
_BRIEF = 1e-4  # A step below this share of the run cannot smooth out the noise of a transfer.
_FULL = 0.8  # Above this share of the cell limit, the remaining cells do not repay another solve.
_CELL_LIMIT_SHARES = (0.8, 0.4, 0.2, 0.1)  # These are tried in turn, since margins add more cells.
_MOST_STEPS_IN_VAIN = 10**6  # This caps the steps of a run whose mesh misses the tolerance anyway.
_FORECAST_FROM = 1000  # On fewer cells, the error need not yet fall at the method's order.
_OUT_OF_REACH = 1000  # A forecast may be poor, so only this multiple of the cell limit is refused.


class Remeshing(Controller):
    """Rejects a step whose error in space is too large, and moves the run to a better mesh.

    It remembers the size of the cells at the free boundary, and checkpoints do not. So a resumed
    run may change its mesh at other steps than an uninterrupted run.

    Args:
        settings: The run's settings.
        move: Moves the run to a mesh, and returns an earlier model's state transferred to it.

    Attributes:
        model: The model on the present mesh. Only this controller lasts from mesh to mesh.
        pace: The record of the step sizes, which it keeps for the controllers on each mesh.
    """

    model: GradientModel

    def __init__(
        self, settings: Settings, move: Callable[[State, GradientModel, Mesh], State]
    ) -> None:
        self._settings = settings
        self._move = move
        self.pace = Pace()
        self._attempts = 0  # the meshes tried in this step
        self._origin: tuple[State, GradientModel] | None = None  # the step's untransferred start
        self._has_margins = False  # whether a mesh was rebuilt in this step
        self._front_size = 0.0  # the cell size at the free boundary after the last rebuild
        self._in_stages = False
        self._overspent = False  # whether any step has exceeded its share of the tolerance
        self._warned = False

    def begin(self, state: State) -> State:
        """Switch to the cheaper indicator, since no bound holds across a change of mesh."""
        assert state.estimate is not None
        if self._settings.end is None or state.estimate.reason:
            return state
        return state.with_estimate(state.estimate._replace(reason="the mesh changes in time"))

    def review(self, attempt: Attempt) -> Attempt:
        self._check_reach(attempt)
        # The stages of one step stay on one mesh, since its fluxes are means over them.
        mesh = None if self._in_stages else self._for_initial(attempt) or self._better_mesh(attempt)
        if mesh is None:
            budget = ErrorBudget.of(self.model, attempt, self._settings)
            self._overspent |= budget.space + budget.time > budget.for_space + budget.for_time
            if self._has_margins:
                self._front_size = self._size_at_front(attempt)
            self._attempts, self._origin, self._has_margins = 0, None, False
            self._in_stages = not attempt.plan.shown
            return attempt
        self._attempts += 1
        start = attempt.plan.start
        if self._settings.end is None:
            return attempt.rejected(self._move(replace(attempt.state, index=0), self.model, mesh))
        state, model = self._origin = self._origin or (start, self.model)
        state = proposing(state, attempt.state.dt if proposal_of(start) else 0.0)
        return attempt.rejected(self._move(state, model, mesh))

    def end(self, state: State) -> None:
        """Warn if a run in time has missed its tolerance, and no warning has said so."""
        settings = self._settings
        assert state.estimate is not None and settings.adapt
        sums = state.estimate.sums
        if self._warned or sums.relative <= settings.adapt or not self._overspent:
            return
        remedy = "The given steps are too long: take shorter ones, or leave them to adapt."
        if settings.adapts_steps:
            remedy = "Even the shortest steps fall short, as after rough data. Smooth those data."
        warnings.warn(
            f"adapt: the estimate is {sums.relative:.3g}, not {settings.adapt:g}. {remedy}",
            PviWarning,
            stacklevel=2,
        )

    def _goal(self, attempt: Attempt) -> float:
        """Return the squared error in space that is allowed, as a share of the present one."""
        budget = ErrorBudget.of(self.model, attempt, self._settings)
        # Where the shortest step cannot meet its share, there is no gain in doing better in space.
        unavoidable = budget.time / AFTER_TRANSFER**2 if self._settings.adapts_steps else 0.0
        allowed = max(budget.for_space, unavoidable)
        return allowed / budget.space if budget.space else 1 / _TOO_FINE**2

    def _check_reach(self, attempt: Attempt) -> None:
        """Refuse a tolerance that no mesh could meet, unless the user has limited the cells.

        For the order p, and q = d/(2p + d), the best mesh brings the squared indicators η² down to
        a share g of their sum with (Σ η^2q)^(1 + d/2p) / (g Σ η²)^(d/2p) cells.
        """
        assert attempt.estimate is not None
        mesh, order = self.model.D.mesh, order_of(self.model.D)
        if self._settings.max_cells or mesh.cell_count < _FORECAST_FROM:
            return
        # An estimate above 100% falls faster than the order says, so it counts as 100%.
        goal = max(self._goal(attempt), (self._settings.adapt or 0.0) ** 2)
        if goal >= 1:
            return
        indicators = abs(attempt.estimate.cells + attempt.estimate.contact)
        shares = indicators / (total(mesh.comm, indicators.sum()) or 1.0)
        power = mesh.dim / (2 * order)
        spread = total(mesh.comm, (shares ** (power / (1 + power))).sum())
        needed = spread ** (1 + power) / goal**power
        if needed > _OUT_OF_REACH * self._limit:
            raise InputError(
                f"adapt: {self._settings.adapt:g} cannot be met. It would take about {needed:.0e} "
                f"cells, and the limit is {self._limit:,}. Give a larger value, or give max_cells "
                "for the best mesh of that size."
            )

    def _for_initial(self, attempt: Attempt) -> Mesh | None:
        """Return a finer mesh if this is the first step and the initial value needs one."""
        mesh, tolerance = self.model.D.mesh, self._settings.adapt or 0.0
        if self._settings.end is None or attempt.plan.start.t > 0 or self._is_full:
            return None
        with warnings.catch_warnings(action="ignore", category=PviWarning):  # given already
            errors = initial_errors(self.model)
        allowed = min(_INITIAL * tolerance, _MOST_INITIAL) ** 2
        error = total(mesh.comm, errors.sum())
        return (
            self._refined(errors, _REFINEMENT_TARGET * allowed / error) if error > allowed else None
        )

    def _better_mesh(self, attempt: Attempt) -> Mesh | None:
        """Return a new mesh, or None if this one meets the tolerance or is at the cell limit."""
        assert attempt.estimate is not None
        goal = self._goal(attempt)
        in_time = self._settings.end is not None
        is_due = in_time and not self._attempts and attempt.state.index % _LOOK_EVERY == 0
        if goal >= 1:
            is_brief = attempt.state.dt < _BRIEF * (self._settings.end or 0.0)
            is_starting = is_brief and self._settings.adapts_steps
            return self._refreshed(attempt, goal) if is_due and not is_starting else None
        if self._warned and not is_due:  # the limit has been met, and is likely to be again
            return None
        mesh = None
        if in_time and (is_due if self._is_full else self._attempts < _MOST_RESIZINGS):
            mesh = self._resized(attempt, goal, self._limit, _CELL_LIMIT_SHARES)
        if mesh is None and not self._is_full:
            mesh = self._refined(
                attempt.estimate.cells + attempt.estimate.contact, _REFINEMENT_TARGET * goal
            )
        if mesh is None:
            self._warn(attempt)
        return mesh

    def _refreshed(self, attempt: Attempt, goal: float) -> Mesh | None:
        """Return a replacement for a mesh that meets the tolerance, or None to keep it.

        A mesh is replaced if it pins a front, lags behind the free boundary, or is far too fine.
        """
        assert attempt.estimate is not None
        mesh = self.model.D.mesh
        if largest(mesh.comm, np.asarray(attempt.estimate.coarseness)) > _HOLDS_BACK:
            return self._resized(attempt, goal, self._limit)
        if not isinstance(mesh, RefinedMesh) or mesh.cell_count == mesh.base.cell_count:
            return None
        if (size := self._size_at_front(attempt)) > _OUTRUN * self._front_size:
            self._front_size = size
            return self._resized(attempt, goal, self._limit)
        if goal * _TOO_FINE > 1:
            return self._resized(attempt, goal, _WORTH_COARSENING * mesh.cell_count)
        return None

    def _size_at_front(self, attempt: Attempt) -> float:
        """Return the geometric mean size of the cells at the free boundary, or 0 if it has none."""
        mesh = self.model.D.mesh
        measures = mesh.polytopes.measures[
            at_front(self.model.D, attempt.state, self.model.constraints.is_fixed)
        ]
        logarithms, count = reduce(mesh.comm, [np.log(measures).sum(), len(measures)])
        return math.exp(logarithms / count / mesh.dim) if count else 0.0

    def _refined(self, indicators: Array, goal: float) -> Mesh | None:
        """Refine by Dörfler's marking, for a goal given as a share of the present squared error."""
        mesh = RefinedMesh.of(self.model.D.mesh)
        gain = 1 - 4.0 ** -order_of(self.model.D)  # of its squared indicator, if a cell is cut
        share = min(max((1 - goal) / gain, _SHARES[0]), _SHARES[1])
        for of_limit in _CELL_LIMIT_SHARES:
            marked = doerfler(mesh, indicators, share * of_limit / _CELL_LIMIT_SHARES[0])
            if finer := mesh.refined(marked, self.model.boundaries.periodic_maps, self._limit):
                return finer
        return None

    def _resized(
        self,
        attempt: Attempt,
        goal: float,
        limit: float,
        cell_shares: Sequence[float] = _CELL_LIMIT_SHARES[:1],
    ) -> Mesh | None:
        """Return a rebuilt mesh of at most `limit` cells that is nearest to the goal, or None."""
        assert attempt.estimate is not None
        model, mesh = self.model, RefinedMesh.of(self.model.D.mesh)
        indicators = attempt.estimate.cells + attempt.estimate.contact
        goal *= _GOAL * total(mesh.comm, indicators.sum())
        widths = margins(at_front(model.D, attempt.state, model.constraints.is_fixed))
        for of_limit in cell_shares:
            wanted = wanted_sizes(mesh, indicators, order_of(model.D), goal, of_limit * self._limit)
            wanted = np.minimum(wanted, greatest_sizes(mesh, attempt.estimate.coarseness))
            if self._attempts:
                wanted = np.minimum(wanted, kept_sizes(mesh))
            if other := mesh.resized(wanted, widths, model.boundaries.periodic_maps, limit):
                self._has_margins = True
                return other
        return None

    @property
    def _limit(self) -> int:
        return self._settings.cell_limit(self.model.D.mesh.dim)

    @property
    def _is_full(self) -> bool:
        return self.model.D.mesh.cell_count > _FULL * self._limit

    def _warn(self, attempt: Attempt) -> None:
        if self._warned:
            return
        self._warned = True
        self.pace.most_steps = _MOST_STEPS_IN_VAIN
        assert attempt.estimate is not None
        mesh = self.model.D.mesh
        when = f" at t = {attempt.state.t:g}" if self._settings.end else ""
        cause = f"the limit of {self._limit:,} cells is reached{when}"
        remedy = "Raise max_cells, or ask for less."
        if total(mesh.comm, (mesh.polytopes.measures <= least_size(mesh.box) ** mesh.dim).any()):
            cause = f"the cells with the largest errors{when} are too small to be cut"
            remedy = "The solution may have no finite energy there, as at a point source."
        warnings.warn(
            f"adapt: {cause}. With {mesh.cell_count:,} cells the estimate{' then' * bool(when)} is "
            f"{attempt.estimate.rates.relative:.3g}, not {self._settings.adapt:g}. {remedy}",
            PviWarning,
            stacklevel=2,
        )
