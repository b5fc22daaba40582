"""The options of a run, merged once from the arguments, the problem's file and the defaults."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, count, positive, unknown
from pvi_dolfinx.mesh.load import load_mesh
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.problem.files import SETTINGS
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.settings import MAX_STEPS, NEAR_TIME, ORDERS, PACES, Settings, increasing

ADVECTION = ("auto", "centred", "upwind", "fitted")
SOLVERS = ("snes", "monotone")
_LEAST_TOLERANCE = 1e-15  # a few units in the last place of u
_MOST_TIME_POINTS = 64
_IN_TIME_ONLY = ("time_scheme", "time_points", "steady_tolerance", "output_every")


def resolve(problem: ObstacleProblem, **arguments: Any) -> Settings:
    """Return the settings from the arguments that are not None, over the problem's `defaults`."""
    known = {field.name for field in fields(Settings)} - {"end", "event_times"}
    for key in arguments.keys() - known:
        raise TypeError(f"unexpected keyword argument '{key}'")
    for key in problem.defaults.keys() - set(SETTINGS):
        _ignored(f"defaults: '{key}'", f"it is none of {', '.join(SETTINGS)}")
    given = {key: value for key, value in arguments.items() if value is not None}
    merged = {k: v for k, v in problem.defaults.items() if k in SETTINGS and v is not None}
    if given.keys() & PACES:
        merged = {key: value for key, value in merged.items() if key not in PACES}
    elif "adapt" in given and problem.final_time is not None:  # it chooses the steps
        merged = {k: v for k, v in merged.items() if k not in PACES or k == "times"}
    elif problem.final_time is None and "times" not in merged:
        for key in merged.keys() & PACES:
            _ignored(key, "with no final_time, the problem is steady")
            del merged[key]
    if problem.advection is not None:
        merged["advection"] = problem.advection
    merged |= given
    _check_values(merged)
    end = _end(problem.final_time, merged)
    _warn_of_idle(merged, given, steady=end is None)
    _warn_of_idle_data(problem, merged, steady=end is None)
    events = np.unique(np.concatenate([[], *(change.times for change in problem.changes)]))
    return Settings(end=end, event_times=tuple(events[events <= (end or 0)]), **merged)


def mesh_of(
    settings: Settings, box: Any, source: Any = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """Return the run's mesh, or another with the same options. Collective."""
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
    """The options, which may not be those settings that only a file or a command line has."""
    for key in options.keys() & {"mesh", "fit", "grading", "cracks", "facet_tags", "method"}:
        raise TypeError(f"unexpected keyword argument '{key}'")
    return options


def _check_values(settings: dict[str, Any]) -> None:
    """Check each value, and put it in its plain form."""
    choices: dict[str, Iterable[str]] = {
        "time_scheme": ORDERS,
        "solver": SOLVERS,
        "advection": ADVECTION,
    }
    limits = dict.fromkeys(("steps", "output_every", "checkpoint_every", "max_cells"), MAX_STEPS)
    limits["time_points"] = _MOST_TIME_POINTS
    for key, value in settings.items():
        if key in choices:
            settings[key] = str(value).lower().replace("centered", "centred")
            if settings[key] not in choices[key]:
                raise unknown(key.replace("_", " "), value, choices[key])
        elif key in limits:
            settings[key] = count(key, value, limits[key])
        elif key.endswith("tolerance"):
            settings[key] = positive(key, value)
            if key == "tolerance" and value < _LEAST_TOLERANCE:
                raise InputError(
                    f"tolerance: {value:g} cannot be met, as round-off is larger. Give one such as "
                    "1e-4."
                )
        elif key == "adapt":
            if isinstance(value, bool) or positive(key, value) >= 1:
                raise InputError(f"adapt: {value} is no relative error. Give one such as 0.01.")
            settings[key] = float(value)
        elif key == "controllers":
            settings[key] = tuple(value) if isinstance(value, list | tuple) else (value,)
            for entry in (each for each in settings[key] if not isinstance(each, Controller)):
                raise InputError(f"{key}: {entry!r:.60} will not do. Give a pvi.Controller.")
        elif key in ("predictor", "estimate") and value not in (True, False):
            raise InputError(f"{key}: {value!r:.60} will not do. Give true or false.")


def _end(final_time: float | None, settings: dict[str, Any]) -> float | None:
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
    """Name each setting that the others leave without effect."""
    thinned = settings.get("output_every", 1) > 1
    if steady:
        for key in _IN_TIME_ONLY:
            if key in settings and (key != "output_every" or thinned):
                _ignored(key, "with no final_time, the problem is steady")
    elif thinned and "output_times" in settings:
        _ignored("output_every", "fields are written at the output_times alone")
    elif thinned and not settings.get("output"):
        _ignored("output_every", "there is no output file")
    # A file's setting for one scheme is no fault where an argument chooses the other.
    overruled = "time_scheme" in given and "time_points" not in given
    if settings.get("time_scheme") == "bdf2" and "time_points" in settings and not overruled:
        _ignored("time_points", "BDF2 takes the source at the new time")
    if "max_cells" in settings and "adapt" not in settings:
        _ignored("max_cells", "without adapt, the mesh stays as it is")
    if "checkpoint_every" in settings and "checkpoint" not in settings:
        _ignored("checkpoint_every", "there is no checkpoint file")


def _warn_of_idle_data(problem: ObstacleProblem, settings: dict[str, Any], steady: bool) -> None:
    if steady and problem.changes:
        raise InputError("event: the problem is steady. Give it a final_time, or drop the events.")
    if steady and problem.capacity is not None:
        _ignored("capacity", "with no final_time, the problem is steady")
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
    moving = problem.velocity is not None or not problem.divergence_form
    if settings.get("advection", "auto") != "auto" and not moving:
        _ignored("advection", "the problem has no velocity")


def _ignored(key: str, reason: str) -> None:
    warnings.warn(f"{key} is ignored: {reason}. Drop it.", PviWarning, stacklevel=5)
