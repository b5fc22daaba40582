"""The tables and figures of section 4 of Alnashri, "A General Error Estimate for Parabolic
Variational Inequalities", with P1 beside HMM."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvi_dolfinx.analysis.fronts import free_boundary
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.load import load_mesh
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.methods import HMM, P1
from pvi_dolfinx.output.figures import scene
from pvi_dolfinx.output.paths import writable
from pvi_dolfinx.output.reports import provenance
from pvi_dolfinx.output.reports.page import Section, write_report
from pvi_dolfinx.output.reports.tables import ReportTable
from pvi_dolfinx.output.writing import save_figure
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.solve import Solution, solve
from pvi_dolfinx.runs.studies import paper_figures as figures
from pvi_dolfinx.runs.studies.results import Row
from pvi_dolfinx.runs.studies.study import study
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Our levels have about the paper's h; a fifth hexagonal one resolves the inner ring of Test 2.
# The files are those of the FVCA5 benchmark and of HArDCore.
GENERATED = {"hexagonal": (5, 9, 18, 35, 70), "triangular": (11, 16, 31, 94), "kershaw": (68,)}
FILES = {
    "hexagonal": ("hexa1_1", "hexa1_2", "hexa1_3", "hexa1_4"),
    "triangular": ("mesh1_2", "mesh1_3", "mesh1_4", "mesh1_5"),
    "kershaw": ("mesh4_1_4",),
}
# h, and the relative errors of u and of its gradient, as the paper prints them.
PRINTED = {
    "hexagonal": (
        "0.48 0.14586 0.22031",
        "0.26 0.06532 0.12743",
        "0.13 0.00939 0.06678",
        "0.07 0.00440 0.06108",
    ),
    "triangular": (
        "0.25 0.13997 0.25249",
        "0.18 0.05639 0.13138",
        "0.09 0.01116 0.06942",
        "0.03 0.00447 0.06161",
    ),
    "kershaw": ("? 0.017 0.019",),
}
_NOTE = (
    "Columns that start with 'paper' hold the paper's printed values; all others are computed "
    "here. The paper's error of u is smaller than any piecewise constant allows in L², so compare "
    "it with l2_centres. Its gradient error stalls at 0.061, while the scheme keeps converging. "
    "Surfaces of HMM join its cell values at the vertices."
)
# The iterations of Algorithm 1 that the paper reports for Test 2, by time step.
_PRINTED_ITERATIONS = {1: 11} | dict.fromkeys(range(4, 11), 2)
_PICTURED_LEVEL = 2  # the third mesh of a family, whose cells can still be seen
_FINEST = -1

Runs = dict[tuple[str, str], Solution]  # by family and method


class Reproduction:
    """Runs both tests and writes everything into a folder. Collective."""

    def __init__(self, folder: Path, files: Path | None, say: Callable[[str], object]) -> None:
        """Set up. `files` is the folder of the benchmark's meshes, and `say` reports progress."""
        self.folder = folder
        self.say = say
        self.fit = files is not None
        self.comm = MPI.COMM_WORLD
        self.circle = load_problem("oscillating-circle")
        self.tent = load_problem("tent")
        self.sections: list[Section] = [("Reading the tables", [_NOTE])]
        self.sources = self.comm.bcast(on_root(self.comm, lambda: _sources(files)))
        writable(self.comm, folder / "report.html")

    def run(self) -> dict[str, ReportTable]:
        """Write the report and all that it shows, and return the table of each test."""
        errors = self.errors()
        self.surfaces()
        tables = {"test1": errors, "test2": self.coincidence()}
        self.meshes()
        self.sections += [
            ("The problem of Test 1", [provenance.of_problem(self.circle)]),
            ("The problem of Test 2", [provenance.of_problem(self.tent)]),
            ("Command and versions", [provenance.of_program(self.comm)]),
        ]
        title = "A General Error Estimate for Parabolic Variational Inequalities: section 4 again"
        on_root(self.comm, lambda: write_report(self.folder / "report.html", title, self.sections))
        return tables

    def mesh(self, family: str, level: int) -> Mesh:
        """Return a level of the family, or its finest mesh if it has fewer levels."""
        sources = self.sources[family]
        return load_mesh(sources[min(level, len(sources) - 1)], self.circle.box, fit=self.fit)

    def errors(self) -> ReportTable:
        """Run Test 1, save its table and its plot, and return the table."""
        by_family: dict[str, list[Row]] = {}
        for family, sources in self.sources.items():
            self.say(f"Test 1 on {family} meshes")
            result = study(self.circle, sources, ("hmm", "p1"), dt="h^2", fit=self.fit)
            if result.failures:
                raise result.failures[0]
            for row, printed in zip(result.rows, PRINTED[family], strict=False):
                row |= dict(
                    zip(("paper h", "paper u", "paper grad u"), printed.split(), strict=True)
                )
            by_family[family] = result.rows
        rated = [
            name + end for name in ("l2", "h1", "l2_centres", "h1_centres") for end in ("", "_rate")
        ]
        columns = ["method", "mesh", "h", "steps", *rated, "paper h", "paper u", "paper grad u"]
        rows = [row for family in by_family.values() for row in family]
        table = ReportTable(columns, rows, keys=("method", "mesh"))
        self.table("test1", "Test 1: relative errors at T = 0.25, with dt = h²", table)
        refined = {name: by_family[name] for name in by_family if len(self.sources[name]) > 1}
        self.figure(
            "test1-convergence", "Test 1: convergence", lambda: figures.convergence(refined)
        )
        return table

    def surfaces(self) -> None:
        """Save the figure of Test 1's solution."""
        self.say("The surfaces of Test 1")
        scenes = self.scenes(self.runs(self.circle, _PICTURED_LEVEL, dt="h^2"))
        heading = "Test 1: the solution at T = 0.25"
        self.figure("test1-solution", heading, lambda: figures.surfaces(scenes))

    def coincidence(self) -> ReportTable:
        """Run Test 2 by the paper's Algorithm 1, save its figures, and return its table."""
        self.say("Test 2")
        runs = self.runs(self.tent, _FINEST, solver="monotone")
        scenes = self.scenes(runs)
        counts = {key: run.history["linear_solves"][1:] for key, run in runs.items()}
        rows: list[Row] = [
            {
                "method": method,
                "mesh": Path(self.sources[family][-1]).name,
                "contact_measure": f"{run.contact_measure:.4f}",
                "integral": f"{run.integral:.5f}",
                "highest free y": f"{free_boundary(run)[..., 1].max():.3f}",
                "iterations": " ".join(map(str, counts[family, method])),
            }
            for (family, method), run in runs.items()
        ]
        rows.append(
            {
                "method": "the paper's",
                "highest free y": "about 0.6",
                "iterations": "11 at step 1, 2 from step 4",
            }
        )
        table = ReportTable(list(rows[0]), rows, keys=("method", "mesh"))
        self.table("test2", "Test 2: 10 steps to T = 0.1", table)
        for name, heading, draw in (
            ("solution", "the solution at T = 0.1", lambda: figures.surfaces(scenes)),
            ("gap", "u − ψ, where it is positive", lambda: figures.gaps(scenes)),
            (
                "coincidence",
                "the coincidence set and the free boundary",
                lambda: figures.contact_sets(scenes),
            ),
            (
                "iterations",
                "iterations of Algorithm 1",
                lambda: figures.iterations(counts, _PRINTED_ITERATIONS),
            ),
        ):
            self.figure(f"test2-{name}", f"Test 2: {heading}", draw)
        return table

    def meshes(self) -> None:
        """Save the figures of the meshes."""
        self.say("The meshes")

        def row(families: Iterable[str], level: int) -> dict[str, scene.Scene]:
            seen = {family: scene.of_mesh(self.mesh(family, level)) for family in families}
            return {family: cells for family, cells in seen.items() if cells}

        pairs = [row(("hexagonal", "triangular"), level) for level in (0, 1)]
        kershaw = [row(["kershaw"], 0)]
        self.figure("meshes", "The first two meshes of each family", lambda: figures.meshes(pairs))
        self.figure("mesh-kershaw", "The Kershaw mesh", lambda: figures.meshes(kershaw))

    def runs(self, problem: ObstacleProblem, level: int, **options: Any) -> Runs:
        """Solve by both methods on one level of each family."""
        return {
            (family, method.name): solve(problem, method(self.mesh(family, level)), **options)
            for method in (HMM, P1)
            for family in self.sources
        }

    def scenes(self, runs: Runs) -> figures.Scenes:
        """Return a row of scenes for each method, on rank 0."""
        rows: dict[str, dict[str, scene.Scene]] = {}
        for (family, method), run in runs.items():
            if seen := scene.of_step(run):
                rows.setdefault(method, {})[family] = seen
        return list(rows.values())

    def figure(self, name: str, heading: str, draw: Callable[[], Figure]) -> None:
        """Have rank 0 draw NAME.png, and add it to the report."""
        on_root(self.comm, lambda: save_figure(draw(), self.folder / f"{name}.png"))
        self.sections.append((heading, [self.folder / f"{name}.png"]))

    def table(self, name: str, heading: str, table: ReportTable) -> None:
        """Save a table, and add it to the report."""
        on_root(self.comm, lambda: table.save(self.folder / name))
        self.sections.append((heading, [table]))


def _sources(folder: Path | None) -> dict[str, list[str]]:
    """Return each family's meshes: the benchmark's files under `folder`, or else our own."""
    if folder is None:
        return {family: [f"{family}:{n}" for n in sizes] for family, sizes in GENERATED.items()}

    def find(stem: str) -> str:
        for path in sorted(folder.rglob(f"{stem}.typ[12]"), reverse=True):
            return str(path)
        raise InputError(
            f"--meshes: there is no {stem}.typ2 in {folder}. Give the benchmark's folder."
        )

    return {family: [find(stem) for stem in stems] for family, stems in FILES.items()}
