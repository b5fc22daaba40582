"""The algebra of a UFL expression, compiled once by FFCx and run at any points.

`fem.Expression` evaluates at the same reference points in every cell, and ours differ from cell
to cell. So each terminal, with its derivatives, is replaced by entries of one piecewise constant
coefficient on an auxiliary mesh, whose cells stand for our points.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.stack import MPI, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array

type Expr = ufl.core.expr.Expr
# The auxiliary mesh has this many cells, so as many points are evaluated at a time.
_CELLS = 1 << 13
_MODIFIERS = (ufl.classes.ReferenceGrad, ufl.classes.ReferenceValue)
_INPUTS = (*_MODIFIERS, ufl.Constant, ufl.classes.GeometricQuantity)
# Geometry that is read from a mesh as it is, and not derived from the Jacobian.
CELL_SIZES = (
    *(ufl.CellVolume, ufl.CellDiameter, ufl.Circumradius),
    *(ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength),
)
_KEPT = (*CELL_SIZES, ufl.FacetNormal, ufl.FacetArea, ufl.classes.CellCoordinate)


def pulled_back(expression: Expr) -> Expr:
    """Rewrite an expanded expression in reference values, their derivatives and the map x(X)."""
    algorithms = ufl.algorithms
    result = algorithms.apply_function_pullbacks.apply_function_pullbacks(expression)
    # Derivatives of the geometry bring in more geometry. FFCx lowers it as many times.
    for _ in range(3):
        lowered = algorithms.apply_geometry_lowering.apply_geometry_lowering(result, _KEPT)
        result = algorithms.apply_derivatives.apply_derivatives(lowered)
    return algorithms.remove_complex_nodes.remove_complex_nodes(result)


def inputs_of(expression: Expr) -> list[Expr]:
    """Return the terminals of a pulled-back expression, each with its derivatives applied."""
    found: dict[Expr, None] = {}
    seen = set()
    stack = [expression]
    while stack:
        node = stack.pop()
        if isinstance(node, _INPUTS):
            found[node] = None
        elif id(node) not in seen:
            seen.add(id(node))
            stack += node.ufl_operands
    return list(found)


def terminal_of(modified: Expr) -> tuple[Expr, int]:
    """Return the terminal of an input, and the order of its derivative."""
    order = 0
    while isinstance(modified, _MODIFIERS):
        order += isinstance(modified, ufl.classes.ReferenceGrad)
        (modified,) = modified.ufl_operands
    return modified, order


class Algebra:
    """A pulled-back expression as a function of its inputs' values. Construction is collective.

    Args:
        comm: The ranks that wait for one of them to compile.
        expression: The expression.
        inputs: Its inputs.
        variables: Scalar inputs, in which to differentiate it too.
    """

    def __init__(
        self, comm: MPI.Comm, expression: Expr, inputs: Sequence[Expr], variables: Sequence[Expr]
    ) -> None:
        size = sum(prod(source.ufl_shape) for source in inputs)
        space = _auxiliary_space(max(size, 2))
        self._packed = dolfinx.fem.Function(space, dtype=np.float64)
        self._cells = np.argsort(space.dofmap.list[:, 0]).astype(np.int32)
        entries = (self._packed[k] for k in range(size))
        stand_ins = {}
        for source in inputs:
            table: Array = np.empty(source.ufl_shape, dtype="O")
            for index in np.ndindex(table.shape):
                table[index] = next(entries)
            stand_ins[source] = ufl.as_tensor(table.tolist()) if table.ndim else table.item()
        stand_ins |= {source: ufl.variable(stand_ins[source]) for source in variables}

        value = _substituted(expression, stand_ins)
        results = [value, *(ufl.diff(value, stand_ins[source]) for source in variables)]
        self._shape = (len(results), *expression.ufl_shape)
        flat = [r[index] if index else r for r in results for index in np.ndindex(r.ufl_shape)]
        # The coefficient comes last so that FFCx finds a mesh, even if all else cancels.
        self._compiled = compiled(ufl.as_vector([*flat, self._packed[0]]), np.array([[0.5]]), comm)

    def __call__(self, values: Sequence[Array], count: int) -> Array:
        """Return the results at `count` points, of shape (count, 1 + variables, …)."""
        packed = self._packed.x.array.reshape(_CELLS, -1)
        results = np.empty((count, prod(self._shape)))
        for start in range(0, count, _CELLS):
            n = min(_CELLS, count - start)
            column = 0
            for array in values:
                width = prod(array.shape[1:])
                packed[:n, column : column + width] = array[start : start + n].reshape(n, width)
                column += width
            block = self._compiled.eval(_auxiliary_mesh(), self._cells[:n])
            results[start : start + n] = block[:, 0, :-1]
        return results.reshape(count, *self._shape)


def compiled(
    expression: Expr,
    X: Array,
    comm: MPI.Comm,
    dtype: np.dtype = np.dtype(np.float64),  # noqa: B008
) -> dolfinx.fem.Expression:
    """Compile a `fem.Expression`, raising `InputError` for what FFCx cannot do. Collective."""
    try:
        return dolfinx.fem.Expression(expression, X, comm, dtype=dtype)
    except Exception as error:
        raise InputError(
            f"DOLFINx cannot evaluate it ({type(error).__name__}: {error!s:.200}). "
            "Interpolate it into a Function first."
        ) from error


def _substituted(expression: Expr, stand_ins: dict[Expr, Expr]) -> Expr:
    """Replace nodes from the top down. Unlike `ufl.replace`, this replaces f′ whole, before f."""
    done = dict(stand_ins)
    stack = [expression]
    while stack:
        node = stack[-1]
        waiting = [] if node in done else [a for a in node.ufl_operands if a not in done]
        stack += waiting
        if not waiting and stack.pop() not in done:
            operands = [done[a] for a in node.ufl_operands]
            done[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
    return done[expression]


@cache
def _auxiliary_space(size: int) -> dolfinx.fem.FunctionSpace:
    """Return a space on the auxiliary mesh. It is shared, as each space uses up communicators."""
    return dolfinx.fem.functionspace(_auxiliary_mesh(), ("DG", 0, (size,)))


@cache
def _auxiliary_mesh() -> dolfinx.mesh.Mesh:
    return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, _CELLS, dtype=np.float64)
