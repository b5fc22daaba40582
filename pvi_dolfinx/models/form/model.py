"""A form, its bounds and its conditions, put together into steps. All is collective."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pvi_dolfinx.exceptions import InputError, NotConvexError
from pvi_dolfinx.mesh.distribution.hosts import CoordinateWatch
from pvi_dolfinx.models.base import ProblemModel
from pvi_dolfinx.models.form import expressions
from pvi_dolfinx.models.form.assembly import Assembler, FormJacobian
from pvi_dolfinx.models.form.bounds import AdmissibleSet
from pvi_dolfinx.models.form.diagnosis import floating
from pvi_dolfinx.models.form.problem import AffineStepProblem, FormStepProblem
from pvi_dolfinx.models.form.samplers import samplers_of
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.models.form.step import FormStep, describe
from pvi_dolfinx.models.form.values import NodalValues
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.problem.events import Change
from pvi_dolfinx.problem.form import FormProblem
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import user_code
from pvi_dolfinx.support.communicators import reduce, total
from pvi_dolfinx.support.memo import Memo


class FormModel(ProblemModel):
    """The model of a FormProblem. An affine form keeps its matrix while that does not change.

    Attributes:
        problem: The problem.
        admissible: Its bounds and Dirichlet conditions.
        assembler: Its residual and Jacobian.
    """

    space: FormSpace
    has_initial = True

    def __init__(self, problem: FormProblem, space: FormSpace, settings: Settings) -> None:
        self.problem, self.space = problem, space
        self.changes, self.box = problem.changes, space.box
        self._in_time = settings.end is not None
        self._time: float | None = None
        self.admissible = AdmissibleSet(problem, space)
        self.constraints = self.admissible.constraints
        self.bounds(0.0)  # A faulty bound is refused before anything is compiled.
        self.assembler = Assembler(problem, space, self.constraints)
        self.is_nonlinear = not self.assembler.is_affine
        self._event_values = {
            change.name: NodalValues(f"{change.name}.value", event.value, space, problem.t)
            for change, event in zip(problem.changes, problem.event, strict=True)
        }
        self._watch = CoordinateWatch(space.mesh)
        self._matrix: Memo[tuple[FormJacobian, Array | None]] = Memo()
        self._guess = np.zeros(space.layout.size)

    def begin_run(self) -> None:
        self._time = None
        self.admissible.memo.clear()  # Nothing tells whether a callable's values have changed.
        self._follow_mesh()
        self.samplers = list(samplers_of(self)) if self._in_time else []

    def set_time(self, t: float) -> None:
        """Set the user's Constant t, and let their `update` set what else depends on the time."""
        if self._in_time and t != self._time:
            self._time = t
            if self.problem.t is not None:
                self.problem.t.value = t
            if self.problem.update:
                with user_code(self.space.comm):
                    self.problem.update(t)

    def initial(self) -> Array:
        self.set_time(0.0)
        u = self.space.layout.forward(self.problem.u.x.array.copy())
        self._guess = self.admissible.nearest(u, warns=self._in_time)
        return self._guess

    def bounds(self, t: float) -> tuple[Array, Array]:
        self.set_time(t)
        return self.admissible.bounds(t)[:2]

    def pose(self, stencil: Stencil) -> FormStepProblem:
        self._follow_mesh()
        self.set_time(stencil.t)
        expressions.update_ghosts(self.assembler.inputs)
        last = stencil.past[0][1] if stencil.past else self._guess
        if self.is_nonlinear:
            return FormStepProblem(self, stencil, last)
        key = self.assembler.stamp(stencil)
        matrix, loose = self._matrix.get(key, lambda: self._assemble(stencil))
        problem = AffineStepProblem(self, stencil, last, matrix)
        problem.floating = loose
        return problem

    def describe(self, state: State, attempt: Attempt | None = None) -> FormStep:
        self.set_time(state.t)
        return describe(self, state, attempt)

    def publish(self, step: Step) -> None:
        self.assembler.set_state(step.values, np.nan_to_num(step.nodal("u_t")))
        self._guess = step.values
        self._time = step.t if self._time == step.t else None
        if self._in_time and self.problem.t is not None:
            self.problem.t.value = step.t

    def after_event(self, change: Change, state: State) -> Array:
        space, before = self.space, state.values[0]
        self.publish(self.describe(state))
        u = self._event_values[change.name](state.t, before)
        if change.callback:
            step = self.describe(state.restarted(u))
            self.publish(step)
            with user_code(space.comm):
                result = change.callback(step)
                if result is None:
                    raise InputError(f"{change.name}.callback: it returned None. Return the new u.")
            if total(space.comm, not (isinstance(result, np.ndarray) and result.shape == u.shape)):
                result = NodalValues(f"{change.name}.callback", result, space, None)(state.t, u)
            u = space.layout.forward(result.astype(np.float64))
        u = np.clip(np.where(self.constraints.is_fixed, before, u), *self.bounds(state.t))
        if total(space.comm, not np.isfinite(u).all()):
            raise InputError(f"{change.name}: at t = {state.t:g} the new u is not finite. Mend it.")
        return u

    @property
    def error_weights(self) -> Array:
        return self.space.weights * self._evolves

    @cached_property
    def _evolves(self) -> Array | bool:
        """Which unknowns belong to a component with a time derivative, which the others follow."""
        space, u = self.space, self._guess
        if len(space.components) == 1 or self.problem.u_t is None:
            return True
        rates = np.random.default_rng(0).uniform(1, 2, len(u))
        at_rest = self.assembler.residual(u, np.zeros(len(u)))
        is_felt = [
            (self.assembler.residual(u, rates * (space.labels == label)) != at_rest).any()
            for label in range(len(space.components))
        ]
        evolves = reduce(space.comm, is_felt) > 0
        return (evolves if evolves.any() else ~evolves)[space.labels]

    @cached_property
    def cells_at_fixed(self) -> list[Array]:
        """For each component, its unknowns in the cells that have a fixed one."""
        tables = (component.cell_dofs for component in self.space.components)
        return [dofs[self.constraints.is_fixed[dofs].any(axis=1)] for dofs in tables]

    def _assemble(self, stencil: Stencil) -> tuple[FormJacobian, Array | None]:
        """Return the matrix of an affine form, and the unknowns whose level it leaves open."""
        matrix = self.assembler.jacobian(self._guess, stencil)
        diagonal = matrix.operator.matrix.diagonal
        rising, falling = reduce(self.space.comm, [(diagonal >= 0).sum(), (diagonal < 0).sum()])
        if falling and not rising and self.admissible.bounds(stencil.t).bounded:
            raise NotConvexError(
                "F: it falls as u rises, so the bounds would pull where they should push. Write F "
                "with the sign of u_t − Δu − f. If it has that sign, take shorter steps."
            )
        has_storage = stencil.dt and self.problem.u_t is not None
        return matrix, None if has_storage else floating(matrix.operator, self.space)

    def _follow_mesh(self) -> None:
        """Drop all that depends on the coordinates, if the user has moved the mesh."""
        if total(self.space.comm, self._watch.moved()):
            self._watch = CoordinateWatch(self.space.mesh)
            self.space.forget_geometry()
            self._matrix.clear()
            self.admissible.memo.clear()
