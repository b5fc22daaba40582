"""The DOLFINx mesh that holds our cells, and the watch for changes to its coordinates."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.stack import basix, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import private
from pvi_dolfinx.support.layout import Layout

SIMPLICES = ("interval", "triangle", "tetrahedron")  # as Basix and DOLFINx name them
_TAG = 30212  # of the messages by which an index map finds its neighbours
_COLUMNS = 1021  # a prime, so that no grid repeats in step with it; its sums stay in the cache


def ordered_mesh(layout: Layout, x: Array, corners: Array, cell_name: str) -> dolfinx.mesh.Mesh:
    """A mesh of cells and vertices that are already shared out and in a good order.

    `create_mesh` would work both out again, which takes as long as all the rest of set-up.
    """
    comm = private(layout.comm)
    d = x.shape[1]
    cpp = dolfinx.cpp
    element = basix.ufl.element("Lagrange", cell_name, 1, shape=(d,))
    shape = cpp.mesh.to_type(cell_name)
    owners = layout.owners.astype(np.int32)
    vertices = dolfinx.common.IndexMap(comm, layout.owned, layout.ghosts, owners, _TAG)
    cells = dolfinx.common.IndexMap(comm, len(corners))
    links = cpp.graph.AdjacencyList_int32(corners)
    topology = cpp.mesh.Topology(shape, vertices, cells, links, np.arange(*cells.local_range))
    geometry = dolfinx.mesh.create_geometry(
        vertices, corners, dolfinx.fem.coordinate_element(shape, 1), x, layout.global_indices()
    )
    joined = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(joined, ufl.Mesh(element))


class Watch:
    """Tells whether this rank's coordinates of a DOLFINx mesh are still those that it first saw.

    It keeps a digest and no copy, so that a look reads the coordinates once.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        self._first = self._digest()

    def moved(self) -> bool:
        return self._digest() != self._first

    def _digest(self) -> bytes:
        """Sums of the bits, which see a single change; and a sample, which sees a reflection."""
        x = self._mesh.geometry.x
        bits = x.reshape(-1).view(f"u{x.itemsize}")
        rows = len(bits) // _COLUMNS
        sums = bits[: rows * _COLUMNS].reshape(rows, _COLUMNS).sum(axis=0, dtype=bits.dtype)
        return sums.tobytes() + bits[rows * _COLUMNS :].tobytes() + x[:: rows + 1].tobytes()
