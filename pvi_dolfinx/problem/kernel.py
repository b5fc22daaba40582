"""A formula compiled to one C loop, for data that are evaluated at many points on every step."""

import ctypes

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.compiler import library
from pvi_dolfinx.problem.expression import OPERATIONS, Node

_LOOP = """#include <math.h>
void add(long n, const double *restrict x, const double *restrict given, double weight,
         double *restrict sum) {{
  {constants}
#pragma omp simd
  for (long i = 0; i < n; i++) {{
    {body}
    sum[i] += weight * v{result};
  }}
}}
"""


class Kernel:
    """What depends on time alone is computed outside the loop, and given to it."""

    def __init__(self, root: Node, dim: int) -> None:
        index = {node: i for i, node in enumerate(root.tape)}
        lines: dict[Node, str] = {}
        for node in root.tape:
            if node.op in ("x", "y", "z")[:dim]:
                lines[node] = f"x[{dim} * i + {'xyz'.index(str(node.op))}]"
            elif any(a in lines for a in node.args):
                lines[node] = OPERATIONS[str(node.op)].c.format(
                    *(f"v{index[a]}" for a in node.args)
                )
        needed = dict.fromkeys([root, *(a for node in lines for a in node.args)])
        self._given = [node for node in needed if node not in lines]
        source = _LOOP.format(
            constants=" ".join(
                f"double v{index[n]} = given[{k}];" for k, n in enumerate(self._given)
            ),
            body="\n    ".join(f"double v{index[n]} = {code};" for n, code in lines.items()),
            result=index[root],
        )
        self._add = library(source).add
        pointer = ctypes.c_void_p
        self._add.argtypes = [ctypes.c_long, pointer, pointer, ctypes.c_double, pointer]

    def __call__(self, x: Array, times: Array, weights: Array) -> Array:
        """The weighted sum over the times of the values at the points `x`, of shape (n, d)."""
        x, result = np.ascontiguousarray(x), np.zeros(len(x))
        given = np.empty((len(times), len(self._given)))
        for k, node in enumerate(self._given):
            given[:, k] = node({"t": times, "y": 0.0, "z": 0.0})
        for row, weight in zip(given, weights, strict=True):
            self._add(len(x), x.ctypes.data, row.ctypes.data, weight, result.ctypes.data)
        return result
