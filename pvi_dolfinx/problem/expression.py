"""Formulas as graphs of white-listed operations."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

VARIABLES = ("x", "y", "z", "t")


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A number (`op` is a float), a variable, or an operation on other nodes."""

    op: str | float
    args: tuple[Node, ...] = ()

    @cached_property
    def tape(self) -> list[Node]:
        """Every node that this one needs, once each, arguments first."""
        done: dict[Node, None] = {}
        stack = [self]
        while stack:
            waiting = [a for a in stack[-1].args if a not in done]
            stack += waiting
            if not waiting:
                done[stack.pop()] = None
        return list(done)

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(str(node.op) for node in self.tape if node.op in VARIABLES)

    @cached_property
    def _spent(self) -> list[set[Node]]:
        """For each node of the tape, the arguments that no later one needs."""
        last_use = {a: node for node in self.tape for a in node.args}
        return [{a for a in node.args if last_use[a] is node} for node in self.tape]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value, given those of the variables."""
        known: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node, spent in zip(self.tape, self._spent, strict=True):
                if isinstance(node.op, float):
                    known[node] = node.op
                elif node.args:
                    known[node] = OPERATIONS[node.op].apply(*(known[a] for a in node.args))
                else:
                    known[node] = values[node.op]
                for argument in spent:
                    del known[argument]
        return known[self]


def call(op: str, *args: Node | float) -> Node:
    """An operation, done at once if its arguments are numbers."""
    nodes = tuple(a if isinstance(a, Node) else Node(float(a)) for a in args)
    if all(isinstance(a.op, float) for a in nodes):
        with np.errstate(all="ignore"):
            return Node(float(OPERATIONS[op].apply(*(a.op for a in nodes))))
    if op == "^" and nodes[1].op in (1.0, 2.0, 3.0, 4.0):  # far quicker than a power
        square = Node("*", (nodes[0], nodes[0]))
        powers = (nodes[0], square, Node("*", (square, nodes[0])), Node("*", (square, square)))
        return powers[int(nodes[1].op) - 1]
    return Node(op, nodes)


class Operation(NamedTuple):
    """An operation in numpy and in C, and its derivative in each argument `a`, `b` as a formula."""

    apply: Callable[..., Any]
    c: str
    partials: tuple[str, ...]


def _special(name: str) -> Callable[..., Any]:
    def apply(a: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return apply


def _test(ufunc: np.ufunc, c: str) -> Operation:
    """A comparison gives 1 or 0, so that it can be multiplied and added like any number."""
    return Operation(lambda *args: ufunc(*args) * 1.0, f"({c}) ? 1.0 : 0.0", ("0",) * ufunc.nin)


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
    **{name: Operation(getattr(np, name), name + "({0})", (s,)) for name, s in _SLOPES.items()},
    "erf": Operation(_special("erf"), "erf({0})", (_ERF,)),
    "erfc": Operation(_special("erfc"), "erfc({0})", ("-" + _ERF,)),
    "abs": Operation(np.abs, "fabs({0})", ("sign(a)",)),
    "sign": Operation(np.sign, "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}", ("0",)),
    "atan2": Operation(np.atan2, "atan2({0}, {1})", ("b/(a^2 + b^2)", "-a/(a^2 + b^2)")),
    "min": Operation(np.minimum, "({0} < {1}) | ({0} != {0}) ? {0} : {1}", ("a <= b", "a > b")),
    "max": Operation(np.maximum, "({0} > {1}) | ({0} != {0}) ? {0} : {1}", ("a >= b", "a < b")),
    "where": Operation(np.where, "{0} != 0 ? {1} : {2}", ("0", "a != 0", "a == 0")),
    "+": Operation(np.add, "{0} + {1}", ("1", "1")),
    "-": Operation(np.subtract, "{0} - {1}", ("1", "-1")),
    "*": Operation(np.multiply, "{0} * {1}", ("b", "a")),
    "/": Operation(np.divide, "{0} / {1}", ("1/b", "-a/b^2")),
    "^": Operation(np.power, "pow({0}, {1})", ("b*a^(b - 1)", "a^b*log(a)")),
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
