"""What the first rank prints: results on standard output, and all else on standard error."""

import os
import select
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import FrameType

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support.signals import exit_on, world

Report = Callable[[float, str], None]  # takes the share that is done, and a status

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_STDOUT = 1
_STDERR = 2
_BAR_WIDTH = 20  # characters


def is_first_rank() -> bool:
    """Return True on the first process, also before MPI starts or under a foreign launcher."""
    if (comm := world()) and (comm.size > 1 or "pvi_dolfinx.stack" in sys.modules):
        return comm.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def show(text: str) -> None:
    """Print a result."""
    if is_first_rank():
        try:
            print(text, flush=True)
        except BrokenPipeError:
            raise
        except OSError as error:  # What is still buffered is dropped, or it would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            message = f"standard output cannot be written ({error.strerror}). Send it elsewhere."
            raise InputError(message) from None


def note(text: str) -> None:
    """Print a remark. The run goes on if nobody reads it."""
    if is_first_rank():
        with suppress(BrokenPipeError):
            print(text, file=sys.stderr, flush=True)


def exit_if_unread(number: int, frame: FrameType | None) -> None:
    """Handle SIGPIPE: exit quietly if the closed pipe is standard output."""
    streams = select.poll()
    streams.register(_STDOUT, select.POLLERR)
    streams.register(_STDERR, select.POLLERR)
    closed = [descriptor for descriptor, _ in streams.poll(0)]
    for descriptor in closed:  # what is still buffered then has somewhere to go
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    if _STDOUT in closed:
        exit_on(number)


def listing(entries: Mapping[str, object]) -> str:
    """Return names and values as text in two columns."""
    width = max(map(len, entries))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in entries.items())


@contextmanager
def progress_bar() -> Iterator[Report]:
    """Yield a reporter that draws a bar on a terminal, and prints lines in a log."""
    if not (is_first_rank() and sys.stderr.isatty()):
        yield _progress_lines()
        return
    from rich import console, progress

    with progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        "{task.description}",
        console=console.Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, status: bar.update(task, completed=share, description=status)


def _progress_lines() -> Report:
    """Return a reporter that prints a line at each tenth of the run, at most one a second."""
    last_tenth = 0
    last_time = time.monotonic()

    def report(share: float, status: str) -> None:
        nonlocal last_tenth, last_time
        if int(10 * share) > last_tenth and time.monotonic() > last_time + 1:
            last_tenth = int(10 * share)
            last_time = time.monotonic()
            note(f"[{'#' * round(_BAR_WIDTH * share):<{_BAR_WIDTH}}] {share:4.0%}  {status}")

    return report
