"""The default scheme for a velocity or a drift, where the cell Péclet number is large."""

import numpy as np
import pytest
from cases import discretise, slope
from vertex_method import VertexGradient

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.stepping import schemes

pytestmark = pytest.mark.filterwarnings("error::pvi_dolfinx.PviWarning")
all_methods = pytest.mark.parametrize("method", list(METHODS))
both_forms = pytest.mark.parametrize("key", ["velocity", "drift"])
LINE, UNIT, CUBE = ([[0] * d, [1] * d] for d in (1, 2, 3))
SEALED = pvi.Boundary("x < 99", flux=0)
STIRRING = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]


def excess(solution):
    """Return how far the values that the obstacle would bound leave the interval [0, 1]."""
    values = solution.values[solution.method.bounded]
    return max(values.max() - 1, -values.min())


@pytest.mark.ranks(1, 3)
def test_a_linear_solution_is_exact_on_any_ranks(comm):
    exact = "x + 2*y + t"
    for method in METHODS:
        D = discretise(method, "voronoi:4", UNIT)
        for key in ("velocity", "drift"):
            problem = pvi.ObstacleProblem(
                diffusion=1e-6, source="5 + t", initial=exact, dirichlet=exact, exact=exact,
                obstacle=-1, final_time=1, **{key: ["2 + t", 1]},
            )  # fmt: skip
            solution = pvi.solve(problem, D, steps=2, time_scheme="bdf2")
            assert pvi.errors(solution)["max_nodal"] < 1e-7, (method, key)
            assert solution.imbalance < 1e-8, (method, key)


@all_methods
@both_forms
def test_a_linear_solution_is_exact_in_three_dimensions(method, key):
    exact = "x + 2*y - z"
    problem = pvi.ObstacleProblem(
        diffusion=1e-6, source=3, dirichlet=exact, exact=exact, **{key: [2, 1, 1]}
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:3", CUBE))
    assert pvi.errors(solution)["max_nodal"] < 1e-7


@pytest.mark.parametrize("method", ["p1", "cr", "hmm", "p2", "hho"])
def test_a_drift_takes_the_total_flux_in_a_cylinder(method):
    """For u = 1 + x + y and b = (x, 1), div(b u) = 2u + x + 1."""
    exact = "1 + x + y"
    problem = pvi.ObstacleProblem(
        coordinates="cylindrical", diffusion=1e-3, drift=["x", 1], dirichlet=exact, exact=exact,
        source="3 + 3*x + 2*y - 1e-3/x", boundary=pvi.Boundary("bottom", flux="1 + x - 1e-3"),
    )  # fmt: skip
    solution = pvi.solve(problem, discretise(method, "triangular:6", [[1, 0], [2, 1]]))
    assert pvi.errors(solution)["max_nodal"] < 1e-3
    assert pvi.boundary_flux(solution, "bottom") == pytest.approx(2 * np.pi * (23 / 6 - 1.5e-3))


@pytest.mark.parametrize("method", [*METHODS.values(), VertexGradient], ids=lambda m: m.name)
@pytest.mark.parametrize(("key", "diffusion"), [("velocity", 1e-8), ("drift", 1e-2)])
def test_a_smooth_solution_converges_at_any_peclet_number(method, key, diffusion):
    problem = pvi.ObstacleProblem(
        diffusion=diffusion, dirichlet="w", exact="w", define={"w": "sin(3*x + 2*y)"},
        source=f"(8 + 3*y)*cos(3*x + 2*y) + {13 * diffusion}*w", **{key: ["2 + y", 1]},
    )  # fmt: skip
    runs = [pvi.solve(problem, method(pvi.load_mesh(f"triangular:{n}", UNIT))) for n in (8, 16)]
    assert slope([2, 1], [pvi.errors(run)["l2_centres"] for run in runs]) > 1.5


@all_methods
def test_an_unresolved_layer_sends_nothing_upstream(method):
    problem = pvi.ObstacleProblem(diffusion=1e-6, velocity=[1], dirichlet="x < 0.5")
    solution = pvi.solve(problem, discretise(method, "cartesian:20", LINE))
    assert abs(solution.values[solution.method.x[:, 0] < 0.8] - 1).max() < 1e-6
    problem = pvi.ObstacleProblem(diffusion=1e-6, drift=[2, 1], dirichlet="max(x, y) < 1 - 1e-9")
    solution = pvi.solve(problem, discretise(method, "hexagonal:10", UNIT))
    assert abs(solution.values[solution.method.x.max(axis=1) < 0.6] - 1).max() < 1e-3
    assert excess(solution) < 0.05


@all_methods
def test_a_step_goes_round_a_periodic_line(method):
    problem = pvi.ObstacleProblem(
        diffusion=0, velocity=[1], initial="x > 0.6", periodic=["x"], final_time=0.2
    )
    D = discretise(method, "cartesian:50", LINE)
    first, *_, last = pvi.march(problem, D, steps=50, time_scheme="bdf2", include_initial=True)
    assert excess(last) < 0.1
    assert last.integral == pytest.approx(first.integral, rel=1e-8)
    assert pvi.probe(last, [0.05, 0.5]) == pytest.approx([1, 0], abs=0.06)


@all_methods
@pytest.mark.parametrize(
    ("key", "scheme", "tolerance"),
    [("velocity", "auto", 1e-5), ("velocity", "upwind", 1e-4), ("drift", "auto", 1e-8)],
)
def test_stirring_keeps_the_mass(method, key, scheme, tolerance):
    problem = pvi.ObstacleProblem(
        diffusion=1e-4, initial="exp(-((x - 0.3)^2 + (y - 0.5)^2)/0.01)", boundary=SEALED,
        final_time=5, **{key: STIRRING},
    )  # fmt: skip
    D = discretise(method, "hexagonal:10", UNIT)
    first, *_, last = pvi.march(problem, D, steps=4, advection=scheme, include_initial=True)
    assert last.integral == pytest.approx(first.integral, rel=tolerance)


@all_methods
@pytest.mark.parametrize("diffusion", [0.1, 0.0125, 0])
def test_a_drift_settles_against_a_sealed_wall(method, diffusion):
    """The steady state is Boltzmann's, exp(x/Λ). At Λ = 0.0125 the Péclet number is just 1."""
    problem = pvi.ObstacleProblem(
        diffusion=diffusion, drift=[1], initial=1, boundary=SEALED, final_time=20
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:40", LINE), steps=10)
    assert solution.integral == pytest.approx(1, rel=1e-7)
    expected = np.exp(-0.2 / diffusion) / diffusion if diffusion else 0
    assert pvi.probe(solution, 0.8) == pytest.approx(expected, rel=0.02, abs=1e-3)


@all_methods
def test_a_shock_moves_at_the_speed_of_rankine_and_hugoniot(method):
    problem = pvi.ObstacleProblem(
        diffusion=0, drift=["u/2"], initial="x < 0.5", dirichlet="x < 0.5", final_time=0.4
    )
    D = discretise(method, "cartesian:40", LINE)
    first, *_, last = pvi.march(problem, D, steps=16, time_scheme="bdf2", include_initial=True)
    assert last.integral - first.integral == pytest.approx(0.2, abs=1e-5)
    assert pvi.probe(last, [0.6, 0.8]) == pytest.approx([1, 0], abs=0.03)
    assert excess(last) < 0.1


@pytest.mark.parametrize("method", ["p1", "hmm"])
def test_a_rarefaction_opens_through_the_sonic_point(method):
    exact = "max(-1, min(1, (x - 0.5)/(t + 1e-12)))"
    problem = pvi.ObstacleProblem(
        diffusion=0, drift=["u/2"], initial=exact, dirichlet=exact, final_time=0.3
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:80", LINE), steps=24)
    assert pvi.probe(solution, [0.4, 0.6]) == pytest.approx([-1 / 3, 1 / 3], abs=0.05)


def test_a_velocity_that_forms_shocks_draws_a_warning():
    problem = pvi.ObstacleProblem(
        diffusion=0, velocity=["u"], initial="x < 0.5", dirichlet="x < 0.5", final_time=0.05
    )
    with pytest.warns(pvi.PviWarning, match='wrong speed.*drift = \\["u/2"\\]'):
        pvi.solve(problem, discretise("hmm", "cartesian:20", LINE), steps=2)


@pytest.mark.ranks(2)
def test_stirring_keeps_the_mass_on_two_ranks(comm):
    problem = pvi.ObstacleProblem(
        diffusion=1e-4, velocity=STIRRING, initial="x*y", boundary=SEALED, final_time=1
    )
    solution = pvi.solve(problem, discretise("hmm", "hexagonal:8", UNIT), steps=2)
    assert solution.integral == pytest.approx(0.25, rel=1e-5)
    assert solution.imbalance < 1e-8


@pytest.mark.ranks(1, 2)
def test_the_jacobian_is_exact(comm):
    flows = [{"drift": ["1 + u", "u^2/3"]}, {"velocity": [2, "x"], "diffusion": "1e-2*(1 + u^2)"}]
    for method, data in zip(["hmm", "p1", "cr", "hmm"], sorted(2 * flows, key=len), strict=True):
        D = discretise(method, "hexagonal:3", UNIT)
        data = {"diffusion": 1e-2, "initial": "2*x*y", "dirichlet": "x*y", **data}
        problem = pvi.ObstacleProblem(**data, final_time=1)
        model = GradientModel(problem, D, resolve(problem, steps=1))
        state = next(pvi.march(problem, D, steps=1, include_initial=True)).state
        step = model.pose(schemes.implicit_euler(state, 1.0, 1.0, 2, np.zeros(0)))
        x, y = (model.constraints.select(axis) for axis in D.x.T)
        v, w = x * y + 0.2 * np.sin(9 * x + y), np.cos(2 * x + y)
        J = step.jacobian(v).matrix
        change = (step.residual(v + 1e-6 * w) - step.residual(v - 1e-6 * w)) / 2e-6
        np.testing.assert_allclose(J.rows @ J.with_ghosts(w), change, atol=1e-6)


@pytest.mark.parametrize(("method", "tolerance"), [("p1", 0.02), ("hmm", 0.06)])
def test_a_put_far_from_fellers_condition(method, tolerance):
    payoff, cross = "100*max(1 - exp(x), 0)", "-0.8*0.66*y/2"
    problem = pvi.ObstacleProblem(
        diffusion=[["y/2", cross], [cross, "0.66^2*y/2"]], reaction=0.05, final_time=1,
        velocity=["y/2 - 0.05 - 0.8*0.66/2", "0.66^2/2 - 2.5*(0.04 - y)"], obstacle=payoff,
        initial=payoff, dirichlet=payoff, boundary=pvi.Boundary(["top", "bottom"], flux=0),
    )  # fmt: skip
    D = discretise(method, "cartesian:100", [[-1.5, 0], [1.5, 1]])
    solution = pvi.solve(problem, D, steps=40, time_scheme="bdf2")
    assert pvi.probe(solution, [0, 0.04]) == pytest.approx(5.6725, abs=tolerance)
    with pytest.raises(pvi.InputError, match=r'"fitted" is wrong.*"auto"'):
        pvi.solve(problem, D, steps=40, advection="fitted")


def test_hmm_is_of_second_order_on_the_game_put():
    """The upper obstacle has a kink at the strike, on a face."""
    payoff = "100*max(1 - exp(x), 0)"
    problem = pvi.ObstacleProblem(
        diffusion=0.08, velocity=[0.02], reaction=0.06, obstacle=payoff, initial=payoff,
        upper_obstacle=f"{payoff} + 5", dirichlet=payoff, final_time=0.5,
    )  # fmt: skip
    options = {"times": np.linspace(0, 1, 101) ** 2 / 2, "time_scheme": "bdf2"}
    runs = [
        pvi.solve(problem, discretise("hmm", f"cartesian:{n}", [[-2], [2]]), **options)
        for n in (250, 500, 1000)
    ]
    prices = np.ravel([pvi.probe(run, np.log(0.9)) for run in runs])
    assert prices == pytest.approx(12.39832, abs=3e-4)  # by finite differences
    assert slope([2, 1], abs(np.diff(prices))) > 1.7


def test_a_glacier_over_a_cliff_is_right_or_draws_a_warning():
    """The volume is from the closed form of Jarosch, Schoof and Anslow."""
    problem = pvi.ObstacleProblem(
        diffusion="2.8457136e-5*max(u - bed, 0)^5*ux^2",
        obstacle="bed",
        source="where(x < 20000, 6*x^2*(20000 - x)^2*(20000 - 2*x)/20000^5, -0.01)",
        define={"bed": "where(x < 7000, 500, 0)"},
        boundary=pvi.Boundary("left", flux=0),
    )
    box = [[0], [30000]]
    volume = pvi.solve(problem, discretise("p1", "cartesian:150", box)).integral
    assert volume == pytest.approx(8.007e6, rel=0.01)
    for method, mesh in (("hmm", "cartesian:150"), ("p1", "cartesian:151")):
        with pytest.warns(pvi.PviWarning, match="the bound jumps where the diffusion vanishes"):
            pvi.solve(problem, discretise(method, mesh, box))


def test_hmm_stays_stable_in_the_diverging_flow_of_an_asian_call():
    problem = pvi.ObstacleProblem(
        divergence_form=False, diffusion=[["0.02*x^2", 0], [0, 0]], reaction=0.05, final_time=1,
        velocity=["-0.05*x", "(y - x)/max(1 - t, 1e-3)"], initial="max(y - 100, 0)",
        boundary=pvi.Boundary("x < 999", flux=0),
    )  # fmt: skip
    grading = {"towards": [100, 100], "ratio": 15}
    mesh = pvi.load_mesh("cartesian:20", [[0, 0], [300, 300]], grading=grading)
    solution = pvi.solve(problem, pvi.HMM(mesh), steps=15, time_scheme="bdf2")
    assert pvi.probe(solution, [100, 100]) == pytest.approx(5.763, rel=0.05)
