"""Scalar quantities over time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.analysis.probes import Probes
from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.models.step import Statistics
from pvi_dolfinx.output.writing import append, csv_text, write_whole
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import on_root, reduce, total

_OF_BALANCE = ("stored", "liquid_measure", "imbalance")
_OF_STEPS = ("t", "dt", "integral", "contact_measure", "boundary_contact_measure", "reaction")


class History:
    """A row for each step, in memory and, as it comes, in CSV files. Collective."""

    def __init__(
        self,
        first: GradientStep,
        probes: npt.ArrayLike | None,
        paths: Sequence[Path],
        past: dict[str, Array],
        adaptive: bool = False,
    ) -> None:
        """`past` holds the columns of the run that this one resumes."""
        self._sizes = ("cells", "unknowns") if adaptive else ()
        self._paths = paths
        self._comm = first.method.mesh.comm
        self._method = first.method
        self._probes = None if probes is None else Probes(first, probes)
        self._faces = {
            name: chosen
            for name, chosen in _faces_by_column(first).items()
            if name == "flux" or total(self._comm, len(chosen))
        }
        points = [f"probe_{i + 1}" for i in range(len(self._probes.x) if self._probes else 0)]
        self.names = [
            "step",
            *_OF_STEPS,
            *self._faces,
            *(f"flux_{tag}" for tag in first.point_fluxes),
            *Statistics._fields,
            *self._sizes,
            *_OF_BALANCE,
            *points,
        ]
        missing = [math.nan] * len(past.get("step", ()))
        self.rows = list(zip(*(list(past.get(name, missing)) for name in self.names), strict=True))
        self._write(write_whole, [self.names, *self.rows])

    def add(self, step: GradientStep) -> None:
        """Record a step."""
        if step.method is not self._method:
            self._method = step.method
            self._probes = self._probes and Probes(step, self._probes.x)
            faces = _faces_by_column(step)
            self._faces = {name: faces[name] for name in self._faces}
        fluxes = reduce(
            self._comm, [step.face_fluxes[faces].sum() for faces in self._faces.values()]
        )
        fluxes[0] += sum(step.point_fluxes.values())
        probed = self._probes(step) if self._probes else ()
        scalars = (getattr(step, name) for name in _OF_STEPS)
        sizes = (step.method.mesh.cell_count, step.method.unknowns) if self._sizes else ()
        flows = *fluxes, *step.point_fluxes.values()
        balance = (getattr(step, name) for name in _OF_BALANCE)
        self.rows.append(
            (step.index, *scalars, *flows, *step.statistics, *sizes, *balance, *probed)
        )
        self._write(append, self.rows[-1:])

    def columns(self) -> dict[str, Array]:
        """The rows so far, as an array for each name."""
        return {name: np.array([row[i] for row in self.rows]) for i, name in enumerate(self.names)}

    def _write(self, how: Callable[[Path, str], None], rows: Sequence[Sequence[object]]) -> None:
        def write() -> None:
            for path in self._paths:
                how(path, csv_text(rows, "\r\n"))

        if self._paths:
            on_root(self._comm, write)


def _faces_by_column(step: GradientStep) -> dict[str, Array]:
    """Which of the step's faces count for the whole flux, and for that of each tag."""
    polytopes = step.method.mesh.polytopes
    faces = polytopes.cells.values[step.faces.cones]
    return {"flux": np.arange(len(faces))} | {
        f"flux_{g.name or g.number}": np.flatnonzero(np.isin(faces, g.members))
        for g in polytopes.face_groups
    }
