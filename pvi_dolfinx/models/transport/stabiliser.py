"""The schemes of advection: the diffusion between neighbours that each adds to keep it stable."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.points import host_corners
from pvi_dolfinx.methods import forms
from pvi_dolfinx.methods.assembly.elements import Elements, Pairing
from pvi_dolfinx.support.arrays import Array, dot, inverse, length
from pvi_dolfinx.support.communicators import largest, total
from pvi_dolfinx.support.compiler import doubles, ints, load_for_dimension

if TYPE_CHECKING:
    from pvi_dolfinx.models.transport.flow import Transport

_GREATEST_PECLET = 1e12  # stands for a direction with no diffusion
# At a sealed wall, the least diffusion that keeps a drift from oscillating would leave the wall's
# unknown without an equation. So the Péclet number of a drift counts this many times.
_DRIFT_CAUTION = 2.0
# A face with no mass needs an equation also where the flow runs along it.
_LEAST = 0.05  # of an element's greatest |c_ij|: what a non-conforming method adds on every edge
_ADDING = ("auto", "upwind", "fitted")  # the schemes that add diffusion, as stabiliser.c lists them


class Stabiliser:
    """The diffusion d_ij that a scheme adds to the centred element matrices c_ij.

    The Péclet number Pe is half the extent of Λ⁻¹b·x over the element, so a cell may be long
    across the flow at no cost. With m = max(0, c_ij, c_ji):

        centred  0
        upwind   m, which leaves no positive entry off the diagonal
        auto     (1 − 1/Pe) m where Pe > 1, the least that does so in 1D
        fitted   (c_ij + c_ji)/2 + |c_ij − c_ji|/2 · (coth s − 1/s), s = |Λ⁻¹b| |x_j − x_i|/2

    Where the last two and the true diffusion still leave a positive entry, they add up to
    (Pe − 1) m more.

    The default scheme then applies d_ij only to the part of u_i − u_j that is not linear.

    For HMM, upwind is the hybrid upwind scheme. In 1D, fitted is Scharfetter and Gummel's scheme
    for every method of lowest order, which is exact at the unknowns for constant coefficients.
    """

    def __init__(self, transport: Transport, is_drift: bool) -> None:
        self._transport = transport
        self._D = D = transport.D
        self._scheme = scheme = transport.scheme
        self._name = "drift" if is_drift else "velocity"
        self._caution = _DRIFT_CAUTION if is_drift and scheme == "auto" else 1.0
        faces = D.flux_faces()
        needs_least = faces and (is_drift or (scheme == "auto" and D.mesh.dim > 1))
        self._least = _LEAST if needs_least else 0.0
        self.needs_top_speed = bool(is_drift and faces and faces.value_gradient)
        self._kernels = load_for_dimension(__file__, "stabiliser", D.mesh.dim)

    def __call__(
        self,
        block: forms.Block,
        centred: Elements,
        velocities: Array,
        tensors: Array,
        top_speed: float = 0.0,
    ) -> tuple[Array | None, float]:
        """Return the shares of the d_ij, given b and Λ at the points of a block. Collective.

        Where the speed vanishes with u, a face with no mass would have no equation. So, with a
        `top_speed`, the edges have at least the diffusion that a small share of it calls for.

        Returns:
            Element matrices s with d_ij = s_ij + s_ji, or None if the scheme adds nothing; and the
            greatest Péclet number on any rank, or 0 if that is not above 1 and does not matter.
        """
        shares, peclet = self._for_flow(block, centred, velocities, tensors)
        if not top_speed:
            return shares, peclet
        mesh = self._D.mesh
        sizes = tensors if tensors.ndim == 1 else np.trace(tensors, axis1=1, axis2=2) / mesh.dim
        wanted = _LEAST * top_speed * mesh.polytopes.diameters[block.rule.points.cells]
        lacking = (wanted - sizes).clip(0)
        if not largest(mesh.comm, lacking):
            return shares, peclet
        return abs(self._diffusion(block, lacking)) / 2 + (0 if shares is None else shares), peclet

    def _for_flow(
        self, block: forms.Block, centred: Elements, velocities: Array, tensors: Array
    ) -> tuple[Array | None, float]:
        mesh, pairing = self._D.mesh, block.pairing
        starts = pairing.first_points[:-1]
        if not len(starts):
            slowness = np.zeros((0, mesh.dim))
        else:
            spread, flow, speeds = (
                np.add.reduceat(block.weighted(v), starts)
                for v in (tensors, velocities, abs(velocities))
            )
            # Where a flow divides within an element, its mean vanishes but it still needs damping.
            flow = np.copysign(speeds, flow)
            slowness = self._caution * _slowness(spread, flow, mesh.h)
        is_optional = self._scheme in ("auto", "centred")
        if is_optional and largest(mesh.comm, length(slowness)) * mesh.h <= 2:
            return None, 0.0
        x = self._D.x.take(pairing.unknowns.values, axis=0)
        elements = len(starts), pairing.unknowns.offsets, *doubles(x, slowness)
        peclet = self._peclet_of_hosts(block, slowness)
        self._kernels.raise_to_extents(*elements, peclet)
        greatest = largest(mesh.comm, peclet)
        if greatest > 1:
            self._check_scheme(tensors)
        if self._scheme == "centred" or (is_optional and greatest <= 1):
            return None, 0.0
        diffusion = None if self._scheme == "upwind" else self._diffusion(block, tensors)
        result = np.empty_like(centred.matrices)
        choices = _ADDING.index(self._scheme), self._least_shares(pairing), self._D.upwind_share
        self._kernels.edge_shares(*elements, peclet, centred.matrices, diffusion, *choices, result)
        return result, greatest

    def _least_shares(self, pairing: Pairing) -> Array:
        """Return the share of its greatest |c_ij| that each element adds on all of its edges.

        At an outflow it is small, since it would carry a layer upstream. Collective.
        """
        unknowns = pairing.unknowns
        damping = self._D.crosswind_damping if self._scheme == "auto" else 0.0
        if not (damping and self._D.mesh.dim > 1):
            return np.full(len(unknowns), self._least)
        at_outflow = unknowns.sum(self._transport.is_outflow[unknowns.values].astype(float)) > 0
        return np.where(at_outflow, self._least, damping)

    def _check_scheme(self, tensors: Array) -> None:
        """Warn or refuse if the scheme does not suit a Péclet number above 1. Collective."""
        if self._scheme == "centred":
            warnings.warn(
                f"{self._name}: the cell Péclet number exceeds 1, so the centred scheme may "
                'oscillate. Take advection = "auto" or "upwind".',
                PviWarning,
                stacklevel=2,
            )
        if self._scheme == "fitted" and total(self._D.mesh.comm, _is_anisotropic(tensors)):
            raise InputError(
                'advection: "fitted" is wrong for a diffusion that differs by direction, where the '
                'cell Péclet number exceeds 1. Take advection = "auto".'
            )

    def _peclet_of_hosts(self, block: forms.Block, slowness: Array) -> Array:
        """Pe over the first host of each element, whose corners may lie beyond the unknowns."""
        points, first_points = block.rule.points, block.pairing.first_points
        per_point = len(points) // max(first_points[-1], 1)
        corners = host_corners(self._D.mesh, points.hosts[first_points[:-1] * per_point])
        starts = np.arange(len(corners) + 1) * corners.shape[1]
        result = np.zeros(len(corners))
        self._kernels.raise_to_extents(
            len(corners), *ints(starts), *doubles(corners, slowness), result
        )
        return result

    def _diffusion(self, block: forms.Block, tensors: Array) -> Array:
        """k_ij, the element matrices of Λ."""
        pairing = block.pairing
        count, d = pairing.first_points[-1], self._D.mesh.dim
        gradient = pairing.trial
        if gradient.shape[0] > count * d:  # each point has a row for u first
            gradient = gradient[np.arange(gradient.shape[0]) % (d + 1) > 0]
        return pairing.of_itself(gradient).integrate(block.weighted(tensors))


def _slowness(tensors: Array, velocities: Array, h: float) -> Array:
    """Λ⁻¹b, where Λ may vanish."""
    floor = np.maximum(length(velocities) * h / _GREATEST_PECLET, np.finfo(float).tiny ** 0.25)
    if tensors.ndim == 1:
        return velocities / np.maximum(tensors, floor)[:, None]
    floor = np.maximum(floor, np.trace(tensors, axis1=1, axis2=2) / _GREATEST_PECLET)
    raised = tensors + floor[:, None, None] * np.eye(tensors.shape[1])
    return dot(inverse(raised)[0], velocities[:, None])


def _is_anisotropic(tensors: Array) -> bool:
    if tensors.ndim == 1:
        return False
    return not np.allclose(tensors, tensors[:, :1, :1] * np.eye(tensors.shape[1]), atol=0)
