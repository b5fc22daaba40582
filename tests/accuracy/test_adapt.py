"""Adaptive runs, against exact solutions."""

import numpy as np
import pytest
from cases import linear
from shared import CUBE, LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BALL = pvi.load_problem("ball")


def radial(dim):
    return pvi.ObstacleProblem(
        obstacle=0,
        source=f"where(g > 0, -4*(2*r2 + {dim}*g), -3.92*(1 - g))",
        dirichlet="u",
        exact="u",
        define={"u": "max(g, 0)^2", "g": "r2 - 0.49", "r2": "x^2 + y^2 + z^2"},
    )


@pytest.mark.parametrize(
    ("method", "name", "tolerance"),
    [
        ("p1", "triangular:8", 0.06),
        ("p1-lumped", "cartesian:8", 0.1),
        ("cr", "unstructured:6", 0.1),
        ("hmm", "hexagonal:8", 0.06),
        ("p2", "triangular:8", 0.01),
        ("hho", "voronoi:8", 0.01),
    ],
)
def test_the_tolerance_is_met_and_not_by_far(method, name, tolerance):
    solution = pvi.solve(BALL, METHODS[method](pvi.load_mesh(name, BALL.box)), adapt=tolerance)
    assert solution.index == 1 and solution.estimate <= tolerance
    assert tolerance / 2 < pvi.errors(solution)["h1"] < 1.05 * tolerance
    sizes = solution.method.mesh.polytopes.diameters
    assert sizes.max() > 3 * sizes.min()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("name", "box", "tolerance"),
    [("cartesian:3", LINE, 0.01), ("cartesian:3", CUBE, 0.55), ("triangular:4", SQUARE, 0.1)],
)
def test_dimensions_and_ranks(name, box, tolerance, comm):
    D = pvi.HMM(pvi.load_mesh(name, box))
    solution = pvi.solve(radial(len(box[0])), D, adapt=tolerance)
    assert pvi.errors(solution)["h1"] < solution.estimate <= tolerance
    mesh = solution.method.mesh
    assert mesh.cell_count > 2 * D.mesh.cell_count
    assert len(mesh.polytopes.cells) <= 1.1 * mesh.cell_count / comm.size


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("key", "sign"), [("obstacle", 1), ("upper_obstacle", -1)])
def test_a_layer_is_found_where_a_load_holds_all_nodes_on_a_kink(key, sign, comm):
    bound, u = f"{sign}*abs(x)", f"{sign}*where(abs(x) < 0.02, 0.01 + 25*x^2, abs(x))"
    problem = pvi.ObstacleProblem(source=-50 * sign, dirichlet=u, exact=u, **{key: bound})
    solution = pvi.solve(problem, pvi.P2(pvi.load_mesh("cartesian:4", LINE)), adapt=0.01)
    assert pvi.errors(solution)["h1"] < 0.01
    assert pvi.probe(solution, [[0]]) == pytest.approx(sign * 0.01, abs=1e-3)


@pytest.mark.parametrize("name", ["triangular:4", "cartesian:2"])
@pytest.mark.parametrize("obstacle", ["x^2 + x*y", "-abs(x)"])
def test_full_contact_is_not_refined_without_a_convex_kink(name, obstacle):
    problem = pvi.ObstacleProblem(
        source=-50, diffusion="2 + x", obstacle=obstacle, dirichlet=obstacle
    )
    D = pvi.P2(pvi.load_mesh(name, SQUARE))
    assert pvi.solve(problem, D, adapt=1e-4).method is D


def test_the_limit_is_reported():
    with pytest.warns(pvi.PviWarning, match="limit of 900 cells is reached.*Raise max_cells"):
        solution = pvi.solve(
            BALL, pvi.P1(pvi.load_mesh("triangular:8", BALL.box)), adapt=1e-3, max_cells=900
        )
    assert 600 < solution.method.mesh.cell_count <= 900 and solution.estimate > 1e-3


@pytest.mark.parametrize("u", ["0", "3", linear(2)])
def test_what_is_exact_is_not_refined(u):
    D = pvi.HMM(pvi.load_mesh("hexagonal:4", SQUARE))
    assert pvi.solve(pvi.ObstacleProblem(dirichlet=u), D, adapt=1e-4).method is D


def test_data_by_cell_follow_and_sides_stay_periodic():
    """Two layers, with a source near one end of a periodic direction."""
    mesh = pvi.load_mesh("cartesian:4", SQUARE)
    k = np.empty(16)
    k[mesh.cell_numbers] = np.where(mesh.polytopes.centres[:, 1] > 0, 3.0, 1.0)
    data = {"source": "50*exp(-30*((x - 0.9)^2 + y^2))", "periodic": ["x"], "dirichlet": 0}
    by_cell, by_formula = (
        pvi.solve(pvi.ObstacleProblem(diffusion=diffusion, **data), pvi.HMM(mesh), adapt=0.1)
        for diffusion in (k, "where(y > 0, 3, 1)")
    )
    assert by_cell.method.mesh.cell_count > 200
    assert by_cell.integral == pytest.approx(by_formula.integral, rel=1e-3)
    left, right = pvi.probe(by_cell, [[-1, -0.1], [1, -0.1]])
    assert left == pytest.approx(right, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"adapt": 2}, "no relative error"), ({"adapt": -1}, "adapt"), ({"adapt": True}, "adapt")],
)
def test_bad_settings(options, message):
    with pytest.raises(pvi.InputError, match=message):
        pvi.solve(BALL, pvi.P1(pvi.load_mesh("triangular:2", BALL.box)), **options)


def test_infinite_energy_is_reported():
    problem = pvi.ObstacleProblem(point_source=[{"at": [0.1, 0.2], "strength": 1}])
    with pytest.warns(pvi.PviWarning, match="too small to be cut.*point source"):
        pvi.solve(problem, pvi.HMM(pvi.load_mesh("cartesian:4", SQUARE)), adapt=0.05)
