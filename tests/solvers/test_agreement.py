"""The predictor, Newton's method and the monotonicity iterations find one solution."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
from cases import discretise, every_method
from hypothesis import given, settings
from hypothesis import strategies as st

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Operator
from pvi_dolfinx.solvers.linear.inactive import Condensed
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.solvers.monotone import Monotone
from pvi_dolfinx.solvers.options import Options
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.layout import Layout


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("name", "mesh"),
    [("oscillating-circle", "kershaw:17"), ("tent", "kershaw:17"), ("ball", "hexagonal:30")],
)
def test_solvers_agree(method, name, mesh, comm):
    problem = pvi.load_problem(name)
    D, steps = discretise(method, mesh, problem.box), problem.final_time and 3
    ours, paper = (pvi.solve(problem, D, steps=steps, solver=s) for s in ("snes", "monotone"))
    np.testing.assert_allclose(ours.values, paper.values, atol=1e-8)
    assert ours.contact_measure == pytest.approx(paper.contact_measure)


@pytest.mark.ranks(1, 2)
def test_a_cold_start_takes_few_solves_and_no_newton_step(comm):
    problem = pvi.load_problem("ball")
    solution = pvi.solve(problem, discretise("p1", "triangular:128", problem.box))
    assert solution.statistics.linear_solves <= 10
    assert solution.statistics.inner_iterations <= 70
    assert solution.statistics.newton_iterations == 0
    assert pvi.errors(solution)["max_nodal"] < 3e-4


def test_hmm_is_condensed_to_its_faces(monkeypatch):
    sizes, solve = set(), Condensed.solve
    monkeypatch.setattr(
        Condensed,
        "solve",
        lambda self, *a, **k: sizes.add(self.matrix.size[0]) or solve(self, *a, **k),
    )
    solution = pvi.solve(
        pvi.load_problem("tent"), discretise("hmm", "cartesian:20"), solver="monotone"
    )
    assert sizes == {2 * 20 * 19}
    assert solution.history["linear_solves"][1] > solution.history["linear_solves"][-1] == 1


def test_a_cycle_is_broken():
    """From each of three contact sets, the plain updates for this matrix lead to the next."""
    A = np.array([[4.0, 5, -5], [5, 9, -5], [-5, -5, 7]])
    b = -np.array([2.0, 1, -3])
    matrix = Matrix(sp.csr_array(A), Layout(MPI.COMM_SELF, 3, np.zeros(0)))
    operator = Operator(matrix, True, 1.0, 1.0, np.zeros(3, bool), 1)
    problem = Complementarity(operator, b, np.zeros(3), np.full(3, np.inf))
    test, first = StoppingTest.start(problem, np.zeros(3), np.zeros(3), 1e-12)
    cycled = 0
    for start in np.ndindex(2, 2, 2):
        held, seen = np.array(start, bool), []
        while held.tolist() not in seen:
            seen.append(held.tolist())
            u = np.zeros(3)
            u[~held] = np.linalg.solve(A[~held][:, ~held], b[~held])
            held = np.where(held, A @ u - b >= 0, u < 0)
        cycled += held.tolist() != seen[-1]
        with closing(Monotone(Options(None, ""))) as solver:
            u = solver.solve_linear(problem, first, test, np.array(start))[0].u
        assert abs(np.minimum(u, A @ u - b)).max() < 1e-12
    assert cycled


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    method=st.sampled_from(list(METHODS)),
    dim=st.sampled_from([2, 2, 3]),
)
def test_random_problems_on_random_meshes(seed, method, dim):
    """Complementarity holds, the solvers agree, and renumbering the mesh changes nothing."""
    rng = np.random.default_rng(seed)
    whole = pvi.load_mesh(
        "voronoi:5" if dim == 2 else "voronoi:2", [[0] * dim, [1] * dim], seed=seed
    )
    p = whole.polytopes
    new = rng.permutation(len(p.vertices))
    cells = [
        new[p.cell_vertices()[k]][::-1] if dim == 2 else [new[p.faces[f]] for f in p.cells[k]]
        for k in rng.permutation(len(p.cells))
    ]
    renumbered = pvi.mesh_from_arrays(p.vertices[np.argsort(new)], cells)
    root, (a, b, c) = rng.normal(size=(dim, dim)), rng.uniform(1, 9, 3)
    problem = pvi.ObstacleProblem(
        diffusion=root @ root.T + 0.05 * np.eye(dim),
        source=f"30*sin({a}*x + {b}*y - t)",
        obstacle=f"-0.1*sin({c}*x*y)^2",
        upper_obstacle=f"0.1 + 0.1*cos({a}*y)",
        final_time=10 ** rng.uniform(-2, 1),
    )
    first, *others = (
        pvi.solve(problem, METHODS[method](mesh), steps=2, solver=solver)
        for mesh, solver in ((whole, "snes"), (whole, "monotone"), (renumbered, "snes"))
    )
    u, force, bounds = first.values, first.nodal("multiplier"), first.bounds
    assert (bounds.lower <= u).all() and (u <= bounds.upper).all()
    assert (force[u > bounds.lower + 1e-8] < 1e-5).all() and (
        force[u < bounds.upper - 1e-8] > -1e-5
    ).all()
    for other in others:
        np.testing.assert_allclose(np.sort(other.values), np.sort(u), atol=1e-7)
