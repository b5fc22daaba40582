"""The figures of `pvi paper`, from scenes and rows. Nothing here communicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.output.figures import charts, drawing
from pvi_dolfinx.output.figures.raster import rasterise
from pvi_dolfinx.output.figures.scene import Scene
from pvi_dolfinx.runs.studies.figures import ERRORS, Rows, curves
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Scenes = Sequence[Mapping[str, Scene]]  # for each row of panels, a scene for each family
_PANEL_INCHES = (3.7, 3.7)
_THEIRS = "printed in the paper"
_PAPERS_KIND = 6  # black crosses
_GAP_DECADES = 3  # Test 2's inner ring has a gap of some hundredths of the outer one's
_FREE_WITHIN = 0.8  # all that leaves the obstacle in Test 2 has |x| and |y| below this
_PRINTED_AS = {"l2_centres": "paper u", "h1": "paper grad u"}


def convergence(families: Mapping[str, Rows]) -> Figure:
    """Return a row of panels for each family: our errors against h, and the paper's."""
    figure, table = drawing.figure(len(families), len(ERRORS), panel=_PANEL_INCHES)
    for panels, (family, rows) in zip(table, families.items(), strict=True):
        printed = [row for row in rows if "paper h" in row]
        for axes, (error, meaning) in zip(panels, ERRORS.items(), strict=True):
            lines = curves(rows, "h", error)
            if error in _PRINTED_AS:
                h = [float(row["paper h"]) for row in printed]
                values = [float(row[_PRINTED_AS[error]]) for row in printed]
                lines.append(charts.Curve(_THEIRS, h, values, _PAPERS_KIND, variant=2))
            charts.convergence(axes, lines, "h", meaning, slopes=True)
            axes.set_title(family)
    charts.legend_below(figure)
    return figure


def iterations(counts: Mapping[tuple[str, str], Array], printed: Mapping[int, int]) -> Figure:
    """Return a panel for each family, given each step's iterations by family and method."""
    from matplotlib.ticker import MaxNLocator

    families = list(dict.fromkeys(family for family, _ in counts))
    figure, (panels,) = drawing.figure(1, len(families), panel=_PANEL_INCHES)
    for axes, family in zip(panels, families, strict=True):
        own = {method: values for (name, method), values in counts.items() if name == family}
        lines = [
            charts.Curve(method, range(1, len(values) + 1), values.tolist(), kind)
            for kind, (method, values) in enumerate(own.items())
        ]
        charts.curves(axes, lines, "time step", "iterations")
        axes.plot(list(printed), list(printed.values()), "kx", label=_THEIRS)
        axes.set(title=family, ylim=(0, 1 + max(values.max() for values in counts.values())))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    charts.legend_below(figure)
    return figure


def meshes(scenes: Scenes) -> Figure:
    """Return a figure of the cells of each scene."""
    figure, panels = _panels(scenes)
    for axes, seen in panels:
        drawing.mesh(axes, seen)
    return figure


def surfaces(scenes: Scenes) -> Figure:
    """Return a figure of the graphs of u, on one scale of height and colour."""
    figure, panels = _panels(scenes, "3d")
    norm = drawing.scale(drawing.extremes(*(seen.values["u"] for _, seen in panels)))
    for axes, seen in panels:
        colours = drawing.surface(axes, seen, "u", norm)
    figure.colorbar(colours, ax=figure.axes, label="u", shrink=0.5)
    return figure


def gaps(scenes: Scenes) -> Figure:
    """Return a figure of u − ψ on one logarithmic scale, which leaves the contact set blank."""
    from matplotlib.colors import LogNorm

    figure, panels = _panels(scenes)
    _, widest = drawing.extremes(*(seen.values["gap"] for _, seen in panels))
    norm = LogNorm(widest / 10**_GAP_DECADES, widest)
    for axes, seen in panels:
        gap = np.where(seen.values["contact"] < 1, seen.values["gap"], 0)
        free = seen._replace(values={"gap": gap})
        colours = drawing.field(axes, free, rasterise(seen.x, drawing.PIXELS), "gap", norm)
        axes.set(xlim=(-_FREE_WITHIN, _FREE_WITHIN), ylim=(-_FREE_WITHIN, _FREE_WITHIN))
    figure.colorbar(colours, ax=figure.axes, label="u − ψ", shrink=0.5, extend="min")
    return figure


def contact_sets(scenes: Scenes) -> Figure:
    """Return a figure of the contact sets, with their free boundaries."""
    figure, panels = _panels(scenes)
    for axes, seen in panels:
        colours = drawing.contact(axes, seen, rasterise(seen.x, drawing.PIXELS))
    drawing.name_sides(figure.colorbar(colours, ax=figure.axes, shrink=0.25, aspect=10), seen)
    return figure


def _panels(
    scenes: Scenes, projection: str | None = None
) -> tuple[Figure, list[tuple[Axes, Scene]]]:
    """Return a figure, and titled axes for each scene."""
    figure, table = drawing.figure(len(scenes), len(scenes[0]), projection, _PANEL_INCHES)
    named = [item for row in scenes for item in row.items()]
    for axes, (family, seen) in zip(table.flat, named, strict=True):
        axes.set_title(f"{family}: {seen.caption}")
    return figure, [(axes, seen) for axes, (_, seen) in zip(table.flat, named, strict=True)]
