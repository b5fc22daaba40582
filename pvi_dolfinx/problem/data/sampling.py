"""Data that depend on u, read only at values of u that the bounds and their own domain allow.

A reconstruction leaves the bounds between the unknowns, a scheme with no maximum principle
undershoots, and Newton's iterates stray. In each case a datum is read at the nearest allowed u.
All functions are collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import Limits, PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, dot
from pvi_dolfinx.support.communicators import largest, reduce, total

# Data such as 1/|∇u| are read at no flatter gradient than this share of the steepest. It changes u
# by about as much, and leaves half the digits for solving with the contrast that it causes.
_FLAT = 1e-8
_EDGE_BITS = 48  # The edge of a domain is found to this many binary digits of the size of u.
# If none of the present values of u is valid, these are tried: ±1, ±2, ±1/2, ... up to about 1e±12.
_LADDER = [sign * 2.0 ** (k * way) for k in range(41) for way in (1, -1) for sign in (1, -1)]
ROUND_OFF = 1e-10  # of the size of u: an excursion from the domain that is no error

Rule = Iterable[tuple[float, float]]  # times, with weights that sum to 1


class Sample(NamedTuple):
    """A datum at some points.

    Attributes:
        values: Its values.
        by_u: Their derivative in u, if that was asked for and the datum has one.
        by_gradient: Their derivative in ∇u likewise, along one more axis.
        excursions: How far u is above the datum's domain, or below it if negative. It is None if
            u is within the domain on all ranks.
    """

    values: Array
    by_u: Array | None = None
    by_gradient: Array | None = None
    excursions: Array | None = None


def sample(
    field: Field, points: Points, rule: Rule, state: PointState, slopes: bool = False
) -> Sample:
    """Return the mean of a nonlinear datum over the times of a rule, and perhaps its slopes."""
    allowed = state.within_limits()
    parts: list[list[Any]] = []
    excursions = None
    for t, weight in rule:
        read = allowed
        try:
            result = _evaluate(field, points, t, read, slopes)
        except StateError:
            read = allowed._replace(u=nearest_in_domain(field, points, t, allowed))
            result = _evaluate(field, points, t, read, slopes)
            excursions = allowed.u - read.u
        if result[1] is not None and read is not state:
            result[1] = (result[1].T * (read.u == state.u)).T
        parts.append([p if p is None or weight == 1 else weight * p for p in result])
    sums: list[Any] = [p[0] if p[0] is None else sum(p[1:], p[0]) for p in zip(*parts, strict=True)]
    return Sample(sums[0], sums[1], sums[2], excursions)


def read_tolerantly(
    field: Field, points: Points, t: float, state: PointState, limits: Callable[[], Limits | None]
) -> Array:
    """Return a formula of the solution, which is moved only if the formula has no value there.

    It is then moved within the `limits`, and across what round-off has left outside the domain.
    """
    try:
        return field.at(points, t, state.u, state.gradient)
    except StateError:
        state = state._replace(limits=limits()).within_limits()
        nearest = nearest_in_domain(field, points, t, state)
        slack = ROUND_OFF * largest(points.mesh.comm, state.u)
        u = np.where(abs(nearest - state.u) <= slack, nearest, state.u)
        return field.at(points, t, u, state.gradient)


def steepened(gradient: Array, steepest: float) -> tuple[Array, Array]:
    """Return the gradients with those that all but vanish lengthened, and which those are."""
    least = _FLAT * (steepest or 1.0)
    flat = dot(gradient, gradient) < least**2
    if not flat.any():
        return gradient, flat
    result = gradient * ~flat[:, None]
    result[:, 0] += least * flat
    return result, flat


def nearest_in_domain(field: Field, points: Points, t: float, state: PointState) -> Array:
    """Return u, moved to the edge of the datum's domain wherever the datum has no value.

    At a point where no valid u is found, u stays as it is.
    """
    comm, u = points.mesh.comm, state.u.copy()
    if not field.uses_value:
        return u
    outside = ~field.is_valid(points, t, state)
    points, strays = points[outside], state.at(outside)

    def is_valid(values: Array) -> Array:
        return field.is_valid(points, t, strays._replace(u=values))

    ends = [-u.min(initial=np.inf), u.max(initial=-np.inf)]
    depth, top = reduce(comm, ends, MPI.MAX).tolist()
    anchors = _anchors(comm, is_valid, strays, [(top - depth) / 2, top, -depth, 0.0, *_LADDER])
    size = max(largest(comm, u), largest(comm, np.nan_to_num(anchors)))
    if not 0 < size < math.inf:
        return u
    spacing = 2.0 ** max(math.frexp(size)[1] - _EDGE_BITS, -1000)
    for side in (1, -1):
        beyond = side * (strays.u - anchors) > 0
        if not total(comm, beyond.any()):
            continue
        # All points start from one bracket, since a callable may fail for all of them at once.
        furthest = side * reduce(comm, (side * strays.u[beyond]).max(initial=-np.inf), MPI.MAX)
        inner = np.nan_to_num(anchors)
        edges = _edges(field, comm, is_valid, inner, np.where(beyond, furthest, inner), spacing)
        u[outside] = np.where(beyond & (side * (strays.u - edges) > 0), edges, u[outside])
    return u


def _evaluate(field: Field, points: Points, t: float, state: PointState, slopes: bool) -> list[Any]:
    if slopes:
        return list(field.linearised(points, t, state.u, state.gradient, state.limits))
    return [field.at(points, t, state.u, state.gradient), None, None]


def _anchors(
    comm: MPI.Comm, is_valid: Callable[[Array], Array], state: PointState, candidates: list[float]
) -> Array:
    """Return for each point the first of the candidates that is valid there, or NaN."""
    anchors = np.full(len(state.u), np.nan)
    for candidate in candidates:
        trial = state._replace(u=np.full(len(anchors), candidate)).within_limits().u
        anchors = np.where(np.isnan(anchors) & is_valid(trial), trial, anchors)
        if not total(comm, np.isnan(anchors).any()):
            break
    return anchors


def _edges(
    field: Field,
    comm: MPI.Comm,
    is_valid: Callable[[Array], Array],
    inner: Array,
    outer: Array,
    spacing: float,
) -> Array:
    """Bisect for the last valid multiple of `spacing` on the way from `inner` to `outer`.

    The edge that was found last time is tried first. That saves the search, and cannot change its
    result, since every trial lies on the same grid.
    """
    direction = np.sign(outer - inner)
    hint = round(field.last_edge / spacing) * spacing
    trials = [hint + direction * spacing, np.full(len(inner), hint)]
    while True:
        middle = np.round((inner + outer) / (2 * spacing)) * spacing
        is_open = (direction * (middle - inner) > 0) & (direction * (outer - middle) > 0)
        if not total(comm, is_open.any()):
            break
        if trials:
            trial = trials.pop()
            fits = (direction * (trial - inner) > 0) & (direction * (outer - trial) > 0)
            middle = np.where(fits, trial, middle)
        valid = is_valid(np.where(is_open, middle, inner))
        inner = np.where(is_open & valid, middle, inner)
        outer = np.where(is_open & ~valid, middle, outer)
    field.last_edge = float(reduce(comm, inner[direction != 0].max(initial=-np.inf), MPI.MAX))
    return inner
