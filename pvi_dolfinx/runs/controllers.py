"""Which controllers a run has."""

import numpy as np

from pvi_dolfinx.accuracy.adaptation.energy_steps import EnergySteps
from pvi_dolfinx.accuracy.adaptation.remeshing import Remeshing
from pvi_dolfinx.accuracy.estimator import Estimating, SparseEstimating
from pvi_dolfinx.models.base import ProblemModel
from pvi_dolfinx.models.events import Events
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.controllers.levels import Levels, OneStep, warn_of_pulses
from pvi_dolfinx.stepping.controllers.own import OwnController
from pvi_dolfinx.stepping.controllers.pace import Pace
from pvi_dolfinx.stepping.controllers.smoothness import AbruptChanges, StepRatio
from pvi_dolfinx.stepping.controllers.steady_state import SteadyState
from pvi_dolfinx.stepping.controllers.step_size import StepSize
from pvi_dolfinx.stepping.controllers.switches import Switches
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.stepper import Stepper
from pvi_dolfinx.support.arrays import Array


def controllers_of(
    model: ProblemModel,
    stepper: Stepper,
    settings: Settings,
    levels: Array,
    remeshing: Remeshing | None = None,
) -> list[Controller]:
    """Return the controllers that the run needs, in the order in which they have their say."""
    end = settings.end
    own = [OwnController(each, model.space.layout.comm) for each in settings.controllers]
    estimating = _estimating(model, settings)
    watching = [*filter(None, [remeshing]), *own, *model.observers()]
    if end is None:
        return [OneStep(), *estimating, *watching]
    timed = [sampler for sampler in model.samplers if sampler.is_timed]
    timelines = {sampler: sampler.timeline(end, model.box) for sampler in timed}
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
        assert isinstance(model, GradientModel)
        controllers.append(EnergySteps(model, stepper, settings, timelines.values(), pace))
    controllers += watching
    if timelines:
        controllers.append(Switches(stepper, settings, timelines))
    if settings.order > 1:
        controllers += [StepRatio(), AbruptChanges(stepper, end)]
    if model.changes:
        controllers.append(Events(model, end))
    if settings.steady_tolerance:
        outputs = () if settings.output_times is None else settings.output_times
        due = max([0.0, *outputs, *settings.event_times])
        controllers.append(SteadyState(settings.steady_tolerance, timelines, end, due))
    return controllers


def _estimating(model: ProblemModel, settings: Settings) -> list[Controller]:
    """Return the controller that estimates the error, if the run needs one."""
    if not (settings.estimate or settings.adapt):
        return []
    assert isinstance(model, GradientModel)
    if settings.adapt and settings.end and not settings.adapts_steps:
        return [SparseEstimating(model, settings.adapt)]
    return [Estimating(model)]
