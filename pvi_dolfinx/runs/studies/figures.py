"""The plots of a study's rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pvi_dolfinx.output.figures import charts, drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = Sequence[Mapping[str, Any]]
# `l2` alone would slight a method whose Π_D u is piecewise constant, since that is first order.
ERRORS = {
    "l2": "relative L² error of u",
    "l2_centres": "relative error of u at the centres",
    "h1": "relative L² error of ∇u",
}
_ABSCISSAE = {"dt": "δt"}
_PANEL_INCHES = (3.8, 3.9)


def error_figure(rows: Rows, key: str, parameter: str | None) -> Figure:
    """Return a figure of each kind of error against a column, such as h or seconds."""
    figure, (panels,) = drawing.figure(1, len(ERRORS), panel=_PANEL_INCHES)

    def variant(row: Mapping[str, Any]) -> str:
        value = [f"{parameter} = {row[parameter]}"] if parameter else []
        return ", ".join(value + ["adaptive"] * ("adapt" in row))

    for axes, (error, meaning) in zip(panels, ERRORS.items(), strict=True):
        lines = curves([row for row in rows if row.get(error)], key, error, variant)
        charts.convergence(
            axes, lines, _ABSCISSAE.get(key, key), meaning, slopes=key in ("h", "dt")
        )
    charts.legend_below(figure)
    return figure


def sweep_figure(rows: Rows, parameter: str, answers: Sequence[str]) -> Figure:
    """Return a figure of the first two answers against the parameter, on the last level."""
    figure, (panels,) = drawing.figure(1, 2)
    last = {(row["method"], row[parameter]): row for row in rows if "failure" not in row}
    for axes, answer in zip(panels, answers, strict=False):
        lines = curves(list(last.values()), parameter, answer)
        charts.curves(axes, lines, parameter, answer.replace("_", " "))
    charts.legend_below(figure)
    return figure


def curves(
    rows: Rows, x: str, y: str, variant: Callable[[Mapping[str, Any]], str] = lambda row: ""
) -> list[charts.Curve]:
    """Return a curve for each method and variant, which set its marker and its dashes."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    variants = list(dict.fromkeys(map(variant, rows)))
    return [
        charts.Curve(
            label=", ".join(filter(None, [method, name])),
            x=[row[x] for row in chosen],
            y=[row[y] for row in chosen],
            kind=kind,
            variant=dashes,
            filled="adapt" in chosen[0],
        )
        for kind, method in enumerate(methods)
        for dashes, name in enumerate(variants)
        if (chosen := [row for row in rows if (row["method"], variant(row)) == (method, name)])
    ]
