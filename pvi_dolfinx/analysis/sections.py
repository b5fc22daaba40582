"""The flux through faces inside the domain, from the discrete equations. All is collective."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.methods.forms import DATA_DEGREE, applied
from pvi_dolfinx.models.conditions.faces import Faces, tagged_or_met
from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.support.arrays import Array, dot
from pvi_dolfinx.support.communicators import reduce, total

_FLAT = 0.5  # the cosine of the angle by which the normals of a flat section may turn from the mean


def section_flux(step: GradientStep, region: Region) -> float:
    """Return ∫ Λ∇u·n over the interior faces of a region.

    Let φ be the sum of the basis functions on the section. Over the cells behind it, ∫ Λ∇u·∇φ is
    the flux, and over those ahead it is minus the flux. In the mean of the two, what is stored or
    made beside the section cancels.
    """
    D, mesh = step.method, step.method.mesh
    faces = Faces(D, tagged_or_met(mesh, region, test_inside=True))
    if not total(mesh.comm, faces.inside.any()):
        raise InputError(
            f"{region.name}: {region.where!r} holds no boundary face, and no face inside the "
            "domain. Widen it."
        )
    support = faces.support[np.flatnonzero(faces.inside)]
    normals = np.column_stack([D.layout.combine(support.T @ n) for n in _normals(faces).T])
    shares = D.constant_function() * normals.any(axis=1) / 2

    degree, result = 2 * D.gradient_degree + DATA_DEGREE, 0.0
    is_nonlinear = step.diffusion.nonlinear
    rules = (
        D.coefficient_quadrature(degree)
        if is_nonlinear
        else D.form_quadrature(degree, function=False)
    )
    for points, weights in rules:
        gradient = D.gradient(points)
        slopes = (gradient @ step.values).reshape(-1, mesh.dim)
        u = D.coefficient_value(points) @ step.values if is_nonlinear else np.zeros(len(points))
        fluxes = weights.reshape(-1, 1) * applied(step.diffusion_at(points, u, slopes), slopes)
        entries = gradient.tocoo()
        rows, unknowns, values = (
            a[shares[entries.col] != 0] for a in (*entries.coords, entries.data)
        )
        centres = mesh.polytopes.centres[points.cells[rows // mesh.dim]]
        is_behind = np.sign(dot(D.x[unknowns] - centres, normals[unknowns]))
        result += (is_behind * shares[unknowns] * values) @ fluxes.ravel()[rows]
    return total(mesh.comm, result)


def _normals(faces: Faces) -> Array:
    """Return the normals of the interior faces, all pointing to one side.

    On a flat section that is the side on which the coordinate across it grows. On a curved one it
    is the side away from the section's centre, which is the outside of a ring.
    """
    mesh, cones, x = faces.D.mesh, faces.cones[faces.inside], faces.centres.x[faces.inside]
    normals = mesh.polytopes.cones.normals[cones]
    mean = np.linalg.eigh(reduce(mesh.comm, (normals.T @ normals).ravel()).reshape(mesh.dim, -1))[
        1
    ][:, -1]
    towards = mean * np.sign(mean[abs(mean).round(6).argmax()])
    if total(mesh.comm, (abs(normals @ mean) < _FLAT).any()):
        towards = x - reduce(mesh.comm, x.sum(axis=0)) / total(mesh.comm, len(x))
    return normals * np.sign((normals * towards).sum(axis=1))[:, None]
