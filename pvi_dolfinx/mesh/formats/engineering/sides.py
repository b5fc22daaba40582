"""Faces that a file names by an element and the number of its side."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.matching import match
from pvi_dolfinx.mesh.building.shells import Shapes, join
from pvi_dolfinx.mesh.formats.elements import FileElements, left_out
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged

WHOLE = -1  # The side that stands for the top or the bottom of a shell, which is all of it.
SHELL_FACES = 2  # Exodus and CalculiX number the top and the bottom of a shell before its edges.


def with_sides(found: FileElements, group: Group, sides: Array, solids: Shapes) -> FileElements:
    """Return the elements, followed by a tagged one for side `sides[i]` of each member i.

    Side k of a polygon runs from its corner k to the next. Arrays are to be added afterwards.
    """
    members = group.members
    label = group.name or group.number
    fault = InputError(f"the set '{label}' names an element or a side that does not exist.")
    if len(members) != len(sides) or ((members < 0) | (members >= len(found.dims))).any():
        raise fault
    if ((sides < WHOLE) | (sides >= _side_counts(found, members, solids))).any():
        raise fault
    whole = sides == WHOLE
    on_cells = whole & (found.dims[members] == found.dims.max())
    if on_cells.any():
        doubts = left_out("the tops and bottoms of cells, which are no faces, in the set", [label])
        found = replace(found, doubts=[*found.doubts, *doubts])
        if on_cells.all():
            return found
    tagged = [members[whole & ~on_cells], len(found.dims) + np.arange(np.count_nonzero(~whole))]
    members, sides = members[~whole], sides[~whole]
    return replace(
        found,
        dims=np.concatenate([found.dims, found.dims[members] - 1]),
        corners=join([found.corners, _corners(found, members, sides, solids)]),
        groups=[*found.groups, group._replace(members=np.concatenate(tagged))],
    )


def free_sides(found: FileElements, members: Array, solids: Shapes) -> Array:
    """Return two rows, of elements and of sides: the members' sides that have no neighbour."""
    peers = np.flatnonzero(np.isin(found.dims, found.dims[members]))
    counts = _side_counts(found, peers, solids)
    owners = np.repeat(peers, counts)
    sides = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    faces, _ = match(_corners(found, owners, sides, solids))
    return np.array([owners, sides])[:, (np.bincount(faces)[faces] == 1) & np.isin(owners, members)]


def _side_counts(found: FileElements, members: Array, solids: Shapes) -> Array:
    dims, sizes = found.dims[members], found.corners.sizes[members]
    counts = np.where((dims == 1) | (dims == 2), sizes, 0)
    for size, table in solids.items():
        counts[(dims == 3) & (sizes == size)] = len(table)
    return counts


def _corners(found: FileElements, members: Array, sides: Array, solids: Shapes) -> Ragged:
    """Return the corners of side `sides[i]` of each member i."""
    shapes = np.column_stack([found.dims[members], found.corners.sizes[members], sides])
    parts = [found.corners.take(members[:0])]
    rows = [members[:0]]
    for dim, size, side in np.unique(shapes, axis=0).tolist():
        local = solids[size][side] if dim == 3 else (side, (side + 1) % size)[:dim]
        rows.append(np.flatnonzero((shapes == (dim, size, side)).all(axis=1)))
        starts = found.corners.offsets[members[rows[-1]]]
        parts.append(Ragged.from_table(found.corners.values[starts[:, None] + local]))
    return join(parts).take(np.argsort(np.concatenate(rows)))
