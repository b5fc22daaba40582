"""The table of a run's options, with the type, default and rule of each.

The keys of a problem file, the keyword arguments of `solve` and the fields of `Settings` all come
from this table. A flag of the command line sets the option that has its name.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from pvi_dolfinx.exceptions import InputError, count, positive, unknown

ORDERS = {"euler": 1, "bdf2": 2}
MAX_STEPS = 10**8  # The time levels of this many steps take 800 MB.
_MAX_TIME_POINTS = 64
_LEAST_TOLERANCE = 1e-15  # This is a few units in the last place of u.


@dataclass(frozen=True)
class Rule:
    """Where an option may be given, and how its value is checked.

    Attributes:
        check: Takes the option's name and value, and returns the value in its plain form.
        in_file: Whether the option is a key of a problem file.
        in_python: Whether the option is a keyword argument of `solve`.
        has_formulas: Whether a file may write the option's numbers as formulas, such as "2*pi".
        in_time_only: Whether a steady problem ignores the option.
    """

    check: Callable[[str, Any], Any] = lambda name, value: value
    in_file: bool = True
    in_python: bool = True
    has_formulas: bool = False
    in_time_only: bool = False


def _one_of(*choices: str) -> Callable[[str, Any], str]:
    def check(name: str, value: Any) -> str:
        choice = str(value).lower().replace("centered", "centred")
        if choice not in choices:
            raise unknown(name.replace("_", " "), value, choices)
        return choice

    return check


def _true_or_false(name: str, value: Any) -> Any:
    if value not in (True, False):
        raise InputError(f"{name}: {value!r:.60} will not do. Give true or false.")
    return value


def _step_tolerance(name: str, value: Any) -> float:
    if positive(name, value) < _LEAST_TOLERANCE:
        raise InputError(
            f"{name}: {value:g} cannot be met, as round-off is larger. Give one such as 1e-4."
        )
    return float(value)


def _relative_error(name: str, value: Any) -> float:
    if isinstance(value, bool) or positive(name, value) >= 1:
        raise InputError(f"{name}: {value} is no relative error. Give one such as 0.01.")
    return float(value)


_count = partial(count, most=MAX_STEPS)
_point_count = partial(count, most=_MAX_TIME_POINTS)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of a run. The docstrings of `load_mesh`, `march` and `solve` describe them."""

    # In Python, the caller makes the mesh and the method.
    mesh: Annotated[str | None, Rule(in_python=False)] = None
    fit: Annotated[bool, Rule(in_python=False)] = False
    grading: Annotated[Mapping[str, Any] | None, Rule(in_python=False)] = None
    cracks: Annotated[Any, Rule(in_python=False)] = False
    facet_tags: Annotated[str | None, Rule(in_python=False)] = None
    method: Annotated[str, Rule(in_python=False)] = "hmm"

    steps: Annotated[int | None, Rule(_count, has_formulas=True)] = None
    dt: Annotated[float | str | None, Rule()] = None
    times: Annotated[Sequence[float] | None, Rule(has_formulas=True)] = None
    tolerance: Annotated[float | None, Rule(_step_tolerance, has_formulas=True)] = None
    time_scheme: Annotated[str, Rule(_one_of(*ORDERS), in_time_only=True)] = "euler"
    time_points: Annotated[int, Rule(_point_count, in_time_only=True)] = 2
    steady_tolerance: Annotated[
        float | None, Rule(positive, has_formulas=True, in_time_only=True)
    ] = None
    controllers: Annotated[Sequence[Any], Rule(in_file=False)] = ()

    advection: Annotated[str, Rule(_one_of("auto", "centred", "upwind", "fitted"))] = "auto"
    solver: Annotated[str, Rule(_one_of("snes", "monotone"))] = "snes"
    predictor: Annotated[bool | None, Rule(_true_or_false)] = None
    petsc_options: Annotated[Mapping[str, Any] | None, Rule()] = None
    petsc_options_prefix: Annotated[str, Rule(in_file=False)] = ""

    estimate: Annotated[bool, Rule(_true_or_false)] = False
    adapt: Annotated[float | None, Rule(_relative_error)] = None
    max_cells: Annotated[int | None, Rule(_count)] = None

    output: Annotated[Any, Rule(in_file=False)] = ()
    output_every: Annotated[int, Rule(_count, in_file=False)] = 1
    output_times: Annotated[Sequence[float] | None, Rule(has_formulas=True)] = None
    probes: Annotated[Any, Rule(has_formulas=True)] = None
    checkpoint: Annotated[Any, Rule(in_file=False)] = None
    checkpoint_every: Annotated[int | None, Rule(_count, in_file=False)] = None
    resume: Annotated[Any, Rule(in_file=False)] = None


RULES: dict[str, Rule] = {
    name: annotation.__metadata__[0] for name, annotation in RunOptions.__annotations__.items()
}
FILE_OPTIONS = tuple(name for name, rule in RULES.items() if rule.in_file)
PYTHON_OPTIONS = tuple(name for name, rule in RULES.items() if rule.in_python)


def options_in(values: Mapping[str, Any], names: Collection[str] = RULES) -> dict[str, Any]:
    """Return the entries of `values` whose keys are among the options `names`."""
    return {name: value for name, value in values.items() if name in names}
