"""Running the user's code so that an error on one rank is raised on all of them.

Unlike a block under `collective`, the user's code may communicate. So the ranks agree on
its outcome over a private communicator, where none of its messages can be mistaken for theirs.
"""

from __future__ import annotations

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pvi_dolfinx.exceptions import PviError
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import private

PATIENCE = 10.0  # A rank with an error waits this many seconds before it assumes a deadlock.
_POLL = 1e-4  # It polls the other ranks at intervals of this many seconds.


@dataclass
class _Call:
    """A call of the user's code, and the error that the ranks have agreed on, if any."""

    comm: MPI.Comm
    patience: float
    error: BaseException | None = None

    def agree(self, own: BaseException | None) -> None:
        """Raise the error of the first rank that has one. Once there is one, nothing is sent."""
        if self.error is None:
            failures = np.array([own is not None], dtype=np.intc)
            request = private(self.comm).Iallreduce(MPI.IN_PLACE, failures)
            deadline = time.monotonic() + self.patience
            while own is not None and not request.Test():
                if time.monotonic() > deadline:
                    self._abort(own)
                time.sleep(_POLL)
            request.Wait()
            if failures[0]:
                self.error = _first_error(private(self.comm), own)
        if self.error is not None:
            raise self.error

    def _abort(self, error: BaseException) -> None:
        """End the job, since no message can reach a rank in the user's own collective call."""
        traceback.print_exception(error)
        print(
            f"error: a callback failed on rank {self.comm.rank}, and the other ranks have not left "
            f"it after {self.patience:g} s. They probably wait for that rank in a collective call, "
            "so the job is ended. Fix the error above, or raise it on all ranks.",
            file=sys.stderr,
            flush=True,
        )
        self.comm.Abort(1)


_running: list[_Call] = []


@contextmanager
def user_code(comm: MPI.Comm, patience: float = PATIENCE) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block may communicate. Collective."""
    if comm.size == 1:
        yield
        return
    private(comm)  # Making it is collective, so that cannot wait until a rank has failed.
    call, own = _Call(comm, patience), None
    _running.append(call)
    try:
        yield
    except (Exception, SystemExit) as error:
        own = error
    finally:
        _running.pop()
    call.agree(own)


def check_other_ranks(comm: MPI.Comm) -> None:
    """Inside the user's code, raise the error of a rank that has left it. Collective.

    The functions that a callback is likely to call start with this, so as not to wait for ever.
    """
    if _running and _running[-1].comm == comm:
        _running[-1].agree(None)


def _first_error(comm: MPI.Comm, own: BaseException | None) -> BaseException:
    """Return the error of the first rank that has one: itself there, and a copy elsewhere."""
    reports = comm.allgather(None if own is None else (repr(own), _pickled(own)))
    first = next(rank for rank, report in enumerate(reports) if report)
    text, pickled = reports[first]
    if own is not None and (comm.rank == first if pickled else all(reports)):
        return own
    error: BaseException = pickle.loads(pickled) if pickled else PviError(f"rank {first}: {text}")
    error.__cause__ = own
    return error


def _pickled(error: BaseException) -> bytes | None:
    """Return the pickled error, or None if it cannot be copied, as for a local class."""
    try:
        pickle.loads(result := pickle.dumps(error))
    except Exception:
        return None
    return result
