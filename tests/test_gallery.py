"""The problem files in demos/ meet values that we did not compute."""

import runpy
from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize
from scipy.spatial import KDTree, Voronoi
from shared import ROOT

import pvi_dolfinx as pvi

ENERGY = "film^3 * (ux^2 + uy^2)/2 - eccentricity*sin(x)*u"


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gallery")
    with chdir(folder):
        script = runpy.run_path(str(ROOT / "demos/problem_files.py"))
    assert len(list(folder.rglob("*.png"))) == len(script["solutions"])
    return script


def probed(solution):
    return [values[-1] for name, values in solution.history.items() if name.startswith("probe_")]


@pytest.mark.parametrize(
    ("name", "values", "tolerance"),
    [
        ("heston", [2.00000, 1.10763, 0.520038, 0.213681, 0.082046], 3e-4),  # QuantLib's tests
        ("asian", [6.372], 0.02),  # semi-Lagrangian finite differences
        ("bermudan_put", [4.36156], 2e-5),  # these three by QuantLib 1.44
        ("dividend", [10.3430], 3e-4),
        ("low_volatility", [0.45443], 2e-5),
        ("wall", [1 / 3], 1e-5),
    ],
)
def test_probes(gallery, name, values, tolerance):
    assert probed(gallery["solutions"][name]) == pytest.approx(values, abs=tolerance)


def test_a_volatility_of_two_per_cent(gallery):
    solution = gallery["solve"]("low_volatility", {"sigma": 0.02})
    assert probed(solution) == pytest.approx([0.073502], abs=1e-5)


def test_the_european_asian_call(gallery):
    assert probed(gallery["solve"]("asian", {"early": 0})) == pytest.approx([5.763], abs=0.02)


def test_hestons_put_is_exercised_below_one_price_at_each_variance(gallery):
    solution = gallery["solutions"]["heston"]
    x, y = solution.method.x.round(9).T
    for variance in np.unique(y):
        row = (y == variance) & (x < 10)
        exercised = solution.touching[row][np.argsort(x[row])]
        assert exercised[:10].all() and np.count_nonzero(np.diff(exercised)) == 1


def test_oxygen_runs_out_on_time(gallery):
    history = gallery["solutions"]["oxygen"].history
    last = np.flatnonzero(history["probe_1"] > 1e-12)[-3:]
    extinction = np.polyfit(history["probe_1"][last], history["t"][last], 2)[-1]
    assert extinction == pytest.approx(0.197434, abs=2e-5)


def test_the_journal_bearing_of_minpack(gallery):
    """That has zero pressure on all four sides."""
    periodic = gallery["solutions"]["journal_bearing"]
    held = pvi.solve(replace(periodic.problem, periodic=None), periodic.method)
    assert pvi.integrate(held, ENERGY) == pytest.approx(-0.1806, abs=3e-4)


def test_the_periodic_journal_bearing(gallery):
    """Against the least energy of five-point differences, found by L-BFGS-B."""
    nx, ny = 64, 80
    dx, dy = 2 * np.pi / nx, 20 / ny
    x = dx * np.arange(nx)[:, None]
    load = 0.1 * np.sin(x)

    def energy(unknowns):
        u = np.pad(unknowns.reshape(nx, ny - 1), ((0, 0), (1, 1)))
        ux = (np.roll(u, -1, axis=0) - u) / dx
        uy = np.diff(u) / dy
        qx = (1 + 0.1 * np.cos(x + dx / 2)) ** 3 * ux
        qy = (1 + 0.1 * np.cos(x)) ** 3 * uy
        slope = (np.roll(qx, 1, axis=0) - qx)[:, 1:-1] / dx - np.diff(qy) / dy - load
        return ((qx * ux).sum() + (qy * uy).sum()) / 2 - (load * u).sum(), slope.ravel()

    least = minimize(energy, np.zeros(nx * (ny - 1)), jac=True, bounds=Bounds(0), method="L-BFGS-B")
    computed = pvi.integrate(gallery["solutions"]["journal_bearing"], ENERGY)
    assert computed == pytest.approx(least.fun * dx * dy, rel=3e-3)


def test_a_membrane_over_a_survey(gallery):
    """By the comparison principle it is no further off than the survey's triangles are."""
    solution = gallery["solutions"]["survey"]
    survey = np.loadtxt(ROOT / "demos/survey.csv", delimiter=",", skiprows=2)
    # A triangle lies below 1 − r² by at most the square of its circumradius.
    centres = Voronoi(survey[:, :2]).vertices
    radii = KDTree(survey[:, :2]).query(centres[np.linalg.norm(centres, axis=1) < 0.5])[0]
    shortfall = radii.max() ** 2 + 5e-5  # the heights have four decimals
    assert pvi.errors(solution)["max_nodal"] <= shortfall < 5e-3
