"""Meshes written in the format that a file's extension names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from pvi_dolfinx.exceptions import naming, unknown
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.output.meshes import plain, vtk, xdmf
from pvi_dolfinx.output.meshes.outline import Outline, tagged_outline
from pvi_dolfinx.output.meshes.rows import Files
from pvi_dolfinx.output.writing import write_together

WRITERS: dict[str, Callable[[Path, Outline], Files]] = {
    ".vtu": vtk.vtu_files,
    ".vtk": vtk.legacy_files,
    ".msh": plain.msh_files,
    ".xdmf": xdmf.xdmf_files,
    ".typ2": plain.typ2_files,
    ".off": plain.off_files,
    ".obj": plain.obj_files,
    ".ele": plain.node_ele_files,
    ".node": plain.node_ele_files,
}


def write(path: Path, polytopes: Polytopes) -> None:
    """Write the mesh, with its tags if the format holds tags. A failure leaves no partial file."""
    with naming(path):
        if (writer := WRITERS.get(path.suffix.lower())) is None:
            raise unknown("mesh format", path.suffix, WRITERS)
        files = writer(path, tagged_outline(polytopes))
    write_together(files)
