"""The DOLFINx mesh that holds our cells, and a check that its coordinates do not change."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.stack import MPI, basix, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array, compress
from pvi_dolfinx.support.communicators import private
from pvi_dolfinx.support.layout import number

SIMPLICES = ("interval", "triangle", "tetrahedron")  # as Basix and DOLFINx name them
_TAG = 30212  # the MPI tag of the messages by which an index map finds its neighbours
_COLUMNS = 1021  # a prime, so that no grid repeats in step with it; its sums stay in the cache


def ordered_mesh(
    comm: MPI.Comm, cell_name: str, corners: Array, x: Array, keys: Array, shared: Array
) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh in which each cell keeps its rank and its index. Collective.

    `create_mesh` would partition and reorder again, which takes as long as all the rest of set-up.
    DOLFINx's Python layer cannot make a topology from arrays, so this calls its C++ classes.

    Args:
        comm: The ranks.
        cell_name: DOLFINx's name for the shape of the cells.
        corners: The vertices of each of this rank's cells.
        x: The coordinates of this rank's vertices.
        keys: For each vertex, a number that is the same on all the ranks that have it.
        shared: A mask of the vertices that another rank may have too.
    """
    layout, places = number(comm, keys, shared)
    placed = np.empty(x.shape)
    placed[places] = x
    corners = places[corners]

    comm = private(comm)
    shape = dolfinx.mesh.CellType[cell_name]
    owners = layout.owners.astype(np.int32)
    vertices = dolfinx.common.IndexMap(comm, layout.owned, layout.ghosts, owners, _TAG)
    cells = dolfinx.common.IndexMap(comm, len(corners))
    links = dolfinx.graph.adjacencylist(corners)._cpp_object
    topology = dolfinx.cpp.mesh.Topology(
        shape, vertices, cells, links, np.arange(*cells.local_range)
    )
    geometry = dolfinx.mesh.create_geometry(
        vertices, corners, dolfinx.fem.coordinate_element(shape, 1), placed, layout.global_indices()
    )
    joined = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    element = basix.ufl.element("Lagrange", cell_name, 1, shape=x.shape[1:])
    return dolfinx.mesh.Mesh(joined, ufl.Mesh(element))


def copied_cells(
    comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, nodes: Array, x: Array
) -> dolfinx.mesh.Mesh:
    """Return a mesh whose cells are these rows of `mesh`'s geometry nodes, at `x`. Collective."""
    used, corners = compress(nodes.ravel())
    keys = global_indices(mesh.geometry.index_map(), used)
    shared = np.ones(len(used), dtype=bool)
    cell_name = mesh.topology.cell_name()
    return ordered_mesh(comm, cell_name, corners.reshape(nodes.shape), x[used], keys, shared)


def global_indices(index_map: dolfinx.common.IndexMap, local: Array) -> Array:
    """Return the global index for each local one, in an array of the same shape."""
    return np.reshape(index_map.local_to_global(local.astype(np.int32).ravel()), local.shape)


class CoordinateWatch:
    """Detects whether this rank's coordinates of a DOLFINx mesh have changed.

    It keeps a digest and no copy, so that a check reads the coordinates once.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        self._first = self._digest()

    def moved(self) -> bool:
        return self._digest() != self._first

    def _digest(self) -> bytes:
        """Return sums of the bits, which reveal any one change, and a sample, for reflections."""
        x = self._mesh.geometry.x
        bits = x.reshape(-1).view(f"u{x.itemsize}")
        rows = len(bits) // _COLUMNS
        sums = bits[: rows * _COLUMNS].reshape(rows, _COLUMNS).sum(axis=0, dtype=bits.dtype)
        return sums.tobytes() + bits[rows * _COLUMNS :].tobytes() + x[:: rows + 1].tobytes()
