"""Faces that carry conditions, seen through a method's trace. All calls are collective."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.mesh import Mesh, matching
from pvi_dolfinx.mesh.points import Points, Quadrature, face_quadrature
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.methods.forms import scaled
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.support.arrays import Array, dot

_NOISE = 1e-5  # An integral below this share of a face's measure is round-off or warping.
_IN_PLANE = 1e-6  # This is relative to the distance from the face to the centre of its cell.


class Faces:
    """The boundary faces, followed by the chosen interior faces, once from each side.

    Args:
        D: The method.
        interior: Which of the faces of this rank's cells to add.

    Attributes:
        cones: The cone of each face.
        centres: The centre of each face.
        inside: Which faces are interior.
        on_axis: Which faces lie on the axis of curved coordinates, with no area or unknowns.
        rule: A quadrature on them, over the true body. An interior face has half on each side.
        owners: The face of each piece of the rule.
        support: For each face, the unknowns that lie on it, with the integrals of their moduli.
    """

    def __init__(self, D: GradientDiscretisation, interior: Array | None = None) -> None:
        self.D = D
        mesh = D.mesh
        self.cones = mesh.boundary_cones
        if interior is not None:
            added = np.flatnonzero((interior & ~mesh.part.exterior)[mesh.polytopes.cells.values])
            self.cones = np.concatenate([self.cones, added])
        self.centres = centres_of(mesh, self.cones)
        self.inside = np.arange(len(self.cones)) >= len(mesh.boundary_cones)
        self.owners = mesh.part.pieces(self.cones).rows
        body = D.coordinate_system
        self.on_axis = body.on_axis(mesh, self.centres.x)
        plain = face_quadrature(mesh, self.cones, 2 * D.degree + 1 + body.power)
        points, weights = body.weighted(plain)
        self.rule = Quadrature(points, weights / (1 + self.inside[self.owners, None]))
        self.support = self._support(plain.weights)

    def rule_on(self, chosen: Array) -> tuple[Quadrature, Array]:
        """Return the part of the rule on the chosen faces, and the face of each of its points."""
        pieces = chosen[self.owners]
        per_piece = self.rule.weights.shape[1]
        points = self.rule.points[np.repeat(pieces, per_piece)]
        rule = Quadrature(points, self.rule.weights[pieces])
        return rule, np.repeat(self.owners[pieces], per_piece)

    def hold(self, points: Points, chosen: Array) -> Array:
        """Return which of the points, each in its cone, lie on one of the chosen faces."""
        assert points.cones is not None
        return np.isin(points.cones, self.cones[chosen]) & in_plane(
            points.mesh, points.x, points.cones
        )

    def weights_on(self, chosen: Array) -> Array:
        """Return, for each unknown, the measure of the chosen faces that it stands for."""
        return self.D.layout.combine(self.support.T @ chosen.astype(np.float64))

    def shares(self, chosen: Array) -> sp.csr_array:
        """Return the matrix that shares out the forces on unknowns among the chosen faces."""
        result = scaled(self.support, chosen).copy()
        result.eliminate_zeros()
        unknowns = result.indices
        result.data *= self.D.constant_function()[unknowns] / self.weights_on(chosen)[unknowns]
        return result

    def _support(self, plain_weights: Array) -> sp.csr_array:
        """Find the unknowns on each face, and the measure of the face that each stands for.

        An unknown lies on a face if its trace there has a mean, as at the centre for CR; or if it
        sits in the face's plane and has any trace, as at a vertex for P2 in 3D. These means leave
        out the weight of curved coordinates, under which every CR unknown of the cell has one.
        """
        points, weights = self.rule
        faces = np.repeat(self.owners, weights.shape[1])
        plainly, in_body = (
            rows(faces[:, None], w, len(self.cones)).T.tocsr() for w in (plain_weights, weights)
        )
        trace = self.D.trace(points)
        result = (plainly @ abs(trace)).tocsr()
        face = np.repeat(np.arange(len(self.cones)), np.diff(result.indptr))
        if not len(face):
            return result
        means, shares = (abs((m @ trace).tocsr()[face, result.indices]) for m in (plainly, in_body))
        noise, least_share = (_NOISE * m.sum(axis=1)[face] for m in (plainly, in_body))
        within = in_plane(self.D.mesh, self.D.x[result.indices], self.cones[face])
        lies_on = (means > noise) | (within & (result.data > noise))
        result.data = np.maximum(shares, least_share) * (lies_on & ~self.on_axis[face])
        result.eliminate_zeros()
        return result


def in_plane(mesh: Mesh, x: Array, cones: Array) -> Array:
    """Return whether each point lies in the plane of the face of its cone."""
    heights = dot(x - centres_of(mesh, cones).x, mesh.polytopes.cones.normals[cones])
    return abs(heights) < _IN_PLANE * mesh.polytopes.cones.distances[cones]


def centres_of(mesh: Mesh, cones: Array) -> Points:
    """Return the centres of the faces of the given cones."""
    x = mesh.polytopes.face_geometry.centres[mesh.polytopes.cells.values[cones]]
    return Points(mesh, x, mesh.cone_hosts(cones), cones)


def tagged_or_met(mesh: Mesh, region: Region, test_inside: bool) -> Array:
    """Return which faces bear a tag of the region or, if `test_inside`, meet its condition."""
    polytopes = mesh.polytopes
    result = np.zeros(len(polytopes.faces), dtype=bool)
    tags = region.tags(polytopes.face_groups)
    for tag in tags or ():
        for group in matching(polytopes.face_groups, tag):
            result[group.members] = True
    if tags is None and test_inside:
        cones = np.arange(len(polytopes.cells.values))
        result[polytopes.cells.values[region.on_faces(centres_of(mesh, cones))]] = True
    return result
