"""Nothing that the user wrote is ignored in silence, and no answer is an artefact."""

from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, every_method

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import dolfinx

pytestmark = pytest.mark.filterwarnings("error::pvi_dolfinx.PviWarning")
UNIT = [[0, 0], [1, 1]]
SEALED = pvi.Boundary("x < 9", flux=0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"final_time": 1}, {"times": [0.1, 0.2]}, "times end at 0.2, but final_time is 1"),
        ({}, {"time_scheme": "bdf2"}, "time_scheme is ignored"),
        ({}, {"steady_tolerance": 1e-3}, "steady_tolerance is ignored"),
        ({"defaults": {"steps": 3}}, {}, "steps is ignored"),
        ({"defaults": {"stpes": 3}}, {}, "'stpes' is ignored"),
        ({}, {"times": [1], "time_scheme": "bdf2", "time_points": 3}, "time_points is ignored"),
        ({}, {"times": [1], "output_times": [1], "output_every": 2}, "output_every is ignored"),
        ({}, {"times": [1], "output_every": 2}, "no output file"),
        ({}, {"checkpoint_every": 2}, "no checkpoint file"),
        ({"dirichlet": 1, "reaction": 1, "boundary": SEALED}, {}, "dirichlet is ignored"),
        ({"obstacle": 0, "obstacle_where": "x > 2"}, {}, "obstacle_where: it holds no unknown"),
        ({"upper_obstacle": "where(x > 2, 0, inf)"}, {}, "upper_obstacle: it holds no unknown"),
        (
            {"boundary": [pvi.Boundary("x < 0.01", flux=0), pvi.Boundary(["left", "top"], flux=1)]},
            {},
            "the tag 'left' is ignored",
        ),
    ],
)
@pytest.mark.ranks(1, 2)
def test_what_has_no_effect_is_named(data, options, message, comm):
    with pytest.warns(pvi.PviWarning, match=message):
        pvi.solve(pvi.ObstacleProblem(**data), discretise("hmm", "cartesian:3", UNIT), **options)


def halves(n=8):
    """The unit square, with the line x = 1/2 and its two parallel sides tagged."""
    number = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    corners = [number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]]
    lines = {i: np.column_stack([number[i, :-1], number[i, 1:]]) for i in (0, n // 2, n)}
    tags = {"ditches": np.vstack([lines[0], lines[n]]), "drain": lines[n // 2]}
    vertices = np.argwhere(number >= 0) / n
    return pvi.mesh_from_arrays(vertices, np.stack(corners, -1).reshape(-1, 4), face_tags=tags)


@every_method
@pytest.mark.ranks(1, 2)
def test_a_condition_holds_on_the_interior_faces_of_its_tag(method, comm):
    """−u'' = 8 between drains half a unit apart rises to 1/4."""
    drained = pvi.Boundary(["ditches", "drain"], dirichlet=0)
    problem = pvi.ObstacleProblem(source=8, boundary=[drained, SEALED])
    solution = pvi.solve(problem, METHODS[method](halves(16)))
    assert pvi.probe(solution, [0.25, 0.5]) == pytest.approx(0.25, abs=0.01)
    assert pvi.probe(solution, [0.5, 0.5]) == pytest.approx(0, abs=0.01 * (method == "cr") + 1e-12)
    assert solution.history["flux_drain"][-1] == pytest.approx(-4)
    assert pvi.boundary_flux(solution) == pytest.approx(-8)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "data",
    [
        {"obstacle": 0, "obstacle_where": "abs(x - 0.5) < 1e-6"},
        {"obstacle": "where(abs(x - 0.5) < 1e-6, 0, -inf)"},
    ],
    ids=["region", "infinite"],
)
def test_a_wire_holds_a_membrane(method, data, comm):
    walls = pvi.Boundary(["top", "bottom"], flux=0)
    problem = pvi.ObstacleProblem(source=-8, boundary=walls, **data)
    solution = pvi.solve(problem, discretise(method, "triangular:24", UNIT))
    assert pvi.probe(solution, [[0.25, 0.5], [0.5, 0.5]]) == pytest.approx([-0.25, 0], abs=0.005)
    assert solution.reaction == pytest.approx(4)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["hmm", "cr"])
def test_a_region_that_only_vertices_lie_in_is_refused(method, comm):
    problem = pvi.ObstacleProblem(obstacle=0, obstacle_where="x == 0.5 and y == 0.5")
    with pytest.raises(pvi.InputError, match=r"near x = \(0.5, 0.5\) the region is too thin"):
        pvi.solve(problem, discretise(method, "triangular:4", UNIT))


PUT = pvi.ObstacleProblem(
    diffusion="0.02*x^2", velocity=["-0.02*x"], reaction=0.06, final_time=1,
    obstacle="payoff", initial="payoff", dirichlet="payoff", define={"payoff": "max(40 - x, 0)"},
)  # fmt: skip


@every_method
@pytest.mark.ranks(1, 2)
def test_a_tiny_u_is_no_contact(method, comm):
    """Far out of the money the price is below 1e-10, but the put is exercised only under S ≈ 33."""
    D = discretise(method, "cartesian:400", [[0], [200]])
    solution = pvi.solve(PUT, D, steps=50, time_scheme="bdf2")
    assert solution.contact_measure == pytest.approx(33, abs=0.5)
    assert pvi.free_boundary(solution).ravel() == pytest.approx([33], abs=0.5)


@every_method
def test_resting_on_the_bound_with_no_force_is_contact(method):
    problem = pvi.ObstacleProblem(obstacle=1, dirichlet=1, source="where(x < 0.25, -1, 0)")
    assert pvi.solve(
        problem, discretise(method, "triangular:8", UNIT)
    ).contact_measure == pytest.approx(1)


@every_method
@pytest.mark.ranks(1, 2)
def test_probes_respect_the_bounds(method, comm):
    dome, x = "0.1 - (x - 0.5)^2 - (y - 0.5)^2", np.linspace(0, 1, 41)
    wall = pvi.Boundary("left", signorini="0.2*y*(1 - y)")
    problem = pvi.ObstacleProblem(obstacle=dome, source=-9, boundary=wall)
    solution = pvi.solve(problem, discretise(method, "voronoi:6", UNIT))
    assert (pvi.probe(solution, np.c_[x, x]) >= 0.1 - 2 * (x - 0.5) ** 2 - 1e-15).all()
    assert (pvi.probe(solution, np.c_[0 * x, x]) >= 0.2 * x * (1 - x) - 1e-15).all()


def test_a_probe_of_an_earlier_step_does_not_see_a_later_bound():
    D = discretise("hmm", "cartesian:4", UNIT)
    floor = dolfinx.fem.Constant(D.space.mesh, 0.0)
    solution = pvi.solve(pvi.ObstacleProblem(obstacle=floor, dirichlet="x"), D)
    floor.value = 5
    assert pvi.probe(solution, [0.3, 0.3]) == pytest.approx(0.3)


def test_a_step_cannot_be_written_to():
    step = next(pvi.march(PUT, discretise("p1", "cartesian:200", [[0], [100]]), steps=2))
    for array in (step.values, step.state.forces, step.touching, step.bounds.lower):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    step.u.x.array[:] = -1
    assert step.values.min() >= 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["p1", "hmm"])
@pytest.mark.parametrize(("key", "sign"), [("obstacle", 1), ("upper_obstacle", -1)])
def test_a_bound_that_fills_in_an_undershoot_is_reported(method, key, sign, comm):
    blob = pvi.ObstacleProblem(
        diffusion=[[0.5005, -0.4995], [-0.4995, 0.5005]],
        initial=f"{sign}*(abs(x - 0.5) < 0.1 and abs(y - 0.5) < 0.1)",
        boundary=SEALED,
        final_time=0.2,
    )
    D = discretise(method, "triangular:20", UNIT)
    with pytest.warns(pvi.PviWarning, match=f"^{key}: the bound is .* mass"):
        pvi.solve(replace(blob, **{key: 0}), D, steps=20)
    mass = pvi.solve(blob, D, steps=20).history["integral"]
    assert mass[-1] == pytest.approx(mass[0])
    pvi.solve(replace(blob, diffusion=1, source=-sign, **{key: 0}), D, steps=20)
