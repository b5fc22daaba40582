"""The fields of a form's solution, at the nodes of linear or quadratic cells."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.methods.base import rows
from pvi_dolfinx.models.form.space import Component, FormSpace, sub_function
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.output.writers.fields import Data
from pvi_dolfinx.output.writers.quadratic import SHAPES, without_noise
from pvi_dolfinx.stack import dolfinx, ufl
from pvi_dolfinx.support.arrays import Array

# The names of the linear cells in VTK and in XDMF.
_LINEAR = {
    "interval": (3, "Polyline"),
    "triangle": (5, "Triangle"),
    "quadrilateral": (9, "Quadrilateral"),
    "tetrahedron": (10, "Tetrahedron"),
    "hexahedron": (12, "Hexahedron"),
}
_OF_BOUNDS = ("obstacle", "upper_obstacle", "gap", "multiplier", "contact")


class FormFields:
    """Samples each component in one Lagrange space, of degree 2 if u or the geometry needs it.

    A field of a sub-space has its index after its name, as in `u_1` and `gap_1`. All is collective.

    Attributes:
        D: The space of u.
        element: The family and the degree of the Lagrange space. It is "DG" if u may jump.
        reference_points: Its nodes on the reference cell.
        shape: The kind of cell.
        x: This rank's nodes, with three coordinates.
        cells: The nodes of each owned cell, in Basix's order.
    """

    def __init__(self, D: FormSpace) -> None:
        self.D, mesh = D, D.mesh
        elements = [component.space.ufl_element() for component in D.components]
        kind = mesh.topology.cell_name()
        if kind not in _LINEAR or any(element.is_quadrature for element in elements):
            raise InputError(
                "output: prisms, pyramids and quadrature elements cannot be written or drawn. "
                "Write `step.u` with dolfinx.io."
            )
        degrees = [mesh.geometry.cmaps[0].degree, *(each.embedded_superdegree for each in elements)]
        is_continuous = all(element in ufl.H1 for element in elements)
        self.element = "Lagrange" if is_continuous else "DG", 2 if max(degrees) > 1 else 1
        view = dolfinx.fem.functionspace(mesh, self.element)
        self.reference_points = view.element.interpolation_points
        self.shape = SHAPES[kind]
        if self.element[1] == 1:
            corners = self.shape.order[: len(self.reference_points)]
            self.shape = type(self.shape)(*_LINEAR[kind], corners)
        self.x = view.tabulate_dof_coordinates()
        self._all_cells = view.dofmap.list
        self.cells = self._all_cells[: mesh.topology.index_map(mesh.topology.dim).size_local]
        self._samplers = {each: self._sampler(each) for each in D.components if each.is_nodal}
        self._bound_fields: list[tuple[str, Component]] | None = None

    def at_nodes(self, values: Array, component: Component) -> Array:
        """Return a component's values at the nodes, by node and by entry, given all unknowns."""
        if component.is_nodal:
            return (self._samplers[component] @ values)[:, None]
        space = dolfinx.fem.functionspace(self.D.mesh, (*self.element, component.space.value_shape))
        function = dolfinx.fem.Function(space)
        function.interpolate(sub_function(self.D.function(values, "u"), component.path).collapse())
        result = np.zeros((len(self.x), space.value_size))
        result[self._all_cells] = function.x.array.reshape(result.shape)[space.dofmap.list]
        return result

    def on_hosts(self, step: FormStep) -> tuple[Data, Data]:
        """Return the data at the nodes `x`, and no data on the cells."""
        components, data = self.D.components, {}
        for field in dict.fromkeys(component.field for component in components):
            parts = [self.at_nodes(step.values, each) for each in components if each.field == field]
            values = np.hstack(parts)
            if values.shape[1] in (2, 3):
                data[_named("u", field)] = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
            elif values.shape[1] == 1:
                data[_named("u", field)] = values[:, 0]
            else:
                data |= {_named("u", (*field, i)): entry for i, entry in enumerate(values.T)}
        if self._bound_fields is None:  # Every step of a series must have the same fields.
            names = [name for name in _OF_BOUNDS if getattr(step.problem, name, True) is not None]
            bounded = [components[label] for label in step.bounds.bounded]
            self._bound_fields = [(name, component) for component in bounded for name in names]
        for name, component in self._bound_fields:
            data[_named(name, component.path)] = self.at_nodes(step.nodal(name), component)[:, 0]
        return data, {}

    on_cells = on_hosts

    def _sampler(self, component: Component) -> sp.csr_array:
        """Return the matrix from the unknowns to a component's values at the nodes."""
        basis = component.space.element.basix_element.tabulate(0, self.reference_points)[0, :, :, 0]
        uses = np.zeros(
            len(self.x), dtype=np.int64
        )  # one of the cells at each node, and its corner
        uses[self._all_cells.ravel()] = np.arange(self._all_cells.size)
        cells, corners = np.divmod(uses, len(basis))
        return without_noise(rows(component.cell_dofs[cells], basis[corners], self.D.layout.size))


def _named(name: str, path: tuple[int, ...]) -> str:
    return "_".join(map(str, (name, *path)))
