"""A variational inequality that is given by its residual, as a UFL form."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from pvi_dolfinx.exceptions import InputError, positive
from pvi_dolfinx.problem.events import Change, Event
from pvi_dolfinx.problem.formulas.parser import BUILT_IN
from pvi_dolfinx.stack import dolfinx, ufl


@dataclass(frozen=True, eq=False, repr=False)
class FormProblem:
    """Find u between its bounds with F = 0, except that F ≥ 0 on a lower bound and ≤ 0 on an upper.

    A bound is a number, a Function (with ±inf where there is none), a UFL expression, a formula, a
    callable f(x) as `Function.interpolate` takes it, or a dictionary of these by sub-space index.

    Attributes:
        F: The residual: a UFL form that is linear in the test function of the space of u.
        u: The unknown. It holds the initial value or a first guess, and afterwards the result.
        u_t: The Function, in the space of u, that stands for the time derivative in F.
        t: The Constant that stands for the time in F, in the bounds and in `bcs`.
        bcs: DOLFINx's Dirichlet conditions, on the space of u or on its sub-spaces.
        obstacle: The lower bound.
        upper_obstacle: The upper bound.
        final_time: The end of the run, which starts at 0; None for the steady problem.
        event: `Event`s. A `value` is given like a bound, and may depend on u.
        update: Called with the time before data are read, to set Functions that depend on it.
        form_compiler_options: Passed on to `dolfinx.fem.form`.
        jit_options: Passed on to `dolfinx.fem.form`.
        entity_maps: Passed on to `dolfinx.fem.form`, for coefficients on a submesh.
    """

    F: ufl.Form
    u: dolfinx.fem.Function
    _: KW_ONLY
    u_t: dolfinx.fem.Function | None = None
    t: dolfinx.fem.Constant | None = None
    bcs: Sequence[dolfinx.fem.DirichletBC] = ()
    obstacle: Any = None
    upper_obstacle: Any = None
    final_time: float | None = None
    event: Sequence[Event] = ()
    update: Callable[[float], object] | None = None
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    entity_maps: Sequence[Any] | None = None

    changes: list[Change] = field(init=False)
    defaults: ClassVar[Mapping[str, Any]] = {}
    input_files: ClassVar[Sequence[Path]] = ()

    def __post_init__(self) -> None:
        self._check_form()
        self._check_time()
        vars(self).update(bcs=_listed(self.bcs), event=_listed(self.event))
        for i, condition in enumerate(self.bcs):
            self._check_condition(f"bcs[{i}]", condition)
        changes = [_change(f"event[{i}]", event) for i, event in enumerate(self.event, start=1)]
        vars(self).update(changes=changes)

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh of u."""
        return self.u.function_space.mesh

    def _check_form(self) -> None:
        F, u = self.F, self.u
        if not isinstance(F, ufl.Form):
            raise InputError(
                f"F: a {type(F).__name__} is not a UFL form. Give one form, with a measure such as "
                "dx. For several unknowns, put them in a mixed element."
            )
        if not isinstance(u, dolfinx.fem.Function) or u.x.array.dtype != np.float64:
            raise InputError("u: give the unknown of F, as a real dolfinx.fem.Function of doubles.")
        arguments = F.arguments()
        if len(arguments) != 1:
            remedies = [
                "take its derivative: ufl.derivative(F, u)",
                "write u for the trial function",
            ]
            raise InputError(
                f"F: the form has rank {len(arguments)}, but a residual has rank 1. To make it "
                f"one, {remedies[bool(arguments)]}."
            )
        if u not in F.coefficients():
            raise InputError("u: F does not contain this Function. Give the unknown of F.")
        if arguments[0].ufl_function_space() != u.function_space:
            raise InputError("F: its test function is not in the space of u. Use u.function_space.")

    def _check_time(self) -> None:
        u_t, t = self.u_t, self.t
        if self.final_time is not None:
            positive("final_time", self.final_time)
        if u_t is not None:
            is_function = isinstance(u_t, dolfinx.fem.Function) and u_t is not self.u
            if not is_function or u_t.function_space != self.u.function_space:
                raise InputError("u_t: give a second Function in the space of u.")
            if u_t not in self.F.coefficients():
                raise InputError("u_t: F does not contain this Function. Use it in F, or drop it.")
        if t is not None and (not isinstance(t, dolfinx.fem.Constant) or t.ufl_shape):
            raise InputError("t: give a scalar Constant, such as fem.Constant(mesh, 0.0).")
        if self.update is not None and not callable(self.update):
            raise InputError("update: give a Python function of the time.")

    def _check_condition(self, name: str, condition: object) -> None:
        if not isinstance(condition, dolfinx.fem.DirichletBC):
            raise InputError(f"{name}: {condition!r:.60} will not do. Give a fem.dirichletbc.")
        V, own = self.u.function_space, condition.function_space
        try:
            is_within = V.contains(dolfinx.fem.FunctionSpace(V.mesh, V.ufl_element(), own))
        except RuntimeError:  # It is on another mesh.
            is_within = False
        if not is_within:
            raise InputError(
                f"{name}: it is not on the space of u. Make it on that space, or on a sub-space "
                "such as V.sub(0) that is not collapsed."
            )


def _listed(given: Any) -> tuple[Any, ...]:
    """Return the entries of a list, or a single entry, or none."""
    if isinstance(given, list | tuple):
        return tuple(given)
    return () if given is None else (given,)


def _change(name: str, event: object) -> Change:
    """Return the event with its times checked. Its value is left for the model to evaluate."""
    if not isinstance(event, Event):
        raise InputError(f"{name}: {event!r:.60} will not do. Give a pvi.Event.")
    if event.read_at is not None:
        raise needs_gradient_discretisation(f"{name}.read_at", "Give a callback in its place.")
    placeholder = replace(event, value=None if event.value is None else 0.0)
    return Change.parse(name, placeholder, BUILT_IN)._replace(value=None)


def needs_gradient_discretisation(feature: str, remedy: str) -> InputError:
    """Return the error that refuses a feature for a FormProblem."""
    return InputError(
        f"{feature}: it needs a gradient discretisation, which a FormProblem does not have. "
        + remedy
    )
