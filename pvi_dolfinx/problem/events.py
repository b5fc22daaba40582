"""Events and point sources, as the user gives them and as they are parsed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Event:
    """Times at which the run changes u: by `read_at`, `value` and `callback`, in this order.

    The new u is then moved within the bounds, and keeps its Dirichlet values.

    Attributes:
        times: One time, or a list of them.
        read_at: Coordinates, as a vector datum: u(x) becomes u(read_at(x)).
        value: A datum that may depend on u, and replaces it.
        callback: Is given the `Step`, and returns the new u: as an array like `step.values`, or
            as any datum, such as a Function.

    Example:
        >>> exercise = Event([0.25, 0.5, 0.75], value="max(u, 40 - x)")
    """

    times: float | Sequence[float]
    _: KW_ONLY
    read_at: Any = None
    value: Any = None
    callback: Callable[[Any], Any] | None = None


@dataclass(frozen=True, eq=False)
class PointSource:
    """A source that is concentrated at a point.

    Attributes:
        at: Its coordinates, a list of such, or a tag of points.
        strength: What it adds to ∫ c u in unit time, as any datum. In curved coordinates that is
            the total over its ring or shell.

    Example:
        >>> well = PointSource([0.5, 0.5], strength="-1 - t")
    """

    at: Any
    strength: Any


class Change(NamedTuple):
    """An `Event`, parsed."""

    name: str
    times: Array
    read_at: Field | None
    value: Field | None
    callback: Callable[[Any], Any] | None

    @classmethod
    def parse(cls, name: str, event: Event, names: Mapping[str, Node]) -> Change:
        try:
            times = np.atleast_1d(np.array(event.times, dtype=np.float64))
        except (TypeError, ValueError):
            times = np.zeros(0)
        if times.ndim != 1 or not len(times) or not (np.isfinite(times) & (times >= 0)).all():
            raise InputError(f"{name}.times: give times from 0 on, not {event.times!r:.60}.")
        if len(np.unique(times)) < len(times):
            raise InputError(
                f"{name}.times: a time is there twice. For two changes give two events."
            )
        if event.read_at is None and event.value is None and event.callback is None:
            raise InputError(f"{name}: it changes nothing. Give it a value, or read_at.")
        if event.callback is not None and not callable(event.callback):
            raise InputError(f"{name}.callback: give a Python function of the step.")
        read_at = value = None
        if event.read_at is not None:
            read_at = Field(f"{name}.read_at", event.read_at, "vector", names)
        if event.value is not None:
            value = Field(f"{name}.value", event.value, "scalar", names, nonlinear=True)
        return cls(name, np.sort(times), read_at, value, event.callback)


class Well(NamedTuple):
    """A `PointSource`, parsed."""

    name: str
    at: Any
    strength: Field

    @classmethod
    def parse(cls, name: str, source: PointSource, names: Mapping[str, Node]) -> Well:
        strength = Field(f"{name}.strength", source.strength, names=names, nonlinear=True)
        return cls(f"{name}.at", source.at, strength)
