"""Making a mesh conforming: duplicate vertices are merged and hanging nodes are listed.

Both faults leave sides unmatched or cells open, so only those are searched.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.arrays import Array, Ragged, dot, length
from pvi_dolfinx.exceptions import PviWarning, place
from pvi_dolfinx.mesh.matching import components, match, rims
from pvi_dolfinx.mesh.polytopes import face_geometry
from pvi_dolfinx.mesh.search import bounds, covers, points_in_boxes, round_off
from pvi_dolfinx.mesh.shells import Shells

TOLERANCE = 1e-4
"""A vertex lies on something that is nearer than this fraction of its own shortest edge."""


def mend(vertices: Array, shells: Shells, *, quiet: bool) -> tuple[Shells, Array, Array]:
    """Conforming shells, the face of each of their sides, and the first side of each face."""
    shells, note = _collapse(vertices, shells)
    notes = [note]
    faces, first = match(shells.sides)
    for repair in (_merge_duplicates, _split_edges, _tile_faces)[: shells.dim]:
        unmatched = np.bincount(faces)[faces] == 1
        if unmatched.any():
            shells, note = repair(vertices, shells, unmatched)
            if note:
                notes.append(note)
                faces, first = match(shells.sides)
    if any(notes) and not quiet:
        message = f"the mesh was mended: {'; '.join(filter(None, notes))}."
        warnings.warn(message, PviWarning, stacklevel=4)
    return shells, faces, first


def _reach(vertices: Array, shells: Shells, chosen: Array) -> Array:
    """How far each of the chosen vertices may be from something that it lies on."""
    a, b = shells.edges()
    wanted = np.zeros(len(vertices), dtype=bool)
    wanted[chosen] = True
    near = wanted[a] | wanted[b]
    a, b, shortest = a[near], b[near], np.full(len(vertices), np.ptp(vertices, axis=0).max())
    lengths = length(vertices[a] - vertices[b])
    np.minimum.at(shortest, a, lengths)
    np.minimum.at(shortest, b, lengths)
    return TOLERANCE * shortest[chosen] + round_off(vertices)


def _collapse(vertices: Array, shells: Shells) -> tuple[Shells, str]:
    """Remove edges of no length, as in a prism that is stored as a hexahedron."""
    (a, b), noise = shells.edges(), round_off(vertices)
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
    x, reach = vertices[outer], _reach(vertices, shells, outer)
    a, b = points_in_boxes(x, x - reach[:, None], x + reach[:, None])
    same = (a < b) & (length(x[a] - x[b]) <= np.minimum(reach[a], reach[b]))
    if not same.any():
        return shells, ""
    numbers = components(len(vertices), outer[a[same]], outer[b[same]])
    copies = np.flatnonzero(numbers != np.arange(len(numbers)))
    where = place(vertices[copies[0]])
    return shells.renumbered(numbers), (
        f"{len(copies)} duplicate vertices were merged, the first at {where}"
    )


def _hanging_nodes(vertices: Array, shells: Shells, unmatched: Array) -> tuple[Array, Ragged]:
    """The keys of the edges that have vertices inside them, and these from the lower end up."""
    count, closed = len(vertices), np.ones(len(unmatched), dtype=bool)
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
    tangent, offset = (b - a)[edge], vertices[nodes[node]] - a[edge]
    along = dot(offset, tangent) / dot(tangent, tangent)
    inside = (along > 0) & (along < 1) & (length(offset - along[:, None] * tangent) <= reach[node])
    inside &= (nodes[node] != keys[edge] // count) & (nodes[node] != keys[edge] % count)
    found = np.flatnonzero(inside)
    found = found[np.lexsort((along[found], edge[found]))]
    keys, nodes = keys[edge[found]], nodes[node[found]]
    if len(keys):
        thin = _in_one_cell(shells.take(np.flatnonzero(closed)), keys, nodes, count)
        keys, nodes = keys[~thin], nodes[~thin]
    keys, sizes = np.unique(keys, return_counts=True)
    return keys, Ragged.from_sizes(sizes, nodes)


def _edge_keys(a: Array, b: Array, count: int) -> Array:
    return np.minimum(a, b).astype(np.int64) * count + np.maximum(a, b)


def _in_one_cell(shells: Shells, edges: Array, nodes: Array, count: int) -> Array:
    """Whether one cell has both the edge and the node: it is then a thin cell, and no fault."""
    cells = shells.owners[shells.sides.rows].astype(np.int64)
    keys = _edge_keys(*shells.edges(), count)
    order = np.flatnonzero(np.isin(keys, edges))
    order = order[np.argsort(keys[order])]
    first, last = (np.searchsorted(keys[order], edges, side) for side in ("left", "right"))
    spans = Ragged(np.column_stack([first, last]).ravel(), order).take(2 * np.arange(len(edges)))
    holders = (cells if shells.dim == 3 else cells[::2])[spans.values]
    shared = np.isin(holders * count + nodes[spans.rows], cells * count + shells.sides.values)
    return np.bincount(spans.rows[shared], minlength=len(edges)) > 0


def _split_edges(vertices: Array, shells: Shells, unmatched: Array) -> tuple[Shells, str]:
    """List each hanging node in every side that has the edge on which it hangs."""
    keys, nodes = _hanging_nodes(vertices, shells, unmatched)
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
    starts, sides = np.insert(a, edge + 1, inner), shells.sides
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
    margin = warp + TOLERANCE * np.sqrt(measures) + round_off(vertices)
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
