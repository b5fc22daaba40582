"""XDMF's XML, which mesh files and time series share, and the XDMF file of a mesh alone."""

from __future__ import annotations

import io
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from pvi_dolfinx.mesh.formats.xdmf import TOPOLOGIES
from pvi_dolfinx.output.meshes.outline import Outline, no_tag, tag_layers
from pvi_dolfinx.output.meshes.rows import Files, prefixed, types_of
from pvi_dolfinx.output.paths import heavy_file
from pvi_dolfinx.support.arrays import Array, Ragged

HEAD = (
    '<?xml version="1.0"?>\n'
    '<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude">\n<Domain>\n'
)
TAIL = "</Domain>\n</Xdmf>\n"
_SAME_GEOMETRY = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>\n'


def data_item(heavy: Path, dataset: str, shape: tuple[int, ...], dtype: np.dtype) -> str:
    """Return the element that refers to a dataset in the HDF5 file `heavy`."""
    # VTK strips spaces, and characters beyond ASCII, from the start of a reference.
    file = heavy.name if "!" <= heavy.name[0] <= "~" else f"./{heavy.name}"
    return (
        f'<DataItem Format="HDF" DataType="{"Float" if dtype.kind == "f" else "Int"}" '
        f'Precision="{dtype.itemsize}" Dimensions="{" ".join(map(str, shape))}">'
        f"{escape(file)}:/{dataset}</DataItem>"
    )


def topology(kind: str, count: int, nodes: int | None, item: str) -> str:
    """Return the element for `count` cells with so many `nodes` each, or None if they are mixed."""
    width = f' NodesPerElement="{nodes}"' if nodes else ""
    return f'<Topology TopologyType="{kind}" NumberOfElements="{count}"{width}>{item}</Topology>\n'


def geometry(axes: str, item: str) -> str:
    return f'<Geometry GeometryType="{axes}">{item}</Geometry>\n'


def attribute(name: str, centre: str, item: str, kind: str = "Scalar") -> str:
    return f'<Attribute Name="{name}" AttributeType="{kind}" Center="{centre}">{item}</Attribute>\n'


def grid(name: str, *elements: str) -> str:
    return f'<Grid Name="{name}" GridType="Uniform">\n{"".join(elements)}</Grid>\n'


def xdmf_files(path: Path, outline: Outline) -> Files:
    """Return an .xdmf and an .h5 file with DOLFINx's grids `mesh`, `cell_tags` and `facet_tags`."""
    import h5py

    heavy = heavy_file(path)
    datasets: dict[str, Array] = {}

    def stored(name: str, array: Array) -> str:
        datasets[name] = array
        return data_item(heavy, name, array.shape, array.dtype)

    def elements(name: str, dim: int, rows: Ragged) -> str:
        kind, nodes, values = _connectivity(dim, rows)
        return topology(kind, len(rows), nodes, stored(f"{name}/topology", values.astype(np.int64)))

    cells = outline.standard_corners()
    axes = "XYZ" if outline.dim == 3 else "XY"
    vertices = geometry(axes, stored("mesh/geometry", outline.points[:, : len(axes)]))
    text = grid("mesh", elements("mesh", outline.dim, cells), vertices)
    for name, dim, rows, groups in (
        ("cell_tags", outline.dim, cells, outline.cell_groups),
        ("facet_tags", outline.dim - 1, outline.facets, outline.face_groups),
    ):
        names = [
            f'<Information Name={quoteattr(group.name)} Value="{group.number}"/>\n'
            for group in groups
            if group.name
        ]
        for k, layer in enumerate(tag_layers(groups, len(rows))):
            label = f"{name}_{k + 1}" if k else name
            tagged = np.flatnonzero(layer != no_tag(groups))
            tags = attribute(label, "Cell", stored(f"{label}/values", layer[tagged, None]))
            members = elements(label, dim, rows.take(tagged))
            text += grid(label, members, _SAME_GEOMETRY, tags, *names)

    buffer = io.BytesIO()  # The file is built in memory, since HDF5 crashes on a full disk.
    with h5py.File(buffer, "w") as file:
        file.update(datasets)
    return {heavy: buffer.getvalue(), path: HEAD + text + TAIL}


def _connectivity(dim: int, rows: Ragged) -> tuple[str, int | None, Array]:
    """Return the elements' TopologyType, their number of corners unless it varies, and the data."""
    kinds = {corners: kind for kind, (_, d, corners) in TOPOLOGIES.items() if d == dim}
    if len(sizes := np.unique(rows.sizes)) == 1:
        return kinds[sizes[0]].capitalize(), sizes[0], rows.values.reshape(len(rows), -1)
    numbers = {corners: TOPOLOGIES[kind][0] for corners, kind in kinds.items()}
    return "Mixed", None, prefixed(rows, types_of(rows, numbers)).values
