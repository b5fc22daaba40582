"""Scenes drawn on matplotlib's axes. Nothing here communicates or touches pyplot."""

from __future__ import annotations

from typing import Any

import numpy as np

from pvi_dolfinx.output.scene import Scene

Limits = tuple[float, float] | None
_FREE, _CONTACT = "#f4f1ea", "#b5392f"


def figure(rows: int, columns: int, projection: str | None = None) -> tuple[Any, Any]:
    """A figure, and its axes as a table."""
    from matplotlib.figure import Figure

    result = Figure(figsize=(4.8 * columns, 4.1 * rows), dpi=130, layout="constrained")
    return result, result.subplots(
        rows, columns, squeeze=False, subplot_kw={"projection": projection}
    )


def overview(scene: Scene, limits: Limits = None) -> Any:
    """A figure of u beside the contact set, or in 1D beside the gap."""
    result, ((left, right),) = figure(1, 2)
    if scene.x.shape[2] == 1:
        curves(left, scene, ("u", "obstacle", "upper_obstacle"), limits)
        curves(right, scene, ("gap",))
    else:
        field(left, scene, "u", limits=limits)
        contact(right, scene)
    left.set_title(f"u ({scene.caption})", parse_math=False)
    right.set_title("gap" if scene.x.shape[2] == 1 else "contact set")
    return result


def curves(axes: Any, scene: Scene, names: tuple[str, ...], limits: Limits = None) -> None:
    """Fields of a 1D scene, with the contact set shaded."""
    order = np.argsort(
        scene.x[:, :, 0].ravel() * (1 - 1e-6) + 1e-6 * scene.x.mean(axis=1).repeat(2)
    )
    x = scene.x.ravel()[order]
    for name, style in zip(names, ("C0-", "k--", "k:"), strict=False):
        if np.isfinite(values := scene.values[name].ravel()[order]).any():
            axes.plot(x, values, style, linewidth=1.3, label=name.replace("_", " "))
    touching = scene.values["contact"].ravel()[order] > 0.5
    band = {"color": _CONTACT, "alpha": 0.15, "linewidth": 0, "label": "contact"}
    axes.fill_between(x, 0, 1, where=touching, transform=axes.get_xaxis_transform(), **band)
    axes.set(xlabel="x", ylabel=names[0], xlim=(x[0], x[-1]))
    if limits:
        axes.set_ylim(np.array(limits) + 0.05 * np.ptp(limits) * np.array([-1, 1]))
    axes.legend()


def field(axes: Any, scene: Scene, name: str, label: str = "", limits: Limits = None) -> None:
    """A field in colour, with a colour bar."""
    low, high = limits or (None, None)
    style = {"shading": "gouraud", "cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}
    colours = axes.tripcolor(_triangles(scene), scene.values[name].ravel(), **style)
    axes.figure.colorbar(colours, ax=axes, label=label or name, shrink=0.85)
    outline(axes, scene)


def contact(axes: Any, scene: Scene) -> None:
    from matplotlib.colors import ListedColormap

    palette, touching = ListedColormap([_FREE, _CONTACT]), scene.values["contact"]
    colours = axes.tripcolor(
        _triangles(scene),
        facecolors=touching.mean(axis=1),
        cmap=palette,
        vmin=0,
        vmax=1,
        rasterized=True,
    )
    bar = axes.figure.colorbar(colours, ax=axes, ticks=[0.25, 0.75], shrink=0.85)
    bar.set_ticklabels(["free", "contact"], rotation=90, va="center")
    outline(axes, scene)


def mesh(axes: Any, scene: Scene) -> None:
    """The cells, coloured by tag if they have tags."""
    if scene.x.shape[2] == 1:
        axes.plot(scene.x.ravel(), np.zeros(scene.x.size), "k|-", linewidth=0.8)
        axes.set(xlabel="x", yticks=[])
        return
    numbers, index = np.unique(scene.values["tag"][:, 0].round(), return_inverse=True)
    if np.isfinite(numbers).any():
        from matplotlib import colormaps

        palette, count = colormaps["Set3"], len(numbers)
        shades = {"cmap": palette.resampled(count), "vmin": -0.5, "vmax": count - 0.5}
        colours = axes.tripcolor(_triangles(scene), facecolors=index, **shades)
        bar = axes.figure.colorbar(colours, ax=axes, label="cell tag", shrink=0.85)
        bar.set_ticks(range(count), labels=[f"{n:.0f}" if n == n else "none" for n in numbers])
    elif not len(scene.outlines):
        axes.tripcolor(_triangles(scene), facecolors=index, cmap="Set3")
    outline(axes, scene, alpha=1.0)


def outline(axes: Any, scene: Scene, alpha: float = 0.35) -> None:
    """The edges of the true cells, on equal and labelled axes."""
    from matplotlib.collections import LineCollection

    width = min(0.7, 15 / np.sqrt(len(scene.outlines) + 1))
    axes.add_collection(
        LineCollection(list(scene.outlines), colors="k", linewidths=width, alpha=alpha)
    )
    x, y = scene.x.reshape(-1, 2).T
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.locator_params(nbins=5)
    if len(x):
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def surface(axes: Any, scene: Scene, name: str, label: str = "") -> None:
    """The graph of a field, on 3D axes. Where it jumps, the sides are joined at their mean."""
    corners = np.unique(scene.x.reshape(-1, 2), axis=0, return_inverse=True)[1].ravel()
    values = (np.bincount(corners, scene.values[name].ravel()) / np.bincount(corners))[corners]
    style = {"cmap": "viridis", "linewidth": 0, "antialiased": False}
    shape = axes.plot_trisurf(_triangles(scene), values, **style)
    axes.figure.colorbar(shape, ax=axes, label=label or name, shrink=0.6, pad=0.1)
    axes.set(xlabel="x", ylabel="y", aspect="equalxy")
    axes.view_init(elev=45)
    axes.locator_params(nbins=4)


def _triangles(scene: Scene) -> Any:
    from matplotlib.tri import Triangulation

    x, y = scene.x.reshape(-1, 2).T
    return Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
