"""When to write a checkpoint, and how to stop on a signal."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from types import FrameType

from pvi_dolfinx.exceptions import PviError, count
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output import checkpoint
from pvi_dolfinx.output.history import History
from pvi_dolfinx.output.paths import PathLike, writable
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import reduce
from pvi_dolfinx.support.options import MAX_STEPS
from pvi_dolfinx.support.signals import Handler, exit_on, exit_status, handling, interruption_behind

_STOPS = (signal.SIGTERM, signal.SIGINT)
_PLAIN_HANDLERS = (signal.SIG_DFL, signal.default_int_handler, exit_on)  # these only stop the run
_TIME_SHARE = 0.02  # of the run, that checkpoints take by default
_SHORTEST_INTERVAL = 1.0  # seconds, so that a small run does not keep the disk busy


class Checkpointer:
    """Saves a run, and stops it on a signal. It decides between steps, alike on all ranks.

    SIGTERM and Ctrl-C wait until the step is written, so that files are whole and ranks stay
    together. Then the checkpoint is saved, the caller's own handler is called if there is one, and
    the run stops. Without a checkpoint, such a handler that returns lets the run go on.
    """

    def __init__(self, path: PathLike | None, every: int | None, comm: MPI.Comm) -> None:
        self._comm = comm
        self.path = None if path is None else writable(comm, path)
        self.every = None if every is None else count("checkpoint_every", every, MAX_STEPS)
        self._next_save = 0.0  # by perf_counter
        self._unsaved: Step | None = None
        self._pending: set[int] = set()  # signals that this rank has put off
        self._callers_handlers: dict[int, Handler] = {}
        self._solving = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Put off signals in the block, for `guard` or the block's end to act on. Collective."""
        before = {number: signal.getsignal(number) for number in _STOPS}
        self._callers_handlers = {
            number: handler
            for number, handler in before.items()
            if callable(handler) and handler not in _PLAIN_HANDLERS
        }
        heeded = [number for number in _STOPS if before[number] != signal.SIG_IGN]
        try:
            with handling(dict.fromkeys(heeded, self._note)):
                yield
        except Exception:  # which the caller may catch, so a signal must not end with it
            self._obey(list(self._pending))
            raise
        self._obey(self._agree(False)[1])

    def guard(
        self, steps: Iterator[Step], history: History, resumed: Step | None = None
    ) -> Iterator[Step]:
        """Yield the steps, and save them at intervals, at the end, on a failure and on a signal.

        If there is no step left to take, the step that the run `resumed` from is saved.
        """
        try:
            while step := self._solve_next(steps):
                yield step
                self._unsaved = step
                resumed = None
                due, signals = self._agree(self._is_due(step))
                if due or signals:
                    self._save(history)
                self._obey(signals)
        except PviError:
            with suppress(PviError):
                self._save(history)
            raise
        self._unsaved = self._unsaved or resumed
        self._save(history)

    def _solve_next(self, steps: Iterator[Step]) -> Step | None:
        earlier = interruption_behind(sys.exception())  # one that the caller is handling
        self._solving = True
        try:
            return next(steps, None)
        except Exception as error:
            if (interruption := interruption_behind(error)) is not earlier and interruption:
                raise interruption from None
            raise
        finally:
            self._solving = False

    def _note(self, number: int, frame: FrameType | None) -> None:
        """A lone rank need not finish a step that it will not save, nor after a second Ctrl-C."""
        impatient = number == signal.SIGINT and number in self._pending
        self._pending.add(number)
        if self._comm.size == 1 and (impatient or (self._solving and self.path is None)):
            self._obey([number], frame)

    def _is_due(self, step: Step) -> bool:
        return step.index % self.every == 0 if self.every else perf_counter() >= self._next_save

    def _agree(self, due: bool) -> tuple[bool, list[int]]:
        """Whether a checkpoint is due on any rank, and the signals that any has had. Collective."""
        flags = [due, *(number in self._pending for number in _STOPS)]
        due, *had = reduce(self._comm, flags, MPI.MAX)
        return bool(due), [number for number, flag in zip(_STOPS, had, strict=True) if flag]

    def _obey(self, signals: list[int], frame: FrameType | None = None) -> None:
        for number in signals:
            self._pending.discard(number)
            if handler := self._callers_handlers.get(number):
                handler(number, frame)
                if self.path is None:
                    continue
            if number == signal.SIGINT:
                raise KeyboardInterrupt("stopped on all ranks")
            raise SystemExit(exit_status(number))

    def _save(self, history: History) -> None:
        if self.path is None or self._unsaved is None:
            return
        began = perf_counter()
        checkpoint.save(self.path, self._unsaved.state, history.columns())
        self._unsaved = None
        ended = perf_counter()
        self._next_save = ended + max(_SHORTEST_INTERVAL, (ended - began) / _TIME_SHARE)
