"""MPI, PETSc and DOLFINx, imported in the order that they need and checked once.

Every other module takes them from here.
"""

import os
import sys

import numpy as np

from pvi_dolfinx.exceptions import InputError

__all__ = ["MPI", "PETSc", "basix", "dolfinx", "ufl"]

_INSTALL = (
    'In a clone of pvi_dolfinx run `pip install ".[wheels]"` (Linux x86-64, Python 3.12 or later), '
    "or with conda `conda env create -f environment.yml`."
)
_LAUNCHED_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _foreign_launcher(variable: str, vendor: str) -> InputError:
    return InputError(
        f"this was started by the mpirun of another MPI than {vendor} ({variable} is set), so the "
        "processes would each run alone and overwrite one another's output. Use the mpirun that "
        "`pvi doctor` names."
    )


def _start_under_open_mpi() -> None:
    """Under Open MPI's mpirun another MPI aborts as it starts, so look before starting it."""
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    if (vendor := MPI.get_vendor()[0]) != "Open MPI":
        raise _foreign_launcher(_LAUNCHED_SIZE[0], vendor)
    MPI.Init_thread()


try:
    if _LAUNCHED_SIZE[0] in os.environ and "mpi4py.MPI" not in sys.modules:
        _start_under_open_mpi()
    from mpi4py import MPI  # isort: skip
    from petsc4py import PETSc  # isort: skip
    import basix
    import basix.ufl
    import dolfinx
    import ufl
except ImportError as error:
    raise InputError(f"DOLFINx 0.11 cannot be imported ({error}). {_INSTALL}") from error


def _check_build() -> None:
    if not dolfinx.__version__.startswith("0.11."):
        raise InputError(f"DOLFINx is {dolfinx.__version__}, but 0.11 is needed. {_INSTALL}")
    if PETSc.ScalarType != np.float64:
        raise InputError(
            f"PETSc has {np.dtype(PETSc.ScalarType).name} scalars, but real doubles are needed. "
            f"In the official DOLFINx image run `source dolfinx-real-mode`. {_INSTALL}"
        )


def _check_launcher() -> None:
    for name in _LAUNCHED_SIZE:
        size = os.environ.get(name, "")
        if MPI.COMM_WORLD.size == 1 and size.isdigit() and int(size) > 1:
            raise _foreign_launcher(name, MPI.get_vendor()[0])


def _one_thread_per_rank() -> None:
    if MPI.COMM_WORLD.size > 1 and not any(name in os.environ for name in _THREAD_COUNTS):
        from threadpoolctl import threadpool_limits

        os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))  # for libraries yet to be loaded
        threadpool_limits(1)


_check_build()
_check_launcher()
_one_thread_per_rank()
