# # Elastoplastic torsion of a round bar
#
# The stress potential obeys −Δu ≤ c, and may not exceed the distance 1 − r to the rim. Where it
# reaches that upper obstacle the material has yielded: for c > 2, in the ring r ≥ ρ = 2/c. Inside,
# u = 1 − ρ + c (ρ² − r²)/4, which meets 1 − r with the same slope.
#
#     mpirun -n 2 python demos/torsion.py

from pathlib import Path

import numpy as np

import pvi_dolfinx as pvi

problem = pvi.ObstacleProblem(
    source="c",
    upper_obstacle="1 - r",
    exact="where(r < rho, 1 - rho + c * (rho^2 - r^2) / 4, 1 - r)",
    define={"c": 4, "rho": "2 / c", "r": "sqrt(x^2 + y^2)"},
)
mesh = pvi.load_mesh(Path(__file__).parents[1] / "meshes" / "disc.geo")
solution = pvi.solve(problem, pvi.P1(mesh))

errors = pvi.errors(solution)
radius = np.linalg.norm(pvi.free_boundary(solution), axis=-1).mean()
pvi.plot(solution, "results/torsion.png")

if mesh.comm.rank == 0:
    print(f"elastic core: radius {radius:.3f}; torque {2 * solution.integral:.4f}")
    print(f"largest nodal error {errors['max_nodal']:.1e}")
