"""What a run steps with: its model, its solver and its controllers. All is collective."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from pvi_dolfinx.accuracy.adaptation.remeshing import Remeshing
from pvi_dolfinx.accuracy.adaptation.transfer import transferred
from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.methods.assembly import patterns
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.base import ProblemModel
from pvi_dolfinx.models.form.model import FormModel
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.form import FormProblem, needs_gradient_discretisation
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.controllers import controllers_of
from pvi_dolfinx.solvers.linear import complementarity, graphs
from pvi_dolfinx.solvers.predictor import compile_kernels
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.schemes import round_off
from pvi_dolfinx.stepping.settings import SAME_TIME, Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Stepper
from pvi_dolfinx.support.callbacks import check_other_ranks
from pvi_dolfinx.support.communicators import collective, lasting, total

type Problem = ObstacleProblem | FormProblem
type Discretisation = GradientDiscretisation | FormSpace


class Driver:
    """The set-up of a run. It can serve many runs, unless one of them adapts the mesh.

    Args:
        problem: The problem.
        D: The method, on the first mesh.
        settings: The run's settings.
        start: A state that the run goes on from, whose mesh may be refined from the method's.

    Attributes:
        settings: The run's settings.
        model: The model on the present mesh.
        stepper: Its stepper.
        controllers: The controllers, once `begin` has been called.
    """

    def __init__(
        self,
        problem: Problem,
        D: Discretisation,
        settings: Settings,
        start: State | None = None,
    ) -> None:
        self._problem = problem
        self.settings = settings
        self._levels = settings.levels(D.h if isinstance(D, FormSpace) else D.mesh.h)
        with collective(D.layout.comm):  # A compiler may fail on one rank alone.
            patterns.kernels()
            complementarity.kernels()
            graphs.kernels()
            compile_kernels()
        self._remeshing = Remeshing(settings, self._moved) if settings.adapt else None
        self.model: ProblemModel
        if isinstance(D, FormSpace):
            assert isinstance(problem, FormProblem)
            self.model = FormModel(problem, D, settings)
            self.stepper = Stepper(self.model, settings)
        else:
            self._set_up(_refined_like(start, D))
        self.controllers: Sequence[Controller] = []

    def begin(self, state: State) -> State:
        """Set the controllers up, and let them see the state that the run goes on from."""
        self.controllers = controllers_of(
            self.model, self.stepper, self.settings, self._levels, self._remeshing
        )
        for controller in self.controllers:
            state = controller.begin(state)
        return state

    def begin_again(self, state: State) -> State:
        """Return the initial value on the present mesh, with the step size that `state` wants."""
        initial = self.stepper.initial_state().remembering(
            "step_size", **state.recalled("step_size")
        )
        with _unrepeated():
            return self.begin(initial)

    def continued(self, start: State) -> State:
        """Return an earlier state as this run's start. To a steady problem it is a first guess."""
        space, end = self.model.space, self.settings.end
        with collective(space.layout.comm):
            if not isinstance(start, State) or not np.array_equal(start.space.x, space.x):
                raise InputError("start: give the `state` of a step of this discretisation.")
        start = replace(start, space=space)
        if not (end and (self.settings.estimate or self.settings.adapt)):
            start = start.with_estimate(None)
        if end is None:
            return replace(start, index=0, times=(0.0,), values=start.values[:1], dt=0.0)
        if start.t > end * (1 + SAME_TIME):
            raise InputError(
                f"the run to resume is at t = {start.t:g}, after the end, {end:g}. "
                "Give a later final_time."
            )
        return start

    def close(self) -> None:
        """Free the PETSc objects."""
        self.stepper.solver.close()

    def _moved(self, state: State, earlier: GradientModel, mesh: Mesh) -> State:
        """Go on on another mesh, from a state of an earlier model."""
        self.close()
        with _unrepeated():
            model = self._set_up(earlier.D.on(mesh))
            if state.t == 0 and self.settings.end is not None:
                return self.begin_again(state)
            return self.begin(transferred(state, earlier, model))

    def _set_up(self, D: GradientDiscretisation) -> GradientModel:
        assert isinstance(self._problem, ObstacleProblem)
        settings, levels = self.settings, self._levels
        equal = len(levels) < 2 or np.ptp(np.diff(levels)) <= round_off(levels[-1])
        is_fixed = settings.order == 1 and not (settings.controls_steps or settings.controllers)
        model = GradientModel(self._problem, D, settings, bool(equal) and is_fixed)
        self.model = model
        self.stepper = Stepper(model, settings)
        if self._remeshing:
            self._remeshing.model = model
        return model


def space_of(problem: Problem, method: GradientDiscretisation | None) -> Discretisation:
    """Return the unknowns of a run: those of the method, or of the space of a form."""
    if not isinstance(problem, FormProblem):
        check_arguments(problem, method)
        return cast(GradientDiscretisation, method)
    if method is not None:
        raise InputError("method: a FormProblem is solved in the space of its u. Give no method.")
    check_other_ranks(lasting(problem.mesh.comm))
    return FormSpace(problem.u.function_space)


def check_arguments(problem: object, method: object) -> None:
    """Refuse anything but a problem with a method that suits it."""
    if isinstance(problem, FormProblem):
        raise needs_gradient_discretisation("theory", "Give an ObstacleProblem.")
    if not isinstance(problem, ObstacleProblem) or not isinstance(method, GradientDiscretisation):
        raise InputError("give an ObstacleProblem, then a method on a mesh, such as P1(mesh).")
    check_other_ranks(method.mesh.comm)


def _refined_like(start: State | None, D: GradientDiscretisation) -> GradientDiscretisation:
    """Return the start's method if that is D on a mesh refined from D's base, and else D."""
    other = start.space if isinstance(start, State) else None
    if not isinstance(other, type(D)) or type(other) is not type(D):
        return D
    if not isinstance(other.mesh, RefinedMesh):
        return D
    base = D.mesh.base if isinstance(D.mesh, RefinedMesh) else D.mesh
    same = np.array_equal(other.mesh.base.polytopes.centres, base.polytopes.centres)
    return D if total(D.mesh.comm, not same) else other


def _unrepeated() -> warnings.catch_warnings:
    """Silence the warnings about the data, which the set-up on the first mesh has given."""
    return warnings.catch_warnings(action="ignore", category=PviWarning)
