"""One run of a problem of `form_problems`, in a process of its own so that its memory is known.

Usage: form_scripts.py PROBLEM SIZE SOLVER FILE

SOLVER is "ours", or the linear solver of a `NonlinearProblem` script. The time covers set-up and
solves, but neither the mesh nor the compiler, which a small run warms up. Results go into FILE.
"""

import re
import sys
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from time import process_time
from typing import Any

import form_problems
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

_DIRECT = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
LINEAR = {
    "MUMPS": _DIRECT | {"pc_type": "cholesky"},
    "MUMPS LU": _DIRECT | {"pc_type": "lu"},
    "PETSc LU": {"ksp_type": "preonly", "pc_type": "lu"},
    "CG/ICC": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-2},
    "CG/GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-2},
}
_SNES = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-9,
    "snes_atol": 1e-12,
    "snes_stol": 0,
    "snes_max_it": 2000,
    "snes_vi_zero_tolerance": 1e-14,
    "snes_error_if_not_converged": True,
}
_WARM_UP_SIZE = 5
_prefixes = (f"script{i}_" for i in count())


def ours(F: ufl.Form, u: fem.Function, steps: int | None = None, **data: Any) -> Callable[[], Any]:
    import pvi_dolfinx as pvi

    return pvi.Solver(pvi.FormProblem(F, u, **data), steps=steps).solve


def script(linear: str, F: ufl.Form, u: fem.Function, **data: Any) -> Callable[[], Any]:
    """Return a careful user's solve, which keeps a constant Jacobian and extrapolates in time."""
    V, steps = u.function_space, data.get("steps")
    options, last = _SNES | LINEAR[linear], fem.Function(V)
    if steps:
        dt = data["final_time"] / steps
        F = ufl.replace(F, {data["u_t"]: (u - last) / dt})
    if set(F.coefficients()) <= {u, last}:
        options |= {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    if "obstacle" not in data:
        options = LINEAR[linear] | {"snes_type": "ksponly"}
    problem = NonlinearProblem(
        F, u, bcs=data.get("bcs"), petsc_options_prefix=next(_prefixes), petsc_options=options
    )
    bounds = [fem.Function(V), fem.Function(V)]

    def solve() -> None:
        if "obstacle" in data:
            upper = data["upper_obstacle"].x.array if "upper_obstacle" in data else np.inf
            bounds[0].x.array[:] = np.maximum(data["obstacle"].x.array, PETSc.NINFINITY)
            bounds[1].x.array[:] = np.minimum(upper, PETSc.INFINITY)
            problem.solver.setVariableBounds(*(bound.x.petsc_vec for bound in bounds))
        for step in range(steps or 1):
            if steps:
                guess = 2 * u.x.array - last.x.array if step > 1 else u.x.array.copy()
                last.x.array[:], u.x.array[:] = u.x.array, guess
            if "t" in data:
                data["t"].value = (step + 1) * dt
            problem.solve()

    return solve


def main(name: str, size: str, solver: str, file: str) -> None:
    seconds = 0.0

    def timed(job: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        nonlocal seconds
        began = process_time()
        result = job(*arguments, **keywords)
        seconds += process_time() - began
        return result

    def prepare(*arguments: Any, **data: Any) -> Callable[[], Any]:
        make = ours if solver == "ours" else partial(script, solver)
        return partial(timed, timed(make, *arguments, **data))

    getattr(form_problems, name)(_WARM_UP_SIZE, prepare)
    seconds = 0.0
    u = getattr(form_problems, name)(int(size), prepare)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    np.savez(file, u=u, seconds=seconds, megabytes=int(peak) / 1024)


if __name__ == "__main__":
    main(*sys.argv[1:])
