import weakref

import numpy as np
import pytest
from cases import discretise, every_method, slope
from shared import LINE

import pvi_dolfinx as pvi
from pvi_dolfinx.models.terms.diffusion import Stiffness

INSULATED = pvi.Boundary("x < 9", flux=0)
# Linear in space, so that all the error is that of time.
SMOOTH = pvi.ObstacleProblem(
    obstacle=-9, diffusion="1 + t", source="3*(2 + x)*cos(3*t)", dirichlet="u", exact="u",
    final_time=1, define={"u": "(2 + x)*sin(3*t)"},
)  # fmt: skip
DECAY = pvi.ObstacleProblem(initial=1, reaction=3, boundary=INSULATED, final_time=1)


@every_method
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("grading", [1, 1.5])
def test_order_in_time(method, scheme, order, grading):
    D, counts = discretise(method, "cartesian:2", LINE), np.array([32, 64, 128])
    runs = [
        pvi.solve(DECAY, D, times=np.linspace(0, 1, n + 1) ** grading, time_scheme=scheme)
        for n in counts
    ]
    assert slope(1 / counts, [abs(r.integral / 2 - np.exp(-3)) for r in runs]) == pytest.approx(
        order, abs=0.1
    )


@pytest.mark.ranks(1, 2)
def test_bdf2_is_second_order_with_moving_data_and_uneven_steps(comm):
    D, counts, errors = discretise("p1", "triangular:4"), np.array([20, 40, 80]), []
    for n in counts:
        times = np.cumsum(np.resize([1, 1.6], n))
        errors.append(
            pvi.errors(pvi.solve(SMOOTH, D, times=times / times[-1], time_scheme="bdf2"))["l2"]
        )
    assert slope(1 / counts, errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("points", "integral"), [(1, 1 / 8), (2, 1 / 4)])
def test_the_source_is_averaged_over_the_step(points, integral):
    problem = pvi.ObstacleProblem(source="t^3", boundary=INSULATED, final_time=1)
    solution = pvi.solve(
        problem, discretise("hmm", "cartesian:2", [[0], [1]]), steps=1, time_points=points
    )
    assert solution.integral == pytest.approx(integral)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_the_error_follows_the_tolerance(scheme, order, comm):
    D, tolerances = discretise("hmm", "cartesian:2"), [1e-3, 1e-5]
    runs = [pvi.solve(DECAY, D, tolerance=tol, time_scheme=scheme) for tol in tolerances]
    errors = [abs(run.integral / 4 - np.exp(-3)) for run in runs]
    for run, error, tolerance in zip(runs, errors, tolerances, strict=True):
        assert run.t == 1
        assert error < run.index * tolerance
    assert slope(tolerances, errors) == pytest.approx(order / (order + 1), abs=0.2)


def test_controlled_steps_pass_a_jump_in_the_data():
    problem = pvi.ObstacleProblem(obstacle="where(t < 0.5, 0, 1)", boundary=INSULATED, final_time=1)
    solution = pvi.solve(problem, discretise("p1", "cartesian:4", LINE), tolerance=1e-3)
    assert solution.integral == pytest.approx(2)
    assert solution.index < 150


@pytest.mark.parametrize("pace", [{"steps": 10}, {"tolerance": 1e-2}])
def test_output_times_are_hit_exactly(pace):
    solution = pvi.solve(
        DECAY, discretise("p1", "cartesian:2"), output_times=[0, 0.3, 0.333, 1], **pace
    )
    assert [step.t for step in solution.snapshots] == [0, 0.3, 0.333, 1]
    assert "tolerance" in pace or solution.index == 11


@pytest.mark.ranks(1, 2)
def test_stopping_at_a_steady_state(comm):
    problem = pvi.ObstacleProblem(source=2, final_time=1000)
    solution = pvi.solve(
        problem, discretise("p1", "cartesian:8", LINE), steps=1000, steady_tolerance=1e-6
    )
    assert solution.index < 30
    assert pvi.probe(solution, 0) == pytest.approx(1, abs=1e-6)


def test_dt_forgives_round_off():
    problem, D = pvi.ObstacleProblem(final_time=0.25), discretise("p1", "triangular:16")
    assert len(list(pvi.march(problem, D, dt="h^2"))) == 8
    assert pvi.solve(problem, D, dt=0.1).index == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of steps"),
        ({"steps": 2, "dt": 0.1}, "not steps and dt"),
        ({"steps": 0}, "steps: 0"),
        ({"steps": 2.5}, "whole number"),
        ({"dt": "x"}, "dt: .*unknown name"),
        ({"dt": 1e-30}, "more than"),
        ({"times": [0, 1, 0.5]}, "increasing"),
        ({"steps": 2, "output_times": [2]}, "after the end"),
        ({"steps": 2, "time_scheme": "bdf"}, "Did you mean 'bdf2'"),
        ({"steps": 2, "solver": "newton"}, "Known: snes, monotone"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pvi.InputError, match=message):
        pvi.march(DECAY, discretise("p1", "cartesian:2"), **options)


@pytest.mark.parametrize("rate", [1, 2, 20])
def test_step_control_copes_with_growth(rate):
    """A single step of length 1/rate would be singular."""
    problem = pvi.ObstacleProblem(
        initial=1, obstacle=0, reaction=-rate, boundary=INSULATED, final_time=1
    )
    solution = pvi.solve(
        problem, discretise("p1", "cartesian:2", LINE), tolerance=1e-6, time_scheme="bdf2"
    )
    assert solution.integral / 2 == pytest.approx(np.exp(rate), rel=solution.index * 1e-6)


def test_a_quiet_start_is_no_steady_state():
    problem = pvi.ObstacleProblem(source="2*min(t, 2) - 2", obstacle=0, final_time=100)
    solution = pvi.solve(
        problem, discretise("p1", "cartesian:8", LINE), steps=400, steady_tolerance=1e-6
    )
    assert solution.t < 20
    assert pvi.probe(solution, 0) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"steps": 49}, False),
        ({"steps": 4, "output_times": [0.5]}, False),
        ({"steps": 4, "output_times": [0.6]}, True),
        ({"steps": 4, "time_scheme": "bdf2"}, True),
        ({"times": [0.1, 0.3, 1]}, True),
        ({"tolerance": 1e-2}, True),
    ],
    ids=str,
)
def test_the_stiffness_is_assembled_once_and_kept_only_for_unequal_steps(
    options, kept, monkeypatch
):
    made, stiffness = [], Stiffness._assemble

    def watched(*arguments):
        K, load = stiffness(*arguments)
        made.append(weakref.ref(K))
        return K, load

    monkeypatch.setattr(Stiffness, "_assemble", watched)
    problem = pvi.ObstacleProblem(source=1, obstacle=0, final_time=1)
    for _ in pvi.march(problem, discretise("hmm", "hexagonal:4"), **options):
        assert [K() is not None for K in made] == [kept]
