"""Python callables as data."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from inspect import Parameter
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, StateError
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import Datum, PointState
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import PATIENCE, user_code

_FEWEST_POINTS = 10  # This exceeds a matrix's entries, so no matrix is taken for point values.
# Seconds. Newton's method recovers from an error in a function of u, so a slow rank is waited for.
_NONLINEAR_PATIENCE = 600.0
_TIME = ("t", "time")
_STATE = ("u", "grad_u")
_FORMS = "f(x), f(x, t), f(x, u), f(x, t, u), f(x, u, grad_u) or f(x, t, u, grad_u)"


class UserFunction(Datum):
    """A callable of DOLFINx's points x, of shape (3, n), and perhaps of t, u and grad_u.

    Required parameters named `u` and `grad_u` get the unknown, of shapes (n,) and (d, n). Any
    other required second parameter gets the time.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        if parameters and parameters[0].name in _STATE:
            raise InputError(f"a callable takes the points x first. Write {_FORMS}.")
        self._parameters = parameters[1:]
        self._roles = _roles(self._parameters)
        roles = self._roles.values()
        self.timed = "t" in roles
        self.uses_gradient = "grad_u" in roles
        self.nonlinear = "u" in roles or self.uses_gradient

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        n = len(points)
        x = np.zeros((3, max(n, _FEWEST_POINTS)))
        x[: points.mesh.dim] = _repeated(points.x).T
        given: dict[str, Any] = {"t": t}
        if state is not None and self.nonlinear:
            given["u"] = _repeated(state.u).copy()
            if state.gradient is not None:
                given["grad_u"] = _repeated(state.gradient).T.copy()
        comm = points.mesh.comm
        with user_code(comm, _NONLINEAR_PATIENCE if self.nonlinear else PATIENCE):
            if not n and comm.size > 1:
                self._call_without_points(x, given)
            try:
                with np.errstate(all="ignore"):
                    values = _components(self._call(x, given) if n else 0.0, x.shape[1])
            except Exception as error:
                raise (StateError if self.nonlinear else InputError)(
                    f"the function failed at t = {t:g} with {type(error).__name__}: {error}. "
                    "It must take x of shape (3, n), or x and t, and return a value for each point."
                ) from error
        return np.moveaxis(values[..., :n], -1, 0)

    def ignored(self, mesh: Mesh) -> Iterator[str]:
        bound = self.function.keywords if isinstance(self.function, partial) else {}
        for parameter in self._parameters:
            name = parameter.name
            unknown = name in _STATE and parameter.default is None
            if (unknown or (name in _TIME and not self.timed)) and name not in {
                *self._roles,
                *bound,
            }:
                yield (
                    f"the function's parameter '{name}' keeps its default, "
                    f"{parameter.default!r:.30}. Remove the default to be given {name}."
                )

    def _call_without_points(self, x: Array, given: dict[str, Any]) -> None:
        """Take part in any collective call that the function makes. Its outcome is not needed."""
        empty = {role: value if role == "t" else value[..., :0] for role, value in given.items()}
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            self._call(x[:, :0], empty)

    def _call(self, x: Array, given: dict[str, Any]) -> Any:
        positional = []
        keywords = {}
        for parameter in self._parameters:
            if role := self._roles.get(parameter.name):
                if parameter.kind == Parameter.KEYWORD_ONLY:
                    keywords[parameter.name] = given[role]
                else:
                    positional.append(given[role])
        return self.function(x, *positional, **keywords)


def _roles(parameters: list[Parameter]) -> dict[str, str]:
    """Return which of "t", "u" and "grad_u" each parameter after x gets, if any."""
    roles = {}
    for position, parameter in enumerate(parameters):
        name = parameter.name
        second = position == 0
        variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        positional = parameter.kind not in (Parameter.KEYWORD_ONLY, Parameter.VAR_KEYWORD)
        required = parameter.default is Parameter.empty and not variadic
        if second and name == "y":
            raise InputError("a callable takes all coordinates in x. Write f(x) or f(x, t).")
        if required and name in _STATE:
            roles[name] = name
        elif required and (second or name in _TIME) and "t" not in roles.values():
            roles[name] = "t"
        elif required:
            raise InputError(f"the function's parameter '{name}' has no value. Write {_FORMS}.")
        elif second and positional and (variadic or name in _TIME):
            roles[name] = "t"
    return roles


def _repeated(rows: Array) -> Array:
    """Repeat the rows until there are at least `_FEWEST_POINTS`."""
    if len(rows) >= _FEWEST_POINTS:
        return rows
    return np.resize(rows, (_FEWEST_POINTS, *rows.shape[1:]))


def _components(raw: Any, n: int) -> Array:
    """Convert what a user's function returned into an array with the points last."""
    if isinstance(raw, list | tuple) and not (len(raw) == n and all(map(np.isscalar, raw))):
        return np.array([_components(part, n) for part in raw])
    if raw is None or np.iscomplexobj(raw):
        raise TypeError("it returned None or complex numbers")
    if np.ma.isMaskedArray(raw):  # what lies under a mask is no value
        raw = np.ma.filled(raw.astype(np.float64), np.nan)
    values = np.asarray(raw, dtype=np.float64)
    if values.shape[-1:] == (n,):
        return values
    if values.size >= _FEWEST_POINTS:
        raise ValueError(f"it returned shape {values.shape} for {n} points")
    return np.repeat(values[..., None], n, axis=-1)  # one value for all points
