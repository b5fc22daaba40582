"""The `pvi` command. A subcommand's module is imported only when it runs."""

import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from pvi_dolfinx.cli.arguments import parse
from pvi_dolfinx.cli.terminal import exit_if_unread, note
from pvi_dolfinx.exceptions import InputError, PviError, PviWarning
from pvi_dolfinx.support.signals import exit_on, exit_status, handling, world

_FAILED = 1
_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, which by default is taken from `sys.argv`.

    Returns:
        0 when done, 1 if the solve failed, 2 for bad input, and 130 after Ctrl-C.

    Raises:
        SystemExit: With 143 on SIGTERM, and 141 if standard output is a closed pipe.
    """
    with handling({signal.SIGTERM: exit_on, signal.SIGPIPE: exit_if_unread}), _warnings_as_notes():
        try:
            return _run(sys.argv[1:] if argv is None else argv)
        except PviError as error:
            note(f"error: {error}")
            return _BAD_INPUT if isinstance(error, InputError) else _FAILED
        except KeyboardInterrupt as interrupt:
            note("interrupted")
            if not interrupt.args:  # Python's own, which the ranks have not agreed on
                _abort_other_ranks(exit_status(signal.SIGINT))
            return exit_status(signal.SIGINT)
        except Exception:
            if (comm := world()) and comm.size > 1:
                traceback.print_exc()
                _abort_other_ranks(_FAILED)
            raise


def _run(argv: Sequence[str]) -> int:
    try:
        args = parse(argv)
        return import_module(f"pvi_dolfinx.cli.{args.command}").run(args) or 0
    finally:
        sys.stdout.flush()  # so that a closed pipe shows now, and not as Python ends


def _abort_other_ranks(status: int) -> None:
    """Abort the other ranks, since they may be waiting for this one."""
    if (comm := world()) and comm.size > 1:
        comm.Abort(status)


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Print each warning once, without its place in the source."""
    seen: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", PviWarning)
        warnings.filterwarnings("ignore", "suspicious MPI")  # we stop, and say why
        warnings.showwarning = show
        yield
