"""XDMF as DOLFINx and meshio write it: a grid for the mesh, and perhaps grids for its tags."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.annotations import Location, NamedArray
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import indices, join
from pvi_dolfinx.mesh.formats.elements import (
    SEVERAL_TIMES,
    FileElements,
    groups_by_value,
    groups_in,
    left_out,
    named_array,
    united,
)
from pvi_dolfinx.mesh.formats.tokens import numbers, plain, spans, truncated
from pvi_dolfinx.mesh.formats.workers import hdf_side, run
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import read_bytes, read_text

TOPOLOGIES = {  # Name: number in a mixed topology, dimension, corners (0: as many as listed).
    "polyvertex": (1, 0, 1),
    "polyline": (2, 1, 2),
    "polygon": (3, 2, 0),
    "triangle": (4, 2, 3),
    "quadrilateral": (5, 2, 4),
    "tetrahedron": (6, 3, 4),
    "pyramid": (7, 3, 5),
    "wedge": (8, 3, 6),
    "hexahedron": (9, 3, 8),
}
_SHORT = {"edge": "polyline", "tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron"}
_HIGHER = {  # For each curved type: the number of its straight type, and its count of nodes.
    **{34: (2, 3), 35: (5, 9), 36: (4, 6), 37: (5, 8), 38: (6, 10), 39: (7, 13)},
    **{40: (8, 15), 41: (8, 18), 48: (9, 20), 49: (9, 24), 50: (9, 27)},
}


_SYMMETRIC = [0, 1, 2, 1, 3, 4, 2, 4, 5]  # a full tensor from XDMF's xx, xy, xz, yy, yz, zz


def read_xdmf(path: Path) -> Draft:
    return xdmf_elements(path).draft()


def xdmf_elements(path: Path, *, only_tags: bool = False) -> FileElements:
    """Return a file's first mesh with its tags and arrays. With `only_tags`, any array is tags."""
    root = _parse(path)
    geometry, grids = _grids(root)
    items = [_item(e) for grid in grids for e in (*grid.findall("topology")[:1], *_scalars(grid))]
    items.append(_item(geometry))
    data = dict(zip(items, _load(items, path.parent), strict=True))
    width = 2 if geometry.get("geometrytype", geometry.get("type", "")).upper() == "XY" else 3
    vertices = _table(data[items[-1]], width, "coordinates").astype(float)
    mesh, *others = (
        _elements(vertices, grid, data, only_tags=only_tags or grid is not grids[0])
        for grid in grids
    )
    further = [g.get("name", "") for g in root.findall("domain/grid") if _is_mesh(g)][1:]
    mesh = replace(mesh, doubts=left_out("the file's further meshes", further))
    tags = [part for part in others if part.groups]
    arrays = {} if only_tags else _arrays(root, mesh, data, path.parent)
    if not tags:
        return replace(mesh, arrays=arrays).in_segments()
    extra = sum(len(part.dims) for part in tags)
    for name, (values, location, note) in arrays.items():
        if values is not None and location == "cell":
            unknowns = np.full((extra, values.shape[1]), np.nan)
            arrays[name] = NamedArray(np.vstack([values, unknowns]), location, note)
    return replace(_together([mesh, *tags]), arrays=arrays).in_segments().without_copies()


def _elements(
    vertices: Array, grid: Element, data: dict[Element, Array], *, only_tags: bool
) -> FileElements:
    """Return the elements of one grid. Unless `only_tags`, its arrays need not be tags."""
    topology = grid.findall("topology")[0]
    dims, corners, curved = _topology(topology, data[_item(topology)])
    scalars = _scalars(grid)
    arrays = {a.get("name", ""): data[_item(a)] for a in scalars}
    if only_tags and len(scalars) == 1:
        arrays = {"tags": data[_item(scalars[0])]}
    names = {
        (int(dims.max(initial=0)), int(note.attrib["value"])): note.get("name", "")
        for note in grid.findall("information")
        if re.fullmatch("-?[0-9]{1,10}", note.get("value", ""))
    }
    groups = groups_in(arrays, len(dims), sure=only_tags)
    return FileElements(vertices, dims, corners, curved, groups, names)


def _arrays(
    root: Element, mesh: FileElements, data: dict[Element, Array], folder: Path
) -> dict[str, NamedArray]:
    """Return the attributes of the first mesh's grid, and of the grids that share its cells."""
    grids = list(root.iter("grid"))
    meshes = [grid for grid in grids if _is_mesh(grid)]
    own = set(grids[grids.index(meshes[0]) : grids.index(meshes[1]) if meshes[1:] else None])
    attributes: dict[tuple[str, str], list[Element]] = {}
    for grid in grids:
        if _is_mesh(grid) or grid.find("topology/dataitem") is None:
            for attribute in grid.findall("attribute"):
                key = (attribute.get("center", "node").lower(), attribute.get("name", ""))
                if key in attributes or (key[0] in ("cell", "node") and grid in own):
                    attributes.setdefault(key, []).append(attribute)

    fault = ""
    try:
        items = [item for a, *_ in attributes.values() if (item := _item(a)) not in data]
        data = data | dict(zip(items, _load(items, folder), strict=True))
    except InputError as error:
        fault = str(error)

    def on(centre: str, location: Location, count: int) -> Iterator[tuple[str, NamedArray]]:
        for (where, name), (attribute, *repeats) in attributes.items():
            values = next((data[item] for item in attribute if item in data), None)
            if where == centre and values is None:
                yield name, NamedArray(None, location, fault)
            elif where == centre and values is not None:
                tensor6 = attribute.get("attributetype", "").lower() == "tensor6"
                if tensor6 and values.size == 6 * count:
                    values = values.reshape(count, 6)[:, _SYMMETRIC]
                yield name, named_array(values, location, count, SEVERAL_TIMES if repeats else "")

    return united(
        dict(on("cell", "cell", len(mesh.dims))), dict(on("node", "vertex", len(mesh.vertices)))
    )


def _is_mesh(grid: Element) -> bool:
    return all(grid.find(f"{part}/dataitem") is not None for part in ("topology", "geometry"))


def _together(parts: list[FileElements]) -> FileElements:
    """Concatenate the elements of all the grids, and unite the groups that share a number."""
    starts = np.cumsum([0, *(len(part.dims) for part in parts)])
    found = [(g, start) for part, start in zip(parts, starts, strict=False) for g in part.groups]
    return replace(
        parts[0],
        dims=np.concatenate([part.dims for part in parts]),
        corners=join([part.corners for part in parts]),
        groups=groups_by_value(
            np.concatenate([np.full(len(group.members), group.number) for group, _ in found]),
            np.concatenate([group.members + start for group, start in found]),
        ),
        names={key: name for part in parts for key, name in part.names.items()},
    )


def _parse(path: Path) -> Element:
    """Return the XML document, with the names of its elements and attributes in lower case."""
    try:
        root = fromstring(re.sub(r"<\?xml.*?\?>", "", plain(read_text(path)), flags=re.IGNORECASE))
    except ParseError as error:
        raise InputError(f"it is not XML ({error}): the file is damaged or truncated.") from None
    for element in root.iter():
        element.tag = element.tag.lower()
        element.attrib = {key.lower(): value for key, value in element.attrib.items()}
    return root


def _grids(root: Element) -> tuple[Element, list[Element]]:
    """Return the first mesh's geometry, and its grid followed by the grids of its tags."""
    grids = [grid for grid in root.iter("grid") if grid.find("topology/dataitem") is not None]
    meshes = [grid for grid in grids if _is_mesh(grid)]
    if not meshes:
        raise InputError("it has no Grid with both a Topology and a Geometry, so it has no cells.")
    for grid in root.iter("grid"):
        if grid.get("collectiontype", "").lower() == "spatial" and len(set(grid) & set(meshes)) > 1:
            raise InputError("its mesh is a collection of pieces. Merge them into one grid.")
    later = grids[grids.index(meshes[0]) + 1 :]
    own = later[: later.index(meshes[1])] if len(meshes) > 1 else later
    return meshes[0].findall("geometry")[0], [meshes[0], *own]


def _scalars(grid: Element) -> list[Element]:
    return [
        attribute
        for attribute in grid.findall("attribute")
        if attribute.get("center", "").lower() == "cell"
        and attribute.get("attributetype", "scalar").lower() == "scalar"
    ]


def _item(parent: Element) -> Element:
    items = parent.findall("dataitem")
    if len(items) != 1 or len(items[0]) or "reference" in items[0].attrib:
        raise InputError(f"a {parent.tag} is not one plain DataItem. Save it by DOLFINx or meshio.")
    return items[0]


def _load(items: list[Element], folder: Path) -> list[Array]:
    """Return the items' arrays, from the XML itself or from the HDF5 or binary files it names."""
    arrays: dict[Element, Array] = {}
    places = {}
    for item in items:
        text = (item.text or "").strip()
        form = item.get("format", "xml").lower()
        kind = item.get("datatype", item.get("numbertype", "")).lower()
        if form == "hdf":
            file, _, name = text.replace("\\", "/").rpartition(":")
            read_bytes(folder / file, 1)  # Raises if the file is missing.
            places[item] = (str(folder / file), name)
        elif form == "binary":
            order = ">" if item.get("endian", "").lower() == "big" else "<"
            size = 8 if item.get("precision") == "8" else 4
            letter = {"int": "i", "uint": "u"}.get(kind, "f")
            raw = read_bytes(folder / text)
            arrays[item] = np.frombuffer(raw, f"{order}{letter}{size}", len(raw) // size)
        else:
            array = numbers(text)
            whole = kind != "float" and not re.search("[.a-z]", text, re.IGNORECASE)
            arrays[item] = indices(array, "the data") if whole else array
    if places:
        size = 10 * sum(Path(file).stat().st_size for file, _ in places.values())
        found = run("HDF5", hdf_side.datasets, list(places.values()), size=size)
        arrays.update(zip(places, found, strict=True))
    for item, array in arrays.items():
        shape = numbers(item.get("dimensions", str(array.size)))
        if array.size != shape.clip(-1e18, 1e18)[:8].prod():
            raise InputError(
                f"a DataItem of Dimensions '{item.get('dimensions')}' has {array.size} values: the"
                " file is truncated, or the count is wrong or larger than the file could hold."
            )
        if array.size:
            arrays[item] = array.reshape(-1, int(abs(shape[-1])) if len(shape) == 2 else 1)
    return [arrays[item] for item in items]


def _table(array: Array, width: int, what: str) -> Array:
    """Return the array's own rows if it has several columns, else rows of the given width."""
    if array.ndim == 2 and array.shape[1] > 1:
        return array
    if width < 1 or array.size % width:
        raise truncated(what)
    return array.reshape(-1, width)


def _topology(topology: Element, array: Array) -> tuple[Array, Ragged, bool]:
    """Return each element's dimension and corners, and whether there are higher-order nodes."""
    values = indices(array, "the cells").astype(np.int64)
    given = topology.get("topologytype", topology.get("type", "")).lower()
    if given == "mixed":
        return _mixed(values.ravel())
    name, _, nodes = given.partition("_")
    name = _SHORT.get(name, "hexahedron" if name == "hex" else name)
    if name not in TOPOLOGIES:
        raise unknown("TopologyType", given, [*TOPOLOGIES, "mixed"])
    _, dim, corners = TOPOLOGIES[name]
    nodes = topology.get("nodesperelement", nodes)
    table = _table(values, int(nodes) if re.fullmatch(r"\d{1,6}", nodes) else corners, "cells")
    chain = given in ("polyline", "polyvertex")  # Their further nodes are corners too.
    kept = table if chain else table[:, : corners or None]
    return np.full(len(table), dim), Ragged.from_table(kept), kept.shape != table.shape


def _mixed(values: Array) -> tuple[Array, Ragged, bool]:
    shapes = {number: (dim, corners) for number, dim, corners in TOPOLOGIES.values()}
    view = np.append(values, 0).data
    at = 0
    curved = False
    rows: list[tuple[int, int, int]] = []
    while at < len(values):
        kind, nodes = _HIGHER.get(view[at], (view[at], 0))
        if kind not in shapes:
            raise InputError(f"cell {len(rows)} (counted from 0) has the unknown XDMF type {kind}.")
        dim, corners = shapes[kind]
        curved = curved or nodes > 0
        at += 1
        if not nodes and kind <= 3:  # These give their number of nodes first.
            corners = view[at]
            at += 1
        rows.append((dim, at, corners))
        at += nodes or corners
        if corners < 1 or at > len(values):
            raise truncated("cells")
    dims, starts, sizes = np.array(rows, dtype=np.int64).reshape(-1, 3).T
    return dims, spans(values, starts, sizes), curved
