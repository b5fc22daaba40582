"""Problems that are harder than the paper's, each as a multiple of an easy one on the same mesh.

Times are of whole solves, with assembly but without the mesh. Every step's solution is checked in
the time loop, outside the solver; where two solvers meet, their answers must agree too.
"""

from dataclasses import replace
from functools import partial
from itertools import islice
from time import process_time

import numpy as np
from problems import CIRCLE
from timing import AGREEMENT, report, seconds_of

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS, forms
from pvi_dolfinx.problem.data.field import Field

CONE = "max(0, 0.5 - sqrt(x^2 + y^2))"
EASY = pvi.ObstacleProblem(
    box=[[-1, -1], [1, 1]],
    source="-1 + 12*exp(-8*((x - 0.5)^2 + y^2))",
    obstacle=CONE,
    initial=CONE,
    final_time=0.1,
)
_TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
HARD = {
    "jumps": {"diffusion": "where(sin(4*pi*x)*sin(4*pi*y) > 0, 100, 0.01)"},
    "anisotropy": {"diffusion": _TURN @ np.diag([1, 1e-3]) @ _TURN.T},
    "wind": {"diffusion": 0.01, "velocity": ["-8*y", "8*x"]},
    "Λ(t)": {"diffusion": "1 + 0.5*x*sin(20*t)"},
}
MESHES = {  # about 7e4 unknowns
    "p1": ("hexagonal:140", "unstructured:245", "voronoi:150", "kershaw:186"),
    "hmm": ("hexagonal:120", "unstructured:110", "voronoi:132", "kershaw:152"),
}
POLLUTANT = pvi.ObstacleProblem(  # after Bueler and Farrell (2024)
    box=[[-1] * 3, [1] * 3],
    diffusion=0.1,
    velocity=["7 + 5*y", "-5*x", "2*z"],
    source="30*(max(a, b) > 0) - 4*(x > 0)*(1 - cos(6*pi*x))",
    obstacle=0,
    upper_obstacle=1,
    boundary=[pvi.Boundary("left", dirichlet=0), pvi.Boundary("x > -1", flux=0)],
    define={
        "a": "1/9 - (x + 0.5)^2 - (y - 0.5)^2 - (z - 0.5)^2",
        "b": "1/25 - (x + 0.5)^2 - (y + 0.5)^2 - (z + 0.2)^2",
    },
)


def discretise(method: str, mesh: str, problem: pvi.ObstacleProblem) -> pvi.GradientDiscretisation:
    return METHODS[method](pvi.load_mesh(mesh, problem.box))


def solve(
    problem: pvi.ObstacleProblem, D: pvi.GradientDiscretisation, **options: object
) -> pvi.Step:
    *steps, last = pvi.march(problem, D, **options)
    assert max(step.statistics.kkt for step in (*steps, last)) < 1e-9
    return last


def hard() -> None:
    """Ten steps of 0.01. There are forty runs, so each is made once."""
    for method, meshes in MESHES.items():
        for mesh in meshes:
            D = discretise(method, mesh, EASY)
            problems = [EASY, *(replace(EASY, **data) for data in HARD.values())]
            easy, *others = seconds_of(*(partial(solve, p, D, steps=10) for p in problems), turns=1)
            ratios = (f"{name} {s / easy:.1f}×" for name, s in zip(HARD, others, strict=True))
            report(f"{method.upper()}, {mesh}", f"Λ = 1: {easy:.2f} s", ", ".join(ratios))


def wind() -> None:
    still = replace(POLLUTANT, velocity=None)
    for method, mesh in (("p1", "triangular:32"), ("hmm", "cartesian:24")):
        D = discretise(method, mesh, POLLUTANT)
        without, with_wind = seconds_of(partial(solve, still, D), partial(solve, POLLUTANT, D))
        title = f"pollutant, {method.upper()}, {mesh}"
        report(title, f"no wind: {without:.2f} s", f"wind {with_wind / without:.1f}×")


def monotone() -> None:
    for method, meshes in MESHES.items():
        D = discretise(method, meshes[0], EASY)
        short = replace(CIRCLE, final_time=50 * D.mesh.h**2)
        for label, problem, steps in (("dt = 0.01", EASY, 10), ("Test 1, dt = h²", short, 50)):
            runs = [partial(solve, problem, D, steps=steps, solver=s) for s in ("snes", "monotone")]
            u, v = (run().values for run in runs)
            assert abs(u - v).max() < AGREEMENT * abs(u).max(), "the solvers disagree"
            default, slow = seconds_of(*runs)
            title = f"{method.upper()}, {meshes[0]}"
            report(title, f"{label}, snes: {default:.2f} s", f"monotone {slow / default:.1f}×")


def step_times(method: str, mesh: str) -> tuple[pvi.GradientDiscretisation, float, float]:
    """For Test 1 with dt = h²: the time to the end of the first step, and that of a later one."""
    began = process_time()
    D = discretise(method, mesh, CIRCLE)
    marks = [process_time() for _ in islice(pvi.march(CIRCLE, D, dt="h^2"), 16)]
    return D, marks[0] - began, float(np.median(np.diff(marks)))


def setup() -> None:
    D, first, later = step_times("hmm", "hexagonal:510")
    figure = f"{first:.1f} s: {first / later:.0f} steps of {1e3 * later:.0f} ms"
    report("set-up, HMM", f"{D.mesh.cell_count} hexagons", figure)


def higher() -> None:
    """A step's time for each entry of the matrix, at about 7e4 unknowns."""
    for pair in (
        {"p1": "triangular:264", "p2": "triangular:132"},
        {"hmm": "hexagonal:120", "hho": "hexagonal:91"},
    ):
        costs = []
        for method, mesh in pair.items():
            D, _, seconds = step_times(method, mesh)
            costs.append(seconds / forms.stiffness(D, Field("diffusion", 1.0, "tensor")).nnz)
            figure = f"{1e9 * costs[-1]:.0f} ns an entry: {costs[-1] / costs[0]:.1f}×"
            report(f"{method.upper()}, {mesh}", f"a step: {1e3 * seconds:.0f} ms", figure)
