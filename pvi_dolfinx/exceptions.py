"""What can go wrong, and the wording that messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real


class PviError(Exception):
    """Base of every error of this package. It is raised on all ranks."""


class InputError(PviError, ValueError):
    """The problem, mesh or options are at fault; the message says how to mend them."""


class StateError(InputError):
    """A datum has no valid value at this u or ∇u, though it may have at another."""


class NotConvexError(InputError):
    """A step is not convex, which a shorter step may be."""


class SolveError(PviError, RuntimeError):
    """A step could not be solved; the message gives the step, the time and the reason."""


class PviWarning(UserWarning):
    """Input that was mended, or that makes the result doubtful."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest suggested."""
    names = [str(k) for k in known]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"unknown {kind} '{name}'.{hint} Known: {', '.join(names) or 'none'}.")


def place(x: Iterable[float]) -> str:
    """A point as messages show it."""
    return "(" + ", ".join(f"{c:.6g}" for c in x) + ")"


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Start the message of any `InputError` in the block with the file or key at fault."""
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise


def positive(name: str, value: object) -> float:
    """`value`, if it is a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 1e-100 < float(value) < 1e100:
        raise InputError(
            f"{name}: {value!r} is not a positive number from 1e-100 to 1e100. Give one."
        )
    return float(value)


def count(name: str, value: object, most: int) -> int:
    """`value`, if it is a whole number from 1 to `most`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (1 <= float(value) <= most and float(value).is_integer())
    ):
        raise InputError(
            f"{name}: {value!r} is out of range. Give a whole number from 1 to {most}."
        )
    return int(float(value))
