"""The solution of a form, and its derivatives, at points. All is collective."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.exceptions import InputError, place
from pvi_dolfinx.methods.locate import coordinates
from pvi_dolfinx.models.form.space import sub_function
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.stack import MPI, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array, length
from pvi_dolfinx.support.communicators import reduce

_ROUND_OFF = 1e-8  # of the largest cell: how far a point may lie outside a flat mesh
_SAG = 0.25  # of the largest cell: how far a curved boundary or a surface may be from its cells


class FormProbes:
    """Points that are located once and read at any step. Every rank gives the same points.

    Values have the shape of u after their first axis. A point between cells is read in one of them.
    """

    def __init__(self, step: FormStep, points: npt.ArrayLike) -> None:
        self._space = space = step.method
        mesh, comm, geometry = space.mesh, space.comm, dolfinx.geometry
        self.x = coordinates("probe", points, mesh.geometry.dim)
        x = np.pad(self.x, ((0, 0), (0, 3 - mesh.geometry.dim)))
        dim = mesh.topology.dim
        owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        cells, distances = np.zeros(len(x), dtype=np.int32), np.full(len(x), np.inf)
        tree = geometry.bb_tree(mesh, dim, entities=owned)
        midpoints = geometry.create_midpoint_tree(mesh, dim, owned)
        if len(owned) and len(x):
            cells = geometry.compute_closest_entity(tree, midpoints, mesh, x)
            distances = np.sqrt(geometry.squared_distance(mesh, dim, cells, x))
        least = reduce(comm, distances, MPI.MIN)
        is_curved = mesh.geometry.cmaps[0].degree > 1 or dim < mesh.geometry.dim
        reach = (_SAG if is_curved else _ROUND_OFF) * space.h + np.spacing(length(space.box).max())
        if (least > reach).any():
            raise InputError(
                f"probe: {place(self.x[least.argmax()])} is outside the mesh, which lies between "
                f"{place(space.box[0])} and {place(space.box[1])}. Move it inside."
            )
        owners = reduce(comm, np.where(distances == least, comm.rank, comm.size), MPI.MIN)
        self._mine = owners == comm.rank
        self._points, self._cells = x[self._mine], cells[self._mine]

    def __call__(self, step: FormStep) -> Array:
        return self._values(step.u)

    def time_derivative(self, step: FormStep) -> Array:
        """Return u_t, by the step's own formula."""
        return self._values(step.u_t)

    def derivatives(self, step: FormStep, order: int) -> Array:
        """Return the gradients or the Hessians of u within the points' cells."""
        mesh, expression = self._space.mesh, step.u
        for _ in range(order):
            expression = ufl.grad(expression)
        degree = step.u.ufl_element().embedded_superdegree + mesh.geometry.cmaps[0].degree - 1
        W = dolfinx.fem.functionspace(mesh, ("DG", degree, expression.ufl_shape))
        slopes = dolfinx.fem.Function(W)
        points = W.element.interpolation_points
        slopes.interpolate(dolfinx.fem.Expression(expression, points, mesh.comm), self._cells)
        return self._evaluated(slopes).reshape(-1, *expression.ufl_shape)

    def _values(self, u: dolfinx.fem.Function) -> Array:
        parts = [self._evaluated(sub_function(u, each.path)) for each in self._space.components]
        values = np.hstack(parts)
        is_whole = values.shape[1] == np.prod(u.ufl_shape)  # A symmetric tensor has fewer entries.
        return values.reshape(-1, *u.ufl_shape) if is_whole else values

    def _evaluated(self, function: dolfinx.fem.Function) -> Array:
        values = np.zeros((len(self.x), function.function_space.value_size))
        if len(self._cells):
            found = function.eval(self._points, self._cells)
            values[self._mine] = found.reshape(len(self._cells), -1)
        return reduce(self._space.comm, values)
