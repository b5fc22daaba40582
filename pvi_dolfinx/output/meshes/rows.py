"""Rows of numbers as lines of text."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path

import numpy as np

from pvi_dolfinx.support.arrays import Array, Ragged

Files = dict[Path, str | bytes]  # the content of each file that a mesh is saved in


def types_of(rows: Ragged, types: dict[int, int]) -> Array:
    """Return a format's type for each element, given its types by number of corners."""
    return np.array([types.get(size, 0) for size in range(9)])[rows.sizes]


def prefixed(rows: Ragged, *columns: Array | int) -> Ragged:
    """Return the rows, each with its entry of every column put in front."""
    heads = np.column_stack([np.broadcast_to(column, len(rows)) for column in columns])
    values = np.insert(
        rows.values.astype(np.int64), np.repeat(rows.offsets[:-1], len(columns)), heads.ravel()
    )
    return Ragged.from_sizes(rows.sizes + len(columns), values)


def counted(rows: Ragged, base: int = 0) -> Ragged:
    """Return rows of the form `n v1 … vn`, with the vertices numbered from `base`."""
    return prefixed(Ragged(rows.offsets, rows.values + base), rows.sizes)


def grouped(rows: Ragged, counts: Array) -> Ragged:
    """Return rows of which row i is the next `counts[i]` given rows run together."""
    return Ragged(rows.offsets[np.concatenate([[0], np.cumsum(counts)])], rows.values)


def lines(rows: Ragged | Array, start: str = "") -> str:
    """Return a line for each row, with reals in the fewest digits that read back exactly."""
    if not isinstance(rows, Ragged):
        rows = Ragged.from_table(rows)
    words = list(map(repr, rows.values.tolist()))
    offsets = rows.offsets.tolist()
    return "".join(f"{start}{' '.join(words[a:b])}\n" for a, b in pairwise(offsets))


def numbered_lines(table: Array, base: int) -> str:
    """Return a line for each row, which starts with the row's number counted from `base`."""
    return "".join(f"{i} {line}" for i, line in enumerate(lines(table).splitlines(True), base))
