"""Bodies of revolution, whose integrals carry a power of the radius x."""

from __future__ import annotations

import math
from typing import NamedTuple

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Quadrature
from pvi_dolfinx.support.arrays import Array

_ROUND_OFF = 1e-12  # of the mesh's extent: a radius such as cos(π/2) is meant to be zero


class Coordinates(NamedTuple):
    """The measure of the true body is factor · x^power times that of the mesh.

    Attributes:
        name: What a problem file calls them.
        factor: The measure of the unit circle or sphere.
        power: The dimensions that symmetry has removed.
    """

    name: str
    factor: float
    power: int

    def density(self, x: Array) -> Array:
        """The weight at points of shape (n, d)."""
        return self.factor * x[:, 0].clip(0) ** self.power

    def on_axis(self, mesh: Mesh, x: Array) -> Array:
        """Return which of the points lie on the axis. Cartesian coordinates have no axis."""
        return (x[:, 0] <= _ROUND_OFF * mesh.extent) & (self.power > 0)

    def weighted(self, rule: Quadrature) -> Quadrature:
        if not self.power:
            return rule
        return rule._replace(
            weights=rule.weights * self.density(rule.points.x).reshape(rule.weights.shape)
        )

    def check(self, mesh: Mesh) -> None:
        if mesh.dim + self.power > 3:
            raise InputError(
                f"coordinates: a {mesh.dim}D mesh cannot be {self.name}. Give a mesh of the radius "
                "x alone, or for a cylinder one of the radius x and the height y."
            )
        if self.power and mesh.box[0, 0] < -_ROUND_OFF * mesh.extent:
            raise InputError(
                f"coordinates: x is the radius, but the mesh reaches x = {mesh.box[0, 0]:g}. "
                "Give the half with x ≥ 0."
            )


CARTESIAN = Coordinates("cartesian", 1.0, 0)
COORDINATES = {
    coordinates.name: coordinates
    for coordinates in (
        CARTESIAN,
        Coordinates("cylindrical", 2 * math.pi, 1),
        Coordinates("spherical", 4 * math.pi, 2),
    )
}


def coordinates_named(name: object) -> Coordinates:
    if str(name).lower() not in COORDINATES:
        raise unknown("coordinates", name, COORDINATES)
    return COORDINATES[str(name).lower()]
