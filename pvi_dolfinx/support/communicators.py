"""Our own communicators, errors that reach every rank, and sums over the ranks."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import SupportsFloat

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviError
from pvi_dolfinx.stack import MPI, PETSc
from pvi_dolfinx.support.arrays import Array

# Attributes of communicators: the duplicate that we made of one, and the mark of such a duplicate.
_DUPLICATE = MPI.Comm.Create_keyval()
_OURS = MPI.Comm.Create_keyval()
_PETSC = MPI.Comm.Create_keyval()  # a hold on PETSc's own duplicate


class _Mark:
    """An attribute that dies with its communicator, which shows whether that has been freed."""


def private(comm: MPI.Comm) -> MPI.Comm:
    """Return our duplicate of `comm`, on which no message can be confused with the caller's.

    It is kept as an attribute of `comm`, so only the first call is collective. It is freed once
    `comm` has been, and nothing refers to it.
    """
    duplicate = comm.Get_attr(_DUPLICATE)
    if not (isinstance(duplicate, MPI.Comm) and duplicate):
        duplicate = comm.Dup()
        mark = _Mark()
        duplicate.Set_attr(_OURS, mark)
        weakref.finalize(duplicate, _free, MPI.Comm(duplicate), weakref.ref(mark)).atexit = False
        comm.Set_attr(_DUPLICATE, duplicate)
    return duplicate


def keep_for_petsc(comm: MPI.Comm) -> None:
    """Keep PETSc's own duplicate of `comm` alive for as long as `comm` lives. Collective.

    PETSc frees it with the last object on it, and makes it anew, collectively, with the next. An
    object that a traceback keeps alive on one rank would leave the ranks at odds, and they would
    hang.
    """
    if comm.size > 1 and comm.Get_attr(_PETSC) is None:
        comm.Set_attr(_PETSC, PETSc.Comm(comm).duplicate())


def _free(handle: MPI.Comm, mark: weakref.ref[_Mark]) -> None:
    if mark() is not None and not MPI.Is_finalized():
        handle.Free()


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return the same ranks in a communicator that outlives the caller's. Collective.

    Users see it as `mesh.comm`, so our messages go on its `private` duplicate in turn.
    """
    if not isinstance(comm, MPI.Intracomm) or not comm:
        raise InputError(
            "comm: this is no communicator of mpi4py, or it is null or freed. Give "
            "MPI.COMM_WORLD, MPI.COMM_SELF or one that is split from them."
        )
    if comm in (MPI.COMM_WORLD, MPI.COMM_SELF) or comm.Get_attr(_OURS) is not None:
        return comm
    return private(comm)


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except MemoryError:
        failure = InputError("out of memory. Use a coarser mesh, or more machines.")
    except OSError as error:
        failure = InputError(
            f"{error.filename or 'a file'} cannot be used: {error.strerror or error}. "
            "Check the path, its permissions and the free space."
        )
    except Exception as error:
        failure = error
    first = int(reduce(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first == comm.size:
        return
    ours = isinstance(failure, PviError)
    kind, message = comm.bcast(
        (type(failure), str(failure)) if ours else (PviError, f"rank {first}: {failure!r}"), first
    )
    if failure is not None and (comm.rank == first or not ours):
        raise failure
    raise kind(message)


def on_root[T](comm: MPI.Comm, job: Callable[[], T]) -> T | None:
    """Run `job` on rank 0 alone, and share its errors and warnings. Collective."""
    with collective(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = job() if comm.rank == 0 else None
    for message, category in comm.bcast([(str(w.message), w.category) for w in caught]):
        warnings.warn(message, category, stacklevel=3)
    return result


def reduce(comm: MPI.Comm, values: object, op: MPI.Op = MPI.SUM) -> Array:
    """Combine floats over the ranks, entry by entry. Collective."""
    result = np.array(values, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: MPI.Comm, value: SupportsFloat) -> float:
    """Return the sum of a number over the ranks. Collective."""
    return float(value if comm.size == 1 else reduce(comm, value))


def largest(comm: MPI.Comm, values: Array) -> float:
    """Return the largest modulus of an entry on any rank. Collective."""
    own = max(values.max(initial=0), -values.min(initial=0))
    return float(own if comm.size == 1 else reduce(comm, own, MPI.MAX))


def offsets(comm: MPI.Comm, count: int) -> Array:
    """Return where each rank's block starts, followed by the total. Collective."""
    return np.concatenate([[0], np.cumsum(comm.allgather(count))]).astype(np.int64)


def by_rank(comm: MPI.Comm, ranks: Array) -> list[Array]:
    """Return, for each rank, the positions in `ranks` that name it."""
    order = np.argsort(ranks, kind="stable")
    return np.split(order, np.searchsorted(ranks[order], np.arange(1, comm.size)))
