"""Mesh files of every known format, as checked meshes."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.mesh.readers.fvca import read_fvca6, read_typ

READERS: dict[str, Callable[[Path], Polytopes]] = {
    ".msh": read_fvca6,
    ".typ1": read_typ,
    ".typ2": read_typ,
}


def read(path: Path) -> Polytopes:
    """The mesh in a file. Every error is an InputError that starts with the path."""
    try:
        if (reader := READERS.get(path.suffix.lower())) is None:
            raise unknown("mesh format", path.suffix, READERS)
        return reader(path)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
