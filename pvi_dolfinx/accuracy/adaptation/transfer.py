"""The transfer of a state to another mesh, which keeps its bounds and its mass. Collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.accuracy.adaptation.overlay import Overlay
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.data import datum
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce

_ALL = 1e-6  # A mean of contact sides within this distance of ±1 counts as full contact.


def transferred(state: State, old: GradientModel, new: GradientModel) -> State:
    """Return a state of the old model on the new model, whose mesh has the same base mesh.

    Each time level is J_D of its old reconstruction, and what was in contact stays in contact. In a
    time-dependent run each patch of cells first gets its old mass ∫ Π_D u back. If clipping to the
    bounds then changes the mass, the difference is spread over the unknowns that are not in
    contact, as far as the bounds leave room.
    """
    D, constraints = new.D, new.constraints
    carry = _Interpolator(old.D, D)
    levels = [carry(Overlay.value, u) for u in state.values]
    if in_time := len(state.times) > 1 or state.t > 0:
        balance = _Patches(old.D, D)
        for u, before in zip(levels, state.values, strict=True):
            u += np.where(constraints.is_fixed, 0, balance(before, u))
    levels = [constraints.admissible(u) for u in levels]

    lower, upper, *_ = new.convex_set.bounds(state.t)
    sides = constraints.admissible(carry(Overlay.function, state.sides))
    u = np.where((sides > 1 - _ALL) & np.isfinite(lower), lower, levels[0])
    u = np.where((sides < _ALL - 1) & np.isfinite(upper), upper, u).clip(lower, upper)
    if in_time:
        u = _with_mass(u, old.D.layout.dot(old.capacities(state.t), state.values[0]), new, state.t)
    return replace(
        state,
        space=D,
        values=(u, *(earlier + (u - levels[0]) for earlier in levels[1:])),
        sides=np.where(u == lower, 1, np.where(u == upper, -1, 0)).astype(np.int8),
        forces=np.full(len(u), np.nan),  # not known until a step is solved
        samples=(),
    )


def _with_mass(u: Array, mass: float, model: GradientModel, t: float) -> Array:
    """Move u within its bounds until ∫ c Π_D u = mass, keeping the contact set if possible."""
    layout, capacities = model.D.layout, model.capacities(t)
    lower, upper, *_ = model.convex_set.bounds(t)
    # Unknowns with neither mass nor bounds, such as HMM's faces, have no reason to move.
    stays = model.constraints.is_fixed | ((capacities == 0) & np.isinf(lower) & np.isinf(upper))
    most = np.where(stays, 0, largest(layout.comm, u))
    rising = mass > layout.dot(capacities, u)
    for room in (np.minimum(u - lower, upper - u), upper - u if rising else u - lower):
        room = np.minimum(room, most)
        lack = mass - layout.dot(capacities, u)
        available = layout.dot(capacities, room)
        if available > 0:
            u = (u + np.clip(lack / available, -1, 1) * room).clip(lower, upper)
        if available >= abs(lack):
            break
    return u


class _Reconstruction(datum.Datum):
    """A reconstruction of some unknowns, as a datum on another mesh."""

    pointwise = False

    def __init__(self, read: Callable[[Points], Array]) -> None:
        self._read = read

    def __call__(self, points: Points, t: float, state: datum.PointState | None = None) -> Array:
        return self._read(points)


class _Interpolator:
    """Applies J_D of one method to the reconstructions of another, locating its points once."""

    def __init__(self, old: GradientDiscretisation, new: GradientDiscretisation) -> None:
        self._old = old
        self._nodes = new.interpolant(np.ones(new.layout.size, dtype=bool))
        self._overlays: WeakKeyDictionary[Points, Overlay] = WeakKeyDictionary()

    def __call__(self, reconstruct: Callable[[Overlay, Array], Array], u: Array) -> Array:
        def read(points: Points) -> Array:
            if points not in self._overlays:
                self._overlays[points] = Overlay(self._old, points)
            return reconstruct(self._overlays[points], u)

        return self._nodes(Field("u on the last mesh", _Reconstruction(read)), 0.0)


class _Patches:
    """The smallest regions that are made of whole cells of both meshes."""

    def __init__(self, old: GradientDiscretisation, new: GradientDiscretisation) -> None:
        before, after, count = RefinedMesh.of(old.mesh).patches(RefinedMesh.of(new.mesh))
        self._D = new
        self._old = _integrals(old, before, count)
        self._new = _integrals(new, after, count)
        self._measures = reduce(new.mesh.comm, self._new @ new.constant_function())

    def __call__(self, old: Array, new: Array) -> Array:
        """Return the correction to `new`: the mass that each patch lacks, spread evenly over it."""
        D = self._D
        lacks = reduce(D.mesh.comm, self._old @ old - self._new @ new)
        added = D.layout.combine(self._new.T @ (lacks / self._measures))
        return np.divide(added, D.weights, out=np.zeros(len(new)), where=D.weights != 0)


def _integrals(D: GradientDiscretisation, patches: Array, count: int) -> sp.csr_array:
    """Return ∫ Π_D e_i over this rank's share of each patch."""
    result = sp.csr_array((count, D.layout.size))
    for points, w in D.body_quadrature(D.degree + D.gradient_degree, gradient=False):
        result += rows(patches[points.cells, None], w, count).T @ D.function(points)
    return result
