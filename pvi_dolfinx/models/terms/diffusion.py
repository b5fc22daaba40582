"""Diffusion, which may vanish, and which may be given in non-divergence form."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods import forms
from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.methods.base import Nodes
from pvi_dolfinx.methods.p1 import P1
from pvi_dolfinx.models.conditions.faces import Faces
from pvi_dolfinx.models.terms.linear import MatrixIntegral
from pvi_dolfinx.problem.data.datum import Datum, PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.kinds import shaped
from pvi_dolfinx.problem.formulas.timeline import Timeline
from pvi_dolfinx.problem.term import PointValues
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array, dot, inverse
from pvi_dolfinx.support.communicators import largest, total
from pvi_dolfinx.support.memo import Memo

_SINGULAR = 1e-14  # the determinant of a matrix of size 1 that is singular but for round-off
# Where Λ vanishes, an unknown with no mass would have no equation. This share of the greatest Λ
# gives it the value that its neighbours imply, and is too little to show in any other.
_RESIDUAL_DIFFUSION = 1e-12
_LEAST_DIFFUSION = 1e-30  # likewise, where Λ vanishes everywhere
# Where Λ vanishes in one direction, a non-conforming method has jumps that nothing controls.
# Adding ε trace Λ in all directions leaves an error of order ε + (h/L)²/ε. So ε is this times h/L.
_CROSS_DIFFUSION = 0.5
_FADES = 0.25  # of n·Λn at the cell's centre: with less left on the boundary, Λ counts as vanishing
_GRADUALLY = (0.05, 0.95)  # of the same, halfway between: for x² it is 0.25, for √x 0.71


class Stiffness(MatrixIntegral):
    """The integral of a linear diffusion, with a little added wherever Λ is singular."""

    def _elements(self, block: forms.Block, at: PointValues, stencil: Stencil) -> Elements:
        mesh, points = self._D.mesh, block.rule.points
        tensors = self.term.derivative(at, "grad_u")[1]
        singular = vanishes(tensors)
        if total(mesh.comm, singular.any()):
            greatest = largest(mesh.comm, self.slope(self.place.watched, stencil, "grad_u").flux)
            least = _RESIDUAL_DIFFUSION * greatest or _LEAST_DIFFUSION
            sizes = traces(tensors)
            share = _CROSS_DIFFUSION * mesh.h / np.linalg.norm(np.ptp(mesh.box, axis=0))
            cross = share * sizes * self._D.needs_cross_diffusion(points, tensors)
            tensors = raised(tensors, singular * np.maximum(cross, least))
        return block.elements(tensors)


class FluxCorrection(MatrixIntegral):
    """The integral of the diffusion in one of a method's `flux_corrections`."""

    is_symmetric = is_diffusive = False


def vanishes(tensors: Array) -> Array:
    """Where Λ is zero, or zero in one direction."""
    if tensors.ndim == 1:
        return tensors <= 0
    with np.errstate(invalid="ignore"):
        return ~(
            inverse(tensors / np.trace(tensors, axis1=1, axis2=2)[:, None, None])[1] > _SINGULAR
        )


def raised(tensors: Array, amounts: Array) -> Array:
    """Λ + amount · I."""
    if tensors.ndim == 1:
        return tensors + amounts
    return tensors + amounts[:, None, None] * np.eye(tensors.shape[1])


def fades_at(faces: Faces, chosen: Array, diffusion: Field, t: float) -> bool:
    """Whether n·Λn falls gradually to next to nothing at one of the chosen faces. Collective."""
    centres = faces.centres[chosen & ~faces.inside]
    polytopes = centres.mesh.polytopes
    normals = polytopes.cones.normals[centres.cones]
    inwards = polytopes.centres[centres.cells] - centres.x

    def across(share: float) -> Array:
        points = Points(centres.mesh, centres.x + share * inwards, centres.hosts, centres.cones)
        return dot(forms.applied(diffusion(points, t), normals), normals)

    on_face, halfway, inside = across(1e-6), across(0.5), across(1.0)
    low, high = _GRADUALLY
    fading = (on_face < _FADES * inside) & (low * inside < halfway) & (halfway < high * inside)
    return total(centres.mesh.comm, fading.any()) > 0


def in_divergence_form(mesh: Mesh, diffusion: Field, velocity: Field | None) -> tuple[Field, Field]:
    """Λ_h and b + div Λ_h, since −Λ_h:∇²u = −div(Λ_h∇u) + (div Λ_h)·∇u. Collective.

    Λ_h is the continuous P1 interpolant of Λ. So Λ may be any datum, and may jump: in this form
    it acts through its values alone.
    """
    interpolant = _Interpolant(P1(mesh), diffusion)
    name = velocity.name if velocity else f"the divergence of {diffusion.name}"
    drift = Field(name, _Drift(interpolant, velocity), "vector", nonlinear=True)
    return Field(diffusion.name, interpolant, "tensor"), drift


class _Interpolant(Datum):
    """A tensor field's values at the vertices, or their means where it jumps, joined linearly."""

    pointwise = False

    def __init__(self, space: P1, field: Field) -> None:
        self.space = space
        self._field = field
        self._nodes = Nodes(space, np.ones(space.layout.size, dtype=bool))
        self._values: Memo[Array] = Memo()
        self.timed = field.datum.timed
        self.mutable = field.datum.mutable

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        d = points.mesh.dim
        hats = self.space.value(points)
        hats.data.clip(0, out=hats.data)  # round-off must not make Λ negative where it vanishes
        return (hats @ self.nodal(t)).reshape(-1, d, d)

    def nodal(self, t: float) -> Array:
        """A row of d² entries for each vertex."""

        def interpolate() -> Array:
            unknowns, points = self._nodes.sides
            d = points.mesh.dim
            values = self._field(points, t)
            if values.ndim == 1:
                values = values[:, None, None] * np.eye(d)
            columns = values.reshape(-1, d * d).T
            return np.column_stack([self.space.layout.mean(unknowns, c) for c in columns])

        return self._values.get(self.stamp(t), interpolate)

    def stamp(self, t: float) -> Hashable:
        return self._field.stamp(t)

    def timeline(self, end: float, box: Array) -> Timeline:
        return self._field.timeline(end, box)


class _Drift(Datum):
    """b + div Λ_h."""

    pointwise = False

    def __init__(self, tensor: _Interpolant, velocity: Field | None) -> None:
        self._tensor = tensor
        self._velocity = velocity
        self._parts = [tensor, *([velocity.datum] if velocity else [])]
        self.timed = any(part.timed for part in self._parts)
        self.mutable = any(part.mutable for part in self._parts)
        self.nonlinear = any(part.nonlinear for part in self._parts)
        self.uses_gradient = any(part.uses_gradient for part in self._parts)

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        d = points.mesh.dim
        slopes = (self._tensor.space.gradient(points) @ self._tensor.nodal(t)).reshape(-1, d, d, d)
        result = np.einsum("njij->ni", slopes)
        if self._velocity is None:
            return result
        return result + shaped(self._velocity.datum(points, t, state), "vector", d)

    def stamp(self, t: float) -> Hashable:
        return tuple(part.stamp(t) for part in self._parts)

    def timeline(self, end: float, box: Array) -> Timeline:
        return self._parts[-1].timeline(end, box)


def traces(tensors: Array) -> Array:
    """Return the trace of each tensor. Scalars are returned as they are."""
    return tensors if tensors.ndim == 1 else np.trace(tensors, axis1=1, axis2=2)
