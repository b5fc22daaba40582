"""Parabolic obstacle problems with FEniCSx, on any polygonal or polyhedral mesh.

>>> import pvi_dolfinx as pvi
>>> problem = pvi.load_problem("tent")
>>> mesh = pvi.load_mesh("hexagonal:40", box=problem.box)
>>> solution = pvi.solve(problem, pvi.HMM(mesh), steps=10)

The names in `__all__` are the public interface. They are imported on first use, so that
`pvi --help` starts at once and works without DOLFINx.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pvi_dolfinx.exceptions import InputError, PviError, PviWarning, SolveError

if TYPE_CHECKING:
    from pvi_dolfinx._api import *  # noqa: F403

__version__ = "0.3.0"

__all__ = [  # noqa: F405
    "HHO", "HMM", "P1", "P2", "Boundary", "Controller", "CrouzeixRaviart", "Event", "FiniteElement",
    "FormProblem", "GradientDiscretisation", "InputError", "Integrand", "Layout", "LumpedP1",
    "Mesh",
    "ObstacleProblem", "PointSource", "PointValues", "PolytopalMethod", "PviError", "PviWarning",
    "Solution", "SolveError", "Solver", "Step", "Study", "Term", "TimeSeries", "boundary_flux",
    "errors", "flux", "free_boundary", "gradient", "integrate", "level_set", "load_mesh",
    "load_problem", "march", "mesh_from_arrays", "plot", "probe", "probe_line", "solve", "study",
    "theory", "unknown",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'pvi_dolfinx' has no attribute '{name}'")
    return getattr(import_module("pvi_dolfinx._api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
