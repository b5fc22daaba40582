# # A method of your own
#
# A method is a class that gives the reconstructions Π_D and ∇_D as sparse matrices, from the
# unknowns to values at given points. The time loop, the solvers, output, errors and indicators
# then work for it, in parallel.
#
#     mpirun -n 2 python demos/own_method.py

from typing import Any

from mpi4py import MPI

import pvi_dolfinx as pvi

# Any DOLFINx element with point values for unknowns takes two lines.


class P3(pvi.FiniteElement):
    name = "p3"
    element = ("Lagrange", 3)


# To change a reconstruction, override it. This one keeps P1's gradient, but takes Π_D u to be the
# mean of u over each triangle. For a method that shares nothing with DOLFINx's elements, derive
# from `pvi.PolytopalMethod`, as docs/own-method.md shows.


class CellMeanP1(pvi.P1):
    name = "p1-mean"

    def function(self, points: Any) -> Any:
        hats = self.value(points)  # a row for each point, with an entry for each corner of its cell
        hats.data[:] = 1 / (self.mesh.dim + 1)
        return hats


result = pvi.study(
    pvi.load_problem("oscillating-circle"),
    ["triangular:8", "triangular:16", "triangular:32"],
    [pvi.P1, P3, CellMeanP1],
    dt="h^2 / 2",
    out="results/own_method",
)

if MPI.COMM_WORLD.rank == 0:
    print(result)
