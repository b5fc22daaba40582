"""What a good DOLFINx and PETSc user would write, with our quadrature and tolerance.

Each baseline is a generator of (solution, linear solves), one item a step. They run on one rank.
"""

from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import pvi_dolfinx as pvi
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.models.gradient.problem import GradientProblem
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.solvers.linear.complementarity import Complementarity
from pvi_dolfinx.solvers.stopping import RTOL
from pvi_dolfinx.stack import PETSc, dolfinx, ufl
from pvi_dolfinx.stepping import schemes
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array

Steps = Generator[tuple[Array, int], None, None]

_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
# Loose Krylov tolerances are the quickest: Newton's method has to iterate anyway.
LINEAR: dict[str, Mapping[str, object]] = {
    "MUMPS": _CHOLESKY | {"pc_factor_mat_solver_type": "mumps"},
    "Cholesky": _CHOLESKY | {"pc_factor_mat_ordering_type": "nd"},
    "CG/ICC 1e-2": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-2},
    "CG/ICC 1e-3": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-3},
    "CG/GAMG 1e-2": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-2},
}
_NEWTON = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_rtol": RTOL,
    "snes_stol": 0,
    "snes_atol": 0,
    "snes_max_it": 1000,
    "snes_vi_zero_tolerance": 1e-14,
    "snes_error_if_not_converged": True,
}
_COARSE_RTOL = 1e-4  # for a grid that only gives the next its first guess
_COARSEST = 16  # cells on a side
_prefixes = (f"baseline{i}_" for i in count())  # several baselines are alive at once


def first_guess(levels: list[Array], extrapolated: bool) -> Array:
    """The last level, or as we do, the polynomial through the last three. The newest is first."""
    if not extrapolated or len(levels) == 1:
        return levels[0]
    if len(levels) == 2:
        return 2 * levels[0] - levels[1]
    return 3 * (levels[0] - levels[1]) + levels[2]


def nonlinear_problem(D: pvi.P1, dt: float, linear: str, extrapolated: bool) -> Steps:
    """Test 1 with `dolfinx.fem.petsc.NonlinearProblem`, on the space of `D`."""
    from dolfinx import fem
    from dolfinx.fem.petsc import NonlinearProblem

    V = D.space
    mesh = V.mesh
    u, old, g, lower, upper = (fem.Function(V) for _ in range(5))
    t = fem.Constant(mesh, 0.0)
    x = ufl.SpatialCoordinate(mesh)
    v = ufl.TestFunction(V)
    exact = fem.Expression(_circle(x, t)[0], V.element.interpolation_points)
    gauss_times = [t - dt * (0.5 + sign / np.sqrt(12)) for sign in (-1, 1)]
    f = sum(_circle(x, time)[1] for time in gauss_times) / 2
    dx = ufl.dx(metadata={"quadrature_degree": 2})
    F = ((u - old) / dt * v + ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * dx
    mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    rim_cells = dolfinx.mesh.compute_incident_entities(mesh.topology, facets, 1, 2)
    rim = fem.locate_dofs_topological(V, 1, facets)
    problem = NonlinearProblem(
        F,
        u,
        bcs=[fem.dirichletbc(g, rim)],
        petsc_options_prefix=next(_prefixes),
        petsc_options=_NEWTON | dict(LINEAR[linear]),
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    upper.x.array[:] = PETSc.INFINITY
    snes = problem.solver
    snes.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    snes.setConvergenceHistory()
    u.interpolate(exact)
    levels = [u.x.array.copy()]
    while True:
        old.x.array[:] = levels[0]
        t.value += dt
        g.interpolate(exact, rim_cells)
        u.x.array[:] = first_guess(levels, extrapolated)
        u.x.array[rim] = g.x.array[rim]
        problem.solve()
        if len(levels) == 1:  # or a better guess would only tighten the relative tolerance
            snes.atol = RTOL * snes.getConvergenceHistory()[0][0]
        levels = [u.x.array.copy(), *levels[:2]]
        yield levels[0], snes.its


def _circle(x: ufl.SpatialCoordinate, t: ufl.core.expr.Expr) -> tuple[ufl.core.expr.Expr, ...]:
    """The solution and the source of Test 1, in UFL."""
    centre = ufl.as_vector([ufl.cos(4 * ufl.pi * t), ufl.sin(4 * ufl.pi * t)]) / 3
    s = 1 / 3 + 0.3 * ufl.sin(16 * ufl.pi * t)
    ds_dt = 4.8 * ufl.pi * ufl.cos(16 * ufl.pi * t)
    r2 = ufl.dot(x - centre, x - centre)
    g = r2 - s**2
    drift = 4 * ufl.pi * ufl.dot(x - centre, ufl.perp(centre))
    outside = 4 * (s**2 - 2 * r2 - g * (drift + s * ds_dt) / 2)
    return ufl.max_value(g, 0) ** 2 / 2, ufl.conditional(g > 0, outside, -4 * s**2 * (1 - g))


class _OurSystem:
    """Our equal Euler steps, for another solver: one assembled matrix, and our compiled source."""

    def __init__(
        self, problem: pvi.ObstacleProblem, D: pvi.GradientDiscretisation, dt: str | None
    ) -> None:
        self._settings = resolve(problem, dt=dt)
        self._model = GradientModel(problem, D, self._settings, equal_steps=True)
        self.constraints = self._model.constraints
        u = self._model.convex_set.initial(problem.fields.get("initial"))
        nothing = np.zeros(len(u))
        self.state = State(
            space=D, index=0, times=(0.0,), values=(u,), sides=nothing, forces=nothing, slack=0.0
        )

    def problems(self) -> Iterator[GradientProblem]:
        """The problem of each step, after the solution of the one before has been accepted."""
        D = self.state.space
        if self._settings.end is None:
            yield self._model.pose(schemes.steady())
        for t in self._settings.levels(D.mesh.h)[1:]:
            dt = schemes.step_length(self.state, t)
            stencil = schemes.implicit_euler(self.state, dt, t, points=2, cuts=np.zeros(0))
            yield self._model.pose(stencil)

    def accept(self, posed: GradientProblem, free_values: Array) -> Array:
        u = self._model.constraints.expand(free_values, posed.g)
        levels = (u, *self.state.values[:2])
        self.state = replace(
            self.state, times=(posed.stencil.t,), values=levels, dt=posed.stencil.dt
        )
        return u


@contextmanager
def _configured(solver: PETSc.SNES | PETSc.KSP, options: Mapping[str, object]) -> Iterator[None]:
    """The options stay in the database, since a new contact set makes the KSP read them again."""
    solver.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(solver.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    try:
        solver.setFromOptions()
        yield
    finally:
        for key in options:
            del database[key]
        solver.destroy()


def _residual_norm(problem: Complementarity, u: Array) -> float:
    """The norm that vinewtonrsls tests: of A u − b, off the rows that the obstacle holds."""
    u = problem.project(u)
    residual = problem.operator.matrix.rows @ u - problem.b
    return float(np.linalg.norm(residual[(u > problem.lower) | (residual < 0)]))


def plain(
    problem: pvi.ObstacleProblem,
    D: pvi.GradientDiscretisation,
    dt: str | None,
    linear: str,
    extrapolated: bool = False,
    *,
    guess: Array | None = None,
    rtol: float = RTOL,
) -> Steps:
    """vinewtonrsls on our own model, so that only the solver differs.

    Like ours, its tolerance is relative to the residual of the last level, whatever the first
    guess. On a steady problem it is a thousand times looser than ours.
    """
    model = _OurSystem(problem, D, dt)
    snes = PETSc.SNES().create(D.mesh.comm)
    A = None
    with _configured(snes, _NEWTON | dict(LINEAR[linear])):
        for posed in model.problems():
            reduced = posed.linear
            if A is None:
                A = reduced.operator.matrix.to_petsc()
                x, b, F, lower, upper = (A.createVecRight() for _ in range(5))
                upper.set(PETSc.INFINITY)
                snes.setFunction(_residual, F, args=(A, b))
                snes.setJacobian(lambda *_: None, A)
            levels = list(model.state.values)
            start = first_guess(levels, extrapolated) if guess is None else guess
            x.array[:] = model.constraints.select(start)
            b.array[:] = reduced.b
            lower.array[:] = np.maximum(reduced.lower, PETSc.NINFINITY)
            snes.setVariableBounds(lower, upper)
            snes.atol = rtol * _residual_norm(reduced, model.constraints.select(levels[0]))
            snes.solve(None, x)
            yield model.accept(posed, x.array), snes.its


def _residual(_: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec, A: PETSc.Mat, b: PETSc.Vec) -> None:
    A.mult(x, F)
    F.axpy(-1, b)


def refined(coarse: pvi.P1, values: Array, fine: pvi.P1) -> Array:
    """Values on one grid of the triangular family in 2D, interpolated onto another."""
    nodes = round(np.sqrt(coarse.unknowns))
    axes = np.linspace(*coarse.mesh.box, nodes).T
    table = np.zeros((nodes, nodes))
    i, j = ((coarse.x - axes[:, 0]) / (axes[:, 1] - axes[:, 0])).round().astype(int).T
    table[i, j] = values
    return RegularGridInterpolator(tuple(axes), table, bounds_error=False, fill_value=None)(fine.x)


def sequenced(problem: pvi.ObstacleProblem, D: pvi.P1, linear: str) -> Steps:
    """`plain` on a steady problem, from the solution on a grid half as fine, and so on down.

    D is on a mesh of the triangular family in 2D. The solves counted are those on that mesh.
    """

    def solve(D: pvi.P1, rtol: float) -> tuple[Array, int]:
        cells = round(np.sqrt(D.mesh.cell_count / 2))
        guess = None
        if cells >= 2 * _COARSEST:
            coarse = pvi.P1(pvi.load_mesh(f"triangular:{cells // 2}", problem.box))
            guess = refined(coarse, solve(coarse, _COARSE_RTOL)[0], D)
        (result,) = plain(problem, D, None, linear, guess=guess, rtol=rtol)
        return result

    yield solve(D, RTOL)


def factor_once(
    problem: pvi.ObstacleProblem, D: pvi.GradientDiscretisation, dt: str, linear: str
) -> Steps:
    """The heat equation on our own model: one factorisation, and two triangular solves a step."""
    model = _OurSystem(problem, D, dt)
    ksp = PETSc.KSP().create(D.mesh.comm)
    A = None
    with _configured(ksp, LINEAR[linear]):
        for posed in model.problems():
            if A is None:
                A = posed.linear.operator.matrix.to_petsc()
                A.setOption(PETSc.Mat.Option.SPD, True)
                ksp.setOperators(A)
                x, b = A.createVecs()
            b.array[:] = posed.linear.b
            ksp.solve(b, x)
            yield model.accept(posed, x.array), 1
