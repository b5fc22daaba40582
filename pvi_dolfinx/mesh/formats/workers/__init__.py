"""Running Gmsh, VTK and HDF5 in a child process.

These libraries may crash, hang or print on a damaged file, and Gmsh has one global session, which
may be the user's. So they run in a child process. The modules here import nothing of this package,
which keeps MPI out of that process and its start short.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pvi_dolfinx.exceptions import InputError

_INSTALL = {
    "Gmsh": "`pip install 'pvi-dolfinx[gmsh]'`; on Debian it also needs `apt install libglu1-mesa"
    " libxcursor1 libxft2 libxinerama1 libgomp1`",
    "VTK": "`pip install 'pvi-dolfinx[vtk]'`",
    "HDF5": "`pip install h5py`",
}


def run(
    library: str, function: Callable[..., Any], *arguments: Any, size: int | None = None
) -> Any:
    """Call a function of this sub-package in a child process.

    Given the `size` in bytes of the data to be read, its memory and time are limited to match.
    """
    request = (sys.path, function.__code__.co_filename, function.__name__, arguments, size)
    child = subprocess.run(
        [sys.executable, str(Path(__file__).with_name("child.py"))],
        input=pickle.dumps(request),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=_environment(),
        check=False,
    )
    outcome = "failed"
    result: Any = "it stopped without a result"
    if child.returncode == 0 and child.stdout:
        outcome, result = pickle.loads(child.stdout)
    if outcome == "missing":
        raise InputError(
            f"{library} cannot be loaded ({result}). Install it by {_INSTALL[library]}."
        )
    if outcome == "failed":
        cause = "Correct the geometry." if size is None else "The file is damaged or truncated."
        raise InputError(f"{library} failed: {' '.join(result.split())[:300].rstrip('.')}. {cause}")
    return result


def _environment() -> dict[str, str]:
    """Return the environment without mpirun's variables, so that HDF5 stays out of the job."""
    own = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_", "HYDRA_"))}
    return own | {"OPENBLAS_NUM_THREADS": "1", "HDF5_USE_FILE_LOCKING": "FALSE"}
