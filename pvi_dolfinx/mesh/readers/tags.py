"""Tags from arrays that give each cell a number."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.mesh.polytopes import Group


def groups_by_value(values: Array, members: Array) -> list[Group]:
    """A group without a name for each value that the members have."""
    order = np.argsort(values, kind="stable")
    numbers, starts = np.unique(values[order], return_index=True)
    parts = np.split(members[order], starts)[1:]
    return [Group(int(number), "", part) for number, part in zip(numbers, parts, strict=True)]
