"""Medit's text and binary files, as Mmg, FreeFEM, TetGen and Gmsh write them.

The keywords and the binary layout are those of libMeshb. Keywords that hold no elements, such as
Ridges, Normals or RequiredEdges, only guide a remesher and are passed over.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import indices
from pvi_dolfinx.mesh.formats.elements import (
    ElementBlock,
    FileElements,
    groups_by_value,
    named_array,
    united,
)
from pvi_dolfinx.mesh.formats.tokens import Stream, load, truncated
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.text import read_bytes

_SHAPES = {  # The dimension, the number of corners, and the binary codes of the orders 1 to 4.
    "edges": (1, 2, (5, 25, 92, 93)),
    "triangles": (2, 3, (6, 24, 90, 91)),
    "quadrilaterals": (2, 4, (7, 27, 88, 89)),
    "tetrahedra": (3, 4, (8, 30, 96, 97)),
    "pyramids": (3, 5, (49, 87, 100, 101)),
    "prisms": (3, 6, (9, 86, 102, 103)),
    "hexahedra": (3, 8, (10, 33, 98, 99)),
}
_SYNONYMS = {"quadrangles": "quadrilaterals", "pentahedra": "prisms", "hexaedra": "hexahedra"}
_KEYWORDS = {3: "dimension", 4: "vertices", 46: "polyhedra", 47: "polygons", 54: "end"} | {
    code: shape for shape, (_, _, codes) in _SHAPES.items() for code in codes
}
_POLYTOPES = ("polygons", "polyhedra")


def read_medit(path: Path) -> Draft:
    """Read a Medit file. The references of the elements become their tags."""
    vertices = np.zeros((0, 0))
    blocks = []
    references = []
    for keyword, table in _binary(path) if path.suffix.lower() == ".meshb" else _text(path):
        if keyword in _POLYTOPES:
            raise InputError(f"Medit's {keyword} are not read. Save the mesh as .vtu or .med.")
        if keyword == "vertices":
            vertices = table
            continue
        dim, size, _ = _SHAPES[keyword]
        if table.shape[1] <= size:
            raise truncated(keyword)
        table = indices(table, f"the {keyword}")
        blocks.append(ElementBlock.from_nodes(dim, table[:, :-1] - 1, size))
        references.append(table[:, -1])
    if vertices.shape[1] not in (2, 3, 4):
        raise InputError("it has no Vertices with coordinates and a reference. Save it again.")
    found = FileElements.from_blocks(vertices[:, :-1], blocks)
    tags = np.concatenate(references)
    arrays = united(
        {"medit:ref": named_array(tags, "cell", len(tags))},
        {"medit:ref": named_array(vertices[:, -1], "vertex", len(vertices))},
    )
    return replace(found, groups=groups_by_value(tags), arrays=arrays).draft()


def _text(path: Path) -> Iterator[tuple[str, Array]]:
    """Yield the keyword and the rows of each table. Line breaks have no meaning in the format."""
    text = re.sub(r'"[^"]*"', "", load(path))
    if "meshversionformatted" not in text:
        raise InputError("it is no Medit file, as it lacks MeshVersionFormatted.")
    _, *parts = re.split(r"(?<!\S)([a-z]\w*)", text)
    for word, body in zip(parts[::2], parts[1::2], strict=True):
        keyword = re.sub(r"[pq]\d$", "", word)  # TrianglesP2, for one, lists its corners first.
        keyword = _SYNONYMS.get(keyword, keyword)
        if keyword in ("vertices", *_SHAPES, *_POLYTOPES):
            stream = Stream(body, keyword)
            if count := stream.count():
                # Gmsh lists quadratic cells under the linear keyword too, one on each line.
                linear = word in _SHAPES and body.strip().count("\n") != count
                width = _SHAPES[word][1] + 1 if linear else -(-len(stream.values) // count)
                yield keyword, stream.take(count, max(width, 1))
            stream.expect_end(len(stream.values))


def _binary(path: Path) -> Iterator[tuple[str, Array]]:
    """Yield the keyword and the rows of each table. Each keyword tells where the next starts."""
    raw = read_bytes(path)
    order: Literal["<", ">"] = "<" if raw[0] else ">"  # The file starts with the number 1.

    def take(layout: str | list, at: int, count: int = 1) -> Array:
        record = np.dtype(layout).newbyteorder(order)
        if not 0 <= count * record.itemsize <= len(raw) - at:
            raise truncated("vertices or elements")
        return np.frombuffer(raw, record, count, at)

    one, version = take("i4", 0, 2).tolist()
    if one != 1 or not 1 <= version <= 4:
        raise InputError("it is no binary Medit file. If it is text, give it the extension .mesh.")
    real = 4 if version == 1 else 8  # These are sizes in bytes.
    address = 8 if version >= 3 else 4
    integer = 8 if version == 4 else 4
    dim = 3
    at = 8
    while at < len(raw) and (keyword := _KEYWORDS.get(take("i4", at).item(), "")) != "end":
        following = take(f"i{address}", at + 4).item()
        at += 4 + address
        if following < at:
            raise InputError("a keyword does not point to the next one: the file is damaged.")
        if keyword == "dimension":
            dim = take("i4", at).clip(1, 3).item()
        elif keyword and (count := take(f"i{integer}", at).item()):
            at += integer
            if keyword == "vertices":
                rows = take([("x", f"f{real}", (dim,)), ("reference", f"i{integer}")], at, count)
                yield keyword, np.column_stack([rows["x"].astype(float), rows["reference"]])
            else:
                width = max((following - at) // (integer * abs(count)), 1)
                yield keyword, take(f"i{integer}", at, count * width).reshape(count, width)
        at = following
