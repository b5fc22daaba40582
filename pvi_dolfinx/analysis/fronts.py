"""The free boundary, located within the cells.

Near a regular point the gap grows like the square of the distance, so its root s is smooth and
changes sign there. The discrete gap is off by some c of order h², which would move the root's zero
by order h. So gap = s² − c is fitted on patches of free unknowns, with s quadratic. The gap
is taken from a cubic that continues the obstacle, so that a kink further out does no harm.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.analysis.patches import Patch, Surroundings
from pvi_dolfinx.analysis.polynomials import exponents, fit, least_squares, monomials, patch_sizes
from pvi_dolfinx.exceptions import InputError, StateError
from pvi_dolfinx.mesh import slices
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import (
    Points,
    cell_centres,
    host_quadrature,
    host_rule,
    simplex_measures,
)
from pvi_dolfinx.mesh.slices import corner_points, on_simplices
from pvi_dolfinx.models.gradient.obstacles import vertex_layout
from pvi_dolfinx.models.gradient.step import GradientStep, gradient_step
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array, length
from pvi_dolfinx.support.communicators import largest, reduce, total
from pvi_dolfinx.support.layout import Layout

_HALF = 0.5 - 1e-9  # a vertex that is half in contact counts as in contact
_ROUND_OFF = 1e-14  # of the size of u: where u rests at a value, its noise must not count as above
_FAINT = 1e-9  # of the greatest Λ: what counts as none
_SLIVER = 1e-7  # of h: a piece this small only joins two others at a vertex
_BEYOND = 0.25  # of h: how much farther from the front than a free vertex one in contact may be
_DEGREE = 2  # of s
_OBSTACLE_DEGREE = 3  # ψ has no noise, so it takes the smallest patch that fits a cubic
_SAMPLES = (2, 5, 12)  # for each parameter, in the patches that are tried
_GAUSS_NEWTON_STEPS = 3  # The first guess is within a cell, and each step squares that.
_ROUGHNESS = 0.05  # of the gap nearby, of order h²; a cubic misses a smooth ψ by only h⁴
# These are in widths of a cell across the free boundary.
_OFFSET = 0.3  # the distance at which s² is about |c|, as rounding to an unknown makes it in 1D
_DOUBT = 1.0  # the most that a believed position may have, which overstates its error
_SHIFT = 3.0  # the farthest that it may be from the edge of the discrete contact set


class Roots(NamedTuple):
    """For each of some centres, s/|∇s| as a polynomial in ξ = frame (x − centre).

    Attributes:
        coefficients: Those of `monomials`.
        frames: Of shape (n, d, d).
        doubts: How far the misfit could move its zero; infinite where no fit is believed.
    """

    coefficients: Array
    frames: Array
    doubts: Array


def free_boundary(step: Step) -> Array:
    """The edge of the contact set, and any melting front, the same on every rank. Collective.

    Where the gap grows quadratically it is located within the cell, from the root of the gap.
    Elsewhere, as at a kink of the obstacle or the margin of an ice sheet, it is the edge of the
    discrete contact set. A melting front lies where the liquid fraction is one half.

    Returns:
        Corners, of shape (pieces, d, d): points in 1D, in increasing order; segments in 2D;
        triangles in 3D.
    """
    step = gradient_step(step, "free_boundary")
    edge = contact_edge(step, within_cells=not _degenerates_in_contact(step))
    return edge if step.liquid is None else _in_order(np.concatenate([edge, melting_front(step)]))


def level_set(step: Step, value: float) -> Array:
    """Return where u has a value, in the form of `free_boundary`. Collective.

    It is the edge of the set u > value, with u taken as linear between the vertices.

    Example:
        >>> isotherm = level_set(solution, -2.0)  # doctest: +SKIP
    """
    step = gradient_step(step, "level_set")
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"level_set: {value!r:.60} will not do as a value of u. Give a number.")
    mesh = step.method.mesh
    u = step.method.value(corner_points(mesh, np.arange(len(mesh.parents)))) @ step.values
    return _zeros(mesh, u - value - _ROUND_OFF * largest(mesh.comm, u))


def melting_front(step: GradientStep) -> Array:
    """Return where the liquid fraction is one half, in the form of `free_boundary`. Collective.

    The fraction is averaged over each cell first. So a cell that is partly molten holds the front
    at that share of its width.
    """
    D, mesh = step.method, step.method.mesh
    means = []
    for points, weights in host_quadrature(mesh, host_rule(mesh, 2 * D.degree + 1)):
        liquid = (D.function(points) @ step.nodal("liquid_fraction")).reshape(weights.shape)
        means.append((weights * liquid).sum(axis=1) / weights.sum(axis=1))
    return _zeros(mesh, np.repeat(np.concatenate(means), mesh.nodes.shape[1]) - _HALF)


def _zeros(mesh: Mesh, at_corners: Array) -> Array:
    """Return where the means at the vertices of values at the hosts' corners change their sign."""
    nodes = mesh.nodes[: len(mesh.parents)].ravel()
    corners = corner_points(mesh, np.arange(len(mesh.parents)))
    return _pieces(mesh, vertex_layout(mesh).mean(nodes, at_corners)[nodes], corners)


def _pieces(mesh: Mesh, levels: Array, corners: Points) -> Array:
    """Return where levels at the hosts' corners change their sign, gathered from all ranks."""
    pieces = slices.level_set(on_simplices(mesh, levels), on_simplices(mesh, corners.x))
    pieces = pieces[simplex_measures(pieces) > (_SLIVER * mesh.h) ** (mesh.dim - 1) / 2]
    return _in_order(np.concatenate(mesh.comm.allgather(pieces)))


def _in_order(pieces: Array) -> Array:
    return pieces[np.lexsort(pieces.mean(axis=1).T)]


def contact_edge(step: GradientStep, within_cells: bool) -> Array:
    """`free_boundary`, or the edge of the discrete contact set in the same form. Collective."""
    mesh = step.method.mesh
    corners = corner_points(mesh, np.arange(len(mesh.parents)))
    nodes = mesh.nodes[: len(mesh.parents)]
    vertices = vertex_layout(mesh)
    function = step.method.function(corners)
    levels = _HALF - vertices.mean(nodes.ravel(), function @ step.touching)
    if within_cells:
        held_off = step.held & (step.state.sides == 0)
        held = vertices.mean(nodes.ravel(), function @ held_off) > _HALF
        levels = _sharpened(step, vertices, levels, held)
    return _pieces(mesh, -levels[nodes.ravel()], corners)


def _degenerates_in_contact(step: GradientStep) -> bool:
    """Whether Λ(u, ∇u) is zero or infinite there. The gap then grows like another power."""
    D, diffusion = step.method, step.diffusion
    if not diffusion.nonlinear:
        return False
    centres = cell_centres(D.mesh)
    function = D.function(centres)
    slopes = (D.gradient(centres) @ step.values).reshape(-1, D.mesh.dim)
    try:
        u = step.convex_set.clip(function @ step.values, centres, step.t)
        tensors = diffusion.at(centres, step.t, u, slopes)
    except StateError:
        return True
    sizes = abs(tensors).max(axis=tuple(range(1, tensors.ndim)))
    faint = sizes <= _FAINT * largest(D.mesh.comm, sizes)
    return total(D.mesh.comm, (faint & (function @ step.touching > _HALF)).any()) > 0


def _sharpened(step: GradientStep, vertices: Layout, levels: Array, held: Array) -> Array:
    """Levels at the vertices, positive where u is free, with distances in place near their zero."""
    from scipy.spatial import KDTree

    mesh = step.method.mesh
    nodes = mesh.nodes[: len(mesh.parents)]
    x = mesh.dolfinx.geometry.x[:, : mesh.dim]

    def marked(hosts: Array) -> Array:
        marks = np.zeros(vertices.size)
        marks[nodes[hosts]] = 1
        return vertices.combine(marks) > 0

    # Patches are centred on the free vertices of the hosts that the edge crosses.
    free = levels >= 0
    by_corner = free[np.ascontiguousarray(nodes.T)]
    crossed = by_corner.any(axis=0) & ~by_corner.all(axis=0)
    on_edge = marked(crossed)
    is_centre = on_edge & free
    own_centres = x[: vertices.owned][is_centre[: vertices.owned]]
    centres = np.unique(np.concatenate(mesh.comm.allgather(own_centres)), axis=0)
    if not len(centres):
        return levels
    sides = reduce(mesh.comm, np.ptp(x[nodes[crossed]], axis=1).max(axis=0, initial=0), MPI.MAX)
    tree = KDTree(centres / sides)  # nearness is in widths of the hosts on the edge
    hosts, corners = np.nonzero(is_centre[nodes])
    rows = tree.query(x[nodes[hosts, corners]] / sides)[1]
    roots = _fit(step, Surroundings(step.method, centres, rows, mesh.parents[hosts]))

    cells = mesh.parents[on_edge[nodes].any(axis=1)]
    band = np.flatnonzero(marked(np.isin(mesh.parents, cells)))
    nearest = tree.query(x[band] / sides)[1]
    local = np.einsum("nij,nj->ni", roots.frames[nearest], x[band] - centres[nearest])
    distances = (monomials(local, _DEGREE) * roots.coefficients[nearest]).sum(axis=1)
    # Contact on the free side of a centre belongs to another front, beyond a thin free layer.
    ahead = (local * roots.coefficients[nearest, 1 : 1 + mesh.dim]).sum(axis=1)
    beyond = ~free[band] & (ahead > _BEYOND * mesh.h)
    # A patch round a vertex on a wall, next to contact, lies in the wall and shows no distance.
    on_wall = (is_centre & held)[band]
    refuted = reduce(mesh.comm, np.bincount(nearest[on_wall], minlength=len(centres))) > 0
    believed = (np.isfinite(roots.doubts) & ~refuted)[nearest] & ~beyond
    result = levels.copy()
    result[band] = np.where(believed, distances / mesh.h, levels[band])
    return vertices.forward(result)


def _fit(step: GradientStep, near: Surroundings) -> Roots:
    """The best fit round each centre, for the obstacle that is nearer. Ranks share the work."""
    D = step.method
    count, dim = near.centres.shape
    function = D.function(near.points)

    def at_unknowns(bound: Array) -> Array:
        """Π_D of a bound's coefficients, which need not be its values."""
        finite = np.isfinite(bound)
        values = function @ np.where(finite, bound, step.values)
        return near.mean(np.where(finite[near.unknowns], values, bound[near.unknowns]))

    u = near.mean(function @ step.values)
    touching = near.holds(step.touching)
    bounded = near.holds(D.bounded)
    passable = ~touching & (bounded | ~(near.adjacency @ touching))
    bounds = step.bounds.obstacle, step.bounds.upper_obstacle
    obstacles = [at_unknowns(bound) for bound in bounds]
    below, above = (
        np.minimum.reduceat(abs(u - psi)[near.seeds.indices], near.seeds.indptr[:-1])
        for psi in obstacles
    )
    mine = np.arange(count) * D.mesh.comm.size // count == D.mesh.comm.rank
    terms = len(exponents(dim, _DEGREE))
    sizes = [samples * (terms + 1) for samples in _SAMPLES]
    smallest = patch_sizes(dim, _OBSTACLE_DEGREE)[:1]

    best = Roots(np.zeros((count, terms)), np.zeros((count, dim, dim)), np.full(count, np.inf))
    for sign, psi, nearer in zip((1, -1), obstacles, (below <= above, below > above), strict=True):
        chosen = np.flatnonzero(mine & nearer)
        present = np.isfinite(psi)
        free_side = near.patches(chosen, present & bounded & ~touching, passable, sizes)
        for block, patches in free_side:
            ((_, [centred]),) = near.patches(block, present, np.ones_like(present), smallest)
            cubic = fit(centred, np.where(present, psi, 0), _OBSTACLE_DEGREE, order=0)
            nearby = np.where(patches[0].present, abs(u - psi)[patches[0].members], 0).max(axis=1)
            smooth = cubic.uncertainties < _ROUGHNESS * nearby
            for patch in patches:
                local = (near.x[patch.members] - near.centres[block, None]) @ centred.frame.mT
                continued = np.einsum(
                    "nkm,nm->nk", monomials(local, _OBSTACLE_DEGREE), cubic.coefficients
                )
                gaps = sign * (u[patch.members] - continued)
                roots = _roots(near, block, patch, gaps)
                better = smooth & (roots.doubts < best.doubts[block])
                for kept, new in zip(best, roots, strict=True):
                    kept[block[better]] = new[better]
    return Roots(*(np.concatenate(D.mesh.comm.allgather(part[mine])) for part in best))


def _roots(near: Surroundings, block: Array, patch: Patch, gaps: Array) -> Roots:
    """Fit gap = s² − c by Gauss–Newton, from the s that fits the root of the gap.

    One more equation draws c towards 0, as strongly as the misfit exceeds the size that c should
    have. So c is free on a fine mesh, and cannot take up the misfit on a coarse one.
    """
    count, dim = patch.frame.shape[:2]
    linear = slice(1, 1 + dim)
    samples = patch.present.sum(axis=1)
    basis = monomials(patch.local, _DEGREE)
    with np.errstate(all="ignore"):  # A fit that runs away is not believed.
        gaps = gaps * patch.present
        gaps /= gaps.max(axis=1, keepdims=True)
        root = np.sqrt(gaps.clip(0))
        solution = least_squares(2 * root[..., None] * basis, 2 * gaps, patch.present)
        s = solution.coefficients
        gradient = np.einsum("ni,nij->nj", s[:, linear], patch.frame)
        widths = _widths(near, block, gradient / length(gradient)[:, None])
        likely_offset = (_OFFSET * widths * length(gradient)) ** 2

        # The last column is that of c, and the last row that of its own equation.
        jacobian = np.zeros((count, gaps.shape[1] + 1, s.shape[1] + 1))
        jacobian[:, :-1, -1] = -1
        rows = np.pad(patch.present, ((0, 0), (0, 1)), constant_values=1)
        for _ in range(_GAUSS_NEWTON_STEPS):
            root = (basis @ s[..., None])[..., 0]
            jacobian[:, :-1, :-1] = 2 * root[..., None] * basis
            jacobian[:, -1, -1] = solution.misfit * np.sqrt(samples) / likely_offset
            solution = least_squares(jacobian, np.pad(gaps - root**2, ((0, 0), (0, 1))), rows)
            s = s + solution.coefficients[:, :-1]

        steepness = length(np.einsum("ni,nij->nj", s[:, linear], patch.frame))
        doubts = np.sqrt(solution.covariance[:, 0, 0] * samples) / steepness
        # Across a thin layer of free cells, s may come out as a parabola that never falls to zero.
        across = np.einsum(
            "nij,nj->ni", patch.frame, gradient * (widths / length(gradient))[:, None]
        )
        behind, far_behind = (
            (monomials(-k * across, _DEGREE) * s).sum(axis=1) for k in (1, _SHIFT)
        )
        # The gap grows linearly at a kink, and behind a boundary layer that the mesh misses.
        as_plane = least_squares(basis[..., : 1 + dim], gaps, patch.present)
        believed = (
            solution.determined[:, linear].all(axis=1)
            & (samples > solution.determined.sum(axis=1))
            & (doubts < _DOUBT * widths)
            & (solution.misfit < as_plane.misfit)
            & (far_behind < np.minimum(behind, 0))
            & (abs(s[:, 0] / steepness - widths / 2) < _SHIFT * widths)
            & (abs(solution.coefficients[:, -1]) < (widths * steepness) ** 2)
        )
        return Roots(s / steepness[:, None], patch.frame, np.where(believed, doubts, np.inf))


def _widths(near: Surroundings, block: Array, normals: Array) -> Array:
    """How far the cells at each centre reach from it along its normal."""
    seeds = near.seeds[block]
    rows = np.repeat(np.arange(len(block)), np.diff(seeds.indptr))
    arms = near.x[seeds.indices] - near.centres[block[rows]]
    return np.maximum.reduceat(abs((arms * normals[rows]).sum(axis=1)), seeds.indptr[:-1])
