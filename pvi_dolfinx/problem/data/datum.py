"""Every kind of datum behind one interface: values at points, at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, StateError, place
from pvi_dolfinx.mesh.mesh import Mesh, Tag
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.formulas.timeline import Timeline, joined
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, largest, reduce

_STEP = 6e-6  # A relative step of ε^⅓ balances truncation and rounding in a central difference.
_LEAST_SIZE = 1e-3  # Values below this share of the largest take the step for that share.
_SPACE_STEP = 1e-4  # Differences in x take this share of the mesh size as their step.


Limits = tuple[Array, Array]  # the least and the greatest u that the bounds allow at some points


class PointState(NamedTuple):
    """The unknown at n points, as a nonlinear datum reads it.

    Attributes:
        u: Its values, of shape (n,).
        gradient: Its gradient, of shape (n, d), if that is used.
        limits: The bounds there, if it has any. No datum is read beyond them.
        strict: Whether a u outside a table is an error. If not, the value there is NaN.
    """

    u: Array
    gradient: Array | None = None
    limits: Limits | None = None
    strict: bool = True

    @property
    def columns(self) -> list[Array]:
        """u, and then each component of its gradient."""
        return [self.u] if self.gradient is None else [self.u, *self.gradient.T]

    def at(self, which: Array | slice) -> PointState:
        """Return the state at some of the points."""
        gradient = None if self.gradient is None else self.gradient[which]
        limits = self.limits and (self.limits[0][which], self.limits[1][which])
        return PointState(self.u[which], gradient, limits, self.strict)

    def within_limits(self) -> PointState:
        """Return the state with u moved within its limits."""
        return self._replace(u=np.clip(self.u, *self.limits)) if self.limits else self


class Datum(ABC):
    """A function of points and time. The first axis of its values runs over the points.

    Evaluation and `stamp` are collective.
    """

    pointwise = True  # whether a value depends on the point alone, not on the side it is seen from
    constant = False  # whether it is constant on each cell
    timed = False  # whether it depends on t
    mutable = False  # whether the user may change it between steps, as a Function or a Constant
    nonlinear = False  # whether it depends on u or on its gradient
    uses_gradient = False  # whether it depends on the gradient of u

    @abstractmethod
    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        """Return the values. A nonlinear datum needs the state."""

    def derivative(self, axis: int) -> Datum:
        """Return the partial derivative in a coordinate."""
        return Difference(self, axis)

    def stamp(self, t: float) -> Hashable:
        """Return a key that differs between two calls whenever the values may, for the same u."""
        return t if self.timed else None

    def mean(self, points: Points, times: Array, weights: Array) -> Array:
        """Return Σₖ wₖ f(tₖ), for weights that sum to 1."""
        if not self.timed:
            return self(points, times[0])
        return np.asarray(sum(w * self(points, t) for t, w in zip(times, weights, strict=True)))

    def series(
        self, points: Points, times: Sequence[float], state: PointState | None = None
    ) -> Array:
        """Return the values at each of the times, along a new first axis."""
        return np.array([self(points, t, state) for t in times])

    def timeline(self, end: float, box: Array) -> Timeline:
        """Return the datum's jumps and pulses in [0, end]. Not collective."""
        return Timeline(complete=not self.timed)

    def ignored(self, mesh: Mesh) -> Iterator[str]:
        """Yield a message for each part that has no effect on this mesh. Collective."""
        return iter(())

    def singular_parts(self) -> Sequence[Datum]:
        """Return data that between them have all of its poles in u: by default, itself."""
        return [self] if self.nonlinear else []

    def linearised(self, points: Points, t: float, state: PointState) -> list[Array]:
        """Return the values, and then their finite derivative in each of the state's columns."""
        values = self(points, t, state)
        slopes = [np.zeros_like(values) for _ in state.columns]
        for k in range(len(slopes) if self.uses_gradient else int(self.nonlinear)):
            slopes[k] = self._difference(points, t, state, k, values)
        return [values, *slopes]

    def _difference(
        self, points: Points, t: float, state: PointState, k: int, values: Array
    ) -> Array:
        """Return the central difference in column k, or a one-sided one at the domain's edge."""
        varied = state.u[:, None] if k == 0 or state.gradient is None else state.gradient
        sizes = abs(varied).max(axis=1)
        steps = _STEP * (sizes + _LEAST_SIZE * (largest(points.mesh.comm, sizes) or 1.0))
        sides = [np.full(values.shape, np.nan)]
        for step in (steps, -steps):
            columns = np.column_stack(state.columns)
            columns[:, k] += step
            gradient = None if state.gradient is None else columns[:, 1:]
            moved = PointState(columns[:, 0], gradient, state.limits, strict=False).within_limits()
            taken = moved.columns[k] - state.columns[k]
            with np.errstate(all="ignore"), suppress(StateError):  # A callable may fail there.
                sides.append(((self(points, t, moved) - values).T / taken).T)
        defined = np.isfinite(sides)
        return np.where(defined, sides, 0.0).sum(axis=0) / np.maximum(defined.sum(axis=0), 1)


class Difference(Datum):
    """The derivative of a datum in a coordinate, by central differences."""

    def __init__(self, datum: Datum, axis: int) -> None:
        self.datum = datum
        self.axis = axis
        self.pointwise = datum.pointwise
        self.timed = datum.timed
        self.nonlinear = datum.nonlinear
        self.uses_gradient = datum.uses_gradient

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        mesh = points.mesh
        shift = _SPACE_STEP * mesh.h * np.eye(mesh.dim)[self.axis]
        ahead = self.datum(Points(mesh, points.x + shift, points.hosts), t, state)
        behind = self.datum(Points(mesh, points.x - shift, points.hosts), t, state)
        return (ahead - behind) / (2 * shift[self.axis])


class Composite(Datum):
    """A datum that is made of others."""

    def __init__(self, parts: Sequence[Datum]) -> None:
        self.parts = parts
        self.pointwise = all(part.pointwise for part in parts)
        self.constant = all(part.constant for part in parts)
        self.timed = any(part.timed for part in parts)
        self.mutable = any(part.mutable for part in parts)
        self.nonlinear = any(part.nonlinear for part in parts)
        self.uses_gradient = any(part.uses_gradient for part in parts)

    def stamp(self, t: float) -> Hashable:
        return tuple(part.stamp(t) for part in self.parts)

    def timeline(self, end: float, box: Array) -> Timeline:
        return joined(part.timeline(end, box) for part in self.parts)

    def ignored(self, mesh: Mesh) -> Iterator[str]:
        for part in self.parts:
            yield from part.ignored(mesh)

    def singular_parts(self) -> Sequence[Datum]:
        return [singular for part in self.parts for singular in part.singular_parts()]


class Stack(Composite):
    """A vector of data, or a matrix as a vector of rows."""

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        return self._stacked(points, [part(points, t, state) for part in self.parts])

    def linearised(self, points: Points, t: float, state: PointState) -> list[Array]:
        results = [part.linearised(points, t, state) for part in self.parts]
        return [self._stacked(points, entries) for entries in zip(*results, strict=True)]

    def derivative(self, axis: int) -> Datum:
        return Stack([part.derivative(axis) for part in self.parts])

    def _stacked(self, points: Points, entries: Sequence[Array]) -> Array:
        with collective(points.mesh.comm):
            if len(points) and len({entry.shape for entry in entries}) > 1:
                raise InputError("its rows or entries differ in size. Make them alike.")
        return np.stack(entries, axis=1) if len(points) else np.zeros(0)


class ByTag(Composite):
    """A datum for each material. The first entry that names a cell counts; "default" is last."""

    def __init__(self, parts: Mapping[Tag, Datum]) -> None:
        self.tags = sorted(parts, key=lambda tag: tag == "default")
        super().__init__([parts[tag] for tag in self.tags])
        self.pointwise = False

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        shares = self._shares(points)
        values = [
            part(points[share], t, state and state.at(share))
            for part, share in zip(self.parts, shares, strict=True)
        ]
        return self._gathered(points, shares, values)

    def linearised(self, points: Points, t: float, state: PointState) -> list[Array]:
        shares = self._shares(points)
        results = [
            part.linearised(points[share], t, state.at(share))
            for part, share in zip(self.parts, shares, strict=True)
        ]
        return [self._gathered(points, shares, values) for values in zip(*results, strict=True)]

    def derivative(self, axis: int) -> Datum:
        return ByTag({t: p.derivative(axis) for t, p in zip(self.tags, self.parts, strict=True)})

    def singular_parts(self) -> Sequence[Datum]:
        """Return itself if any material has a pole, since each holds only in its own cells."""
        return [self] if super().singular_parts() else []

    def ignored(self, mesh: Mesh) -> Iterator[str]:
        entries = self.entries(mesh)
        for k, tag in enumerate(self.tags):
            if tag == "default":
                continue
            takers = reduce(
                mesh.comm, np.bincount(entries[mesh.tagged_cells(tag)], minlength=k + 1)
            )
            earlier = ", ".join(f"'{self.tags[j]}'" for j in np.flatnonzero(takers[:k]))
            if not takers.any():
                yield f"the entry '{tag}' applies to no cell, as none has that tag. Remove it."
            elif not takers[k]:
                yield (
                    f"the entry '{tag}' applies to no cell: all of its cells also have the tag "
                    f"{earlier}, and the first entry that names a cell counts. "
                    f"Put '{tag}' before {earlier}."
                )
        yield from super().ignored(mesh)

    def entries(self, mesh: Mesh) -> Array:
        """Return the number of the entry that counts in each of this rank's cells, or −1."""
        result = np.full(len(mesh.polytopes.cells), -1)
        for k, tag in reversed(list(enumerate(self.tags))):
            result[slice(None) if tag == "default" else mesh.tagged_cells(tag)] = k
        return result

    def _shares(self, points: Points) -> list[Array]:
        """Return which of the points each entry applies to."""
        cells = points.cells
        left = np.ones(len(points), dtype=bool)
        shares = []
        for tag in self.tags:
            shares.append(left if tag == "default" else left & points.mesh.tagged_cells(tag)[cells])
            left = left & ~shares[-1]
        with collective(points.mesh.comm):
            if left.any():
                raise InputError(
                    f"the cell at {place(points.x[left.argmax()])} has none of the tags "
                    f"{self.tags}. Add its tag, or an entry 'default'."
                )
        return shares

    def _gathered(self, points: Points, shares: Sequence[Array], values: Sequence[Array]) -> Array:
        pieces = [(share, v) for share, v in zip(shares, values, strict=True) if len(v)]
        shape = max((piece.shape[1:] for _, piece in pieces), key=len, default=())
        result = np.empty((len(points), *shape))
        with collective(points.mesh.comm):
            for share, piece in pieces:
                if piece.ndim == 1 and len(shape) == 2:  # an isotropic material among others
                    piece = piece[:, None, None] * np.eye(*shape)
                if piece.shape[1:] != shape:
                    raise InputError("its materials differ in shape. Make them alike.")
                result[share] = piece
        return result
