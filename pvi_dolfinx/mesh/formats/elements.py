"""Finite-element files, which list cells and tagged faces together as elements."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.annotations import Location, NamedArray
from pvi_dolfinx.mesh.building.draft import Draft, FaceTag, Link, PointTag
from pvi_dolfinx.mesh.building.matching import match
from pvi_dolfinx.mesh.building.shells import SOLIDS, Shells, interleave, join, prism
from pvi_dolfinx.mesh.formats.tokens import spans
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged

SEVERAL_TIMES = "is given at several times, and the first is used."
_FEW = 8  # An array with at most this many distinct values, or √count of them, may well hold tags.
_SOLIDS = SOLIDS | {10: prism(5), 12: prism(6)}
_TAG_ARRAY = re.compile(
    "physical|^mat|material|tag|region|domain|marker|attribute|entity|zone|ref$"
)
_OTHER_ARRAY = re.compile("^vtk|global|original|ghost|rank|partition|proc|geometrical|cell_?ids?$")
_MOST_NAMES = 20  # A warning stays readable if it lists no more names than this.


class ElementBlock(NamedTuple):
    """Elements of one kind.

    Attributes:
        dim: Their dimension.
        corners: The corners of each.
        curved: Whether the file gave further nodes.
        faces: For general polyhedra, how many faces each has, and these faces.
    """

    dim: int
    corners: Ragged
    curved: bool
    faces: tuple[Array, Ragged] | None = None

    @classmethod
    def from_nodes(cls, dim: int, nodes: Array, corners: int) -> ElementBlock:
        """Return the elements in a table of nodes, whose first `corners` columns are corners."""
        return cls(dim, Ragged.from_table(nodes[:, :corners]), nodes.shape[1] > corners)


@dataclass(frozen=True)
class FileElements:
    """Elements of any dimension. Those of the highest are the cells.

    Attributes:
        vertices: Coordinates.
        dims: The dimension of each element.
        corners: The corners of each element, in VTK's order.
        curved: Whether the file gave further nodes for the cells.
        groups: Tagged elements.
        names: The names of the tags, by dimension and number.
        polyhedra: A mask of the general polyhedra, how many faces each has, and these faces.
        node_sets: Named sets of vertices.
        links: The periodic section.
        arrays: Data with a row for each element or for each vertex.
        doubts: Warnings to give if the mesh is accepted.
        skipped: How many masses, springs and the like the file has, by the name of their type.
    """

    vertices: Array
    dims: Array
    corners: Ragged
    curved: bool
    groups: Sequence[Group] = ()
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    polyhedra: tuple[Array, Array, Ragged] | None = None
    node_sets: Sequence[Group] = ()
    links: Sequence[Link] = ()
    arrays: Mapping[str, NamedArray] = field(default_factory=dict)
    doubts: Sequence[str] = ()
    skipped: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def from_blocks(
        cls,
        vertices: Array,
        blocks: Sequence[ElementBlock],
        skipped: Mapping[str, int] | None = None,
    ) -> FileElements:
        """Return the elements of all the blocks, one after another."""
        if not blocks:
            raise _no_cells(skipped or {})
        counts = [len(block.corners) for block in blocks]
        dims = np.repeat([block.dim for block in blocks], counts)
        corners = join([block.corners for block in blocks])
        polyhedra = None
        if faces := [block.faces for block in blocks if block.faces]:
            general = np.repeat([block.faces is not None for block in blocks], counts)
            polyhedra = general, np.hstack([n for n, _ in faces]), join([f for _, f in faces])
        curved = any(block.curved for block in blocks)
        return cls(vertices, dims, corners, curved, polyhedra=polyhedra, skipped=skipped or {})

    def without_copies(self) -> FileElements:
        """Keep the first of the elements that are listed once for each of their tags."""
        corners = self.corners
        known = corners.values.clip(-1, len(self.vertices)) + 1
        numbers, first = match(Ragged(corners.offsets, known))
        arrays = dict(self.arrays)
        for name, array in self.arrays.items():
            if array.values is not None and array.location == "cell":
                values = array.values[first]
                given = np.flatnonzero(~np.isnan(array.values).any(axis=1))[::-1]
                values[numbers[given]] = array.values[given]  # The first copy that has one wins.
                arrays[name] = array._replace(values=values)
        return replace(
            self,
            dims=self.dims[first],
            corners=corners.take(first),
            groups=[group._replace(members=numbers[group.members]) for group in self.groups],
            arrays=arrays,
        )

    def in_segments(self) -> FileElements:
        """Split each polyline into segments, which keep its tags and data."""
        counts = np.where(self.dims == 1, np.maximum(self.corners.sizes - 1, 1), 1)
        if (counts == 1).all():
            return self
        pieces = Ragged.from_sizes(counts, np.arange(counts.sum()))
        whole = pieces.rows
        starts = self.corners.offsets[whole] + pieces.values - pieces.offsets[whole]
        sizes = np.where(counts > 1, 2, self.corners.sizes)[whole]
        return replace(
            self,
            dims=self.dims[whole],
            corners=spans(self.corners.values, starts, sizes),
            groups=[g._replace(members=pieces.take(g.members).values) for g in self.groups],
            polyhedra=self.polyhedra and (self.polyhedra[0][whole], *self.polyhedra[1:]),
            arrays={name: array.take(whole, slice(None)) for name, array in self.arrays.items()},
        )

    def tags(self, dim: int) -> list[Group]:
        """Return the named groups, restricted to their elements of this dimension."""
        return [
            Group(number, name or self.names.get((dim, number), ""), own)
            for number, name, members in self.groups
            if len(own := members[self.dims[members] == dim])
        ]

    def face_tags(self, dim: int) -> list[FaceTag]:
        """Return the tagged faces of a mesh whose cells have this dimension."""
        return [FaceTag(g.number, g.name, self.corners.take(g.members)) for g in self.tags(dim - 1)]

    def draft(self) -> Draft:
        """Return the draft of the cells, in which elements of lower dimensions become tags."""
        dim = int(self.dims.max(initial=0))
        if dim == 0:
            raise _no_cells(self.skipped)
        top = self.dims == dim
        cell_of = np.cumsum(top) - 1
        curved = "the mesh has higher-order cells; only their corners are used."
        return Draft(
            self.vertices,
            self._shells(dim, top),
            cell_groups=[g._replace(members=cell_of[g.members]) for g in self.tags(dim)],
            face_tags=self.face_tags(dim),
            point_tags=[
                PointTag(number, name, self.corners.take(members).values, lower)
                for lower in range(dim - 1)
                for number, name, members in self.tags(lower)
            ],
            node_sets=[group for group in self.node_sets if len(group.members)],
            links=self.links,
            arrays={name: array.take(top, slice(None)) for name, array in self.arrays.items()},
            doubts=[*([curved] if self.curved else []), *self.doubts, *self._omissions(top)],
        )

    def _omissions(self, top: Array) -> list[str]:
        """Return warnings that name the elements and groups of which the mesh keeps nothing."""
        accounted = top | (self.dims == 0)  # Gmsh saves even the centres of its arcs as points.
        for group in self.groups:
            accounted[group.members] = True
        loose = self.corners.take(np.flatnonzero(~accounted))
        on_cells = np.isin(loose.values, self.corners.values[top[self.corners.rows]])
        dims = self.dims[~accounted][np.unique(loose.rows[~on_cells])]
        strays = [f"{n} of dimension {dim}" for dim, n in enumerate(np.bincount(dims)) if n]
        empty = [g.name or g.number for g in (*self.groups, *self.node_sets) if not len(g.members)]
        return [
            *left_out("elements that are neither cells nor faces", _counted(self.skipped)),
            *left_out("elements that have no tag and lie on no cell", strays),
            *left_out("groups that hold nothing of the mesh", empty),
        ]

    def _shells(self, dim: int, top: Array) -> Shells:
        if self.polyhedra is None:
            return Shells.from_corners(dim, self.corners.take(np.flatnonzero(top)), _SOLIDS)
        general, counts, faces = self.polyhedra
        solids = self.corners.take(np.flatnonzero(top & ~general))
        return interleave(Shells.from_corners(3, solids, _SOLIDS), general[top], counts, faces)


def left_out(what: str, names: Sequence[str | int]) -> list[str]:
    """Return the warning that these parts of a file were not read, if there are any."""
    listed = ", ".join(map(str, names[:_MOST_NAMES]))
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return [f"the mesh was read without {what}: {listed}{more}."] if names else []


def _counted(skipped: Mapping[str, int]) -> list[str]:
    return [f"{count} of type {kind}" for kind, count in skipped.items()]


def _no_cells(skipped: Mapping[str, int]) -> InputError:
    only = f", only other elements ({', '.join(_counted(skipped))})" if skipped else ""
    return InputError(f"the mesh has no cells{only}. Save its lines, surfaces or volumes too.")


@contextmanager
def refusing_damage(format_name: str) -> Iterator[None]:
    """Report a missing or misshapen entry of a binary file as an InputError."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"it is no {format_name} mesh, or it is damaged ({error!r}).") from None


def named_array(values: Array, location: Location, count: int, note: str = "") -> NamedArray:
    """Return an array with `count` rows, or one marked unreadable if the size does not fit."""
    if not count or values.size % count or not values.size:
        what = "elements" if location == "cell" else "vertices"
        return NamedArray(None, location, f"it has {values.size} values for {count} {what}.")
    return NamedArray(values.reshape(count, -1), location, note)


def united(
    on_cells: Mapping[str, NamedArray], on_vertices: Mapping[str, NamedArray]
) -> dict[str, NamedArray]:
    """Merge cell and vertex arrays. If two share a name, the latter becomes `vertex:NAME`."""
    renamed = {f"vertex:{k}" if k in on_cells else k: array for k, array in on_vertices.items()}
    return {**on_cells, **renamed}


def groups_by_value(values: Array, members: Array | None = None) -> list[Group]:
    """Return a group for each value that fits in 32 bits. `members` default to 0, 1, 2, …."""
    order = np.argsort(values, kind="stable")
    order = order[(values[order] > -(2**31)) & (values[order] < 2**31)]
    numbers, starts = np.unique(values[order], return_index=True)
    parts = np.split(order if members is None else members[order], starts)[1:]
    return [Group(int(number), "", part) for number, part in zip(numbers, parts, strict=True)]


def groups_in(
    arrays: Mapping[str, Array], count: int, *, sure: bool = False, filler: int | None = None
) -> list[Group]:
    """Return the groups in the one array of whole numbers that looks most like tags.

    That is the first with a telling name, else the first with few distinct values; integers come
    before floats. Where tags overlap, the array goes on in others, named with `_2`, `_3` and so on.

    Args:
        arrays: The data on the elements.
        count: The number of elements.
        sure: Whether the file is known to hold tags, whatever they look like.
        filler: The value that stands for no tag, beside NaN.
    """
    usable = {
        name: values.ravel()
        for name, values in sorted(arrays.items(), key=lambda item: item[1].dtype.kind == "f")
        if values.size == count and not _OTHER_ARRAY.search(name.lower()) and _whole(values)
    }
    named = (name for name in usable if _TAG_ARRAY.search(name.lower()))
    most = count if sure else max(_FEW, count**0.5)
    few = (name for name, values in usable.items() if len(np.unique(values)) <= most)
    best = next(chain(named, few), None)
    if best is None:
        return []
    layers = [v for name, v in usable.items() if re.fullmatch(rf"{re.escape(best)}(_\d+)?", name)]
    values = np.concatenate(layers).astype(np.float64)
    if filler is None and len(layers) > 1:
        filler = -1  # Layers need one, and our first release did not state it.
    tagged = np.flatnonzero(values != (np.nan if filler is None else filler))
    return groups_by_value(values[tagged], tagged % count)


def _whole(values: Array) -> bool:
    return values.dtype.kind in "iu" or bool((np.isnan(values) | (values == np.rint(values))).all())
