# # A contact set that moves and pulses
#
# Test 1 of Alnashri, *A General Error Estimate for Parabolic Variational Inequalities*. The exact
# solution is zero in a disc whose centre goes round a circle while its radius oscillates.
# `pvi show oscillating-circle` prints the data.
#
#     mpirun -n 2 python demos/oscillating_circle.py

import pvi_dolfinx as pvi

problem = pvi.load_problem("oscillating-circle")
mesh = pvi.load_mesh("hexagonal:35", box=problem.box)

# With dt = h² the error in space dominates. The series opens in ParaView with true hexagons.

solution = pvi.solve(
    problem,
    pvi.HMM(mesh),
    dt="h^2",
    output=["results/oscillating_circle.pvd", "results/oscillating_circle.gif"],
    output_every=4,
)
errors = pvi.errors(solution)
pvi.plot(solution, "results/oscillating_circle.png")

if mesh.comm.rank == 0:
    print(f"relative errors: u {errors['l2']:.4f}, its gradient {errors['h1']:.4f}")
