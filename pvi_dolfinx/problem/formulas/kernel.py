"""Formulas evaluated at many points: by numpy, or by C loops that give the same bits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from pvi_dolfinx.problem.formulas.expression import (
    AXES,
    OPERATIONS,
    Lookup,
    Node,
    Program,
    dependents,
    merged,
    ordered,
)
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.compiler import load

_CACHED = 1 << 14  # Temporaries for this many points stay in the processor's cache.
_MAX_OPERATIONS = 2_000  # More operations take the compiler too long.
_MAX_STAGES = 8  # Each stage repeats the arithmetic that it shares with earlier stages.
_FLAGS = ("-ffp-contract=off",)  # a fused multiply-add rounds once, where numpy rounds twice
_SIGNATURE = """void stage{number}(long n, long times, const double *{only} x,
  const double *{only} table, const double *{only} weights, double *{only} work,
  long stride, double *{only} sums{inputs})"""
# All times are taken on one stretch of points while that is in the cache.
_BODY = """ {{
  for (long first = 0; first < n; first += 128) {{
    long end = first + 128 < n ? first + 128 : n;
    {clear}
    for (long k = 0; k < times; k++) {{
      {constants}
#pragma omp simd
      for (long i = first; i < end; i++) {{
        {lines}
      }}
    }}
  }}
}}
"""


class Interpreter:
    """Evaluates Σₖ wₖ f(x, tₖ) for several formulas f with numpy. Missing variables are 0."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._roots = merged(roots)
        self._program = Program(self._roots)
        self._zeros = {name: 0.0 for root in roots for name in root.variables}

    def __call__(
        self, x: Array, inputs: Mapping[str, Array], times: Array, weights: Array
    ) -> Array:
        """Return a row for each formula, at points x of shape (n, d) with the other variables."""
        sums = np.zeros((len(self._roots), len(x)))
        for start in range(0, len(x), _CACHED):
            run = slice(start, start + _CACHED)
            variables = {name: values[run] for name, values in inputs.items()}
            variables.update(zip(AXES, x[run].T, strict=False), t=times[:, None])
            with np.errstate(all="ignore"):
                for j, values in enumerate(self._program(self._zeros | variables)):
                    for term in values * weights[:, None]:
                        sums[j, run] += term
        return sums


class Kernel:
    """Evaluates the sums of an `Interpreter` with compiled loops, and gives the same bits.

    C does the operations whose results IEEE 754 fixes. Between its *stages*, numpy does the others
    (`exp`, `^`, tables) in place, on rows of a work array. What depends on time alone is worked
    out beforehand.

    Args:
        roots: The formulas.
        dim: The number of coordinates.
        inputs: The names of the other variables that are given at each point.
    """

    def __init__(self, roots: Sequence[Node], dim: int, inputs: Sequence[str] = ()) -> None:
        self._roots = merged(roots)
        self._inputs = inputs
        tape = ordered(self._roots)
        self._names = {node: f"v{i}" for i, node in enumerate(tape)}
        self._leaves: dict[object, str] = {a: f"x[{dim} * i + {AXES.index(a)}]" for a in AXES[:dim]}
        self._leaves |= {name: f"input{j}[i]" for j, name in enumerate(inputs)}
        varying = dependents(tape, self._leaves.__contains__)
        self._timed = dependents(tape, lambda name: name == "t")

        needed = [*self._roots, *(a for node in tape if node in varying for a in node.args)]
        self._given = {
            n: j for j, n in enumerate(dict.fromkeys(n for n in needed if n not in varying))
        }
        self._uniform = Program(list(self._given))
        self._zeros = {name: 0.0 for root in roots for name in root.variables}

        depths = _depths([node for node in tape if node in varying])
        self._calls = [
            [node for node in depths if _is_numpy(node) and depths[node] == depth + 1]
            for depth in range(max(depths.values(), default=0))
        ]
        passed = [n for calls in self._calls for c in calls for n in (*c.args, c) if n in varying]
        self._rows = {node: row for row, node in enumerate(dict.fromkeys(passed))}

        numbers = range(len(self._calls) + 1)
        header = "".join(self._signature(number, "") + ";\n" for number in numbers)
        source = "".join(self._signature(k, "restrict") + self._body(k) for k in numbers)
        library = load(header, "#include <math.h>\n" + source, _FLAGS)
        self._stages = [getattr(library, f"stage{number}") for number in numbers]

    def __call__(
        self, x: Array, inputs: Mapping[str, Array], times: Array, weights: Array
    ) -> Array:
        uniform = self._uniform(self._zeros | {"t": times[:, None]})
        table = np.empty((len(times), len(uniform)))
        for j, values in enumerate(uniform):
            table[:, j : j + 1] = values
        shares = np.array(weights, np.float64)

        def call_numpy(node: Node, work: Array) -> None:
            def row(a: Node) -> Array:
                return work[self._rows[a], : len(times) if a in self._timed else 1]

            with np.errstate(all="ignore"):
                args = [uniform[self._given[a]] if a in self._given else row(a) for a in node.args]
                function = OPERATIONS[node.op].apply if isinstance(node.op, str) else None
                if isinstance(function, np.ufunc):
                    function(*args, out=row(node))
                else:
                    row(node)[:] = node.apply(*args)

        sums = np.empty((len(self._roots), len(x)))
        block = _CACHED // 2 if self._rows else max(len(x), 1)
        space = np.empty(len(self._rows) * len(times) * block)
        for start in range(0, len(x), block):
            run = slice(start, start + block)
            points = np.ascontiguousarray(x[run])
            columns = [np.ascontiguousarray(inputs[a][run], np.float64) for a in self._inputs]
            shape = (len(self._rows), len(times), len(points))
            work = space[: prod(shape)].reshape(shape)
            arrays = (points, table, shares, work, len(x), sums.ravel()[start:], *columns)
            for stage, calls in zip(self._stages, [*self._calls, []], strict=True):
                stage(len(points), len(times), *arrays)
                for node in calls:
                    call_numpy(node, work)
        return sums

    def _signature(self, number: int, only: str) -> str:
        inputs = "".join(f", const double *{only} input{j}" for j in range(len(self._inputs)))
        return _SIGNATURE.format(number=number, only=only, inputs=inputs)

    def _body(self, number: int) -> str:
        """Return the C code of a stage, which stores numpy's next arguments or sums results."""
        names = self._names
        if number < len(self._calls):
            passed = (a for node in self._calls[number] for a in node.args if a in self._rows)
            targets = [a for a in dict.fromkeys(passed) if not _is_numpy(a)]
            stores = [f"{self._slot(a, 'k')} = {names[a]};" for a in targets]
            clear = []
        else:
            targets = self._roots
            sums = [f"sums[{j} * stride + i]" for j in range(len(targets))]
            stores = [
                f"{s} += weights[k] * {names[a]};" for s, a in zip(sums, targets, strict=True)
            ]
            clear = [f"for (long i = first; i < end; i++) {s} = 0;" for s in sums]

        constants, lines = [], []
        for node in ordered(targets, lambda n: () if n in self._given or _is_numpy(n) else n.args):
            if node in self._given:
                entry = f"table[k * {len(self._given)} + {self._given[node]}]"
                constants.append(f"double {names[node]} = {entry};")
            else:
                lines.append(f"double {names[node]} = {self._code(node)};")
        return _BODY.format(
            clear=" ".join(clear), constants=" ".join(constants), lines="\n".join(lines + stores)
        )

    def _code(self, node: Node) -> str:
        if not node.args:
            return self._leaves[node.op]
        if _is_numpy(node):
            return self._slot(node, "k" if node in self._timed else "0")
        return str(OPERATIONS[str(node.op)].c).format(*(self._names[a] for a in node.args))

    def _slot(self, node: Node, time: str) -> str:
        return f"work[({self._rows[node]} * times + {time}) * n + i]"


def compilable(roots: Sequence[Node]) -> bool:
    """Return whether the formulas are small enough to be worth compiling."""
    tape = ordered(roots)
    return len(tape) < _MAX_OPERATIONS and max(_depths(tape).values()) < _MAX_STAGES


def _is_numpy(node: Node) -> bool:
    """Return whether the node is an operation that is left to numpy."""
    if isinstance(node.op, Lookup):
        return True
    return bool(node.args) and OPERATIONS[str(node.op)].c is None


def _depths(tape: Sequence[Node]) -> dict[Node, int]:
    """Count numpy's operations on the longest path to each node, the node included."""
    depths: dict[Node, int] = {}
    for node in tape:
        depths[node] = max((depths.get(a, 0) for a in node.args), default=0) + _is_numpy(node)
    return depths
