"""From indicators to the cells to cut, or to the sizes that cells should have. Collective."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import host_quadrature, host_rule
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.models.gradient.obstacles import vertex_layout
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce

_MARGIN = 2  # This many cells round a fine cell are as fine, for the solution to move into.
_FRONT_MARGIN = 5  # The margin at the free boundary, which coarser cells would hold back.
_BINS = 16  # Bins for each factor of 2, so that round-off does not decide which cells are marked.
_OCTAVES = 60  # An indicator this many factors of 2 below the largest counts as 0.
_MOST_HALVINGS = 2  # A cell's size is halved at most this often at once, as forecasts may fail.
_MOST_DOUBLINGS = 3
_SLACK = 1.3  # This factor lies between 1 and 2, and clear of the √2 of a bisected triangle.
_INITIAL_DEGREE = 4  # The points of this quadrature rule miss the nodes of every method.
_ROUND_OFF = 1e-14  # A variance below this share of ‖u‖² is round-off.


def doerfler(mesh: Mesh, indicators: Array, share: float) -> Array:
    """Return the fewest cells that hold this share of the sum of the squared indicators."""
    bins = _bins(mesh, indicators)
    sums = reduce(mesh.comm, _sums(bins, indicators))
    return bins <= np.searchsorted(np.cumsum(sums), share * sums.sum())


def kept_sizes(mesh: Mesh) -> Array:
    """Return the wanted sizes that leave every cell as it is."""
    return _SLACK * mesh.polytopes.measures ** (1 / mesh.dim)


def greatest_sizes(mesh: Mesh, coarseness: Array | float) -> Array:
    """Return the largest wanted sizes at which no cell is too coarse for a front."""
    with np.errstate(divide="ignore"):
        return mesh.polytopes.measures ** (1 / mesh.dim) / coarseness


def wanted_sizes(
    mesh: Mesh, indicators: Array, order: int, goal: float, most_cells: float
) -> Array:
    """Return the sizes |K|^(1/d) that spread the error evenly and bring its square to `goal`.

    A cell that is halved n times becomes 2^(nd) cells, whose squared indicators sum to 2^(−2np) of
    its own, for the order p. Each cell is halved until its indicators are below one threshold: the
    highest that meets the goal, or else the lowest that needs at most `most_cells`. The forecast
    assumes that each cell becomes as fine as any cell near it, because of the margins.
    """
    sizes = kept_sizes(mesh)
    per_halving = _BINS * (2 * order + mesh.dim)
    bins, levels = _bins(mesh, indicators), per_halving * np.log2(sizes)
    nearby = np.rint(_least_nearby(mesh, bins + levels, _MARGIN) - levels)
    nearby = nearby.clip(bins - per_halving, bins).clip(0).astype(np.int64)
    sums, counts = reduce(mesh.comm, [_sums(nearby, w) for w in (indicators, np.ones(len(bins)))])
    used = np.flatnonzero(counts)
    ends = -2 * _MOST_DOUBLINGS * per_halving, used.max() + _MOST_HALVINGS * per_halving
    thresholds = np.arange(*ends)

    def halvings(bins: Array, threshold: Array) -> Array:
        n = np.ceil((threshold - bins) / per_halving)
        # An error may grow faster than forecast, so each further doubling needs twice the room.
        return np.where(n < 0, n // 2, n).clip(-_MOST_DOUBLINGS, _MOST_HALVINGS)

    n = halvings(used, thresholds[:, None])
    errors = 2 ** (-2 * order * n) @ sums[used]
    cells = 2 ** (mesh.dim * n) @ counts[used]
    chosen = min(int(np.sum(errors > goal)), int(np.sum(cells <= most_cells)) - 1)
    return sizes / 2 ** halvings(bins, thresholds[max(chosen, 0)])


def at_front(D: GradientDiscretisation, state: State, is_fixed: Array) -> Array:
    """Return the cells that the free boundary crosses, and their neighbours."""
    unknowns, hosts = D.neighbourhood()
    counted = (D.bounded & ~is_fixed)[unknowns]
    result = np.ones(len(D.mesh.polytopes.cells), dtype=bool)
    for chosen in (state.sides != 0, state.sides == 0):
        lacks = np.ones(len(result))
        lacks[D.mesh.parents[hosts[counted & chosen[unknowns]]]] = 0
        result &= _least_nearby(D.mesh, lacks, 1) == 0
    return result


def margins(front: Array) -> Array:
    """Return how far round each cell its wanted size applies, in multiples of that size."""
    return np.where(front, _FRONT_MARGIN, _MARGIN)


def _least_nearby(mesh: Mesh, values: Array, rings: int) -> Array:
    """Return, for each cell, the least value within so many rings of cells round it."""
    layout, nodes = vertex_layout(mesh), mesh.nodes[: len(mesh.parents)].T.copy()
    values = values.copy()
    for _ in range(rings):
        at_nodes = np.full(layout.size, np.inf)
        np.minimum.at(at_nodes, nodes.ravel(), np.tile(values[mesh.parents], len(nodes)))
        layout.combine(at_nodes, np.minimum)
        np.minimum.at(values, mesh.parents, at_nodes[nodes].min(axis=0))
    return values


def _bins(mesh: Mesh, indicators: Array) -> Array:
    """Return the logarithmic bin of each indicator. Bin 0 holds the largest."""
    shares = indicators / (largest(mesh.comm, indicators) or 1.0)
    return np.rint(-_BINS * np.log2(shares.clip(2.0**-_OCTAVES))).astype(np.int64)


def _sums(bins: Array, values: Array) -> Array:
    return np.bincount(bins, values, _BINS * _OCTAVES + 1)


def initial_errors(model: GradientModel) -> Array:
    """Return ‖u_ini − u⁰‖² on each cell, over ‖u_ini − its mean‖².

    No later estimate can tell what the mesh has missed of the initial value.
    """
    D, field = model.D, model.problem.fields.get("initial")
    errors, moments = np.zeros(len(D.mesh.polytopes.cells)), np.zeros(3)
    if field is None:
        return errors
    u = model.convex_set.initial(field)
    for rule in host_quadrature(D.mesh, host_rule(D.mesh, _INITIAL_DEGREE)):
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
