"""Nonlinear steady problems: we, and `NonlinearProblem` with `vinewtonrsls` and continuation.

Times include assembly, but neither the finest mesh nor the compilation of forms.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from time import process_time

import numpy as np
from baselines import LINEAR, refined
from timing import AGREEMENT, report

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.stack import PETSc, dolfinx, ufl
from pvi_dolfinx.support.arrays import Array

DEMOS = Path(__file__).parents[1] / "demos"
CELLS = 512  # on a side: 2.6e5 nodes
ICE_GRIDS = (40, 80, 160, 320, 640)
_STAGES = (0.0, 0.5, 1.0)  # of the way from the Laplacian to the operator
_STAGE_RTOL = 1e-4  # for a stage or a grid that only gives the next its first guess
_COARSEST = 16
_prefixes = (f"nonlinear{i}_" for i in count())

Coefficient = Callable[[ufl.core.expr.Expr, dolfinx.fem.Constant], ufl.core.expr.Expr]
# Λ from |∇u|² and the stage. The small term keeps the Jacobian regular where ∇u = 0.
COEFFICIENTS: dict[str, Coefficient] = {
    "p_laplacian": lambda square, stage: (square + 1e-12) ** stage,
    "catenoid": lambda square, stage: 1 / ufl.sqrt(1 + stage * square),
}


def ours(problem: pvi.ObstacleProblem, D: pvi.P1) -> tuple[float, pvi.Step]:
    began = process_time()
    (step,) = pvi.march(problem, D)
    return process_time() - began, step


class Script:
    """What a DOLFINx user would write for one mesh."""

    def __init__(self, name: str, D: pvi.P1, linear: Mapping[str, object]) -> None:
        from dolfinx.fem.petsc import NonlinearProblem

        fields, fem, mesh = load(name).fields, dolfinx.fem, D.space.mesh
        self.D = D
        self.u, g, self._lower, self._upper = (fem.Function(D.space) for _ in range(4))
        nodes = Points(D.mesh, D.x, np.zeros(len(D.x), dtype=np.int32))
        g.x.array[:] = fields["dirichlet"](nodes, 0.0)
        self._lower.x.array[:] = fields["obstacle"](nodes, 0.0)
        self._upper.x.array[:] = PETSc.INFINITY
        self._stage = fem.Constant(mesh, 0.0)
        slope, v = ufl.grad(self.u), ufl.TestFunction(D.space)
        flux = COEFFICIENTS[name](ufl.dot(slope, slope), self._stage) * slope
        mesh.topology.create_connectivity(1, 2)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        self._rim = fem.locate_dofs_topological(D.space, 1, facets)
        self._g = g.x.array[self._rim]
        self._problem = NonlinearProblem(
            ufl.dot(flux, ufl.grad(v)) * ufl.dx(degree=0),
            self.u,
            bcs=[fem.dirichletbc(g, self._rim)],
            petsc_options_prefix=next(_prefixes),
            petsc_options={
                "snes_type": "vinewtonrsls",
                "snes_linesearch_type": "basic",
                "snes_stol": 0,
                "snes_atol": 1e-13,
                "snes_max_it": 1000,
                "snes_vi_zero_tolerance": 1e-14,
                "snes_error_if_not_converged": True,
                **linear,
            },
            jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
        )
        self._problem.solver.setVariableBounds(self._lower.x.petsc_vec, self._upper.x.petsc_vec)

    def solve(self, guess: Array | float, stage: float, rtol: float) -> int:
        self.u.x.array[:] = np.maximum(guess, self._lower.x.array)
        self.u.x.array[self._rim] = self._g
        self._stage.value = stage
        self._problem.solver.rtol = rtol
        self._problem.solve()
        return self._problem.solver.its

    def continued(self, rtol: float) -> int:
        """From the obstacle, through the stages. Returns the Newton steps."""
        self.u.x.array[:] = -np.inf
        return sum(
            self.solve(self.u.x.array, stage, rtol if stage == 1 else _STAGE_RTOL)
            for stage in _STAGES
        )


def by_continuation(name: str, D: pvi.P1, linear: str) -> tuple[float, int, Array]:
    script = Script(name, D, LINEAR[linear])
    began = process_time()
    steps = script.continued(1e-8)
    return process_time() - began, steps, script.u.x.array


def by_grid_sequencing(name: str, D: pvi.P1, linear: str) -> tuple[float, int, Array]:
    """Continuation on the coarsest grid, and then one solve on each grid twice as fine."""
    Script(name, on_grid(name, _COARSEST), LINEAR[linear])  # compiles the forms
    began = process_time()
    script = Script(name, on_grid(name, _COARSEST), LINEAR[linear])
    steps, cells = script.continued(_STAGE_RTOL), _COARSEST
    while script.D is not D:
        cells *= 2
        finer = D if 2 * cells**2 == D.mesh.cell_count else on_grid(name, cells)
        guess = refined(script.D, script.u.x.array, finer)
        script = Script(name, finer, LINEAR[linear])
        steps = script.solve(guess, 1.0, 1e-8 if finer is D else _STAGE_RTOL)
    return process_time() - began, steps, script.u.x.array


def load(name: str) -> pvi.ObstacleProblem:
    return pvi.load_problem(DEMOS / f"{name}.toml")


def on_grid(name: str, cells: int) -> pvi.P1:
    return pvi.P1(pvi.load_mesh(f"triangular:{cells}", load(name).box))


def nonlinear() -> None:
    for name in COEFFICIENTS:
        for cells in (CELLS // 8, CELLS):
            D = on_grid(name, cells)
            seconds, step = ours(load(name), D)
            figure = f"{seconds:.2f} s, {step.statistics.newton_iterations} Newton steps"
            report(name, f"ours, {D.unknowns} nodes", figure)
        for label, baseline, linear in (
            ("continuation", by_continuation, "CG/ICC 1e-2"),  # MUMPS takes twice as long
            ("grid sequencing", by_grid_sequencing, "MUMPS"),
            ("grid sequencing", by_grid_sequencing, "CG/ICC 1e-2"),
        ):
            theirs, steps, u = baseline(name, D, linear)
            assert abs(u - step.values).max() < AGREEMENT, f"{name}: {label} disagrees"
            figure = f"{theirs:.1f} s, {steps} Newton steps: {theirs / seconds:.2f}×"
            report("", f"NonlinearProblem: {label}, {linear}", figure)


def ice() -> None:
    """Bueler's dome on the grid of Bueler and Farrell's benchmark, by grid sequencing."""
    problem, began = load("bueler_dome"), process_time()
    for cells in ICE_GRIDS:
        (step,) = pvi.march(problem, on_grid("bueler_dome", cells))
        problem = replace(problem, initial=step.u)
        figure = f"{process_time() - began:.0f} s, {step.statistics.newton_iterations} Newton steps"
        report("shallow ice", f"up to {cells + 1}² nodes", figure)
    report("", "relative L² error", f"{pvi.errors(step)['l2']:.1e}")
