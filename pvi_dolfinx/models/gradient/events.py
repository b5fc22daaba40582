"""What an event does to the unknowns of a gradient discretisation. All is collective."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming, place
from pvi_dolfinx.methods.base import Nodes
from pvi_dolfinx.methods.locate import values_at
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.sampling import read_tolerantly
from pvi_dolfinx.problem.events import Change
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import user_code
from pvi_dolfinx.support.communicators import collective, total

if TYPE_CHECKING:
    from pvi_dolfinx.models.gradient.model import GradientModel


class EventRules:
    """Applies an event's `read_at`, `value` and `callback`, in that order."""

    def __init__(self, model: GradientModel) -> None:
        self._model = model
        self._nodes = Nodes(model.D, np.ones(model.D.layout.size, dtype=bool))

    def __call__(self, change: Change, state: State) -> Array:
        """Return u after the event, within the constraints and the bounds."""
        u = state.values[0]
        if change.read_at:
            u = self._read(change.read_at, u, state.t)
        if change.value:
            u = self._evaluated(change.value, u, state.t)
        if change.callback:
            u = self._called(change, state.restarted(u))
        constraints = self._model.constraints
        lower, upper, *_ = self._model.convex_set.bounds(state.t)
        u = np.where(constraints.is_fixed, state.values[0], constraints.admissible(u))
        u = np.clip(u, lower, upper)
        with naming(change.name):
            self._model.refuse_outside_domains(u, state.t, u != state.values[0])
        return u

    def _read(self, read_at: Field, u: Array, t: float) -> Array:
        D = self._model.D
        unknowns, points = self._nodes.sides
        x = np.column_stack([D.layout.mean(unknowns, axis) for axis in read_at(points, t).T])
        free = np.flatnonzero(~self._model.constraints.is_fixed[: D.layout.owned])
        result = D.values_at_nodes(u).copy()
        result[free] = values_at(D, u, x[free])
        with collective(D.mesh.comm):
            if (outside := np.isnan(result)).any():
                raise InputError(
                    f"{read_at.name}: at x = {place(D.x[outside.argmax()])}, t = {t:g} it gives "
                    f"{place(x[outside.argmax()])}, which is outside the mesh. Keep it inside "
                    "with min and max."
                )
        return D.from_values_at_nodes(D.layout.forward(result))

    def _evaluated(self, value: Field, u: Array, t: float) -> Array:
        D = self._model.D
        unknowns, points = self._nodes.sides
        gradients = None
        if value.uses_gradient:
            gradients = (D.gradient(D.with_pieces(points)) @ u).reshape(-1, D.mesh.dim)
        old = D.values_at_nodes(u)[unknowns]
        limits = partial(self._model.convex_set.limits, points, t)
        changes = read_tolerantly(value, points, t, PointState(old, gradients), limits) - old
        # The mean of the changes, so that what is left alone stays the same to the last bit.
        return u + D.from_values_at_nodes(D.layout.mean(unknowns, changes))

    def _called(self, change: Change, state: State) -> Array:
        assert change.callback is not None
        D = self._model.D
        step = self._model.describe(state)
        with user_code(D.mesh.comm):
            result = change.callback(step)
            if result is None:
                raise InputError(f"{change.name}.callback: it returned None. Return the new u.")
        is_vector = isinstance(result, np.ndarray) and result.shape == (D.layout.size,)
        if total(D.mesh.comm, not is_vector):
            with collective(D.mesh.comm):
                field = Field(f"{change.name}.callback", result)
            return D.interpolate(field, state.t)
        with collective(D.mesh.comm):
            if not np.isfinite(result[: D.layout.owned]).all():
                raise InputError(f"{change.name}.callback: its result is not finite. Mend it.")
        return D.layout.forward(result.astype(np.float64))
