"""Which condition holds on which face or point. All calls are collective."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.mesh import Mesh, matching
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.locate import nearest_unknowns
from pvi_dolfinx.models.conditions import periodic
from pvi_dolfinx.models.conditions.faces import Faces, tagged_or_met
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.events import Well
from pvi_dolfinx.problem.obstacle import Condition, ObstacleProblem
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import total


class BoundaryPatch(NamedTuple):
    """A datum of a boundary condition, with the faces and the unknowns that it applies to."""

    field: Field
    faces: Array
    unknowns: Array


class Boundaries:
    """The conditions of a problem, by kind. Where two overlap, the first counts.

    Attributes:
        faces: The faces that can carry a condition.
        periodic_maps: The matrix and the shift of each periodic condition.
        classes: The unknowns that periodicity makes one, if there are any.
        periodic_faces: The faces that it joins.
        dirichlet: The data g of u = g.
        signorini: The bounds on the boundary.
        fluxes: The data g of Λ∇u·n + α u = g.
        transfers: The coefficients α of that condition.
        wells: Fluxes through tagged points, which are point sources.
        pins: For each tag of points with a Dirichlet value, the unknowns that it alone fixes.
        fixed_faces: The faces with a Dirichlet condition.
        bounded_weights: For each unknown, the measure of the faces with a bound that it stands for.
    """

    def __init__(self, problem: ObstacleProblem, D: GradientDiscretisation) -> None:
        self._mesh = mesh = D.mesh
        interior = [tagged_or_met(mesh, c.region, c.interior) for c in problem.conditions]
        self.faces = faces = Faces(D, np.any(interior, axis=0) if interior else None)
        self.dirichlet: list[BoundaryPatch] = []
        self.signorini: list[BoundaryPatch] = []
        self.fluxes: list[BoundaryPatch] = []
        self.transfers: list[BoundaryPatch] = []
        self.wells: list[Well] = []
        self.pins: dict[str, Array] = {}

        pairs = self._periodic_pairs(problem)
        self.periodic_maps = [(pair.matrix, pair.shift) for pair in pairs]
        self.classes = periodic.PeriodicClasses(faces, pairs) if pairs else None
        left = np.ones(len(faces.cones), dtype=bool)
        for pair in pairs:
            left &= ~pair.sources & ~pair.images
        self.periodic_faces = ~left
        for condition in problem.conditions:
            left &= ~self._apply(condition, left)
        self._apply_default(problem, left & ~faces.inside)

        self.fixed_faces = fixed_faces = self._union(self.dirichlet)
        on_faces = faces.weights_on(fixed_faces) > 0
        self.pins = {tag: unknowns & ~on_faces for tag, unknowns in self.pins.items()}
        self.bounded_weights = faces.weights_on(self._union(self.signorini))
        self._fixed_shares = faces.shares(fixed_faces)
        self._bounded_shares = faces.shares(self._union(self.signorini))

    def reactions(self, forces: Array, on_bound: Array) -> Array:
        """Return ∫_σ Λ∇u·n for each face where u is held, from the forces that hold it."""
        result = self._fixed_shares @ forces
        if self.signorini:
            result += self._bounded_shares @ (forces * on_bound)
        return result

    def _union(self, patches: list[BoundaryPatch]) -> Array:
        nothing = np.zeros(len(self.faces.cones), dtype=bool)
        return np.any([nothing, *(patch.faces for patch in patches)], axis=0)

    def _periodic_pairs(self, problem: ObstacleProblem) -> list[periodic.Pair]:
        """Return the periodic sides. By default they are the mesh's own that no data contradict."""
        if isinstance(problem.periodic, list | tuple):
            return periodic.along_axes(self.faces, problem.periodic)
        pairs = [] if problem.periodic is False else periodic.of_mesh(self.faces)
        if problem.periodic and not pairs:
            raise InputError('periodic: the mesh has no periodic section. Name axes, as ["x"].')
        if problem.periodic or not pairs:
            return pairs
        for condition in problem.conditions:
            held = np.any([self._held(part, condition) for part in self._parts(condition)], axis=0)
            kept = [p for p in pairs if not self._any(held & (p.sources | p.images))]
            if len(kept) < len(pairs):
                _warn(
                    f"the mesh's periodic section is ignored where {condition.region.name} gives a "
                    "condition. To choose in silence, set periodic to true or false."
                )
            pairs = kept
        kept = [p for p in pairs if periodic.agrees(self.faces, p, problem.fields["dirichlet"])]
        if len(kept) < len(pairs):
            _warn(
                "the mesh's periodic section is ignored where dirichlet differs between the two "
                "sides. To choose in silence, set periodic to true or false."
            )
        return kept

    def _apply(self, condition: Condition, left: Array) -> Array:
        """Apply the condition to its faces that are still `left`, and return these faces."""
        region, parts = condition.region, self._parts(condition)
        held = [left & self._held(part, condition) for part in parts]
        claimed = np.any(held, axis=0)
        unknowns = self.faces.weights_on(claimed) > 0
        idle = []
        for part, faces in zip(parts, held, strict=True):
            if _is_of_points(self._mesh, part):
                unknowns |= self._apply_at_points(condition, part)
            elif self._any(faces & ~self.faces.on_axis):
                continue
            elif condition.fields.keys() == {"flux"} and self._any(faces):
                self._warn_of_flux_on_axis(condition.fields["flux"], faces)
            else:
                idle.append(part.where)
        if len(idle) == len(parts):
            raise InputError(
                f"{region.name}: {region.where!r} holds no boundary face that is not claimed "
                "already, periodic, or on the axis. Widen it (it is tested at face centres), add "
                "interior = true for faces inside the domain, or remove it."
            )
        for (tag,) in idle:
            _warn(
                f"{region.name}: the tag '{tag}' is ignored, since its faces are all claimed by an "
                "earlier condition, periodic, or on the axis. Remove it from one of the two."
            )
        kinds = {"dirichlet": self.dirichlet, "flux": self.fluxes, "transfer": self.transfers}
        for key, field in condition.fields.items():
            kinds.get(key, self.signorini).append(BoundaryPatch(field, claimed, unknowns))
        return claimed

    def _apply_at_points(self, condition: Condition, part: Region) -> Array:
        """Return the unknowns nearest to the tagged points. A flux there becomes a point source."""
        (tag,) = part.where
        fields = condition.fields
        is_curve = all(group.dim for group in matching(self._mesh.point_groups, tag))
        if "transfer" in fields or ("flux" in fields and is_curve):
            raise InputError(
                f"{part.name}: '{tag}' tags {'a curve' if is_curve else 'points'}, with no area "
                "for this condition to act through. Tag faces, or give a [[point_source]]."
            )
        if "flux" in fields:
            self.wells.append(Well(part.name, tag, fields["flux"]))
        unknowns = nearest_unknowns(self.faces.D, self._mesh.tagged_points(tag))
        if "dirichlet" in fields:
            earlier = [np.zeros_like(unknowns), *self.pins.values()]
            self.pins[str(tag)] = unknowns & ~np.any(earlier, axis=0)
        return unknowns

    def _apply_default(self, problem: ObstacleProblem, left: Array) -> None:
        unknowns = self.faces.weights_on(left) > 0
        is_zero = isinstance(problem.dirichlet, int | float) and problem.dirichlet == 0
        if not self._any(unknowns) and not is_zero:
            _warn(
                "dirichlet is ignored: all of the boundary is periodic, or claimed by other "
                "conditions. Drop it, or narrow their `where`."
            )
        self.dirichlet.append(BoundaryPatch(problem.fields["dirichlet"], left, unknowns))

    def _parts(self, condition: Condition) -> list[Region]:
        return condition.region.parts(self._mesh.polytopes.face_groups)

    def _held(self, part: Region, condition: Condition) -> Array:
        """Return a region's faces: all of a tag's, or a formula's on the boundary or inside."""
        faces = self.faces
        if _is_of_points(self._mesh, part):
            return np.zeros(len(faces.cones), dtype=bool)
        held = part.on_faces(faces.centres)
        if condition.interior or part.tags(self._mesh.polytopes.face_groups) is None:
            held &= faces.inside == condition.interior
        return held

    def _warn_of_flux_on_axis(self, flux: Field, faces: Array) -> None:
        """Warn of a flux on the axis, which has no effect. A zero flux only states the symmetry."""
        if flux.nonlinear or flux.datum.timed or self._any(flux(self.faces.centres[faces], 0.0)):
            _warn(
                f"{flux.name} is ignored: the axis has no area for it to act through. Remove it, "
                "give a [[point_source]], or let the mesh start at the radius of the wire."
            )

    def _any(self, marks: Array) -> bool:
        return total(self._mesh.comm, marks.any()) > 0


def _is_of_points(mesh: Mesh, part: Region) -> bool:
    """Return whether the region is one tag, which points bear but faces do not."""
    tags = part.tags(mesh.polytopes.face_groups)
    if tags is None or matching(mesh.polytopes.face_groups, tags[0]):
        return False
    return bool(matching(mesh.point_groups, tags[0]))


def _warn(message: str) -> None:
    warnings.warn(message, PviWarning, stacklevel=3)
