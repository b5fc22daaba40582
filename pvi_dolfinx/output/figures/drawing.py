"""Scenes drawn on matplotlib's axes. Nothing here communicates or touches pyplot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pvi_dolfinx.output.figures.raster import Raster, rasterise
from pvi_dolfinx.output.figures.scene import Scene, sides
from pvi_dolfinx.support.arrays import Array, length

if TYPE_CHECKING:  # matplotlib takes long to import, so that waits for the first picture
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D

Limits = tuple[float, float] | None
Style = dict[str, Any]  # keywords for matplotlib

# By side: 0 where u is free, 1 on the obstacle, and −1 on the upper one. They differ in grey too.
COLOURS = {0: "#f1eee6", 1: "#e8916b", -1: "#4f8fc0"}
PIXELS = 900  # along a panel's side, which is 270 to the inch in a PDF
_PANEL_INCHES = (4.9, 4.4)  # a square, its labels, a colour bar and a legend
_AXES_INCHES = 3.3  # that square alone
_TALLEST = 1.3  # A box taller than this multiple of the square is drawn narrower instead.
_DPI = 150
_TRUE_SHAPE = 3.0  # a box that is longer than this, for its width, is stretched to be legible
_STRETCHED = 0.75  # the height that it then has, for its width
_INK = 0.1  # the share of a picture that the edges of cells may cover
_EDGE_POINTS = (0.12, 0.6)  # the thinnest line that still prints, and the thickest that is needed
_TICK_STEPS = [1, 2, 2.5, 5, 10]
_MARGIN = 0.05  # the space above and below a curve, as a fraction of its range
_NUDGE = 1e-6  # Ends move this far towards their segment's middle, to order two that coincide.
_FLAT = 1e-12  # A field that varies by less than this fraction of its size is constant.


def figure(
    rows: int,
    columns: int,
    projection: str | None = None,
    panel: tuple[float, float] = _PANEL_INCHES,
) -> tuple[Figure, Array]:
    """Return a figure and a table of its axes. `panel` is each one's size in inches."""
    from matplotlib.figure import Figure

    result = Figure(figsize=(panel[0] * columns, panel[1] * rows), dpi=_DPI, layout="compressed")
    return result, result.subplots(
        rows, columns, squeeze=False, subplot_kw={"projection": projection}
    )


def figure_for(scene: Scene, columns: int) -> tuple[Figure, Array]:
    """Return a figure with a row of panels, no larger than the scene's shape needs."""
    width, height = _PANEL_INCHES
    shape = _STRETCHED if scene.x.shape[2] == 1 else _shape(scene.box) or _STRETCHED
    height += _AXES_INCHES * (min(shape, _TALLEST) - 1)
    width -= _AXES_INCHES * (1 - min(1, _TALLEST / shape)) / 2  # by half, for the titles' sake
    result, table = figure(1, columns, panel=(width, height))
    return result, table[0]


def overview(scene: Scene, limits: Limits = None, pixels: int = PIXELS) -> Figure:
    """Return a figure of u beside the contact set, or in 1D beside any gap or phase."""
    name = "liquid_fraction" if "liquid_fraction" in scene.values else "gap"
    is_line = scene.x.shape[2] == 1
    result, panels = figure_for(scene, 1 if is_line and np.isnan(scene.values[name]).all() else 2)
    left, right = panels[0], panels[-1]
    if is_line:
        curves(left, scene, ("u", "obstacle", "upper_obstacle"), limits)
        key = left.get_legend_handles_labels()[0]
        result.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
        if right is not left:
            curves(right, scene, (name,))
            right.set(title=name.replace("_", " "), ylabel=name.replace("_", " "))
    else:
        raster = rasterise(scene.x, pixels)
        colours = field(left, scene, raster, "u", scale(limits or extremes(scene.values["u"])))
        colour_bar(colours, left, scene)
        free_boundary(left, scene, "white")
        name_sides(colour_bar(contact(right, scene, raster), right, scene), scene)
        if key := right.get_legend_handles_labels()[0]:
            below: Style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3}
            right.legend(handles=key, ncols=len(key), frameon=False, **below)
        right.set_title("phases" if scene.shows_phases else "contact set")
    left.set_title(f"u ({scene.caption})", parse_math=False)
    return result


def mesh_alone(scene: Scene) -> Figure:
    """Return a figure of the cells."""
    result, (axes,) = figure_for(scene, 1)
    mesh(axes, scene)
    axes.set_title(scene.caption)
    return result


def extremes(*fields: Array) -> tuple[float, float]:
    """Return the least and the greatest value, moved apart if they are equal."""
    low = min(float(values.min()) for values in fields)
    high = max(float(values.max()) for values in fields)
    size = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > _FLAT * size else (low - 0.1 * size, high + 0.1 * size)


def scale(limits: tuple[float, float]) -> Normalize:
    """Return a linear scale of colours."""
    from matplotlib.colors import Normalize

    return Normalize(*limits)


def contact_label(side: int, scene: Scene) -> str:
    """Return the legend's label for a side: 0 for free, 1 for lower and −1 for upper contact."""
    if scene.shows_phases:
        return "solid" if side else "liquid"
    if side == 1 and np.isnan(scene.values["upper_obstacle"]).all():
        return "contact"
    return {0: "free", 1: "lower contact", -1: "upper contact"}[side]


def curves(axes: Axes, scene: Scene, names: tuple[str, ...], limits: Limits = None) -> None:
    """Draw fields of a 1D scene, with the contact set shaded up to the free boundary."""
    order = np.argsort(
        scene.x[:, :, 0].ravel() * (1 - _NUDGE) + _NUDGE * scene.x.mean(axis=1).repeat(2)
    )
    x = scene.x.ravel()[order]
    for name, line in zip(names, ("C0-", "k--", "k:"), strict=False):
        if np.isfinite(values := scene.values[name].ravel()[order]).any():
            first = name == names[0]
            label = name.replace("_", " ")
            axes.plot(x, values, line, linewidth=1.8 if first else 1.0, label=label)
            if first and len(names) > 1 and not limits:
                limits = _in_view(values, [scene.values[other] for other in names[1:]])
    ends, kinds = scene.intervals()
    for side in (1, -1):
        spans = np.column_stack([ends[:-1], np.diff(ends)])[kinds == side]
        if len(spans):
            style: Style = {"color": COLOURS[side], "alpha": 0.35, "linewidth": 0}
            whole = axes.get_xaxis_transform()
            label = contact_label(side, scene)
            axes.broken_barh(spans, (0, 1), transform=whole, label=label, **style)
    axes.set(xlabel=scene.axes[0], ylabel=names[0], xlim=(x[0], x[-1]))
    if limits:
        low, high = limits
        axes.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
    axes.locator_params("x", nbins=5, steps=_TICK_STEPS)


def field(axes: Axes, scene: Scene, raster: Raster, name: str, norm: Normalize) -> ScalarMappable:
    """Draw a field in colour, and return the mappable for its colour bar."""
    values = raster.image(scene.values[name])
    return _image(axes, scene, raster, values, cmap="viridis", norm=norm)


def contact(axes: Axes, scene: Scene, raster: Raster) -> ScalarMappable:
    """Draw the discrete contact set and the free boundary, and return the mappable."""
    from matplotlib.colors import ListedColormap

    touching, upper = (raster.image(scene.values[name]) for name in ("contact", "upper_contact"))
    values = np.where(np.isnan(touching), np.nan, sides(touching, upper))
    possible = _possible_sides(scene)
    palette = ListedColormap([COLOURS[side] for side in possible])
    norm = scale((possible[0] - 0.5, possible[-1] + 0.5))
    colours = _image(axes, scene, raster, values, cmap=palette, norm=norm)
    outline(axes, scene, alpha=0.3)
    if len(possible) > 1:
        free_boundary(axes, scene, "black")
    if len(scene.held):
        style: Style = {"color": "#a3271f", "markersize": 3, "clip_on": False, "zorder": 3}
        axes.plot(*scene.held.T, "o", label="Signorini contact", **style)
    return colours


def colour_bar(colours: ScalarMappable, axes: Axes, scene: Scene, label: str = "") -> Colorbar:
    """Add a colour bar beside the axes, with a thickness that is independent of their shape."""
    slenderness = 20 * min(_shape(scene.box) or _STRETCHED, _TALLEST)
    return axes.figure.colorbar(colours, ax=axes, label=label, aspect=slenderness)


def name_sides(bar: Colorbar, scene: Scene) -> None:
    """Label the colour bar of a contact set, with the upper obstacle at the top."""
    possible = _possible_sides(scene)
    bar.set_ticks(possible, labels=[contact_label(s, scene).replace(" ", "\n") for s in possible])
    bar.ax.invert_yaxis()


def free_boundary(axes: Axes, scene: Scene, colour: str) -> None:
    """Draw the free boundary of a 2D scene."""
    style: Style = {"color": colour, "linewidth": 1.0, "solid_capstyle": "round"}
    axes.plot(*_polyline(scene.front), label="free boundary", **style)


def mesh(axes: Axes, scene: Scene) -> None:
    """Draw the cells, coloured by tag if they have tags."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    if scene.x.shape[2] == 1:
        axes.plot(scene.x.ravel(), np.zeros(scene.x.size), "k|-", linewidth=0.8)
        axes.set(xlabel=scene.axes[0], yticks=[])
        return
    numbers, index = np.unique(scene.values["tag"][:, 0].round(), return_inverse=True)
    count = len(numbers)
    tagged = np.isfinite(numbers).any()
    palette = colormaps["Set3"].resampled(count) if tagged else ListedColormap([COLOURS[0]])
    raster = rasterise(scene.x, PIXELS)
    values = raster.image(np.repeat(index[:, None], 3, axis=1))
    colours = _image(axes, scene, raster, values, cmap=palette, vmin=-0.5, vmax=count - 0.5)
    if tagged:
        bar = colour_bar(colours, axes, scene, "cell tag")
        labels = ["none" if np.isnan(number) else f"{number:.0f}" for number in numbers]
        bar.set_ticks(range(count), labels=labels)
    outline(axes, scene, alpha=1.0, ink=3 * _INK)


def outline(axes: Axes, scene: Scene, alpha: float, ink: float = _INK) -> None:
    """Draw the cells' edges to cover at most the share `ink`, unless they would be too thin."""
    if not len(scene.outlines):
        return
    edges = np.diff(scene.outlines, axis=1)[:, 0] / (scene.box[1] - scene.box[0])
    width = ink * _AXES_INCHES * 72 / length(edges).sum()
    if width >= _EDGE_POINTS[0]:
        width = min(width, _EDGE_POINTS[1])
        axes.plot(*_polyline(scene.outlines), "k", linewidth=width, alpha=alpha, snap=False)


def surface(axes: Axes3D, scene: Scene, name: str, norm: Normalize) -> ScalarMappable:
    """Draw the graph of a field on 3D axes. At a jump, the two sides meet at their mean."""
    x, corners = np.unique(scene.x.reshape(-1, 2), axis=0, return_inverse=True)
    corners = corners.ravel()
    values = np.bincount(corners, scene.values[name].ravel()) / np.bincount(corners)
    style: Style = {"cmap": "viridis", "norm": norm, "linewidth": 0, "antialiased": False}
    shape = axes.plot_trisurf(*x.T, values, triangles=corners.reshape(-1, 3), **style)
    axes.set(xlabel="x", ylabel="y", zlim=(norm.vmin, norm.vmax))
    axes.set_box_aspect((1, 1, 0.6), zoom=0.92)
    axes.view_init(elev=35)
    axes.locator_params(nbins=3)
    return shape


def frame(axes: Axes, box: Array, names: tuple[str, ...]) -> None:
    """Label the axes of a 2D box, and draw it to scale unless it would be a sliver."""
    from matplotlib.ticker import MaxNLocator

    (left, bottom), (right, top) = box
    axes.set(xlabel=names[0], ylabel=names[1], xlim=(left, right), ylim=(bottom, top))
    if shape := _shape(box):
        axes.set_aspect("equal")
    else:
        axes.set_aspect("auto")
        axes.set_box_aspect(shape := _STRETCHED)
    for axis, share in ((axes.xaxis, 1 / shape), (axes.yaxis, shape)):
        bins = max(1, round(5 * min(1, share)))
        axis.set_major_locator(MaxNLocator(bins, steps=_TICK_STEPS))


def _possible_sides(scene: Scene) -> list[int]:
    """Return, in increasing order, 0 and the side of each obstacle that the scene has."""
    lower, upper = (np.isfinite(scene.values[key]).any() for key in ("obstacle", "upper_obstacle"))
    return [-1] * int(upper) + [0] + [1] * int(lower or scene.shows_phases)


def _shape(box: Array) -> float | None:
    """Return a box's height over its width, or None if it is too thin to draw to scale."""
    width, height = box[1] - box[0]
    return height / width if 1 / _TRUE_SHAPE <= height / width <= _TRUE_SHAPE else None


def _image(
    axes: Axes, scene: Scene, raster: Raster, values: Array, **colouring: Any
) -> ScalarMappable:
    where: Style = {"origin": "lower", "extent": raster.extent}
    image = axes.imshow(values, interpolation="none", **where, **colouring)
    frame(axes, scene.box, scene.axes)
    return image


def _polyline(segments: Array) -> Array:
    """Return the segments as the x and y of one line with gaps, which is far quicker to draw."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    return np.concatenate([segments, gaps], axis=1).reshape(-1, 2).T


def _in_view(u: Array, obstacles: list[Array]) -> tuple[float, float]:
    """Return the range of u, widened by at most its own length to show the obstacles."""
    low, high = extremes(u)
    near = [psi[np.isfinite(psi)].clip(2 * low - high, 2 * high - low) for psi in obstacles]
    return extremes(u, *(psi for psi in near if len(psi)))
