# # Phase-field fracture, by alternate minimisation
#
# A bar is stretched until it breaks. The energy is that of the AT1 model, with a damage d that lies
# between its last value and 1. It is convex in u and in d, so two `Solver`s take turns.
#
# The bar is elastic up to the strain $\sqrt{3 G_c / 8 E \ell}$. The crack then has the profile
# $(1 - |x|/2\ell)^2$, and takes the energy $G_c$ for each unit of its length.
#
#     mpirun -n 2 python demos/fracture.py

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner, sym, tr

import pvi_dolfinx as pvi

E, nu, toughness, ell, height = 100.0, 0.3, 1.0, 0.1, 0.35
limit = np.sqrt(3 * toughness / (8 * E * ell))
bar = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [1, height]], [81, 14], mesh.CellType.quadrilateral
)
V, W = (fem.functionspace(bar, ("Lagrange", 1, shape)) for shape in [(2,), ()])
u, d, last, stretch = fem.Function(V), fem.Function(W), fem.Function(W), fem.Constant(bar, 0.0)

strain = sym(grad(u))
stored = (
    E / (2 + 2 * nu) * (inner(strain, strain) + nu / (1 - nu) * tr(strain) ** 2)
)  # plane stress
surface = 3 * toughness / 8 * (d / ell + ell * inner(grad(d), grad(d))) * dx
energy = ((1 - d) ** 2 + 1e-6) * stored * dx + surface


def held(value: object, space: fem.FunctionSpace, axis: int, place: float) -> fem.DirichletBC:
    """Give a function a value on the side of the bar where one coordinate is `place`."""
    facets = mesh.locate_entities_boundary(bar, 1, lambda x: np.isclose(x[axis], place))
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets), space)


grips = [held(0.0, V.sub(0), 0, 0), held(stretch, V.sub(0), 0, 1), held(0.0, V.sub(1), 1, 0)]
sound = [held(0.0, W, 0, 0), held(0.0, W, 0, 1)]
elasticity = pvi.Solver(pvi.FormProblem(ufl.derivative(energy, u), u, bcs=grips))
damage = pvi.Solver(
    pvi.FormProblem(ufl.derivative(energy, d), d, bcs=sound, obstacle=last, upper_obstacle=1)
)

crack_energy, spent = fem.form(surface), {}
for share in (0.5, 0.99, 1.01, 1.5, 0.0):  # The last load shows that the crack does not heal.
    stretch.value = share * limit
    change = np.inf
    while change > 1e-4:
        before = d.x.array.copy()
        elasticity.solve()
        solution = damage.solve()
        change = bar.comm.allreduce(abs(d.x.array - before).max(initial=0), MPI.MAX)
    last.x.array[:] = d.x.array
    spent[share] = bar.comm.allreduce(fem.assemble_scalar(crack_energy)) / height
    if share == 1.01:
        broken = solution

Path("results").mkdir(exist_ok=True)
if pvi.plot(broken, "results/fracture.png"):
    print("energy of the crack, by load:", {share: round(each, 4) for share, each in spent.items()})
