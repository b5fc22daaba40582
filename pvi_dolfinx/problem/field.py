"""A named datum, whose values are checked; and regions, named by tag or by condition."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from pvi_dolfinx.arrays import Array, inverse
from pvi_dolfinx.exceptions import InputError, naming, place
from pvi_dolfinx.mesh.distributed import Mesh, matching
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.parallel import collective, total
from pvi_dolfinx.problem.data import ByTag, Datum, Formula, Stack, UserFunction
from pvi_dolfinx.problem.expression import Node
from pvi_dolfinx.problem.formula import BUILT_IN, parse
from pvi_dolfinx.problem.ufl_data import UflDatum
from pvi_dolfinx.stack import ufl

Kind = Literal["scalar", "lower bound", "upper bound", "vector", "tensor"]
_HUGE = 1e100
NO_BOUND = {"lower bound": -np.inf, "upper bound": np.inf}


class Field:
    """A datum with the name that messages give it.

    Values have shape (n,), or (n, d) for a vector; a tensor has (n,) or (n, d, d). A bound may
    be infinite on the side where that means no bound. Evaluation is collective.
    """

    def __init__(
        self, name: str, value: Any, kind: Kind = "scalar", names: Mapping[str, Node] = BUILT_IN
    ) -> None:
        self.name, self.kind = name, kind
        if kind in NO_BOUND and isinstance(value, Mapping):
            value = {"default": NO_BOUND[kind], **value}
        with naming(name):
            self.datum = as_datum(value, names)

    def __call__(self, points: Points, t: float) -> Array:
        return self._checked(lambda: self.datum(points, t), points, t)

    def mean(self, points: Points, times: Array, weights: Array) -> Array:
        """The weighted mean over the times."""
        try:
            return self._checked(lambda: self.datum.mean(points, times, weights), points, times[0])
        except InputError:
            for t in times:  # name the very time
                self(points, t)
            raise

    def stream(
        self, points: Points, cuts: Array, times: Array, weights: Array,
        take: Callable[[int, Array], None],
    ) -> None:  # fmt: skip
        """Hand a scalar's `mean` to `take` in numbered runs, which `cuts` divide the points into.

        A formula's values then never leave the cache. `take` must not communicate.
        """
        if not isinstance(self.datum, Formula):
            for k, values in enumerate(np.split(self.mean(points, times, weights), cuts)):
                take(k, values)
            return
        suspect = False
        with naming(self.name), collective(points.mesh.comm), np.errstate(all="ignore"):
            mean = self.datum.sampler(points, times, weights)
            for k, x in enumerate(np.split(points.x, cuts)):
                take(k, values := mean(x))
                suspect |= not abs(values.sum()) < _HUGE
        if total(points.mesh.comm, suspect):
            self.mean(points, times, weights)  # names the fault

    def stamp(self, t: float) -> Hashable:
        return self.datum.stamp(t)

    def gradient(self, dim: int) -> Field:
        with naming(self.name):
            slopes = Stack([self.datum.derivative(axis) for axis in range(dim)])
        return Field(f"the gradient of {self.name}", slopes, "vector")

    def _checked(self, evaluate: Callable[[], Array], points: Points, t: float) -> Array:
        with naming(self.name):
            raw = evaluate()
            with collective(points.mesh.comm), np.errstate(all="ignore"):
                values = self._shaped(raw, points.mesh.dim)
                if not abs(values.sum()) < _HUGE:
                    bad = ~(abs(values) < _HUGE) & ~(values * NO_BOUND.get(self.kind, np.nan) > 0)
                    _refuse(bad, values, points, t, "is not finite, or is huge", "Mend it there.")
                if self.kind == "tensor":
                    _check_tensor(values, points, t)
        return values

    def _shaped(self, values: Array, d: int) -> Array:
        n, shape = len(values), values.shape[1:]
        if self.kind == "vector":
            if n == 0 or (d == 1 and shape == ()):
                return values.reshape(n, d)
            if shape == (d,) or (shape == (3,) and not values[:, d:].any()):
                return values[:, :d]
        elif n == 0 or values.size == n:
            return values.reshape(n)
        elif self.kind == "tensor" and shape in ((d, d), (d * d,)):
            return values.reshape(n, d, d)
        wanted = {"vector": f"{d} components", "tensor": f"a scalar or a {d}×{d} matrix"}
        raise InputError(
            f"it has shape {shape}, but the mesh is {d}D. Give {wanted.get(self.kind, 'a scalar')}."
        )


def as_datum(value: Any, names: Mapping[str, Node]) -> Datum:
    if isinstance(value, Field):
        return value.datum
    if isinstance(value, Datum):
        return value
    if isinstance(value, ufl.core.expr.Expr):
        return UflDatum(value)
    if isinstance(value, np.ndarray) and value.size <= 9:
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, bool):
        return Formula(Node(float(value)))
    if isinstance(value, str):
        return Formula(parse(value, names))
    if isinstance(value, list | tuple) and 0 < len(value) <= 9:
        return Stack([as_datum(entry, names) for entry in value])
    if isinstance(value, Mapping) and value:
        return ByTag({tag: as_datum(entry, names) for tag, entry in value.items()})
    if callable(value):
        return UserFunction(value)
    raise InputError(
        f"{value!r:.60} is not a datum. Give a number, a formula, a table by tag, a callable, or a "
        "DOLFINx Function, Constant or UFL expression."
    )


def _refuse(bad: Array, values: Array, points: Points, t: float, fault: str, mend: str) -> None:
    if bad.any():
        i = np.unravel_index(bad.argmax(), bad.shape)[0]
        value = str(values[i].tolist()).replace("nan", "NaN")
        raise InputError(
            f"the value {value} at x = {place(points.x[i])}, t = {t:g} {fault}. {mend}"
        )


def _check_tensor(values: Array, points: Points, t: float) -> None:
    fault = "is not symmetric positive definite"
    if values.ndim == 1:
        _refuse(values < 1 / _HUGE, values, points, t, fault, "Make it positive.")
        return
    unit = values / abs(values).max(axis=(1, 2), keepdims=True)
    _refuse(abs(unit - unit.swapaxes(1, 2)) > 1e-10, values, points, t, fault, "Make it symmetric.")
    for k in range(1, values.shape[1] + 1):
        bad = ~(inverse(unit[:, :k, :k])[1] > 0)
        _refuse(bad, values, points, t, fault, "Make all its eigenvalues positive.")


class Region:
    """A tag, a list of tags, or a condition on x given as any datum."""

    def __init__(self, name: str, where: Any, names: Mapping[str, Node] = BUILT_IN) -> None:
        self.name, self.where, self.names = name, where, names

    def on_boundary(self, centres: Points) -> Array:
        """Which of the boundary faces with these centres it holds. Collective."""
        mesh = centres.mesh
        tags = self._tags(mesh.polytopes.face_groups)
        if tags is None:
            return self._condition(self.where)(centres, 0.0) != 0
        with naming(self.name):
            faces = np.any([mesh.tagged_faces(tag) for tag in tags], axis=0)
        return faces[mesh.polytopes.cells.values[centres.cones]]

    def indicator(self, mesh: Mesh) -> Field:
        """A field that is not zero in the region."""
        tags = self._tags(mesh.polytopes.cell_groups)
        value = self.where if tags is None else {**dict.fromkeys(tags, 1), "default": 0}
        return self._condition(value)

    def _condition(self, value: Any) -> Field:
        field = Field(self.name, value, names=self.names)
        if field.stamp(0.0) != field.stamp(1.0):
            raise InputError(
                f"{self.name}: a region cannot depend on t. Move a bound with a datum such as "
                '"where(x < t, 0, -inf)" instead.'
            )
        return field

    def _tags(self, groups: Any) -> list[Any] | None:
        where = self.where
        if isinstance(where, list | tuple | Real):
            tags = list(where) if isinstance(where, list | tuple) else [where]
            if not tags or not all(isinstance(tag, str | Integral) for tag in tags):
                raise InputError(
                    f"{self.name}: {where!r:.60} is no tag. Give names or whole numbers."
                )
            return tags
        if isinstance(where, str):
            word = re.fullmatch(r"\w[\w -]*", where.strip()) and where.strip() not in self.names
            return [where.strip()] if word or matching(groups, where.strip()) else None
        return None
