"""VTK's XML files, with true polygons and polyhedra, or else with quadratic cells."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np

from pvi_dolfinx.mesh.building.shells import stacked
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.output.meshes.vtk import UniformCells, VtuWriter
from pvi_dolfinx.output.paths import piece_folder
from pvi_dolfinx.output.writers.fields import Data, Fields
from pvi_dolfinx.output.writers.forms import FormFields
from pvi_dolfinx.output.writers.quadratic import QuadraticFields
from pvi_dolfinx.output.writing import append, write_whole, writing
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, on_root


class Pvd:
    """Writes NAME.pvd, which lists the steps, and each rank's pieces in the folder NAME."""

    def __init__(self, path: Path, comm: MPI.Comm, after: float | None) -> None:
        """Begin a series. Entries of an existing file are kept up to the time `after`."""
        self.path = path
        self.comm = comm
        self.folder = piece_folder(path)
        with collective(self.comm), writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        self._kept = comm.bcast(on_root(comm, lambda: _listed(path, after)))
        self._is_begun = False

    def use(self, fields: Fields | FormFields) -> None:
        """Take the mesh of `fields` for the steps that follow."""
        self.fields = fields
        geometry = _geometry(fields)
        self._writer = _writer_of([geometry])
        counts = self.comm.allgather(len(geometry.cells))
        self._ranks = [rank for rank, cells in enumerate(counts) if cells]

    def write(self, step: Any) -> None:
        if step.t in self._kept and step.t > 0:  # A finished run was resumed.
            return
        data = self.fields.on_cells(step)
        stem = f"{step.index:06d}"
        with collective(self.comm):
            if self.comm.rank in self._ranks:
                self._writer.write(self.folder / f"{stem}_{self.comm.rank}.vtu", *data)
        on_root(self.comm, lambda: self._index(step.t, stem, *data))

    def _index(self, t: float, stem: str, points: Data, cells: Data) -> None:
        """List the step in NAME.pvd; several pieces are listed through a .pvtu."""
        name = f"{stem}_0.vtu"
        if self.comm.size > 1:
            name = f"{stem}.pvtu"
            body = _declared("PPoints", {"Points": np.zeros((0, 3))})
            body += _declared("PPointData", points) + _declared("PCellData", cells)
            body += "".join(f'<Piece Source="{stem}_{rank}.vtu"/>\n' for rank in self._ranks)
            write_whole(self.folder / name, _document("PUnstructuredGrid", body))
        file = quoteattr(f"{self.folder.name}/{name}")
        entry = f'<DataSet timestep="{t!r}" part="0" file={file}/>\n'
        if self._is_begun:
            append(self.path, entry, "</Collection>\n</VTKFile>\n")
        else:
            entries = {**self._kept, t: entry}
            write_whole(self.path, _document("Collection", "".join(entries.values())))
            self._is_begun = True

    def close(self) -> None:
        """Do nothing, since every step leaves the files complete."""


class Vtu:
    """Writes one file with the last step, gathered on rank 0."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._last: Any = None

    def use(self, fields: Fields | FormFields) -> None:
        """Take the mesh of `fields` for the steps that follow."""
        self.fields = fields

    def write(self, step: Any) -> None:
        self._last = step

    def close(self) -> None:
        if self._last is None:
            return
        comm = self.fields.D.layout.comm
        time = {"TimeValue": np.array([self._last.t])}
        parts = comm.gather((_geometry(self.fields), *self.fields.on_cells(self._last)))

        def write() -> None:
            meshes, points, cells = zip(*(parts or ()), strict=True)
            _writer_of(meshes).write(self.path, _concatenated(points), _concatenated(cells), time)

        on_root(comm, write)


def _geometry(fields: Fields | FormFields) -> Polytopes | UniformCells:
    """Return the cells that `fields.on_cells` gives data on."""
    if isinstance(fields, QuadraticFields | FormFields):
        return UniformCells(fields.x, fields.cells[:, fields.shape.order], fields.shape.vtk)
    return fields.D.mesh.polytopes


def _writer_of(parts: Sequence[Polytopes | UniformCells]) -> VtuWriter:
    """Return a writer for the ranks' parts of the mesh, taken together."""
    if meshes := [part for part in parts if isinstance(part, Polytopes)]:
        return VtuWriter(_joined(meshes) if len(meshes) > 1 else meshes[0])
    return VtuWriter(_side_by_side([part for part in parts if isinstance(part, UniformCells)]))


def _concatenated(parts: tuple[Data, ...]) -> Data:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _side_by_side(parts: Sequence[UniformCells]) -> UniformCells:
    shifts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
    cells = np.concatenate([part.cells + shift for part, shift in zip(parts, shifts, strict=True)])
    return UniformCells(np.concatenate([part.points for part in parts]), cells, parts[0].kind)


def _joined(parts: Sequence[Polytopes]) -> Polytopes:
    """Return the ranks' meshes as one. Shared vertices appear once for each rank."""

    def joined(name: str) -> Array:
        return np.concatenate([getattr(p, name) for p in parts])

    faces = stacked([p.faces for p in parts], [len(p.vertices) for p in parts])
    cells = stacked([p.cells for p in parts], [len(p.faces) for p in parts])
    return Polytopes(joined("vertices"), faces, cells, joined("centres"), joined("origins"))


def _listed(path: Path, after: float | None) -> dict[float, str]:
    """Return the entries of an existing .pvd up to the time `after`, by their times."""
    if after is None or not path.exists():
        return {}
    try:
        entries = ElementTree.parse(path).iter("DataSet")
        kept = {t: e for e in entries if (t := float(e.get("timestep", "inf"))) <= after}
    except (ElementTree.ParseError, ValueError):
        return {}
    return {t: ElementTree.tostring(e, encoding="unicode") for t, e in kept.items()}


def _declared(tag: str, data: Data) -> str:
    """Return the declarations of a .pvtu's arrays, which have one or three components."""
    arrays = "".join(
        f'<PDataArray type="Float64" Name="{name}" NumberOfComponents="{3 ** (a.ndim - 1)}"/>\n'
        for name, a in data.items()
    )
    return f"<{tag}>\n{arrays}</{tag}>\n"


def _document(kind: str, body: str) -> str:
    head = f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0">\n'
    return f"{head}<{kind}>\n{body}</{kind}>\n</VTKFile>\n"
