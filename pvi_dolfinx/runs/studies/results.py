"""The rows of a study, as a table, plots and a report."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvi_dolfinx.exceptions import PviError
from pvi_dolfinx.output.paths import PathLike, check_apart
from pvi_dolfinx.output.reports.page import Section, write_report
from pvi_dolfinx.output.reports.tables import ReportTable, heading
from pvi_dolfinx.output.writing import save_figure, write_whole, writing
from pvi_dolfinx.runs.studies.figures import error_figure, sweep_figure
from pvi_dolfinx.stack import MPI

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
_ERRORS = ("l2", "h1", "l2_centres", "h1_centres", "contact")
_RATED = (*_ERRORS, "estimate", "S_D", "W_D", "I_D0", "e_DP", "obstacle_error", "max_l2", "l2_h1")
_LEVEL = ("method", "mesh", "adapt", "h", "steps", "unknowns", "iterations", "seconds")
_OF_SWEEPS = ("integral", "contact_measure")
_OTHERS = ("dt", "cells", "max_nodal", "C_D", "guaranteed", "failure")
_FIGURES = ("sweep", "convergence", "unknowns", "cost")
_LEAST_GROWTH = 1.5  # If an adaptive mesh grows by less, its rate would divide by almost zero.
_MEANINGS = {
    "adapt": "the tolerance of an adaptive run, whose h and unknowns are those of its last mesh",
    "h": "the largest diameter of a cell",
    "iterations": "linear systems solved, in all steps",
    "seconds": "wall time of the solve, with assembly but without making the mesh",
    "l2": "relative, in L², of the method's own reconstruction Π_D u",
    "h1": "relative, in L², of its gradient ∇_D u",
    "l2_centres": "the relative error of u, sampled at the centres of cells",
    "h1_centres": "the same for the mean of ∇_D u over each cell",
    "contact": "the measure of its symmetric difference from the reference's",
    "estimate": "of the relative energy error of ∇_D u; in time, over the whole run",
}


@dataclass(frozen=True)
class Study:
    """The results of `study`, the same on every rank.

    Attributes:
        title: The heading of the report.
        variable: "h" or "dt", which rates are taken against.
        reference: What errors are measured from; empty if they are not measured.
        rows: A dictionary for each run. One that failed has `failure` in place of its results.
        failures: The exceptions of the runs that failed.
        parameter: In a sweep, the key of the rows that holds the parameter's value.
        origin: What the report says of the problem, the meshes and the program.
        input_files: The files of the problem and the meshes, which `save` does not overwrite.
    """

    title: str
    variable: str
    reference: str
    rows: list[Row]
    failures: list[PviError]
    parameter: str | None = None
    origin: Sequence[Section] = field(default=(), repr=False)
    input_files: Sequence[Path] = field(default=(), repr=False)

    def table(self) -> ReportTable:
        """Return the table of the columns that have at least one entry."""
        names = [
            *filter(None, [self.parameter]),
            *_LEVEL,
            *(_OF_SWEEPS if self.parameter else ()),
            *self._answers(),
            *(name + suffix for name in _RATED for suffix in ("", "_rate")),
            "C_D",
            "failure",
        ]
        filled = [name for name in names if any(row.get(name) is not None for row in self.rows)]
        level = "steps" if self.variable == "dt" else "mesh"
        return ReportTable(
            filled, self.rows, [*filter(None, [self.parameter]), "method", level, "adapt"]
        )

    def __str__(self) -> str:
        return f"{self.table().text()}\n{self._legend()}"

    def json(self) -> str:
        """Return the study as JSON. A failure appears only as the message in its row."""
        keys = ("title", "variable", "reference", "parameter", "rows")
        return json.dumps({key: getattr(self, key) for key in keys}, indent=1)

    def save(self, folder: PathLike) -> None:
        """Write the tables, the plots and `report.html`. Call it on one rank."""
        folder = Path(folder)
        check_apart(MPI.COMM_SELF, saved_files(folder), self.input_files)
        with writing(folder):
            folder.mkdir(exist_ok=True)
        self.table().save(folder / "study")
        write_whole(folder / "study.json", self.json())
        table = self.table()
        meanings = [f"{heading(n)[0]}: {_MEANINGS[n]}" for n in table.columns if n in _MEANINGS]
        sections: list[Section] = [("Results", [self._legend(), table])]
        for name, (caption, figure) in self._figures().items():
            save_figure(figure, folder / f"{name}.png")
            save_figure(figure, folder / f"{name}.pdf")
            sections.append((caption, [folder / f"{name}.png"]))
        sections.append(("Columns", [meanings]))
        write_report(folder / "report.html", self.title, [*sections, *self.origin])

    def _figures(self) -> dict[str, tuple[str, Figure]]:
        """Return each figure with its caption, by the name of its file."""
        figures = {}
        if self.parameter:
            figure = sweep_figure(self.rows, self.parameter, [*self._answers(), *_OF_SWEEPS])
            figures["sweep"] = f"Answers against {self.parameter}", figure
        if self.reference:
            uniform = [row for row in self.rows if "adapt" not in row]
            for name, key, rows in (
                ("convergence", self.variable, uniform),
                ("unknowns", "unknowns", self.rows if len(uniform) < len(self.rows) else []),
                ("cost", "seconds", self.rows),
            ):
                if rows:
                    figures[name] = f"Error against {key}", error_figure(rows, key, self.parameter)
        return figures

    def _answers(self) -> list[str]:
        keys = dict.fromkeys(key for row in self.rows for key in row)
        return [key for key in keys if key.startswith(("probe_", "integral_"))]

    def _legend(self) -> str:
        legend = f"Final errors are from {self.reference}; rates are in {self.variable}."
        if not self.reference:
            legend = "Errors are not measured: that takes an exact solution, or several levels."
        elif any("adapt" in row for row in self.rows):
            legend += " Those of adaptive runs are in N^(−1/d), for N unknowns in d dimensions."
        doubted = dict.fromkeys(r["method"] for r in self.rows if r.get("guaranteed") is False)
        if doubted:
            legend += f" The estimate is not a guaranteed bound for {', '.join(doubted)}."
        if any("S_D" in row for row in self.rows):
            legend += " S_D minimises a sum of squares, so it is within √2 of the paper's."
        return legend


def saved_files(folder: PathLike) -> list[Path]:
    """Return every file that `Study.save` may write."""
    tables = [f"study.{kind}" for kind in ("csv", "md", "tex", "json")]
    figures = [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]
    return [Path(folder, name) for name in ("report.html", *tables, *figures)]


def column_for(parameter: str) -> str:
    """Return the parameter's column: its name, prefixed if rows have such a key already."""
    taken = parameter.removesuffix("_rate") in (*_LEVEL, *_RATED, *_OF_SWEEPS, *_OTHERS)
    clashes = taken or parameter.startswith(("probe_", "integral_"))
    return f"define.{parameter}" if clashes else parameter


def add_rates(rows: list[Row], size: Callable[[Row], float]) -> None:
    """Give each row the rate log(e₀/e₁) / log(h₀/h₁), where 0 is the row before and 1 itself.

    `size` gives the h of a row.
    """
    for coarse, fine in pairwise(row for row in rows if "failure" not in row):
        barely = "adapt" in fine and fine["unknowns"] < _LEAST_GROWTH * coarse["unknowns"]
        if size(coarse) != size(fine) and not barely:
            refinement = math.log(size(coarse) / size(fine))
            for name in _RATED:
                if coarse.get(name) and fine.get(name):
                    fine[name + "_rate"] = math.log(coarse[name] / fine[name]) / refinement
