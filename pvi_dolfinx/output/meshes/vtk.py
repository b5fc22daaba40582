"""VTK's XML and legacy files, written without VTK."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from pvi_dolfinx.mesh.building.shells import join
from pvi_dolfinx.mesh.formats.vtk import UNTAGGED
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.output.meshes.outline import Outline, bare_outline, no_tag, tag_layers
from pvi_dolfinx.output.meshes.rows import Files, counted, grouped, lines, prefixed
from pvi_dolfinx.output.writing import replacing
from pvi_dolfinx.support.arrays import Array, Ragged

# VTK's numbers for the types of cells.
_SIMPLICES = (1, 3, 5, 10)
_POLYGON = 7
_POLYHEDRON = 42
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}

Arrays = Mapping[str, Array]


class UniformCells(NamedTuple):
    """Points with three coordinates, and a row of them for each cell, all of one VTK type."""

    points: Array
    cells: Array
    kind: int


class VtuWriter:
    """Writes fields on one mesh again and again; the geometry is encoded only once."""

    def __init__(self, mesh: Polytopes | Outline | UniformCells) -> None:
        if isinstance(mesh, Polytopes):
            mesh = bare_outline(mesh)
        if isinstance(mesh, UniformCells):
            count, size = mesh.cells.shape
            types = np.full(count, mesh.kind, dtype=np.uint8)
            elements = Ragged.from_sizes(np.full(count, size), mesh.cells.ravel())
            streams = elements.take(np.arange(0))
        else:
            types, elements, streams = _elements(mesh)
        self._points = mesh.points
        self._cells = {
            "connectivity": _narrow(elements.values),
            "offsets": _narrow(elements.offsets[1:]),
            "types": types,
        }
        if len(streams):
            ends = np.full(len(types), -1)
            ends[types == _POLYHEDRON] = streams.offsets[1:]
            self._cells |= {"faces": _narrow(streams.values), "faceoffsets": _narrow(ends)}

    def chunks(
        self, point_data: Arrays, cell_data: Arrays, field_data: Arrays | None = None
    ) -> Iterator[bytes | memoryview]:
        """Yield the bytes of a file, given arrays by vertex, by cell, and for the whole mesh."""
        blocks: list[Array] = []

        def section(tag: str, arrays: Arrays) -> str:
            text = ""
            for name, array in arrays.items():
                text += _declaration(name, array, sum(8 + block.nbytes for block in blocks))
                blocks.append(np.ascontiguousarray(array, array.dtype.newbyteorder("<")))
            return f"<{tag}>\n{text}</{tag}>\n" if arrays else ""

        header = (
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0"'
            ' byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
            + section("FieldData", field_data or {})
            + f'<Piece NumberOfPoints="{len(self._points)}"'
            + f' NumberOfCells="{len(self._cells["types"])}">\n'
            + section("Points", {"Points": self._points})
            + section("Cells", self._cells)
            + section("PointData", point_data)
            + section("CellData", cell_data)
            + '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        )
        yield header.encode()
        for block in blocks:
            yield block.nbytes.to_bytes(8, "little")
            yield block.ravel().data
        yield b"\n</AppendedData>\n</VTKFile>\n"

    def write(self, path: Path, *data: Arrays) -> None:
        """Write the `chunks` of these data, and leave no partial file if that fails."""
        with replacing(path) as draft, draft.open("wb") as file:
            file.writelines(self.chunks(*data))


def vtu_files(path: Path, outline: Outline) -> Files:
    return {path: b"".join(VtuWriter(outline).chunks({}, _tags(outline), _names(outline)))}


def legacy_files(path: Path, outline: Outline) -> Files:
    types, elements, streams = _elements(outline)
    rows = np.arange(len(types))
    rows[types == _POLYHEDRON] = len(types) + np.arange(len(streams))
    cells = counted(join([elements, streams]).take(rows))
    text = (
        "# vtk DataFile Version 4.2\npvi_dolfinx mesh\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        f"{_legacy_field(_names(outline))}"
        f"POINTS {len(outline.vertices)} double\n{lines(outline.points)}"
        f"CELLS {len(cells)} {len(cells.values)}\n{lines(cells)}"
        f"CELL_TYPES {len(types)}\n{lines(types[:, None])}"
    )
    if tags := _tags(outline):
        text += f"CELL_DATA {len(types)}\n{_legacy_field(tags)}"
    return {path: text}


def _elements(outline: Outline) -> tuple[Array, Ragged, Ragged]:
    """Return the types and points of the cells and tagged faces, and the polyhedra's faces."""
    dim = outline.dim
    streams = outline.sides
    general = _POLYHEDRON if dim == 3 else _POLYGON
    cells = np.where(outline.corners.sizes == dim + 1, _SIMPLICES[dim], general)
    facets = np.where(outline.facets.sizes == dim, _SIMPLICES[dim - 1], _POLYGON)
    if len(streams):
        streams = prefixed(grouped(counted(streams), outline.counts), outline.counts)
        streams = streams.take(np.flatnonzero(cells == _POLYHEDRON))
    types = np.concatenate([cells, facets]).astype(np.uint8)
    return types, join([outline.corners, outline.facets]), streams


def _tags(outline: Outline) -> dict[str, Array]:
    count = len(outline.corners)
    facets = tuple(group._replace(members=group.members + count) for group in outline.face_groups)
    layers = tag_layers(outline.cell_groups + facets, count + len(outline.facets))
    return {f"tags_{k + 1}" if k else "tags": layer for k, layer in enumerate(layers)}


def _names(outline: Outline) -> dict[str, Array]:
    """Return field data with each tag name's number and dimension, and the value for no tag."""
    pairs: dict[str, list[tuple[int, int]]] = {}
    for dim, groups in ((outline.dim, outline.cell_groups), (outline.dim - 1, outline.face_groups)):
        for group in groups:
            pairs.setdefault(group.name, []).append((group.number, dim))
    fields = {name: np.array(rows, dtype=np.int32) for name, rows in pairs.items() if name}
    if groups := outline.cell_groups + outline.face_groups:
        fields[UNTAGGED] = np.array([no_tag(groups)], dtype=np.int32)
    return fields


def _narrow(values: Array) -> Array:
    return values.astype(np.int32 if values.max(initial=0) < 2**31 else np.int64)


def _declaration(name: str, array: Array, offset: int) -> str:
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim == 2 else ""
    return (
        f'<DataArray type="{_KINDS[array.dtype.kind]}{8 * array.itemsize}" Name="{escape(name)}"'
        f'{components} NumberOfTuples="{len(array)}" format="appended" offset="{offset}"/>\n'
    )


def _legacy_field(arrays: Arrays) -> str:
    tables = {name: array.reshape(len(array), -1) for name, array in arrays.items()}
    entries = (f"{quote(k, '')} {v.shape[1]} {len(v)} int\n{lines(v)}" for k, v in tables.items())
    return f"FIELD FieldData {len(arrays)}\n{''.join(entries)}" if arrays else ""
