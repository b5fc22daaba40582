"""An ADIOS2 time series, through DOLFINx's VTX writer."""

from __future__ import annotations

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.distribution.hosts import copied_cells
from pvi_dolfinx.output.writers.fields import Data, Fields
from pvi_dolfinx.output.writers.forms import FormFields
from pvi_dolfinx.output.writers.hosts import oriented_nodes
from pvi_dolfinx.output.writers.quadratic import QuadraticFields
from pvi_dolfinx.output.writing import reserve, writing
from pvi_dolfinx.stack import dolfinx
from pvi_dolfinx.support.communicators import on_root, total

# Bounds on the room that a step takes beside its values. A point has three coordinates, a number
# and a flag; ADIOS2 pads each rank's block, and keeps its own records in four more files.
_BYTES_PER_POINT = 40
_BYTES_PER_RANK = 8192
_BYTES_OF_RECORDS = 16_384


class Vtx:
    """Writes a .bp series, on a copy of the mesh with no ghost or inverted cells. Collective."""

    def __init__(self, path: Path) -> None:
        if not dolfinx.has_adios2:
            raise InputError(f"{path}: this DOLFINx has no ADIOS2. Write .xdmf or .pvd instead.")
        self.path = path
        self._writer: dolfinx.io.VTXWriter | None = None
        self._file: Path | None = None  # the one being written
        self._room_to_close = ExitStack()

    def use(self, fields: Fields | FormFields) -> None:
        """Take the mesh of `fields` for the steps that follow, which go in a new file."""
        self.close()
        self.fields = fields
        self._functions: dict[str, dolfinx.fem.Function] = {}
        if isinstance(fields, FormFields):  # Its mesh may be curved, so it is written as it is.
            self._mesh, self._nodes, self._element = fields.D.mesh, fields.cells, fields.element
            return
        mesh = fields.D.mesh
        self._nodes = oriented_nodes(mesh)
        x = mesh.dolfinx.geometry.x[:, : mesh.dim]
        self._mesh = copied_cells(mesh.comm, mesh.dolfinx, self._nodes, x)
        self._element = "Lagrange", 1
        if isinstance(fields, QuadraticFields):
            self._nodes = fields.cells
            self._element = "Lagrange" if fields.continuous else "DG", 2

    def write(self, step: Any) -> None:
        point_data, cell_data = self.fields.on_hosts(step)
        self._check_room(point_data, cell_data)
        if self._writer is None:
            later = self.path.with_stem(f"{self.path.stem}-from-{step.index}")
            self._file = later if self._file else self.path
            self._writer = self._open(self._file, point_data, cell_data)
        for name, values in point_data.items():
            function = self._functions[name]
            dofs = function.function_space.dofmap.list[: len(self._nodes)]
            function.x.array.reshape(-1, *values.shape[1:])[dofs] = values[self._nodes]
            function.x.scatter_forward()
        for name, values in cell_data.items():
            function = self._functions[name]
            dofs = function.function_space.dofmap.list[:, 0]
            function.x.array.reshape(-1, *values.shape[1:])[dofs] = values
        self._writer.write(step.t)

    def _check_room(self, point_data: Data, cell_data: Data) -> None:
        """Check that the disk has room for a step, since ADIOS2 aborts on a full disk.

        The space that closing the file takes is held back until then from the other outputs.
        """
        comm = self._mesh.comm
        values = sum(array.nbytes for array in (*point_data.values(), *cell_data.values()))
        points = max(map(len, [self._mesh.geometry.x, *point_data.values()]))
        cells = 8 * (self._nodes.size + len(self._nodes))
        size = int(total(comm, values + _BYTES_PER_POINT * points + cells + _BYTES_PER_RANK))

        def reserve_room() -> None:
            folder = self.path.resolve().parent
            files = self._file.iterdir() if self._file and self._writer else ()
            longest = max((file.stat().st_size for file in files), default=0)
            with writing(self.path), tempfile.TemporaryFile(dir=folder) as trial:
                if self._writer is None:
                    spare = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                    reserve(
                        self._room_to_close.enter_context(spare), 0, _BYTES_PER_RANK * comm.size
                    )
                reserve(trial, longest, size + _BYTES_OF_RECORDS)  # A file's length has limits too.

        on_root(comm, reserve_room)

    def _open(self, path: Path, point_data: Data, cell_data: Data) -> dolfinx.io.VTXWriter:
        elements: dict[str, tuple] = {
            name: (*self._element, values.shape[1:]) for name, values in point_data.items()
        }
        elements |= {name: ("DG", 0, values.shape[1:]) for name, values in cell_data.items()}
        spaces = {
            element: dolfinx.fem.functionspace(self._mesh, element)
            for element in dict.fromkeys(elements.values())
        }
        self._functions = {
            name: dolfinx.fem.Function(spaces[element], name=name)
            for name, element in elements.items()
        }
        return dolfinx.io.VTXWriter(
            self._mesh.comm,
            path,
            list(self._functions.values()),
            mesh_policy=dolfinx.io.VTXMeshPolicy.reuse,
        )

    def close(self) -> None:
        self._room_to_close.close()
        if self._writer is not None:
            self._writer.close()
            self._writer = None
