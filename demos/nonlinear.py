# # The nonlinear problem files of the gallery
#
# Each is solved as `pvi solve` would solve it, and drawn into `results/`.
#
#     python demos/nonlinear.py

from pathlib import Path

import pvi_dolfinx as pvi

METHODS = {"p1": pvi.P1, "p1-lumped": pvi.LumpedP1, "hmm": pvi.HMM}

NAMES = ("p_laplacian", "catenoid", "bueler_dome", "halfar_dome", "dam")

for name in (*NAMES, "ground_freezing", "infiltration"):
    problem = pvi.load_problem(Path(__file__).with_name(f"{name}.toml"))
    settings = problem.defaults
    mesh = pvi.load_mesh(settings["mesh"], problem.box, grading=settings.get("grading"))
    solution = pvi.solve(problem, METHODS[settings.get("method", "hmm")](mesh))
    figure = pvi.plot(solution)
    if figure:
        print(f"{name}: {solution.history['newton_iterations'].sum():g} Newton steps")
        Path("results").mkdir(exist_ok=True)
        figure.savefig(f"results/{name}.png", dpi=100)
