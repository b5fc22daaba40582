"""An ADIOS2 time series, through DOLFINx's VTX writer."""

from pathlib import Path
from typing import Any

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.output.fields import Fields
from pvi_dolfinx.scheme.step import Step
from pvi_dolfinx.stack import dolfinx


class Vtx:
    def __init__(self, path: Path, fields: Fields) -> None:
        if not dolfinx.has_adios2:
            raise InputError(f"{path}: this DOLFINx has no ADIOS2. Write .xdmf or .pvd instead.")
        self.path, self.fields = path, fields
        self._functions: dict[str, Any] = {}
        self._writer: Any = None

    def write(self, step: Step) -> None:
        D, mesh = self.fields.D, self.fields.D.mesh.dolfinx
        points, cells = self.fields.on_hosts(step)
        if self._writer is None:
            spaces = dict.fromkeys(points, D.space) | {
                name: dolfinx.fem.functionspace(mesh, ("DG", 0, a.shape[1:]))
                for name, a in cells.items()
            }
            self._functions = {
                name: dolfinx.fem.Function(V, name=name) for name, V in spaces.items()
            }
            functions, once = list(self._functions.values()), dolfinx.io.VTXMeshPolicy.reuse
            self._writer = dolfinx.io.VTXWriter(mesh.comm, self.path, functions, mesh_policy=once)
        for name, values in points.items():
            self._functions[name].x.array[:] = values[D.shown]
        for name, values in cells.items():
            function = self._functions[name]
            owned = function.function_space.dofmap.list[: len(values), 0]
            function.x.array.reshape(-1, *values.shape[1:])[owned] = values
            function.x.scatter_forward()
        self._writer.write(step.t)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
