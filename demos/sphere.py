# # An obstacle problem on a surface
#
# On the unit sphere, $-\Delta u \ge z - 1/2$ and $u \ge 0$, one of them with equality. There is no
# boundary, so only the obstacle fixes the level of u. The solution is $(z - \ln(1 + z))/2$ on the
# northern half, and zero on the southern half.
#
#     mpirun -n 2 python demos/sphere.py

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

import pvi_dolfinx as pvi

# The surface of a cube is blown up into the sphere.
cube = mesh.create_box(MPI.COMM_WORLD, [[-1, -1, -1], [1, 1, 1]], [20, 20, 20])
cube.topology.create_connectivity(2, 3)
sphere = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
sphere.geometry.x[:] /= np.linalg.norm(sphere.geometry.x, axis=1, keepdims=True)

V = fem.functionspace(sphere, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
z = ufl.SpatialCoordinate(sphere)[2]
F = (inner(grad(u), grad(v)) - (z - 0.5) * v) * dx
solution = pvi.solve(pvi.FormProblem(F, u, obstacle=0))

height = ufl.max_value(z, 0)
exact = (height - ufl.ln(1 + height)) / 2
error = np.sqrt(sphere.comm.allreduce(fem.assemble_scalar(fem.form((u - exact) ** 2 * dx))))
(at_pole,) = pvi.probe(solution, [[0, 0, 1]])

Path("results").mkdir(exist_ok=True)
if pvi.plot(solution, "results/sphere.png"):
    print(
        f"error in L² {error:.1e}; u at the pole {at_pole:.5f}, exactly {(1 - np.log(2)) / 2:.5f}"
    )
    print(f"area of contact {solution.contact_measure:.3f}, exactly {2 * np.pi:.3f}")
