"""What can go wrong, and the wording that messages share."""

import difflib
from collections.abc import Iterable


class PviError(Exception):
    """Base of every error of this package. It is raised on all ranks."""


class InputError(PviError, ValueError):
    """The problem, mesh or options are at fault; the message says how to mend them."""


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
