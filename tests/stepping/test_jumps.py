"""Data that jump or pulse in time, in every form that they can be given."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, every_method, slope

import pvi_dolfinx as pvi
from pvi_dolfinx.stack import dolfinx

pytestmark = pytest.mark.filterwarnings("error::pvi_dolfinx.PviWarning")
UNIT = [[0], [1]]
ROD = pvi.ObstacleProblem(boundary=pvi.Boundary("x < 9", flux=0), final_time=1)
PACES = pytest.mark.parametrize(
    "pace",
    [
        {"steps": 20},
        {"steps": 21, "time_scheme": "bdf2"},
        {"steps": 20, "time_scheme": "bdf2"},
        {"tolerance": 1e-3},
        {"tolerance": 1e-3, "time_scheme": "bdf2"},
    ],
    ids=str,
)


def rod(method="p1", cells=6):
    return discretise(method, f"cartesian:{cells}", UNIT)


@PACES
@pytest.mark.parametrize(("key", "sign"), [("obstacle", 1), ("upper_obstacle", -1)])
@pytest.mark.parametrize(
    "bound",
    [
        "where(t > 0.5, 1, 0)",
        "t >= 0.5",
        "where(t > 0, 1, 0)",
        "where(t == 0.5, 1, -inf)",
        "where(abs(t - 0.31) < 1e-7, 1, -9)",
        "where(t > 0.3 + x/3, 1, 0)",
        "max(0, min(1, (t - 0.52)/0.004))",
        lambda x, t: 1.0 * (t > 0.5),
        lambda x, t: 1.0 * (t >= 0.47),
    ],
    ids=lambda bound: bound if isinstance(bound, str) else "callable",
)
def test_an_insulated_rod_is_left_where_a_bound_put_it(bound, key, sign, pace):
    given = f"{sign}*({bound})" if isinstance(bound, str) else lambda x, t: sign * bound(x, t)
    solution = pvi.solve(replace(ROD, **{key: given}), rod("p1-lumped"), **pace)
    assert solution.integral == pytest.approx(sign, abs=2e-3 if "tolerance" in pace else 1e-8)
    assert solution.index == pace.get("steps", solution.index)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("at", [0, 1, 2, 7])
@pytest.mark.parametrize("kind", ["function", "constant"])
def test_a_function_that_jumps(method, at, kind, comm):
    D = rod(method)
    floor = dolfinx.fem.Constant(D.space.mesh, 0.0)
    if kind == "function":
        floor = dolfinx.fem.Function(dolfinx.fem.functionspace(D.space.mesh, ("Lagrange", 1)))
    values = floor.x.array if kind == "function" else floor.value
    problem = replace(ROD, obstacle=floor)
    for step in pvi.march(problem, D, steps=12, time_scheme="bdf2", include_initial=True):
        values[...] = step.index >= at
    assert step.integral == pytest.approx(1, abs=1e-8)


def test_a_run_that_goes_on_under_a_higher_floor():
    options = {"time_scheme": "bdf2", "steps": 10}
    start = list(pvi.march(replace(ROD, obstacle=0), rod(), **options))[4].state
    *_, last = pvi.march(replace(ROD, obstacle=1), rod(), start=start, **options)
    assert last.integral == pytest.approx(1)


@PACES
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("outputs", [None, [100, 101, 1000]])
@pytest.mark.parametrize("pulse", ["100 < t < 101", "100 <= t <= 101", "abs(t - 100.5) < 0.5"])
def test_no_pulse_is_missed(pulse, outputs, pace, comm):
    inflow = [pvi.Boundary("left", flux=f"2*({pulse})"), pvi.Boundary("right", flux=0)]
    problem = replace(ROD, source=f"where({pulse}, 1, 0)", final_time=1000)
    run = pvi.solve(replace(problem, boundary=inflow), rod("hmm"), output_times=outputs, **pace)
    assert run.integral == pytest.approx(3, rel=1e-6)
    assert [step.t for step in run.snapshots] == (outputs or [])


@PACES
def test_a_callable_pulse_between_output_times(pace):
    problem = replace(ROD, source=lambda x, t: 1.0 * (100 < t < 101), final_time=1000)
    assert pvi.solve(problem, rod(), output_times=[100, 101], **pace).integral == pytest.approx(1)


@PACES
def test_a_pulse_of_a_coefficient(pace):
    problem = replace(ROD, initial=1, reaction="100*(0.331 < t < 0.332)")
    assert pvi.solve(problem, rod(), **pace).integral == pytest.approx(np.exp(-0.1), abs=6e-3)


@pytest.mark.parametrize("pulse", ["exp(-(t - 100)^2)/sqrt(pi)", "max(0, 1 - abs(t - 100))"])
def test_a_smooth_pulse_is_resolved_or_reported(pulse):
    problem = replace(ROD, source=pulse, final_time=1000)
    for scheme in ("euler", "bdf2"):
        run = pvi.solve(problem, rod(), tolerance=1e-4, time_scheme=scheme)
        assert run.integral == pytest.approx(1, abs=5e-3)
    with pytest.warns(pvi.PviWarning, match="source: its pulse at t = 100"):
        pvi.solve(problem, rod(), steps=10)


def test_a_source_that_has_no_time_to_act_is_reported():
    with pytest.warns(pvi.PviWarning, match="source: its value at the instant t = 0.5"):
        pvi.solve(replace(ROD, source="t == 0.5"), rod(), steps=4)


@pytest.mark.parametrize(
    "data",
    [
        {"source": "where(t > 0.37, 2, 0)"},
        {"source": lambda x, t: 2.0 * (t > 0.37)},
        {"obstacle": "where(t > 0.37, 1, 0)", "source": 2},
        {"reaction": "where(t > 0.37, 3, 1)"},
    ],
    ids=lambda data: next(iter(data)),
)
def test_bdf2_stays_second_order_across_a_jump(data):
    problem = replace(ROD, **{"initial": 1, "reaction": 1, "source": 0, **data})
    before = np.exp(-0.37)
    if "obstacle" in data:
        problem, exact = replace(problem, initial=0), 2 - np.exp(-0.63)  # from 0.62, raised to 1
    else:
        exact = 2 + (before - 2) * np.exp(-0.63) if "source" in data else before * np.exp(-1.89)
    counts = np.array([20, 40, 80, 160, 320])
    errors = [
        abs(pvi.solve(problem, rod(), steps=n, time_scheme="bdf2").integral - exact) for n in counts
    ]
    assert slope(1 / counts, errors) > 1.8


def test_a_smooth_function_gives_the_answer_of_its_formula():
    D, options = rod(), {"steps": 40, "time_scheme": "bdf2"}
    floor = dolfinx.fem.Constant(D.space.mesh, np.sin(9 / 40))

    def move(step):
        floor.value = np.sin(9 * (step.t + 1 / 40))

    problem = replace(ROD, initial=1, reaction=2)
    ours = pvi.solve(replace(problem, source=floor), D, callback=move, **options)
    formula = pvi.solve(replace(problem, source="sin(9*t)"), D, **options)
    np.testing.assert_allclose(ours.history["integral"], formula.history["integral"], atol=1e-9)


@pytest.mark.parametrize("ratio", [10, 1e4])
def test_step_ratios_are_kept_safe(ratio):
    """The stiff mode must not overshoot, and the smooth one must keep second order."""
    problem, errors = replace(ROD, initial="1 + cos(3*pi*x)", reaction=1), []
    for n in (10, 20, 40):
        times = np.cumsum(np.resize([1, ratio], 2 * n))
        steps = list(pvi.march(problem, rod(cells=12), times=times / times[-1], time_scheme="bdf2"))
        assert [step.t for step in steps] == list(times / times[-1])
        assert (
            min(step.values[step.method.x[:, 0] == 0][0] - step.integral for step in steps) > -0.1
        )
        errors.append(abs(steps[-1].integral - np.exp(-1)))
    assert slope([4, 2, 1], errors) > 1.8


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_bermudan_put_written_as_a_bound(scheme):
    """QuantLib 1.44 gives 4.36156."""
    payoff = "max(40 - 36*exp(x), 0)"
    problem = pvi.ObstacleProblem(
        diffusion=0.02, velocity=[-0.04], reaction=0.06, initial=payoff, final_time=1,
        obstacle=f"where(t == 0.25 or t == 0.5 or t == 0.75, {payoff}, -inf)",
        boundary=pvi.Boundary("x < 9", flux=0),
    )  # fmt: skip
    D = discretise("p1", "cartesian:600", [[-1.2], [1.2]])
    price = pvi.probe(pvi.solve(problem, D, steps=150, time_scheme=scheme), 0)[0]
    assert price == pytest.approx(4.36156, abs=3e-4 if scheme == "bdf2" else 5e-3)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("pace", [{"steps": 100}, {"tolerance": 1e-3}], ids=str)
@pytest.mark.parametrize(
    "load",
    ["where(3 < t <= 4, 1, 0)", lambda x, t: 1.0 * (3 < t <= 4), "exp(-(t - 6)^2*pi)"],
    ids=["formula", "callable", "smooth"],
)
def test_no_steady_state_before_the_data_are_done(load, pace, comm):
    problem = replace(ROD, initial=1, source=load, final_time=40)
    solution = pvi.solve(problem, rod(), steady_tolerance=1e-6, **pace)
    assert solution.integral == pytest.approx(2, abs=0.02)
    assert solution.t < 15


def test_a_steady_state_drops_no_output():
    times = [0.3, 0.6]
    solution = pvi.solve(
        replace(ROD, initial=1), rod(), steps=10, steady_tolerance=1e-6, output_times=times
    )
    assert [step.t for step in solution.snapshots] == times
    assert solution.t == 0.6


@pytest.mark.ranks(1, 2)
def test_a_step_that_is_not_convex(comm):
    """Between ±1, a wave of this length grows at the rate 40 − π², and so reaches the bounds."""
    problem = pvi.ObstacleProblem(
        reaction=-40, obstacle=-1, upper_obstacle=1, initial="0.1*sin(pi*x)", final_time=1
    )
    D = rod(cells=40)
    with pytest.warns(pvi.PviWarning, match="longest safe step is 0.025"):
        pvi.solve(problem, D, steps=5)
    assert pvi.probe(pvi.solve(problem, D, tolerance=0.5), 0.5) == pytest.approx(1)
    pvi.solve(replace(problem, reaction=-9), D, steps=1)  # diffusion keeps it convex
    with warnings.catch_warnings(record=True, action="always") as caught:
        pvi.solve(replace(problem, final_time=None), D)
    assert "Give a final_time" in str(caught[0].message)
