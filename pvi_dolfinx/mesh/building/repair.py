"""Making a mesh conforming: duplicate vertices are merged and hanging nodes are listed.

Both faults leave sides unmatched or cells open, so only those are searched.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pvi_dolfinx.exceptions import place
from pvi_dolfinx.mesh.building.matching import components, match, rims
from pvi_dolfinx.mesh.building.search import bounds, covers, points_in_boxes, round_off
from pvi_dolfinx.mesh.building.shells import Shells
from pvi_dolfinx.mesh.polytopes import face_geometry
from pvi_dolfinx.support.arrays import Array, Ragged, dot, length

_Repair = Callable[[Array, Shells, Array], tuple[Shells, str]]

TOLERANCE = 1e-4
"""A vertex touches anything within this fraction of its shortest edge or thinnest cell."""


def make_conforming(
    vertices: Array, shells: Shells, *, keep_cracks: bool = False
) -> tuple[Shells, Array, Array, str]:
    """Return conforming cells, each side's face, each face's first side, and a list of repairs.

    With `keep_cracks`, vertices and faces that merely coincide are not joined.
    """
    shells, note = _collapse(vertices, shells)
    notes = [note]
    faces, first = match(shells.sides)
    split_edges = partial(_split_edges, keep_cracks=keep_cracks)
    repairs: list[_Repair] = [_merge_duplicates, split_edges, _tile_faces]
    for repair in repairs[1 if keep_cracks else 0 : shells.dim]:
        unmatched = np.bincount(faces)[faces] == 1
        if unmatched.any():
            shells, note = repair(vertices, shells, unmatched)
            if note:
                notes.append(note)
                faces, first = match(shells.sides)
    return shells, faces, first, "; ".join(filter(None, notes))


def _thickness(vertices: Array, shells: Shells, cells: Array) -> Array:
    """Return each given cell's mean distance from its middle to the planes of its sides."""
    cells, places = np.unique(cells, return_inverse=True)
    own = Ragged.from_sizes(np.bincount(shells.owners), np.arange(len(shells.sides))).take(cells)
    measures, centres, normals = map(
        np.nan_to_num, face_geometry(vertices, shells.sides.take(own.values))
    )
    middles = own.sum(measures[:, None] * centres) / own.sum(measures)[:, None]
    heights = abs(dot(centres - middles[own.rows], normals))
    return np.nan_to_num(own.sum(measures * heights) / own.sum(measures))[places]


def _reach(vertices: Array, shells: Shells, chosen: Array) -> Array:
    """Return the distance within which each chosen vertex counts as lying on something."""
    wanted = np.zeros(len(vertices), dtype=bool)
    noise = round_off(vertices)
    wanted[chosen] = True
    sides = shells.sides
    sizes = np.full(len(vertices), np.inf)
    at = np.flatnonzero(wanted[sides.values])
    thickness = _thickness(vertices, shells, shells.owners[sides.rows[at]])
    np.minimum.at(sizes, sides.values[at], thickness)
    flat = sizes[chosen] <= noise  # Such cells are left as they are, to be refused.
    a, b = shells.edges()
    near = wanted[a] | wanted[b]
    lengths = length(vertices[a[near]] - vertices[b[near]])
    np.minimum.at(sizes, a[near], lengths)
    np.minimum.at(sizes, b[near], lengths)
    return np.where(flat, -noise, TOLERANCE * sizes[chosen] + noise)


def _collapse(vertices: Array, shells: Shells) -> tuple[Shells, str]:
    """Remove edges of no length, as in a prism that is stored as a hexahedron."""
    a, b = shells.edges()
    noise = round_off(vertices)
    for x in vertices.T:
        same = abs(x[a] - x[b]) <= noise
        a, b = a[same], b[same]
    if shells.dim == 1 or not len(a):
        return shells, ""
    merged = shells.renumbered(components(len(vertices), a, b))
    sides = merged.sides
    kept = sides.values != sides.successors()
    sizes = sides.sum(kept.astype(np.int32))
    merged = replace(merged, sides=Ragged.from_sizes(sizes, sides.values[kept]))
    merged = merged.take(np.flatnonzero(sizes >= shells.dim))
    if (np.bincount(merged.owners, minlength=shells.owners[-1] + 1) <= shells.dim).any():
        return shells, ""  # A whole cell collapses, and is refused for its zero measure.
    return merged, f"edges of no length were removed, the first at {place(vertices[a[0]])}"


def _merge_duplicates(vertices: Array, shells: Shells, unmatched: Array) -> tuple[Shells, str]:
    outer = np.unique(shells.sides.take(np.flatnonzero(unmatched)).values)
    x = vertices[outer]
    reach = _reach(vertices, shells, outer)
    a, b = points_in_boxes(x, x - reach[:, None], x + reach[:, None])
    same = (a < b) & (length(x[a] - x[b]) <= np.minimum(reach[a], reach[b]))
    if not same.any():
        return shells, ""
    numbers = components(len(vertices), outer[a[same]], outer[b[same]])
    copies = np.flatnonzero(numbers != np.arange(len(numbers)))
    where = place(vertices[copies[0]])
    return shells.renumbered(numbers), (
        f"{len(copies)} duplicate vertices were merged, the first at {where} (to keep a crack"
        " open, set cracks to true)"
    )


def _hanging_nodes(
    vertices: Array, shells: Shells, unmatched: Array, keep_cracks: bool
) -> tuple[Array, Ragged]:
    """Return the keys of the edges with hanging nodes, and each edge's nodes in order."""
    count = len(vertices)
    closed = np.ones(len(unmatched), dtype=bool)
    if shells.dim == 3:
        starts = np.flatnonzero(np.diff(shells.owners, prepend=-1))
        closed = (np.bitwise_xor.reduceat(rims(shells.sides, 3), starts) == 0)[shells.owners]
    suspects = shells.take(np.flatnonzero(unmatched | ~closed))
    keys = np.unique(_edge_keys(*suspects.edges(), count))
    nodes = np.unique(suspects.sides.values)
    reach = _reach(vertices, shells, nodes)
    a, b = (vertices[end] for end in np.divmod(keys, count))
    margin = TOLERANCE * length(b - a)[:, None] + round_off(vertices)
    edge, node = points_in_boxes(
        vertices[nodes], np.minimum(a, b) - margin, np.maximum(a, b) + margin
    )
    tangent = (b - a)[edge]
    offset = vertices[nodes[node]] - a[edge]
    along = dot(offset, tangent) / dot(tangent, tangent)
    inside = (along > 0) & (along < 1) & (length(offset - along[:, None] * tangent) <= reach[node])
    inside &= (nodes[node] != keys[edge] // count) & (nodes[node] != keys[edge] % count)
    found = np.flatnonzero(inside)
    found = found[np.lexsort((along[found], edge[found]))]
    long, sizes = np.unique(keys[edge[found]], return_counts=True)
    hanging = Ragged.from_sizes(sizes, nodes[node[found]])
    if keep_cracks and len(long):
        joined = _chained(long, hanging, keys, count)
        return long[joined], hanging.take(joined)
    return long, hanging


def _chained(long: Array, hanging: Ragged, edges: Array, count: int) -> Array:
    """Return the long edges whose ends are joined by `edges` through their hanging nodes.

    The nodes on the other edges belong to the far side of a crack.
    """
    lower, upper = np.divmod(long, count)
    following = hanging.successors()
    following[hanging.offsets[1:] - 1] = upper
    onward = np.isin(_edge_keys(hanging.values, following, count), edges)
    start = np.isin(_edge_keys(lower, hanging.values[hanging.offsets[:-1]], count), edges)
    return np.flatnonzero(start & np.logical_and.reduceat(onward, hanging.offsets[:-1]))


def _edge_keys(a: Array, b: Array, count: int) -> Array:
    return np.minimum(a, b).astype(np.int64) * count + np.maximum(a, b)


def _split_edges(
    vertices: Array, shells: Shells, unmatched: Array, *, keep_cracks: bool
) -> tuple[Shells, str]:
    """List each hanging node in every side that has the edge on which it hangs."""
    keys, nodes = _hanging_nodes(vertices, shells, unmatched, keep_cracks)
    if not len(keys):
        return shells, ""
    a, b = shells.edges()
    wanted = _edge_keys(a, b, len(vertices))
    row = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    cut = np.flatnonzero(keys[row] == wanted)
    spans = nodes.positions(row[cut])
    mirror = (nodes.offsets[:-1] + nodes.offsets[1:] - 1)[row[cut]][spans.rows] - spans.values
    edge = cut[spans.rows]
    inner = nodes.values[np.where(a[edge] < b[edge], spans.values, mirror)]
    starts = np.insert(a, edge + 1, inner)
    sides = shells.sides
    if shells.dim == 3:
        sizes = sides.sizes + np.bincount(sides.rows[edge], minlength=len(sides))
        shells = replace(shells, sides=Ragged.from_sizes(sizes, starts))
    else:
        parents = np.insert(np.arange(len(a)), edge, edge)
        pieces = Ragged.from_table(np.column_stack([starts, np.insert(b, edge, inner)]))
        shells = Shells(2, pieces, shells.owners[parents], shells.sources[parents])
    return shells, (
        f"{len(np.unique(inner))} hanging nodes were added to the cells that did not list them,"
        f" the first at {place(vertices[inner[0]])}"
    )


def _tile_faces(vertices: Array, shells: Shells, unmatched: Array) -> tuple[Shells, str]:
    """Replace each large face by the smaller faces of its neighbours, where they tile it."""
    outer = np.flatnonzero(unmatched)
    faces = shells.sides.take(outer)
    measures, centres, normals = face_geometry(vertices, faces)
    if not np.isfinite(centres).all():
        return shells, ""  # A face has no area, and its cell is refused for that.
    heights = dot(vertices[faces.values] - centres[faces.rows], normals[faces.rows])
    warp = np.maximum.reduceat(abs(heights), faces.offsets[:-1])
    sizes = np.minimum(np.sqrt(measures), _thickness(vertices, shells, shells.owners[outer]))
    margin = warp + TOLERANCE * sizes + round_off(vertices)
    lower, upper = bounds(faces, vertices, vertices)
    large, small = points_in_boxes(centres, lower - margin[:, None], upper + margin[:, None])
    near = abs(dot(centres[small] - centres[large], normals[large])) <= margin[large]
    near &= measures[small] < measures[large]
    near &= shells.owners[outer[small]] != shells.owners[outer[large]]
    large, small = large[near], small[near]
    within = covers(vertices, faces.take(large), normals[large], centres[small])
    large, small = large[within], small[within]
    words = rims(faces, 3)
    np.bitwise_xor.at(words, large, words[small])
    tiled = words[large] == 0
    if not tiled.any():
        return shells, ""
    large, small = outer[large[tiled]], outer[small[tiled]]
    kept = np.delete(np.arange(len(shells.sides)), large)
    parents = np.concatenate([kept, large])
    order = np.argsort(parents, kind="stable")
    sides = shells.sides.take(np.concatenate([kept, small])[order])
    return Shells(3, sides, shells.owners[parents[order]], shells.sources[parents[order]]), (
        f"{len(np.unique(large))} faces were replaced by the smaller faces that tile them, the"
        f" first in {shells.describe(vertices, shells.owners[large[0]])}"
    )
