"""u and its derivatives at points. All is collective."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.analysis.form_probes import FormProbes
from pvi_dolfinx.analysis.recovery import recover
from pvi_dolfinx.exceptions import InputError, count
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import rows
from pvi_dolfinx.methods.forms import scaled
from pvi_dolfinx.methods.locate import Located, coordinates
from pvi_dolfinx.models.conditions.faces import in_plane
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.models.gradient.step import GradientStep, gradient_step
from pvi_dolfinx.models.step import Step, check_step
from pvi_dolfinx.problem.data.field import stamp
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

_MOST_SAMPLES = 10**7  # of a line, whose points then take 240 MB


class Probes:
    """Points that are located once and read at any step. Every rank gives the same points."""

    def __init__(self, step: GradientStep, points: npt.ArrayLike) -> None:
        method = step.method
        mesh = method.mesh
        self.x = coordinates("probe", points, mesh.dim)
        self._comm = mesh.comm
        found, index, shares = Located.find("probe", mesh, self.x)
        # On a face inside the domain that is held, u has a kink, so the cells know it less well.
        on_held = _on_held_face(step, found)
        held_counts = reduce(mesh.comm, np.bincount(index, on_held, len(self.x)))[index]
        shares = np.where(held_counts > 0, on_held / held_counts.clip(1), shares)
        self._found = found
        self._rows = index
        self._means = rows(index[:, None], shares, len(self.x)).T
        self._values = scaled(method.value(found), ~on_held) + scaled(method.trace(found), on_held)

    def __call__(self, step: GradientStep) -> Array:
        return reduce(
            self._comm, self._means @ self._within_bounds(self._values @ step.values, step)
        )

    def time_derivative(self, step: GradientStep) -> Array:
        """u_t, by the step's own formula."""
        return reduce(self._comm, self._means @ (self._values @ step.nodal("u_t")))

    def derivatives(self, step: GradientStep, order: int) -> Array:
        """The recovered gradients or Hessians."""
        return recover(step, self.x, self._found, self._rows, order)

    def _within_bounds(self, values: Array, step: GradientStep) -> Array:
        if step.bounds_stamp == stamp(step.convex_set.fields, step.t):
            return step.convex_set.clip(values, self._found, step.t)
        # The user has changed a Function since, so only the step's own discrete bounds are known.
        near = step.method.function(self._found)
        if not near.nnz:
            return values
        lower = np.minimum.reduceat(step.bounds.lower[near.indices], near.indptr[:-1])
        upper = np.maximum.reduceat(step.bounds.upper[near.indices], near.indptr[:-1])
        return np.clip(values, lower, upper)


def _on_held_face(step: GradientStep, points: Points) -> Array:
    """Which points lie on an interior face whose own unknowns are fixed or bounded."""
    D = step.method
    bounds = step.bounds
    assert points.cones is not None
    held = ~D.bounded & (step.held | np.isfinite(bounds.lower) | np.isfinite(bounds.upper))
    inside = ~D.mesh.part.exterior[D.mesh.polytopes.cells.values[points.cones]]
    return inside & in_plane(D.mesh, points.x, points.cones) & (abs(D.trace(points)) @ held > 0)


def probes_of(step: Step, points: npt.ArrayLike) -> Any:
    """Return the `Probes` or the `FormProbes` that read steps of this kind at the points."""
    if isinstance(step, FormStep):
        return FormProbes(step, points)
    return Probes(gradient_step(step, "probe"), points)


def probe(step: Step, points: npt.ArrayLike, derivative: int | str = 0) -> Array:
    """The value of u, or a derivative, at each of the points. Collective.

    For a value HMM gives u_K + ∇_K u·(x − x_K). Where cells meet, their values are averaged. A
    value that the reconstruction puts beyond a bound is moved onto it.

    Derivatives in space are those of a polynomial that is fitted to u on the point's own side of
    the free boundary and of any jump of the diffusion.

    Args:
        step: The step, or a solution.
        points: Of shape (n, d), the same on every rank.
        derivative: 0 for u, 1 for its gradient, 2 for its Hessian, or "t" for u_t.

    Returns:
        An array of shape (n,); (n, d) for gradients, and (n, d, d) for Hessians. For a
        `FormProblem` the shape of u follows the first axis, and derivatives are those in a cell.
    """
    check_step(step)
    if np.ndim(derivative) or derivative not in (0, 1, 2, "t"):
        raise InputError(f'derivative: {derivative!r:.60} will not do. Give 0, 1, 2 or "t".')
    probes = probes_of(step, points)
    if derivative == "t":
        return probes.time_derivative(step)
    return probes.derivatives(step, int(derivative)) if derivative else probes(step)


def probe_line(
    step: Step,
    start: npt.ArrayLike,
    end: npt.ArrayLike,
    samples: int = 101,
    derivative: int | str = 0,
) -> tuple[Array, Array]:
    """Equally spaced points of a segment, and `probe` at each. Collective."""
    dim = check_step(step).method.x.shape[1]
    ends = coordinates("probe", [np.atleast_1d(start), np.atleast_1d(end)], dim)
    points = np.linspace(ends[0], ends[1], count("samples", samples, _MOST_SAMPLES))
    return points, probe(step, points, derivative)
