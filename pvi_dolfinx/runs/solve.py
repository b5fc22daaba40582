"""The time loop run to its end, with output and checkpoints on the way."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields
from typing import Any

from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output import checkpoint as checkpoints
from pvi_dolfinx.output.paths import PathLike, as_path
from pvi_dolfinx.runs.checkpointer import Checkpointer
from pvi_dolfinx.runs.driver import Discretisation, Driver, Problem, space_of
from pvi_dolfinx.runs.march import Run
from pvi_dolfinx.runs.recorder import Recorder
from pvi_dolfinx.runs.settings import only_of_march, resolve
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.callbacks import user_code


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Step):
    """The last step, and what was kept of the others.

    Attributes:
        history: The columns of the CSV history: an entry for the initial value and for each step.
        snapshots: The steps at the `output_times`.
    """

    history: dict[str, Array]
    snapshots: list[Step]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GradientSolution(GradientStep, Solution):
    """The solution of a problem on a gradient discretisation."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FormSolution(FormStep, Solution):
    """The solution of a FormProblem."""


def solve(
    problem: Problem,
    method: GradientDiscretisation | None = None,
    *,
    output: PathLike | Sequence[PathLike] = (),
    output_every: int = 1,
    probes: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int | None = None,
    resume: PathLike | None = None,
    callback: Callable[[Step], object] | None = None,
    **options: Any,
) -> Solution:
    """Solve to the final time, or solve the steady problem. Collective.

    Args:
        problem: The problem.
        method: The discretisation, such as `HMM(mesh)`. A `FormProblem` takes none.
        output: Files to write as the run goes: those of `TimeSeries`, and `.csv` for the history.
        output_every: Write fields at every n-th step, and the last; `output_times` overrides it.
        probes: Points whose values go into the history.
        checkpoint: A file to save the run in: at intervals, at the end, on a failure, and on
            SIGTERM or Ctrl-C, after which SystemExit or KeyboardInterrupt is raised.
        checkpoint_every: The interval in steps. By default, what costs about 2% of the time.
        resume: A checkpoint to go on from.
        callback: Called with each step.
        **options: Those of `march`, such as `steps`, except `start` and `include_initial`.
    """
    space = space_of(problem, method)
    settings = resolve(
        problem,
        output=output,
        output_every=output_every,
        probes=probes,
        checkpoint=checkpoint or None,
        checkpoint_every=checkpoint_every,
        resume=resume,
        **only_of_march(options),
    )
    return run_to_end(problem, space, settings, callback)


def reported_estimate(step: Step) -> dict[str, Any]:
    """The entries of a step's estimate in JSON, which has no infinity; none if it has none."""
    if step.estimate is None:
        return {}
    return {
        "estimate": step.estimate if math.isfinite(step.estimate) else None,
        "guaranteed": not step.estimate_caveat,
        "estimate_caveat": step.estimate_caveat,
    }


def run_to_end(
    problem: Problem,
    D: Discretisation,
    settings: Settings,
    callback: Callable[[Step], object] | None = None,
) -> Solution:
    """Do what `solve` does, for settings that are resolved."""
    start, past = resumed(settings, D)
    with closing(Driver(problem, D, settings, start)) as driver:
        return run_with(driver, start, past, callback)


def resumed(settings: Settings, D: Discretisation) -> tuple[State | None, dict[str, Array]]:
    """Return the state and the history that the run resumes from, if it does."""
    return checkpoints.load(as_path(settings.resume), D) if settings.resume else (None, {})


def run_with(
    driver: Driver,
    start: State | None,
    past: dict[str, Array],
    callback: Callable[[Step], object] | None,
    guess: State | None = None,
) -> Solution:
    """Run to the end with a given set-up, which stays open.

    Args:
        driver: The set-up.
        start: The state that the run resumes from, if it does.
        past: The history up to that state.
        callback: Called with each step.
        guess: A first guess for a steady problem that does not resume.
    """
    settings, comm = driver.settings, driver.model.space.layout.comm
    steady = settings.end is None
    with ExitStack() as stack:
        steps = stack.enter_context(closing(Run(driver, start or guess, include_initial=True)))
        checkpointer = Checkpointer(settings.checkpoint, settings.checkpoint_every, comm)
        step = first = next(steps)
        stack.enter_context(checkpointer.listening())  # before any file is begun
        recorder = Recorder(step, settings, start, {} if steady else past)
        stack.callback(recorder.close)
        if not start and not steady:
            recorder.add(step)
        for step in checkpointer.guard(steps, recorder.history, first if start else None):
            recorder.add(step)
            if callback:
                with user_code(comm):
                    callback(step)
        recorder.finish(step, is_recorded=not start or step is not first)
    last = {field.name: getattr(step, field.name) for field in fields(step)}
    kind = FormSolution if isinstance(step, FormStep) else GradientSolution
    return kind(**last, history=recorder.history.columns(), snapshots=recorder.snapshots)
