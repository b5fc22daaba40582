"""Boundary conditions, bounds and lower-order terms."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import TENSOR, discretise, every_method, linear, slope
from shared import CUBE, LINE, ROOT, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("source", "box"),
    [("cartesian:4", LINE), ("kershaw:5", SQUARE), ("cartesian:2", CUBE), ("voronoi:2", CUBE)],
)
def test_flux_and_robin_conditions_keep_a_linear_solution(method, source, box, comm):
    d = len(box[0])
    u, q = linear(d), TENSOR[:d, :d] @ [2, -3, 0.5][:d]
    conditions = [pvi.Boundary("left", flux=-q[0]), pvi.Boundary(2, robin=(3, f"{q[0]} + 3*({u})"))]
    problem = pvi.ObstacleProblem(
        diffusion=TENSOR[:d, :d], dirichlet=u, exact=u, boundary=conditions
    )
    solution = pvi.solve(problem, discretise(method, source, box))
    assert pvi.errors(solution)["max_nodal"] < 1e-9
    assert pvi.boundary_flux(solution, "right") == pytest.approx(q[0] * 2 ** (d - 1))
    assert pvi.boundary_flux(solution) == pytest.approx(0, abs=1e-9)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("sign", "key"), [(1, "signorini"), (-1, "upper_signorini")])
def test_signorini(method, sign, key, comm):
    exact = f"{sign} * (x^2 + y^2)^0.75 * cos(1.5 * atan2(y, x))"
    problem = pvi.ObstacleProblem(
        dirichlet=exact, exact=exact, boundary=pvi.Boundary("bottom", **{key: 0})
    )
    runs = [
        pvi.solve(problem, discretise(method, f"triangular:{n}", [[-1, 0], [1, 1]]), solver=solver)
        for n, solver in ((12, "monotone"), (24, "snes"))
    ]
    assert slope([2, 1], [pvi.errors(run)["h1"] for run in runs]) > 0.85
    assert runs[1].boundary_contact_measure == pytest.approx(1, abs=0.1)
    assert runs[1].reaction == pytest.approx(sign, abs=0.08)
    assert runs[1].contact_measure == 0


@every_method
@pytest.mark.ranks(1, 2)
def test_mass_balances(method, comm):
    problem = replace(pvi.load_problem(ROOT / "demos/membrane.toml"), source="-3*t", obstacle=0.4)
    history = pvi.solve(problem, METHODS[method](problem.defaults["mesh"]), steps=4).history
    gain, t = np.diff(history["integral"]) / 0.5, history["t"][1:] - 0.25
    inflow = (history["flux_inlet"] + history["flux_walls"] + history["reaction"])[1:]
    np.testing.assert_allclose(gain, inflow - 6 * t, atol=1e-7)
    assert history["flux_membrane"][-1] > 0.1 and history["contact_measure"][-1] > 0.1


@every_method
@pytest.mark.ranks(1, 2)
def test_two_obstacles(method, comm):
    """−u'' = ±16 between ±1/4 leaves each end, and the middle, on parabolas."""
    problem = pvi.ObstacleProblem(obstacle=-0.25, upper_obstacle=0.25, source="16*sign(x)")
    solution = pvi.solve(problem, discretise(method, "cartesian:400", LINE))
    a = np.sqrt(1 / 32)
    np.testing.assert_allclose(
        pvi.free_boundary(solution).ravel(), [a - 1, -a, a, 1 - a], atol=0.005
    )
    np.testing.assert_allclose(pvi.probe(solution, [-0.5, 0.5]), [-0.25, 0.25], atol=1e-9)
    force = (
        comm.allreduce(solution.multiplier.x.array.max()),
        comm.allreduce(solution.multiplier.x.array.min()),
    )
    assert force[0] >= 16 - 1e-6 and force[1] <= -16 + 1e-6


@every_method
@pytest.mark.ranks(1, 2)
def test_an_obstacle_on_a_part(method, comm):
    vertices, cells = np.linspace(0, 3, 301)[:, None], np.arange(300)[:, None] + [0, 1]
    D = METHODS[method](pvi.mesh_from_arrays(vertices, cells, cell_tags={"post": range(100, 200)}))
    inside = "abs(x - 1.5) < 0.501"
    for data in (
        {"obstacle": {"post": 1}},
        {"obstacle": 1, "obstacle_where": "post"},
        {"obstacle": 1, "obstacle_where": inside},
        {"obstacle": f"where({inside}, 1, -inf)"},
    ):
        solution = pvi.solve(pvi.ObstacleProblem(**data), D)
        np.testing.assert_allclose(pvi.probe(solution, [0.5, 1.5, 2.5]), [0.5, 1, 0.5], atol=0.003)


@every_method
def test_advection_and_reaction(method):
    """−u'' + 2u' + 3u = 0 has the solution exp(3x)."""
    problem = pvi.ObstacleProblem(
        velocity=[2, 0], reaction=3, dirichlet="exp(3*x)", exact="exp(3*x)"
    )
    errors = [
        pvi.errors(pvi.solve(problem, discretise(method, f"triangular:{n}"))) for n in (12, 24)
    ]
    assert slope([2, 1], [e["l2_centres"] for e in errors]) > 1.7


@every_method
@pytest.mark.ranks(1, 2)
def test_singular_problems_are_refused(method, comm):
    apart = pvi.mesh_from_arrays([[0], [1], [2], [3], [4], [5]], [[0, 1], [1, 2], [3, 4], [4, 5]])
    problem = pvi.ObstacleProblem(source=1, boundary=pvi.Boundary("x > 0.5", flux=0))
    with pytest.raises(pvi.InputError, match="singular"):
        pvi.solve(problem, METHODS[method](apart))
    assert pvi.probe(
        pvi.solve(replace(problem, reaction=2), METHODS[method](apart)), 4
    ) == pytest.approx(0.5)


@every_method
def test_boundary_data_below_the_obstacle(method):
    D = discretise(method, "triangular:4")
    with pytest.raises(pvi.InputError, match=r"dirichlet: at x = \(1, .*t = 0.75"):
        pvi.solve(pvi.ObstacleProblem(obstacle="x*t - 0.6", final_time=1), D, steps=4)
    with pytest.raises(pvi.InputError, match="dirichlet"):
        pvi.solve(pvi.ObstacleProblem(obstacle=1e-12), D)
    level = pvi.solve(
        pvi.ObstacleProblem(obstacle="cos(pi*x/2)*cos(pi*y/2)"), D
    )  # 6e-17 on the rim
    assert level.contact_measure > 0


@every_method
def test_an_initial_value_below_the_obstacle_is_raised(method):
    D, psi = discretise(method, "hexagonal:6"), "0.5 - x^2 - y^2"
    with pytest.warns(pvi.PviWarning, match="initial"):
        first = next(
            pvi.march(
                pvi.ObstacleProblem(obstacle=psi, initial=0), D, times=[1], include_initial=True
            )
        )
    assert np.nanmin(first.gap.x.array) == 0
    with warnings.catch_warnings(action="error"):  # cell means of ψ lie below its values at centres
        pvi.solve(pvi.ObstacleProblem(obstacle=psi, initial=psi), D, times=[1])
