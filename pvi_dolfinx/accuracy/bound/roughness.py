"""What quadrature and interpolation miss of the data, and of ∇_D u. All calls are collective.

For smooth data on a mesh that resolves them, these terms are of higher order than the error. They
matter where a datum jumps inside a cell, and on a coarse mesh.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations, permutations, product

import numpy as np

from pvi_dolfinx.accuracy.samples import Samples
from pvi_dolfinx.accuracy.spaces.elements import lagrange_basis, lattice
from pvi_dolfinx.accuracy.spaces.simplices import Simplices, sums_by
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.mesh.points import Rule, blocks, simplex_rule
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.samplers import DatumSampler
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array, dot
from pvi_dolfinx.support.communicators import largest, reduce, total

_INSIDE = 1e-3  # Data are read this far from a corner to the centre, clear of jumps along faces.
_ROUGH_SOURCE = 0.05  # A source is rough if it is this share of its maximum away from affine.
_ROUGH_DIFFUSION = 0.25  # This is a share of the range of log Λ. A jump gives a third or more.
_ROUND_OFF = 1e-9
_FINE_DEGREES = {1: 31, 2: 8, 3: 2}  # by dimension, on each piece: 32, 96 and 96 points in all
_ROUGH_IN_TIME = 0.3  # This is a share of a datum's change in a step. A jump gives 0.375 or more.
_NEGLIGIBLE = 1e-3  # A jump in time below this share of the size of u is ignored.
_LIFTING_DEGREE = 4


def rough_cells(simplices: Simplices, field: Field, stencil: Stencil, values: Array) -> Array:
    """Return the cells where a source's mean over the step, `values`, is far from affine."""
    if field.datum.constant:
        return np.zeros(len(simplices.mesh.polytopes.cells), dtype=bool)
    shares, bends = _near_corners(simplices), np.empty(len(simplices))
    for block in blocks(simplices.mesh, len(simplices), len(shares)):
        near = field.datum.mean(simplices.at(shares, block), stencil.times, stencil.weights)
        bends[block] = _bends(simplices, values.take(block, axis=0), near)
    return simplices.sum_by_cell(bends > _ROUGH_SOURCE * largest(simplices.mesh.comm, values)) > 0


def fine_integrals(simplices: Simplices, field: Field, stencil: Stencil, cells: Array) -> Array:
    """Return a source's integrals over the chosen cells by a fine rule, and 0 elsewhere."""
    shares, weights = _fine_rule(simplices.dim)
    chosen = np.flatnonzero(cells[simplices.cells])
    means = np.zeros(len(simplices))
    for block in blocks(simplices.mesh, len(chosen), len(weights)):
        points = simplices.at(shares, chosen[block])
        values = field.mean(points, stencil.times, stencil.weights)
        means[chosen[block]] = values.reshape(-1, len(weights)) @ weights
    return simplices.sum_by_cell(simplices.measures * means)


def jumps_within_cells(field: Field, tensors: Tensors, t: float) -> bool:
    """Return whether Λ, given at the points, is far from smooth in some simplex."""
    simplices, comm = tensors.simplices, tensors.simplices.mesh.comm
    if field.datum.constant:
        return False
    near = field(simplices.at(_near_corners(simplices)), t)
    near = Tensors(simplices, simplices.by_simplex(near)).sizes
    with np.errstate(divide="ignore"):
        inside, near = np.log(tensors.sizes), np.log(near)
    highest, lowest = reduce(
        comm, [inside.max(initial=-np.inf), (-inside).max(initial=-np.inf)], MPI.MAX
    )
    allowed = _ROUGH_DIFFUSION * (highest + lowest) + _ROUND_OFF
    return total(comm, (_bends(simplices, inside, near) > allowed).any()) > 0


def jumps_within_step(sampler: DatumSampler, start: float, end: float, u: Array) -> bool:
    """Return whether a datum is far from the parabola through its start, middle and end."""
    first, early, middle, late, last = map(sampler, np.linspace(start, end, 5).tolist())
    misses = early - (3 * first + 6 * middle - last) / 8, late - (3 * last + 6 * middle - first) / 8
    comm = sampler.points.mesh.comm
    change = largest(comm, np.array([middle - first, last - middle]))
    allowed = max(_ROUGH_IN_TIME * change, _NEGLIGIBLE * largest(comm, u))
    return largest(comm, np.array(misses)) > allowed


def dirichlet_misses(samples: Samples, t: float) -> Array:
    """Return |||∇w|||² by simplex, where w lifts the Dirichlet data's error of interpolation.

    On a simplex with a facet on the boundary, w has degree 4 and vanishes at the other nodes.
    """
    simplices, d = samples.simplices, samples.simplices.dim
    nodes = lattice(d, _LIFTING_DEGREE)
    shares, weights = simplex_rule(d, 2 * (_LIFTING_DEGREE - 1))
    slopes = lagrange_basis(_LIFTING_DEGREE, shares)[1:]
    from_quadratic = lagrange_basis(2, nodes)[0].T
    quadratic = samples.with_dirichlet(np.zeros(samples.space.layout.size), t)
    integrals = samples.diffusion(t).integrals
    result = np.zeros(len(simplices))
    for field, cones in samples.dirichlet_faces:
        chosen, opposite, cones = simplices.facets_on(cones)
        facet, node = np.nonzero(nodes.T[opposite] == 0)
        data = field(simplices.in_each(chosen[facet], nodes, node, cones[facet]), t)
        interpolated = quadratic[samples.space.unknowns[chosen]] @ from_quadratic
        w = np.zeros(interpolated.shape)
        w[facet, node] = data - interpolated[facet, node]
        gradients = np.tensordot(w, slopes, (1, 2)).swapaxes(1, 2) @ simplices.inverses[chosen]
        tensors = integrals[chosen]
        fluxes = tensors[:, None, None] * gradients if tensors.ndim == 1 else gradients @ tensors
        result += sums_by(chosen, dot(fluxes, gradients) @ weights, len(simplices))
    return result


def twist_misses(samples: Samples, u: Array, t: float) -> Array:
    """Return a bound on |||r|||² by simplex, for the part r of ∇_D u that the points miss.

    On a parallelepiped an element may have a term c ξηζ, whose gradient is not affine. Its c is the
    alternating sum of u over the corners.
    """
    simplices = samples.simplices
    if simplices.box_inverses is None or simplices.dim < 3:
        return np.zeros(1)
    twists = samples.twists(u)[:, None, None] * simplices.box_inverses
    tensors, rows = samples.diffusion(t), twists.swapaxes(1, 2).take(simplices.hosts, axis=0)
    return _twist_constant() * np.sum(
        [tensors.energies(rows[:, k, None]) for k in range(3)], axis=0
    )


@cache
def _twist_constant() -> float:
    """Return the greatest mean of |r|² for ξηζ, over the simplices on the unit cube's corners."""
    corners = np.array(list(combinations(product((0, 1), repeat=3), 4)))
    (seen, _), (shares, weights) = simplex_rule(3, 2), simplex_rule(3, 4)

    def slopes(shares: Array) -> Array:
        x = shares @ corners
        return np.roll(x, 1, axis=2) * np.roll(x, 2, axis=2)

    misses = slopes(shares) - shares @ np.linalg.inv(seen) @ slopes(seen)
    return float((dot(misses, misses) @ weights).max())


@cache
def _fine_rule(dim: int) -> Rule:
    """Return a rule on the barycentric subdivision, which is the same for any order of corners."""
    shares, weights = simplex_rule(dim, _FINE_DEGREES[dim])
    counts = np.arange(1, dim + 2)[:, None]
    pieces = [np.cumsum(order, axis=0) / counts for order in permutations(np.eye(dim + 1))]
    return np.concatenate(shares @ np.array(pieces)), np.tile(weights, len(pieces)) / len(pieces)


def _near_corners(simplices: Simplices) -> Array:
    return (1 - _INSIDE) * np.eye(simplices.dim + 1) + _INSIDE / (simplices.dim + 1)


def _bends(simplices: Simplices, inside: Array, near: Array) -> Array:
    """Return how far the values near the corners are from the affine fit at the points."""
    extrapolated = inside @ np.linalg.pinv(simplices.shares).T @ _near_corners(simplices).T
    with np.errstate(invalid="ignore"):
        misses = abs(near.reshape(extrapolated.shape) - extrapolated)
    return np.max(list(misses.T), axis=0)
