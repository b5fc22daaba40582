"""A velocity and a drift on one method, with what their schemes share. All is collective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import cell_centres
from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.flux_faces import JUST_INSIDE, FlowForm, cone_normals, cone_sides
from pvi_dolfinx.methods.forms import DATA_DEGREE, Block
from pvi_dolfinx.models.conditions.boundary import Boundaries
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.models.transport.gradients import NodalGradients
from pvi_dolfinx.models.transport.stabiliser import Stabiliser
from pvi_dolfinx.problem.data.field import Field, varies
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.support.arrays import Array, dot, length
from pvi_dolfinx.support.communicators import reduce
from pvi_dolfinx.support.layout import Layout
from pvi_dolfinx.support.memo import Memo

_LOOKS = np.linspace(0.01, 0.99, 7)  # shares of the run at which a flow is searched for outflows
_SOLENOIDAL = 0.05  # of |b| over the size of the domain: a mean |div b| that counts as none
_GRAZING = 1e-6  # of the speed: a flow through a face that is only round-off


class Transport:
    """What the flows of a problem have in common.

    Attributes:
        D: The method.
        scheme: The name of the scheme.
        halo: The layout that the columns of the matrices need, once they reach beyond D's.
    """

    def __init__(
        self,
        D: GradientDiscretisation,
        boundaries: Boundaries,
        fields: Sequence[Field],
        settings: Settings,
    ) -> None:
        self.D = D
        self.scheme = settings.advection
        self.halo: Layout | None = None
        self._boundaries = boundaries
        self._fields = fields
        self._end = settings.end or 0.0

    def extended(self, u: Array) -> Array:
        """Return u with all the ghosts that the matrices read."""
        return self.halo.extended(u) if self.halo else u

    @cached_property
    def gradients(self) -> NodalGradients:
        """The gradients that the default scheme takes off the differences of u."""
        result = NodalGradients(self.D, self.is_outflow)
        self.halo = result.halo
        return result

    @cached_property
    def is_outflow(self) -> Array:
        """Marks the unknowns on the faces where a flow leaves, and so a layer can form."""
        faces = self._boundaries.faces
        centres = faces.centres  # A flow may be infinite on the boundary itself.
        inwards = self.D.mesh.polytopes.centres[centres.cells] - centres.x
        points = replace(centres, x=centres.x + JUST_INSIDE * inwards)
        is_outflow = np.zeros(len(faces.cones), dtype=bool)
        for field in self._fields:
            if field.nonlinear:  # Its direction is not known yet.
                is_outflow |= self._boundaries.fixed_faces
                continue
            for t in _LOOKS * self._end if field.datum.timed else [0.0]:
                b = field(points, float(t))
                is_outflow |= dot(b, cone_normals(points)) > _GRAZING * length(b)
        return faces.weights_on(is_outflow & ~self._boundaries.periodic_faces) > 0

    def on_boundary(self, *, with_fixed: bool) -> Array:
        """Mark the unknowns on the faces of the boundary that are not periodic."""
        boundaries = self._boundaries
        chosen = ~boundaries.faces.inside & ~boundaries.periodic_faces
        return boundaries.faces.weights_on(chosen & (with_fixed | ~boundaries.fixed_faces)) > 0

    def drift_places(self) -> list[Place]:
        """Return where −∫ b u·∇v is integrated: in the cells, on their faces, or both."""
        D, faces = self.D, self.D.flux_faces()
        centres, result = cell_centres(D.mesh), []
        if faces is None or faces.value_gradient is None:
            degree = max(D.degree, 1) + D.gradient_degree + DATA_DEGREE
            rules = partial(D.form_quadrature, degree, function=False)
            result.append(Place(rules, D.value, D.function, centres))
        if faces:
            jump = partial(faces.jump, self.on_boundary(with_fixed=False))
            result.append(Place(faces.rules, faces.carried, D.function, centres, slope=jump))
        return result


class Flow:
    """A velocity or a drift, with the diffusion that it competes with."""

    def __init__(
        self, transport: Transport, field: Field, diffusion: Field, is_drift: bool = False
    ) -> None:
        self.transport = transport
        self.D = transport.D
        self.field = field
        self.diffusion = diffusion
        self.is_drift = is_drift
        self.stabiliser = Stabiliser(transport, is_drift)
        self._corrections: Memo[list[sp.csr_array]] = Memo()

    def gradients(self) -> NodalGradients | None:
        """Return the gradients of the default scheme, or None for a scheme of first order."""
        return self.transport.gradients if self.transport.scheme == "auto" else None

    def conservation(self, t: float) -> list[sp.csr_array]:
        """Return the matrices that make a non-conforming method's velocity conservative."""
        field = self.field
        is_uniform = isinstance(field.datum, Formula) and field.datum.constant
        if self.is_drift or field.nonlinear or (is_uniform and not self.D.coordinate_system.power):
            return []

        def matrix(each: FlowForm) -> sp.csr_array:
            form, coefficient = each
            parts = []
            for block in form.blocks():
                part = block.elements(coefficient(block.rule, field(block.rule.points, t)))
                parts.append(part if self.transport.scheme == "auto" else _upwinded(block, part))
            return form.sum(parts)

        def matrices() -> list[sp.csr_array]:
            applies = self.D.flux_faces() and self._is_solenoidal(t)
            return list(map(matrix, self._forms)) if applies else []

        return self._corrections.get(field.stamp(t), matrices)

    def _is_solenoidal(self, t: float) -> bool:
        """Return whether the net flow out of the cells is no more than an error of discretisation.

        Other flows have no mass to keep, and the face terms could make them unstable.
        """
        mesh = self.D.mesh
        net, gross = np.zeros(len(mesh.polytopes.cells)), 0.0
        for points, w in cone_sides(self.D, DATA_DEGREE):
            flows = w.ravel() * dot(self.field(points, t), cone_normals(points))
            np.add.at(net, points.cells, flows)
            gross += abs(flows) @ mesh.polytopes.diameters[points.cells]
        divergence, speed = reduce(mesh.comm, [abs(net).sum(), gross])
        return bool(divergence * mesh.extent <= _SOLENOIDAL * speed)

    @cached_property
    def _forms(self) -> list[FlowForm]:
        faces = self.D.flux_faces()
        if faces is None:
            return []
        is_outer = self.transport.on_boundary(with_fixed=True)
        return faces.conservation_forms(is_outer, keep=varies(self.field))


def _upwinded(block: Block, elements: Elements) -> Elements:
    """Add the diffusion that leaves no positive entry off the diagonal of the elements."""
    rows, columns = block.pairing.local_indices()
    mirrored = elements.matrices[np.lexsort((rows, columns))]
    d = np.maximum(elements.matrices, mirrored).clip(0) * (rows != columns)
    d[rows == columns] = -np.bincount(rows, d, len(elements.unknowns.values))
    return Elements(elements.unknowns, elements.matrices - d)
