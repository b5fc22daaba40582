"""Parses text into a graph of operations, and differentiates it. Nothing is passed to `eval`."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, NoReturn

from pvi_dolfinx.exceptions import InputError, PviWarning, naming, unknown
from pvi_dolfinx.problem.formulas.expression import (
    CHAIN,
    OPERATIONS,
    STATE,
    VARIABLES,
    Lookup,
    Node,
    call,
    ordered,
)

# Limits that bound the parser's time and recursion on any input.
MAX_LENGTH = 10_000
MAX_DEPTH = 100
MAX_DEFINITIONS = 1_000
PASTED = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "π": "pi", "²": "^2", "³": "^3"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
)
BUILT_IN = {name: Node(name) for name in VARIABLES} | {"pi": Node(math.pi), "inf": Node(math.inf)}

_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|\*\*|[<>=!]=|\S"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8} | dict.fromkeys(
    _COMPARISONS, 4
)
_ALIASES = {"**": "^", "ln": "log", "minimum": "min", "maximum": "max"} | {
    "arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}
_FUNCTIONS = [name for name in OPERATIONS if name not in (*_BINDING, "not", CHAIN)]
_COMMA = "If that is a decimal comma, write a point: 0.5, not 0,5."


class _Token(NamedTuple):
    kind: str | None
    text: str
    start: int

    @property
    def op(self) -> str:
        return _ALIASES.get(self.text.lower(), self.text.lower())


def parse(text: str, names: Mapping[str, Node] = BUILT_IN) -> Node:
    """Return the graph of a formula in the given names.

    A name may be written in another letter case, which draws a warning unless it is built in.
    `u`, `ux`, `uy` and `uz` are the unknown and its gradient, unless `names` hides them.
    """
    return _FormulaParser(text, names).formula()


def define(definitions: Mapping[str, str | float], base: Mapping[str, Node]) -> dict[str, Node]:
    """Return `base` and the defined names, which may use one another in any order."""
    if len(definitions) > MAX_DEFINITIONS:
        raise InputError(f"define: more than {MAX_DEFINITIONS} names. Use a Python function.")
    texts = {str(name): str(text) for name, text in definitions.items()}
    for name in texts:
        if not name.isidentifier() or name in BUILT_IN or name in OPERATIONS:
            raise InputError(f"define: '{name}' is reserved or is not a name. Choose another.")
    everything = {**base, **texts}
    needs = {
        name: {
            _spelling(w, everything)
            for w in set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()", text))
        }
        for name, text in texts.items()
    }
    try:
        order = [name for name in TopologicalSorter(needs).static_order() if name in texts]
    except CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise InputError(f"define: the definitions form a cycle, {cycle}. Break it.") from None
    names = dict(base) | dict.fromkeys(texts, Node(math.nan))
    for name in order:
        with naming(f"define.{name}"):
            node = parse(texts[name], names)
        names[name] = Node(node.op, written=node) if isinstance(node.op, float) else node
    return names


def is_reserved(name: str) -> bool:
    """Return whether a table or a field cannot have this name."""
    called = _ALIASES.get(name.lower(), name.lower())
    return not name.isidentifier() or name in BUILT_IN or called in OPERATIONS


def derivative(root: Node, variable: str | Node) -> Node:
    """Return the partial derivative in a variable, or in the node of a constant of `define`.

    Where the formula branches, the branch taken is differentiated. The result is finite everywhere:
    an infinite term of the chain rule, such as the slope of u^½ at 0, counts as 0.
    """

    def needs(node: Node) -> tuple[Node, ...]:
        return (node.written,) if node.written and isinstance(variable, Node) else node.args

    slopes: dict[Node, Node] = {}
    for node in ordered([root], needs):
        if node is variable or node.op == variable:
            slopes[node] = Node(1.0)
        elif node.written and isinstance(variable, Node):
            slopes[node] = slopes[node.written]
        else:
            slopes[node] = _chain_rule(node, [slopes[a] for a in node.args])
    return slopes[root]


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    """Return Σᵢ ∂ᵢf(a) aᵢ′ for the node f(a), given the slopes aᵢ′ of its arguments."""
    if node.op == "where" and any(slope.op != 0.0 for slope in slopes[1:]):
        return call("where", node.args[0], *slopes[1:])
    result = Node(0.0)
    for i, slope in enumerate(slopes):
        if slope.op == 0.0:
            continue
        if isinstance(node.op, Lookup):
            partial = call(node.op.partial(i), *node.args)
        else:
            text = OPERATIONS[str(node.op)].partials[i]
            partial = parse(text, dict(zip("ab", node.args, strict=False)))
        if partial.op != 0.0:
            term = slope if partial.op == 1.0 else call(CHAIN, partial, slope)
            result = term if result.op == 0.0 else call("+", result, term)
    return result


def _spelling(word: str, names: Mapping[str, object]) -> str | None:
    """Return the name that `word` means. T is never taken for t, as it may be the final time."""
    if word in names:
        return word
    alike = [name for name in names if name.casefold() == word.casefold() and name != "t"]
    return alike[0] if len(alike) == 1 else None


def _warn_of_case(written: str, name: str) -> None:
    """Warn of a name in another case, since u and U, or r and R, often mean different things."""
    message = f"'{written}' in a formula is taken for '{name}', which differs only in case."
    remedy = f"Write {name} if that is meant, or else define {written} too."
    if written in STATE:
        remedy = f"It is not the unknown {written}. Write {name}, or give {name} another name."
    warnings.warn(f"{message} {remedy}", PviWarning, stacklevel=2)


class _FormulaParser:
    """A parser by precedence climbing, with Python's precedence of operators."""

    def __init__(self, text: str, names: Mapping[str, Node]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have {MAX_LENGTH} characters. Name parts in [define].")
        self.text = text.translate(PASTED)
        self.names = names
        self.depth = 0
        tokens = [_Token(m.lastgroup, m[0], m.start()) for m in _TOKEN.finditer(self.text)]
        self.tokens = [_Token(None, "", len(self.text)), *reversed(tokens)]

    def formula(self) -> Node:
        node = self.expression(0)
        self.expect("")
        return node

    def expression(self, binding: int) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(self.tokens[-1], f"nested over {MAX_DEPTH} deep. Name parts in [define].")
        left = self.operand()
        compared = None  # the right side of the comparison just before
        while _BINDING.get(op := self.tokens[-1].op, 0) > binding:
            self.tokens.pop()
            right = self.expression(6 if op == "^" else _BINDING[op])
            if op in _COMPARISONS and compared is not None:  # a < b < c
                left = call("and", left, call(op, compared, right))
            else:
                left = call(op, left, right)
            compared = right if op in _COMPARISONS else None
        self.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.tokens.pop()
        if token.kind == "number":
            return Node(float(token.op.replace("d", "e")))
        if token.op in ("+", "-"):
            return call("*", float(token.op + "1"), self.expression(6))
        if token.op == "not":
            return call("not", self.expression(3))
        if token.op == "(":
            node = self.expression(0)
            self.expect(")")
            return node
        if token.kind != "name":
            found = f"'{token.text}'" if token.text else "the end"
            self.fail(token, f"found {found}. Put a number, a name or '(' there.")
        name = _spelling(token.text, self.names)
        if self.tokens[-1].text == "(" and (name is None or token.op in _FUNCTIONS):
            return self.function(token)
        if name is None and token.text in STATE:
            return Node(token.text)
        if name is None and token.text.lower() in STATE:
            lower = token.text.lower()
            remedy = f"Write {lower} for the unknown, or give {token.text} in [define]."
            self.fail(token, f"unknown name '{token.text}'. {remedy}")
        if name is None and token.text == "T":
            self.fail(token, "'T' is ambiguous. Write t for the time, or give T in [define].")
        if name is None:
            self.fail(token, str(unknown("name", token.text, self.names)))
        if name != token.text and name not in BUILT_IN:
            _warn_of_case(token.text, name)
        node = self.names[name]
        if isinstance(node.op, Lookup) and not node.args:
            return self.lookup(token, node.op)
        return node

    def lookup(self, token: _Token, table: Lookup) -> Node:
        usage = f"the table {token.text} takes {table.arity} argument(s)"
        if self.tokens[-1].text != "(":
            example = ", ".join(VARIABLES[: table.arity])
            self.fail(token, f"{usage}. Call it, as in {token.text}({example}).")
        args, _ = self.arguments()
        if len(args) != table.arity:
            self.fail(token, f"{usage}, one for each column but the last, not {len(args)}.")
        return call(table, *args)

    def function(self, token: _Token) -> Node:
        if token.op not in _FUNCTIONS:
            tables = [name for name, node in self.names.items() if isinstance(node.op, Lookup)]
            self.fail(token, str(unknown("function", token.text, _FUNCTIONS + tables)))
        args, doubtful = self.arguments()
        count = len(OPERATIONS[token.op].partials)
        if token.op in ("min", "max") and len(args) > count:
            if doubtful:
                self.fail(token, f"a comma between digits is ambiguous. {_COMMA} Else add a space.")
            return reduce(lambda a, b: call(token.op, a, b), args)
        if len(args) != count:
            remedy = _COMMA if doubtful else "Correct the call."
            self.fail(token, f"{token.op} takes {count} argument(s), not {len(args)}. {remedy}")
        return call(token.op, *args)

    def arguments(self) -> tuple[list[Node], bool]:
        """Return the arguments in brackets, and whether a comma could be a decimal comma."""
        self.tokens.pop()
        args = [self.expression(0)]
        doubtful = False
        while self.tokens[-1].text == ",":
            comma = self.tokens.pop().start
            whole_before = re.search(r"(?<![\w.])\d+$", self.text[max(comma - 30, 0) : comma])
            whole_after = re.match(r"\d+(?![\d.])", self.text[comma + 1 : comma + 30])
            doubtful |= bool(whole_before and whole_after)
            args.append(self.expression(0))
        self.expect(")")
        return args, doubtful

    def expect(self, text: str) -> None:
        token = self.tokens.pop()
        if token.text == ",":
            self.fail(token, f"unexpected ','. {_COMMA}")
        if token.text != text:
            remedy = "Put an operator such as * before it, or remove it."
            complaint = f"unexpected '{token.text}'. {remedy}"
            self.fail(token, complaint if token.text else "a '(' is still open. Add ')'.")

    def fail(self, token: _Token, complaint: str) -> NoReturn:
        shown = self.text if len(self.text) < 80 else self.text[max(token.start - 30, 0) :][:60]
        raise InputError(f'at position {token.start + 1} of "{shown}": {complaint}')
