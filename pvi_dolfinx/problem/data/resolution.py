"""A warning for a datum with a peak so narrow that the mesh cannot see it.

A formula's peaks are sought by interval arithmetic, at a cost that does not grow with the mesh.
Other data are sampled by a fine rule in the cells where they stand out most.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, cone_pieces, locate, simplex_measures, simplex_rule
from pvi_dolfinx.problem.data.datum import ByTag, Datum
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.data.formula import Formula
from pvi_dolfinx.problem.data.kinds import HUGE, NO_BOUND
from pvi_dolfinx.problem.data.peaks import NOTABLE, PeakSearch
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total

_RADIUS = 1 / 3  # A peak that dies down within this share of a cell's diameter is too narrow.
_SAMPLED_CELLS = 32  # Each rank samples this many cells, for data that are not formulas.
_BACKGROUND_CELLS = 256  # The background is the median over this many cells of each rank.
_FINE_DEGREE = {1: 30, 2: 14, 3: 7}  # by dimension: 16 to 42 points on each cone
_MISSED = 0.25  # A narrow peak holds at least this share of ∫|f|, more than a mild singularity.
_NARROW = 0.1  # A narrow peak exceeds this share of its height in at most this share of a cell.
_ROUND_OFF = 1e-5  # A peak below this share of the background may be single-precision noise.


def warn_if_unseen(field: Field, mesh: Mesh, t: float) -> None:
    """Warn if a source, an initial value or a bound has a peak that the mesh misses. Collective.

    Jumps, kinks and integrable singularities draw no warning.
    """
    if field.nonlinear:
        return
    is_bound = field.kind in NO_BOUND
    # A lower bound matters only where it is high, and an upper one where it is low.
    sign = -np.sign(NO_BOUND.get(field.kind, 0.0))
    for datum, cells in _pieces(field.datum, mesh, np.arange(len(mesh.polytopes.cells))):
        if datum.constant:
            continue
        if isinstance(datum, Formula) and datum.pointwise and not datum.lookups:
            searches = [
                PeakSearch(datum.root, s, mesh.box, t) for s in ([sign] if sign else [1, -1])
            ]
            found = [_in_formula(search, mesh, cells, is_bound) for search in searches]
        else:
            try:
                found = [_in_samples(datum, mesh, cells, t, sign)]
            except InputError:  # reported later, if it is at a point that the scheme needs
                continue
        if peaks := [x for some in mesh.comm.allgather(found) for x in some if x is not None]:
            seen_by = "nodes" if is_bound else "quadrature points"
            remedy = "Use a mesh that is finer there"
            if field.name == "source":
                remedy += ", or give it as a [[point_source]]"
            warnings.warn(
                f"{field.name}: it has a peak near x = {place(peaks[0])} that is much narrower "
                f"than the cells, so the {seen_by} miss or misjudge it. {remedy}.",
                PviWarning,
                stacklevel=2,
            )
            return


def _pieces(datum: Datum, mesh: Mesh, cells: Array) -> Iterator[tuple[Datum, Array]]:
    """Yield the datum of each material, with this rank's cells of that material."""
    if isinstance(datum, ByTag):
        entries = datum.entries(mesh)[cells]
        for k, part in enumerate(datum.parts):
            yield from _pieces(part, mesh, cells[entries == k])
    else:
        yield datum, cells


def _in_formula(search: PeakSearch, mesh: Mesh, cells: Array, is_bound: bool) -> Array | None:
    """Return the place of a formula's narrow peak in the cells, or None. Not collective."""
    polytopes = mesh.polytopes
    tops = search.summits()
    if not len(cells) or not len(tops):
        return None
    # Locating points takes a pass over the mesh, so first try every size of cell that it has.
    octaves = np.arange(np.log2(mesh.h / polytopes.diameters.min()) + 1)
    radii = np.tile(_RADIUS * mesh.h / 2**octaves, len(tops))
    suspect = search.is_narrow(np.repeat(tops, len(octaves), axis=0), radii, not is_bound)
    tops = tops[suspect.reshape(len(tops), -1).any(axis=1)]
    if not len(tops):
        return None

    points, _ = locate(mesh, tops)
    points = points[np.isin(points.cells, cells)]
    radii = _RADIUS * polytopes.diameters[points.cells]
    unseen = search.is_narrow(points.x, radii, not is_bound)
    if is_bound and unseen.any():  # a thin obstacle that runs through nodes is seen
        corners = polytopes.cell_vertices().take(points.cells)
        at_nodes = search(polytopes.vertices[corners.values])
        highest, lowest = (f.reduceat(at_nodes, corners.offsets[:-1]) for f in (np.fmax, np.fmin))
        unseen &= search(points.x) - highest > highest - lowest
    return points.x[unseen][search(points.x[unseen]).argmax()] if unseen.any() else None


def _in_samples(datum: Datum, mesh: Mesh, cells: Array, t: float, sign: float) -> Array | None:
    """Return the place of a narrow peak, by sampling the most prominent cells. Collective.

    `sign` is 1 for a lower bound, −1 for an upper one, and else 0.
    """
    polytopes = mesh.polytopes

    def values(points: Points) -> Array:
        raw = datum(points, t).reshape(len(points), -1 if len(points) else 1)[:, 0]
        return np.nan_to_num(raw).clip(-HUGE, HUGE)

    cones = polytopes.cells.offsets[cells]
    central = values(Points(mesh, polytopes.centres[cells], mesh.cone_hosts(cones), cones))
    some = np.concatenate(mesh.comm.allgather(central[:: 1 + len(cells) // _BACKGROUND_CELLS]))
    if not len(some):
        return None
    background = np.median(some)

    def heights(given: Array) -> Array:
        return sign * (given - background) if sign else abs(given - background)

    count = min(_SAMPLED_CELLS, len(cells))
    chosen = np.argpartition(-heights(central), count - 1)[:count] if count else cells
    corners, cones, hosts = cone_pieces(mesh, polytopes.cells.positions(cells[chosen]).values)
    owners = np.unique(polytopes.cells.rows[cones], return_inverse=True)[1]
    measures = simplex_measures(corners)

    def on_cones(shares: Array) -> tuple[Array, Array]:
        x = (shares @ corners).reshape(-1, mesh.dim)
        points = Points(mesh, x, np.repeat(hosts, len(shares)), np.repeat(cones, len(shares)))
        return x.reshape(-1, len(shares), mesh.dim), heights(values(points)).reshape(
            -1, len(shares)
        )

    def integrals(table: Array, weights: Array) -> Array:
        return np.bincount(owners, measures * (table @ weights), minlength=count)

    def greatest(table: Array) -> Array:
        result = np.full(count, -np.inf)
        np.maximum.at(result, owners, table.max(axis=1))
        return result

    shares, weights = simplex_rule(mesh.dim, _FINE_DEGREE[mesh.dim])
    x, fine = on_cones(shares)
    tops = greatest(fine)
    in_peak = fine > _NARROW * tops[owners, None]
    support = integrals(in_peak, weights)
    least_height = max(NOTABLE * np.ptp(some), _ROUND_OFF * abs(background))
    unseen = (tops > least_height) & (support < _NARROW * np.bincount(owners, measures))
    if sign:
        unseen &= greatest(on_cones(np.eye(mesh.dim + 1)[:-1])[1]) < tops / 2
    else:
        elsewhere = np.delete(heights(central) * polytopes.measures[cells], chosen).sum()
        mass = total(mesh.comm, integrals(fine, weights).sum() + elsewhere)
        unseen &= integrals(fine * in_peak, weights) > _MISSED * mass
    if not unseen.any():
        return None
    return x.reshape(-1, mesh.dim)[np.where(unseen[owners, None], fine, -np.inf).argmax()]
