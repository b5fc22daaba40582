"""The time loop run to its end, with output and checkpoints on the way."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.exceptions import PviError, count
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.output import checkpoint as checkpoints
from pvi_dolfinx.output.history import History
from pvi_dolfinx.output.paths import PathLike, writable
from pvi_dolfinx.output.series import SUFFIXES, TimeSeries
from pvi_dolfinx.parallel import reduce
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.scheme.clock import MAX_STEPS
from pvi_dolfinx.scheme.loop import march
from pvi_dolfinx.scheme.step import Step
from pvi_dolfinx.stack import MPI


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Step):
    """The last step, and what was kept of the others.

    Attributes:
        history: The columns of the CSV history: an entry for the initial value and for each step.
        snapshots: The steps at the `output_times`.
    """

    history: dict[str, Array]
    snapshots: list[Step]


def solve(
    problem: ObstacleProblem,
    method: GradientDiscretisation,
    *,
    output: PathLike | Sequence[PathLike] = (),
    output_every: int = 1,
    probes: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int | None = None,
    resume: PathLike | None = None,
    callback: Callable[[Step], object] | None = None,
    **options: Any,
) -> Solution:
    """Solve to the final time, or solve the steady problem. Collective.

    Args:
        problem: The problem.
        method: The discretisation, such as `HMM(mesh)`.
        output: Files to write as the run goes: those of `TimeSeries`, and `.csv` for the history.
        output_every: Write fields at every n-th step, and the last; `output_times` overrides it.
        probes: Points whose values go into the history.
        checkpoint: A file to save the run in: at intervals, at the end, on a failure, and on
            SIGTERM or Ctrl-C, after which SystemExit or KeyboardInterrupt is raised.
        checkpoint_every: The interval in steps. By default, what costs about 2% of the time.
        resume: A checkpoint to go on from.
        callback: Called with each step.
        **options: Those of `march`, such as `steps`.
    """
    comm, names = (
        method.mesh.comm,
        [output] if isinstance(output, str | os.PathLike) else output or (),
    )
    paths = [writable(comm, name, (*SUFFIXES, ".csv")) for name in names]
    every = count("output_every", output_every, MAX_STEPS)
    start, past = checkpoints.load(Path(resume), method) if resume else (None, {})
    wanted = options.get("output_times")
    wanted = problem.defaults.get("output_times") if wanted is None else wanted
    snapshots: list[Step] = []

    with ExitStack() as stack:
        steps = stack.enter_context(
            closing(march(problem, method, start=start, include_initial=True, **options))
        )
        step = next(steps)
        tables = [path for path in paths if path.suffix.lower() == ".csv"]
        probes = problem.defaults.get("probes", ()) if probes is None else probes
        keeper = _Keeper(
            checkpoint, checkpoint_every, method, history := History(method, probes, tables, past)
        )
        series = [
            stack.enter_context(TimeSeries(p, method, start=start))
            for p in paths
            if p not in tables
        ]
        written = step.index if start else -1

        def write(step: Step) -> int:
            for file in series if step.index > written else ():
                file.write(step)
            return step.index

        def record(step: Step) -> int:
            history.add(step)
            if wanted is not None and step.t in wanted:
                snapshots.append(step)
            due = step.index % every == 0 if wanted is None else step.t in wanted
            return write(step) if due else written

        if not start and (problem.final_time is not None or options.get("times") is not None):
            written = record(step)
        with keeper.listening():
            try:
                for step in steps:
                    written = record(step)
                    if callback:
                        callback(step)
                    keeper.after(step)
            except PviError:
                with suppress(PviError):
                    keeper.save(step)
                raise
            keeper.save(step)
        if wanted is None:
            write(step)
    last = {field.name: getattr(step, field.name) for field in fields(Step)}
    return Solution(**last, history=history.columns(), snapshots=snapshots)


class _Keeper:
    """Decides, alike on all ranks, when to write a checkpoint and when to stop."""

    def __init__(
        self, path: PathLike | None, every: int | None, D: GradientDiscretisation, history: History
    ) -> None:
        self.D, self.history = D, history
        self.path = None if path is None else writable(D.mesh.comm, path)
        self.every = None if every is None else count("checkpoint_every", every, MAX_STEPS)
        self._due, self._saved, self._signal = 0.0, 0, 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Put off SIGTERM and Ctrl-C until the step is done."""

        def note(number: int, _: object) -> None:
            self._signal = number

        able = self.path and threading.current_thread() is threading.main_thread()
        before = {
            s: signal.signal(s, note) for s in ((signal.SIGINT, signal.SIGTERM) if able else ())
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def after(self, step: Step) -> None:
        if self.path is None:
            return
        due = step.index % self.every == 0 if self.every else perf_counter() >= self._due
        due, stop = reduce(self.D.mesh.comm, [due, self._signal], MPI.MAX).astype(np.int64)
        if due or stop:
            self.save(step)
        if stop:
            message = f"stopped after step {step.index}, which is saved in {self.path}"
            raise (
                KeyboardInterrupt(message) if stop == signal.SIGINT else SystemExit(128 + int(stop))
            )

    def save(self, step: Step) -> None:
        if self.path is not None and step.index != self._saved:
            began = perf_counter()
            checkpoints.save(self.path, self.D, step.state, self.history.columns())
            self._saved, self._due = (
                step.index,
                perf_counter() + max(1, 50 * (perf_counter() - began)),
            )
