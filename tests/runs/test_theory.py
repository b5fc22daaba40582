import numpy as np
import pytest
from cases import discretise, every_method, moving_ball, slope
from shared import LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx import theory
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI

SIZES = np.array([8, 16, 32])
BUMP = "cos(pi*x/2) * cos(pi*y/2)"


def on_triangles(method):
    return [discretise(method, f"triangular:{n}") for n in SIZES]


@every_method
@pytest.mark.ranks(1, 2)
def test_C_D_tends_to_poincares_constant(method, comm):
    misses = [abs(theory.C_D(D) - np.sqrt(2) / np.pi) for D in on_triangles(method)]
    assert misses[-1] < 1e-3
    assert slope(1 / SIZES, misses) > 1.8


def test_C_D_of_p1_in_1d_is_known():
    h = 2 / 10
    eigenvalue = 6 / h**2 * (1 - np.cos(np.pi * h / 2)) / (2 + np.cos(np.pi * h / 2))
    assert theory.C_D(discretise("p1", "cartesian:10", LINE)) == pytest.approx(
        eigenvalue**-0.5, rel=1e-9
    )


@every_method
def test_W_D(method):
    values = [theory.W_D(D, ["x^2*y + y", "x*y^2 - x^3"]) for D in on_triangles(method)]
    if method == "p1":
        assert max(values) < 1e-13
    else:
        assert slope(1 / SIZES, values) > 0.9
        assert method == "p1-lumped" or slope(1 / SIZES, values) < 1.15


@every_method
def test_S_D_is_first_order_and_feels_the_obstacle(method):
    values = [theory.S_D(D, BUMP, obstacle=BUMP) for D in on_triangles(method)]
    assert slope(1 / SIZES, values) == pytest.approx(1, abs=0.1)
    assert theory.S_D(on_triangles(method)[0], BUMP, obstacle=f"2*{BUMP}") > 3 * values[0]


def test_errors_of_piecewise_constants_are_known():
    """The L² distance of x from its cell means on (−1, 1) is h/√6."""
    D, expected = discretise("hmm", "cartesian:10", LINE), 0.2 / np.sqrt(6)
    problem = pvi.ObstacleProblem(initial="x", dirichlet="x", exact="x", final_time=1)
    assert theory.I_D0(problem, D) == pytest.approx(expected)
    assert theory.obstacle_error(D, "x") == pytest.approx(expected)
    norms = theory.theorem_norms(problem, D, steps=2)
    assert norms == pytest.approx({"max_l2": expected, "l2_h1": 0, "e_DP": expected}, abs=1e-9)


@every_method
def test_the_theorems_norms_fall_with_h_alone(method):
    meshes = [discretise(method, f"cartesian:{n}", LINE) for n in SIZES]
    norms = [theory.theorem_norms(moving_ball(1), D, steps=200) for D in meshes]
    assert slope(1 / SIZES, [n["l2_h1"] for n in norms]) > 0.9
    assert slope(1 / SIZES, [n["max_l2"] for n in norms]) > 0.9


@every_method
def test_the_theorems_norms_fall_with_dt_alone(method):
    D, steps = discretise(method, "cartesian:2000", LINE), np.array([4, 8, 16])
    norms = [theory.theorem_norms(moving_ball(1), D, steps=n) for n in steps]
    for name in ("max_l2", "l2_h1", "e_DP"):
        assert slope(1 / steps, [n[name] for n in norms]) == pytest.approx(1, abs=0.15)


@every_method
@pytest.mark.ranks(2)
def test_indicators_do_not_depend_on_the_ranks(method, comm):
    shared, alone = (
        theory.indicators(
            moving_ball(2), METHODS[method](pvi.load_mesh("hexagonal:6", SQUARE, comm=c)), steps=2
        )
        for c in (comm, MPI.COMM_SELF)
    )
    assert len(shared) == 8
    assert shared == pytest.approx(alone, rel=1e-7)


@pytest.mark.parametrize("method", ["p1", "hmm"])
def test_indicators_are_in_the_coordinates_of_the_problem(method):
    """Poincaré's constant of the unit ball is 1/π."""
    problem = pvi.ObstacleProblem(source=6, exact="1 - x^2", coordinates="spherical")
    result = pvi.theory.indicators(problem, discretise(method, "cartesian:100", [[0], [1]]))
    assert result["C_D"] == pytest.approx(0.3183099, rel=1e-3)
    assert result["W_D"] < (1e-9 if method == "p1" else 0.05)
