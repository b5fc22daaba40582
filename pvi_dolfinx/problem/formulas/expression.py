"""Formulas as graphs of white-listed operations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pvi_dolfinx.support.arrays import Array

AXES = ("x", "y", "z")
VARIABLES = (*AXES, "t")
GRADIENT = ("ux", "uy", "uz")
STATE = ("u", *GRADIENT)
ARRAY = "array "  # begins the name of a variable that is an array of the mesh
_POWERS_OF_TWO = frozenset(2.0**k for k in range(-10, 11))


class Lookup(ABC):
    """A function that formulas may call and that is given by data, such as a table."""

    name: str
    arity: int

    @abstractmethod
    def apply(self, *arguments: Any) -> Array:
        """Return the function's values, with NaN where it has none."""

    @abstractmethod
    def partial(self, axis: int) -> Lookup:
        """Return the derivative in one argument."""

    def enclose(self, *arguments: tuple[Array, Array]) -> tuple[Any, Any]:
        """Return bounds on the values, given bounds on the arguments."""
        return -np.inf, np.inf

    def knots(self, axis: int) -> Array:
        """Return the knots between which the function is linear in an argument, if known."""
        return np.zeros(0)

    def piece(self) -> Lookup | None:
        """Return a step function of its arguments that changes wherever this function jumps."""
        return None

    def extent(self) -> str:
        """Describe where the function has values, for messages."""
        return "its points"


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A number (`op` is a float), a variable, or an operation on other nodes.

    Attributes:
        op: The number, the name of the variable or operation, or a table.
        args: The arguments of an operation.
        written: What was simplified to this node. It keeps the constants of `[define]` in
            sight, so that a formula can be differentiated with respect to them.
    """

    op: str | float | Lookup
    args: tuple[Node, ...] = ()
    written: Node | None = None

    @cached_property
    def tape(self) -> list[Node]:
        """Every node that this one needs, once each, arguments first."""
        return ordered([self])

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of the variables that it depends on."""
        return frozenset(n.op for n in self.tape if isinstance(n.op, str) and not n.args)

    @cached_property
    def _program(self) -> Program:
        return Program([self])

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the value of the formula, given the values of its variables."""
        return self._program(values)[0]

    def apply(self, *arguments: Any) -> Any:
        """Return the value of this operation, given the values of its arguments."""
        operation = self.op if isinstance(self.op, Lookup) else OPERATIONS[str(self.op)]
        return operation.apply(*arguments)


class Program:
    """Several formulas evaluated together by numpy, which frees each value after its last use."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._roots = roots
        tape = ordered(roots)
        last_use = {a: node for node in tape for a in node.args}
        for root in roots:
            last_use.pop(root, None)
        self._steps = [(n, {a for a in n.args if last_use.get(a) is n}) for n in tape]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        known: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node, spent in self._steps:
                if node.args:
                    known[node] = node.apply(*[known[a] for a in node.args])
                else:
                    known[node] = values[node.op] if isinstance(node.op, str) else node.op
                for argument in spent:
                    del known[argument]
        return [known[root] for root in self._roots]


def ordered(
    roots: Iterable[Node], needs: Callable[[Node], Iterable[Node]] = lambda node: node.args
) -> list[Node]:
    """Return the roots and all nodes that they need, once each, in topological order."""
    done: dict[Node, None] = {}
    stack = list(roots)
    while stack:
        waiting = [a for a in needs(stack[-1]) if a not in done]
        stack += waiting
        if not waiting:
            done[stack.pop()] = None
    return list(done)


def dependents(tape: Iterable[Node], chosen: Callable[[str], bool]) -> set[Node]:
    """Return the nodes of a tape that depend on a variable with a chosen name."""
    found: set[Node] = set()
    for node in tape:
        is_variable = isinstance(node.op, str) and not node.args
        if (is_variable and chosen(str(node.op))) or not found.isdisjoint(node.args):
            found.add(node)
    return found


def merged(roots: Sequence[Node]) -> list[Node]:
    """Return the formulas with equal parts merged into one node, which is evaluated once."""
    distinct: dict[object, Node] = {}
    twin: dict[Node, Node] = {}
    for node in ordered(roots):
        args = tuple(twin[a] for a in node.args)
        key = node.op.hex() if isinstance(node.op, float) else (node.op, args)
        twin[node] = distinct.setdefault(key, Node(node.op, args))
    return [twin[root] for root in roots]


def call(op: str | Lookup, *args: Node | float) -> Node:
    """Return the node of an operation, which is evaluated at once if its arguments are numbers."""
    nodes = tuple(a if isinstance(a, Node) else Node(float(a)) for a in args)
    node = Node(op, nodes)
    if all(isinstance(a.op, float) for a in nodes):
        with np.errstate(all="ignore"):
            value = float(node.apply(*(a.op for a in nodes)))
        outside_table = isinstance(op, Lookup) and math.isnan(value)  # reported when it is used
        return node if outside_table else Node(value, written=node)
    if op == "/" and isinstance(divisor := nodes[1].op, float) and divisor in _POWERS_OF_TWO:
        return Node("*", (nodes[0], Node(1 / divisor)), written=node)  # exact, and quicker
    if op == "^" and nodes[1].op in (1.0, 2.0, 3.0, 4.0):  # products are far quicker than a power
        base = nodes[0]
        square = Node("*", (base, base))
        factors = {1.0: (base, Node(1.0)), 2.0: (base, base), 3.0: (square, base)}
        return Node("*", factors.get(nodes[1].op, (square, square)), written=node)
    return node


class Operation(NamedTuple):
    """An operation of formulas.

    Attributes:
        apply: The operation in numpy.
        c: Its C code, if IEEE 754 fixes every bit of the result, or else None. numpy's `exp`,
            `tanh` and the like differ from the C library's in the last place.
        partials: Its derivative in each argument `a`, `b`, as a formula.
    """

    apply: Callable[..., Any]
    c: str | None
    partials: tuple[str, ...]


def _special(name: str) -> Callable[..., Any]:
    def apply(a: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return apply


def _test(ufunc: np.ufunc, c: str) -> Operation:
    """Return a comparison that gives 1 or 0, so it can be multiplied and added like a number."""
    return Operation(lambda *args: ufunc(*args) * 1.0, f"({c}) ? 1.0 : 0.0", ("0",) * ufunc.nin)


def _chain(a: Any, b: Any) -> Any:
    """Return a product of the chain rule, in which 0·∞ and any other undefined slope count as 0."""
    product = np.multiply(a, b)
    return np.where(np.isfinite(product), product, 0.0)


CHAIN = "chain rule"
_EXACT_IN_C = {name: name + "({0})" for name in ("sqrt", "floor", "ceil")}
_SLOPES = {
    "exp": "exp(a)",
    "log": "1/a",
    "log10": "1/(a*log(10))",
    "log2": "1/(a*log(2))",
    "sqrt": "where(a == 0, 0, 0.5/sqrt(a))",  # so that r^2 has a gradient where r = 0
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "tan": "1/cos(a)^2",
    "asin": "1/sqrt(1 - a^2)",
    "acos": "-1/sqrt(1 - a^2)",
    "atan": "1/(1 + a^2)",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1 - tanh(a)^2",
    "asinh": "1/sqrt(a^2 + 1)",
    "acosh": "1/sqrt(a^2 - 1)",
    "atanh": "1/(1 - a^2)",
    "floor": "0",
    "ceil": "0",
}
_ERF = f"{2 / math.sqrt(math.pi)}*exp(-a^2)"
OPERATIONS: dict[str, Operation] = {
    **{
        name: Operation(getattr(np, name), _EXACT_IN_C.get(name), (slope,))
        for name, slope in _SLOPES.items()
    },
    CHAIN: Operation(_chain, "fabs({0} * {1}) < INFINITY ? {0} * {1} : 0.0", ("b", "a")),
    "erf": Operation(_special("erf"), None, (_ERF,)),
    "erfc": Operation(_special("erfc"), None, ("-" + _ERF,)),
    "abs": Operation(np.abs, "fabs({0})", ("sign(a)",)),
    "sign": Operation(np.sign, "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0} + 0.0", ("0",)),
    "atan2": Operation(np.atan2, None, ("b/(a^2 + b^2)", "-a/(a^2 + b^2)")),
    "min": Operation(np.minimum, "({0} < {1}) | ({0} != {0}) ? {0} : {1}", ("a <= b", "a > b")),
    "max": Operation(np.maximum, "({0} > {1}) | ({0} != {0}) ? {0} : {1}", ("a >= b", "a < b")),
    "where": Operation(np.where, "{0} != 0 ? {1} : {2}", ("0", "a != 0", "a == 0")),
    "+": Operation(np.add, "{0} + {1}", ("1", "1")),
    "-": Operation(np.subtract, "{0} - {1}", ("1", "-1")),
    "*": Operation(np.multiply, "{0} * {1}", ("b", "a")),
    "/": Operation(np.divide, "{0} / {1}", ("1/b", "-a/b^2")),
    "^": Operation(np.power, None, ("b*a^(b - 1)", "a^b*log(a)")),
    "<": _test(np.less, "{0} < {1}"),
    "<=": _test(np.less_equal, "{0} <= {1}"),
    ">": _test(np.greater, "{0} > {1}"),
    ">=": _test(np.greater_equal, "{0} >= {1}"),
    "==": _test(np.equal, "{0} == {1}"),
    "!=": _test(np.not_equal, "{0} != {1}"),
    "and": _test(np.logical_and, "({0} != 0) & ({1} != 0)"),
    "or": _test(np.logical_or, "({0} != 0) | ({1} != 0)"),
    "not": _test(np.logical_not, "{0} == 0"),
}
