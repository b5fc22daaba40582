"""An XDMF time series: one grid a step with all fields, and each mesh stored once."""

from __future__ import annotations

from itertools import chain, count
from pathlib import Path
from typing import Any

from pvi_dolfinx.mesh.distribution.hosts import global_indices
from pvi_dolfinx.output.meshes import xdmf
from pvi_dolfinx.output.paths import heavy_file, writable
from pvi_dolfinx.output.writers import hdf5
from pvi_dolfinx.output.writers.fields import Data, Fields
from pvi_dolfinx.output.writers.forms import FormFields
from pvi_dolfinx.output.writers.hosts import oriented_nodes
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
_HEAD = xdmf.HEAD + '<Grid Name="solution" GridType="Collection" CollectionType="Temporal">\n'
_TAIL = "</Grid>\n" + xdmf.TAIL


class Xdmf:
    """Writes NAME.xdmf and its arrays in NAME.h5. Both are valid between steps. Collective."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self.comm = comm
        self._groups = chain(["mesh"], (f"mesh{n}" for n in count(2)))
        self.heavy = writable(self.comm, heavy_file(path))
        self._arrays: hdf5.File | None = None

    def use(self, fields: Fields | FormFields) -> None:
        """Take the mesh of `fields` for the steps that follow."""
        self.fields = fields
        if isinstance(fields, QuadraticFields | FormFields):
            _, shape, order = fields.shape
            x = fields.x
            cells = offsets(self.comm, len(x))[self.comm.rank] + fields.cells[:, order]
        else:
            mesh = fields.D.mesh
            shape, order = _SHAPES[mesh.dolfinx.topology.cell_name()]
            nodes = mesh.dolfinx.geometry.index_map()
            x = mesh.dolfinx.geometry.x[: nodes.size_local]
            cells = global_indices(nodes, oriented_nodes(mesh)[:, order])
        self._owned_nodes = len(x)
        items = self._store(next(self._groups), {"cells": cells, "x": x})
        total = offsets(self.comm, len(cells))[-1]
        self._mesh = xdmf.topology(shape, total, len(order), items["cells"])
        self._mesh += xdmf.geometry("XYZ", items["x"])

    def write(self, step: Any) -> None:
        point_data, cell_data = self.fields.on_hosts(step)
        data = {name: values[: self._owned_nodes] for name, values in point_data.items()}
        data |= cell_data
        elements = [f'<Time Value="{step.t!r}"/>\n', self._mesh]
        for name, item in self._store(f"{step.index:06d}", data).items():
            kind = "Vector" if data[name].ndim > 1 else "Scalar"
            centre = "Node" if name in point_data else "Cell"
            elements.append(xdmf.attribute(name, centre, item, kind))
        on_root(self.comm, lambda: append(self.path, xdmf.grid("step", *elements), _TAIL))

    def close(self) -> None:
        """Do nothing, since every step leaves the files complete."""

    def _store(self, group: str, data: Data) -> dict[str, str]:
        """Write the arrays, and return the XML that refers to each."""
        if self._arrays is None:
            on_root(self.comm, lambda: write_whole(self.path, _HEAD + _TAIL))
            self._arrays = hdf5.File(self.comm, self.heavy)
        return {
            name: xdmf.data_item(self.heavy, f"{group}/{name}", shape, data[name].dtype)
            for name, shape in self._arrays.store(group, data).items()
        }
