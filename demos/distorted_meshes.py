# # P1 against HMM on distorted meshes
#
# Kershaw's meshes zigzag, so their cells are long and thin at every level. A study runs both
# methods on each, and writes tables, plots and `report.html`.
#
#     mpirun -n 2 python demos/distorted_meshes.py

from mpi4py import MPI

import pvi_dolfinx as pvi

result = pvi.study(
    pvi.load_problem("ball"),
    ["kershaw:17", "kershaw:34", "kershaw:68"],
    [pvi.P1, pvi.HMM],
    out="results/distorted_meshes",
    title="P1 and HMM on Kershaw meshes",
)

if MPI.COMM_WORLD.rank == 0:
    print(result)
