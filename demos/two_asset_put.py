# # An American put on two assets
#
# The payoff is K − √(S₁S₂), with x and y the logarithms of S₁/K and S₂/K. Correlation makes the
# diffusion a full tensor. The geometric mean is itself log-normal, with σ = 0.25 and q = 0.05, so
# the price is that of the first put in `american_put.py`.
#
#     mpirun -n 2 python demos/two_asset_put.py

import numpy as np

import pvi_dolfinx as pvi

r, q, variance, correlation = 0.05, 0.03125, 0.1, 0.25
payoff = "100 * max(1 - exp((x + y) / 2), 0)"

problem = pvi.ObstacleProblem(
    diffusion=variance / 2 * np.array([[1, correlation], [correlation, 1]]),
    velocity=[variance / 2 + q - r] * 2,
    reaction=r,
    obstacle=payoff,
    initial=payoff,
    dirichlet=payoff,
    final_time=1,
)
mesh = pvi.load_mesh("cartesian:200", box=[[-1.2, -1.2], [1.2, 1.2]])
solution = pvi.solve(problem, pvi.P1(mesh), times=np.linspace(0, 1, 41) ** 2, time_scheme="bdf2")

price = pvi.probe(solution, [0, 0])[0]
pvi.plot(solution, "results/two_asset_put.png")

if mesh.comm.rank == 0:
    print(f"price at S₁ = S₂ = K = 100: {price:.4f}")
