"""Convergence studies: methods × meshes, or methods × time steps."""

from __future__ import annotations

import functools
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from pvi_dolfinx.analysis import theory
from pvi_dolfinx.analysis.norms import contact_error, errors
from pvi_dolfinx.exceptions import InputError, PviError
from pvi_dolfinx.mesh.load import load_mesh, parse_family
from pvi_dolfinx.methods import P1, GradientDiscretisation, method_named
from pvi_dolfinx.output import drawing
from pvi_dolfinx.output.paths import PathLike, writable
from pvi_dolfinx.output.report import write_report
from pvi_dolfinx.output.tables import Table
from pvi_dolfinx.parallel import on_root
from pvi_dolfinx.problem.definition import ObstacleProblem
from pvi_dolfinx.runs.solve import Solution, solve
from pvi_dolfinx.stack import MPI

Row = dict[str, Any]
_RATED = ("l2", "h1", "l2_centres", "h1_centres", "contact")
_INDICATORS = ("S_D", "W_D", "I_D0", "e_DP", "obstacle_error", "max_l2", "l2_h1")


@dataclass(frozen=True)
class Study:
    """The results of `study`, the same on every rank.

    Attributes:
        title: What it is of.
        variable: "h" or "dt", which rates are taken against.
        reference: What errors are measured from.
        rows: A dictionary for each run. One that failed has only `method`, `mesh` and `failure`.
        failures: The errors of those that failed.
    """

    title: str
    variable: str
    reference: str
    rows: list[Row]
    failures: list[PviError]

    def table(self) -> Table:
        rated = [name + suffix for name in (*_RATED, *_INDICATORS) for suffix in ("", "_rate")]
        names = [
            "method",
            "mesh",
            "h",
            "steps",
            "unknowns",
            "iterations",
            "seconds",
            *rated,
            "C_D",
            "failure",
        ]
        return Table(
            [n for n in names if any(row.get(n) is not None for row in self.rows)], self.rows
        )

    def __str__(self) -> str:
        return f"{self.table().text()}\n{self._legend()}"

    def _legend(self) -> str:
        legend = f"Final errors are from {self.reference}; rates are in {self.variable}."
        if any("S_D" in row for row in self.rows):
            legend += " S_D minimises a sum of squares, so it is within √2 of the paper's."
        return legend

    def json(self) -> str:
        keys = ("title", "variable", "reference", "rows")
        return json.dumps({key: getattr(self, key) for key in keys}, indent=1)

    def save(self, folder: PathLike) -> None:
        """Write the tables, the plots and `report.html`. Call it on one rank."""
        folder = Path(folder)
        folder.mkdir(exist_ok=True)
        self.table().save(folder / "study")
        (folder / "study.json").write_text(self.json(), encoding="utf-8")
        sections: list[tuple[str, str | Table | Path]] = [
            ("Method", self._legend()),
            ("Results", self.table()),
        ]
        for key, name, label in (
            (self.variable, "convergence", self.variable),
            ("seconds", "cost", "seconds"),
        ):
            self._figure(key, label).savefig(folder / f"{name}.png")
            sections.append((f"Error against {label}", folder / f"{name}.png"))
        write_report(folder / "report.html", self.title, sections)

    def _figure(self, key: str, label: str) -> Any:
        figure, (panels,) = drawing.figure(1, 2)
        for axes, error, meaning in zip(panels, ("l2", "h1"), ("u", "∇u"), strict=True):
            for method in dict.fromkeys(row["method"] for row in self.rows):
                points = [
                    (r[key], r[error]) for r in self.rows if r["method"] == method and r.get(error)
                ]
                if points:
                    axes.loglog(*np.array(points).T, "o-", label=method.replace("$", r"\$"))
            axes.set(xlabel=label, ylabel=f"relative L² error of {meaning}")
            axes.grid(which="both", alpha=0.25)
            if axes.lines:
                axes.legend()
        return figure


def study(
    problem: ObstacleProblem,
    meshes: Sequence[Any],
    methods: Sequence[str | type[GradientDiscretisation]] = ("p1", "hmm"),
    *,
    steps: int | Sequence[int] | None = None,
    fit: bool = False,
    indicators: bool = False,
    out: PathLike | None = None,
    title: str = "Convergence study",
    comm: MPI.Comm = MPI.COMM_WORLD,
    callback: Callable[[Row], object] | None = None,
    **options: Any,
) -> Study:
    """Run every method on every mesh, or on one mesh with several numbers of steps. Collective.

    With no exact solution the reference is a finer run. For time steps it is the same method with
    four times the most steps. For meshes it is P1 on the last family with twice its N, or, if the
    last mesh is no family, on that mesh itself, whose rows then have no errors.

    Args:
        problem: The problem; families fill its `box`.
        meshes: Anything that `load_mesh` takes, from coarse to fine.
        methods: Names or classes.
        steps: The number of steps, or a list of them to refine time alone.
        fit: Map mesh files onto the problem's box.
        indicators: Add those of `theory.indicators`.
        out: A folder for `Study.save`.
        title: The heading of the report.
        comm: The ranks.
        callback: Called with each row as it is done.
        **options: Those of `march`, such as `dt="h^2"`.
    """
    meshes = list(meshes) if isinstance(meshes, list | tuple) else [meshes]
    classes = [
        m if isinstance(m, type) else method_named(m)
        for m in ([methods] if isinstance(methods, str) else methods)
    ]
    counts = list(steps) if isinstance(steps, Sequence) else [steps]
    if not meshes or not classes or not counts or min(len(meshes), len(counts)) > 1:
        raise InputError("a study takes methods with meshes, or with steps on one mesh. Vary one.")
    if out is not None:
        writable(comm, Path(out, "report.html"))
    runner = _Runner(
        problem, meshes, counts, {"box": problem.box, "fit": fit, "comm": comm}, options
    )
    result = Study(title, "dt" if len(counts) > 1 else "h", runner.describe_reference(), [], [])
    for method in classes:
        for level, source in enumerate(meshes):
            for count in counts:
                name = (
                    Path(source).name
                    if isinstance(source, str | os.PathLike)
                    else f"mesh {level + 1}"
                )
                row: Row = {"method": method.name, "mesh": name}
                try:
                    row |= runner.run(method, level, count, indicators)
                except PviError as error:
                    row["failure"] = str(error)
                    result.failures.append(error.with_traceback(None))
                result.rows.append(row)
                if callback:
                    callback(row)
        _add_rates(result.rows[-len(meshes) * len(counts) :], result.variable)
    if out is not None:
        on_root(comm, lambda: result.save(out))
    return result


class _Runner:
    """Runs levels, loading each mesh and computing each reference once."""

    def __init__(
        self,
        problem: ObstacleProblem,
        sources: list[Any],
        counts: list[Any],
        loading: Row,
        options: Row,
    ) -> None:
        self.problem, self.sources, self.counts, self.options = problem, sources, counts, options
        self._mesh = functools.cache(lambda level: load_mesh(sources[level], **loading))
        self._loading = loading
        self._references: dict[Any, Solution] = {}

    def describe_reference(self) -> str:
        if "exact" in self.problem.fields:
            return "the exact solution"
        if len(self.counts) > 1:
            return f"a run with {4 * max(self.counts)} steps"
        return f"P1 on {self._finer() or 'the last mesh'}"

    def _finer(self) -> str | None:
        family = parse_family(self.sources[-1])
        return family and f"{family[0]}:{2 * family[1]}"

    def run(
        self, method: type[GradientDiscretisation], level: int, steps: Any, indicators: bool
    ) -> Row:
        mesh, began = self._mesh(level), perf_counter()
        D = method(mesh)
        solution = solve(self.problem, D, steps=steps, **self.options)
        row = {
            "h": mesh.h,
            "dt": solution.t / solution.index,
            "steps": solution.index,
            "cells": mesh.cell_count,
            "unknowns": D.unknowns,
            "iterations": int(solution.history["linear_solves"].sum()),
            "seconds": mesh.comm.bcast(perf_counter() - began),
            "integral": solution.integral,
            "contact_measure": solution.contact_measure,
        }
        if "exact" in self.problem.fields:
            row |= errors(solution) | {"contact": contact_error(solution)}
        elif len(self.counts) > 1:
            fine = self._reference(method, D, 4 * max(self.counts))
            row |= errors(solution, fine) | {"contact": contact_error(solution, fine)}
        elif self._finer() or level < len(self.sources) - 1:
            fine = self._reference(None, None, steps)
            row |= errors(solution, fine.u) | {"contact": contact_error(solution, fine)}
        return row | (
            theory.indicators(self.problem, D, steps=steps, **self.options) if indicators else {}
        )

    def _reference(self, key: Any, D: GradientDiscretisation | None, steps: Any) -> Solution:
        if key not in self._references:
            finer = self._finer()
            D = D or P1(
                load_mesh(finer, **self._loading) if finer else self._mesh(len(self.sources) - 1)
            )
            self._references[key] = solve(self.problem, D, steps=steps, **self.options)
        return self._references[key]


def _add_rates(rows: list[Row], variable: str) -> None:
    for coarse, fine in pairwise(row for row in rows if "failure" not in row):
        ratio = coarse[variable] / fine[variable]
        for name in (*_RATED, *_INDICATORS):
            if coarse.get(name) and fine.get(name) and ratio != 1:
                fine[name + "_rate"] = math.log(coarse[name] / fine[name]) / math.log(ratio)
