"""Scalar quantities over time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.analysis.probes import probes_of
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.models.gradient.step import GradientStep, gradient_step
from pvi_dolfinx.models.step import Statistics, Step
from pvi_dolfinx.output.writing import append, csv_text, write_whole
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import on_root, reduce, total

_OF_BALANCE = ("stored", "liquid_measure", "imbalance")
_OF_STEPS = ("t", "dt", "integral", "contact_measure", "boundary_contact_measure", "reaction")


class History:
    """A row for each step, in memory and, as it comes, in CSV files. Collective."""

    def __init__(
        self,
        first: Step,
        probes: npt.ArrayLike | None,
        paths: Sequence[Path],
        past: dict[str, Array],
        adaptive: bool = False,
    ) -> None:
        """`past` holds the columns of the run that this one resumes."""
        self._sizes = ("cells", "unknowns") if adaptive else ()
        self._balance = _OF_BALANCE if isinstance(first, GradientStep) else ()
        self._paths = paths
        self._comm = first.method.layout.comm
        self._method = first.method
        self._probes = None if probes is None else probes_of(first, probes)
        faces = _faces_by_column(first) if isinstance(first, GradientStep) else {}
        self._faces = {
            name: chosen
            for name, chosen in faces.items()
            if name == "flux" or total(self._comm, len(chosen))
        }
        shape = self._probes(first).shape if self._probes else (0,)
        points = ["_".join(map(str, ("probe", i + 1, *entry))) for i, *entry in np.ndindex(shape)]
        self.names = [
            "step",
            *_OF_STEPS,
            *self._fluxes(first),
            *Statistics._fields,
            *self._sizes,
            *self._balance,
            *points,
        ]
        missing = [math.nan] * len(past.get("step", ()))
        self.rows = list(zip(*(list(past.get(name, missing)) for name in self.names), strict=True))
        self._write(write_whole, [self.names, *self.rows])

    def add(self, step: Step) -> None:
        """Record a step."""
        if step.method is not self._method:
            self._method = step.method
            self._probes = self._probes and probes_of(step, self._probes.x)
            faces = _faces_by_column(gradient_step(step, "adapt"))
            self._faces = {name: faces[name] for name in self._faces}
        probed = self._probes(step).ravel() if self._probes else ()
        scalars = (getattr(step, name) for name in _OF_STEPS)
        sizes = (step.method.mesh.cell_count, step.method.unknowns) if self._sizes else ()
        flows = self._fluxes(step).values()
        balance = (getattr(step, name) for name in self._balance)
        self.rows.append(
            (step.index, *scalars, *flows, *step.statistics, *sizes, *balance, *probed)
        )
        self._write(append, self.rows[-1:])

    def columns(self) -> dict[str, Array]:
        """The rows so far, as an array for each name."""
        return {name: np.array([row[i] for row in self.rows]) for i, name in enumerate(self.names)}

    def _fluxes(self, step: Step) -> dict[str, float]:
        """Return the whole inflow, and that through each tag, by the names of their columns."""
        if isinstance(step, FormStep):
            return {"flux": step.inflow}
        step = gradient_step(step, "flux")
        sums = reduce(self._comm, [step.face_fluxes[faces].sum() for faces in self._faces.values()])
        sums[0] += sum(step.point_fluxes.values())
        at_points = {f"flux_{tag}": flux for tag, flux in step.point_fluxes.items()}
        return dict(zip(self._faces, sums.tolist(), strict=True)) | at_points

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
