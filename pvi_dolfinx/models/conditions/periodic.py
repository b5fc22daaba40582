"""Periodic conditions: which faces are copies of which, and which unknowns. Collective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError, place
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.conditions.faces import Faces
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total

_ON_SIDE = 1e-9  # A face within this share of the box's length from a side lies on that side.
_REDUCTIONS = {"add": (0.0, MPI.SUM), "minimum": (np.inf, MPI.MIN), "maximum": (-np.inf, MPI.MAX)}
_MATCH = 1e-4  # Twins may differ by this share of the smallest cell, as files round coordinates.


class Pair(NamedTuple):
    """Two sets of faces, as masks over `Faces`, with x_image = matrix · x_source + shift."""

    name: str
    matrix: Array
    shift: Array
    sources: Array
    images: Array


def along_axes(faces: Faces, axes: Sequence[str]) -> list[Pair]:
    """Return the pairs of opposite sides of the mesh's bounding box, along the named axes."""
    mesh, pairs = faces.D.mesh, []
    for name in axes:
        axis = "xyz".index(name)
        if axis >= mesh.dim or (axis == 0 and faces.D.coordinate_system.power):
            raise InputError(f"periodic: this mesh has no axis {name} that can be. Remove it.")
        low, high = mesh.box[:, axis]
        sources, images = (
            ~faces.inside & (abs(faces.centres.x[:, axis] - end) <= _ON_SIDE * (high - low))
            for end in (low, high)
        )
        if not total(mesh.comm, sources.any()):
            raise InputError(
                f"periodic: the mesh has no flat side at {name} = {low:g}. Remove {name}."
            )
        unit = np.eye(mesh.dim)
        pairs.append(Pair(f"along {name}", unit, (high - low) * unit[axis], sources, images))
    return pairs


def of_mesh(faces: Faces) -> list[Pair]:
    """Return the pairs that the periodic section of the mesh's file defines."""
    mesh = faces.D.mesh
    numbers = mesh.polytopes.cells.values[faces.cones]
    return [
        Pair(f"by the shift {place(shift)}", matrix, shift, *(np.isin(numbers, s) for s in sides))
        for matrix, shift, *sides in mesh.periodic
    ]


def agrees(faces: Faces, pair: Pair, field: Field) -> bool:
    """Return whether a datum has the same values on the two sides, at the start."""
    comm = faces.D.mesh.comm
    sides = (field(faces.centres[side], 0.0) for side in (pair.sources, pair.images))
    sources, images = (np.sort(np.concatenate(comm.allgather(values))) for values in sides)
    size = largest(comm, field(faces.centres, 0.0))
    return len(sources) != len(images) or np.allclose(sources, images, rtol=0, atol=_MATCH * size)


class PeriodicClasses:
    """The sets of unknowns that periodicity identifies. They are few, so every rank has all.

    Attributes:
        members: This rank's unknowns that are in a class, ghosts included.
        labels: The class of each member.
        leads: Which members represent their class. A class has one on all ranks together.
    """

    def __init__(self, faces: Faces, pairs: Sequence[Pair]) -> None:
        from scipy.sparse.csgraph import connected_components

        self._layout = layout = faces.D.layout
        links = np.concatenate([_links(faces, pair) for pair in pairs])
        numbers, ends = np.unique(links, return_inverse=True)
        graph = sp.csr_array((np.ones(len(links)), ends.reshape(-1, 2).T), (len(numbers),) * 2)
        self._count, labels = connected_components(graph, directed=False)
        own_numbers = layout.global_indices()
        self.members = np.flatnonzero(np.isin(own_numbers, numbers))
        places = np.searchsorted(numbers, own_numbers[self.members])
        self.labels = labels[places]
        self._owned = self.members < layout.owned
        self.leads = self._owned & (np.unique(labels, return_index=True)[1][self.labels] == places)

    def fold(self, values: Array, op: np.ufunc) -> Array:
        """Return a copy in which each member has the sum, minimum or maximum over its class."""
        start, mpi_op = _REDUCTIONS[op.__name__]
        folded = np.full(self._count, start)
        op.at(folded, self.labels[self._owned], values[self.members[self._owned]])
        result = values.copy()
        result[self.members] = reduce(self._layout.comm, folded, mpi_op)[self.labels]
        return result


def _links(faces: Faces, pair: Pair) -> Array:
    """Return the global numbers of each unknown on the source side and of its image."""
    from scipy.spatial import KDTree

    D = faces.D
    (sources, x), (images, y) = (_gathered(D, faces.weights_on(side) > 0) for side in pair[-2:])
    smallest = reduce(D.mesh.comm, D.mesh.polytopes.diameters.min(initial=np.inf), MPI.MIN)
    moved = x @ pair.matrix.T + pair.shift
    for points, others in ((y, moved), (moved, y)):
        distances, nearest = KDTree(others).query(points)
        if len(points) and not distances.max() <= _MATCH * smallest:
            raise InputError(
                f"periodic: the mesh is not periodic {pair.name}: the unknown of {D.name} at "
                f"{place(points[distances.argmax()])} has no twin on the other side. Take a "
                "cartesian or triangular mesh, or make the sides alike with Gmsh's Periodic."
            )
    return np.column_stack([sources, images[nearest]])


def _gathered(D: GradientDiscretisation, chosen: Array) -> tuple[Array, Array]:
    """Return the global numbers and the places of the chosen unknowns of all ranks."""
    own = np.flatnonzero(chosen[: D.layout.owned])
    numbers, x = zip(*D.mesh.comm.allgather((D.layout.start + own, D.x[own])), strict=True)
    return np.concatenate(numbers), np.concatenate(x)
