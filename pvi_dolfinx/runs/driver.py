"""What a run steps with: it is made anew for each mesh. All is collective."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pvi_dolfinx.accuracy.adaptation.remeshing import Remeshing
from pvi_dolfinx.accuracy.adaptation.transfer import transferred
from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.gradient.model import System
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.controllers import controllers_of
from pvi_dolfinx.solvers.base import Solver
from pvi_dolfinx.solvers.monotone import Monotone
from pvi_dolfinx.solvers.options import Options
from pvi_dolfinx.solvers.snes import Snes
from pvi_dolfinx.solvers.stopping import RTOL, STEADY_RTOL
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State, round_off
from pvi_dolfinx.stepping.stepper import Stepper
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.parallel import Layout


class Driver:
    """The stepper and the controllers on the run's present mesh.

    Args:
        problem: The problem.
        D: The method, on the first mesh.
        settings: The run's settings.
        levels: The times that the run must land on.

    Attributes:
        stepper: The stepper.
        controllers: The controllers, once `begin` has been called.
    """

    def __init__(
        self, problem: ObstacleProblem, D: GradientDiscretisation, settings: Settings, levels: Array
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._levels = levels
        self._remeshing = Remeshing(settings, self._moved) if settings.adapt else None
        self.stepper = self._stepper_on(D)
        self.controllers: list[Controller] = []

    def begin(self, state: State) -> State:
        """Set the controllers up, and let them see the state that the run goes on from."""
        self.controllers = controllers_of(
            self.stepper, self._settings, self._levels, self._remeshing
        )
        if self._remeshing:
            self._remeshing.system = self.stepper.system
        for controller in self.controllers:
            state = controller.begin(state)
        return state

    def begin_again(self, state: State) -> State:
        """The initial value on the present mesh, with what `state` has learnt of step sizes."""
        initial = replace(self.stepper.initial_state(), proposal=state.proposal, scale=state.scale)
        with _unrepeated():
            return self.begin(initial)

    def report(self, last: State) -> None:
        """Say what is left to say at the end of the run."""
        if self._remeshing:
            self._remeshing.report(last)

    def close(self) -> None:
        self.stepper.solver.close()

    def _moved(self, state: State, system: System, mesh: Mesh) -> State:
        """Go on on another mesh, from a state of an earlier system."""
        self.close()
        with _unrepeated():
            self.stepper = self._stepper_on(system.D.on(mesh))
            if state.t == 0 and self._settings.end is not None:
                return self.begin_again(state)
            return self.begin(transferred(state, system, self.stepper.system))

    def _stepper_on(self, D: GradientDiscretisation) -> Stepper:
        settings, levels = self._settings, self._levels
        equal = len(levels) < 2 or np.ptp(np.diff(levels)) <= round_off(levels[-1])
        equal_steps = bool(equal) and settings.order == 1 and not settings.controls_steps
        system = System(self._problem, D, settings, equal_steps)
        return Stepper(system, make_solver(system.constraints.free, settings), settings)


def make_solver(free: Layout, settings: Settings) -> Solver:
    options = Options(settings.petsc_options, settings.petsc_options_prefix)
    predicts = not options.steering if settings.predictor is None else settings.predictor
    if settings.solver == "monotone":
        return Monotone(options, predicts)
    return Snes(free, options, STEADY_RTOL if settings.end is None else RTOL, predicts)


def _unrepeated() -> warnings.catch_warnings:
    """What setting up has to say of the data, it has said on the first mesh."""
    return warnings.catch_warnings(action="ignore", category=PviWarning)
