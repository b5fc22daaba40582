"""What a UFL expression depends on, and its translation into a formula where there is one."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from ufl.core.expr import Expr

from pvi_dolfinx.problem.formulas.expression import AXES, OPERATIONS, Node, call
from pvi_dolfinx.stack import dolfinx, ufl
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total

type Input = dolfinx.fem.Function | dolfinx.fem.Constant

_OPERATIONS = {
    "Sum": "+", "Product": "*", "Division": "/", "Power": "^", "Ln": "log", "Conditional": "where",
    "MinValue": "min", "MaxValue": "max", "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==",
    "NE": "!=", "AndCondition": "and", "OrCondition": "or", "NotCondition": "not",
}  # fmt: skip


def nodes_of(expressions: Iterable[Expr]) -> list[Expr]:
    """Return every part of the expressions once, each after its operands."""
    traverse = ufl.corealg.traversal.unique_post_traversal
    return list(dict.fromkeys(node for each in expressions for node in traverse(each)))


def integrands(form: ufl.Form) -> list[Expr]:
    return [integral.integrand() for integral in form.integrals()]


def inputs_of(expressions: Iterable[Expr]) -> list[Input]:
    """Return the Functions and Constants in the expressions."""
    kinds = dolfinx.fem.Function, dolfinx.fem.Constant
    return [node for node in nodes_of(expressions) if isinstance(node, kinds)]


def values_of(source: Input) -> Array:
    """Return the entries of a Constant, or those of a Function that this rank owns."""
    if isinstance(source, dolfinx.fem.Constant):
        return source.value.ravel()
    return source.x.array[: source.x.index_map.size_local * source.x.block_size]


def stamp(inputs: Sequence[Input]) -> Hashable:
    """Return a key that changes whenever the inputs do, alike on all ranks. Collective."""
    return tuple(
        total(source.function_space.mesh.comm, zlib.crc32(values_of(source)))
        if isinstance(source, dolfinx.fem.Function)
        else source.value.tobytes()
        for source in inputs
    )


def update_ghosts(inputs: Sequence[Input]) -> None:
    for source in inputs:
        if isinstance(source, dolfinx.fem.Function):
            source.x.scatter_forward()


def formulas(expressions: Iterable[Expr], t: dolfinx.fem.Constant | None) -> dict[Expr, Node]:
    """Return the formula of each scalar part that depends on x, t and Constants alone.

    Constants other than t enter with their present values.
    """
    found: dict[Expr, Node] = {}
    for node in nodes_of(expressions):
        name = type(node).__name__
        operation = _OPERATIONS.get(name, name.lower())
        if node is t:
            found[node] = Node("t")
        elif operation in OPERATIONS and all(each in found for each in node.ufl_operands):
            found[node] = call(operation, *(found[each] for each in node.ufl_operands))
        elif (leaf := _leaf(node)) is not None:
            found[node] = leaf
    return found


def timed_formulas(expressions: Sequence[Expr], t: dolfinx.fem.Constant | None) -> list[Node]:
    """Return the formulas of the largest such parts that depend on t."""
    found = formulas(expressions, t)
    others = [node for node in nodes_of(expressions) if node not in found]
    largest = dict.fromkeys([*expressions, *(each for n in others for each in n.ufl_operands)])
    return [found[node] for node in largest if node in found and "t" in found[node].variables]


def evaluated(formula: Node, x: Array, **variables: Array | float) -> Array:
    """Return the values of a formula at the points x."""
    axes = dict.fromkeys(AXES, 0.0) | dict(zip(AXES, x.T, strict=False))
    return np.broadcast_to(formula({**axes, **variables}), len(x))


def _leaf(node: Expr) -> Node | None:
    """Return the formula of a number, a coordinate or an entry of a Constant."""
    classes = ufl.classes
    if isinstance(node, classes.RealValue | classes.Zero):
        return None if node.ufl_shape or node.ufl_free_indices else Node(float(node))
    whole, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
    if not all(isinstance(i, classes.FixedIndex) for i in index):
        return None
    entry = tuple(map(int, index))
    if isinstance(whole, ufl.SpatialCoordinate) and entry:
        return Node(AXES[entry[0]])
    if isinstance(whole, dolfinx.fem.Constant) and not node.ufl_shape:
        return Node(float(whole.value[entry]))
    return None
