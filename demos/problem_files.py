# # The problem files of the gallery
#
# Each is solved as `pvi solve` would solve it, and drawn into `results/`.
#
#     python demos/problem_files.py

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pvi_dolfinx as pvi

METHODS = {"p1": pvi.P1, "hmm": pvi.HMM}
# For each file in 1D: the stretch of x to draw, and the times.
PROFILES = {
    "bermudan_put": (25, 55, [0.2, 0.25, 1]),
    "dividend": (70, 140, [0.45, 0.5, 1]),
    "low_volatility": (97, 106, [0.05, 0.2, 1]),
    "oxygen": (0, 1, [0.01, 0.05, 0.1, 0.15, 0.19]),
    "wall": (-0.5, 0.5, [0.001, 0.005, 0.02]),
}
MAPS = ("heston", "asian", "journal_bearing", "survey")
DPI = 100


def solve(name: str, define: dict | None = None, times: list[float] | None = None) -> pvi.Solution:
    problem = pvi.load_problem(Path(__file__).with_name(f"{name}.toml"), define=define)
    settings = problem.defaults
    mesh = pvi.load_mesh(settings["mesh"], problem.box, grading=settings.get("grading"))
    return pvi.solve(problem, METHODS[settings.get("method", "hmm")](mesh), output_times=times)


def profiles(solution: pvi.Solution, start: float, end: float) -> Figure:
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="u")
    for step in solution.snapshots:
        x, u = pvi.probe_line(step, start, end, samples=300)
        axes.plot(np.ravel(x), u, label=f"t = {step.t:g}")
    axes.legend()
    return figure


solutions = {}
figures = {}
for name, (start, end, times) in PROFILES.items():
    solutions[name] = solve(name, times=times)
    figures[name] = profiles(solutions[name], start, end)
for name in MAPS:
    solutions[name] = solve(name)
    figures[name] = pvi.plot(solutions[name])

if solutions["wall"].method.mesh.comm.rank == 0:
    Path("results").mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(f"results/{name}.png", dpi=DPI)
