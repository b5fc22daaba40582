"""Numbers, counted rows and keyword sections in a text file, however they were typed."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.shells import indices
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import read_text

_CHUNK = 1 << 20  # characters split at a time, as a word takes far more memory than a number
_DEEPEST_INCLUDE = 10  # as Nastran allows; Abaqus allows 5
_COMMENT = re.compile(r"[#!%].*|//.*")
_KEYWORD = re.compile(r"^[ \t]*(?!nan\b|inf\b|infinity\b)([a-z][^\d\n]*)", re.MULTILINE)
_TYPED = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})


def plain(text: str) -> str:
    """Return the text with typographic minus signs and blanks replaced by ASCII ones."""
    return text if text.isascii() else text.translate(_TYPED)


def uncommented(text: str) -> str:
    return _COMMENT.sub("", text) if any(mark in text for mark in "#!%/") else text


def load(path: Path) -> str:
    """Return the text of a file in lower case and without comments."""
    return uncommented(plain(read_text(path))).lower()


def included(path: Path, read: Callable[[Path], str], pattern: str, *parents: Path) -> str:
    """Return the text of a file, with the files that it includes in place of their statements.

    Args:
        path: The file.
        read: A function that gives the text of one file, without its comments.
        pattern: A regular expression for the statement, whose first group is the file's name.
        parents: The files that include this one, outermost first.
    """
    if len(parents) > _DEEPEST_INCLUDE:
        raise InputError(f"{path.name} includes itself, or lies too deep among included files.")

    def contents(statement: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", statement[1].strip().strip("'\"")).replace("\\", "/")
        places = [file.parent / name for file in (path, *parents)]
        found = next(filter(os.path.isfile, places), places[0])
        return included(found, read, pattern, *parents, path)

    return re.sub(pattern, contents, read(path))


def numbers(text: str) -> Array:
    """Return all the numbers in a text that holds nothing else."""
    parts = [np.empty(0)]
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        chunk = text[start:end]
        start = end
        try:
            parts.append(np.array(with_e_exponents(chunk).split(), dtype=float))
        except ValueError:
            raise _not_numbers(chunk) from None
    return np.concatenate(parts)


def with_e_exponents(numeric: str) -> str:
    """Rewrite Fortran's exponents, such as 1.5D-3, as 1.5e-3."""
    return numeric.replace("d", "e").replace("D", "e")


def _not_numbers(text: str) -> InputError:
    for line in text.split("\n"):
        for word in line.split():
            try:
                float(with_e_exponents(word))
            except ValueError:
                where = f"{word[:30]!r} in the line {' '.join(line.split())[:60]!r}"
                if re.fullmatch(r"[-+]?\d*,\d*([de][-+]?\d+)?", word, re.IGNORECASE):
                    return InputError(f"{where} has a decimal comma. Write a decimal point.")
                return InputError(f"{where} is not a number. Correct it.")
    raise AssertionError("every word is a number")


def lines_of_numbers(text: str) -> Ragged:
    """Return a row of numbers for each line that is not blank."""
    sizes = [size for line in text.split("\n") if (size := len(line.split()))]
    return Ragged.from_sizes(sizes, numbers(text))


def truncated(what: str) -> InputError:
    return InputError(
        f"there are fewer {what} than announced: the file is truncated, or a count is larger than"
        " the file could hold."
    )


def spans(values: Array, starts: Array, sizes: Array) -> Ragged:
    """Return the rows `values[start:start + size]`."""
    limits = np.column_stack([starts, starts + sizes]).ravel()
    return Ragged(limits, values).take(2 * np.arange(len(starts)))


def positions(known: Array, wanted: Array) -> Array:
    """Return the index of each wanted number in the sorted `known`, or −1 if it is absent."""
    if not len(known):
        return np.full(wanted.shape, -1)
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[places] == wanted, places, -1)


class Stream:
    """The numbers of one part of a file, taken from the front. `what` names them in messages."""

    def __init__(self, text: str, what: str) -> None:
        self.values = numbers(text)
        self.what = what

    def take(self, count: int, width: int = 1) -> Array:
        """Read a table of real numbers."""
        if count * width > len(self.values):
            raise truncated(self.what)
        table, self.values = np.split(self.values, [count * width])
        return table.reshape(count, width)

    def count(self) -> int:
        count = int(indices(self.take(1), f"the number of {self.what}")[0, 0])
        if count < 0:
            raise InputError(f"the number of {self.what} is negative. Correct it.")
        return count

    def rest(self) -> Array:
        """Read all the remaining numbers, as integers."""
        return indices(self.take(len(self.values)).ravel(), f"the {self.what}")

    def table(self, width: int) -> Array:
        """Read a count and that many rows of reals, which must end the stream."""
        table = self.take(self.count(), width)
        self.expect_end(len(self.values))
        return table

    def rows(self) -> Ragged:
        """Read a count and that many rows `n v1 … vn`, which must end the stream."""
        count = self.count()
        values = self.rest()
        view = values.data
        starts = []
        at = 0
        for _ in range(count):
            if at >= len(view) or not 0 <= view[at] < len(view) - at:
                raise truncated(self.what)
            starts.append(at)
            at += 1 + view[at]
        self.expect_end(len(values) - at)
        first = np.array(starts, dtype=np.int64)
        return spans(values, first + 1, values[first])

    def expect_end(self, left: int) -> None:
        if left:
            raise InputError(
                f"{left} numbers are left over after the {self.what}. Correct the count."
            )


class Sections:
    """A text as keywords at the start of lines, each followed by numbers."""

    def __init__(self, text: str) -> None:
        _, *parts = _KEYWORD.split(text)
        keywords = (" ".join(keyword.split()).replace(" ->", "->") for keyword in parts[::2])
        self.bodies = {
            k.replace("-> ", "->"): b for k, b in zip(keywords, parts[1::2], strict=True)
        }

    def find(self, *keywords: str) -> Stream | None:
        """Return the first section that has one of the keywords, or None if there is none."""
        found = next((k for k in keywords if k in self.bodies), None)
        return None if found is None else Stream(self.bodies[found], f"'{found}' rows")

    def require(self, *keywords: str) -> Stream:
        if (stream := self.find(*keywords)) is None:
            raise InputError(
                f"the section '{keywords[0]}' is missing: it is truncated or of another format."
            )
        return stream


def shifted(rows: Ragged, base: int = 1) -> Ragged:
    """Return the rows with their numbers counted from 0 instead of from `base`."""
    return Ragged(rows.offsets, rows.values - base)
