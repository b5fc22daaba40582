"""Meshes written in the format that a file's extension names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.output.meshes.outline import Outline, as_given
from pvi_dolfinx.output.meshes.plain import write_node_ele, write_obj, write_off, write_typ2
from pvi_dolfinx.output.meshes.vtk import VtuWriter, write_legacy, write_xml
from pvi_dolfinx.output.meshes.xdmf import write_msh, write_xdmf

__all__ = ["WRITERS", "VtuWriter", "write"]

WRITERS: dict[str, Callable[[Path, Outline], None]] = {
    ".vtu": write_xml,
    ".vtk": write_legacy,
    ".msh": write_msh,
    ".xdmf": write_xdmf,
    ".typ2": write_typ2,
    ".off": write_off,
    ".obj": write_obj,
    ".ele": write_node_ele,
    ".node": write_node_ele,
}


def write(path: Path, polytopes: Polytopes) -> None:
    """Write the mesh, with its tags where the format has a place for them."""
    try:
        if (writer := WRITERS.get(path.suffix.lower())) is None:
            raise unknown("mesh format", path.suffix, WRITERS)
        writer(path, as_given(polytopes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Check the path.") from None
