"""Bounds and the values of events, at the unknowns of a DOLFINx space. All is collective."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cache, partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from pvi_dolfinx.exceptions import InputError, naming, place
from pvi_dolfinx.models.form import expressions
from pvi_dolfinx.models.form.space import (
    Component,
    FormSpace,
    SubSpacePath,
    components_of,
    entries_of,
)
from pvi_dolfinx.problem.formulas.expression import VARIABLES, Node
from pvi_dolfinx.problem.formulas.parser import parse
from pvi_dolfinx.stack import dolfinx, ufl
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import user_code
from pvi_dolfinx.support.communicators import collective

_HUGE = 1e300  # Beyond this a value is infinite, as PETSc.INFINITY is meant to be.

Reader = Callable[[float, Array], Array]  # from t and u to the values of a component's unknowns


class NodalValues:
    """A datum for some components of a space, evaluated at their unknowns.

    Args:
        name: The argument that gave it.
        given: The datum, in any of the forms that a bound of a FormProblem may have.
        space: The space.
        t: The Constant that stands for the time, if there is one.
        choose: Picks among the values that the cells round an unknown give it.

    Attributes:
        expressions: The UFL expressions in the datum, Functions and Constants among them.
        formulas: The formulas in it that were given as text.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        space: FormSpace,
        t: dolfinx.fem.Constant | None,
        choose: np.ufunc = np.maximum,
    ) -> None:
        self.name = name
        self.expressions: list[Expr] = []
        self.formulas: list[Node] = []
        self._space, self._t, self._choose = space, t, choose
        self._readers: list[tuple[Array, Reader]] = []
        self._add(name, given, ())
        self.inputs = expressions.inputs_of(self.expressions)
        self._is_timed = any("t" in formula.variables for formula in self.formulas)

    def stamp(self, t: float) -> Hashable:
        """Return a key that changes whenever the values may."""
        return expressions.stamp(self.inputs), t if self._is_timed else None

    def __call__(self, t: float, others: Array) -> Array:
        """Return the values. The components that the datum leaves out keep those in `others`."""
        expressions.update_ghosts(self.inputs)
        result = others.copy()
        for unknowns, read in self._readers:
            result[unknowns] = read(t, others)
        result[abs(result) >= _HUGE] *= np.inf
        result = self._space.layout.forward(result)
        x = self._space.x
        with collective(self._space.comm):
            if (undefined := np.isnan(result)).any():
                raise InputError(
                    f"{self.name}: its value at x = {place(x[undefined.argmax()])}, t = {t:g} is "
                    "NaN. Give a number there, or ±inf for no bound."
                )
        return result

    def _add(self, name: str, given: Any, path: SubSpacePath) -> None:
        """Take the datum for the sub-space at this path."""
        parts = [each for each in self._space.components if each.path[: len(path)] == path]
        if not parts:
            raise InputError(f"{name}: the space of u has no such sub-space. Count them from 0.")
        if isinstance(given, Mapping):
            for key, entry in given.items():
                indices = key if isinstance(key, tuple) else (key,)
                if not all(isinstance(index, Integral) for index in indices):
                    raise InputError(f"{name}: the key {key!r} is no sub-space. Give its index.")
                self._add(f"{name}[{key}]", entry, (*path, *map(int, indices)))
        elif given is not None:
            with naming(name):
                for part, reader in zip(parts, self._readers_of(given, parts), strict=True):
                    self._readers.append((self._unknowns(part), reader))

    def _readers_of(self, given: Any, parts: list[Component]) -> list[Reader]:
        if isinstance(given, Expr):
            self.expressions.append(given)
        if isinstance(given, dolfinx.fem.Function) and (twins := self._twins(given, parts)):
            return [self._copier(given, *pair) for pair in zip(parts, twins, strict=True)]
        if isinstance(given, Real) and not isinstance(given, bool):
            return [lambda t, u: np.array(float(given))] * len(parts)
        for part in parts:
            if not part.is_nodal:
                raise not_nodal(part)
        if isinstance(given, str):
            formula = parse(given)
            if not formula.variables <= {*VARIABLES, "u"}:
                raise InputError("a formula may use x, y, z and t here. Give a UFL expression.")
            self.formulas.append(formula)
            return [partial(self._formula, formula, self._unknowns(part)) for part in parts]
        if isinstance(given, Expr):
            entries = entries_of(given)
            if len(entries) not in (1, len(parts)):
                raise InputError(
                    f"it has {len(entries)} components, but its space has {len(parts)}. Give as "
                    "many, or a dictionary by sub-space index."
                )
            entries *= len(parts) // len(entries)
            return [self._interpolator(*pair) for pair in zip(entries, parts, strict=True)]
        if callable(given):
            return [partial(self._called, given, parts, row) for row in range(len(parts))]
        raise InputError(
            f"{given!r:.60} will not do. Give a number, a Function, a UFL expression, or a "
            "dictionary of these by sub-space index."
        )

    def _unknowns(self, part: Component) -> Array:
        return np.flatnonzero(self._space.labels == self._space.components.index(part))

    def _twins(self, function: dolfinx.fem.Function, parts: list[Component]) -> list[Component]:
        """Return the components of a Function, if their elements are those of the given ones."""
        V = function.function_space
        if V.mesh.ufl_domain() != self._space.mesh.ufl_domain():
            raise InputError("it is on another mesh than u. Interpolate it onto the mesh of u.")
        twins = list(components_of(V))
        twins *= len(parts) if len(twins) == 1 else 1
        elements = [[each.space.ufl_element() for each in side] for side in (parts, twins)]
        return twins if elements[0] == elements[1] else []

    def _copier(self, function: dolfinx.fem.Function, part: Component, twin: Component) -> Reader:
        """Return a reader that copies the unknowns, since interpolation would turn ∞ into NaN."""
        sources = np.zeros(self._space.layout.size, dtype=np.int32)
        sources[part.cell_dofs] = twin.cell_dofs
        sources = sources[self._unknowns(part)]
        return lambda t, u: function.x.array[sources]

    def _formula(self, formula: Node, unknowns: Array, t: float, u: Array) -> Array:
        return expressions.evaluated(formula, self._space.x[unknowns], t=t, u=u[unknowns])

    def _called(self, f: Any, parts: list[Component], row: int, t: float, u: Array) -> Array:
        x = self._space.x[self._unknowns(parts[row])]
        with user_code(self._space.comm):
            values = np.asarray(f(np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).T), dtype=np.float64)
            return np.broadcast_to(values, (len(parts), len(x)))[row]

    def _interpolator(self, expression: Expr, part: Component) -> Reader:
        """Return a reader for a scalar UFL expression. A formula needs no compiler and no cells."""
        space, unknowns = self._space, self._unknowns(part)

        @cache
        def compiled() -> dolfinx.fem.Expression:
            finite = {ufl.as_ufl(sign * np.inf): ufl.as_ufl(sign * _HUGE) for sign in (1, -1)}
            points = part.space.element.interpolation_points
            return dolfinx.fem.Expression(ufl.replace(expression, finite), points, comm=space.comm)

        def read(t: float, u: Array) -> Array:
            if formula := expressions.formulas([expression], self._t).get(expression):
                return self._formula(formula, unknowns, t if self._t is None else float(self._t), u)
            by_cell = compiled().eval(space.mesh, np.arange(len(part.cell_dofs), dtype=np.int32))
            result = np.full(space.layout.size, -self._choose(-np.inf, np.inf))
            with np.errstate(invalid="ignore"):
                self._choose.at(result, part.cell_dofs.ravel(), by_cell.ravel())
                return space.layout.combine(result, self._choose)[unknowns]

        return read


def not_nodal(component: Component) -> InputError:
    """Return the error that refuses a bound or a value for this component."""
    name = "".join(f".sub({index})" for index in component.path)
    return InputError(
        f"the unknowns of V{name}, in the element {component.space.ufl_element().family_name}, are "
        "not point values. Use a Lagrange element there, or leave that sub-space out: a dictionary "
        "by sub-space index names the others."
    )
