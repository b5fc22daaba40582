"""An XDMF time series: one grid a step with all fields, and the mesh stored once.

Rank 0 lays out contiguous HDF5 datasets, and every rank writes its own rows straight into them. So
no parallel HDF5 is needed, and the files are closed, and whole, between steps.
"""

from __future__ import annotations

import os
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.output.fields import Data, Fields
from pvi_dolfinx.output.paths import writable
from pvi_dolfinx.parallel import collective, offsets, on_root
from pvi_dolfinx.scheme.step import Step

_SHAPES = {
    "interval": ("Polyline", [0, 1]),
    "triangle": ("Triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_HEAD = (
    '<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n'
    '<Grid Name="solution" GridType="Collection" CollectionType="Temporal">\n'
)
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"


class Xdmf:
    def __init__(self, path: Path, fields: Fields) -> None:
        D, geometry = fields.D, fields.D.mesh.dolfinx.geometry
        self.path, self.fields, self.comm = path, fields, D.mesh.comm
        self.heavy = writable(self.comm, path.with_suffix(".h5"))
        on_root(self.comm, self._begin)
        shape, order = _SHAPES[D.mesh.dolfinx.topology.cell_name()]
        nodes, index_map = D.mesh.nodes, geometry.index_map()
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        cells = numbers[nodes[: len(D.mesh.parents), order]]
        items = self._store("mesh", {"cells": cells, "x": geometry.x[: index_map.size_local]})
        count = offsets(self.comm, len(cells))[-1]
        self._mesh = (
            f'<Topology TopologyType="{shape}" NumberOfElements="{count}" '
            f'NodesPerElement="{len(order)}">{items["cells"]}</Topology>\n'
            f'<Geometry GeometryType="XYZ">{items["x"]}</Geometry>\n'
        )
        unknowns = np.zeros(len(numbers), dtype=np.int32)
        if fields.nodal:
            unknowns[nodes] = D.shown[D.space.dofmap.list]
        self._unknowns = unknowns[: index_map.size_local]

    def write(self, step: Step) -> None:
        points, cells = self.fields.on_hosts(step)
        data = {name: values[self._unknowns] for name, values in points.items()} | cells
        grid = f'<Grid Name="step" GridType="Uniform">\n<Time Value="{step.t!r}"/>\n{self._mesh}'
        for name, item in self._store(f"{step.index:06d}", data).items():
            kind, centre = (
                "Vector" if data[name].ndim > 1 else "Scalar",
                "Node" if name in points else "Cell",
            )
            grid += f'<Attribute Name="{name}" AttributeType="{kind}" Center="{centre}">'
            grid += f"{item}</Attribute>\n"
        on_root(self.comm, lambda: self._append(grid + "</Grid>\n"))

    def _begin(self) -> None:
        self.heavy.unlink(missing_ok=True)
        self.path.write_bytes(_HEAD.encode() + _TAIL)

    def _append(self, grid: str) -> None:
        with self.path.open("r+b", buffering=0) as file:
            file.seek(-len(_TAIL), os.SEEK_END)
            file.write(grid.encode() + _TAIL)

    def _store(self, group: str, data: Data) -> dict[str, str]:
        """Write the arrays, and return the XML that refers to each."""
        starts = {name: offsets(self.comm, len(a)) for name, a in data.items()}
        shapes = {name: (int(starts[name][-1]), *a.shape[1:]) for name, a in data.items()}
        places = self.comm.bcast(on_root(self.comm, lambda: self._lay_out(group, data, shapes)))
        with collective(self.comm), self.heavy.open("r+b") as file:
            for name, a in data.items():
                file.seek(
                    places[name] + 8 * int(starts[name][self.comm.rank] * np.prod(a.shape[1:]))
                )
                file.write(a.tobytes())
        return {
            name: f'<DataItem Format="HDF" DataType="{_kind(a)}" Precision="8" Dimensions='
            f'"{" ".join(map(str, shapes[name]))}">'
            f"{escape(self.heavy.name)}:/{group}/{name}</DataItem>"
            for name, a in data.items()
        }

    def _lay_out(
        self, group: str, data: Data, shapes: dict[str, tuple[int, ...]]
    ) -> dict[str, int]:
        import h5py

        places = {}
        with h5py.File(self.heavy, "a", locking=False) as file:
            for name, a in data.items():
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(f"{group}/{name}", shapes[name], a.dtype, dcpl=early)
                places[name] = dataset.id.get_offset()
        return places

    def close(self) -> None:
        """Every step leaves the files complete."""


def _kind(a: Array) -> str:
    return "Float" if a.dtype.kind == "f" else "Int"
