"""How a file numbers its nodes and elements, and the local axes in which it places nodes."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.formats.tokens import positions
from pvi_dolfinx.support.arrays import Array, Ragged

SCOPE = 2**48
"""Where parts are numbered independently, number n of part k is held as k * SCOPE + n."""


class Numbering:
    """The numbers of the nodes or of the elements, in the order in which they are stored."""

    def __init__(self, given: Array, what: str) -> None:
        self._order = np.argsort(given)
        self._sorted = given[self._order]
        if (twice := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise InputError(f"{what} {twice[0] % SCOPE} is listed twice. Renumber one.")

    def places(self, wanted: Array) -> Array:
        """Return the index of each number, or −1 for a number that is not in use."""
        return np.append(self._order, -1)[positions(self._sorted, wanted)]

    def members(self, wanted: Array) -> Array:
        """Return the indices of a set's members. Numbers that are not in use are skipped."""
        places = self.places(wanted)
        return places[places >= 0]

    def corners(self, listed: Ragged) -> Ragged:
        """Return the indices of the elements' nodes, all of which must exist."""
        places = self.places(listed.values)
        if (missing := listed.values[places < 0]).size:
            raise InputError(f"an element has node {missing[0] % SCOPE}, which is not listed.")
        return Ragged(listed.offsets, places)


def frame(first: Array, second: Array) -> Array:
    """Return right-handed unit axes as rows: one along `first`, and the next towards `second`."""
    normal = np.cross(first, second)
    if not normal.any():
        raise InputError("the three points of a coordinate system lie on one line. Move one.")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
