"""What a picture shows of a form's solution: its first component that has a bound."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.slices import level_set
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.output.figures.scene import SLICE_HEIGHT, Scene
from pvi_dolfinx.output.writers.forms import FormFields
from pvi_dolfinx.support.arrays import Array, length

_FLAT = 1e-9  # of the longest side of the box: a mesh that is thinner has no extent along that axis


def of_form_step(step: FormStep) -> Scene | None:
    """Return the scene on rank 0, and None on the other ranks. Collective.

    A solid is cut at its middle z. A surface is seen along the y-axis, unless it is flat.
    """
    space, label = step.method, step.bounds.main
    fields, component = FormFields(space), space.components[label]
    u, (lower, upper, *_) = step.values, step.bounds
    nodal = {
        name: step.nodal(name) for name in ("u", "gap", "contact", "obstacle", "upper_obstacle")
    }
    nodal["upper_contact"] = step.touching & (upper - u < u - lower)
    held = np.zeros(len(u), dtype=bool)
    if label in step.bounds.on_boundary:  # Such contact is marked by dots.
        held = step.touching & (space.labels == label)
        nodal |= {"contact": np.zeros(len(u))}
        nodal |= dict.fromkeys(("obstacle", "upper_obstacle"), np.full(len(u), np.nan))
    columns = [fields.at_nodes(values, component) for values in nodal.values()]
    columns = [each[:, 0] if each.shape[1] == 1 else length(each) for each in columns]
    simplices = fields.cells[:, _simplices(fields.reference_points)]
    data = np.column_stack([fields.x, *columns])[simplices.reshape(-1, simplices.shape[2])]

    dim, (low, high) = space.mesh.topology.dim, space.box
    caption = f"t = {step.t:.4g}" if step.t or not step.index else "steady"
    if component.path:
        caption = f"component {', '.join(map(str, component.path))}, {caption}"
    axes = np.flatnonzero(high - low > _FLAT * (high - low).max()).tolist()
    if dim == 3:
        height = low[2] + SLICE_HEIGHT * (high[2] - low[2])
        data, axes = level_set(data[:, :, 2] - height, data), [0, 1]
        caption += f", z = {(low[2] + high[2]) / 2:.4g}"
    elif len(axes) > dim == 1:
        raise InputError("plot: a curve cannot be drawn. Write it to a .pvd file, for ParaView.")
    parts = space.comm.gather((data, space.x[held]))
    if parts is None:
        return None
    data, dots = (np.concatenate(each) for each in zip(*parts, strict=True))
    if len(axes) > 2:  # Of two triangles at a pixel the later is drawn, so the nearest come last.
        data, axes = data[np.argsort(-data[:, :, 1].sum(axis=1))], [0, 2]
        caption += ", seen along y"
    x, values = data[:, :, axes], dict(zip(nodal, np.moveaxis(data[:, :, 3:], 2, 0), strict=True))
    return Scene(
        x=x,
        values=values,
        outlines=np.zeros((0, len(axes), len(axes))),
        caption=caption,
        box=space.box[:, axes],
        axes=tuple("xyz"[axis] for axis in axes),
        front=_in_order(level_set(values["contact"] - 0.5, x)),
        held=dots[:, axes] if dim == 2 else np.zeros((0, 2)),
    )


def _simplices(points: Array) -> Array:
    """Return the simplices into which these nodes cut the reference cell."""
    from scipy.spatial import Delaunay

    if points.shape[1] > 1:
        return Delaunay(points).simplices
    order = points[:, 0].argsort()
    return np.column_stack([order[:-1], order[1:]])


def _in_order(front: Array) -> Array:
    """Return the free boundary, with its points from left to right in 1D."""
    return np.sort(front, axis=0) if front.shape[2] == 1 else front
