"""The runs of a study of one problem, and what their errors are measured from."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy.typing as npt

from pvi_dolfinx.analysis.answers import integrate
from pvi_dolfinx.analysis.norms import contact_error, errors
from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.mesh.load import doubled
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.statistics import statistics
from pvi_dolfinx.methods import P2, GradientDiscretisation
from pvi_dolfinx.output.reports import provenance
from pvi_dolfinx.output.reports.page import Section
from pvi_dolfinx.output.reports.tables import ReportTable
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs import theory
from pvi_dolfinx.runs.settings import mesh_of, resolve
from pvi_dolfinx.runs.solve import Solution, reported_estimate, solve
from pvi_dolfinx.runs.studies.results import Row
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.settings import Settings

Method = type[GradientDiscretisation]
_MORE_STEPS = 4  # A reference run has this many times the steps, and so a quarter of the error.
_TIGHTER = 4  # An adaptive reference has a tolerance that is smaller by this factor.
_OF_MESHES = ("fit", "grading", "cracks", "facet_tags")


class StudyLevel(NamedTuple):
    """One run of a method.

    Attributes:
        mesh: The index of its mesh, or of the first if it adapts.
        steps: The number of steps, if the study gives it.
        adapt: Its tolerance, if it adapts.
    """

    mesh: int
    steps: int | None
    adapt: float | None = None


@dataclass
class Runner:
    """Runs the levels of one problem, loading each mesh and computing each reference once.

    Attributes:
        tolerances: The tolerances of the adaptive runs.
        max_cells: The most cells that an adaptive run may make.
        compare: Whether a finer run stands in for a missing exact solution.
        higher_order: Whether a method of the study is as accurate as P2.
    """

    problem: ObstacleProblem
    sources: list[Any]
    counts: list[Any]
    tolerances: list[float]
    max_cells: int | None
    fit: bool
    comm: MPI.Comm
    options: Mapping[str, Any]
    probes: npt.ArrayLike | None
    integrals: Sequence[Any]
    indicators: bool
    compare: bool
    higher_order: bool
    _meshes: dict[int, Mesh] = field(default_factory=dict)
    _warm: set[Method] = field(default_factory=set)
    _references: dict[Hashable, Solution] = field(default_factory=dict)

    def series(self) -> list[list[StudyLevel]]:
        """Return the uniform levels, and the adaptive ones. A lone mesh only starts the latter."""
        uniform = [StudyLevel(*level) for level in product(range(len(self.sources)), self.counts)]
        adaptive = [StudyLevel(0, self.counts[0], tolerance) for tolerance in self.tolerances]
        return [uniform] * (len(uniform) > 1 or not adaptive) + [adaptive] * bool(adaptive)

    def reference(self) -> str:
        """Return a phrase that says what the errors are measured from."""
        if "exact" in self.problem.fields:
            return "the exact solution"
        if not self.compare:
            return ""
        if len(self.counts) > 1:
            return f"a run with {_MORE_STEPS * max(self.counts)} steps"
        return ", or for adaptive runs ".join(
            f"P2 adapted to {min(self.tolerances) / _TIGHTER:g}"
            if levels[0].adapt
            else f"P2 on {self.mesh_name(self._finest)}"
            for levels in self.series()
        )

    def origin(self, given: Mapping[str, Any], sweep: Mapping[str, Any]) -> list[Section]:
        """Return the report's sections that say how to repeat the study. Collective."""
        problem = provenance.of_problem(self.problem)
        problem |= provenance.listed({"define": {name: list(v) for name, v in sweep.items()}})
        of_file = {k: v for k, v in self.problem.defaults.items() if k not in ("mesh", "method")}
        remark = ["What depends on the parameter is stated for its last value."] if sweep else []
        meshes = [
            {"mesh": self.mesh_name(level), **statistics(mesh)}
            for level, mesh in sorted(self._meshes.items())
        ]
        columns = ("mesh", "dimension", "cells", "faces", "h", "regularity", "measure")
        return [
            ("Problem", [*remark, problem]),
            ("Settings of the study", [provenance.listed(given) or "None."]),
            (
                "Settings of the problem, which those override",
                [provenance.listed(of_file) or "None."],
            ),
            ("Meshes", [ReportTable(columns, meshes)]),
            ("Command and versions", [provenance.of_program(self.comm)]),
        ]

    def run(self, method: Method, level: StudyLevel) -> Row:
        """Run one method on one level, and return its row of results. Collective."""
        mesh = self._mesh(level.mesh)
        options = self._options(level)
        if method not in self._warm and sum(map(len, self.series())) > 1:
            # A method's first run imports and compiles, which would count as its coarsest's cost.
            self._warm.add(method)
            with warnings.catch_warnings(action="ignore"):
                solve(self.problem, method(mesh), **options)
        began = perf_counter()
        solution = solve(self.problem, method(mesh), probes=self.probes, **options)
        seconds = mesh.comm.bcast(perf_counter() - began)
        D = solution.method
        history = solution.history
        if level.adapt:
            mesh = D.mesh
        row = {
            "h": mesh.h,
            "dt": solution.t / solution.index,
            "steps": solution.index,
            "cells": mesh.cell_count,
            "unknowns": D.unknowns,
            "iterations": int(history["linear_solves"].sum()),
            "seconds": seconds,
            "integral": solution.integral,
            "contact_measure": solution.contact_measure,
        }
        row |= reported_estimate(solution)
        row |= {name: float(history[name][-1]) for name in history if name.startswith("probe_")}
        for i, formula in enumerate(self.integrals, start=1):
            row[f"integral_{i}"] = integrate(solution, formula)
        row |= self._errors(solution, level)
        if self.indicators and not level.adapt:
            row |= theory.indicators(self.problem, D, **options)
        return row

    def mesh_files(self) -> list[Path]:
        """Return the files that the meshes so far were read from."""
        return [file for mesh in self._meshes.values() for file in mesh.input_files]

    def spacing(self, row: Row) -> float:
        """Return N^(−1/d), which stands for the h of an adaptive mesh with N unknowns."""
        return row["unknowns"] ** (-1 / self._mesh(0).dim)

    def _options(self, level: StudyLevel) -> dict[str, Any]:
        """Return the options of a level's run. An adaptive run drops `dt` to choose its steps."""
        adaptive = {"adapt": level.adapt, "max_cells": self.max_cells, "dt": None}
        return {**self.options, "steps": level.steps, **(adaptive if level.adapt else {})}

    def _errors(self, solution: Solution, level: StudyLevel) -> Row:
        if "exact" in self.problem.fields:
            return errors(solution) | {"contact": contact_error(solution)}
        if len(self.counts) > 1:
            D: GradientDiscretisation = solution.method
            more = self._options(level._replace(steps=_MORE_STEPS * max(self.counts)))
            fine = self._solved(type(D), lambda: D, more)
            return errors(solution, fine) | {"contact": contact_error(solution, fine)}
        finer = self._finer(level) if self.compare else None
        if finer is None:
            return {}
        return errors(solution, finer.u) | {"contact": contact_error(solution, finer)}

    def _finer(self, level: StudyLevel) -> Solution | None:
        """Return P2's solution if it is more accurate than the level's, and otherwise None."""
        if level.adapt:
            tighter = self._options(level._replace(adapt=min(self.tolerances) / _TIGHTER))
            return self._solved("adaptive", lambda: P2(self._mesh(0)), tighter)
        if self.higher_order and level.mesh == self._finest:
            return None
        finest = self._mesh(self._finest)
        if finest.cell_count < self._mesh(level.mesh).cell_count + self.higher_order:
            warn(
                f"{self.mesh_name(level.mesh)} has no errors, since the reference, "
                f"{self.reference()}, is no finer. List the meshes from coarse to fine."
            )
            return None
        options = self._options(level)
        settings = resolve(self.problem, **options)
        if settings.dt is not None:  # Equal steps would hide the last level's error in time.
            h = self._mesh(len(self.sources) - 1).h
            options |= {"dt": None, "times": settings.levels(h / 2)}
        return self._solved("uniform", lambda: P2(finest), options)

    @property
    def _finest(self) -> int:
        """The level of the reference.

        P1 on a mesh twice as fine would cost as much as P2. But its gradient is only of first
        order and jumps at the centres of coarser cells, which makes the rates erratic.
        """
        return len(self.sources) - (0 if self.higher_order and doubled(self.sources[-1]) else 1)

    def mesh_name(self, level: int) -> str:
        source = [*self.sources, doubled(self.sources[-1])][level]
        return Path(source).name if isinstance(source, str | os.PathLike) else f"mesh {level + 1}"

    def _mesh(self, level: int) -> Mesh:
        """Return a level's mesh. The level after the last is the last family, doubled."""
        if level not in self._meshes:
            defaults = {**self.problem.defaults, **({"fit": True} if self.fit else {})}
            loading = Settings(end=None, **{k: defaults[k] for k in _OF_MESHES if k in defaults})
            source = [*self.sources, doubled(self.sources[-1])][level]
            self._meshes[level] = mesh_of(loading, self.problem.box, source, self.comm)
        return self._meshes[level]

    def _solved(
        self, key: Hashable, make: Callable[[], GradientDiscretisation], options: Mapping[str, Any]
    ) -> Solution:
        if key not in self._references:
            plain = {name: value for name, value in options.items() if name != "estimate"}
            self._references[key] = solve(self.problem, make(), **plain)
        return self._references[key]


def is_of_higher_order(method: Method) -> bool:
    _, degree = getattr(method, "element", (None, 1))
    return max(degree, getattr(method, "output_degree", 1)) > 1


def warn(message: str) -> None:
    warnings.warn(message, PviWarning, stacklevel=3)
