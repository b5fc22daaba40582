"""Each case beside its baselines, in one run: `make bench`, or `make bench CASES="p1 cold"`.

The answers must agree. Timings want an otherwise idle machine, so each case ends with the share of
its time that a virtual machine's host gave to others. With `--record` among the cases, their rows
replace those in docs/performance.md.
"""

import math
import os
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

os.environ.setdefault("OMP_NUM_THREADS", "1")

import baselines
import numpy as np
from accuracy import accuracy
from adaptive import ball, circle, corner
from baselines import Steps
from estimate import estimate, sharpness
from freezing import freezing
from nonlinear import ice, nonlinear
from problems import CIRCLE, SPHERE
from scaling import ranks, scaling
from timing import AGREEMENT, ROWS, Timing, best_of, race, report
from transport import transport
from ufl_forms import forms
from users import hard, higher, monotone, setup, wind

import pvi_dolfinx as pvi

HERE = Path(__file__).parent
MUMPS = ["MUMPS"]
ICC = ["CG/ICC 1e-2", "CG/ICC 1e-3"]
ICC_OR_GAMG = ["CG/ICC 1e-2", "CG/GAMG 1e-2"]


@dataclass
class Comparison:
    """Our time for `count` steps of a problem, and its baselines' beside it."""

    title: str
    problem: pvi.ObstacleProblem
    D: pvi.GradientDiscretisation
    dt: str | None
    count: int

    def __post_init__(self) -> None:
        self.ours = best_of(self.steps, self.count)
        report(self.title, f"ours, {self.D.unknowns} unknowns", str(self.ours))

    def steps(self, predictor: bool = True) -> Steps:
        for step in pvi.march(self.problem, self.D, dt=self.dt, predictor=predictor):
            yield step.values, step.statistics.linear_solves

    def against(self, label: str, variants: Mapping[str, Callable[[], Steps]]) -> Timing:
        """Report the quickest variant, as a multiple of our time."""
        name, theirs = race(variants, self.count)
        difference = abs(theirs.u - self.ours.u).max()
        assert difference < AGREEMENT * abs(self.ours.u).max(), f"{self.title}: {name} disagrees"
        report("", f"{label}: {name}", f"{theirs}: {theirs.seconds / self.ours.seconds:.3g}×")
        return theirs

    def against_plain(self, linear_solvers: Sequence[str]) -> None:
        baseline = partial(baselines.plain, self.problem, self.D, self.dt)
        self.against("plain SNES", either_guess(baseline, linear_solvers))

    def without_predictor(self) -> None:
        self.against("ours", {"predictor=False": partial(self.steps, predictor=False)})

    def against_heat(self) -> None:
        """The same steps with no obstacle: ours, and by a factorisation that is made once."""
        heat = replace(
            self, title="  with no obstacle", problem=replace(self.problem, obstacle=None)
        )
        baseline = partial(baselines.factor_once, heat.problem, self.D, self.dt)
        variants = {name: partial(baseline, name) for name in ("MUMPS", "Cholesky")}
        factored = heat.against("factored once", variants)
        ratios = [self.ours.seconds / other.seconds for other in (heat.ours, factored)]
        report("", "with the obstacle, over these two", "{:.2f}× and {:.2f}×".format(*ratios))


def either_guess(
    baseline: Callable[[str, bool], Steps], linear_solvers: Sequence[str]
) -> dict[str, Callable[[], Steps]]:
    """A baseline with each linear solver, from the last level and from our first guess."""
    return {
        f"{linear}, {guess}": partial(baseline, linear, guess == "extrapolated")
        for linear in linear_solvers
        for guess in ("last level", "extrapolated")
    }


def p1() -> None:
    D = pvi.P1(pvi.load_mesh("triangular:256", CIRCLE.box))
    case = Comparison("P1, triangular:256, dt = h²", CIRCLE, D, dt="h^2", count=24)
    script = partial(baselines.nonlinear_problem, D, D.mesh.h**2)
    for linear_solvers in (MUMPS, ICC):
        case.against("NonlinearProblem", either_guess(script, linear_solvers))
        case.against_plain(linear_solvers)
    case.without_predictor()
    case.against_heat()


def hmm_on(file: str, family: str, count: int) -> None:
    """On the benchmark's file if $PVI_MESHES holds it, else on our family at that size."""
    found = sorted(Path(os.environ.get("PVI_MESHES", HERE)).rglob(f"{file}.typ2"))
    D = pvi.HMM(pvi.load_mesh(found[0] if found else family, CIRCLE.box, fit=True))
    title = f"HMM, {file if found else family}, dt = h²"
    case = Comparison(title, CIRCLE, D, dt="h^2", count=count)
    case.against_plain(MUMPS)
    case.against_plain(ICC)
    case.without_predictor()
    case.against_heat()


def hmm() -> None:
    hmm_on("mesh1_5", "triangular:85", count=30)
    hmm_on("hexa1_4", "hexagonal:75", count=30)


def kershaw() -> None:
    hmm_on("mesh4_1_6", "kershaw:102", count=20)


def cold() -> None:
    """Without grid sequencing the baseline takes some ninety solves, and a minute."""
    ball = pvi.load_problem("ball")
    D = pvi.P1(pvi.load_mesh("triangular:724", ball.box))
    case = Comparison("P1, ball, triangular:724", ball, D, dt=None, count=1)
    variants = {name: partial(baselines.sequenced, ball, D, name) for name in ICC_OR_GAMG}
    case.against("grid sequencing", variants)
    case.against("plain SNES", {ICC[0]: partial(baselines.plain, ball, D, None, ICC[0])})


def long_steps(
    problem: pvi.ObstacleProblem, method: type[pvi.GradientDiscretisation], mesh: str
) -> None:
    """Up to 8 steps of dt = h. MUMPS is left out for its cost, and in 3D so is GAMG."""
    D = method(pvi.load_mesh(mesh, problem.box))
    title = f"{D.name.upper()}, {D.mesh.dim}D {mesh}, dt = h"
    case = Comparison(
        title, problem, D, dt="h", count=min(8, math.ceil(problem.final_time / D.mesh.h))
    )
    case.against_plain(ICC_OR_GAMG if D.mesh.dim == 2 else ICC[:1])


def large() -> None:
    long_steps(CIRCLE, pvi.P1, "triangular:256")
    long_steps(CIRCLE, pvi.HMM, "hexagonal:160")


def large3d() -> None:
    long_steps(SPHERE, pvi.P1, "triangular:64")
    long_steps(SPHERE, pvi.HMM, "cartesian:40")


def start() -> None:
    """The first run warms the caches: Python's bytecode too, which an environment may turn off."""
    with TemporaryDirectory() as cache:
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        for command in ("solve tent", "--help"):
            best = np.inf
            for _ in range(5):
                began = perf_counter()
                subprocess.run(["pvi", *command.split()], capture_output=True, check=True, env=env)
                best = min(best, perf_counter() - began)
            report(f"pvi {command}", "", f"{best:.2f} s of wall time")


def options() -> None:
    if not find_spec("QuantLib"):
        report("options", "QuantLib is not installed", "")
        return
    import option_prices

    option_prices.put()
    option_prices.heston()


def search() -> None:
    """The invariants of random problems, on seeds beyond the tests'. PVI_SEEDS chooses others."""
    seeds = os.environ.get("PVI_SEEDS", "100:400")
    command = [sys.executable, "-m", "pytest", "-q", "tests/models/test_invariants.py"]
    env = os.environ | {"PVI_SEEDS": seeds}
    run = subprocess.run(command, cwd=HERE.parent, env=env, capture_output=True, text=True)
    *lines, summary = run.stdout.splitlines() or [run.stderr]
    report("random problems", f"every invariant, seeds {seeds}", summary)
    for failure in (line for line in lines if line.startswith("FAILED")):
        report("", "broken", failure.split("::")[1].split()[0])


def ticks() -> np.ndarray:
    """The processor time that the host has withheld so far, and all that was asked of it."""
    user, nice, system, _, _, irq, softirq, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return np.array([stolen, user + nice + system + irq + softirq + stolen])


PAPER = (p1, hmm, kershaw, cold, large, large3d, ranks, scaling, start)
USERS = (options, hard, wind, transport, monotone, setup, higher, nonlinear, ice, freezing, forms)
ADAPTIVE = (corner, ball, circle)
ERRORS = (search, accuracy, estimate, sharpness)
CASES = {case.__name__: case for case in (*PAPER, *USERS, *ADAPTIVE, *ERRORS)}


def record(name: str) -> None:
    """Put the rows of a case between its two marks in the manual."""
    page = HERE.parent / "docs/performance.md"
    before, start, rest = page.read_text().partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition(f"<!-- end of {name} -->")
    if not end:
        sys.exit(f"{page} has no marks for the case {name}.")
    lines = (f"| {' | '.join(row)} |\n" for row in [("Case", "Run", "Result"), ["---"] * 3, *ROWS])
    page.write_text(f"{before}{start}\n{''.join(lines)}\n{end}{after}")


if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word != "--record"] or CASES:
        ROWS.clear()
        before = ticks()
        CASES[name]()
        if "--record" in sys.argv:
            record(name)
        stolen, asked = ticks() - before
        report("", "withheld by the host", f"{stolen / max(asked, 1):.1%}")
