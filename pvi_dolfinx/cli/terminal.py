"""What the first rank prints: results on standard output, and all else on standard error."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def world() -> Any:
    """COMM_WORLD, if MPI has been started."""
    mpi: Any = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if hasattr(mpi, "COMM_WORLD") and mpi.Is_initialized() else None


def leading() -> bool:
    """Whether this is the first process, also before MPI starts or under a foreign launcher."""
    if (comm := world()) and comm.size > 1:
        return bool(comm.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def show(text: str) -> None:
    if leading():
        print(text, flush=True)


def note(text: str) -> None:
    if leading():
        print(text, file=sys.stderr, flush=True)


def listing(entries: Mapping[str, object]) -> str:
    width = max(map(len, entries))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in entries.items())


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """A function that takes the share done and a status.

    Where standard error is no terminal, as under mpirun or in a log, a line is printed at each
    tenth, and at most every second.
    """
    if leading() and sys.stderr.isatty():
        from rich import console, progress

        columns = (
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(
            *columns, "{task.description}", console=console.Console(stderr=True), transient=True
        ) as bar:
            task = bar.add_task("", total=1)
            yield lambda share, status: bar.update(task, completed=share, description=status)
        return
    shown, when = 0, time.monotonic()

    def line(share: float, status: str) -> None:
        nonlocal shown, when
        if int(10 * share) > shown and time.monotonic() > when + 1:
            shown, when = int(10 * share), time.monotonic()
            note(f"[{'#' * round(20 * share):<20}] {share:4.0%}  {status}")

    yield line
