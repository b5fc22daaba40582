"""How well a mesh shows the initial value. No later estimate can tell what it has missed."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.mesh.points import host_quadrature, host_rule
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

_DEGREE = 4  # its points lie off the nodes of every method
_ROUND_OFF = 1e-14  # of ‖u‖²: a variance below this is none


def initial_errors(model: GradientModel) -> Array:
    """‖u_ini − u⁰‖² on each of this rank's cells, over ‖u_ini − its mean‖². Collective."""
    D, field = model.D, model.problem.fields.get("initial")
    errors, moments = np.zeros(len(D.mesh.polytopes.cells)), np.zeros(3)
    if field is None:
        return errors
    u = model.convex_set.initial(field)
    for rule in host_quadrature(D.mesh, host_rule(D.mesh, _DEGREE)):
        points, weights = D.coordinate_system.weighted(rule)
        exact = field(points, 0.0)
        for obstacle in model.convex_set.obstacles:
            within = np.fmax if obstacle.field.kind == "lower bound" else np.fmin
            exact = within(exact, obstacle.at(points, 0.0))
        misses = weights.ravel() * (exact - D.value(points) @ u) ** 2
        errors += np.bincount(points.cells, misses, len(errors))
        moments += weights.ravel() @ exact[:, None] ** np.arange(3)
    measure, integral, square = reduce(D.mesh.comm, moments)
    variance = max(square - integral**2 / measure, _ROUND_OFF * square)
    return errors / variance if variance else 0 * errors
