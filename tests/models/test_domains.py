"""Nonlinear data are read only where the bounds and their own domain allow, and short of poles."""

from dataclasses import replace

import numpy as np
import pytest
from cases import discretise
from scipy.interpolate import interp1d
from scipy.optimize import brentq

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

ROD = [[0], [1]]
INSULATED = pvi.Boundary("x < 1e9", flux=0)
all_methods = pytest.mark.parametrize("method", METHODS)
pytestmark = pytest.mark.filterwarnings("ignore:.*adding mass")

# Oxygen in a spheroid. Finite volumes on 4,000 cells give 0, 0.1195 and 0.3675 at r = 0, 0.9 and 1.
SPHEROID = pvi.ObstacleProblem(
    coordinates="spherical", source="-20*u/(u + 0.01)", initial=1, final_time=5,
    boundary=pvi.Boundary("right", robin=[5, 5]),
)  # fmt: skip


def assert_is_the_spheroid(problem, D, **options):
    solution = pvi.solve(problem, D, **options)
    np.testing.assert_allclose(pvi.probe(solution, [0, 0.9, 1]), [0, 0.1195, 0.3675], atol=5e-4)


@all_methods
def test_newtons_method_does_not_cross_a_pole(method):
    assert_is_the_spheroid(SPHEROID, discretise(method, "cartesian:100", ROD), steps=8)


@pytest.mark.ranks(1, 2)
def test_a_pole_is_found_in_every_form_and_by_every_solver(comm):
    D = discretise("p1", "cartesian:100", ROD)
    u, steady = pvi.unknown(D.mesh), replace(SPHEROID, final_time=None)
    for data in (
        {"source": lambda x, u: -20 * u / (u + 0.01)},
        {"source": -20 * u / (u + 0.01)},
        {"source": 0, "reaction": "20*(u + 0.01)^-1"},
        {"source": {"default": "-20*u/(u + 0.01)"}},
    ):
        assert_is_the_spheroid(replace(steady, **data), D)
    for options in ({"solver": "monotone"}, {"predictor": False}):
        assert_is_the_spheroid(steady, D, **options)


@pytest.mark.parametrize("K", [1e-4, 1e-8])
def test_uptake_tends_to_the_obstacle_problem_as_the_pole_closes_in(K):
    """For K = 0, u″ = 8 wherever u > 0, so u = (2x − 1)₊²."""
    problem = pvi.ObstacleProblem(source=f"-8*u/(u + {K})", initial=1, dirichlet="x")
    solution = pvi.solve(problem, discretise("p1", "cartesian:100", ROD))
    np.testing.assert_allclose(pvi.probe(solution, [0.25, 0.75]), [0, 0.25], atol=2e-3)


def test_a_double_pole_keeps_a_membrane_from_passing_through_its_electrode():
    """With no diffusion to speak of, 9 u = 1/(1 − u)² has its least root at 0.155."""
    problem = pvi.ObstacleProblem(source="1/(1 - u)^2 - 9*u", initial=0.3, boundary=INSULATED)
    u = pvi.probe(pvi.solve(problem, discretise("p1", "cartesian:4", ROD)), 0.5)[0]
    assert u < 1 and 9 * u * (1 - u) ** 2 == pytest.approx(1)


def test_a_steady_problem_starts_on_the_side_of_a_pole_that_its_data_are_on():
    """By Kirchhoff's transform, log(u − 200) is linear."""
    problem = pvi.ObstacleProblem(diffusion="1/abs(u - 200)", dirichlet="300 + 300*x")
    solution = pvi.solve(problem, discretise("p1", "cartesian:50", ROD))
    assert pvi.probe(solution, 0.5) == pytest.approx(400, rel=1e-5)


def test_a_singularity_on_the_far_side_alone_is_not_crossed():
    """Arrhenius's sink vanishes as u falls to 0, so u stays positive."""
    problem = pvi.ObstacleProblem(
        source="-20*exp(-0.01/u)", initial=1, boundary=INSULATED, final_time=1
    )
    u = pvi.solve(problem, discretise("p1", "cartesian:2", ROD), steps=1).integral
    assert u > 0 and 1 - u == pytest.approx(20 * np.exp(-0.01 / u))


def test_a_solution_may_leave_the_singularity_that_it_starts_on():
    """The reaction is still below 1e-3, so u is nearly x (1 − x)/2."""
    problem = pvi.ObstacleProblem(source="1 + 2*exp(-1/u)")
    solution = pvi.solve(problem, discretise("p1", "cartesian:20", ROD))
    assert pvi.probe(solution, 0.5) == pytest.approx(0.125, abs=1e-4)


def test_a_first_guess_keeps_clear_of_an_edge_where_a_datum_is_infinite():
    """The source vanishes at the Dirichlet value, which is therefore the solution."""
    problem = pvi.ObstacleProblem(source="-4*log(u/(1 - u))", dirichlet=0.5)
    assert pvi.solve(problem, discretise("hho", "cartesian:20", ROD)).integral == pytest.approx(0.5)


@pytest.mark.ranks(1, 2)
def test_a_supply_that_a_saturating_sink_cannot_take_has_no_steady_state(comm):
    """The sink takes less than 1. A weak supply is taken at the nearly uniform u = 1."""
    D = discretise("p1", "cartesian:8", ROD)
    uptake = pvi.ObstacleProblem(source="-u/(1 + u)", diffusion=100)
    weak, strong = (replace(uptake, boundary=pvi.Boundary("x < 9", flux=g)) for g in (0.25, 1))
    assert pvi.solve(weak, D).integral == pytest.approx(1, abs=1e-3)
    with pytest.raises(pvi.SolveError, match="no steady state"):
        pvi.solve(strong, D)


@pytest.mark.parametrize(
    "condition", [{"robin": [10, "3500 - loss"]}, {"flux": "3500 - 10*u - loss"}]
)
def test_a_steady_problem_with_no_dirichlet_data_starts_where_its_law_holds(condition):
    """A wet wall in air at 350 K evaporates by Antoine's law, whose pole is at 46 K."""
    law = "0.01*exp(23.2 - 3816/(u - 46))"
    problem = pvi.ObstacleProblem(boundary=pvi.Boundary("x < 9", **condition), define={"loss": law})
    wall = brentq(lambda u: 10 * (350 - u) - 0.01 * np.exp(23.2 - 3816 / (u - 46)), 300, 350)
    assert pvi.solve(problem, discretise("p1", "cartesian:4", ROD)).integral == pytest.approx(wall)


def test_a_singularity_that_is_no_pole_is_crossed():
    problem = pvi.ObstacleProblem(
        source="-1 - u/sqrt(abs(u))/10", initial=1, boundary=INSULATED,
        final_time=3,
    )  # fmt: skip
    assert pvi.solve(problem, discretise("p1", "cartesian:2", ROD), steps=7).integral < -1.5


@all_methods
def test_no_datum_is_read_beyond_a_bound(method):
    """A glacier on a slope keeps its volume. The callables see every reading, in any output too."""

    def thickness(x, u):
        depth = u - (2000 - 0.1 * x[0])
        assert depth.min() > -1e-9
        return depth

    bed = "2000 - 0.1*x"
    problem = pvi.ObstacleProblem(
        diffusion=lambda x, u, grad_u: 2.85e-5 * thickness(x, u) ** 5 * grad_u[0] ** 2,
        source=lambda x, t, u: 0 * thickness(x, u),
        obstacle=bed,
        initial=f"{bed} + 200*sqrt(max(1 - ((x - 5000)/2000)^2, 0))",
        boundary=INSULATED,
        final_time=20,
    )
    D = discretise(method, "cartesian:50", [[0], [10000]])
    first, *_, last = pvi.march(problem, D, steps=2, include_initial=True, estimate=True)
    assert last.integral - first.integral == pytest.approx(0, abs=0.01 * 628319)
    assert pvi.probe(last, 5000, derivative=1) < 0 < pvi.flux(last).x.array.max()


@all_methods
def test_the_porous_medium_equation_needs_no_obstacle(method):
    """Barenblatt's solution for m = 4 has the height (1 + t)^(−1/5)."""
    problem = pvi.ObstacleProblem(
        diffusion="4*u^3", initial="max(1 - 0.075*x^2, 0)^(1/3)", final_time=0.5
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:60", [[-7], [7]]), steps=8)
    assert pvi.probe(solution, 0) == pytest.approx(1.5**-0.2, rel=0.005)
    assert pvi.flux(solution).x.array.max() > 0


def quench(wall=900, **data):
    """The first steps are so short that P1, P2 and HHO undershoot the table."""
    given = {"diffusion": "k(u)", "tables": {"k": [[300, 50], [1000, 30]]}, "initial": 305} | data
    return pvi.ObstacleProblem(
        **given, capacity=4e6, final_time=0.02, dirichlet=f"where(x < 0.05, {wall}, 305)"
    )


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["p1", "hho"])
def test_an_undershoot_of_the_scheme_reads_a_table_at_its_end(method, comm):
    D = discretise(method, "cartesian:50", [[0], [0.1]])
    clamped = pvi.solve(quench(diffusion="k(max(min(u, 1000), 300))"), D, steps=2)
    assert pvi.probe_line(clamped, 0, 0.01)[1].min() < 300
    table = interp1d([300, 1000], [50, 30])  # It raises an error outside.
    for problem in (quench(), quench(diffusion=lambda x, u: table(u))):
        np.testing.assert_allclose(pvi.solve(problem, D, steps=2).values, clamped.values, rtol=1e-7)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "data",
    [
        {"wall": 2000},
        {"initial": 250},
        {"source": -4e9},
        {"boundary": pvi.Boundary("right", flux=-1e8)},
        {"event": pvi.Event([0.01], value="u - 50")},
    ],
    ids=lambda data: next(iter(data)),
)
def test_a_solution_that_is_driven_out_of_a_table_is_refused(data, comm):
    with pytest.raises(pvi.PviError, match="outside the table"):
        pvi.solve(quench(**data), discretise("p1", "cartesian:50", [[0], [0.1]]), steps=2)


@all_methods
def test_a_first_guess_is_moved_into_the_domain(method):
    """All of the heat leaves through the wall, so 1.42 (u − 20)^1.25 = 100 there."""
    problem = pvi.ObstacleProblem(
        source=1000,
        boundary=[pvi.Boundary("left", flux=0), pvi.Boundary("right", flux="-1.42*(u - 20)^1.25")],
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:20", [[0], [0.1]]))
    assert pvi.probe(solution, 0.1) == pytest.approx(20 + (100 / 1.42) ** 0.8, abs=0.01)


def test_an_integrand_is_read_within_the_bounds_and_across_round_off():
    D = discretise("hho", "cartesian:20", ROD)
    solution = pvi.solve(pvi.ObstacleProblem(source=-8, obstacle=0, dirichlet="x"), D)
    assert pvi.integrate(solution, "sqrt(u)") == pytest.approx(0.25, abs=0.005)
    ramp = pvi.solve(pvi.ObstacleProblem(dirichlet=0.1), D)
    assert pvi.integrate(ramp, "sqrt(u - 0.1) + sqrt(0.1 - u + 1)") == pytest.approx(1, abs=1e-6)
    with pytest.raises(pvi.InputError, match="NaN"):
        pvi.integrate(solution, "sqrt(u - 0.1)")
