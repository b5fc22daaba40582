"""The DOLFINx mesh as `.xdmf` and `.bp` files hold it: each cell once, and positively oriented."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import host_corners, jacobians, shape_functions
from pvi_dolfinx.stack import basix
from pvi_dolfinx.support.arrays import Array, blockwise, inverse

# The order of corners that reflects each of DOLFINx's reference cells.
REFLECTIONS = {
    "interval": [1, 0],
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}


def oriented_nodes(mesh: Mesh) -> Array:
    """Return each owned host's geometry nodes, in DOLFINx's order with det J > 0 at its centre.

    DOLFINx integrates with |det J| and so leaves cells either way round. VTK keeps the sign.
    """
    centre = basix.geometry(mesh.dolfinx.basix_cell()).mean(axis=0, keepdims=True)
    shapes = shape_functions(mesh, centre)

    def determinants(run: slice) -> tuple[Array]:
        corners = host_corners(mesh, np.arange(run.start, run.stop))
        return (inverse(jacobians(shapes, corners - corners[:, :1]))[1],)

    count = len(mesh.parents)
    inverted = blockwise(count, determinants)[0] < 0
    nodes = mesh.nodes[:count].copy()
    nodes[inverted] = nodes[inverted][:, REFLECTIONS[mesh.dolfinx.topology.cell_name()]]
    return nodes
