"""The balance that every run reports, level sets, and fluxes through sections."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cases import discretise
from shared import HIGHER_ORDER, METHOD_NAMES, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import main
from pvi_dolfinx.models.terms.linear import MatrixIntegral

every_method = pytest.mark.parametrize("method", [*METHOD_NAMES, *HIGHER_ORDER])


class Cubic(pvi.Term):
    operands = ("u",)

    def integrand(self, at):
        return pvi.Integrand(at.u**3)

    def derivative(self, at, wrt):
        return pvi.Integrand(3 * at.u**2)


EVERYTHING = pvi.ObstacleProblem(
    capacity="2 + x",
    velocity=["1 + y", 0.5],
    reaction=0.3,
    source="-3 + 8*x*t",
    obstacle=-0.1,
    dirichlet=0.2,
    boundary=[
        pvi.Boundary("bottom", signorini=0),
        pvi.Boundary("top", robin=[1, 0.5]),
        pvi.Boundary("right", flux="y"),
    ],
    point_source=[{"at": [0.1, 0.2], "strength": 0.4}],
    event=[{"times": [0.5], "value": "u + 0.1"}],
    final_time=1,
)


@every_method
@pytest.mark.parametrize(("scheme", "terms"), [("euler", []), ("bdf2", [Cubic()])])
def test_every_kind_of_term_is_in_the_balance(method, scheme, terms):
    problem, D = replace(EVERYTHING, terms=terms), discretise(method, "hexagonal:4")
    solution = pvi.solve(problem, D, steps=4, time_scheme=scheme)
    assert solution.history["reaction"].max() > 0
    assert solution.history["imbalance"].max() < 1e-8
    if method != "hho":  # whose integrals are of its quadratic
        assert solution.stored == pytest.approx(pvi.integrate(solution, "(2 + x)*u"))


def test_a_flux_that_leaks_shows_in_the_balance(monkeypatch):
    matrix = MatrixIntegral.matrix

    def leaking(self, stencil):
        result = matrix(self, stencil).copy()
        if self.is_diffusive:
            result.setdiag(1.01 * result.diagonal())
        return result

    monkeypatch.setattr(MatrixIntegral, "matrix", leaking)
    solution = pvi.solve(pvi.ObstacleProblem(source=1), discretise("p1", "triangular:8"))
    assert solution.imbalance > 0.01


@pytest.mark.parametrize("diffusion", [1, "1 + u^2"])
@pytest.mark.parametrize("final_time", [None, 1])
def test_a_body_at_rest_is_in_balance(diffusion, final_time):
    problem = pvi.ObstacleProblem(
        diffusion=diffusion, dirichlet=0.7, initial=0.7, final_time=final_time
    )
    steps = {"steps": 2} if final_time else {}
    assert pvi.solve(problem, discretise("hmm", "hexagonal:6"), **steps).imbalance < 1e-6


@every_method
def test_the_level_set_of_a_plane(method):
    solution = pvi.solve(
        pvi.ObstacleProblem(dirichlet="x + 2*y"), discretise(method, "hexagonal:5")
    )
    segments = pvi.level_set(solution, 0.3)
    assert segments @ [1, 2] == pytest.approx(0.3)
    assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(5**0.5)
    assert pvi.level_set(solution, 4).shape == (0, 2, 2)
    with pytest.raises(pvi.InputError, match="Give a number"):
        pvi.level_set(solution, "x")


@every_method
def test_what_enters_passes_through_a_section(method):
    problem = pvi.ObstacleProblem(
        diffusion="exp(x*y + y)",
        boundary=[pvi.Boundary("right", flux="1 + y"), pvi.Boundary(["top", "bottom"], flux=0)],
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:4", SQUARE))
    assert pvi.boundary_flux(solution, "abs(x - 0.5) < 1e-9") == pytest.approx(2)


@pytest.mark.ranks(1, 2)
def test_a_ring_lets_out_what_is_made_inside(comm):
    solution = pvi.solve(pvi.ObstacleProblem(source=1), discretise("hmm", "cartesian:8", SQUARE))
    ring = "abs(max(abs(x), abs(y)) - 0.5) < 1e-9"
    assert pvi.boundary_flux(solution, ring) == pytest.approx(-1)


def test_the_command_reports_the_balance(tmp_path, capsys):
    path = tmp_path / "heated.toml"
    path.write_text(
        'mesh = "cartesian:4"\nbox = [[0], [1]]\nfinal_time = 2\nsteps = 2\nlatent_heat = 2\n'
        'initial = -1\nsource = 1\n[[boundary]]\nwhere = "x < 2"\nflux = 0\n'
    )
    main(["solve", str(path), "--json", "--flux", "x == 0.5", "--plot", str(tmp_path / "u.png")])
    result = json.loads(capsys.readouterr().out)
    assert [result["stored"], result["liquid_measure"]] == pytest.approx([1, 0.5])
    assert result["imbalance"] < 1e-9
    assert result["fluxes"] == pytest.approx({"x == 0.5": 0}, abs=1e-9)
