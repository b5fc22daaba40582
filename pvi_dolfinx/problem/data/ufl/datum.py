"""DOLFINx Functions and Constants, and UFL expressions of them, as data."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import Datum, PointState
from pvi_dolfinx.problem.data.ufl.algebra import (
    CELL_SIZES,
    Algebra,
    Expr,
    compiled,
    inputs_of,
    pulled_back,
    terminal_of,
)
from pvi_dolfinx.problem.data.ufl.terminals import CellPoints, Location, lifted
from pvi_dolfinx.stack import basix, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array, blockwise
from pvi_dolfinx.support.communicators import collective, total

_ON_FACES = (ufl.FacetNormal, ufl.FacetArea)
_IN_CELLS = (*CELL_SIZES, ufl.SpatialCoordinate, ufl.classes.CellCoordinate)


class _Unknown(ufl.Coefficient):
    """The coefficient that stands for u."""


def unknown(mesh: Mesh | dolfinx.mesh.Mesh) -> ufl.Coefficient:
    """Return a UFL coefficient that stands for the solution u, for nonlinear data.

    Use it and its `ufl.grad` in any expression, such as `1 + u**2 + ufl.grad(u)**2`.

    Args:
        mesh: A DOLFINx mesh, or a mesh from `load_mesh`.
    """
    domain = (mesh.original if isinstance(mesh, Mesh) else mesh).ufl_domain()
    # Of degree 2, so that UFL does not drop second derivatives before we can refuse them.
    element = basix.ufl.element("Lagrange", domain.ufl_cell().cellname, 2)
    return _Unknown(ufl.FunctionSpace(domain, element))


class UflDatum(Datum):
    """A UFL expression, evaluated at the points themselves so that kinks and jumps stay sharp.

    Its Functions may live on any mesh that covers the domain, and may change between steps.
    """

    def __init__(self, expression: Expr) -> None:
        self.expression = expression
        if expression.ufl_free_indices:
            raise InputError("it has a free index. Sum over it, or use ufl.as_tensor.")
        if ufl.algorithms.analysis.has_type(expression, ufl.classes.Restricted):
            raise InputError("it takes a side of a face, '+' or '-'. Leave that out.")
        try:
            expanded = ufl.algorithms.expand_derivatives(expression)
            self._state_inputs, linear = _without_unknown(expanded)
            self._lowered = pulled_back(linear)
        except InputError:
            raise
        except (ValueError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"UFL cannot evaluate it ({error}). Interpolate it first.") from error
        self._inputs = inputs_of(self._lowered)
        self._algebras: dict[bool, Algebra] = {}
        self._sizes: dict[Expr, dolfinx.fem.Expression] = {}

        used = [source for source in self._inputs if source in self._state_inputs]
        self._others = [source for source in self._inputs if source not in self._state_inputs]
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(self._lowered):
            if terminal not in self._state_inputs:
                _require_values(terminal)
        terminals = dict.fromkeys(terminal_of(source)[0] for source in self._others)
        self._functions = [t for t in terminals if isinstance(t, dolfinx.fem.Function)]
        self._constants = [t for t in terminals if isinstance(t, dolfinx.fem.Constant)]
        varying = [source for source in self._others if not isinstance(source, ufl.Constant)]

        self.nonlinear = bool(used)
        self.uses_gradient = any(source in self._state_inputs[1:] for source in used)
        self.mutable = bool(self._functions or self._constants)
        self.constant = not varying and not used
        self.pointwise = all(isinstance(source, ufl.SpatialCoordinate) for source in varying)

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        return self._results(points, state, slopes=False)[0]

    def linearised(self, points: Points, t: float, state: PointState) -> list[Array]:
        if not self.nonlinear:
            return super().linearised(points, t, state)
        values, by_u, *by_axis = self._results(points, state, slopes=True)
        by_gradient = [by_axis[axis] for axis in _axes(points, len(by_axis))]
        slopes = [by_u, *by_gradient][: len(state.columns)]
        # UFL's own derivative may be 0·∞, as that of |∇u|³ is at a zero gradient.
        undefined = ~np.isfinite(slopes).all(axis=(0, *range(2, values.ndim + 1)))
        if total(points.mesh.comm, undefined.any()):
            _, *differences = super().linearised(points[undefined], t, state.at(undefined))
            for slope, difference in zip(slopes, differences, strict=True):
                known = slope[undefined]
                slope[undefined] = np.where(np.isfinite(known), known, difference)
        return [values, *slopes]

    def derivative(self, axis: int) -> Datum:
        if self.constant:
            return UflDatum(ufl.zero(*self.expression.ufl_shape))
        return _Slope(self, axis)

    def singular_parts(self) -> Sequence[Datum]:
        singular = (ufl.classes.Division, ufl.classes.Power, ufl.classes.Tan)
        for node in ufl.corealg.traversal.unique_pre_traversal(self._lowered):
            last = node.ufl_operands[-1] if isinstance(node, singular) else None
            is_number = isinstance(last, ufl.classes.RealValue)
            if last is not None and not (is_number and float(last) > 0):
                return super().singular_parts()
        return []

    def stamp(self, t: float) -> Hashable:
        sums = [total(f.function_space.mesh.comm, zlib.crc32(_owned(f))) for f in self._functions]
        return (*sums, *(c.value.tobytes() for c in self._constants))

    def _results(self, points: Points, state: PointState | None, slopes: bool) -> list[Array]:
        """Return the values and, if `slopes`, their derivatives in u and in its gradient."""
        for function in self._functions:
            function.x.scatter_forward()
        locations: dict[int, Location] = {}
        values = [self._input(source, points, locations) for source in self._others]
        if not slopes and self._others == [self._lowered]:  # nothing to compile
            return [_own_axes_first(points, values[0])]

        variables = self._state_inputs if self.nonlinear else []
        if state is not None and self.nonlinear:
            gradient = np.zeros((len(variables) - 1, len(points)))
            if state.gradient is not None:
                gradient[_axes(points, len(gradient))] = state.gradient.T
            values += [state.u, *gradient]
        if slopes not in self._algebras:
            self._algebras[slopes] = Algebra(
                points.mesh.comm,
                self._lowered,
                inputs=[*self._others, *variables],
                variables=variables if slopes else [],
            )
        results = self._algebras[slopes](values, len(points))
        return [_own_axes_first(points, result) for result in results.swapaxes(0, 1)]

    def _input(self, source: Expr, points: Points, locations: dict[int, Location]) -> Array:
        """Return the values of a terminal or of one of its derivatives. Collective."""
        terminal, order = terminal_of(source)
        shape = (len(points), *source.ufl_shape)
        if isinstance(terminal, ufl.Constant):
            return np.broadcast_to(terminal.value.astype(np.float64), shape)
        if isinstance(source, ufl.SpatialCoordinate):
            return lifted(points, points.x, shape[1])
        if isinstance(source, _ON_FACES):
            return _face_geometry(source, points)

        mesh = self._mesh_of(terminal, points.mesh)
        if id(mesh) not in locations:
            locations[id(mesh)] = Location(points, mesh)
        location = locations[id(mesh)]
        found = location.found
        if isinstance(terminal, CELL_SIZES):
            if source not in self._sizes:
                X = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
                dtype = mesh.geometry.x.dtype
                self._sizes[source] = compiled(source, X.astype(dtype), mesh.comm, dtype)
            values = self._sizes[source].eval(mesh, found.cells)
        elif len(found.x):
            (values,) = blockwise(len(found.x), partial(_in_cells, found, terminal, order))
        else:
            values = np.zeros(0)
        return location.returned(values.reshape(len(found.x), *source.ufl_shape).astype(np.float64))

    def _mesh_of(self, terminal: Expr, ours: Mesh) -> dolfinx.mesh.Mesh:
        if isinstance(terminal, dolfinx.fem.Function):
            return terminal.function_space.mesh
        domain = ufl.domain.extract_unique_domain(terminal)
        for mesh in (
            ours.dolfinx,
            ours.original,
            *(f.function_space.mesh for f in self._functions),
        ):
            if mesh.ufl_domain() == domain:
                return mesh
        return dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)


class _Slope(Datum):
    """The derivative along one of our axes, which is matched to UFL's once the mesh is known."""

    def __init__(self, datum: UflDatum, axis: int) -> None:
        self._datum = datum
        self._axis = axis
        self._slopes: dict[int, UflDatum] = {}
        self.pointwise = datum.pointwise
        self.mutable = datum.mutable

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        expression = self._datum.expression
        axis = _axes(points, ufl.domain.find_geometric_dimension(expression))[self._axis]
        if axis not in self._slopes:
            self._slopes[axis] = UflDatum(expression.dx(axis))
        return self._slopes[axis](points, t)

    def stamp(self, t: float) -> Hashable:
        return self._datum.stamp(t)


def _without_unknown(expression: Expr) -> tuple[list[Expr], Expr]:
    """Return constants that stand for u and the components of ∇u, and the expression in them."""
    unknowns = [
        c for c in ufl.algorithms.extract_coefficients(expression) if isinstance(c, _Unknown)
    ]
    if not unknowns:
        return [], expression
    nodes = set(ufl.corealg.traversal.unique_pre_traversal(expression))
    if any(ufl.grad(ufl.grad(u)) in nodes for u in unknowns):
        raise InputError("it has second derivatives of the unknown. Use u and its gradient only.")
    domain = unknowns[0].ufl_function_space().ufl_domain()
    value, *gradient = (ufl.Constant(domain) for _ in range(1 + domain.geometric_dimension))
    expression = ufl.replace(expression, {ufl.grad(u): ufl.as_vector(gradient) for u in unknowns})
    return [value, *gradient], ufl.replace(expression, dict.fromkeys(unknowns, value))


def _require_values(terminal: Expr) -> None:
    """Refuse a terminal that has no real value at a point."""
    if isinstance(terminal, dolfinx.fem.Function):
        if _has_quadrature(terminal.ufl_element()):
            raise InputError(
                "a quadrature element has no values between its points. Use a DG space."
            )
        is_complex = np.iscomplexobj(terminal.x.array)
    elif isinstance(terminal, dolfinx.fem.Constant):
        is_complex = np.iscomplexobj(terminal.value)
    elif isinstance(terminal, ufl.Argument | ufl.Coefficient | ufl.Constant):
        raise InputError(
            f"the {type(terminal).__name__} in it has no values. Use a dolfinx.fem.Function or "
            "Constant, or `unknown(mesh)` for u."
        )
    elif isinstance(terminal, ufl.classes.GeometricQuantity):
        if not isinstance(terminal, _ON_FACES + _IN_CELLS):
            raise InputError(f"{type(terminal).__name__} has no value here. Interpolate it first.")
        return
    else:
        is_complex = isinstance(terminal, ufl.classes.ComplexValue)
    if is_complex:
        raise InputError("it holds complex numbers. Give real ones.")


def _has_quadrature(element: ufl.AbstractFiniteElement) -> bool:
    return element.is_quadrature or any(map(_has_quadrature, element.sub_elements))


def _in_cells(found: CellPoints, terminal: Expr, order: int, run: slice) -> list[Array]:
    if isinstance(terminal, dolfinx.fem.Function):
        return [found[run].function(terminal.function_space, terminal.x.array, order)]
    if isinstance(terminal, ufl.SpatialCoordinate):
        return [found[run].coordinates(order)]
    return [found[run].reference]


def _face_geometry(quantity: Expr, points: Points) -> Array:
    """Return the outward normal or the measure of the face that each point lies on. Collective."""
    polytopes = points.mesh.polytopes
    with collective(points.mesh.comm):
        if points.cones is None:
            name = type(quantity).__name__
            raise InputError(f"{name} has no value there. Use it in flux and Robin data.")
    if isinstance(quantity, ufl.FacetArea):
        return polytopes.face_geometry.measures[polytopes.cells.values[points.cones]]
    normals = np.zeros((len(points), *quantity.ufl_shape))
    normals[:, _axes(points, normals.shape[1])] = polytopes.cones.normals[points.cones]
    return normals


def _axes(points: Points, gdim: int) -> list[int]:
    """Return the positions of our axes among those of a DOLFINx mesh of dimension `gdim`."""
    mesh = points.mesh
    return list(range(mesh.dim) if gdim == mesh.dim else mesh.embedding.axes)


def _own_axes_first(points: Points, values: Array) -> Array:
    """Reorder vectors or matrices in the space round a flat mesh, so its own axes come first."""
    size = values.shape[-1]
    if values.ndim == 1 or not max(axes := _axes(points, size)) < size > len(axes):
        return values
    order = axes + [axis for axis in range(size) if axis not in axes]
    return values[:, order][:, :, order] if values.shape[1:] == (size, size) else values[..., order]


def _owned(function: dolfinx.fem.Function) -> Array:
    """Return the entries that this rank owns. Ghosts may be stale, and are refreshed before use."""
    return function.x.array[: function.x.index_map.size_local * function.x.block_size]
