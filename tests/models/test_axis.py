"""Bodies of revolution. Dirichlet data here are right only on the Dirichlet boundary."""

import numpy as np
import pytest
from shared import HIGHER_ORDER, METHOD_NAMES

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

every_method = pytest.mark.parametrize("method", METHOD_NAMES + HIGHER_ORDER)
INSULATED = pvi.Boundary("right", flux=0)
ON_AXIS = [[0, 0.3], [0, 0.5], [0, 0.8]]


def solve(method, mesh, box=None, coordinates="cylindrical", **data):
    problem = pvi.ObstacleProblem(coordinates=coordinates, **data)
    return pvi.solve(problem, METHODS[method](pvi.load_mesh(mesh, box)))


@every_method
@pytest.mark.parametrize("top", [{"dirichlet": 1}, {"flux": 1}, {"robin": (2, 3)}])
def test_a_rod_keeps_a_linear_temperature(method, top):
    rod = solve(method, "hexagonal:4", boundary=[INSULATED, pvi.Boundary("top", **top)])
    assert pvi.probe(rod, [*ON_AXIS, [0.6, 0.9]]) == pytest.approx([0.3, 0.5, 0.8, 0.9], abs=1e-7)
    fluxes = [pvi.boundary_flux(rod, side) for side in ("top", "bottom", "left", "right")]
    assert fluxes == pytest.approx([np.pi, -np.pi, 0, 0], abs=1e-7)


@pytest.mark.parametrize("method", ["cr", "hmm"])
def test_a_rod_of_two_materials(method):
    """The flux is 1, so u rises by 1/2 in the lower half, and by 1/2000 in the upper."""
    boundary = [INSULATED, pvi.Boundary("top", flux=1)]
    rod = solve(method, "triangular:4", diffusion="where(y < 0.5, 1, 1000)", boundary=boundary)
    assert pvi.probe(rod, [[0, 0.3], [0.4, 1]]) == pytest.approx([0.3, 0.5005], abs=1e-7)


@pytest.mark.ranks(1, 2)
def test_a_heated_rod_and_a_periodic_pipe(comm):
    rod = solve("cr", "triangular:16", source=2, boundary=INSULATED)  # u = y − y²
    assert pvi.probe(rod, [[0.5, 0.5], [0, 0.5]]) == pytest.approx(0.25, abs=2e-3)
    pipe = solve("cr", "cartesian:6", source=1, periodic=["y"])  # u = (1 − r²)/4
    assert pipe.integral == pytest.approx(np.pi / 8, rel=1e-2)
    assert pvi.boundary_flux(pipe, "right") == pytest.approx(-np.pi)


@every_method
def test_values_on_the_axis_are_of_second_order(method):
    data = {"source": "sin(x)/x * exp(y)", "dirichlet": "cos(x)*exp(y) + (1 - x)*y*(1 - y)"}
    z = np.linspace(0.1, 0.9, 23)
    points, exact = np.column_stack([0 * z, z]), np.exp(z)
    coarse, fine = (
        abs(pvi.probe(solve(method, f"triangular:{n}", **data), points) - exact).max()
        for n in (8, 32)
    )
    assert fine < coarse / 10


def test_round_off_in_the_radius_puts_no_condition_on_the_axis():
    pipe = solve("p2", "triangular:4", [[1e-16, 0], [1, 1]], source=4, periodic=["y"])
    assert pvi.probe(pipe, [[1e-16, 0.5]]) == pytest.approx(1)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["p1", "p1-lumped", "hmm"])
def test_the_hessian_on_the_axis(method, comm):
    """u = (1 − r²)(1 + cos 2πz)."""
    source = "4 + 4*pi^2*(1 - x^2)*cos(2*pi*y) + 4*cos(2*pi*y)"
    pipe = solve(method, "triangular:32", source=source, periodic=["y"])
    (hessian,) = pvi.probe(pipe, [[0, 0]], derivative=2)
    assert hessian[0] == pytest.approx([-4, 0], abs=0.1)
    assert hessian[1, 1] == pytest.approx(-4 * np.pi**2, rel=0.05)


@every_method
def test_the_hessian_at_the_centre_of_a_ball(method):
    data = {"source": "cos(x) + 2*sin(x)/x", "dirichlet": "cos(1)"}  # u = cos r
    ball = solve(method, "cartesian:64", [[0], [1]], "spherical", **data)
    assert pvi.probe(ball, [[0], [0.08]], 2).ravel() == pytest.approx(-np.cos([0, 0.08]), abs=3e-3)


def test_a_solution_with_a_slope_on_the_axis_is_not_made_even():
    """u = r exp z, as for the swirl of a flow."""
    swirl = solve("p2", "triangular:8", reaction="1/x^2", source="-x*exp(y)", dirichlet="exp(y)*x")
    slope = np.exp(0.5)
    assert pvi.probe(swirl, [[0, 0.5]], 2).ravel() == pytest.approx([0, slope, slope, 0], abs=0.05)


@pytest.mark.parametrize(
    "data",
    [{"boundary": pvi.Boundary("left", flux=5)}, {"obstacle": 9, "obstacle_where": "left"}],
)
def test_what_cannot_act_on_the_axis_is_named(data):
    with pytest.warns(pvi.PviWarning, match="ignored.*axis|axis.*ignored"):
        assert solve("cr", "triangular:4", **data).integral == 0


@pytest.mark.filterwarnings("error")
def test_the_axis_may_be_called_insulated():
    boundary = [pvi.Boundary("left", flux=0), INSULATED]
    assert solve("cr", "triangular:4", dirichlet=1, boundary=boundary).integral == pytest.approx(
        np.pi
    )
