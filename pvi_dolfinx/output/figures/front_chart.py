"""The free boundary through time, on matplotlib's axes."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pvi_dolfinx.output.figures import drawing
from pvi_dolfinx.output.figures.scene import Scene
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = (5.6, 4.2)
_MARGIN = 0.3  # the space on each side of the free boundary, as a fraction of its travel
_MARKED_UP_TO = 40  # steps; more markers would merge into a thick line
_MOST_CURVES = 12  # in 2D, where more would fill the picture


class FrontAtTime(NamedTuple):
    """The free boundary of one step.

    Attributes:
        t: Its time.
        front: The corners of its free boundary.
        ends: In 1D, the ends of the domain with the free boundary between them.
        sides: The side of each interval between the ends: 0 if free, else 1 or −1.
    """

    t: float
    front: Array
    ends: Array
    sides: Array

    @classmethod
    def of(cls, scene: Scene, t: float) -> FrontAtTime:
        ends, sides = scene.intervals() if scene.x.shape[2] == 1 else np.zeros((2, 0))
        return cls(t, scene.front, ends, sides)

    def corners(self) -> Array:
        """Return the ends of the intervals as points (t, x)."""
        return np.column_stack([np.full(len(self.ends), self.t), self.ends])


def draw(moments: Sequence[FrontAtTime], last: Scene) -> Figure:
    """Draw x against t with the contact set shaded in 1D, and else curves coloured by t."""
    result, ((axes,),) = drawing.figure(1, 1, panel=_PANEL_INCHES)
    (_against_time if last.x.shape[2] == 1 else _in_the_plane)(axes, moments, last)
    axes.set_title(f"free boundary ({last.caption.replace('t =', 'to t =')})", parse_math=False)
    return result


def _against_time(axes: Axes, moments: Sequence[FrontAtTime], last: Scene) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    lines = []
    patches: dict[int, list[Array]] = {1: [], -1: []}
    for before, after in pairwise(moments):
        strips = [(before, after)]
        if not np.array_equal(before.sides, after.sides):
            # A piece of the contact set comes or goes, so each moment stands for half of the step.
            middle = (before.t + after.t) / 2
            strips = [(before, before._replace(t=middle)), (after._replace(t=middle), after)]
        for start, end in strips:
            paths = np.stack([start.corners(), end.corners()], axis=1)
            lines += list(paths[1:-1])
            for side, (low, high) in zip(end.sides, pairwise(paths), strict=True):
                if side:
                    patches[side].append(np.concatenate([low, high[::-1]]))
    for side, polygons in patches.items():
        if polygons:
            label = drawing.contact_label(side, last)
            # The polygons' edges close the seams between them.
            style: drawing.Style = {"color": drawing.COLOURS[side], "linewidth": 1.0}
            axes.add_collection(PolyCollection(polygons, label=label, **style))
    axes.add_collection(LineCollection(lines, color="k", capstyle="round", label="free boundary"))

    t = np.concatenate([np.full(moment.front.size, moment.t) for moment in moments])
    x = np.concatenate([moment.front.ravel() for moment in moments])
    if len(moments) <= _MARKED_UP_TO:
        axes.plot(t, x, "k.", markersize=4)
    low, high = last.box[:, 0]
    if len(x) and (margin := _MARGIN * np.ptp(x)):
        low, high = max(low, x.min() - margin), min(high, x.max() + margin)
    axes.set(xlabel="t", ylabel=last.axes[0], ylim=(low, high), facecolor=drawing.COLOURS[0])
    axes.set_xlim(drawing.extremes(np.array([moment.t for moment in moments])))
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)


def _in_the_plane(axes: Axes, moments: Sequence[FrontAtTime], last: Scene) -> None:
    from matplotlib.collections import LineCollection

    times = np.array([moment.t for moment in moments])
    wanted = np.linspace(times[0], times[-1], _MOST_CURVES)
    chosen = np.unique(abs(times - wanted[:, None]).argmin(axis=1))
    fronts = [moments[i].front for i in chosen]
    lines = LineCollection(
        list(np.concatenate(fronts)),
        array=np.repeat(times[chosen], list(map(len, fronts))),
        norm=drawing.scale(drawing.extremes(times)),
        capstyle="round",
    )
    axes.add_collection(lines)
    drawing.colour_bar(lines, axes, last, "t")
    drawing.frame(axes, last.box, last.axes)
