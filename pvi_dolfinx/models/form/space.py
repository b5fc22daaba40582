"""Any DOLFINx space, seen as unknowns that belong to scalar components."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.stack import MPI, basix, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array, bounding_box
from pvi_dolfinx.support.communicators import largest, lasting, reduce, total
from pvi_dolfinx.support.layout import Layout

SubSpacePath = tuple[int, ...]  # (1, 0) stands for V.sub(1).sub(0)
_ROUND_OFF = 1e-12  # in the values of basis functions, and in their integrals
_LARGEST_BLOCK = 9  # that DOLFINx assembles into a sparse matrix of its own


@dataclass(frozen=True, eq=False)
class Component:
    """A sub-space that has no sub-spaces of its own.

    Attributes:
        path: The indices that lead to it.
        field: The path of the vector or tensor that it belongs to, or else its own.
        space: The sub-space, not collapsed.
    """

    path: SubSpacePath
    field: SubSpacePath
    space: dolfinx.fem.FunctionSpace

    @cached_property
    def cell_dofs(self) -> Array:
        """Its unknowns in each of this rank's cells, ghost cells included."""
        return self.space.dofmap.list

    @cached_property
    def is_nodal(self) -> bool:
        """Whether its unknowns are values at points."""
        return bool(self.space.element.interpolation_ident) and not self.space.value_shape

    @cached_property
    def has_weightless_unknowns(self) -> bool:
        """Whether the integral of some basis function is not positive, as at P2's vertices."""
        if self.space.ufl_element().is_quadrature:
            return False
        element = self.space.element.basix_element
        points, weights = basix.make_quadrature(element.cell_type, element.embedded_superdegree)
        return bool((weights @ element.tabulate(0, points)[0, :, :, 0]).min() < _ROUND_OFF)


def components_of(
    V: dolfinx.fem.FunctionSpace, path: SubSpacePath = (), field: SubSpacePath = ()
) -> Iterator[Component]:
    """Yield the components of a space, in the order of the entries of its values."""
    if not V.num_sub_spaces:
        yield Component(path, field, V)
    for i in range(V.num_sub_spaces):
        below = (*path, i)
        yield from components_of(V.sub(i), below, below if V.ufl_element().is_mixed else field)


def entries_of(expression: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    """Return the scalar entries of a scalar, a vector or a tensor."""
    return [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]


def sub_function(u: dolfinx.fem.Function, path: SubSpacePath) -> dolfinx.fem.Function:
    """Return the view of a Function on the sub-space at this path."""
    for index in path:
        u = u.sub(index)
    return u


class FormSpace:
    """The unknowns of a DOLFINx space, in the order of `Function.x.array`. All is collective.

    Attributes:
        space: The DOLFINx space.
        mesh: Its mesh.
        layout: Which rank owns which unknown.
        components: Its scalar components.
        labels: The number of each unknown's component.
        is_nodal: Which unknowns are values at points.
        box: The lower and the upper corner of the mesh.
    """

    name = "form"

    def __init__(self, V: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.mesh = V, V.mesh
        self.comm = lasting(V.mesh.comm)
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        if block > _LARGEST_BLOCK:
            raise InputError(
                f"u: DOLFINx assembles vectors and tensors of at most {_LARGEST_BLOCK} components "
                "here. Put them in a basix.ufl.mixed_element."
            )
        ghosts = block * index_map.ghosts[:, None] + np.arange(block)
        self.layout = Layout(self.comm, block * index_map.size_local, ghosts.ravel())
        self.unknowns = self.layout.total
        self.components = list(components_of(V))
        self.labels = np.zeros(self.layout.size, dtype=np.int16)
        for label, component in enumerate(self.components[1:], start=1):
            self.labels[component.cell_dofs] = label
        self.is_nodal = np.array([each.is_nodal for each in self.components])[self.labels]
        self._cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        self.cell_count = self._cells.size_global
        signs = [[-1], [1]]
        corners = bounding_box(self.mesh.geometry.x[:, : self.mesh.geometry.dim].astype(np.float64))
        self.box = reduce(self.comm, corners * signs, MPI.MAX) * signs + 0.0

    def forget_geometry(self) -> None:
        """Drop all that was computed from the coordinates, since the mesh has moved."""
        for name in ("h", "x", "weights"):
            vars(self).pop(name, None)

    @cached_property
    def h(self) -> float:
        """The largest diameter of a cell."""
        cells = np.arange(self._cells.size_local, dtype=np.int32)
        return largest(self.comm, self.mesh.h(self.mesh.topology.dim, cells))

    @cached_property
    def x(self) -> Array:
        """The point of each unknown, or the origin for one that is no value at a point."""
        V = self.space
        x = np.zeros((self.layout.size, 3))
        if not V.ufl_element().is_mixed and self.components[0].is_nodal:
            x[:] = V.tabulate_dof_coordinates().repeat(V.dofmap.index_map_bs, axis=0)
        else:
            for component in (each for each in self.components if each.is_nodal):
                own = component.space.collapse()[0]
                x[component.cell_dofs] = own.tabulate_dof_coordinates()[own.dofmap.list]
        return np.column_stack([self.layout.forward(a.copy()) for a in x.T[: len(self.box[0])]])

    @cached_property
    def weights(self) -> Array:
        """∫ φ_i dx for a value at a point. The other unknowns get the mean size of a cell."""
        v = ufl.TestFunction(self.space)
        weights = self._assembled(dolfinx.fem.form(sum(entries_of(v)) * ufl.dx))
        if not all(component.is_nodal for component in self.components):
            weights[~self.is_nodal] = self.h**self.mesh.topology.dim
        return weights

    def boundary_weights(self, chosen: Array) -> Array:
        """Return ∫ φ_i ds over the facets whose unknowns are all chosen, or else over all."""
        marks, form = self._facet_form
        marks.x.array[:] = chosen
        within = self._assembled(form)
        marks.x.array[:] = 1
        return np.where(within != 0, within, self._assembled(form))

    @cached_property
    def on_boundary(self) -> Array:
        """Which unknowns lie on the boundary."""
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        marks = np.zeros(self.layout.size)
        for component in self.components:
            marks[
                dolfinx.fem.locate_dofs_topological(component.space, topology.dim - 1, facets)
            ] = 1
        return self.layout.combine(marks) > 0

    def sizes(self, u: Array, unknowns: Array | slice) -> Array:
        """Return the largest modulus of each component, given the values of some unknowns."""
        labels = self.labels[unknowns]
        own = [abs(u[labels == label]).max(initial=0) for label in range(len(self.components))]
        return reduce(self.comm, own, MPI.MAX)

    def pooled(self, values: Array, component: Component) -> Array:
        """Return for each unknown of a component the sum of the values in the cells round it.

        An unknown's value is shared equally among its cells.
        """
        dofs = component.cell_dofs[: self._cells.size_local]
        shares = values[dofs] / self._sum_by_unknown(dofs, np.ones(len(dofs)))[dofs]
        return self._sum_by_unknown(dofs, shares.sum(axis=1))

    def function(self, values: Array, name: str) -> dolfinx.fem.Function:
        """Return a new Function with these unknowns."""
        result = dolfinx.fem.Function(self.space, name=name)
        result.x.array[:] = values
        return result

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint must agree with. The signature tells like meshes apart."""
        x = (self._midpoints() - self.box[0]) / self.h
        signature = total(self.comm, np.cos(x @ np.array([3.7, 5.3, 7.1])[: x.shape[1]]).sum())
        basis = " × ".join(component.space.element.signature for component in self.components)
        own = {"method": self.name, "basis": basis, "unknowns": self.unknowns}
        return own | {"cells": self.cell_count, "signature": signature}

    def unknown_keys(self) -> Array:
        """Return each unknown's component, its place, and the mean centre of the cells round it.

        An unknown that is no value at a point has its number in its first cell for a place.
        """
        centres, places = np.zeros((2, *self.x.shape))
        midpoints = self._midpoints()
        for component in self.components:
            dofs = component.cell_dofs[: len(midpoints)]
            counts = self._sum_by_unknown(dofs, np.ones(len(dofs))).clip(min=1)
            for axis, coordinates in enumerate(midpoints.T):
                centres[:, axis] += self._sum_by_unknown(dofs, coordinates) / counts
            if not component.is_nodal:
                numbers = np.broadcast_to(np.arange(dofs.shape[1]), dofs.shape)
                places[:, 0] += self._from_first_cell(dofs, numbers)
        return np.column_stack([self.labels, self.x + places, centres])

    def portable(self, u: Array, back: bool = False) -> Array:
        """Return the unknowns in a form that does not depend on the partition, or convert back.

        The sign of an edge or face moment depends on how the partition numbers the vertices. Its
        portable form is its coefficient in the reference basis of its first cell.
        """
        result = u.copy()
        for label, component in enumerate(self.components):
            element = component.space.element
            if element.needs_dof_transformations:
                self.mesh.topology.create_entity_permutations()
                dofs = component.cell_dofs[: self._cells.size_local]
                orientations = self.mesh.topology.get_cell_permutation_info()[: len(dofs)]
                values = u[dofs]
                if len(dofs):
                    transform = element.Tt_inv_apply if back else element.Tt_apply
                    transform(values.reshape(-1), orientations, 1)
                np.copyto(result, self._from_first_cell(dofs, values), where=self.labels == label)
        return result

    def _from_first_cell(self, dofs: Array, values: Array) -> Array:
        """Return for each unknown its value in the first of its cells, by the input order."""
        numbers = self.mesh.topology.original_cell_index[: len(dofs), None]
        first = np.full(self.layout.size, np.iinfo(np.int64).max)
        np.minimum.at(first, dofs, np.broadcast_to(numbers, dofs.shape))
        is_first = self.layout.combine(first, np.minimum)[dofs] == numbers
        result = np.zeros(self.layout.size)
        result[dofs[is_first]] = values[is_first]
        return self.layout.combine(result)

    def _sum_by_unknown(self, dofs: Array, by_cell: Array) -> Array:
        sums = np.bincount(dofs.ravel(), by_cell.repeat(dofs.shape[1]), self.layout.size)
        return self.layout.combine(sums.astype(np.float64))

    def _midpoints(self) -> Array:
        geometry = self.mesh.geometry
        return geometry.x[geometry.dofmaps[0][: self._cells.size_local], : geometry.dim].mean(
            axis=1
        )

    @cached_property
    def _facet_form(self) -> tuple[dolfinx.fem.Function, dolfinx.fem.Form]:
        """A Function, and the form of ∫ φ_i ds over the facets on which that Function is 1."""
        marks, v = dolfinx.fem.Function(self.space), ufl.TestFunction(self.space)
        pairs = zip(entries_of(marks), entries_of(v), strict=True)
        terms = [ufl.conditional(abs(mark - 1) < _ROUND_OFF, 1, 0) * each for mark, each in pairs]
        return marks, dolfinx.fem.form(sum(terms) * ufl.ds)

    def _assembled(self, form: dolfinx.fem.Form) -> Array:
        result = np.zeros(self.layout.size)
        dolfinx.fem.assemble_vector(result, form)
        return self.layout.combine(result)
