"""The hosts as quadratic cells, on which files and pictures show a method of higher order."""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, host_corners, shape_functions
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.output.writers.fields import Data, Fields
from pvi_dolfinx.output.writers.hosts import REFLECTIONS, oriented_nodes
from pvi_dolfinx.stack import basix
from pvi_dolfinx.support.arrays import Array, compress, first_uses, length

_NEGLIGIBLE = 1e-12  # a basis function that is this small at a node is zero there
_POINTWISE = ("u", "obstacle", "upper_obstacle", "gap", "multiplier")


class QuadraticCell(NamedTuple):
    """A quadratic cell's names in VTK and XDMF, and their order of Basix's nodes."""

    vtk: int
    xdmf: str
    order: list[int]


SHAPES = {
    "interval": QuadraticCell(21, "Edge_3", [0, 1, 2]),
    "triangle": QuadraticCell(22, "Triangle_6", [0, 1, 2, 5, 3, 4]),
    "quadrilateral": QuadraticCell(28, "Quadrilateral_9", [0, 1, 3, 2, 4, 6, 7, 5, 8]),
    "tetrahedron": QuadraticCell(24, "Tetrahedron_10", [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
    "hexahedron": QuadraticCell(
        29,
        "Hexahedron_27",
        [0, 1, 3, 2, 4, 5, 7, 6,
         8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14,
         22, 23, 21, 24, 20, 25, 26],
    ),
}  # fmt: skip


class QuadraticFields(Fields):
    """Samples a method's best pointwise value of u at each host's quadratic nodes. Collective.

    If the method's space has degree 2 the obstacles, the gap and the multiplier are point data
    too, and a rank's hosts share their nodes. Otherwise u may jump, so each host has its own.

    Attributes:
        continuous: Whether hosts share their nodes.
        shape: The kind of cell.
        x: This rank's nodes, with three coordinates.
        cells: The nodes of each host, positively oriented and in Basix's order.
    """

    def __init__(self, D: GradientDiscretisation) -> None:
        super().__init__(D)
        mesh = D.mesh
        element = D.space.element.basix_element
        self.continuous = element.degree == 2 and not element.discontinuous
        self.shape = SHAPES[mesh.dolfinx.topology.cell_name()]
        nodes, places = _oriented_points(mesh)
        self.cells = np.arange(len(nodes)).reshape(places.shape)
        if self.continuous:
            dofs = np.take_along_axis(D.space.dofmap.list[: len(places)], places, axis=1).ravel()
            used, renumbered = compress(dofs)
            self.cells = renumbered.reshape(places.shape)
            nodes = nodes[first_uses(dofs)[used]]
        self.x = np.pad(nodes.x, ((0, 0), (0, 3 - mesh.dim)))
        self._values = without_noise(D.value(nodes))

    def on_hosts(self, step: GradientStep) -> tuple[Data, Data]:
        """Return the data at the nodes `x`, and the data on the owned hosts."""
        by_host = super().on_hosts(step)[1]
        names = [name for name in _POINTWISE if name in by_host] if self.continuous else ["u"]
        by_node = {name: self._values @ step.nodal(name) for name in names}
        return by_node, {name: values for name, values in by_host.items() if name not in names}

    def on_cells(self, step: GradientStep) -> tuple[Data, Data]:
        """Return the data of `on_hosts`, since a polytope has no quadratic cell type."""
        return self.on_hosts(step)


def without_noise(matrix: sp.csr_array) -> sp.csr_array:
    """Drop round-off entries in place, since they would spread a NaN or blur a 0."""
    matrix.data[abs(matrix.data) < _NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    return matrix


def halved_corners(mesh: Mesh) -> Points:
    """Return the `corner_points` of the 2^d cells into which halving cuts each host."""
    d, corners = mesh.dim, basix.geometry(mesh.dolfinx.basix_cell())
    shifts = np.array(list(np.ndindex(*[2] * d)))
    if len(corners) > d + 1:
        X = (shifts[:, None] + corners) / 2
    else:  # Kuhn's simplices of the half cubes that lie in 1 ≥ y_1 ≥ … ≥ y_d ≥ 0
        paths = np.cumsum([[np.zeros(d), *order] for order in permutations(np.eye(d))], axis=1)
        y = ((shifts[:, None, None] + paths) / 2).reshape(-1, d + 1, d)
        X = -np.diff(y, axis=2, append=0)
        X = X[(X >= 0).all(axis=(1, 2))]
    X = X.reshape(-1, d)
    return _on_each_host(mesh, np.broadcast_to(X, (len(mesh.parents), *X.shape)))


def _oriented_points(mesh: Mesh) -> tuple[Points, Array]:
    """Return each host's nodes in positive orientation, and their original local indices."""
    cell = mesh.dolfinx.basix_cell()
    X = basix.create_element(
        basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.equispaced
    ).points
    reflected = shape_functions(mesh, X)[0] @ basix.geometry(cell)[REFLECTIONS[cell.name]]
    mirror = length(reflected[:, None] - X).argmin(axis=1)
    inverted = (oriented_nodes(mesh) != mesh.nodes[: len(mesh.parents)]).any(axis=1)
    places = np.where(inverted[:, None], mirror, np.arange(len(X)))
    return _on_each_host(mesh, X[places]), places


def _on_each_host(mesh: Mesh, X: Array) -> Points:
    """Return the points with reference coordinates of shape (hosts, points, d)."""
    hosts = np.repeat(np.arange(len(X), dtype=np.int32), X.shape[1])
    reference = X.reshape(-1, mesh.dim)
    shares = shape_functions(mesh, reference)[0].round(15)
    x = np.einsum("na,nai->ni", shares, host_corners(mesh, hosts))
    return Points(mesh, x, hosts, None, reference)
