"""Curves on matplotlib's axes: errors against h or cost, and a run's history."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pvi_dolfinx.output.figures.drawing import Style, figure
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, "Color Universal Design", which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# The markers are hollow and of different shapes and sizes, so that one shows through another.
_MARKERS = (("o", 9.0), ("s", 5.0), ("^", 8.0), ("D", 6.5), ("v", 8.0), ("p", 11.0), ("x", 6.0))
_FILLED = 0.7  # A filled marker is shrunk by this factor, so that it hides no hollow one.
_DASHES = ("-", "--", ":", "-.")
_CLEARANCE = 1.7  # the factor by which reference slopes stay under every curve
_NEAR_HALF = 0.15  # a slope this near to 1/2, 3/2, … is shown so, and any other as a whole number
_TICK_FACTORS = ([1, 1.5, 2, 3, 4, 6], [1, 2, 3, 5], [1, 2, 5], [1, 3])  # times powers of ten
_LEGEND_ENTRY = 1.85  # inches
_MARKED_UP_TO = 40  # steps; more markers would merge into a thick line
_ROUND_OFF = 1e-10  # A flux below this fraction of the largest term of the mass balance is zero.
_HISTORY_PANEL = (3.6, 2.5)  # inches


class Curve(NamedTuple):
    """A line through points, with its style.

    Attributes:
        label: What the legend says.
        x: The abscissae.
        y: The ordinates.
        kind: Chooses the colour and the marker; the same in all panels.
        variant: Chooses the dashes.
        filled: Whether the markers are filled.
    """

    label: str
    x: Sequence[Any]
    y: Sequence[float]
    kind: int
    variant: int = 0
    filled: bool = False


def curves(axes: Axes, lines: Sequence[Curve], xlabel: str, ylabel: str) -> None:
    """Draw curves on linear axes."""
    for line in lines:
        marker, size = _MARKERS[line.kind % len(_MARKERS)]
        axes.plot(
            line.x,
            line.y,
            label=line.label,
            color=_COLOURS[line.kind % len(_COLOURS)],
            linestyle=_DASHES[line.variant % len(_DASHES)],
            linewidth=1.1,
            marker=marker,
            markersize=size * (_FILLED if line.filled else 1),
            markerfacecolor=None if line.filled else "none",
        )
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel, parse_math=False)
    axes.grid(which="both", color="0.92")


def convergence(
    axes: Axes, lines: Sequence[Curve], xlabel: str, ylabel: str, *, slopes: bool
) -> None:
    """Draw positive errors on log-log axes, and with `slopes` add reference slopes below."""
    curves(axes, lines, xlabel, ylabel)
    if not lines:
        axes.set(xticks=[], yticks=[])
        return
    axes.set(xscale="log", yscale="log")
    if slopes:
        _reference_slopes(axes, lines)
    axes.margins(0.08)
    _log_ticks(axes.xaxis, *axes.get_xlim(), most=5)
    _log_ticks(axes.yaxis, *axes.get_ylim(), most=8)


def legend_below(result: Figure) -> None:
    """Add one legend for all panels, under them, where it hides nothing."""
    entries = {
        str(line.get_label()): line
        for axes in result.axes
        for line in axes.lines
        if not str(line.get_label()).startswith("_")
    }
    if entries:
        labels = [label.replace("$", r"\$") for label in entries]
        columns = int(result.get_figwidth() / _LEGEND_ENTRY)
        result.legend(
            entries.values(), labels, loc="outside lower center", ncols=columns, frameon=False
        )


def history(columns: Mapping[str, Array]) -> Figure:
    """Return a figure with a panel against t for each kind of column that is not all zero."""
    t = columns["t"]
    stepped = np.where(columns["step"] > 0, 1, np.nan)  # the initial value has no force or cost

    def named(prefix: str) -> dict[str, Array]:
        return {key.removeprefix(prefix): columns[key] for key in columns if key.startswith(prefix)}

    dt = columns["dt"] * stepped
    on_boundary = columns["boundary_contact_measure"]
    inflows = {"in all": columns["flux"], **named("flux_")}
    balanced = np.nan_to_num([*inflows.values(), columns["reaction"], columns["integral"] / t[-1]])
    noise = _ROUND_OFF * abs(balanced).max()
    panels = {
        "integral of u": {"": columns["integral"]},
        "u at the probes": {f"probe {key}": values for key, values in named("probe_").items()},
        "measure of contact": {
            "with obstacles" if on_boundary.any() else "": columns["contact_measure"],
            "on the boundary": on_boundary,
        },
        "force of the bounds": {"": columns["reaction"] * stepped},
        "inflow": {name: flux for name, flux in inflows.items() if (abs(flux) > noise).any()},
        "time step": {"": dt} if not np.allclose(dt[1:], dt[-1], atol=0) else {},
        "unknowns": {"": columns.get("unknowns", np.zeros(0))},
        "linear solves": {"": columns["linear_solves"] * stepped},
    }
    shown = {
        label: kept
        for label, series in panels.items()
        if (kept := {name: v for name, v in series.items() if np.nan_to_num(v).any()})
    } or {"integral of u": panels["integral of u"]}
    across = len(shown) if len(shown) <= 3 else 2 if len(shown) == 4 else 3
    result, table = figure(math.ceil(len(shown) / across), across, panel=_HISTORY_PANEL)
    for axes in table.flat[len(shown) :]:
        axes.remove()
    for axes, (label, series) in zip(table.flat, shown.items(), strict=False):
        _against_time(axes, t, series, label)
    return result


def _against_time(axes: Axes, t: Array, series: Mapping[str, Array], label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    for i, (name, values) in enumerate(series.items()):
        axes.plot(
            t,
            values,
            label=name.replace("$", r"\$"),
            color=_COLOURS[i % len(_COLOURS)],
            linestyle=_DASHES[i % len(_DASHES)],
            linewidth=1.2,
            marker="." if len(t) <= _MARKED_UP_TO else "",
        )
    axes.set(xlabel="t", ylabel=label)
    axes.update_datalim([(t[0], 0)], updatey=False)
    axes.locator_params(nbins=5)
    axes.grid(color="0.92")
    if label == "time step":
        axes.set_yscale("log")
        _log_ticks(axes.yaxis, *axes.get_ylim(), most=6)
    if label == "linear solves":
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if any(series):
        axes.legend(fontsize="small", ncols=math.ceil(len(series) / 3), framealpha=0.7)


def _reference_slopes(axes: Axes, lines: Sequence[Curve]) -> None:
    """Draw lines y ∝ xᵖ under the curves, for the orders p that the solid curves tend to."""
    logs = [np.log([line.x, line.y]) for line in lines]
    solid = [points for points, line in zip(logs, lines, strict=True) if not line.variant]
    finer_halves = [p[:, np.argsort(p[0])[: p.shape[1] // 2 + 1]] for p in solid]
    fitted = [np.polyfit(x, y, 1)[0] for x, y in finer_halves if np.ptp(x) > 0]
    halves = [math.floor(p) + 0.5 for p in fitted]
    orders = {
        half if abs(p - half) < _NEAR_HALF else round(p)
        for p, half in zip(fitted, halves, strict=True)
    }
    crowded = len(orders) > 2  # so that the labels of halves would touch the others
    orders = {p for p in orders if p > 0 and not (crowded and p % 1)}
    if not orders:
        return
    x, y = np.concatenate(logs, axis=1)
    ends = x.min() + np.ptp(x) * np.array([0.48, 0.82])
    in_order = [points[:, np.argsort(points[0])] for points in logs]
    outlines = [np.interp(ends, p[0], p[1], left=np.inf, right=np.inf) for p in in_order]
    under = (ends[0] <= x) & (x <= ends[1])
    x = np.concatenate([np.tile(ends, len(logs)), x[under]])
    y = np.concatenate([*outlines, y[under]])
    start = min((y - max(orders) * (x - ends[0])).min(), max(line[1].max() for line in logs))
    for p in sorted(orders):
        heights = np.exp(start + p * (ends - ends[0])) / _CLEARANCE
        axes.plot(np.exp(ends), heights, color="0.35", linewidth=0.8)
        place: Style = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        axes.annotate(f"slope {p:g}", (np.exp(ends[1]), heights[1]), size="small", **place)


def _log_ticks(axis: Axis, low: float, high: float, most: int) -> None:
    """Label at most `most` round ticks, where matplotlib would label all minor ticks or none."""
    from matplotlib import ticker

    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    axis.set_minor_formatter(ticker.NullFormatter())
    choices = [np.outer(decades, factors).ravel() for factors in _TICK_FACTORS]
    if high / low < 3:  # So short a range may hold only one of the ticks above.
        choices += [np.asarray(ticker.MaxNLocator(n).tick_values(low, high)) for n in (3, 2)]
    inside = [t[(low <= t) & (t <= high)] for t in choices]
    ticks = max((t for t in inside if len(t) <= most), key=len, default=np.zeros(0))
    if len(ticks) > 1:
        axis.set_major_locator(ticker.FixedLocator(list(ticks)))
        axis.set_major_formatter(ticker.FuncFormatter(_plain if low > 1e-4 else _power_of_ten))


def _plain(value: float, _: int) -> str:
    return f"{value:g}"


def _power_of_ten(value: float, _: int) -> str:
    digits, exponent = f"{value:.3e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}\cdot"
    return f"${factor}10^{{{int(exponent)}}}$"
