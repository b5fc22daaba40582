"""An XDMF time series: one grid a step with all fields, and each mesh stored once."""

from __future__ import annotations

from itertools import chain, count
from pathlib import Path
from xml.sax.saxutils import escape

from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.output.paths import heavy_file, writable
from pvi_dolfinx.output.writers import hdf5
from pvi_dolfinx.output.writers.fields import Data, Fields
from pvi_dolfinx.output.writers.hosts import global_nodes, oriented_nodes
from pvi_dolfinx.output.writers.quadratic import QuadraticFields
from pvi_dolfinx.output.writing import append, write_whole
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import offsets, on_root

# XDMF's name for each DOLFINx cell, and its order of the corners.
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
_TAIL = "</Grid>\n</Domain>\n</Xdmf>\n"


class Xdmf:
    """NAME.xdmf describes the arrays in NAME.h5. Both are whole between steps. Collective."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self.comm = comm
        self._groups = chain(["mesh"], (f"mesh{n}" for n in count(2)))
        self.heavy = writable(self.comm, heavy_file(path))
        self._arrays: hdf5.File | None = None

    def use(self, fields: Fields) -> None:
        """The steps from now on are on this mesh."""
        self.fields = fields
        mesh = fields.D.mesh
        if isinstance(fields, QuadraticFields):
            _, shape, order = fields.shape
            x = fields.x
            cells = offsets(self.comm, len(x))[self.comm.rank] + fields.cells[:, order]
        else:
            shape, order = _SHAPES[mesh.dolfinx.topology.cell_name()]
            x = mesh.dolfinx.geometry.x[: mesh.dolfinx.geometry.index_map().size_local]
            cells = global_nodes(mesh)[oriented_nodes(mesh)[:, order]]
        self._owned_nodes = len(x)
        items = self._store(next(self._groups), {"cells": cells, "x": x})
        total = offsets(self.comm, len(cells))[-1]
        self._mesh = (
            f'<Topology TopologyType="{shape}" NumberOfElements="{total}" '
            f'NodesPerElement="{len(order)}">{items["cells"]}</Topology>\n'
            f'<Geometry GeometryType="XYZ">{items["x"]}</Geometry>\n'
        )

    def write(self, step: GradientStep) -> None:
        point_data, cell_data = self.fields.on_hosts(step)
        data = {name: values[: self._owned_nodes] for name, values in point_data.items()}
        data |= cell_data
        grid = f'<Grid Name="step" GridType="Uniform">\n<Time Value="{step.t!r}"/>\n{self._mesh}'
        for name, item in self._store(f"{step.index:06d}", data).items():
            kind = "Vector" if data[name].ndim > 1 else "Scalar"
            centre = "Node" if name in point_data else "Cell"
            grid += f'<Attribute Name="{name}" AttributeType="{kind}" Center="{centre}">'
            grid += f"{item}</Attribute>\n"
        on_root(self.comm, lambda: append(self.path, grid + "</Grid>\n", _TAIL))

    def close(self) -> None:
        """Every step leaves the files complete."""

    def _store(self, group: str, data: Data) -> dict[str, str]:
        """Write the arrays, and return the XML that refers to each."""
        if self._arrays is None:
            on_root(self.comm, lambda: write_whole(self.path, _HEAD + _TAIL))
            self._arrays = hdf5.File(self.comm, self.heavy)
        # VTK strips spaces, and characters beyond ASCII, from the start of a reference.
        file = escape(
            self.heavy.name if "!" <= self.heavy.name[0] <= "~" else f"./{self.heavy.name}"
        )
        items = {}
        for name, shape in self._arrays.store(group, data).items():
            dtype = data[name].dtype
            items[name] = (
                f'<DataItem Format="HDF" DataType="{"Float" if dtype.kind == "f" else "Int"}" '
                f'Precision="{dtype.itemsize}" Dimensions="{" ".join(map(str, shape))}">'
                f"{file}:/{group}/{name}</DataItem>"
            )
        return items
