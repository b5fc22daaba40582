"""The faces of a method whose functions jump between cells, as transport needs them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.points import Points, Quadrature, cone_quadrature, face_quadrature
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import DATA_DEGREE, Form, Reconstruction, scaled
from pvi_dolfinx.support.arrays import Array, dot

JUST_INSIDE = 1e-9  # of the way to x_K: where a formula that jumps at σ has the value of this side
# A form, and what makes its coefficient from a rule and the velocity at the rule's points.
FlowForm = tuple[Form, Callable[[Quadrature, Array], Array]]


def cone_sides(D: GradientDiscretisation, degree: int) -> Iterator[Quadrature]:
    """Yield a rule over the true body on each cell's faces, seen from that cell. Collective."""
    mesh, body = D.mesh, D.coordinate_system
    for points, _ in cone_quadrature(mesh, 0):
        cones = np.unique(np.asarray(points.cones))
        on_face, w = face_quadrature(mesh, cones, degree + body.power, on_hosts=False)
        inwards = mesh.polytopes.centres[on_face.cells] - on_face.x
        yield body.weighted(Quadrature(replace(on_face, x=on_face.x + JUST_INSIDE * inwards), w))


def cone_normals(points: Points) -> Array:
    """Return the outward normal of the face of each point's cone."""
    return points.mesh.polytopes.cones.normals[points.cones]


@dataclass(frozen=True)
class FluxFaces:
    """The values on faces through which a non-conforming method passes its fluxes.

    Attributes:
        D: The method.
        shared: The value v_σ that the two sides of a face share.
        carried: The value that a flow carries through a face, which is exact for a linear u.
        value_gradient: The gradient of `D.value`, if Π_D is constant in each cell. All of a flux
            then passes through the faces.
        sides: Gives a rule of some degree on the faces of each cell. No piece spans two faces.
        normals: The outward normals at the points of that rule.
    """

    D: GradientDiscretisation
    shared: Reconstruction
    carried: Reconstruction
    value_gradient: Reconstruction | None = None
    sides: Callable[..., Iterator[Quadrature]] = cone_sides
    normals: Callable[[Points], Array] = cone_normals

    def rules(self) -> Iterator[Quadrature]:
        """Yield the rule for a flow through the faces. Collective."""
        return self.sides(self.D, DATA_DEGREE + 1 + self.D.gradient_degree)

    def jump(self, is_natural: Array, points: Points) -> sp.csr_array:
        """Return (v_σ − Π_D v) n, which tests a flux on faces as ∇v does in cells.

        On the faces whose unknowns `is_natural` marks, the trace takes the place of v_σ, since
        that is what tests the given flux there.
        """
        shared = self.shared(points)
        natural = shared @ is_natural > 0.5
        on_face = scaled(shared, ~natural) + scaled(self.D.trace(points), natural)
        return self.along_normal(points, on_face - self.D.function(points))

    def conservation_forms(self, is_outer: Array, keep: bool) -> list[FlowForm]:
        """Return the forms in b that make ∫ (b·∇_D u) Π_D v conservative. Collective.

        They vanish for a linear u. With them, the term for v = 1 is −∫ u div b plus the flow
        through the faces whose unknowns `is_outer` marks, to the accuracy of the quadrature.
        """
        D, value_gradient = self.D, self.value_gradient
        form = partial(Form, D.layout.size, keep=keep, piecewise_constant=D.gradient_degree == 0)

        def by_piece(rule: Quadrature, values: Array) -> Array:
            return np.repeat(values, rule.weights.shape[1], axis=0)

        def outflow(rule: Quadrature, b: Array) -> Array:
            return dot(b, by_piece(rule, self.normals(rule.firsts)))

        def less_moment(rule: Quadrature, b: Array) -> Array:
            """Return −b·n (x − x_σ) on inner faces: ∇u times this is the tilt that v_σ lacks."""
            shared = self.shared(rule.firsts)
            arms = by_piece(rule, shared @ D.x) - rule.points.x
            flows = outflow(rule, b) * by_piece(rule, shared @ is_outer < 0.5)
            return (flows[:, None] * arms)[:, None]

        forms: list[FlowForm] = []
        if self.carried != self.shared and D.mesh.dim > 1:
            forms.append((form(self.rules, self.shared, value_gradient or D.gradient), less_moment))
        if value_gradient:
            cells = partial(D.form_quadrature, D.gradient_degree + DATA_DEGREE, function=True)
            in_cells = form(cells, D.function, lambda x: value_gradient(x) - D.gradient(x))
            on_faces = form(self.rules, D.function, lambda x: self.carried(x) - D.value(x))
            forms += [(in_cells, lambda _, b: b[:, None]), (on_faces, outflow)]
        return forms

    def along_normal(self, points: Points, values: sp.csr_array) -> sp.csr_array:
        """Return a scalar reconstruction times the normal, with d rows for each point."""
        repeated = values[np.repeat(np.arange(len(points)), points.mesh.dim)]
        return scaled(repeated, self.normals(points).ravel())
