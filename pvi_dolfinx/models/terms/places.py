"""Where a term is integrated, and by which rule. All functions are collective."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points, Quadrature, cell_centres
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.methods.forms import DATA_DEGREE, Reconstruction, data_degree, load_degree
from pvi_dolfinx.methods.locate import Located
from pvi_dolfinx.models.conditions.faces import Faces
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.data.profile import is_piecewise_in_u
from pvi_dolfinx.problem.formulas.expression import GRADIENT
from pvi_dolfinx.problem.term import Integrand, PointValues, Term
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total


class Shape(NamedTuple):
    """What a term's integrand reads and gives, once its data are known.

    Attributes:
        is_linear: Whether the term is one matrix times u or u_t, less a load.
        reads_value: Whether the integrand or its data read u or u_t.
        reads_gradient: Whether they read ∇u.
        has_value: Whether the integrand has a factor q₀ of v.
        has_flux: Whether it has a factor q₁ of ∇v.
    """

    is_linear: bool
    reads_value: bool
    reads_gradient: bool
    has_value: bool
    has_flux: bool

    @classmethod
    def of(cls, term: Term, dim: int) -> Shape:
        fields, operands = term.data.values(), set(term.operands)
        data = {
            key: np.ones((1, dim) if field.kind == "vector" else 1)
            for key, field in term.data.items()
        }
        with np.errstate(all="ignore"):
            parts = Integrand(*term.integrand(PointValues.at_rest(data, 1, dim)))
        has_one_matrix = "u_t" not in operands or len(operands) == 1
        is_affine = (term.is_affine and has_one_matrix) or not operands
        return cls(
            is_linear=is_affine and not any(f.nonlinear for f in fields),
            reads_value=bool(operands - {"grad_u"}) or any(f.uses_value for f in fields),
            reads_gradient="grad_u" in operands or any(f.uses_gradient for f in fields),
            has_value=parts.value is not None,
            has_flux=parts.flux is not None,
        )


class Place(NamedTuple):
    """The cells, faces or points that a term is integrated over.

    Attributes:
        rules: Gives the quadrature, in blocks.
        value: The reconstruction of u there.
        test: The reconstruction of v there.
        watched: A few points that show when the term's data change in time.
        in_cells: Whether the place is all of the cells.
        faces: The face of each point of the quadrature, if the place is made of faces.
        slope: What tests a flux there, if that is not ∇_D v.
    """

    rules: Callable[[], Iterable[Quadrature]]
    value: Reconstruction
    test: Reconstruction
    watched: Points
    in_cells: bool = False
    faces: Array | None = None
    slope: Reconstruction | None = None


def on_faces(faces: Faces, chosen: Array) -> Place:
    """Return the chosen faces as a place."""
    rule, owners = faces.rule_on(chosen)
    return Place(lambda: [rule], faces.D.trace, faces.D.trace, rule.points, faces=owners)


def at_points(D: GradientDiscretisation, found: Located) -> Place:
    """Return points as a place. It takes v's best pointwise value, so a source stays in place."""
    rule = Quadrature(found.points, found.shares[:, None])
    return Place(lambda: [rule], D.value, D.value, found.points)


def lumped(D: GradientDiscretisation, is_uniform: bool) -> Place:
    """Return the cells as a place in which each basis function meets its own unknown alone.

    It has a point for each unknown in each host, or just one if the data are the same everywhere.
    """
    centres, size = cell_centres(D.mesh), D.layout.size
    if total(D.mesh.comm, (D.weights < 0).any() or (D.constant_function() != 1).any()):
        raise InputError(
            f"method: {D.name} cannot lump its mass, which a phase change needs. Use one whose "
            "basis functions sum to 1 and have no negative integral."
        )
    if is_uniform:
        unknowns = np.flatnonzero(D.weights[: D.layout.owned])
        points, masses = centres[np.zeros(len(unknowns), dtype=int)], D.weights[unknowns]
        points = replace(points, x=D.x[unknowns])
    else:
        parts = [_lumps(D, rule) for rule in D.body_quadrature(D.degree + 1, gradient=False)]
        unknowns, hosts, x, masses = map(np.concatenate, zip(*parts, strict=True))
        points = Points(D.mesh, x, hosts)
    rule = Quadrature(points, masses[:, None])
    selection = rows(unknowns[:, None].astype(np.int32), np.ones(len(unknowns)), size)

    def own_unknown(points: Points) -> sp.csr_array:
        return selection

    return Place(lambda: [rule], own_unknown, own_unknown, centres, in_cells=True)


def _lumps(D: GradientDiscretisation, rule: Quadrature) -> tuple[Array, Array, Array, Array]:
    """Return the unknown, the host, the centre and the integral of each basis function's parts."""
    points, size = rule.points, D.layout.size
    entries = D.function(points).tocoo()
    masses = entries.data * rule.weights.ravel()[entries.row]
    keys = points.hosts[entries.row].astype(np.int64) * size + entries.col
    keys, lumps = np.unique(keys, return_inverse=True)
    moments = [
        np.bincount(lumps, abs(masses) * axis, len(keys)) for axis in points.x[entries.row].T
    ]
    bulk, masses = (np.bincount(lumps, values, len(keys)) for values in (abs(masses), masses))
    kept = bulk > 0
    hosts, unknowns = np.divmod(keys[kept], size)
    return (
        unknowns,
        hosts.astype(np.int32),
        np.array(moments).T[kept] / bulk[kept, None],
        masses[kept],
    )


def in_cells(D: GradientDiscretisation, terms: Sequence[Term]) -> list[Place]:
    """Return the place of each of the terms that are integrated over the cells.

    Storage, reactions and sources that vary in space share one rule. So data that balance one
    another at every point, as r and f = 20 r do for u = 20, balance in the scheme too.
    """
    shapes = [Shape.of(term, D.mesh.dim) for term in terms]
    rules = [_rule(D, term, shape) for term, shape in zip(terms, shapes, strict=True)]
    sharing = [
        i
        for i, (term, shape) in enumerate(zip(terms, shapes, strict=True))
        if not (shape.has_flux or "grad_u" in term.operands)
        and (_data_degree(term) or not shape.is_linear)
    ]
    shared = [max(column) for column in zip(*(rules[i] for i in sharing), strict=True)]
    centres, places = cell_centres(D.mesh), []
    for i, shape in enumerate(shapes):
        degree, has_gradient = shared if i in sharing else rules[i]
        value, quadrature = D.function, partial(D.body_quadrature, degree, gradient=False)
        if has_gradient:
            function = shape.has_value or (shape.reads_value and shape.is_linear)
            quadrature = partial(D.form_quadrature, degree, function=function)
        if shape.reads_value and not (shape.has_value or shape.is_linear):
            value, quadrature = D.coefficient_value, partial(D.coefficient_quadrature, degree)
        places.append(Place(quadrature, value, D.function, centres, in_cells=True))
    return places


def for_nodal_flux(D: GradientDiscretisation, term: Term) -> Place:
    """Return the cells as the place of a flux whose data are read at the unknowns' values."""
    varies = not all(is_piecewise_in_u(field.datum) for field in term.data.values())
    degree = 2 * D.gradient_degree + DATA_DEGREE * varies
    quadrature = partial(D.form_quadrature, degree, function=False)
    return Place(quadrature, D.value, D.function, cell_centres(D.mesh), in_cells=True)


def _rule(D: GradientDiscretisation, term: Term, shape: Shape) -> tuple[int, bool]:
    """Return the degree that a term needs, and whether its pieces must be those of ∇_D."""
    has_gradient = shape.reads_gradient or shape.has_flux
    test = max(D.degree * shape.has_value, D.gradient_degree * shape.has_flux)
    if shape.is_linear and not term.operands:
        return load_degree(D), has_gradient
    if shape.is_linear:
        trial = max(D.degree * shape.reads_value, D.gradient_degree * shape.reads_gradient)
        return test + trial + _data_degree(term), has_gradient
    if shape.has_value:
        return D.degree + max(D.degree, DATA_DEGREE), has_gradient
    # A flux that depends on a piecewise constant gradient alone is piecewise constant too.
    varies = shape.reads_value or D.gradient_degree > 0
    for field in term.data.values():
        datum = field.datum
        varies |= not (isinstance(datum, Formula) and datum.root.variables <= {*GRADIENT, "t"})
    return 2 * D.gradient_degree + DATA_DEGREE * varies, has_gradient


def _data_degree(term: Term) -> int:
    return max(map(data_degree, term.data.values()), default=0)
