# # Cahn and Hilliard's equation between two obstacles
#
# $u_t = w''$ and $w = -\varepsilon^2 u'' - u + \lambda$, where the multiplier $\lambda$ keeps
# $|u| \le 1$. The mean of u is conserved. With the mean $-0.2$ on (0, 1), a ramp tends to
# $\sin((x - 0.6)/\varepsilon)$ in a layer of width $\pi \varepsilon$, between the pure phases.
#
# The force of a bound stands in the rows of the bounded unknowns. So the equation for w is the one
# that is tested with the test function of u.
#
#     python demos/cahn_hilliard.py

from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

import pvi_dolfinx as pvi

epsilon = 0.05
line = mesh.create_unit_interval(MPI.COMM_WORLD, 400)
P1 = basix.ufl.element("Lagrange", "interval", 1)
V = fem.functionspace(line, basix.ufl.mixed_element([P1, P1]))

state, rate = fem.Function(V), fem.Function(V)
(u, w), (u_t, _), (v, q) = ufl.split(state), ufl.split(rate), ufl.TestFunctions(V)
potential = (epsilon**2 * inner(grad(u), grad(v)) - (u + w) * v) * dx
conservation = (u_t * q + inner(grad(w), grad(q))) * dx
state.sub(0).interpolate(lambda x: np.clip((x[0] - 0.6) / 0.15, -1, 1))

problem = pvi.FormProblem(
    potential + conservation,
    state,
    u_t=rate,
    obstacle={0: -1},
    upper_obstacle={0: 1},
    final_time=0.05,
)
solution = pvi.solve(problem, tolerance=1e-3, time_scheme="bdf2")

points, values = pvi.probe_line(solution, 0, 1, samples=401)
exact = np.sin(np.clip((points[:, 0] - 0.6) / epsilon, -np.pi / 2, np.pi / 2))
error = abs(values[:, 0] - exact).max()

Path("results").mkdir(exist_ok=True)
if pvi.plot(solution, "results/cahn_hilliard.png"):
    print(
        f"{solution.index} steps; mean {solution.integral:.12f}; distance from the sine {error:.1e}"
    )
    print(f"width of the layer {1 - solution.contact_measure:.4f}, exactly {np.pi * epsilon:.4f}")
