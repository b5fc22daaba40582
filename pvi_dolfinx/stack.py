"""MPI, PETSc and DOLFINx, imported in the order that they need and checked once.

Every other module takes them from here.
"""

import os
import sys

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support import signals

__all__ = ["MPI", "PETSc", "basix", "dolfinx", "ufl"]

_INSTALL = (
    'In a clone of pvi_dolfinx run `pip install ".[wheels]"` (Linux x86-64, Python 3.12 or later), '
    "or with conda `conda env create -f environment.yml`."
)
_OPEN_MPI_SIZE = "OMPI_COMM_WORLD_SIZE"
_MPIRUN_SIZES = (_OPEN_MPI_SIZE, "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def launched_size(variable: str) -> int:
    """How many processes a launcher says that it started, in this environment variable; else 1."""
    size = os.environ.get(variable, "")
    return max(int(size), 1) if size.isdecimal() else 1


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
        raise _foreign_launcher(_OPEN_MPI_SIZE, vendor)
    MPI.Init_thread()


try:
    if _OPEN_MPI_SIZE in os.environ and "mpi4py.MPI" not in sys.modules:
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
    """Refuse to be a lone copy under an mpirun. The tasks of srun may be meant to run alone."""
    if MPI.COMM_WORLD.size > 1:
        return
    for name in _MPIRUN_SIZES:
        size = launched_size(name)
        set_by_srun = name == "PMI_SIZE" and size == launched_size("SLURM_STEP_NUM_TASKS")
        if size > 1 and not set_by_srun:
            raise _foreign_launcher(name, MPI.get_vendor()[0])


def _one_thread_per_rank() -> None:
    """Keep BLAS from starting a thread for every core on each rank, unless the user has chosen."""
    if MPI.COMM_WORLD.size > 1 and not any(name in os.environ for name in _THREAD_COUNTS):
        from threadpoolctl import threadpool_limits

        os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))  # for libraries yet to be loaded
        threadpool_limits(1)


signals.reinstate()
_check_build()
_check_launcher()
_one_thread_per_rank()
