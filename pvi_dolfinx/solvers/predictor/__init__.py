"""Iterations that give SNES a first iterate, which is usually the solution already.

| File | Holds |
|---|---|
| `choice`, `cost_limit` | `Predictor`, which runs the cheapest iteration; when it gives up |
| `relaxation`, `correction` | projected SOR: the choice of ω and of when to stop; the sweeps |
| `conjugate`, `workspace` | projected conjugate gradients: the iteration; its vectors |
| `multigrid`, `aggregation` | their preconditioner; its coarse levels |
| `active_set` | the primal-dual active set method |
| `ordering`, `sell` | the matrix of the sweeps: the order of its rows; its storage |
| `kernels` | the inner loops, in C |
"""

from pvi_dolfinx.solvers.predictor.choice import Predictor
from pvi_dolfinx.solvers.predictor.kernels import kernels as compile_kernels

__all__ = ["Predictor", "compile_kernels"]
