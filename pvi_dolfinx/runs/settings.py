"""The options of a run, merged once from the arguments, the problem's file and the defaults."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.load import load_mesh
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.problem.form import FormProblem, needs_gradient_discretisation
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.settings import NEAR_TIME, PACES, Settings, increasing
from pvi_dolfinx.support.options import FILE_OPTIONS, PYTHON_OPTIONS, RULES

_STEADY = "with no final_time, the problem is steady"


def resolve(problem: ObstacleProblem | FormProblem, **arguments: Any) -> Settings:
    """Return the settings: the arguments that are not None, or else the problem's `defaults`."""
    for key in arguments.keys() - RULES.keys():
        raise TypeError(f"unexpected keyword argument '{key}'")
    for key in problem.defaults.keys() - set(FILE_OPTIONS):
        _ignored(f"defaults: '{key}'", f"it is none of {', '.join(FILE_OPTIONS)}")
    given = {key: value for key, value in arguments.items() if value is not None}
    merged = {k: v for k, v in problem.defaults.items() if k in FILE_OPTIONS and v is not None}
    if given.keys() & PACES:
        merged = {key: value for key, value in merged.items() if key not in PACES}
    elif "adapt" in given and problem.final_time is not None:  # Adaptivity chooses the steps.
        merged = {k: v for k, v in merged.items() if k not in PACES or k == "times"}
    elif problem.final_time is None and "times" not in merged:
        for key in merged.keys() & PACES:
            _ignored(key, _STEADY)
            del merged[key]
    if isinstance(problem, ObstacleProblem) and problem.advection is not None:
        merged["advection"] = problem.advection
    merged |= given
    merged = {key: RULES[key].check(key, value) for key, value in merged.items()}
    merged["controllers"] = _controllers(merged.get("controllers", ()))
    end = _end(problem.final_time, merged)
    _warn_of_idle(merged, given, steady=end is None)
    if end is None and problem.changes:
        raise InputError("event: the problem is steady. Give it a final_time, or drop the events.")
    if isinstance(problem, FormProblem):
        _check_for_form(problem, merged, steady=end is None)
    else:
        _warn_of_idle_data(problem, merged, steady=end is None)
    events = np.unique(np.concatenate([[], *(change.times for change in problem.changes)]))
    return Settings(end=end, event_times=tuple(events[events <= (end or 0)]), **merged)


def mesh_of(
    settings: Settings, box: Any, source: Any = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """Load the run's mesh, or else `source`, with the run's options for meshes. Collective."""
    return load_mesh(
        settings.mesh if source is None else source,
        box,
        fit=settings.fit,
        comm=comm,
        grading=settings.grading,
        cracks=settings.cracks,
        facet_tags=settings.facet_tags,
    )


def only_of_march(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options, and refuse any that only a file or the command line may give."""
    for key in options.keys() - PYTHON_OPTIONS:
        raise TypeError(f"unexpected keyword argument '{key}'")
    return options


def _controllers(given: object) -> tuple[Controller, ...]:
    """Return the user's controller, or list of controllers, as a checked tuple."""
    controllers = tuple(given) if isinstance(given, list | tuple) else (given,)
    for entry in controllers:
        if not isinstance(entry, Controller):
            raise InputError(f"controllers: {entry!r:.60} will not do. Give a pvi.Controller.")
    return controllers


def _end(final_time: float | None, settings: dict[str, Any]) -> float | None:
    """Return the time at which the run ends, or None if the problem is steady."""
    paces = [key for key in PACES if key in settings]
    if final_time is None and "times" not in settings:
        for key in [*paces, *settings.keys() & {"output_times"}]:
            raise InputError(f"{key}: the problem is steady. Give it a final_time, or drop {key}.")
        return None
    if len(paces) > 1 or not (paces or "adapt" in settings):
        but = f", not {' and '.join(paces)}" if paces else ""
        raise InputError(f"a problem in time needs one of steps, dt, times and tolerance{but}.")
    if final_time is not None and "times" not in settings:
        return float(final_time)
    end = float(increasing("times", settings["times"])[-1])
    if final_time is not None and abs(end - final_time) > NEAR_TIME * end:
        warnings.warn(
            f"times end at {end:g}, but final_time is {final_time:g}. The run ends at {end:g}: "
            "make them agree, or drop final_time.",
            PviWarning,
            stacklevel=4,
        )
    return end


def _warn_of_idle(settings: dict[str, Any], given: dict[str, Any], steady: bool) -> None:
    """Warn of each setting that has no effect, given the other settings."""
    thinned = settings.get("output_every", 1) > 1
    if steady:
        for key, rule in RULES.items():
            if key in settings and (rule.in_time_only or (key == "output_every" and thinned)):
                _ignored(key, _STEADY)
    elif thinned and "output_times" in settings:
        _ignored("output_every", "fields are written at the output_times alone")
    elif thinned and not settings.get("output"):
        _ignored("output_every", "there is no output file")
    # A file's time_points need no warning when it is an argument that chooses BDF2.
    overruled = "time_scheme" in given and "time_points" not in given
    if settings.get("time_scheme") == "bdf2" and "time_points" in settings and not overruled:
        _ignored("time_points", "BDF2 takes the source at the new time")
    if "max_cells" in settings and "adapt" not in settings:
        _ignored("max_cells", "without adapt, the mesh stays as it is")
    if "checkpoint_every" in settings and "checkpoint" not in settings:
        _ignored("checkpoint_every", "there is no checkpoint file")


def _check_for_form(problem: FormProblem, settings: dict[str, Any], steady: bool) -> None:
    """Refuse the settings that a form cannot have, and warn of its idle arguments."""
    for key in ("adapt", "estimate", "advection", "time_points"):
        if settings.get(key) not in (None, False, "auto"):
            raise needs_gradient_discretisation(key, f"Drop {key}, or give an ObstacleProblem.")
    for key in ("u_t", "update") if steady else ():
        if getattr(problem, key) is not None:
            _ignored(key, _STEADY)


def _warn_of_idle_data(problem: ObstacleProblem, settings: dict[str, Any], steady: bool) -> None:
    for key in ("capacity", "storage", "latent_heat"):
        if steady and getattr(problem, key) is not None:
            _ignored(key, _STEADY)
    data = [*problem.fields.values(), *(well.strength for well in problem.wells)]
    data += [field for term in problem.own_terms for field in term.data.values()]
    data += [field for condition in problem.conditions for field in condition.fields.values()]
    if steady and (timed := dict.fromkeys(field.name for field in data if field.datum.timed)):
        warnings.warn(
            f"{', '.join(timed)}: t is taken as 0, since with no final_time the problem is steady. "
            "Give a final_time, or write the data without t.",
            PviWarning,
            stacklevel=4,
        )
    moving = (
        problem.velocity is not None or problem.drift is not None or not problem.divergence_form
    )
    if settings.get("advection", "auto") != "auto" and not moving:
        _ignored("advection", "the problem has no velocity or drift")


def _ignored(key: str, reason: str) -> None:
    warnings.warn(f"{key} is ignored: {reason}. Drop it.", PviWarning, stacklevel=5)
