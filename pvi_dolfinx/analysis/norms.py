"""Errors against an exact solution or a finer run. All calls are collective."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import Points, cell_centres
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes
from pvi_dolfinx.methods.forms import Reconstruction, gradient_values
from pvi_dolfinx.models.gradient.step import GradientStep, gradient_step
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total

DEGREE = 5  # Errors are integrated by a quadrature of this degree.
_ROUND_OFF = 1e-12  # An exact solution within this share of |u| of an obstacle touches it.
Target = Callable[[Points], Array]


class Distance(NamedTuple):
    """The L² norm of a difference from a target, and the norm of the target."""

    absolute: float
    size: float

    @property
    def relative(self) -> float:
        """The ratio, or the absolute distance from a function that is zero."""
        return self.absolute / (self.size or 1.0)


def function_distance(
    D: GradientDiscretisation, u: Array, target: Target, reconstruct: Reconstruction | None = None
) -> Distance:
    """Return ‖Π_D u − φ‖, or the distance of another reconstruction from φ."""
    reconstruct = reconstruct or D.function
    rules = D.body_quadrature(DEGREE + D.output_degree - 1, gradient=False)
    return _distance(D, sum(_squares(reconstruct(p) @ u, target(p), w) for p, w in rules))


def shown_function(D: GradientDiscretisation) -> Reconstruction:
    """Return Π_D, or the best pointwise value if the method is of higher order."""
    return D.value if D.output_degree == 2 else D.function


def gradient_distance(D: GradientDiscretisation, u: Array, target: Target) -> Distance:
    """Return ‖∇_D u − ω‖."""
    rules = D.body_quadrature(DEGREE, function=False)
    terms = (_squares(gradient_values(D, u, p, w.shape[1]), target(p), w) for p, w in rules)
    return _distance(D, sum(terms))


def cell_means(
    D: GradientDiscretisation,
    u: Array,
    weigh: Callable[[Points, Array], Array] | None = None,
    *,
    function: bool = False,
    by_host: bool = False,
) -> Array:
    """Return the mean over each cell of ∇_D u, or of `weigh(points, ∇_D u)`.

    Args:
        D: The method.
        u: The unknowns.
        weigh: Makes a vector from the gradient at each point.
        function: Whether it reads Π_D u too.
        by_host: Take the means over DOLFINx's cells.
    """
    count = len(D.mesh.parents if by_host else D.mesh.polytopes.cells)
    sums = np.zeros((count, D.mesh.dim))
    measures = np.zeros(count)
    degree = 2 * D.gradient_degree + 2 * D.degree * function
    for points, w in D.body_quadrature(degree, function=function):
        slopes = gradient_values(D, u, points, w.shape[1])
        values = (weigh(points, slopes) if weigh else slopes) * w.reshape(-1, 1)
        cells = points.hosts if by_host else points.cells
        np.add.at(measures, cells, w.ravel())
        for axis in range(D.mesh.dim):
            np.add.at(sums[:, axis], cells, values[:, axis])
    return sums / measures[:, None]


def errors(step: Step, exact: Any = None) -> dict[str, float]:
    """Return the errors of a step.

    Args:
        step: The step, or a solution.
        exact: Any datum, or a `Step` of the same discretisation. By default, the problem's.

    Returns:
        Relative errors in L²: `l2` of Π_D u, or of HHO's quadratic, and `h1` of ∇_D u; `l2_centres`
        and `h1_centres`, these errors at the centres of cells, with the cell mean of ∇_D u.
        And `max_nodal`, the largest absolute error where an unknown sits that the obstacle bounds.
    """
    step = gradient_step(step, "errors")
    D = step.method
    u = step.values
    t = step.t
    shown = shown_function(D)
    centres = cell_centres(D.mesh)
    measures = D.mesh.polytopes.measures * D.coordinate_system.density(centres.x)
    if isinstance(exact, Step):
        l2 = function_distance(D, u, lambda p: shown(p) @ exact.values, shown)
        h1 = gradient_distance(D, u, lambda p: gradient_values(D, exact.values, p, 1))
        values = D.value(centres) @ exact.values
        slopes = cell_means(D, exact.values)
        nodal = D.values_at_nodes(exact.values)
    else:
        field = exact_field(step, exact)
        gradient = field.gradient(D.mesh.dim)
        l2 = function_distance(D, u, lambda p: field(p, t), shown)
        h1 = gradient_distance(D, u, lambda p: gradient(p, t))
        values = field(centres, t)
        slopes = gradient(centres, t)
        nodal = Nodes(D, D.bounded)(field, t)
    return {
        "l2": l2.relative,
        "h1": h1.relative,
        "l2_centres": _distance(D, _squares(D.value(centres) @ u, values, measures)).relative,
        "h1_centres": _distance(D, _squares(cell_means(D, u), slopes, measures)).relative,
        "max_nodal": largest(D.mesh.comm, (D.values_at_nodes(u) - nodal)[D.bounded]),
    }


def contact_error(step: Step, reference: Step | None = None) -> float:
    """Return the measure of the symmetric difference from the exact or reference contact set."""
    step = gradient_step(step, "errors")
    D = step.method
    fields = step.problem.fields
    t = step.t
    obstacles = [fields[key] for key in ("obstacle", "upper_obstacle") if key in fields]
    truth = Field("contact", reference.contact) if reference else exact_field(step)
    slack = _ROUND_OFF * largest(D.mesh.comm, step.values)
    result = 0.0
    for points, w in D.body_quadrature(DEGREE, gradient=False):
        values = truth(points, t)
        if reference:
            inside = values > 0.5
        else:
            inside = np.any([abs(values - psi(points, t)) <= slack for psi in obstacles], axis=0)
        result += w.ravel() @ ((D.function(points) @ step.touching > 0.5) != inside)
    return total(D.mesh.comm, result)


def exact_field(step: GradientStep, exact: Any = None) -> Field:
    """Return the given datum, or else the problem's exact solution."""
    if exact is not None:
        return Field("exact", exact, names=step.problem.names)
    if "exact" not in step.problem.fields:
        raise InputError("exact: the problem has no exact solution to compare with. Give one.")
    return step.problem.fields["exact"]


def _squares(values: Array, truth: Array, weights: Array) -> Array:
    return np.array([np.sum(weights.ravel() * v.T**2) for v in (values - truth, truth)])


def _distance(D: GradientDiscretisation, squares: object) -> Distance:
    return Distance(*np.sqrt(reduce(D.mesh.comm, squares)).tolist())
