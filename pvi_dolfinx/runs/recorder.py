"""Which steps go into which files."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import ExitStack

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output.history import History
from pvi_dolfinx.output.paths import PathLike, check_apart, input_files, writable
from pvi_dolfinx.output.series import SUFFIXES, TimeSeries
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array


def check_files(
    comm: MPI.Comm, outputs: Sequence[PathLike], inputs: Sequence[PathLike], settings: Settings
) -> None:
    """Refuse a run that would overwrite an input. Only its checkpoint may replace `resume`."""
    check_apart(comm, [*outputs, *filter(None, [settings.checkpoint])], inputs)
    if settings.resume:
        check_apart(comm, outputs, [settings.resume])


class Recorder:
    """The history takes all steps; series take those at `times`, or every n-th and the last."""

    def __init__(
        self, first: Step, settings: Settings, start: State | None, past: dict[str, Array]
    ) -> None:
        """`start` and `past` are the state and the history that the run resumes from."""
        D, output = first.method, settings.output
        names = output if isinstance(output, list | tuple) else [output] if output else []
        check_files(D.layout.comm, names, input_files(first), settings)
        paths = [writable(D.layout.comm, name, (*SUFFIXES, ".csv")) for name in names]
        tables = [path for path in paths if path.suffix.lower() == ".csv"]
        self._every = settings.output_every
        self._times = settings.output_times
        self.history = History(first, settings.probes, tables, past, bool(settings.adapt))
        self.snapshots: list[Step] = []
        self._series = [TimeSeries(path, D, start=start) for path in paths if path not in tables]
        self._unwritten: Step | None = None

    def add(self, step: Step) -> None:
        self.history.add(step)
        self._add_fields(step)

    def finish(self, last: Step, is_recorded: bool) -> None:
        """End a run that has succeeded. If it was finished when it resumed, write its last step."""
        if not is_recorded:
            self._add_fields(last)
        if self._times is not None and not self.snapshots:
            for series in self._series:
                message = f"{series.path} is not written: this run met none of the output_times."
                warnings.warn(f"{message} Add {last.t:g} to them.", PviWarning, stacklevel=4)

    def _add_fields(self, step: Step) -> None:
        if self._times is None:
            self._unwritten = step
            if step.index % self._every == 0:
                self._write(step)
        elif step.t in self._times:
            self.snapshots.append(step)
            self._write(step)

    def _write(self, step: Step) -> None:
        self._unwritten = None
        for series in self._series:
            series.write(step)

    def close(self) -> None:
        """Finish every series, even if another one cannot be written."""
        with ExitStack() as stack:
            for series in self._series:
                stack.enter_context(series)
            if self._unwritten is not None:
                self._write(self._unwritten)
