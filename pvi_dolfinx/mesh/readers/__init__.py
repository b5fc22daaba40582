"""Mesh files of every known format, as checked meshes."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.readers.fvca import read_fvca6, read_typ
from pvi_dolfinx.mesh.readers.gmsh import from_gmsh, read_geo, read_msh
from pvi_dolfinx.mesh.readers.node_ele import read_node_ele
from pvi_dolfinx.mesh.readers.polygons import read_obj, read_off
from pvi_dolfinx.mesh.readers.vtk import read_vtk
from pvi_dolfinx.mesh.readers.xdmf import read_xdmf
from pvi_dolfinx.text import decode, read_bytes

__all__ = ["READERS", "from_gmsh", "read"]

_GMSH_SECTION = re.compile(r"^\s*\$(meshformat|comments|nod)", re.IGNORECASE | re.MULTILINE)


def _read_either_msh(path: Path) -> Polytopes:
    gmsh = _GMSH_SECTION.search(decode(read_bytes(path, 1 << 16)))
    return read_msh(path) if gmsh else read_fvca6(path)


READERS: dict[str, Callable[[Path], Polytopes]] = {
    ".msh": _read_either_msh,
    **dict.fromkeys((".msh2", ".msh22", ".msh4", ".msh40", ".msh41", ".gmsh"), read_msh),
    ".geo": read_geo,
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys((".vtu", ".vtp", ".vtk"), read_vtk),
    **dict.fromkeys((".typ1", ".typ2"), read_typ),
    **dict.fromkeys((".ele", ".node"), read_node_ele),
    ".off": read_off,
    ".obj": read_obj,
}


def read(path: Path) -> Polytopes:
    """The mesh in a file. Every error is an InputError that starts with the path."""
    try:
        start = read_bytes(path, 1)
        if (reader := READERS.get(path.suffix.lower())) is None:
            raise unknown("mesh format", path.suffix, READERS)
        if not start:
            raise InputError("the file is empty, so it has no cells.")
        return reader(path)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
