"""The finite-element formats, which hold cells of standard shapes only: Gmsh and XDMF."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from pvi_dolfinx.mesh.building.shells import join
from pvi_dolfinx.mesh.formats.workers.gmsh_side import UNTAGGED
from pvi_dolfinx.mesh.formats.xdmf import TOPOLOGIES
from pvi_dolfinx.output.meshes.outline import Outline, no_tag, tag_layers
from pvi_dolfinx.output.meshes.rows import lines, numbered_lines, prefixed
from pvi_dolfinx.support.arrays import Array, Ragged

if TYPE_CHECKING:
    import h5py

# Gmsh's types of elements, by dimension and number of corners.
_GMSH_TYPES = {0: {1: 15}, 1: {2: 1}, 2: {3: 2, 4: 3}, 3: {4: 4, 5: 7, 6: 6, 8: 5}}


def _types(table: dict[int, int], rows: Ragged) -> Array:
    """The type of each element, from its number of corners."""
    return np.array([table.get(size, 0) for size in range(9)])[rows.sizes]


def write_msh(path: Path, outline: Outline) -> None:
    """Format 2.2, where an element is listed once for each of its physical groups."""
    parts = []
    names = []
    for dim, rows, groups in (
        (outline.dim, outline.standard_corners(), outline.cell_groups),
        (outline.dim - 1, outline.facets, outline.face_groups),
    ):
        # Group 0 is "no group" to Gmsh, unless it is listed here.
        names += [f'{dim} {g.number} "{g.name}"\n' for g in groups if g.name or g.number == 0]
        filler = no_tag(groups)
        tags = np.column_stack(tag_layers(groups, len(rows)) or [np.full(len(rows), filler)])
        listed = tags != filler
        listed[~listed.any(axis=1), 0] = True
        tags = tags[listed]
        physical = np.where(tags == filler, 0, tags)
        entities = 1 + np.unique(tags, return_inverse=True)[1]
        if groups:
            entities[tags == filler] = UNTAGGED
        rows = Ragged(rows.offsets, rows.values + 1).take(np.nonzero(listed)[0])
        parts.append(prefixed(rows, _types(_GMSH_TYPES[dim], rows), 2, physical, entities))
    elements = join(parts)
    elements = prefixed(elements, 1 + np.arange(len(elements)))
    path.write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n"
        f"$Nodes\n{len(outline.vertices)}\n{numbered_lines(outline.points, 1)}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{lines(elements)}$EndElements\n",
        encoding="utf-8",
    )


def write_xdmf(path: Path, outline: Outline) -> None:
    """As DOLFINx lays it out: the grids `mesh`, `cell_tags` and `facet_tags`, and an .h5 file."""
    import h5py

    cells = outline.standard_corners()
    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    # In XDMF a colon ends the name of the file.
    with h5py.File(path.with_name(path.stem.replace(":", "%3A") + ".h5"), "w") as file:
        grid = _grid(file, domain, "mesh", outline.dim, cells)
        geometry = SubElement(grid, "Geometry", GeometryType="XYZ" if outline.dim == 3 else "XY")
        _data(file, geometry, "mesh/geometry", outline.points[:, : max(outline.dim, 2)])
        for name, dim, rows, groups in (
            ("cell_tags", outline.dim, cells, outline.cell_groups),
            ("facet_tags", outline.dim - 1, outline.facets, outline.face_groups),
        ):
            for k, layer in enumerate(tag_layers(groups, len(rows))):
                label = f"{name}_{k + 1}" if k else name
                tagged = np.flatnonzero(layer != no_tag(groups))
                grid = _grid(file, domain, label, dim, rows.take(tagged))
                pointer = "xpointer(/Xdmf/Domain/Grid/Geometry)"
                SubElement(grid, "{http://www.w3.org/2001/XInclude}include", xpointer=pointer)
                attribute = SubElement(grid, "Attribute", Name=label, Center="Cell")
                _data(file, attribute, f"{label}/values", layer[tagged, None])
                for group in groups:
                    if group.name:
                        SubElement(grid, "Information", Name=group.name, Value=str(group.number))
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _grid(file: h5py.File, domain: Element, name: str, dim: int, rows: Ragged) -> Element:
    grid = SubElement(domain, "Grid", Name=name, GridType="Uniform")
    topology = SubElement(grid, "Topology", NumberOfElements=str(len(rows)))
    kinds = {corners: kind for kind, (_, d, corners) in TOPOLOGIES.items() if d == dim}
    if len(sizes := np.unique(rows.sizes)) == 1:
        kind = kinds[sizes[0]].capitalize()
        topology.attrib |= {"TopologyType": kind, "NodesPerElement": str(sizes[0])}
        values = rows.values.reshape(len(rows), -1)
    else:
        topology.set("TopologyType", "Mixed")
        numbers = {corners: TOPOLOGIES[kind][0] for corners, kind in kinds.items()}
        values = prefixed(rows, _types(numbers, rows)).values
    _data(file, topology, f"{name}/topology", values.astype(np.int64))
    return grid


def _data(file: h5py.File, parent: Element, name: str, array: Array) -> None:
    file[name] = array
    SubElement(
        parent,
        "DataItem",
        Dimensions=" ".join(map(str, array.shape)),
        DataType="Float" if array.dtype.kind == "f" else "Int",
        Precision=str(array.itemsize),
        Format="HDF",
    ).text = f"{Path(file.filename).name}:/{name}"
