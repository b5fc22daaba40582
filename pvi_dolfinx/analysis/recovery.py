"""Derivatives of u at points, from polynomials fitted on patches where u is smooth."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.analysis.patches import Patch, Surroundings
from pvi_dolfinx.analysis.polynomials import Polynomials, best_fit, patch_sizes
from pvi_dolfinx.exceptions import PviWarning, place
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce

_JUMP = 1e-2  # A larger relative change of the diffusion between cells is a change of material.
_JUST_INSIDE = 1e-5  # A datum is read this far towards a cell's centre, to get that side's value.
# Symmetry may raise the uncertainty of a fit by at most this factor. A solution that is even in r
# raises it up to 7 times, and a solution with a slope on the axis 20 times or more.
_SYMMETRY_COST = 15


def recover(step: GradientStep, x: Array, found: Points, rows: Array, order: int) -> Array:
    """Return the gradients (order 1) or the Hessians (order 2) of u at x. Collective.

    Args:
        step: The step.
        x: The points, the same on every rank.
        found: The points that lie in this rank's cells.
        rows: The row of x for each point found.
        order: The order of the derivatives.
    """
    D = step.method
    result = np.zeros((len(x), *[D.mesh.dim] * order))
    if not len(x):
        return result
    degree = max(D.degree, 1) + 2
    # On a patch of radius R a Hessian is off by h²/R² from noise and by R² from the fit. Both are
    # of order h if R = √h, which holds √N of the N unknowns. Gradients converge on any patch.
    sizes = patch_sizes(D.mesh.dim, degree, np.sqrt(D.unknowns) if order == 2 else 0)
    near = Surroundings(D, x, rows, found.cells, sizes[-1])
    values = near.mean(D.value(near.points) @ step.values)
    # Unknowns that no obstacle bounds, such as HMM's faces, have errors of another pattern.
    regular = near.holds(D.bounded)
    touching = near.holds(step.touching)
    passable = ~(near.holds(step.held) | _between_materials(step, near, values))
    leaning = np.bincount(rows, D.function(found) @ step.touching - 0.5, len(x))
    in_contact = reduce(D.mesh.comm, leaning) > 0
    settled = np.zeros(len(x), dtype=bool)

    def fit(chosen: Array, trusted: Array, passable: Array) -> None:
        for block, patches in near.patches(np.flatnonzero(chosen), trusted, passable, sizes):
            best = best_fit(patches, values, degree, order)
            if order == 2 and near.reaches_axis(patches[-1]).any():
                best = _symmetric_about_axis(best, near, block, patches, values, degree)
            result[block] = best.derivatives
            settled[block] = best.degrees >= order

    fit(in_contact, regular & touching, passable)
    fit(~in_contact, regular & ~touching, passable)
    everywhere = np.ones(len(values), dtype=bool)
    fit(~settled, everywhere, everywhere)  # where the point's own side is too thin
    if not settled.all():
        warnings.warn(
            f"probe: at {place(x[settled.argmin()])} the mesh is too few cells across for all "
            "second derivatives, and those that it cannot show are given as 0. Refine it.",
            PviWarning,
            stacklevel=4,
        )
    return result


def _symmetric_about_axis(
    plain: Polynomials,
    near: Surroundings,
    block: Array,
    patches: list[Patch],
    values: Array,
    degree: int,
) -> Polynomials:
    """Return the plain fits, with those near the axis replaced by fits that are even in r.

    The error of the unknowns changes by O(h²) within a few cells of the axis. A one-sided fit takes
    that for curvature, so its Hessian does not converge. A smooth body of revolution is even in r,
    and a fit across the axis cannot follow the error. It has fewer terms, so it gets a degree more.
    """
    even = best_fit([near.mirrored(block, patch) for patch in patches], values, degree + 1, order=2)
    is_even = (even.degrees >= 2) & (even.uncertainties < _SYMMETRY_COST * plain.uncertainties)
    chosen = is_even & near.reaches_axis(patches[-1])
    hessians = np.where(chosen[:, None, None], even.derivatives, plain.derivatives)
    return plain._replace(derivatives=hessians)


def _between_materials(step: GradientStep, near: Surroundings, u: Array) -> Array:
    """Return the unknowns at which the diffusion jumps, so that u has a kink. Collective."""
    D = step.method
    points = near.points
    inwards = D.mesh.polytopes.centres[points.cells] - points.x
    inside = replace(points, x=points.x + _JUST_INSIDE * inwards)
    slopes = None
    if step.diffusion.uses_gradient:  # All sides get the same state, so that only the law differs.
        own = (D.gradient(D.with_pieces(inside)) @ step.values).reshape(-1, D.mesh.dim)
        slopes = np.column_stack([near.own(near.mean(axis)) for axis in own.T])
    tensors = step.diffusion_at(inside, near.own(u), slopes)
    sizes = tensors if tensors.ndim == 1 else abs(tensors).sum(axis=(1, 2))
    mean = near.mean(sizes)
    return near.mean(abs(sizes - near.own(mean))) > _JUMP / 2 * mean
