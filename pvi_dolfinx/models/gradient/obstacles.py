"""The unknowns that an obstacle bounds, and whether it acts wherever the user meant it to."""

from __future__ import annotations

import warnings

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.mesh import Mesh, matching
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.mesh.slices import corner_points
from pvi_dolfinx.methods.base import GradientDiscretisation, Nodes
from pvi_dolfinx.methods.locate import nearest_unknowns
from pvi_dolfinx.models.conditions.faces import Faces, tagged_or_met
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.support.arrays import Array, first_uses
from pvi_dolfinx.support.communicators import reduce, total
from pvi_dolfinx.support.layout import Layout

_NEAR = 1e-3  # of the way from a face to its cell's centre: where a bound is sampled for a kink
_ROUND_OFF = 1e-12  # of a bound's value
_STRAY = 0.25  # of a region's vertices that may lie away from its unknowns, as at sharp corners


class Obstacle:
    """An obstacle with its region. All is collective.

    It bounds the unknowns of `D.bounded` in the region. Where that is too thin to hold any, as
    along a wire, it bounds the others there, such as HMM's faces. So it does on tagged faces
    and points, and on faces along which it has a ridge: a kink that u can rest on.

    Attributes:
        field: Its values.
        nodes: The unknowns that it bounds, and the Dirichlet ones, whose data it must admit.
        has_ridges: Whether a ridge makes it bound unknowns beyond those of `D.bounded`.
    """

    def __init__(
        self, field: Field, region: Region | None, D: GradientDiscretisation, is_fixed: Array
    ) -> None:
        self.field = field
        self._D = D
        self._inside: Field | None = None
        self._name = field.name if region is None else region.name
        ridges = self._on_ridges()
        self.has_ridges = total(D.mesh.comm, (ridges & ~D.bounded & ~is_fixed).any()) > 0
        chosen = D.bounded | is_fixed | ridges
        self.nodes = D.interpolant(chosen)
        self._is_thin = False
        on_faces = np.zeros(D.layout.size, dtype=bool)
        if region is not None:
            region, on_faces = self._split(region)
            self._is_thin = region is None
        if self._is_thin:
            self.nodes = D.interpolant(on_faces)
        elif region is not None or self._has_gaps():
            self._inside = None if region is None else region.indicator(D.mesh)
            everywhere = Nodes(D, np.ones(D.layout.size, dtype=bool))
            inside = self._holds(everywhere)
            thin = inside & ~self._beside(inside & D.bounded)
            self._check_reach((inside & chosen) | thin)
            self.nodes = D.interpolant(on_faces | thin | chosen & (inside | (region is None)))

    def at(self, points: Points, t: float) -> Array:
        """Its values at any points, with NaN where it has none."""
        if self._is_thin:
            return np.full(len(points), np.nan)
        values = self.field.datum(points, t).reshape(len(points))
        return values if self._inside is None else np.where(self._inside(points, t), values, np.nan)

    def _on_ridges(self) -> Array:
        """Mark the unknowns on the interior faces that a ridge of the bound runs along."""
        D, mesh, datum = self._D, self._D.mesh, self.field.datum
        if datum.constant or not datum.pointwise or not total(mesh.comm, not D.bounded.all()):
            return np.zeros(D.layout.size, dtype=bool)
        p = mesh.polytopes
        side = 1 if self.field.kind == "lower bound" else -1

        def is_ridge(cones: Array, x: Array) -> Array:
            """A kink's second difference doubles with the step, but a curve's grows fourfold."""
            step = _NEAR * p.cones.distances[cones, None] * p.cones.normals[cones]
            shifts = np.arange(-2, 3)[:, None, None] * step
            points = Points(
                mesh, (x + shifts).reshape(-1, mesh.dim), np.tile(mesh.cone_hosts(cones), 5)
            )
            with np.errstate(all="ignore"):
                psi = side * datum(points, 0.0).reshape(5, -1)
                near, far = 2 * psi[2] - psi[1] - psi[3], 2 * psi[2] - psi[0] - psi[4]
                return (near > _ROUND_OFF * abs(psi[2])) & (abs(far - 2 * near) < 0.2 * near)

        cones = first_uses(p.cells.values)[~mesh.part.exterior]
        cones = cones[is_ridge(cones, p.face_geometry.centres[p.cells.values[cones]])]
        faces = p.cells.values[cones]
        # A second point on the face tells a ridge from a peak, or from a ridge that crosses it.
        corners = p.vertices[p.faces.values[p.faces.offsets[faces]]]
        faces = faces[is_ridge(cones, (p.face_geometry.centres[faces] + corners) / 2)]
        if not total(mesh.comm, len(faces)):
            return np.zeros(D.layout.size, dtype=bool)
        ridges = Faces(D, np.isin(np.arange(len(p.faces)), faces))
        return ridges.weights_on(ridges.inside) > 0

    def _split(self, region: Region) -> tuple[Region | None, Array]:
        """What is left of a region without its tags of faces and points, and their unknowns."""
        D, mesh = self._D, self._D.mesh
        groups = (*mesh.polytopes.cell_groups, *mesh.polytopes.face_groups)
        unknowns = np.zeros(D.layout.size, dtype=bool)
        if (tags := region.tags(groups)) is None:
            return region, unknowns
        left = []
        for tag, part in zip(tags, region.parts(groups), strict=True):
            if matching(mesh.polytopes.cell_groups, tag):
                left.append(tag)
            elif matching(mesh.polytopes.face_groups, tag):
                faces = Faces(D, tagged_or_met(mesh, part, test_inside=False))
                tagged = part.on_faces(faces.centres)
                if not total(mesh.comm, (tagged & ~faces.on_axis).any()):
                    message = f"'{tag}' has no face off the axis, so it is ignored. Give a region."
                    warnings.warn(f"{region.name}: {message}", PviWarning, stacklevel=2)
                unknowns |= faces.weights_on(tagged) > 0
            elif matching(mesh.point_groups, tag):
                unknowns |= nearest_unknowns(D, mesh.tagged_points(tag))
            else:
                left.append(tag)  # to be refused by name
        return Region(region.name, left, region.names) if left else None, unknowns

    def _has_gaps(self) -> bool:
        """Whether infinite values confine it, to the same region at all times."""
        if self.field.datum.timed or self.field.datum.mutable:
            return False
        values = self.field(self.nodes.points(self.field), 0.0)
        return total(self._D.mesh.comm, np.isinf(values).any()) > 0

    def _holds(self, nodes: Nodes) -> Array:
        if self._inside is not None:
            return nodes(self._inside, 0.0) != 0
        unknowns, points = nodes.sides
        result = np.zeros(self._D.layout.size)
        result[unknowns[np.isfinite(self.at(points, 0.0))]] = 1
        return self._D.layout.combine(result) > 0

    def _beside(self, chosen: Array) -> Array:
        """The unknowns that share a DOLFINx cell with a chosen one."""
        unknowns, hosts = self._D.neighbourhood()
        result = np.zeros(self._D.layout.size)
        result[unknowns[self._hosts_of(chosen)[hosts]]] = 1
        return self._D.layout.combine(result) > 0

    def _hosts_of(self, chosen: Array) -> Array:
        unknowns, hosts = self._D.neighbourhood()
        result = np.zeros(len(self._D.mesh.parents), dtype=bool)
        result[hosts[chosen[unknowns]]] = True
        return result

    def _check_reach(self, chosen: Array) -> None:
        """The vertices of the mesh show where the region is."""
        mesh = self._D.mesh
        corners = corner_points(mesh, np.arange(len(mesh.parents)))
        values = self.at(corners, 0.0) if self._inside is None else self._inside(corners, 0.0)
        inside = np.isfinite(values) if self._inside is None else values != 0
        vertices = mesh.nodes[: len(mesh.parents)].ravel()
        served = np.isin(mesh.parents, mesh.parents[self._hosts_of(chosen)])[corners.hosts]
        numbers = vertex_layout(mesh)
        inside, served = (
            numbers.combine(np.bincount(vertices, marks, numbers.size)) > 0
            for marks in (inside, served)
        )
        strays = (inside & ~served)[: numbers.owned]
        held, count, stray_count = reduce(
            mesh.comm, [chosen.any(), inside[: numbers.owned].sum(), strays.sum()]
        )
        if not held and not count:
            message = "it holds no unknown of the mesh, so the bound is ignored. Widen it."
            warnings.warn(f"{self._name}: {message}", PviWarning, stacklevel=2)
        elif stray_count > _STRAY * count:
            x = mesh.dolfinx.geometry.x[: numbers.owned][strays, : mesh.dim]
            where = max(mesh.comm.allgather(place(x[0]) if len(x) else ""))
            raise InputError(
                f"{self._name}: near x = {where} the region is too thin to hold an unknown of the "
                f"method {self._D.name}. Widen it, lay the mesh's faces along it, or use p1."
            )


def vertex_layout(mesh: Mesh) -> Layout:
    """That of the hosts' vertices, as `mesh.nodes` numbers them. Collective."""
    index_map = mesh.dolfinx.geometry.index_map()
    return Layout(mesh.comm, index_map.size_local, index_map.ghosts)
