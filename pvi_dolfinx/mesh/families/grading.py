"""Grading a family towards a point or a side, by a smooth map of each axis.

Cells at distance r from the nearest target have widths in proportion to √(c² + r²), so that evenly
spaced s give r = c sinh s. This is the usual grid round the strike of an option.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming, unknown
from pvi_dolfinx.support.arrays import Array

SIDES = ("left", "right", "bottom", "top", "back", "front")  # the lower, then the upper, by axis
_AXES = ("x", "y", "z")
_KEYS = ("towards", "ratio")
_USUAL_RATIO = 10.0
_GREATEST_RATIO = 1e6  # Beyond it, the thinnest cells would be taken for flat.
_EVEN = 1e-12  # stands for ratio² − 1 = 0, where c is infinite
_EXAMPLE = 'as in {towards = [0.5, 0.5], ratio = 10} or {towards = "left"}'


class Axis(NamedTuple):
    """One side of a box, and how its cells are spaced.

    Attributes:
        lower: Where it starts.
        upper: Where it ends.
        cells: The number of cells along it.
        targets: The coordinates, ascending, at which the cells are narrowest.
        ratio: The widest cell's width divided by the narrowest's, in the limit of many cells.
    """

    lower: float
    upper: float
    cells: int
    targets: tuple[float, ...] = ()
    ratio: float = 1.0

    def stretch(self, unit: Array) -> Array:
        """Map [0, 1] onto the side, with exact ends and a grid line k / cells on each target."""
        if not self.targets:
            return np.where(unit == 1, self.upper, self.lower + unit * (self.upper - self.lower))
        targets = np.array(self.targets)
        middles = (targets[:-1] + targets[1:]) / 2
        below = targets - np.concatenate([[self.lower], middles])
        above = np.concatenate([middles, [self.upper]]) - targets
        c = max(below.max(), above.max()) / np.sqrt(max(self.ratio**2 - 1, _EVEN))
        ends = np.cumsum(np.arcsinh(below / c) + np.arcsinh(above / c))
        at_targets = ends - np.arcsinh(above / c)

        # Each target moves to the nearest grid line, and s is affine between them.
        inner = (targets > self.lower) & (targets < self.upper)
        lines = np.concatenate([[0], self._lines(at_targets[inner] / ends[-1]), [1]])
        s = np.interp(unit, lines, np.concatenate([[0], at_targets[inner], ends[-1:]]))
        nearest = np.searchsorted(ends[:-1], s)
        x = targets[nearest] + c * np.sinh(s - at_targets[nearest])
        return np.select([unit == 0, unit == 1], [self.lower, self.upper], x)

    def _lines(self, shares: Array) -> Array:
        """Return distinct inner grid lines near the `shares`, both as fractions of the side."""
        if len(shares) >= self.cells:
            raise InputError(
                f"grading: {self.cells} cells along a side leave no vertex for each point. "
                f"Take at least {len(shares) + 1}."
            )
        before = np.arange(1, len(shares) + 1)
        spare = np.maximum.accumulate(np.rint(shares * self.cells) - before)
        return (spare.clip(0, self.cells - 1 - len(shares)) + before) / self.cells


def box_axes(box: Array, counts: Sequence[int], grading: object = None) -> list[Axis]:
    """Return the axes of a box, graded as the user's `grading` table says."""
    axes = [Axis(a, b, n) for (a, b), n in zip(box.T.tolist(), counts, strict=True)]
    if grading is None:
        return axes
    with naming("grading"):
        if not isinstance(grading, Mapping):
            raise InputError(f"{grading!r} is not a table. Write it {_EXAMPLE}.")
        for key in grading:
            if key not in _KEYS:
                raise unknown("key", key, _KEYS)
        if "towards" not in grading:
            raise InputError(f"it does not say `towards` what. Write it {_EXAMPLE}.")
        targets = _targets(grading["towards"], axes)
        ratios = _ratios(grading.get("ratio", _USUAL_RATIO), targets)
    return [
        axis._replace(targets=tuple(sorted(set(own))), ratio=ratio)
        for axis, own, ratio in zip(axes, targets, ratios, strict=True)
    ]


def _listed(value: object) -> list[object]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(value: object, key: str) -> list[float]:
    items = _listed(value)
    reals = [float(item) for item in items if isinstance(item, Real) and not isinstance(item, bool)]
    if not items or len(reals) < len(items):
        raise InputError(
            f"{key}: {value!r} is not a number or a list of them. Write it {_EXAMPLE}."
        )
    return reals


def _targets(towards: object, axes: list[Axis]) -> list[list[float]]:
    """Return the targets on each axis, given a point, names of sides, or a table by axis."""
    d = len(axes)
    targets: list[list[float]] = [[] for _ in axes]
    items = _listed(towards)
    if isinstance(towards, Mapping) and towards:
        for name, value in towards.items():
            if name not in _AXES[:d]:
                raise unknown("axis", name, _AXES[:d])
            targets[_AXES.index(name)] = _numbers(value, f"towards.{name}")
    elif items and all(isinstance(item, str) for item in items):
        for side in items:
            if side not in SIDES[: 2 * d]:
                raise unknown("side", side, SIDES[: 2 * d])
            i, upper = divmod(SIDES.index(side), 2)
            targets[i].append(axes[i].upper if upper else axes[i].lower)
    else:
        targets = [[x] for x in _numbers(towards, "towards")]
        if len(targets) != d:
            raise InputError(
                f"towards: a point of this box has {d} coordinates, not {len(targets)}. To grade "
                "along one axis alone, write towards = {x = 0.5}."
            )
    for name, axis, own in zip(_AXES, axes, targets, strict=False):
        if outside := [x for x in own if not axis.lower <= x <= axis.upper]:
            raise InputError(
                f"towards: {name} = {outside[0]:g} lies outside the box, where {name} runs from "
                f"{axis.lower:g} to {axis.upper:g}. Give a point in it."
            )
    return targets


def _ratios(ratio: object, targets: list[list[float]]) -> list[float]:
    ratios = _numbers(ratio, "ratio")
    if len(ratios) not in (1, len(targets)) or not all(1 <= r <= _GREATEST_RATIO for r in ratios):
        raise InputError(
            f"ratio: {ratio!r} is out of range. Give the widest cell over the narrowest, from 1 to "
            f"{_GREATEST_RATIO:g}: one number, or one for each axis."
        )
    if len(ratios) == 1:
        return ratios * len(targets)
    for name, own, r in zip(_AXES, targets, ratios, strict=False):
        if r > 1 and not own:
            raise InputError(f"ratio: nothing is graded along {name}. Give 1 for it, or a target.")
    return ratios
