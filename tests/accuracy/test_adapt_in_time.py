"""Adaptive runs in time, against exact solutions."""

import json
from dataclasses import replace

import numpy as np
import pytest
from shared import LINE, ROOT, SQUARE, pvi_command

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A bump of radius 0.3 travels over a flat obstacle. With g = 1 − r²/0.09 it is u = max(g, 0)².
BUMP = pvi.ObstacleProblem(
    obstacle=0,
    source="where(g > 0, 2*g*gt - 2*(4*r2/s^2 - 4*g/s), -8/s)",
    initial="u",
    dirichlet=0,
    exact="u",
    final_time=1,
    define={
        "u": "max(g, 0)^2",
        "g": "1 - r2/s",
        "gt": "2*(x + 0.5 - t)/s",
        "r2": "(x + 0.5 - t)^2 + y^2",
        "s": 0.09,
    },
)


def cells_near(step, x):
    centres = step.method.mesh.polytopes.centres
    return step.method.mesh.comm.allreduce(int((np.hypot(*(centres - [x, 0]).T) < 0.3).sum()))


@pytest.mark.parametrize(
    ("method", "name", "tolerance"), [("p1", "triangular:8", 0.25), ("hmm", "cartesian:8", 0.3)]
)
def test_the_mesh_follows_and_coarsens_behind(method, name, tolerance):
    D = METHODS[method](pvi.load_mesh(name, SQUARE))
    first, *steps = pvi.march(BUMP, D, adapt=tolerance, include_initial=True)
    last = steps[-1]
    assert first.method is steps[0].method and last.t == 1
    assert cells_near(first, -0.5) > 4 * cells_near(first, 0.5)
    assert cells_near(last, 0.5) > 2 * cells_near(last, -0.5)
    assert tolerance / 3 < last.estimate <= tolerance
    assert max(pvi.errors(step)["h1"] for step in steps[::4]) < tolerance


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_steps_follow_the_tolerance(scheme, order):
    problem = pvi.ObstacleProblem(
        source="cos(pi*x/2) * (6*cos(6*t) + pi^2/4*sin(6*t))",
        exact="cos(pi*x/2) * sin(6*t)",
        dirichlet=0,
        final_time=0.8,
    )
    counts = []
    for tolerance in (0.08, 0.02):
        D = pvi.P1(pvi.load_mesh("cartesian:4", LINE))
        solution = pvi.solve(problem, D, adapt=tolerance, time_scheme=scheme)
        assert pvi.errors(solution)["h1"] < tolerance and solution.estimate <= tolerance
        counts.append(solution.index)
    assert np.log(counts[1] / counts[0]) / np.log(4) == pytest.approx(1 / order, abs=0.25)


@pytest.mark.parametrize("method", [pvi.HMM, pvi.HHO])
def test_mass_is_conserved_round_a_periodic_line(method):
    problem = pvi.ObstacleProblem(
        diffusion=0.02, velocity=[2], initial="exp(-50*x^2)", periodic=["x"], final_time=0.4
    )
    D = method(pvi.load_mesh("cartesian:8", LINE))
    history = pvi.solve(problem, D, adapt=0.1, steps=80, time_scheme="bdf2").history
    assert len(set(history["cells"])) > 2
    np.testing.assert_allclose(history["integral"], history["integral"][0], rtol=1e-8)


def circle(k, **data):
    """Allen and Cahn's, for ε = 1/k. It shrinks as R² = 0.36 − 2t."""
    return pvi.ObstacleProblem(
        coordinates="cylindrical",
        obstacle=-1,
        upper_obstacle=1,
        dirichlet=-1,
        initial=f"sin(min(max({k}*(0.6 - x), -pi/2), pi/2))",
        **data,
    )


def radius(solution):
    return np.sqrt((solution.integral + np.pi) / (2 * np.pi))


def test_a_thin_front_is_found_and_not_held_back():
    """No node of the first mesh is on it."""
    problem = circle(40, reaction=-(40**2), final_time=0.1)
    solution = pvi.solve(problem, pvi.P1(pvi.load_mesh("cartesian:4", [[0], [1]])), adapt=0.04)
    assert radius(solution) == pytest.approx(0.4, abs=0.005)
    assert solution.method.mesh.polytopes.diameters.min() < 0.2 / solution.method.mesh.cell_count


@pytest.mark.parametrize(
    ("method", "data"),
    [
        (pvi.P1, {"reaction": -(50**2)}),
        (pvi.P2, {"reaction": -(50**2)}),
        (pvi.P1, {"source": "50^2*u"}),
    ],
)
def test_a_front_does_not_stick_at_a_loose_tolerance(method, data):
    D = method(pvi.load_mesh("cartesian:12", [[0], [1]]))
    solution = pvi.solve(circle(50, final_time=0.04, **data), D, adapt=0.5, steps=160)
    assert radius(solution) == pytest.approx(np.sqrt(0.36 - 0.08), abs=0.01)


@pytest.mark.parametrize(("method", "cells", "steps"), [(pvi.P1, 16, None), (pvi.HMM, 32, 100)])
def test_a_layer_is_found_where_a_wind_holds_all_nodes_in_contact(method, cells, steps):
    """The put is all but perpetual, so it is worth (K − S)(K/S)^(−γ), with S = Kγ/(1 + γ)."""
    problem = pvi.load_problem(ROOT / "demos/low_volatility.toml")
    D = method(pvi.load_mesh(f"cartesian:{cells}", problem.box))
    gamma = 2 * 0.1 / 0.05**2
    perpetual = 100 / (1 + gamma) * (gamma / (1 + gamma)) ** gamma
    solution = pvi.solve(problem, D, adapt=0.02, steps=steps)
    assert pvi.probe(solution, [[100]]) == pytest.approx(perpetual, rel=0.02)


def test_what_is_not_met_is_reported():
    D = pvi.P1(pvi.load_mesh("triangular:8", SQUARE))
    with pytest.warns(pvi.PviWarning, match="not 0.3. The given steps are too long"):
        assert pvi.solve(BUMP, D, adapt=0.3, steps=3).index == 3
    with pytest.warns(pvi.PviWarning, match="limit of 600 cells is reached at t = "):
        history = pvi.solve(BUMP, D, adapt=0.05, steps=20, max_cells=600).history
    assert 300 < history["cells"].max() <= 600
    with pytest.warns(pvi.PviWarning, match="max_cells is ignored"):
        pvi.solve(BUMP, D, steps=1, max_cells=600)


@pytest.mark.ranks(1, 2)
def test_resuming_on_other_ranks(comm, folder):
    """From any number of ranks on one, and from one on any number."""
    shared, alone = (
        pvi.HMM(pvi.load_mesh("hexagonal:6", SQUARE, comm=ranks)) for ranks in (comm, MPI.COMM_SELF)
    )
    options = {"adapt": 0.4, "probes": [[0, 0]]}
    for first, second, file in ((shared, alone, "all"), (alone, shared, f"rank{comm.rank}")):
        half = pvi.solve(
            replace(BUMP, final_time=0.2), first, steps=5, checkpoint=folder / file, **options
        )
        rest = pvi.solve(BUMP, second, resume=folder / file, **options)
        assert rest.history["cells"][5] == half.method.mesh.cell_count > first.mesh.cell_count
        assert pvi.errors(rest)["h1"] < 0.4 and rest.estimate < 0.4
        exact = np.clip(1 - (rest.history["t"] - 0.5) ** 2 / 0.09, 0, 1) ** 2
        np.testing.assert_allclose(rest.history["probe_1"], exact, atol=0.4 / 2)


def test_the_command(tmp_path):
    arguments = "solve", "tent", "--mesh", "triangular:8", "--method", "p1", "--adapt", "0.2"
    run = pvi_command(1, *arguments, "--json", "--plot-free-boundary", "a.png", cwd=tmp_path)
    result = json.loads(run.stdout)
    assert result["estimate"] <= 0.2 and result["adapt"]["met"] and not result["guaranteed"]
    assert 128 < result["cells"] <= result["adapt"]["most_cells"] < result["adapt"]["max_cells"]
    assert result["steps"] > 10, "the file's steps give way to the flag"
