"""Paths that are checked before any work is spent on what goes there."""

import glob
import os
import re
import tempfile
from collections.abc import Collection, Hashable, Iterable
from pathlib import Path

from pvi_dolfinx.exceptions import InputError, naming, unknown
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output.claims import claim
from pvi_dolfinx.output.writing import draft_of, writing
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import on_root
from pvi_dolfinx.support.text import read_text

PathLike = str | os.PathLike[str]

# Control characters, and the stand-ins for bytes of a file's name that are not UTF-8.
NOT_IN_XML = re.compile(r"[\x00-\x1f\udc80-\udcff]")
# Readers of XDMF split "FILE:/dataset" at colons and bars.
_NOT_IN_XDMF = re.compile(rf"[:|]|{NOT_IN_XML.pattern}")
_GMSH_INCLUDE = re.compile(r'\b(?:Include|Merge|ShapeFromFile)\s*\(?\s*"([^"\0]+)"')


def as_path(name: object) -> Path:
    """A user's argument as a path."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{name!r:.60} is not a path. Give a file name.")
    return Path(name)


def percent_encoded(name: str, unfit: re.Pattern[str]) -> str:
    """The name with the `unfit` characters written as in a URL, for another file to cite."""
    return unfit.sub(lambda found: "".join(f"%{b:02X}" for b in os.fsencode(found[0])), name)


def heavy_file(xdmf: Path) -> Path:
    """Return the HDF5 file that holds the arrays of an XDMF series."""
    return xdmf.with_name(percent_encoded(xdmf.stem, _NOT_IN_XDMF) + ".h5")


def piece_folder(pvd: Path) -> Path:
    """Return the folder that holds the steps of a `.pvd` series."""
    return pvd.parent / percent_encoded(pvd.stem, NOT_IN_XML)


def input_files(subject: Step | Mesh) -> list[Path]:
    """Return the files that a mesh was read from, or a step's problem and mesh."""
    if isinstance(subject, Step):
        mesh = subject.method.mesh
        return [
            *subject.problem.input_files,
            *(input_files(mesh) if isinstance(mesh, Mesh) else ()),
        ]
    return list((subject.base if isinstance(subject, RefinedMesh) else subject).input_files)


def check_apart(comm: MPI.Comm, outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse outputs that would overwrite an input or one another, under any name. Collective."""

    def check() -> None:
        read = _with_included_files(map(Path, inputs))
        taken = {identity: f"the input {path}" for identity, path in read.items()}
        for output in map(as_path, outputs):
            files = {_identity(file) for file in [output, draft_of(output), *_side_files(output)]}
            for identity in files & taken.keys():
                raise InputError(
                    f"{output}: it would overwrite {taken[identity]}, and this run reads or "
                    "writes that file already. Choose another name."
                )
            taken |= dict.fromkeys(files, f"the output {output}")

    on_root(comm, check)


def _identity(path: Path) -> Hashable:
    """Return what all names of one file have in common, whatever links lead to it."""
    real = os.path.realpath(path)
    try:
        status = os.stat(real)
    except OSError:
        return real
    return status.st_dev, status.st_ino


def _with_included_files(paths: Iterable[Path]) -> dict[Hashable, Path]:
    """Return the files by identity, with those that Gmsh reads when it runs a script of theirs."""
    files = {}
    pending = list(paths)
    while pending:
        path = pending.pop()
        if _identity(path) not in files and path.suffix.lower() == ".geo" and path.is_file():
            pending += [path.parent / name for name in _GMSH_INCLUDE.findall(read_text(path))]
        files[_identity(path)] = path
    return files


def _side_files(path: Path) -> list[Path]:
    """Return the other files that writing this one may change. Of a folder, only those it has."""
    match path.suffix.lower():
        case ".xdmf":
            return [heavy_file(path)]
        case ".pvd":
            return [piece_folder(path), *piece_folder(path).glob("[0-9]" * 6 + "*vtu")]
        case ".bp":
            later = path.parent.glob(f"{glob.escape(path.stem)}-from-*{path.suffix}/*")
            return [*path.glob("*"), *later]
        case ".node" | ".ele":
            return [path.with_suffix(suffix) for suffix in (".node", ".ele", ".NODE", ".ELE")]
    return []


def writable(comm: MPI.Comm, name: PathLike, suffixes: Collection[str] | None = None) -> Path:
    """The path of a file that can be written. Collective.

    Its folder is made if need be. Of an absolute path only the last folder is, since more that are
    missing mean a typing error or a volume that is not mounted.
    """
    path = as_path(name)
    if suffixes is not None and path.suffix.lower() not in suffixes:
        with naming(path):
            raise unknown("file type", path.suffix, suffixes)

    def check() -> None:
        with writing(path):
            path.parent.mkdir(parents=not path.is_absolute(), exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()
            if path.exists() and not (path.is_dir() and path.suffix.lower() == ".bp"):
                path.open("ab").close()
            claim(path)

    on_root(comm, check)
    return path
