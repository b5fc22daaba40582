"""The nonlinear demos converge to exact solutions, and meet values that we did not compute."""

import runpy
from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, slope
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import exp1
from shared import ROOT

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

both_methods = pytest.mark.parametrize("method", ["p1", "hmm"])


def load(name, **define):
    return pvi.load_problem(ROOT / "demos" / f"{name}.toml", define=define)


def run(name, folder):
    with chdir(folder):
        return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("method", "family"), [("p1", "triangular"), ("hmm", "hexagonal")])
@pytest.mark.parametrize(
    ("name", "define"), [("p_laplacian", {"p": 1.5}), ("p_laplacian", {"p": 4}), ("catenoid", {})]
)
def test_smooth_solutions(name, define, method, family, comm):
    problem = load(name, **define)
    solutions = [
        pvi.solve(problem, discretise(method, f"{family}:{n}", problem.box)) for n in (12, 36)
    ]
    errors = [pvi.errors(solution) for solution in solutions]
    assert slope([3, 1], [e["h1"] for e in errors]) > 0.9
    assert slope([3, 1], [e["l2_centres"] for e in errors]) > 1.6
    assert solutions[1].contact_measure == pytest.approx(np.pi / 4, rel=0.15)
    assert max(solution.statistics.newton_iterations for solution in solutions) <= 7


@both_methods
def test_buelers_dome(method):
    """The thickness falls like a square root at the margin, which allows first order in L²."""
    problem = load("bueler_dome")
    solutions = [
        pvi.solve(problem, discretise(method, f"cartesian:{n}", problem.box)) for n in (10, 30)
    ]
    assert slope([3, 1], [pvi.errors(solution)["l2"] for solution in solutions]) > 0.7
    assert pvi.probe(solutions[1], [0, 0]) == pytest.approx(3600, rel=0.03)
    margin = np.linalg.norm(pvi.free_boundary(solutions[1]), axis=2)
    assert abs(margin - 750e3).max() < 60e3  # a cell


@both_methods
@pytest.mark.filterwarnings("ignore:.*adding mass")
def test_halfars_dome(method):
    problem, errors = load("halfar_dome"), []
    for n in (10, 30):
        D = discretise(method, f"cartesian:{n}", problem.box)
        first, *_, last = pvi.march(problem, D, steps=n // 2, include_initial=True)
        errors.append(pvi.errors(last)["l2"])
    assert slope([3, 1], errors) > 0.7
    assert last.integral == pytest.approx(first.integral, rel=1e-6 if method == "hmm" else 0.02)


@both_methods
def test_the_dam(method):
    """Polubarinova-Kochina's seepage point, and Charny's discharge (H₁² − H₂²)/2L."""
    problem = load("dam")
    settings = problem.defaults
    mesh = pvi.load_mesh(settings["mesh"], problem.box, grading=settings["grading"])
    solution = pvi.solve(problem, METHODS[method](mesh))
    assert 0.5 + solution.boundary_contact_measure == pytest.approx(0.66238, rel=0.01)
    assert pvi.boundary_flux(solution, "left") == pytest.approx(0.75, rel=0.005)
    assert pvi.boundary_flux(solution) == pytest.approx(0, abs=1e-8)


@pytest.fixture(scope="module")
def biofilm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("biofilm")
    script = run("biofilm", folder)
    assert (folder / "results/biofilm.png").exists()
    return script


def test_the_biofilm_packs_tight_and_no_tighter(biofilm):
    assert biofilm["film"].contact_measure > 0.05
    assert biofilm["film"].u.x.array.max() == 1
    assert 0 < biofilm["food"].values.min() < 0.9


@both_methods
def test_the_coupled_problems_converge(biofilm, method):
    """B = 3 − (the paper's oscillating circle), with the sources that this and N need."""
    circle = pvi.load_problem("oscillating-circle")
    define = {**circle.define, "B": "3 - u", "N": "2 + sin(x + t)*cos(y)", "fed": "B*N/(N + 0.3)"}
    common = {"define": define, "final_time": 0.02}
    biomass = pvi.ObstacleProblem(
        source=f"-({circle.source}) - 12*fed",
        upper_obstacle=3,
        initial="B",
        dirichlet="B",
        **common,
    )
    nutrient = replace(
        biomass, source="(cos(x + t) + 2*sin(x + t))*cos(y) + 6*fed", upper_obstacle=None,
        initial="N", dirichlet="N",
    )  # fmt: skip
    errors = []
    for n in (8, 24):
        D = discretise(method, f"triangular:{n}")
        *_, (film, food) = biofilm["together"](biomass, nutrient, D, steps=n)
        errors.append([pvi.errors(film, "B")["h1"], pvi.errors(food, "N")["h1"]])
    assert (slope([3, 1], errors) > 0.85).all()


def test_the_files_are_drawn(tmp_path):
    run("nonlinear", tmp_path)
    assert len(list(tmp_path.rglob("*.png"))) == 7


def test_ground_freezes_round_a_pipe():
    """The radius R of the similarity solution balances the heat at the front."""
    problem = load("ground_freezing")
    mesh = pvi.load_mesh(problem.defaults["mesh"], problem.box, grading=problem.defaults["grading"])
    solution, t = pvi.solve(problem, pvi.P1(mesh)), problem.final_time

    def excess(radius):
        frozen, thawed = (radius**2 * c / (4 * k * t) for k, c in ((2.2, 1.9e6), (1.4, 2.9e6)))
        drawn = 120 / (4 * np.pi) * np.exp(-frozen)
        return drawn - 1.4 * 5 * np.exp(-thawed) / exp1(thawed) - 1e8 * radius**2 / (4 * t)

    radius = brentq(excess, 0.1, 2)
    assert np.sqrt((25 - solution.liquid_measure) / np.pi) == pytest.approx(radius, rel=0.01)
    assert np.linalg.norm(pvi.free_boundary(solution), axis=2) == pytest.approx(radius, rel=0.05)


def test_celias_infiltration():
    """Against the method of lines in the head, which has no storage term to share with ours."""
    problem = replace(load("infiltration"), final_time=21600)
    solution = pvi.solve(problem, discretise("p1-lumped", "cartesian:200", problem.box), steps=8)
    history = solution.history
    taken_in = history["stored"][-1] - history["stored"][0]
    assert taken_in == pytest.approx(history["flux"][1:] @ history["dt"][1:], rel=1e-8)

    def saturation(head):
        return (1 + (0.0335 * head) ** 2) ** -0.5

    def rate(t, inner):
        head = np.concatenate([[-75], inner, [-1000]])
        s = saturation(head)
        K = 0.00922 * np.sqrt(s) * (1 - np.sqrt(1 - s**2)) ** 2
        flux = (K[1:] + K[:-1]) / 2 * (1 - np.diff(head) / dx)
        return -np.diff(flux) / dx / (-0.266 * 0.0335**2 * inner * s[1:-1] ** 3)

    dx, start = 0.125, np.full(399, -1000.0)  # The front is still in the upper half.
    end = solve_ivp(rate, (0, 21600), start, "LSODA", rtol=1e-4, lband=1, uband=1).y[:, -1]
    gains = 0.266 * (saturation(np.concatenate([[-75], end, [-1000]])) - saturation(-1000))
    assert taken_in == pytest.approx(np.trapezoid(gains, dx=dx), rel=0.01)
