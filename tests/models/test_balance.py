"""What is at rest stays at rest, and a step is accepted only when its forces balance."""

import numpy as np
import pytest
from cases import discretise
from shared import LINE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

UNIT = [[0, 0], [1, 1]]
INSULATED = pvi.Boundary("x < 9", flux=0)
all_methods = pytest.mark.parametrize("method", METHODS)

# Each has the solution u = 20, or 20 + x, whatever its datum h does in space and time.
AT_REST = {
    "robin": {"boundary": pvi.Boundary("x < 9", robin=["h", "20*h"])},
    "reaction": {"reaction": "h", "source": "20*h", "boundary": INSULATED},
    "nonlinear reaction": {"reaction": "h*u", "source": "400*h", "boundary": INSULATED},
    "nonlinear source": {"reaction": "h", "source": "h*(40 - u)", "boundary": INSULATED},
    "nonlinear robin": {"boundary": pvi.Boundary("x < 9", robin=["h*u^3", "h*20^4"])},
}


@all_methods
@pytest.mark.parametrize("name", AT_REST)
def test_a_body_at_the_temperature_of_its_surroundings_stays_there(name, method):
    D = discretise(method, "hexagonal:3", UNIT)
    for h in ("100*(1 - t)*exp(x*y)", "where(x < 0.43 and t < 0.55, 1e4, 0)"):
        problem = pvi.ObstacleProblem(**AT_REST[name], initial=20, final_time=1, define={"h": h})
        for step in pvi.march(problem, D, steps=3):
            np.testing.assert_allclose(step.values, 20, rtol=1e-9)


@all_methods
@pytest.mark.parametrize("k", ["1 + 9*(t < 0.55)", "2 + cos(9*t)", "(1 + t)*ux^2"])
def test_a_steady_profile_stays_under_coefficients_that_change(method, k):
    problem = pvi.ObstacleProblem(
        diffusion=k, velocity=["t/10", 0], source="t/10", initial="x", dirichlet="x", final_time=1,
        boundary=[pvi.Boundary("right", flux=k.replace("*ux^2", "")), pvi.Boundary("top", flux=0)],
    )  # fmt: skip
    solution = pvi.solve(problem, discretise(method, "cartesian:3", UNIT), steps=3)
    assert pvi.errors(solution, "x")["h1"] < 1e-8


def test_a_body_stays_put_when_its_load_and_its_support_vanish_together():
    problem = pvi.ObstacleProblem(
        source="-9*(t < 0.55)", obstacle="-(t >= 0.55)", boundary=INSULATED, final_time=1
    )
    assert abs(pvi.solve(problem, discretise("p1", "cartesian:4", LINE), steps=4).integral) < 1e-12


def test_a_load_that_no_changing_coefficient_can_balance_is_still_averaged():
    heater = pvi.Boundary("left", flux="3*t^2")
    cooler = pvi.Boundary("right", robin=["1e-14*t", 0])
    problem = pvi.ObstacleProblem(source="3*t^2", boundary=[heater, cooler], final_time=1)
    solution = pvi.solve(problem, discretise("p1", "cartesian:2", [[0], [1]]), steps=2)
    assert solution.integral == pytest.approx(2, abs=1e-12)


def test_no_pulse_of_a_load_is_lost_beside_a_coefficient_that_changes():
    problem = pvi.ObstacleProblem(
        diffusion="1 + t", source="10*(0.1 < t <= 0.2)", boundary=INSULATED, final_time=1
    )
    D = discretise("p1", "triangular:2", UNIT)
    assert pvi.solve(problem, D, steps=2).integral == pytest.approx(1, abs=1e-12)
    with pytest.warns(pvi.PviWarning, match="time_points is ignored"):
        pvi.solve(problem, D, steps=2, time_points=3)


@all_methods
@pytest.mark.parametrize(
    ("diffusion", "middle"),
    [
        ("1 + 0.5/sqrt(ux^2 + 1e-16)", 0.125),  # Bingham's channel flow
        ("1 + 0.5/abs(ux)", 0.125),
        ("abs(ux)^(1.1 - 2)", 1 / 11),  # the p-Laplacian, where u(0) = (p − 1)/p
        ("abs(ux)^(1.05 - 2)", 1 / 21),
    ],
)
def test_a_huge_diffusion_hides_no_force(method, diffusion, middle):
    problem = pvi.ObstacleProblem(source=1, diffusion=diffusion)
    solution = pvi.solve(problem, discretise(method, "cartesian:200", LINE))
    assert pvi.probe(solution, 0) == pytest.approx(middle, rel=0.004)
    assert pvi.boundary_flux(solution) == pytest.approx(-2, rel=1e-4)
    assert solution.statistics.newton_iterations < 40


@pytest.mark.ranks(2)
@pytest.mark.parametrize("options", [{}, {"solver": "monotone"}, {"predictor": False}])
def test_every_solver_balances_the_forces(options, comm):
    problem = pvi.ObstacleProblem(source=1, diffusion="abs(ux)^(1.1 - 2)")
    solution = pvi.solve(problem, discretise("p1", "cartesian:100", LINE), **options)
    assert pvi.probe(solution, 0) == pytest.approx(1 / 11, rel=0.003)


def test_a_loose_absolute_tolerance_cannot_pass_off_forces_that_are_out_of_balance():
    problem = pvi.ObstacleProblem(source=1, diffusion="1 + 0.5/abs(ux)")
    D = discretise("p1", "cartesian:101", LINE)
    with pytest.raises(pvi.SolveError, match="out of balance"):
        pvi.solve(problem, D, petsc_options={"snes_atol": 1e-8})


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_step_that_is_solved_to_round_off_is_accepted(scheme):
    """The source has the rounding errors of the number 1, while u decays far below them."""
    problem = pvi.ObstacleProblem(
        source="1 - exp(u)", initial="1 + x/2", boundary=INSULATED, final_time=90
    )
    solution = pvi.solve(
        problem, discretise("p1", "cartesian:20", LINE), steps=25, time_scheme=scheme
    )
    assert abs(solution.values).max() < 1e-12
