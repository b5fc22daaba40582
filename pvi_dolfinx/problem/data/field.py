"""A named datum, whose values are checked."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, StateError, naming, place
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.callables import UserFunction
from pvi_dolfinx.problem.data.datum import ByTag, Datum, Limits, PointState, Stack
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.data.kinds import NO_BOUND, Kind, are_valid, first_fault, shaped
from pvi_dolfinx.problem.data.mesh_data import CellArray, MeshArray
from pvi_dolfinx.problem.data.ufl.datum import UflDatum
from pvi_dolfinx.problem.formulas.expression import ARRAY, Node
from pvi_dolfinx.problem.formulas.parser import BUILT_IN, parse
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.stack import ufl
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective

__all__ = ["NO_BOUND", "Field", "Kind", "as_datum", "stamp", "varies"]

_MAX_ENTRIES = 9  # A vector or a matrix has at most this many entries.


class Field:
    """A datum with the name that messages give it.

    Values have shape (n,), or (n, d) for a vector; a tensor has (n,) or (n, d, d). A bound may
    be infinite on the side where that means no bound. Evaluation is collective.

    Args:
        name: The key or argument that gave it.
        value: Any datum.
        kind: What its values must be.
        names: What formulas may use.
        nonlinear: Whether it may depend on u and its gradient.

    Attributes:
        nonlinear: Whether it does depend on u or its gradient. Its values then come from `at`.
        uses_value: Whether it may depend on u itself.
        uses_gradient: Whether it depends on the gradient.
        last_edge: Where its domain in u was last found to end. It only shortens the next search.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        kind: Kind = "scalar",
        names: Mapping[str, Node] = BUILT_IN,
        nonlinear: bool = False,
    ) -> None:
        self.name = name
        self.kind = kind
        if kind in NO_BOUND and isinstance(value, Mapping):
            value = {"default": NO_BOUND[kind], **value}
        with naming(name):
            self.datum = as_datum(value, names, kind)
        self.nonlinear = self.datum.nonlinear
        self.uses_value = self.nonlinear
        if isinstance(self.datum, Formula):
            self.uses_value = "u" in self.datum.root.variables
        self.uses_gradient = self.datum.uses_gradient
        self.last_edge = 0.0
        if self.nonlinear and not nonlinear:
            raise InputError(
                f"{name}: it depends on the unknown u or its gradient, which this datum may not. "
                "Give it in x and t. If u means something else, give it in [define], or rename "
                "the function's parameter."
            )

    def __call__(self, points: Points, t: float) -> Array:
        with naming(self.name):
            self._require_linear()
            return self._checked(self.datum(points, t), points, t)

    def at(self, points: Points, t: float, u: Array, gradient: Array | None = None) -> Array:
        """Return the values where the unknown is u, of shape (n,), with a gradient of shape (n, d).

        The gradient may be None unless `uses_gradient`.

        Raises:
            StateError: If the datum is nonlinear and has no valid value there.
        """
        state = self._state(u, gradient)
        with naming(self.name):
            return self._checked(self.datum(points, t, state), points, t, state)

    def is_valid(self, points: Points, t: float, state: PointState) -> Array:
        """Return at which of the points the datum has a valid value in this state."""
        state = self._state(state.u, state.gradient)._replace(strict=False)
        try:
            raw = self.datum(points, t, state)
        except StateError:  # A callable has failed, which tells nothing of the points.
            return np.zeros(len(points), dtype=bool)
        with naming(self.name), collective(points.mesh.comm), np.errstate(all="ignore"):
            valid = are_valid(shaped(raw, self.kind, points.mesh.dim), self.kind)
        return valid

    def linearised(
        self,
        points: Points,
        t: float,
        u: Array,
        gradient: Array | None = None,
        limits: Limits | None = None,
    ) -> tuple[Array, Array, Array | None]:
        """Return the values f of `at`, with ∂f/∂u and ∂f/∂∇u, which are finite wherever f is.

        ∂f/∂u has the shape of f. ∂f/∂∇u has one more axis, the last, or is None unless
        `uses_gradient`.
        """
        state = self._state(u, gradient)._replace(limits=limits)
        with naming(self.name):
            raw, *slopes = self.datum.linearised(points, t, state)
            values = self._checked(raw, points, t, state)
        if slopes[0].size != values.size:  # given with the components of absent axes
            present = (slice(None), *[slice(points.mesh.dim)] * (raw.ndim - 1))
            slopes = [slope[present] for slope in slopes]
        by_u, *by_gradient = (slope.reshape(values.shape) for slope in slopes)
        return values, by_u, np.stack(by_gradient, axis=-1) if by_gradient else None

    def mean(self, points: Points, times: Array, weights: Array) -> Array:
        """Return the weighted mean over the times."""
        try:
            with naming(self.name):
                self._require_linear()
                return self._checked(self.datum.mean(points, times, weights), points, times[0])
        except InputError:
            for t in times:  # name the very time
                self(points, t)
            raise

    def stamp(self, t: float) -> Hashable:
        """Return a key that differs between two calls whenever the values may, for the same u."""
        return self.datum.stamp(t)

    def timeline(self, end: float, box: Array) -> Timeline:
        """Return the jumps and pulses in [0, end], in a box such as `mesh.box`. Not collective."""
        with naming(self.name):
            return self.datum.timeline(end, box)

    def check(self, mesh: Mesh, t: float = 0.0) -> None:
        """Warn of each part of the datum that has no effect on this mesh, at any t. Collective."""
        with naming(self.name):
            messages = list(dict.fromkeys(self.datum.ignored(mesh)))
        for message in messages:
            warnings.warn(f"{self.name}: {message}", PviWarning, stacklevel=2)

    def gradient(self, dim: int) -> Field:
        """Return the gradient of a scalar in the first `dim` coordinates."""
        with naming(self.name):
            slopes = Stack([self.datum.derivative(axis) for axis in range(dim)])
        return Field(f"the gradient of {self.name}", slopes, "vector")

    def _require_linear(self) -> None:
        if self.nonlinear:
            raise InputError("it depends on u, which is not known here. Give a datum in x and t.")

    def _state(self, u: Array, gradient: Array | None) -> PointState:
        if self.uses_gradient and gradient is None:
            raise TypeError(f"{self.name} needs the gradient of u")
        return PointState(u, gradient if self.uses_gradient else None)

    def _checked(
        self, raw: Array, points: Points, t: float, state: PointState | None = None
    ) -> Array:
        with collective(points.mesh.comm), np.errstate(all="ignore"):
            values = shaped(raw, self.kind, points.mesh.dim)
            if fault := first_fault(values, self.kind):
                i, complaint = fault
                value = str(values[i].tolist()).replace("nan", "NaN")
                where = f"x = {place(points.x[i])}, t = {t:g}"
                if state is None or not self.nonlinear:
                    raise InputError(f"the value {value} at {where} {complaint}")
                where += f", u = {state.u[i]:g}"
                if state.gradient is not None:
                    where += f", ∇u = {place(state.gradient[i])}"
                raise StateError(f"the value {value} at {where} {complaint}")
        return values


def as_datum(value: Any, names: Mapping[str, Node], kind: Kind = "vector") -> Datum:
    """Convert what the user gave into a datum."""
    if isinstance(value, Field):
        return value.datum
    if isinstance(value, Datum):
        return value
    if isinstance(value, ufl.core.expr.Expr):
        return UflDatum(value)
    if isinstance(value, np.ndarray):
        if _is_by_cell(value, kind):
            return CellArray(value, is_tensor=kind == "tensor")
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, bool):
        return Formula(Node(float(value)))
    if isinstance(value, str):
        root = parse(value, names)
        if isinstance(root.op, str) and root.op.startswith(ARRAY):  # perhaps a vector or a matrix
            return MeshArray(root.op.removeprefix(ARRAY))
        return Formula(root)
    if isinstance(value, list | tuple) and 0 < len(value) <= _MAX_ENTRIES:
        return Stack([as_datum(entry, names) for entry in value])
    if isinstance(value, Mapping) and value:
        return ByTag({tag: as_datum(entry, names, kind) for tag, entry in value.items()})
    if callable(value):
        return UserFunction(value)
    raise InputError(
        f"{value!r:.60} is not a datum. Give a number, a formula, a table by tag, a callable, an "
        "array by cell, or a DOLFINx Function, Constant or UFL expression."
    )


def _is_by_cell(array: Array, kind: Kind) -> bool:
    """Return whether an array has a row for each cell, and so is not one value of its kind."""
    single: dict[str, list[tuple[int, ...]]] = {"vector": [(2,), (3,)], "tensor": [(2, 2), (3, 3)]}
    return array.size > 1 and array.shape not in single.get(kind, [])


def stamp(fields: Iterable[Field], t: float) -> Hashable:
    """Return a key for what depends on these data at time t. Collective."""
    return tuple(field.stamp(t) for field in fields)


def varies(*fields: Field | None) -> bool:
    """Return whether any of the data may differ from one step to the next."""
    return any(field.datum.timed or field.datum.mutable for field in fields if field)
