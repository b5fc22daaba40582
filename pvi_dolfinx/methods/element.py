"""Any nodal DOLFINx element as a gradient discretisation."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.points import (
    Points,
    blocks,
    combined,
    host_corners,
    shape_functions,
    tabulate,
)
from pvi_dolfinx.methods.base import GradientDiscretisation, gradient_kernels, rows
from pvi_dolfinx.stack import basix, dolfinx
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.compiler import doubles, ints
from pvi_dolfinx.support.layout import Layout

_ROUND_OFF = 2e-15  # in Basix's tables, which are off by a few units in the last place
_LONGEST_RULE = 1024  # points in a cell; a longer rule is merely tabulated again for each


class FiniteElement(GradientDiscretisation):
    """Π_D u is the finite element function, and ∇_D u its gradient in each cell.

    Attributes:
        element: The family and degree, as `dolfinx.fem.functionspace` takes them. The element must
            be scalar, hold the linear functions, and have point values that cells share for its
            degrees of freedom.
        needs_simplices: Whether quadrilaterals and hexahedra must be cut up first.
    """

    element: ClassVar[tuple[str, int]]
    needs_simplices: ClassVar[bool] = False

    def __init__(self, mesh: object) -> None:
        super().__init__(mesh)
        if self.needs_simplices:
            self.mesh = self.mesh.simplicial()
        self.space = self._checked_space()
        index_map = self.space.dofmap.index_map
        host_count = len(self.mesh.parents)
        self.layout = Layout(self.mesh.comm, index_map.size_local, index_map.ghosts)
        self._basis = self.space.element.basix_element
        self._dofs = self.space.dofmap.list[:host_count]
        self.degree = self._basis.degree
        affine = self.mesh.dolfinx.ufl_cell().is_simplex
        self.gradient_degree = self.degree - 1 if affine else self.degree
        self.shown = np.arange(self.layout.size)
        self.bounded = np.ones(self.layout.size, dtype=bool)
        self.eliminable = ~self.bounded
        # Rounding makes a node on a vertex take that vertex's coordinates to the last bit.
        shares = shape_functions(self.mesh, self._basis.points)[0].round(15)
        self.x = np.full((self.layout.size, self.mesh.dim), -np.inf)
        for hosts in blocks(self.mesh, host_count, len(shares)):
            dofs = self._dofs.take(hosts, axis=0).ravel()
            places = combined(shares, host_corners(self.mesh, hosts))
            for axis, values in zip(self.x.T, places.T, strict=True):
                axis[dofs] = values
        for axis in self.x.T:
            self.layout.combine(axis, np.maximum)

    def make_space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.mesh.dolfinx, self.element)

    def _checked_space(self) -> dolfinx.fem.FunctionSpace:
        """Return `make_space()`, unless the gradient scheme would be wrong on that space."""
        try:
            space = self.make_space()
            basis = space.element.basix_element
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            fault = f"DOLFINx makes no single element of it on this mesh ({error})"
        else:
            # A subclass with its own gradient may account for the jumps between cells.
            ignores_jumps = type(self).gradient is FiniteElement.gradient
            faults = {
                "it is not scalar": len(space.value_shape) > 0,
                "its degrees of freedom are not point values": not basis.interpolation_is_identity,
                "it does not hold the linear functions": basis.embedded_subdegree < 1,
                "it is discontinuous, so nothing couples the cells": (
                    basis.discontinuous and ignores_jumps
                ),
                "it is not one polynomial on each cell": (
                    basis.polyset_type != basix.PolysetType.standard
                ),
            }
            if not (fault := next((text for text, holds in faults.items() if holds), "")):
                return space
        raise InputError(
            f"{type(self).__name__}.element: {getattr(self, 'element', None)!r} will not do, as "
            f'{fault}. Give one such as ("Lagrange", 2), or derive from GradientDiscretisation.'
        )

    def value(self, points: Points) -> sp.csr_array:
        X = _period(points.pull_back())
        values = np.tile(tabulate(self._basis, X, 0)[0], (len(points) // max(len(X), 1), 1))
        return rows(self._dofs.take(points.hosts, axis=0), values, self.layout.size)

    def function(self, points: Points) -> sp.csr_array:
        return self.value(points)

    def gradient(self, points: Points) -> sp.csr_array:
        """∇φ = J⁻ᵀ ∇̂φ̂, with J the Jacobian of the map from the reference cell."""
        mesh = self.mesh
        X = _period(points.pull_back())
        tables = shape_functions(mesh, X), tabulate(self._basis, X, 1)
        slopes = doubles(*(_exact(np.moveaxis(table[1:], 0, -1)) for table in tables))
        shape = len(points) * mesh.dim, self._dofs.shape[1]
        columns, values = np.empty(shape, dtype=np.int32), np.empty(shape)
        gradient_kernels(mesh.dim).element_gradients(
            len(points), *ints(points.hosts), mesh.nodes.shape[1], mesh.nodes,
            mesh.dolfinx.geometry.x, shape[1], self._dofs, len(X), *slopes, columns, values,
        )  # fmt: skip
        return rows(columns, values, self.layout.size)

    def neighbourhood(self) -> tuple[Array, Array]:
        count, per_cell = self._dofs.shape
        return self._dofs.ravel(), np.repeat(np.arange(count, dtype=np.int32), per_cell)


def _exact(table: Array) -> Array:
    """Whole numbers without Basix's round-off, so that right angles give true zeros in a matrix."""
    whole = table.round()
    return np.where(abs(table - whole) < _ROUND_OFF, whole, table)


def _period(X: Array) -> Array:
    """The first rows of X, if the rest repeat them as a quadrature's do; else all of X."""
    returns = np.flatnonzero((X[1 : _LONGEST_RULE + 1] == X[:1]).all(axis=1)) + 1
    if len(returns) and len(X) % (q := returns[0]) == 0 and np.array_equal(X[q:], X[:-q]):
        return X[:q]
    return X
