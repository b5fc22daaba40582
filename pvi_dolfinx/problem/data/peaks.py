"""Narrow peaks of a formula in space, at a cost that does not grow with the mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pvi_dolfinx.problem.data.kinds import HUGE
from pvi_dolfinx.problem.formulas.expression import AXES, Node
from pvi_dolfinx.problem.formulas.intervals import coordinates, enclose
from pvi_dolfinx.support.arrays import Array

NOTABLE = 0.05  # A peak below this share of a datum's range is ignored.
_FIRST_CUTS = {1: 256, 2: 24, 3: 8}  # Each axis of the domain is cut this often, by dimension.
_CUTS = {1: 32, 2: 8, 3: 4}  # Each axis of a box that may hide a peak is cut this often.
_FINEST = 1e-10  # The smallest boxes have this share of the size of the domain.
_BEAM = 8  # This many boxes are followed in each round.
_MAX_TERMS = 16  # Up to this many terms of a sum are searched one by one.
# Distances from a peak, in units of the radius within which it must have died down.
_FLANK = np.array([1.5, 2, 2.5, 3])
_INSIDE = 2.0 ** -np.arange(1, 32)
_PROMINENCE = 3  # how many times a peak must outweigh the variation on its flanks
_FOOT = 0.2  # At most this share of a peak's height is left at half the radius.
_ROUNDING = 1e-9  # A peak below this share of the value under it may be noise.


class PeakSearch:
    """A formula, or its negative, as a height over a box at one time. Nothing is collective."""

    def __init__(self, root: Node, sign: float, box: Array, t: float) -> None:
        self._root = root
        self._sign = sign
        self._box = box
        self._t = np.float64(t)
        self._dim = box.shape[1]

    def __call__(self, x: Array) -> Array:
        """Return the heights at points of shape (..., d).

        Beyond the box they are mirrored, which makes a boundary layer a ridge.
        """
        lower, upper = self._box
        mirrored = upper - abs(upper - lower - abs(x - lower))
        x = np.where((x < lower) | (x > upper), mirrored, x)
        variables = {"y": 0.0, "z": 0.0, "t": self._t}
        variables.update(zip(AXES, np.moveaxis(x, -1, 0), strict=False))
        return np.broadcast_to(self._sign * self._root(variables), x.shape[:-1]).clip(-HUGE, HUGE)

    def summits(self) -> Array:
        """Return candidate peaks. Each term of a sum is searched alone, so none hides another."""
        found = [np.zeros((0, self._dim))]
        stack = [(self._root, self._sign)]
        while stack:
            node, sign = stack.pop()
            if node.op in ("+", "-") and len(found) + len(stack) < _MAX_TERMS:
                stack += [(node.args[0], sign), (node.args[1], sign if node.op == "+" else -sign)]
            elif not node.variables.isdisjoint(AXES):
                found.append(PeakSearch(node, sign, self._box, self._t)._search())
        return np.unique(np.concatenate(found), axis=0)

    def is_narrow(self, tops: Array, radii: Array, by_mass: bool) -> Array:
        """Return which points top a peak or a ridge that dies down within the radius.

        Along each axis, heights are measured from the chord between the two points at that
        radius. A peak rises above it on both sides of its top, which a jump does not, and by
        far more than the flanks stray from it, which a kink does not. `by_mass` weighs a
        height at the distance s by sᵏ, for the k axes along which it falls, so that an
        integrable singularity is no peak.
        """
        distances = np.concatenate([[1.0], _FLANK, _INSIDE])
        steps = np.multiply.outer([1, -1], distances)  # by side and distance
        offsets = np.einsum("p,sr,ai->pasri", radii, steps, np.eye(self._dim))
        heights = self(tops[:, None, None, None] + offsets)
        rims = heights[..., :1]
        tilts = (rims[:, :, :1] - rims[:, :, 1:]) / 2
        above = heights - (rims.mean(axis=2, keepdims=True) + tilts * steps)
        flanks = _PROMINENCE * abs(above[..., 1 : 1 + len(_FLANK)]).max(axis=(2, 3))
        inside = above[..., 1 + len(_FLANK) :]
        rises = inside.min(axis=2)
        height = rises.max(axis=2)

        least = np.maximum(self._notable, _ROUNDING * abs(rims).max(axis=(2, 3)))
        falls = (height > np.maximum(flanks, least)) & (inside[..., 0].max(axis=2) < _FOOT * height)
        weights = _INSIDE ** (falls.sum(axis=1) * by_mass)[:, None, None]
        prominent = falls & ((rises * weights).max(axis=2) > flanks)
        level = abs(tilts).max(axis=(1, 2, 3)) < _FOOT * height.max(axis=1)  # not a plateau's edge
        return prominent.any(axis=1) & level

    @cached_property
    def _notable(self) -> float:
        """The least height that matters, from the range that leaves out the rarest values."""
        lower, upper = self._box
        cuts = _FIRST_CUTS[self._dim]
        heights = self(lower + (upper - lower) * (_lattice(cuts, self._dim) + 0.5) / cuts)
        ordinary = np.sort(heights[abs(heights) < HUGE])
        rare = len(ordinary) // 50
        return NOTABLE * float(ordinary[-1 - rare] - ordinary[rare]) if len(ordinary) else 0.0

    def _search(self) -> Array:
        """Return candidate peaks by branch and bound, cutting the boxes with the loosest bounds."""
        corners = _lattice(2, self._dim)
        lower = self._box[:1]
        size = self._box[1] - self._box[0]
        finest = _FINEST * size[0]
        seen = np.array([-np.inf])  # the greatest height at the corners of each box
        cuts = _FIRST_CUTS[self._dim]
        summits = []
        while len(lower) and size[0] > finest:
            size = size / cuts
            lower = (lower[:, None] + size * _lattice(cuts, self._dim)).reshape(-1, self._dim)
            samples = lower[:, None] + size * corners
            heights = np.fmax(self(samples), -HUGE)
            highest = heights.max(axis=1)
            gains = highest - np.repeat(seen, cuts**self._dim)
            best = np.lexsort((-highest, -gains))[:_BEAM]
            best = best[gains[best] > self._notable]
            summits.append(samples[best, heights[best].argmax(axis=1)])

            variables = coordinates(lower, lower + size) | {"t": (self._t, self._t)}
            bounds = enclose(self._root.tape, variables)[self._root]
            bound = np.clip(self._sign * bounds[1 if self._sign > 0 else 0], -HUGE, HUGE)
            followed = np.argsort(highest - bound)[:_BEAM]
            followed = followed[(bound - highest)[followed] > self._notable]
            lower = lower[followed]
            seen = highest[followed]
            cuts = _CUTS[self._dim]
        return np.concatenate(summits)


def _lattice(count: int, dim: int) -> Array:
    """Return all points with integer coordinates below `count`."""
    return np.indices([count] * dim).reshape(dim, -1).T
