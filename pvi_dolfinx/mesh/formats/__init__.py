"""Reading a mesh file, in the format that its extension names, into a checked mesh."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.building.assembly import assemble
from pvi_dolfinx.mesh.building.cracks import Cracks
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.formats.engineering.abaqus import read_abaqus
from pvi_dolfinx.mesh.formats.engineering.exodus import read_exodus
from pvi_dolfinx.mesh.formats.engineering.med import read_med
from pvi_dolfinx.mesh.formats.engineering.medit import read_medit
from pvi_dolfinx.mesh.formats.engineering.nastran import read_nastran
from pvi_dolfinx.mesh.formats.engineering.unv import read_unv
from pvi_dolfinx.mesh.formats.facet_files import with_facets, with_facets_beside
from pvi_dolfinx.mesh.formats.gmsh import live_model, read_geo, read_msh
from pvi_dolfinx.mesh.formats.polytopal.fvca import read_fvca6, read_typ
from pvi_dolfinx.mesh.formats.polytopal.node_ele import read_node_ele
from pvi_dolfinx.mesh.formats.polytopal.polygons import read_obj, read_off
from pvi_dolfinx.mesh.formats.vtk import read_vtk
from pvi_dolfinx.mesh.formats.workers.gmsh_side import GmshModel
from pvi_dolfinx.mesh.formats.xdmf import read_xdmf
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.support.text import decode, read_bytes

__all__ = ["READERS", "from_gmsh", "read"]

_GMSH_SECTION = re.compile(r"^\s*\$(meshformat|comments|nod)", re.IGNORECASE | re.MULTILINE)


def _read_either_msh(path: Path) -> Draft:
    gmsh = _GMSH_SECTION.search(decode(read_bytes(path, 1 << 16)))
    return read_msh(path) if gmsh else read_fvca6(path)


READERS: dict[str, Callable[[Path], Draft]] = {
    ".msh": _read_either_msh,
    **dict.fromkeys((".msh2", ".msh22", ".msh4", ".msh40", ".msh41", ".gmsh"), read_msh),
    ".geo": read_geo,
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys((".vtu", ".vtp", ".vtk"), read_vtk),
    **dict.fromkeys((".typ1", ".typ2"), read_typ),
    **dict.fromkeys((".ele", ".node"), read_node_ele),
    ".off": read_off,
    ".obj": read_obj,
    ".inp": read_abaqus,
    ".unv": read_unv,
    ".med": read_med,
    **dict.fromkeys((".bdf", ".nas", ".fem"), read_nastran),
    **dict.fromkeys((".mesh", ".meshb"), read_medit),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus),
}


def from_gmsh(model: GmshModel, cracks: Cracks = False) -> Polytopes:
    """Return the mesh of a live `gmsh.model`, which is left as it is."""
    return assemble(live_model(model), cracks=cracks)


def read(path: Path, cracks: Cracks = False, facets: Path | None = None) -> Polytopes:
    """Return the mesh in a file, with face tags from the XDMF file `facets` if one is given.

    Every error is an InputError that starts with the path.
    """
    try:
        start = read_bytes(path, 1)
        if (reader := READERS.get(path.suffix.lower())) is None:
            raise unknown("mesh format", path.suffix, READERS)
        if not start:
            raise InputError("the file is empty, so it has no cells.")
        with np.errstate(all="ignore"):  # Coordinates that are not finite are refused later.
            draft = reader(path)
        if facets is not None:
            draft = with_facets(draft, facets)
        elif reader is read_xdmf and not draft.face_tags:
            draft = with_facets_beside(draft, path)
        return assemble(draft, cracks=cracks)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
