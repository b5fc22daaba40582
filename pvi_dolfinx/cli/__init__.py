"""The `pvi` command. A subcommand's module is imported only when it runs."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module

from pvi_dolfinx.cli.arguments import parse
from pvi_dolfinx.cli.terminal import note, world
from pvi_dolfinx.exceptions import InputError, PviError, PviWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 when done, 2 for bad input, 1 if the solve failed, and 128 + n on signal n."""
    seen: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", PviWarning)
        warnings.filterwarnings("ignore", "suspicious MPI")  # we stop, and say why
        warnings.showwarning = show
        try:
            args = parse(sys.argv[1:] if argv is None else argv)
            return import_module(f"pvi_dolfinx.cli.{args.command}").run(args) or 0
        except PviError as error:
            note(f"error: {error}")
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as interrupt:
            note("interrupted")
            if not interrupt.args and (comm := world()) and comm.size > 1:
                comm.Abort(130)  # the other ranks may be waiting for this one
            return 130
        except Exception:
            if not (comm := world()) or comm.size == 1:
                raise
            traceback.print_exc()
            comm.Abort(1)
            return 1
