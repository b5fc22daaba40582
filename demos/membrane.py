# # A semipermeable membrane
#
# `membrane.toml` holds the problem, on a gmsh geometry with two materials. The membrane stays shut
# until the concentration beside it falls to that of the bath. The same run from the command line:
#
#     mpirun -n 2 pvi solve demos/membrane.toml --output results/membrane.csv

from pathlib import Path

import pvi_dolfinx as pvi

problem = pvi.load_problem(Path(__file__).with_name("membrane.toml"))
mesh = pvi.load_mesh(problem.defaults["mesh"])
solution = pvi.solve(problem, pvi.HMM(mesh), output="results/membrane.csv")
pvi.plot(solution, "results/membrane.png")

# The mass changes by what flows in, less what the gel uses. Where the gel has run dry it uses
# less than its source says, and the obstacle's reaction makes up the difference. `reaction` counts
# the membrane's inflow too, since that is the force of the Signorini bound.

history = {name: column[1:] for name, column in solution.history.items()}
gel = pvi.ObstacleProblem(initial={"gel": 1, "default": 0}, final_time=1)
gel_area = next(pvi.march(gel, solution.method, steps=1, include_initial=True)).integral
unmet = history["reaction"] - history["flux_membrane"]
inflows = {tag: history["dt"] @ history[f"flux_{tag}"] for tag in ("inlet", "membrane", "walls")}
used = history["dt"] @ (6 * gel_area - unmet)
gain = solution.integral - solution.history["integral"][0]
imbalance = gain - (sum(inflows.values()) - used)

if mesh.comm.rank == 0:
    print("inflow: " + ", ".join(f"{tag} {mass:.5f}" for tag, mass in inflows.items()))
    print(f"used {used:.5f}, gained {gain:.5f}, imbalance {imbalance:.1e}")
