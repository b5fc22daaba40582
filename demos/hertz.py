# # Hertz's contact: an elastic cylinder pressed on a rigid plane
#
# A quarter of the cylinder is meshed, in plane strain, and its middle plane is moved down. The
# bound holds on one component of the displacement, and on the arc alone. So the multiplier is the
# contact pressure. For the force $P$ and $E^* = E/(1 - \nu^2)$, Hertz found the half-width
# $a = \sqrt{4PR/\pi E^*}$ and the pressure $p = (2P/\pi a) \sqrt{1 - x^2/a^2}$.
#
#     mpirun -n 2 python demos/hertz.py

from pathlib import Path

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import Identity, TestFunction, dx, grad, inner, sym, tr

import pvi_dolfinx as pvi

R, E, nu, indentation = 0.01, 200e9, 0.3, 1e-4  # steel, in metres and pascals

# A square, graded towards the point of contact, is bent into the quarter of a disc.
domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
s, q = domain.geometry.x[:, 0] ** 2, 1 - (1 - domain.geometry.x[:, 1]) ** 2
domain.geometry.x[:, 0] = R * s * np.sqrt(1 - q**2 / 2)
domain.geometry.x[:, 1] = -R * q * np.sqrt(1 - s**2 / 2)

V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = fem.Function(V), TestFunction(V)
strain = sym(grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * tr(strain) * Identity(2))


def held(axis: int, value: float) -> fem.DirichletBC:
    """Give one component of u a value on the side where that coordinate is zero."""
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[axis]) < 1e-12 * R)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis))


def plane(x: np.ndarray) -> np.ndarray:
    """Return how far down a point of the arc can move. Other points have no bound."""
    return np.where(np.hypot(x[0], x[1]) > (1 - 1e-9) * R, -R - x[1], -np.inf)


bcs = [held(0, 0.0), held(1, -indentation)]
problem = pvi.FormProblem(inner(stress, grad(v)) * dx, u, bcs=bcs, obstacle={1: plane})
solution = pvi.solve(problem)

force = 2 * solution.reaction
half_width = np.sqrt(4 * force * R * (1 - nu**2) / (np.pi * E))
peak = 2 * force / (np.pi * half_width)
pressures = solution.multiplier.x.array[1::2]
computed_peak = domain.comm.allreduce(pressures.max(initial=0), MPI.MAX)

Path("results").mkdir(exist_ok=True)
if pvi.plot(solution, "results/hertz.png"):
    print(f"half-width {solution.boundary_contact_measure:.3e} m, Hertz's {half_width:.3e} m")
    print(f"peak pressure {computed_peak:.4e} Pa, Hertz's {peak:.4e} Pa")
