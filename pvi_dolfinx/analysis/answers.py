"""Gradients, fluxes and integrals of a step. All is collective."""

from __future__ import annotations

import re
import warnings
from functools import partial
from typing import Any

import numpy as np

from pvi_dolfinx.analysis.norms import DEGREE, cell_means, shown_function
from pvi_dolfinx.analysis.sections import section_flux
from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.mesh.points import Points, host_quadrature
from pvi_dolfinx.methods.forms import applied, gradient_values
from pvi_dolfinx.models.gradient.step import GradientStep, gradient_step
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.sampling import read_tolerantly
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total


def gradient(step: Step) -> dolfinx.fem.Function:
    """∇_D u as a discontinuous vector Function, for every method. Collective.

    It has the degree of the method's gradient. HMM's is the mean of ∇_D u over each DOLFINx cell,
    whereas `ufl.grad` of its piecewise constant `step.u` is zero.
    """
    step = gradient_step(step, "gradient")
    D = step.method
    if D.gradient_degree == 0:
        return _vector_function(step, "gradient", 0, cell_means(D, step.values, by_host=True))
    nodes = dolfinx.fem.functionspace(D.mesh.dolfinx, ("DG", D.gradient_degree))
    X = nodes.element.interpolation_points
    rules = host_quadrature(D.mesh, (X, np.ones(len(X))))
    values = [D.gradient(D.with_pieces(points)) @ step.values for points, _ in rules]
    return _vector_function(step, "gradient", D.gradient_degree, np.concatenate(values))


def flux(step: Step) -> dolfinx.fem.Function:
    """The mean of −Λ∇_D u over each cell, as a DOLFINx Function. Λ is read afresh. Collective."""
    step = gradient_step(step, "flux")
    return _vector_function(step, "flux", 0, cell_fluxes(step)[step.method.mesh.parents])


def cell_fluxes(step: GradientStep) -> Array:
    """The mean of −Λ(x, t, Π_D u, ∇_D u) ∇_D u over each cell of this rank."""
    D = step.method
    is_nonlinear = step.diffusion.nonlinear

    def weigh(points: Points, slopes: Array) -> Array:
        u = D.function(points) @ step.values if is_nonlinear else np.zeros(len(points))
        return -applied(step.diffusion_at(points, u, slopes), slopes)

    return cell_means(D, step.values, weigh, function=is_nonlinear)


def boundary_flux(step: Step, where: Any = None) -> float:
    """∫ Λ∇u·n, with n outward, over a tag or condition; by default over all of the boundary.

    It is what flows in by diffusion, taken from the discrete equations so that mass balances.
    If `where` holds only faces inside the domain, with no condition on them, it is the flux through
    that section. Then n points the way in which the coordinate across a flat section grows, and
    out of a curved one.
    """
    step = gradient_step(step, "boundary_flux")
    mesh = step.method.mesh
    fluxes = step.face_fluxes
    if isinstance(where, str | int) and str(where) in step.point_fluxes:
        return step.point_fluxes[str(where)]
    if where is not None:
        region = Region("boundary_flux", where, step.problem.names)
        fluxes = fluxes[region.on_faces(step.faces)]
        if not total(mesh.comm, len(fluxes)):
            return section_flux(step, region)
    return total(mesh.comm, fluxes.sum()) + sum(step.point_fluxes.values()) * (where is None)


def integrate(step: Step, formula: Any) -> float:
    """∫ F(x, t, Π_D u, ∇_D u) over the true body; for HHO, u is its quadratic. Collective.

    Args:
        step: The step, or a solution.
        formula: F, as any scalar datum. A formula may use u, ux, uy, uz and the problem's names.

    Example:
        >>> energy = integrate(solution, "(ux^2 + uy^2)/2")  # doctest: +SKIP
    """
    step = gradient_step(step, "integrate")
    D = step.method
    field = integrand(step.problem, formula)
    field.check(D.mesh, step.t)
    result = 0.0
    for points, w in D.body_quadrature(max(DEGREE, 2 * D.degree + 1), gradient=field.uses_gradient):
        u = shown_function(D)(points) @ step.values
        slopes = None
        if field.uses_gradient:
            slopes = gradient_values(D, step.values, points, w.shape[1])
        limits = partial(step.convex_set.limits, points, step.t)
        result += w.ravel() @ read_tolerantly(field, points, step.t, PointState(u, slopes), limits)
    return total(D.mesh.comm, result)


def integrand(problem: ObstacleProblem, formula: Any) -> Field:
    """What `integrate` is given, parsed."""
    if isinstance(formula, Field):
        return formula
    words = re.findall(r"\w+", formula) if isinstance(formula, str) else []
    for name in problem.define:
        if name in words and name.lower() in ("u", "ux", "uy", "uz"):
            warnings.warn(
                f"integrate: {name} is the problem's own definition here, not the computed "
                "solution. To integrate that, give the definition another name.",
                PviWarning,
                stacklevel=3,
            )
    return Field("integrate", formula, names=problem.names, nonlinear=True)


def _vector_function(
    step: GradientStep, name: str, degree: int, values: Array
) -> dolfinx.fem.Function:
    """A discontinuous Function from its vectors at the nodes of one owned host after another."""
    mesh = step.method.mesh
    space = dolfinx.fem.functionspace(mesh.dolfinx, ("DG", degree, (mesh.dim,)))
    result = dolfinx.fem.Function(space, name=name)
    owned = space.dofmap.list[: len(mesh.parents)].ravel()
    result.x.array.reshape(-1, mesh.dim)[owned] = values.reshape(-1, mesh.dim)
    result.x.scatter_forward()
    return result
