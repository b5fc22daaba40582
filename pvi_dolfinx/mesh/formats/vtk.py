"""VTK's XML and legacy files, with polygons and polyhedra."""

from __future__ import annotations

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.annotations import Location, NamedArray
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.formats.elements import FileElements, groups_in, named_array, united
from pvi_dolfinx.mesh.formats.tokens import numbers, plain, spans, truncated, with_e_exponents
from pvi_dolfinx.mesh.formats.workers import run, vtk_side
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import decode, read_bytes

UNTAGGED = "value_for_no_tag"  # the field data that hold the value which stands for no tag
_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]  # a full tensor from VTK's xx, yy, zz, xy, yz, xz
_BEST_COMPRESSION = 1000  # zlib's is 1032 to 1

# VTK's numbers for the cell types that need care.
_POLY_VERTEX = 2
_POLY_LINE = 4
_POLYGON = 7
_PIXEL = 8
_VOXEL = 11
_QUADRATIC_POLYGON = 36
_POLYHEDRON = 42
_TYPES = {  # (dimension, corners): VTK's cell types of every order. No corners: any number.
    (0, 1): (1,),
    (0, 0): (_POLY_VERTEX,),
    (1, 2): (3, 21, 35, 68, 75),
    (1, 0): (_POLY_LINE,),
    (2, 3): (5, 22, 34, 69, 76),
    (2, 4): (_PIXEL, 9, 23, 28, 30, 70, 77),
    (2, 0): (_POLYGON, _QUADRATIC_POLYGON),
    (3, 4): (10, 24, 71, 78),
    (3, 5): (14, 27, 37, 74, 81),
    (3, 6): (13, 26, 31, 32, 73, 80),
    (3, 8): (_VOXEL, 12, 25, 29, 33, 72, 79),
    (3, 10): (15,),
    (3, 12): (16,),
    (3, 0): (_POLYHEDRON,),
}
_COUNTS = re.compile(
    rb"""(?:NumberOf(?:Points|Cells|Polys|Tuples)\s*=\s*["']\s*"""
    rb"|\n(?:POINTS|CELL_TYPES|(?:CELLS|POLYGONS)(?: +\d+)?) +)(\d+)",
    re.IGNORECASE,
)
_ASCII_ARRAY = re.compile(r"""(<DataArray[^<>]*format\s*=\s*["']ascii["'][^<>]*>)([^<]*)""")
_LEGACY_NOTES = re.compile(
    r"""(?<!\S)\#.* | ^[ \t]* (?:  # Comments; and metadata, to which blank lines matter.
        (?:[!%]|//).* | metadata[ \t]*$ | information\s+\d+[ \t]*$ | component_names\n(?:.+\n)*
        | name\s+\S+\s+location\s+\S+\s+data\b.*
    )""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


def read_vtk(path: Path) -> Draft:
    raw = read_bytes(path)
    xml = "<VTKFile" in decode(raw[:8192])
    data = _tidy_xml(raw) if xml else _tidy_legacy(raw)
    capacity = len(data) * (_BEST_COMPRESSION if b"compressor" in data[:8192] else 1)
    counts = [float(count) for count in _COUNTS.findall(data)]
    if max(counts, default=0) > capacity:
        raise truncated("points or cells")
    with TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.vtu" if xml else "mesh.vtk")
        size = copy.write_bytes(data) + 10 * int(max(counts, default=0))
        content = run("VTK", vtk_side.open_file, str(copy), xml, size=size)
    return _elements(content).in_segments().draft()


def _tidy_xml(raw: bytes) -> bytes:
    if "</VTKFile" not in decode(raw if b"\0" in raw[:4] else b"  " + raw[-8192:]):
        raise InputError("it has no closing </VTKFile>: the file is truncated.")
    if re.search(rb"""encoding\s*=\s*["']raw""", raw):
        return raw[raw.find(b"<") :]

    def tidy(array: re.Match[str]) -> str:
        numbers(array[2])  # Raises if a word is not a number.
        return array[1] + with_e_exponents(array[2])

    text = re.sub(r"<!--.*?-->", "", plain(decode(raw)), flags=re.DOTALL)
    return _ASCII_ARRAY.sub(tidy, text[text.find("<VTKFile") :]).encode()


def _tidy_legacy(raw: bytes) -> bytes:
    if re.search(rb"\n\s*BINARY\s+DATASET", raw[:1024], re.IGNORECASE):
        return raw
    text = plain(decode(raw))
    version = re.search(r"vtk\s+datafile\s+version\s+(\d+)[.,](\d+)", text[:8192], re.IGNORECASE)
    start = re.search(r"^[ \t]*dataset\s+\w+\s*(#.*)?$", text[:8192], re.IGNORECASE | re.MULTILINE)
    if version is None or start is None:
        raise InputError("it is not a VTK file: it has neither <VTKFile> nor a DATASET line.")
    body = _LEGACY_NOTES.sub("", text[start.start() :])
    if comma := re.search(r"^[-+\d.\s]*\d,\d.*", body, re.MULTILINE) if "," in body else None:
        numbers(comma[0])  # Raises, and names the comma.
    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+\s)", "e", body + "\n")
    lines = "\n".join(filter(None, (" ".join(line.split()) for line in body.split("\n"))))
    return f"# vtk DataFile Version {version[1]}.{version[2]}\nmesh\nASCII\n{lines}\n".encode()


def _rows(offsets: Array, values: Array) -> Ragged:
    if not len(offsets) or offsets[0] or offsets[-1] > len(values) or (np.diff(offsets) < 0).any():
        raise InputError("the offsets of its cells or faces do not ascend: the file is damaged.")
    return Ragged(offsets, values[: offsets[-1]])


def _elements(content: dict[str, Any]) -> FileElements:
    types = content["types"]
    listed = _rows(*content["cells"])
    shapes = np.full((256, 2), -1)
    for shape, kinds in _TYPES.items():
        shapes[list(kinds)] = shape
    dims, sizes = shapes[types].T
    if len(types) != len(listed):
        raise truncated("cell types")
    sizes = np.where(sizes, sizes, listed.sizes // np.where(types == _QUADRATIC_POLYGON, 2, 1))
    if (odd := np.flatnonzero((dims < 0) | (listed.sizes < np.maximum(sizes, 1)))).size:
        raise InputError(
            f"cell {odd[0]} (counted from 0), of VTK type {types[odd[0]]} with"
            f" {listed.sizes[odd[0]]} points, is no line, polygon or polyhedron. Remove it."
        )
    corners = spans(listed.values, listed.offsets[:-1], sizes)
    for kinds, at in (((_PIXEL, _VOXEL), 2), ((_VOXEL,), 6)):  # These are not listed in cycles.
        i = corners.offsets[:-1][np.isin(types, kinds)] + at
        corners.values[i], corners.values[i + 1] = corners.values[i + 1], corners.values[i]
    fields = content["field_data"]
    pairs = {k: v.reshape(-1, 2) for k, v in fields.items() if v.shape[-1] == 2}
    filler = fields[UNTAGGED].item() if UNTAGGED in fields and fields[UNTAGGED].size == 1 else None
    return FileElements(
        content["points"],
        dims,
        corners,
        curved=bool((listed.sizes > sizes)[dims == dims.max()].any()),
        groups=groups_in(content["cell_data"], len(types), filler=filler),
        names={(dim, n): name for name, table in pairs.items() for n, dim in table.tolist()},
        polyhedra=_polyhedra(content["polyhedra"], types == _POLYHEDRON),
        arrays=united(
            _arrays(content["cell_data"], "cell", len(types)),
            _arrays(content["point_data"], "vertex", len(content["points"])),
        ),
    )


def _arrays(data: dict[str, Array], location: Location, count: int) -> dict[str, NamedArray]:
    return {
        name: named_array(v[:, _SYMMETRIC] if v.shape[1:] == (6,) else v, location, count)
        for name, v in data.items()
    }


def _polyhedra(found: Any, general: Array) -> tuple[Array, Array, Ragged] | None:
    if not general.any():
        return None
    if found is None:
        raise truncated("faces")
    cells = _rows(*found[0])
    faces = _rows(*found[1])
    if len(cells) != len(general) or ((cells.values < 0) | (cells.values >= len(faces))).any():
        raise truncated("faces")
    cells = cells.take(np.flatnonzero(general))
    return general, cells.sizes, faces.take(cells.values)
