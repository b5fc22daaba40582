"""Storage that is nonlinear in u, latent heat, and data that jump in u, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, slope
from scipy.optimize import brentq
from shared import HIGHER_ORDER, METHOD_NAMES

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI, dolfinx

every_method = pytest.mark.parametrize("method", [*METHOD_NAMES, *HIGHER_ORDER])
both_kinds = pytest.mark.parametrize("method", ["p1", "hmm"])
SEALED = [pvi.Boundary("x < 1e9", flux=0)]


def wall(value):
    return [pvi.Boundary("left", dirichlet=value), *SEALED]


def line(method, cells, length=1):
    return discretise(method, f"cartesian:{cells}", [[0], [length]])


# Neumann's solutions: the fronts are at 0.914815 and 0.297160.
GROUND = pvi.ObstacleProblem(
    diffusion="where(u < 0, 2.2, 1.4)",
    capacity="where(u < 0, 1.9e6, 2.9e6)",
    latent_heat=1e8,
    initial=5,
    boundary=wall(-10),
    final_time=30 * 86400,
)
MELTING = pvi.ObstacleProblem(latent_heat=1, initial=-0.5, boundary=wall(1), final_time=0.1)
HEATED = pvi.ObstacleProblem(latent_heat=2, initial=-1, source=1, boundary=SEALED, final_time=2)


@every_method
def test_ground_freezes_as_neumann_says(method):
    solution = pvi.solve(GROUND, line(method, 300, 6), steps=100 if method == "hmm" else 25)
    history = solution.history
    assert pvi.free_boundary(solution).ravel() == pytest.approx([0.914815], rel=0.01)
    assert 6 - solution.liquid_measure == pytest.approx(0.914815, rel=0.01)
    assert pvi.probe(solution, 0.5) == pytest.approx(-4.44571, rel=0.02)
    drawn = history["stored"][0] - history["stored"][-1]
    assert drawn == pytest.approx(1.27571e8, rel=0.005)
    assert drawn == pytest.approx(-history["flux"][1:] @ history["dt"][1:], rel=1e-9)
    assert history["imbalance"].max() < 1e-9


@both_kinds
def test_the_front_converges_and_the_work_does_not_grow(method):
    runs = [pvi.solve(MELTING, line(method, 10 * n, 2), steps=n) for n in (10, 80)]
    assert slope([8, 1], [abs(run.liquid_measure - 0.297160) for run in runs]) > 0.9
    coarse, fine = (run.history["linear_solves"][1:].mean() for run in runs)
    assert fine < 1.2 * coarse


def test_a_front_crosses_hundreds_of_cells_in_a_few_solves():
    solution = pvi.solve(MELTING, line("p1", 3200, 2), steps=1)
    assert solution.liquid_measure > 400 * 2 / 3200
    assert solution.statistics.linear_solves < 30


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 20, "time_scheme": "bdf2"},
        {"tolerance": 1e-2},
        {"steps": 20, "solver": "monotone"},
        {"steps": 20, "predictor": False},
    ],
)
def test_melting_in_kelvin_with_any_settings(options):
    shift = 0 if "tolerance" in options else 273.15  # which is relative to the size of u
    problem = replace(MELTING, melting_point=shift, initial=shift - 0.5, boundary=wall(shift + 1))
    solution = pvi.solve(problem, line("hmm", 100, 2), **options)
    assert solution.liquid_measure == pytest.approx(0.297160, rel=0.015)
    assert solution.history["imbalance"].max() < 1e-7


@every_method
@pytest.mark.parametrize("dim", [2, 3])
def test_a_heated_body_melts_at_a_standing_temperature(method, dim):
    D = discretise(method, "cartesian:2", [[0] * dim, [1] * dim])
    solution = pvi.solve(HEATED, D, steps=3, time_scheme="bdf2")
    assert solution.values == pytest.approx(0, abs=1e-9)
    assert solution.liquid_fraction.x.array == pytest.approx(0.5)
    assert solution.stored == pytest.approx(1)


@pytest.mark.ranks(1, 2)
def test_two_materials_under_a_bound_resume_from_a_checkpoint(comm, folder):
    problem = replace(
        GROUND,
        latent_heat="where(y < 0.5, 1e8, 5e7)",
        diffusion="(1 + y)*where(u < 0, 2.2, 1.4)",
        obstacle="where(x > 0.3, -1, -10)",
        final_time=5e5,
    )
    D, path = discretise("p1", "hexagonal:6", [[0, 0], [1, 1]]), folder / "state.zip"
    options = {"dt": 1.25e5, "time_scheme": "bdf2"}
    whole = pvi.solve(problem, D, **options)
    pvi.solve(replace(problem, final_time=2.5e5), D, checkpoint=path, **options)
    resumed = pvi.solve(problem, D, resume=path, output=folder / "u.vtu", **options)
    assert 0.1 < whole.liquid_measure < 0.9 and whole.reaction > 0
    assert resumed.liquid == pytest.approx(whole.liquid, abs=1e-8)
    assert resumed.history["stored"] == pytest.approx(whole.history["stored"], rel=1e-9)
    assert whole.history["imbalance"].max() < 1e-8
    assert any(b"liquid_fraction" in file.read_bytes() for file in folder.rglob("*.vtu"))


def test_an_obstacle_at_the_melting_point_acts_once_all_is_frozen():
    problem = replace(HEATED, initial=1, source=-1, obstacle=0, final_time=4)
    history = pvi.solve(problem, line("p1", 4), steps=8).history
    assert history["liquid_measure"] == pytest.approx([1, 1, 1, 0.75, 0.5, 0.25, 0, 0, 0], abs=1e-8)
    assert history["reaction"] == pytest.approx([0] * 7 + [1, 1], abs=1e-8)


def test_an_event_sets_the_phase_only_where_it_moves_u():
    event = {"times": [1.5], "value": "where(x < 0.5, 1, u)"}
    problem = replace(HEATED, diffusion=0, event=[event])
    solution = pvi.solve(problem, line("hmm", 4), steps=4)
    assert solution.liquid_fraction.x.array == pytest.approx([1, 1, 0.5, 0.5])


def test_a_melting_body_is_not_at_a_steady_state():
    solution = pvi.solve(HEATED, line("p1", 4), steps=8, steady_tolerance=1e-6)
    assert solution.t == 2


def test_a_solver_reads_the_latent_heat_anew():
    D = line("p1", 4)
    heat = dolfinx.fem.Constant(D.mesh.dolfinx, 2.0)
    with pvi.Solver(replace(HEATED, latent_heat=heat), D, steps=2) as solver:
        assert solver.solve().liquid_measure == pytest.approx(0.5)
        heat.value = 4.0
        assert solver.solve().liquid_measure == pytest.approx(0.25)


@every_method
def test_a_storage_and_its_capacity_are_one_term(method):
    problem = pvi.ObstacleProblem(source="1 + x", initial="x*(1 - x)", final_time=0.2)
    pairs = [
        ({"storage": "2*u"}, {"capacity": 2}),
        ({"storage": "(1 + x)*(u + u^3)"}, {"capacity": "(1 + x)*(1 + 3*u^2)"}),
    ]
    for pair in pairs:
        first, second = (
            pvi.solve(replace(problem, **data), line(method, 8), steps=3, time_scheme="bdf2")
            for data in pair
        )
        assert first.values == pytest.approx(second.values, abs=1e-8)
        assert first.stored == pytest.approx(second.stored, rel=1e-8)


@pytest.mark.parametrize(
    "data",
    [
        {"capacity": "1 + where(abs(u - 300) < 1e-3, 1000, 0)"},
        {"capacity": "1 + 2*exp(-((u - 300)/1e-3)^2)/(1e-3*sqrt(pi))"},
        {"capacity": "1 + (1 + 0*x)*where(abs(u - 300) < 1e-3, 1000, 0)"},
        {"capacity": lambda x, u: 1 + 20 * (abs(u - 300) < 0.05)},
        {
            "capacity": "c(u)",
            "tables": {"c": [[0, 1], [299.99, 1], [300, 201], [300.01, 1], [400, 1]]},
        },
        {"storage": "u + where(u > 300, 2, 0)"},
        {"storage": lambda x, u: u + 2 * (u >= 300)},
    ],
)
def test_one_step_over_a_narrow_peak_conserves_energy(data):
    """Each peak holds 2, so a heat of 5 warms the body by 3."""
    problem = pvi.ObstacleProblem(initial=299, source=5, boundary=SEALED, final_time=1, **data)
    assert pvi.solve(problem, line("p1", 4), steps=1).values == pytest.approx(302, abs=1e-6)


@every_method
@pytest.mark.parametrize("cells", [37, 100])
def test_a_conductivity_that_jumps(method, cells):
    """By Kirchhoff's transform, 2.2 u in the middle is the mean of −22 and 6."""
    problem = pvi.ObstacleProblem(diffusion="where(u < 0, 2.2, 0.6)", dirichlet="20*x - 10")
    assert pvi.probe(pvi.solve(problem, line(method, cells)), 0.5) == pytest.approx(-8 / 2.2)


@both_kinds
@pytest.mark.parametrize(
    "data",
    [
        {"diffusion": "(1 + x)*where(u < 0, 100, 0.1)"},
        {"diffusion": lambda x, u: (1 + x[0]) * np.where(u < 0, 100, 0.1)},
        {"diffusion": [["(1 + x)*where(u < 0, 100, 0.1)"]]},
        {
            "diffusion": "(1 + x)*k(u)",
            "tables": {"k": [[-10, 100], [0, 100], [0, 0.1], [10, 0.1]]},
        },
    ],
)
def test_a_conductivity_that_jumps_and_varies_in_space(method, data):
    """The transform is linear in log(1 + x), from −1000 to 1."""
    solution = pvi.solve(pvi.ObstacleProblem(dirichlet="20*x - 10", **data), line(method, 400))
    assert pvi.probe(solution, 0.5) == pytest.approx(-10 + 10.01 * np.log2(1.5), rel=1e-4)
    assert solution.statistics.newton_iterations < 10


@pytest.mark.parametrize(
    ("method", "diffusion"),
    [
        *((name, "where(u < 0 or u > 1, 1, 0)") for name in (*METHOD_NAMES, *HIGHER_ORDER)),
        ("hmm", lambda x, u: 1.0 * ((u < 0) | (u > 1))),
        ("p1", "where(u < 0 or u > 1, 1, 1e-6)"),
        ("p1", "1 - (tanh(u/0.02) - tanh((u - 1)/0.02))/2"),
    ],
)
def test_the_enthalpy_as_the_unknown(method, diffusion):
    """This is Neumann's melting again, at t = 0.05."""
    problem = replace(MELTING, latent_heat=None, diffusion=diffusion, boundary=wall(2))
    solution = pvi.solve(replace(problem, final_time=0.05), line(method, 200, 2), steps=25)
    assert pvi.probe(solution, [[0.1], [0.4]]) == pytest.approx([1.4972, -0.2967], abs=0.01)
    assert pvi.level_set(solution, 0.5).ravel() == pytest.approx([0.297160 / 2**0.5], abs=0.01)


@every_method
def test_a_sink_that_stops_leaves_a_dead_core(method):
    """u = 4 (1/2 − x)² up to x = 1/2, and 0 beyond."""
    problem = pvi.ObstacleProblem(source="where(u > 0, -8, 0)", dirichlet="1 - x")
    solution = pvi.solve(problem, line(method, 100))
    assert pvi.probe(solution, [[0.25], [0.75]]) == pytest.approx([0.25, 0], abs=1e-3)
    assert pvi.boundary_flux(solution, "left") == pytest.approx(4, rel=1e-3)


@both_kinds
def test_a_thermostat_lets_in_just_enough(method):
    heater = pvi.Boundary("right", flux="where(u < 1, 5, 0)")
    solution = pvi.solve(pvi.ObstacleProblem(boundary=[heater]), line(method, 10))
    assert pvi.probe(solution, 1) == pytest.approx(1)
    assert pvi.boundary_flux(solution, "right") == pytest.approx(1)


@pytest.mark.parametrize("method", ["p1", "p2", "hmm", "hho"])
def test_a_bingham_fluid_in_a_pipe(method):
    """Buckingham's plug moves at 0.18."""
    problem = pvi.ObstacleProblem(
        diffusion="1 + 0.4/sqrt(ux^2 + 1e-12)", source=2, coordinates="cylindrical"
    )
    solution = pvi.solve(problem, line(method, 100))
    assert pvi.probe(solution, 0) == pytest.approx(0.18, rel=1e-3)
    assert solution.statistics.newton_iterations < 60


def test_freezing_round_a_line_sink():
    """With the liquid at its melting point, the front is at 2λ√t, where Q e^(−λ²) = 4π L λ²."""
    sink = pvi.Boundary("left", flux="-10/(2*pi*1e-3)")
    problem = pvi.ObstacleProblem(
        latent_heat=5,
        initial=1e-9,
        boundary=[sink, *SEALED],
        coordinates="cylindrical",
        final_time=1,
    )
    root = brentq(lambda s: 10 * np.exp(-(s**2)) - 20 * np.pi * s**2, 0, 1)
    solution = pvi.solve(problem, discretise("p1", "cartesian:200", [[1e-3], [1]]), steps=20)
    assert pvi.free_boundary(solution).ravel() == pytest.approx([2 * root], rel=0.005)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"storage": "u", "capacity": 1}, {}, "storage and capacity exclude"),
        ({"storage": "-u"}, {}, "storage: it decreases with u"),
        ({"storage": "u - where(u > 0.3, 1, 0)"}, {}, "storage: it decreases with u"),
        ({"storage": "u - u^3", "boundary": SEALED, "source": 20}, {}, "storage: it decreases"),
        ({"capacity": "u"}, {}, "capacity: .* is negative"),
        ({"latent_heat": -1}, {}, "latent_heat: .* is negative"),
        ({"latent_heat": "1 + u"}, {}, "latent_heat: it depends on the unknown"),
        ({"latent_heat": None, "melting_point": 1}, {}, "there is no latent_heat"),
        ({"melting_point": "t"}, {}, "melting_point: it cannot depend on t"),
        ({"storage": "u + (u > x)"}, {}, "Give the jump as latent_heat"),
        ({"storage": "x"}, {}, "storage: it does not depend on u"),
        ({"capacity": "1 + ux^2"}, {}, "cannot depend on the gradient"),
        ({}, {"adapt": 0.1}, "adapt: .* latent heat"),
        ({}, {"estimate": True}, "estimate: .* latent heat"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(pvi.PviError, match=message):
        pvi.solve(replace(MELTING, **data), line("p1", 10), steps=2, **options)


def test_a_steady_problem_warns_of_its_latent_heat():
    with pytest.warns(pvi.PviWarning, match="latent_heat is ignored"):
        solution = pvi.solve(replace(MELTING, final_time=None, initial=None), line("p1", 4))
    with pytest.raises(pvi.InputError, match="nothing melts"):
        _ = solution.liquid_fraction


@both_kinds
def test_each_material_melts_at_its_own_point(method):
    """A heat of 2 from −1 melts half of one material, and all of the other with 0.5 to spare."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    cells = np.arange(4, dtype=np.int32)
    is_right = dolfinx.mesh.compute_midpoints(mesh, 1, cells)[:, 0] > 0.5
    tags = dolfinx.mesh.meshtags(mesh, 1, cells, 1 + is_right.astype(np.int32))
    problem = replace(
        HEATED,
        diffusion=0,
        capacity={1: "where(u < 0, 1, 3)", 2: "where(u < -0.5, 1, 2)"},
        latent_heat={1: 2, 2: 1},
        melting_point={1: 0, 2: -0.5},
    )
    solution = pvi.solve(problem, METHODS[method](pvi.load_mesh(mesh, cell_tags=tags)), steps=2)
    assert pvi.probe(solution, [[0.125], [0.875]]) == pytest.approx([0, -0.25], abs=1e-6)
