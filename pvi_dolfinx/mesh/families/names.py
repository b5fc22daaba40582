"""Parsing the names "FAMILY:N" and "FAMILY:NxM"."""

from __future__ import annotations

import os
import re

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.families import FAMILIES
from pvi_dolfinx.mesh.families.grids import GRIDS


def parse_family(source: object) -> tuple[str, tuple[int, ...]] | None:
    """Return a family's name and its counts of cells, or None if `source` is no family."""
    if not isinstance(source, str) or os.path.isfile(source):
        return None
    known = [*GRIDS, *FAMILIES]
    name, colon, size = (word.strip() for word in source.lower().partition(":"))
    if name not in known:
        if colon and re.fullmatch(r"[a-z_-]{2,}", name):
            raise unknown("mesh family", name, known)
        return None
    words = re.split(r"\s*[x×]\s*", size)
    if len(words) > 3 or not all(re.fullmatch("[0-9]{1,18}", w) and int(w) > 0 for w in words):
        raise InputError(
            f"mesh '{source}': give a whole number of cells a side, as in '{name}:16', or one for "
            f"each side, as in '{name}:32x16'."
        )
    return name, tuple(map(int, words))


def doubled(source: object) -> str | None:
    """Return the family with twice the cells along each side, or None if `source` is no family.

    Example:
        >>> doubled("cartesian:80x40")
        'cartesian:160x80'
    """
    family = parse_family(source)
    return family and f"{family[0]}:{'x'.join(str(2 * n) for n in family[1])}"
