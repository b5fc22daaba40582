# # A membrane pressed onto a tent
#
# Test 2 of Alnashri, *A General Error Estimate for Parabolic Variational Inequalities*, a step at
# a time, by the paper's Algorithm 1. The membrane leaves the obstacle on two rings.
#
#     mpirun -n 2 python demos/tent.py

import numpy as np

import pvi_dolfinx as pvi


def psi(x: np.ndarray) -> np.ndarray:
    r = np.hypot(x[0], x[1])
    return np.maximum(0, np.maximum(-0.1 + 0.6 * np.exp(-10 * r**2), 0.5 - r))


problem = pvi.ObstacleProblem(obstacle=psi, initial=psi, source=-4, final_time=0.1)
mesh = pvi.load_mesh("hexagonal:100", box=[[-1, -1], [1, 1]])

# Each step starts from the last one's contact set, so only the first needs many iterations.

for step in pvi.march(problem, pvi.HMM(mesh), steps=10, solver="monotone"):
    if mesh.comm.rank == 0:
        iterations = step.statistics.linear_solves
        print(f"t = {step.t:.2f}: {iterations} iterations, contact {step.contact_measure:.4f}")

radii = np.linalg.norm(pvi.free_boundary(step), axis=-1)
pvi.plot(step, "results/tent.png")

if mesh.comm.rank == 0:
    print(f"the membrane is free between r = {radii.min():.3f} and {radii.max():.3f}")
