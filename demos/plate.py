# # A clamped plate over an obstacle
#
# On the disc of radius 2, $\Delta^2 u \ge 0$ and $u \ge 1 - r^2$, one of them with equality, and
# $u = \partial_n u = 0$ on the rim. The plate touches the obstacle for $r < 0.1813$, and
# $u = 0.418137$ at $r = 1$. The form is the interior penalty method with continuous quadratic
# elements: integrals over the facets keep the slope from jumping, and from leaving zero on the rim.
# All of the force acts on the edge of the contact set, so the discrete plate touches there alone.
#
#     mpirun -n 2 python demos/plate.py

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import pvi_dolfinx as pvi

# A square is bent into the disc.
square = [[-1, -1], [1, 1]]
disc = mesh.create_rectangle(MPI.COMM_WORLD, square, [40, 40], diagonal=mesh.DiagonalType.crossed)
points = disc.geometry.x[:, :2]
points *= 2 * np.sqrt(1 - points[:, ::-1] ** 2 / 2)

V = fem.functionspace(disc, ("Lagrange", 2))
u, x, n = fem.Function(V), ufl.SpatialCoordinate(disc), ufl.FacetNormal(disc)
penalty = 3 * ufl.FacetArea(disc) / ufl.CellVolume(disc)
curvature, slope, kink = dot(grad(grad(u)) * n, n), dot(grad(u), n), jump(grad(u), n)
energy = (
    inner(grad(grad(u)), grad(grad(u))) / 2 * dx
    + (avg(penalty) / 2 * kink - avg(curvature)) * kink * dS
    + (penalty * slope - curvature) * slope * ds
)

disc.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(disc.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]
problem = pvi.FormProblem(ufl.derivative(energy, u), u, bcs=bcs, obstacle=1 - x[0] ** 2 - x[1] ** 2)
solution = pvi.solve(problem)

(halfway,) = pvi.probe(solution, [[1, 0]])
radii = np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)
reach = disc.comm.allreduce(radii[solution.contact.x.array > 0].max(initial=0), MPI.MAX)

Path("results").mkdir(exist_ok=True)
if pvi.plot(solution, "results/plate.png"):
    print(f"u = {halfway:.5f} at r = 1, and contact up to r = {reach:.3f}")
