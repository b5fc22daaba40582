"""A mesh as its source gives it, before it is matched, repaired and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pvi_dolfinx.mesh.annotations import NamedArray
from pvi_dolfinx.mesh.building.shells import Shells
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged


class FaceTag(NamedTuple):
    """Tagged faces, given by their vertices."""

    number: int
    name: str
    faces: Ragged


class PointTag(NamedTuple):
    """Tagged vertices: single points for `dim` 0, or the vertices of a 3D curve for `dim` 1."""

    number: int
    name: str
    vertices: Array
    dim: int = 0


class Link(NamedTuple):
    """An entity of Gmsh that is meshed as the copy of another.

    Attributes:
        dim: The dimension of the two entities.
        sources: The vertices of the original entity.
        images: The copy of each of these vertices.
        matrix: The linear part of the map, of shape (3, 3), where the source states it.
    """

    dim: int
    sources: Array
    images: Array
    matrix: Array | None


@dataclass(frozen=True)
class Draft:
    """The output of every reader and generator. Vertices and cells keep the source's numbers.

    Attributes:
        vertices: Coordinates, 1 to 3 for each vertex.
        shells: The cells.
        cell_groups: Tagged cells.
        face_tags: Tagged faces.
        point_tags: Tagged vertices.
        node_sets: Sets of vertices that also tag the boundary faces which they span.
        links: The periodic section.
        arrays: Data on the cells or vertices, with the components of each in one row.
        doubts: Warnings to give if the mesh is accepted.
        stacked: Whether separate bodies lie in one place, and are to be neither joined nor refused.
    """

    vertices: Array
    shells: Shells
    cell_groups: Sequence[Group] = ()
    face_tags: Sequence[FaceTag] = ()
    point_tags: Sequence[PointTag] = ()
    node_sets: Sequence[Group] = ()
    links: Sequence[Link] = ()
    arrays: Mapping[str, NamedArray] = field(default_factory=dict)
    doubts: Sequence[str] = ()
    stacked: bool = False
