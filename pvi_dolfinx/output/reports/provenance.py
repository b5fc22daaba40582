"""The problem, the command and the versions, which a report states so that it can be redone."""

import dataclasses
import platform
import shlex
import sys
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import scipy

from pvi_dolfinx import __version__
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.stack import MPI, PETSc, dolfinx

_LONGEST_LIST = 12  # a longer one, such as a list of times, is shown by its ends
_ALWAYS_STATED = ("source", "diffusion", "dirichlet")


def of_problem(problem: ObstacleProblem) -> dict[str, str]:
    """Return the data that were given, by their keys in a problem file."""
    given = {key: getattr(problem, key) for key in _ALWAYS_STATED} | _arguments(problem)
    given["final_time"] = problem.final_time or "none: the problem is steady"
    given["fields"] = getattr(problem.fields, "arrays", {})
    given.pop("defaults", None)
    given.pop("input_files", None)
    return listed(given)


def listed(values: Mapping[str, object]) -> dict[str, str]:
    """Return the values as text, without None, and with a line for each entry of a table."""
    result: dict[str, str] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            result |= {f"{key}.{name}": _text(entry) for name, entry in value.items()}
        elif isinstance(value, list | tuple) and all(map(_is_record, value)):
            result |= {f"{key}[{i}]": _text(entry) for i, entry in enumerate(value, start=1)}
        elif value is not None:
            result[key] = _text(value)
    return result


def of_program(comm: MPI.Comm) -> dict[str, str]:
    """Return the command that is running, and the versions of the software that it runs on."""
    vendor, version = MPI.get_vendor()
    return {
        "command": _command(),
        "ranks": str(comm.size),
        "date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "pvi_dolfinx": __version__,
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "MPI": f"{vendor} {'.'.join(map(str, version))}",
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
    }


def _command() -> str:
    script = getattr(sys.modules["__main__"], "__file__", None)
    if script is None:
        return "none: Python was run without a script"
    ours = Path(script).name == "pvi" or Path(script).parent.name == "pvi_dolfinx"
    return shlex.join(["pvi", *sys.argv[1:]] if ours else ["python", *sys.orig_argv[1:]])


def _is_record(value: object) -> bool:
    return isinstance(value, Mapping) or dataclasses.is_dataclass(value)


def _arguments(record: object) -> dict[str, object]:
    """Return the arguments that a dataclass was made with, other than its defaults."""
    assert dataclasses.is_dataclass(record)
    return {
        field.name: value
        for field in dataclasses.fields(record)
        if field.init
        for value in [getattr(record, field.name)]
        if not (type(value) is type(field.default) and value == field.default)
    }


def _text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return _text(value.tolist()) if value.size <= _LONGEST_LIST else f"array {value.shape}"
    if isinstance(value, list | tuple):
        entries = value if len(value) <= _LONGEST_LIST else [*value[:3], "…", value[-1]]
        return f"[{', '.join(map(_text, entries))}]"
    if isinstance(value, Mapping):
        return "; ".join(f"{key} = {_text(entry)}" for key, entry in value.items())
    if isinstance(value, dolfinx.fem.Constant):
        return _text(np.asarray(value.value))
    if isinstance(value, dolfinx.fem.Function):
        return f"the DOLFINx Function {value.name}"
    if callable(value) and hasattr(value, "__name__"):
        return f"the Python function {value.__name__}"
    return _text(_arguments(value)) if dataclasses.is_dataclass(value) else str(value)
