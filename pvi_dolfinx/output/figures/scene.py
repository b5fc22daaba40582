"""What a picture shows, gathered on rank 0: a 1D or 2D mesh whole, and a slice of a 3D one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pvi_dolfinx.analysis.fronts import contact_edge, free_boundary
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import cone_pieces
from pvi_dolfinx.mesh.slices import corner_points, level_set, on_simplices
from pvi_dolfinx.models.gradient.step import gradient_step
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output.writers.quadratic import halved_corners, without_noise
from pvi_dolfinx.support.arrays import Array, length

_OUTLINED_UP_TO = 12_000  # cells in the picture; more would only blacken it
_PIXEL_CELLS = 60_000  # with more, a cell is two pixels wide, and no front need be sought within it
SLICE_HEIGHT = 0.5 + 1e-6  # as a fraction of the z range; faces often lie in the very middle


class Scene(NamedTuple):
    """Segments or triangles, with values at their corners.

    Attributes:
        x: The corners, of shape (n, 2, 1) or (n, 3, 2).
        values: The values at them, by name.
        outlines: The faces of the true cells, of shape (m, 1, 1) or (m, 2, 2).
        caption: The method, the time and the height of a slice, for a title.
        box: The lower and the upper corner of what is shown.
        axes: The names of the coordinates.
        front: The free boundary, in the shape of `outlines`.
        held: In 2D, the unknowns that a Signorini bound pushes.
    """

    x: Array
    values: dict[str, Array]
    outlines: Array
    caption: str
    box: Array
    axes: tuple[str, ...] = ("x", "y")
    front: Array = np.zeros((0, 2, 2))
    held: Array = np.zeros((0, 2))

    @property
    def shows_phases(self) -> bool:
        """Whether the two sides of the front are solid and liquid, as there is no obstacle."""
        return "liquid_fraction" in self.values and bool(np.isnan(self.values["gap"]).all())

    def intervals(self) -> tuple[Array, Array]:
        """In 1D, return the ends of the free and contact intervals, and each one's side.

        The side is 0 where u is free, 1 on the obstacle and −1 on the upper one. Free and contact
        intervals alternate, and the longest tells which come first.
        """
        ends = np.concatenate([self.box[0], self.front.ravel(), self.box[1]])
        middles = (ends[:-1] + ends[1:]) / 2
        contact = self.values["contact"].ravel()
        touching = sides(contact, self.values["upper_contact"].ravel())
        if not touching.any():
            return ends, np.zeros(len(middles), dtype=int)
        x = self.x.ravel()
        longest = np.diff(ends).argmax()
        within = (ends[longest] <= x) & (x <= ends[longest + 1])
        in_contact = (np.arange(len(middles)) - longest + (contact[within].mean() > 0.5)) % 2
        nearest = [abs(x[touching != 0] - middle).argmin() for middle in middles]
        return ends, touching[touching != 0][nearest] * in_contact


def sides(contact: Array, upper_contact: Array) -> Array:
    """Return 0 where u is free, 1 on the obstacle and −1 on the upper obstacle."""
    return (contact > 0.5) * np.where(upper_contact > contact / 2, -1, 1)


def of_step(step: Step) -> Scene | None:
    """Return the scene of a step on rank 0, and None on the other ranks. Collective."""
    step = gradient_step(step, "plot")
    D = step.method
    mesh = D.mesh
    if D.output_degree == 2:
        corners = halved_corners(mesh)
        of_u, of_others = D.value(corners), without_noise(D.function(corners))
    else:
        corners = corner_points(mesh, np.arange(len(mesh.parents)))
        of_u = of_others = (D.value if D.degree else D.function)(corners)
        of_u.eliminate_zeros()
    u, bounds = step.values, step.bounds
    nodal = {name: step.nodal(name) for name in ("gap", "contact", "obstacle", "upper_obstacle")}
    nodal["upper_contact"] = step.touching & (bounds.upper_obstacle - u < u - bounds.obstacle)
    if step.liquid is not None:
        nodal["liquid_fraction"] = step.liquid
        if not step.convex_set.obstacles:  # The solid then takes the place of the contact set.
            nodal["contact"] = 1 - step.liquid
    values = {"u": of_u @ u} | {name: of_others @ array for name, array in nodal.items()}
    when = f"t = {step.t:.4g}" if step.t or not step.index else "steady"
    seen = _gathered(mesh, corners.x, values, f"{D.name}, {when}")
    is_fine = mesh.dim == 2 and mesh.cell_count > _PIXEL_CELLS
    is_rough = is_fine and step.liquid is None
    front = contact_edge(step, within_cells=False) if is_rough else free_boundary(step)
    signorini = (bounds.lower != bounds.obstacle) | (bounds.upper != bounds.upper_obstacle)
    pushed = step.state.sides * step.state.forces > 0
    held = mesh.comm.gather(D.x[signorini & step.held & pushed])
    if seen is None or held is None:
        return None
    if mesh.dim == 2:
        seen = seen._replace(held=np.concatenate(held))
    return seen._replace(
        axes=("r", "z") if D.coordinate_system.power else seen.axes,
        front=_sliced(mesh, front) if mesh.dim == 3 else front,
    )


def of_mesh(mesh: Mesh) -> Scene | None:
    """Return the scene of a mesh with its cell tags on rank 0, and None elsewhere. Collective."""
    corners = corner_points(mesh, np.arange(len(mesh.parents)))
    tags = np.full(len(mesh.polytopes.cells), np.nan)
    for group in reversed(mesh.polytopes.cell_groups):
        tags[group.members] = group.number
    return _gathered(mesh, corners.x, {"tag": tags[corners.cells]}, f"{mesh.cell_count} cells")


def _gathered(mesh: Mesh, x: Array, values: dict[str, Array], caption: str) -> Scene | None:
    """Gather the scene of the values at the hosts' corners `x` on rank 0. Collective."""
    d = mesh.dim
    drawn_dim = min(d, 2)
    polytopes = mesh.polytopes
    order = on_simplices(mesh, np.arange(len(x)))
    # Each field stays in one piece of memory, since it is written and read alone.
    data = np.moveaxis(np.array([column[order] for column in (*x.T, *values.values())]), 0, 2)
    if d == 3:
        data = _sliced(mesh, data)
        near = abs(polytopes.centres[:, 2] - _height(mesh)) < polytopes.diameters
        faces = cone_pieces(mesh, np.flatnonzero(near[polytopes.cells.rows]))[0][:, :-1]
        outlines = _sliced(mesh, faces)
        outlines = outlines[length(outlines[:, 0] - outlines[:, 1]) > 0]
        caption += f", z = {mesh.box[:, 2].mean():.4g}"
    else:
        outlines = polytopes.vertices[polytopes.faces.values].reshape(-1, d, d)
    if mesh.cell_count ** (drawn_dim / d) > _OUTLINED_UP_TO:
        outlines = outlines[:0]
    if mesh.comm.size > 1:
        parts = mesh.comm.gather((data, outlines))
        if parts is None:
            return None
        data, outlines = (np.concatenate(a) for a in zip(*parts, strict=True))
    columns = np.moveaxis(data[:, :, drawn_dim:], 2, 0)
    return Scene(
        x=data[:, :, :drawn_dim],
        values=dict(zip(values, columns, strict=True)),
        outlines=outlines,
        caption=caption,
        box=mesh.box[:, :drawn_dim],
    )


def _height(mesh: Mesh) -> float:
    return float(mesh.box[:, 2] @ [1 - SLICE_HEIGHT, SLICE_HEIGHT])


def _sliced(mesh: Mesh, simplices: Array) -> Array:
    """Cut simplices, whose data begin with x, y and z, by the plane shown, and drop z."""
    return np.delete(level_set(simplices[:, :, 2] - _height(mesh), simplices), 2, axis=2)
