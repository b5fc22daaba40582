"""`pvi doctor`: what is installed, and what is wrong with it."""

import platform
import shutil
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

from pvi_dolfinx import __version__
from pvi_dolfinx.cli.terminal import is_first_rank, listing, show
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support import compiler


def run(args: Namespace) -> int:
    """Print the report, and return 1 if anything that a solve needs is at fault."""
    lines = {
        "pvi_dolfinx": __version__,
        "Python": f"{platform.python_version()} ({sys.executable})",
    }
    faults = 0
    checks: dict[str, Callable[[], dict[str, str]]] = {
        "DOLFINx": _stack,
        "launcher": _launcher,
        "C compiler": _compiler,
    }
    for name, check in checks.items():
        try:
            lines |= check()
        except InputError as error:
            lines[name] = f"PROBLEM: {error}"
            faults += 1
    for name in ("numpy", "scipy", "matplotlib", "h5py"):
        lines[name] = _version(name) or "missing"
    if is_first_rank():
        lines["cache"] = _cache()
        lines["gmsh"] = _optional("gmsh", "gmsh", "Gmsh files and the unstructured family")
        lines["vtk"] = _optional("vtk", "vtkmodules.vtkIOXML", "reading VTK files")
    show(listing(lines))
    return 1 if faults else 0


def _stack() -> dict[str, str]:
    from pvi_dolfinx.stack import MPI, PETSc, dolfinx  # here, since the import may fail

    packages = [
        p for p in ("mumps", "superlu_dist", "hypre", "ptscotch") if PETSc.Sys.hasExternalPackage(p)
    ]
    adios = "with" if dolfinx.has_adios2 else "without"
    vendor, version = MPI.get_vendor()
    return {
        "DOLFINx": f"{dolfinx.__version__}, {adios} ADIOS2",
        "PETSc": f"{_dotted(PETSc.Sys.getVersion())}, with {', '.join(packages) or 'no packages'}",
        "scalar type": f"real {PETSc.ScalarType.__name__}, with {PETSc.IntType.__name__} indices",
        "MPI": f"{vendor} {_dotted(version)}, {MPI.COMM_WORLD.size} rank(s)",
    }


def _launcher() -> dict[str, str]:
    """Report the mpirun beside this Python, which suits its MPI whatever is on the PATH."""
    beside = shutil.which("mpirun", path=Path(sys.executable).parent)
    first = shutil.which("mpirun")
    if not (launcher := beside or first):
        return {"launcher": "no mpirun is found; use your scheduler's launcher"}
    if first and Path(first).resolve() != Path(launcher).resolve():
        return {"launcher": f"{launcher} (use this one, not {first} on the PATH)"}
    return {"launcher": launcher}


def _compiler() -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        compiler.build("#include <math.h>\n", Path(folder, "trial.so"))
    return {"C compiler": str(shutil.which(compiler.command()[0]))}


def _cache() -> str:
    damaged = compiler.remove_damaged()
    repair = f"; damaged libraries: {damaged}, which the next solve rebuilds" if damaged else ""
    return f"{compiler.cache_folder()}{repair}"


def _optional(name: str, module: str, purpose: str) -> str:
    """Return the status of an optional library, imported in a child process as it is in use."""
    trial = subprocess.run(
        [sys.executable, "-c", f"import {module}"], capture_output=True, text=True
    )
    if trial.returncode == 0:
        return _version(name) or "present"
    if _version(name):
        return f"installed, but fails to load: {trial.stderr.strip().splitlines()[-1]}"
    return f"absent; for {purpose}, run `pip install {name}`"


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
