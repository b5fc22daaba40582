"""Numbers and formulas as data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property, reduce

import numpy as np

from pvi_dolfinx.exceptions import InputError, StateError, place
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.problem.data.datum import Datum, Difference, PointState
from pvi_dolfinx.problem.data.mesh_data import MeshArray
from pvi_dolfinx.problem.formulas.expression import ARRAY, AXES, GRADIENT, STATE, Lookup, Node, call
from pvi_dolfinx.problem.formulas.intervals import coordinates, enclose
from pvi_dolfinx.problem.formulas.kernel import Interpreter, Kernel, compilable
from pvi_dolfinx.problem.formulas.parser import derivative
from pvi_dolfinx.problem.formulas.timeline import Timeline, of_formula
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, total

_COMPILE_FROM = 10_000  # For fewer points, numpy is quicker than calling the compiler.


class Formula(Datum):
    """A formula in x, t, u, its gradient, tables and the mesh's arrays."""

    def __init__(self, root: Node) -> None:
        self.root = root
        variables = root.variables
        self.constant = variables <= {"t"}
        self.timed = "t" in variables
        self.nonlinear = not variables.isdisjoint(STATE)
        self.uses_gradient = not variables.isdisjoint(GRADIENT)
        self.lookups = [node for node in root.tape if isinstance(node.op, Lookup)]
        arrays = sorted(name for name in variables if name.startswith(ARRAY))
        self._arrays = {name: MeshArray(name.removeprefix(ARRAY)) for name in arrays}
        self.pointwise = not self._arrays
        repeated = self.nonlinear or (self.timed and not self.constant)
        self._compilable = repeated and compilable([root])
        self._evaluators: dict[object, Interpreter | Kernel] = {}

    def __call__(self, points: Points, t: float, state: PointState | None = None) -> Array:
        return self._rows(points, np.array([t]), np.ones(1), state)[0]

    def mean(self, points: Points, times: Array, weights: Array) -> Array:
        return self._rows(points, times, weights)[0]

    def series(
        self, points: Points, times: Sequence[float], state: PointState | None = None
    ) -> Array:
        """Return the values at each time. At a few points, one numpy call takes all the times."""
        is_plain = not (self.nonlinear or self.lookups or self._arrays)
        if not is_plain or total(points.mesh.comm, len(points)) >= _COMPILE_FROM:
            return super().series(points, times, state)
        axes = dict.fromkeys(AXES, 0.0) | dict(zip(AXES, points.x.T, strict=False))
        values = self.root({**axes, "t": np.array(times)[:, None]})
        return np.broadcast_to(values, (len(times), len(points))).astype(np.float64)

    def linearised(self, points: Points, t: float, state: PointState) -> list[Array]:
        if not self.nonlinear:
            return super().linearised(points, t, state)
        return list(self._rows(points, np.array([t]), np.ones(1), state, len(state.columns)))

    def derivative(self, axis: int) -> Datum:
        if self._arrays:
            return Difference(self, axis)
        return Formula(derivative(self.root, AXES[axis]))

    def timeline(self, end: float, box: Array) -> Timeline:
        return of_formula(self.root, end, box) if self.timed else Timeline()

    def ignored(self, mesh: Mesh) -> Iterator[str]:
        """Yield a message for a likely mistake with an axis that the mesh lacks, and which is 0."""
        used = self.root.variables
        for names in (AXES, GRADIENT):
            absent = sorted(used.intersection(names[mesh.dim :]))
            if absent and (not used.issuperset(names[: mesh.dim]) or self._vanishes(mesh)):
                yield (
                    f"{absent[0]} is 0 everywhere, as the mesh is {mesh.dim}D. "
                    f"Write the formula in {' and '.join(names[: mesh.dim])}."
                )

    def singular_parts(self) -> Sequence[Datum]:
        return self._singular_parts

    @cached_property
    def _singular_parts(self) -> list[Datum]:
        """The operations that can have a pole in u, each alone so that no other term hides it."""
        parts = []
        for node in self.root.tape:
            if node.op == "/" and "u" in node.args[1].variables:
                parts.append(call("/", 1.0, node.args[1]))
            elif node.op in ("tan", "^") and "u" in node.args[0].variables:
                exponent = node.args[-1].op
                if not (isinstance(exponent, float) and exponent >= 0):
                    parts.append(node)
        return [Formula(part) for part in parts]

    def _vanishes(self, mesh: Mesh) -> bool:
        return not np.any(enclose(self.root.tape, coordinates(*mesh.box))[self.root])

    def _rows(
        self,
        points: Points,
        times: Array,
        weights: Array,
        state: PointState | None = None,
        slopes: int = 0,
    ) -> Array:
        inputs = {name: array(points, times[0]) for name, array in self._arrays.items()}
        if state is not None and self.nonlinear:
            inputs.update(zip(STATE, state.columns, strict=False))
        may_fail = self._compilable or self.lookups or self._arrays
        with collective(points.mesh.comm) if may_fail else nullcontext():
            for name, values in inputs.items():
                if values.ndim > 1:
                    raise InputError(
                        f"the mesh's {name} has shape {values.shape[1:]}, but formulas take "
                        "scalars. Give its name alone as the datum."
                    )
            rule = (times, weights) if self.timed else (times[:1], np.ones(1))
            rows = self._evaluator(points, tuple(inputs), slopes)(points.x, inputs, *rule)
            if self.lookups and (state is None or state.strict) and np.isnan(rows[0]).any():
                i = np.isnan(rows[0]).argmax()
                there = {name: values[i] for name, values in inputs.items()}
                for t in times:
                    self._refuse_outside(points.x[i], t, there)
        return rows

    def _evaluator(
        self, points: Points, inputs: tuple[str, ...], slopes: int
    ) -> Interpreter | Kernel:
        """Return the evaluator of the formula and its first `slopes` derivatives in the state."""
        compiled = self._compilable and len(points) >= _COMPILE_FROM
        key = (slopes, points.mesh.dim, inputs) if compiled else slopes
        if key not in self._evaluators:
            roots = [self._strict, *(derivative(self.root, name) for name in STATE[:slopes])]
            if compiled:
                with suppress(InputError):  # with no compiler, numpy gives the same values
                    self._evaluators[key] = Kernel(roots, points.mesh.dim, inputs)
            if key not in self._evaluators:
                self._evaluators[key] = Interpreter(roots)
        return self._evaluators[key]

    @cached_property
    def _strict(self) -> Node:
        """The formula, made NaN wherever it needs a value from outside a table.

        Otherwise a comparison would hide the table's NaN. An untaken branch needs no values.
        """
        outside: dict[Node, Node] = {}
        never = Node(0.0)
        for node in self.root.tape if self.lookups else ():
            faults = [outside.get(a, never) for a in node.args]
            if isinstance(node.op, Lookup):
                faults.append(call("!=", node, node))
            elif all(fault is never for fault in faults):
                continue
            elif node.op == "where":
                faults[1:] = [call("where", node.args[0], *faults[1:])]
            elif node.op in ("and", "or"):
                branches = (faults[1], never) if node.op == "and" else (never, faults[1])
                faults[1] = call("where", node.args[0], *branches)
            outside[node] = reduce(lambda a, b: call("or", a, b), faults)
        return call("where", outside[self.root], math.nan, self.root) if outside else self.root

    def _refuse_outside(self, x: Array, t: float, inputs: Mapping[str, float]) -> None:
        values = dict.fromkeys(self.root.variables, 0.0) | {"t": t, **inputs}
        values.update(zip(AXES, x, strict=False))
        for node in self.lookups:
            arguments = [float(a(values)) for a in node.args]
            if isinstance(node.op, Lookup) and np.isnan(node(values)) > np.isnan(arguments).any():
                kind = InputError if node.variables.isdisjoint(STATE) else StateError
                state = f", u = {inputs['u']:g}" if "u" in inputs else ""
                raise kind(
                    f"{node.op.name}{place(arguments)}, needed at x = {place(x)}, t = {t:g}"
                    f"{state}, is outside the table, which covers {node.op.extent()}. Extend it, "
                    "or keep the arguments inside it with min, max or where."
                )
