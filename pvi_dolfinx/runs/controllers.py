"""Who sets the next time, accepts a step and ends a run. A new controller is one file here."""

import numpy as np

from pvi_dolfinx.accuracy.adaptation.energy_steps import EnergySteps
from pvi_dolfinx.accuracy.adaptation.remeshing import Remeshing
from pvi_dolfinx.accuracy.estimating import Estimating, SparseEstimating
from pvi_dolfinx.models.events import Events
from pvi_dolfinx.models.gradient.undershoot import Undershoot
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.controllers.levels import Levels, OneStep, warn_of_pulses
from pvi_dolfinx.stepping.controllers.pace import Pace
from pvi_dolfinx.stepping.controllers.smoothness import AbruptChanges, StepRatio
from pvi_dolfinx.stepping.controllers.steady_state import SteadyState
from pvi_dolfinx.stepping.controllers.step_size import StepSize
from pvi_dolfinx.stepping.controllers.switches import Switches
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.stepper import Stepper
from pvi_dolfinx.support.arrays import Array


def controllers_of(
    stepper: Stepper, settings: Settings, levels: Array, remeshing: Remeshing | None = None
) -> list[Controller]:
    """The controllers that the run needs, in the order in which they have their say."""
    system, end = stepper.system, settings.end
    estimating: list[Controller] = []
    if settings.adapt and end and not settings.adapts_steps:
        estimating.append(SparseEstimating(system, settings.adapt))
    elif settings.estimate or settings.adapt:
        estimating.append(Estimating(system))
    adapting = [remeshing] if remeshing else []
    if end is None:
        return [OneStep(), *estimating, *adapting, Undershoot(system)]
    timed = [reading for reading in system.readings if reading.field.datum.timed]
    timelines = {reading: reading.field.timeline(end, system.D.mesh.box) for reading in timed}
    controllers: list[Controller] = []
    if settings.controls_steps:
        marks = [line.pulses.ravel() for line in timelines.values()]
        controllers.append(Levels(levels, np.concatenate([[], *marks])))
    else:
        warn_of_pulses(timelines, levels)
        controllers.append(Levels(levels))
    pace = remeshing.pace if remeshing else Pace()
    if settings.tolerance:
        controllers.append(
            StepSize(stepper, settings.tolerance, settings.order, end, timelines.values(), pace)
        )
    controllers += estimating
    if settings.adapts_steps:
        controllers.append(EnergySteps(stepper, settings, timelines.values(), pace))
    controllers += [*adapting, Undershoot(system)]
    if timelines:
        controllers.append(Switches(system, settings, timelines))
    if settings.order > 1:
        controllers += [StepRatio(), AbruptChanges(system, end)]
    if system.problem.changes:
        controllers.append(Events(system, end))
    if settings.steady_tolerance:
        outputs = () if settings.output_times is None else settings.output_times
        due = max([0.0, *outputs, *settings.event_times])
        controllers.append(SteadyState(settings.steady_tolerance, timelines, end, due))
    return controllers
