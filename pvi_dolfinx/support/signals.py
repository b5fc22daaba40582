"""Signal handlers, borrowed and given back. Importing this does not start MPI."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from mpi4py import MPI

Handler = Callable[[int, FrameType | None], object]


def exit_status(number: int) -> int:
    """Return the status that a shell reports for a process ended by this signal."""
    return 128 + number


def world() -> MPI.Comm | None:
    """Return COMM_WORLD, if MPI is running."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and hasattr(mpi, "COMM_WORLD") and mpi.Is_initialized() and not mpi.Is_finalized():
        return mpi.COMM_WORLD
    return None


def exit_on(number: int, frame: FrameType | None = None) -> NoReturn:
    """Exit on a signal. One rank of several exits at once, since the others may be waiting."""
    if (comm := world()) and comm.size > 1:
        os._exit(exit_status(number))
    raise SystemExit(exit_status(number))


@contextmanager
def handling(handlers: Mapping[signal.Signals, Handler]) -> Iterator[None]:
    """Install the handlers for the block, where Python can: on the main thread.

    A signal is left alone if its handler was set outside Python, since that cannot be put back.
    """
    before = {}
    try:
        for number, handler in handlers.items():
            if _on_main_thread() and signal.getsignal(number) is not None:
                before[number] = signal.signal(number, handler)
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def interruption_behind(error: BaseException | None) -> BaseException | None:
    """Return the SystemExit or KeyboardInterrupt that led to an error, if one did.

    If a handler raises one while PETSc is calling Python, it comes out of PETSc as another error.
    """
    while isinstance(error, Exception):
        error = error.__cause__ or error.__context__
    return error if isinstance(error, SystemExit | KeyboardInterrupt) else None


def reinstate() -> None:
    """Put back the handlers that Python has on record, where PETSc or MPI has replaced them.

    PETSc answers SIGTERM and a closed pipe with MPI_Abort. It keeps the signals of real faults.
    """
    if not _on_main_thread():
        return
    requests = (signal.SIGTERM, signal.SIGPIPE, signal.SIGHUP, signal.SIGQUIT, signal.SIGURG)
    for number in (*requests, signal.SIGUSR1):
        handler = signal.getsignal(number)
        # MPICH's launcher reports by SIGUSR1, so that goes back only to a caller who handles it.
        if callable(handler) or (handler is not None and number in requests):
            signal.signal(number, handler)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
