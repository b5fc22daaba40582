"""Every option of a run, merged once from arguments, the problem's file and the defaults."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, count, naming, positive, unknown
from pvi_dolfinx.mesh.load import load_mesh
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.problem.files import SETTINGS
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.problem.formulas.parser import parse
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array

ORDERS = {"euler": 1, "bdf2": 2}
ADVECTION = ("auto", "centred", "upwind", "fitted")
SOLVERS = ("snes", "monotone")
MAX_STEPS = 10**8  # whose levels take 800 MB
SAME_TIME = 1e-12  # times closer than this share of the final time are one level
NEAR_TIME = 1e-9  # likewise for an output time, which was typed with fewer digits than a level has
_LEAST_TOLERANCE = 1e-15  # a few units in the last place of u
_MOST_TIME_POINTS = 64
_MOST_CELLS = {1: 10**6, 2: 10**6, 3: 300_000}  # of an adaptive mesh: they take a few GB
_PACES = ("steps", "dt", "times", "tolerance")
_IN_TIME_ONLY = ("time_scheme", "time_points", "steady_tolerance", "output_every")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `march` and `solve`, checked. Make them with `resolve`.

    Attributes:
        end: The last time, or None for a steady problem.
        event_times: The times of the problem's events, up to the end.
    """

    end: float | None
    event_times: tuple[float, ...] = ()
    mesh: str | None = None
    fit: bool = False
    grading: Mapping[str, Any] | None = None
    cracks: Any = False
    facet_tags: str | None = None
    method: str = "hmm"
    advection: str = "auto"
    steps: int | None = None
    dt: float | str | None = None
    times: Sequence[float] | None = None
    tolerance: float | None = None
    time_scheme: str = "euler"
    time_points: int = 2
    steady_tolerance: float | None = None
    solver: str = "snes"
    predictor: bool | None = None
    estimate: bool = False
    adapt: float | None = None
    max_cells: int | None = None
    petsc_options: Mapping[str, Any] | None = None
    petsc_options_prefix: str = ""
    output: Any = ()
    output_every: int = 1
    output_times: Sequence[float] | None = None
    probes: Any = None
    checkpoint: Any = None
    checkpoint_every: int | None = None
    resume: Any = None

    @classmethod
    def resolve(cls, problem: ObstacleProblem, **arguments: Any) -> Settings:
        """The arguments that are not None, over the problem's `defaults`."""
        known = {field.name for field in fields(cls)} - {"end", "event_times"}
        for key in arguments.keys() - known:
            raise TypeError(f"unexpected keyword argument '{key}'")
        for key in problem.defaults.keys() - set(SETTINGS):
            _ignored(f"defaults: '{key}'", f"it is none of {', '.join(SETTINGS)}")
        given = {key: value for key, value in arguments.items() if value is not None}
        merged = {k: v for k, v in problem.defaults.items() if k in SETTINGS and v is not None}
        if given.keys() & _PACES:
            merged = {key: value for key, value in merged.items() if key not in _PACES}
        elif "adapt" in given and problem.final_time is not None:  # it chooses the steps
            merged = {k: v for k, v in merged.items() if k not in _PACES or k == "times"}
        elif problem.final_time is None and "times" not in merged:
            for key in merged.keys() & _PACES:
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
        return cls(end=end, event_times=tuple(events[events <= (end or 0)]), **merged)

    @property
    def order(self) -> int:
        """Of the difference formula in time."""
        return ORDERS[self.time_scheme]

    @property
    def adapts_steps(self) -> bool:
        """Whether `adapt` chooses the steps too, as it does unless they are given."""
        return bool(self.adapt and self.end) and all(getattr(self, key) is None for key in _PACES)

    @property
    def controls_steps(self) -> bool:
        """Whether the run chooses its steps, and so can try a shorter one."""
        return self.tolerance is not None or self.adapts_steps

    def cell_limit(self, dim: int) -> int:
        """The most cells that `adapt` may make."""
        return self.max_cells or _MOST_CELLS[dim]

    def load_mesh(self, box: Any, source: Any = None, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
        """The run's mesh, or another with the same options. Collective."""
        return load_mesh(
            self.mesh if source is None else source,
            box,
            fit=self.fit,
            comm=comm,
            grading=self.grading,
            cracks=self.cracks,
            facet_tags=self.facet_tags,
        )

    def levels(self, h: float) -> Array:
        """The times that the run must land on, from 0 to the end, on a mesh of size h."""
        if self.end is None:
            return np.zeros(1)
        if self.times is not None:
            levels = increasing("times", self.times)
        else:
            steps = self.steps or 1 if self.dt is None else _step_count(self.dt, self.end, h)
            levels = np.linspace(0, self.end, 1 + steps)
        levels = with_times(levels, np.array(self.event_times), NEAR_TIME * self.end)
        if self.output_times is None:
            return levels
        wanted = increasing("output_times", self.output_times)
        if wanted[-1] > self.end * (1 + SAME_TIME):
            raise InputError(
                f"output_times: {wanted[-1]:g} is after the end, {self.end:g}. Remove it."
            )
        return with_times(levels, wanted, NEAR_TIME * self.end)


def with_times(levels: Array, wanted: Array, reach: float) -> Array:
    """The levels and the wanted times, which replace the levels within `reach` of them."""
    if not len(wanted):
        return levels
    after = np.searchsorted(wanted, levels - reach).clip(max=len(wanted) - 1)
    return np.union1d(levels[abs(wanted[after] - levels) > reach], wanted)


def increasing(name: str, times: Sequence[float]) -> Array:
    """The times, with 0 in front if it is missing."""
    try:
        levels = np.array(times, dtype=np.float64)
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if levels.ndim == 1 and len(levels) and np.isfinite(levels).all():
        levels = np.concatenate([[0.0], levels[int(levels[0] == 0) :]])
        if (np.diff(levels) > 0).all() and (len(levels) > 1 or name != "times"):
            return levels
    raise InputError(f"{name}: give a list of increasing times after 0, not {times!r:.80}.")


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
        elif key in ("predictor", "estimate") and value not in (True, False):
            raise InputError(f"{key}: {value!r:.60} will not do. Give true or false.")


def _end(final_time: float | None, settings: dict[str, Any]) -> float | None:
    paces = [key for key in _PACES if key in settings]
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
        _ignored("time_points", "BDF2 takes the data at the new time")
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


def _step_count(dt: float | str, end: float, h: float) -> int:
    longest: object = dt
    if isinstance(dt, str):
        with naming("dt"):
            longest = parse(dt, {"h": Node(h), "T": Node(end), "pi": Node(math.pi)}).op
    steps = end / positive("dt", longest)
    if steps > MAX_STEPS:
        raise InputError(f"dt: {longest:g} needs more than {MAX_STEPS} steps. Take a longer one.")
    return math.ceil(steps * (1 - NEAR_TIME))
