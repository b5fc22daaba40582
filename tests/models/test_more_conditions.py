"""Periodic conditions, conditions inside the domain, point sources, floating problems, events."""

from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, every_method, slope

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import dolfinx

pytestmark = pytest.mark.filterwarnings("error::pvi_dolfinx.PviWarning")
LINE, UNIT, CUBE = [[0], [1]], [[0, 0], [1, 1]], [[0, 0, 0], [1, 1, 1]]
SEALED = pvi.Boundary("x < 99", flux=0)


@every_method
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(
    ("family", "box"), [("cartesian", LINE), ("triangular", UNIT), ("cartesian", CUBE)]
)
def test_periodic_along_every_axis(method, family, box, comm):
    d = len(box[0])
    wave = f"sin(2*pi*({' + '.join('xyz'[:d])}) + 1)"
    problem = pvi.ObstacleProblem(
        periodic=list("xyz"[:d]), reaction=1, source=f"(1 + {4 * d}*pi^2)*{wave}", exact=wave
    )
    sizes = (4, 8) if d == 3 else (8, 16)
    errors = [
        pvi.errors(pvi.solve(problem, discretise(method, f"{family}:{n}", box))) for n in sizes
    ]
    assert slope([2, 1], [e["l2_centres"] for e in errors]) > 1.5


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("solver", ["snes", "monotone"])
def test_a_periodic_problem_can_be_shifted(method, solver, comm, folder):
    """The contact set crosses the seam in one run, and lies inside in the other."""
    runs = [
        pvi.solve(
            pvi.ObstacleProblem(
                periodic="x",
                obstacle=-0.1,
                source=f"9*t*sin(2*pi*(x + {s}))",
                velocity=[1, 0],
                final_time=1,
            ),
            discretise(method, "cartesian:12", UNIT),
            steps=3,
            solver=solver,
            checkpoint=folder / "saved",
        )
        for s in (0, 0.75)
    ]
    first, second = (
        [run.integral, run.contact_measure, run.reaction, pvi.boundary_flux(run)] for run in runs
    )
    assert first[1] > 0.03
    assert first == pytest.approx(second)
    forces = [comm.allreduce(run.nodal("multiplier").max(), max) for run in runs]
    assert forces[0] == pytest.approx(forces[1])


PERIODIC_GEO = """
Point(1) = {0,0,0,.1}; Point(2) = {1,0,0,.1}; Point(3) = {1,1,0,.05}; Point(4) = {0,1,0,.1};
Point(5) = {.25,.5,0,.1};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {4,3}; Line(4) = {1,4};
Curve Loop(1) = {1,2,-3,-4}; Plane Surface(1) = {1}; Point{5} In Surface{1};
Periodic Curve{2} = {4} Translate{1,0,0};
Physical Curve("inlet") = {4}; Physical Surface("all") = {1}; Physical Point("well") = {5};
"""


@pytest.fixture
def gmsh_mesh(comm, folder):
    if comm.rank == 0:
        (folder / "strip.geo").write_text(PERIODIC_GEO)
    return pvi.load_mesh(folder / "strip.geo")


@pytest.mark.ranks(1, 2)
def test_a_periodic_gmsh_mesh(gmsh_mesh):
    """−u'' = 8 across the strip rises to 1, unless its sides are held."""
    problem = pvi.ObstacleProblem(source=8)
    for method in METHODS.values():
        assert pvi.probe(pvi.solve(problem, method(gmsh_mesh)), [0, 0.5]) == pytest.approx(
            1, abs=0.02
        )
    D = pvi.P1(gmsh_mesh)
    assert pvi.probe(pvi.solve(replace(problem, periodic=False), D), [0, 0.5]) == pytest.approx(0)
    with pytest.warns(pvi.PviWarning, match="periodic section is ignored"):
        held = pvi.solve(replace(problem, boundary=pvi.Boundary("inlet", dirichlet=0)), D)
    assert pvi.probe(held, [1, 0.5]) == pytest.approx(0)


@pytest.mark.ranks(1, 2)
def test_conditions_at_tagged_points(gmsh_mesh):
    for method in METHODS.values():
        D = method(gmsh_mesh)
        pinned = pvi.solve(pvi.ObstacleProblem(boundary=pvi.Boundary("well", dirichlet=1)), D)
        assert gmsh_mesh.comm.allreduce(pinned.values.max(), max) == pytest.approx(1)
        least = 0.5 if method is pvi.HHO else 1  # it holds one node of a face, not a whole face
        assert pvi.boundary_flux(pinned, "well") == pinned.history["flux_well"][-1] > least
        assert pvi.boundary_flux(pinned) == pytest.approx(0, abs=1e-9)
        for data in (
            {"boundary": pvi.Boundary("well", signorini=1)},
            {"obstacle": 1, "obstacle_where": "well"},
        ):
            propped = pvi.solve(pvi.ObstacleProblem(**data), D)
            np.testing.assert_allclose(propped.values, pinned.values, atol=1e-9)
        for data in (
            {"boundary": pvi.Boundary("well", flux=2)},
            {"point_source": pvi.PointSource("well", 2)},
        ):
            assert pvi.boundary_flux(pvi.solve(pvi.ObstacleProblem(**data), D)) == pytest.approx(-2)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"periodic": ["x"]}, "not periodic along x.*no twin"),
        ({"periodic": ["z"]}, "no axis z"),
        ({"periodic": True}, "no periodic section"),
        (
            {"point_source": [{"at": [2, 0], "strength": 1}]},
            r"point_source\[1\].at: \(2, 0\) is outside",
        ),
        ({"point_source": [{"at": [0, 0]}]}, "`strength` is missing"),
        ({"event": [{"times": [1], "value": 0}]}, "event: the problem is steady"),
        ({"event": [{"times": [1]}]}, "changes nothing"),
    ],
)
def test_bad_conditions(data, message, comm):
    with pytest.raises(pvi.InputError, match=message):
        pvi.solve(pvi.ObstacleProblem(**data), discretise("p1", "voronoi:5", UNIT))


@every_method
@pytest.mark.ranks(1, 2)
def test_a_point_source(method, comm):
    """Green's function of the unit square, by its series, is 0.12164 there."""
    problem = pvi.ObstacleProblem(point_source=pvi.PointSource([0.5, 0.5], 1))
    solution = pvi.solve(problem, discretise(method, "hexagonal:60", UNIT))
    assert pvi.probe(solution, [0.25, 0.5]) == pytest.approx(0.12164, abs=3e-4)
    assert pvi.boundary_flux(solution) == pytest.approx(-1)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("condition", "middle"),
    [({"flux": 4}, 1), ({"dirichlet": 2}, 2), ({"signorini": 3}, 3), ({"robin": (4, 4)}, 0.5)],
)
def test_conditions_on_interior_faces(method, condition, middle, comm):
    line = pvi.Boundary("abs(x - 0.5) < 1e-9", interior=True, **condition)
    problem = pvi.ObstacleProblem(boundary=[line, pvi.Boundary(["top", "bottom"], flux=0)])
    solution = pvi.solve(problem, discretise(method, "triangular:4", UNIT))
    assert pvi.errors(solution, f"{middle}*(1 - abs(2*x - 1))")["max_nodal"] < 1e-9
    assert pvi.boundary_flux(solution, "abs(x - 0.5) < 1e-9") == pytest.approx(4 * middle)


@every_method
@pytest.mark.ranks(1, 2)
def test_a_sheet_pile_holds_the_water_apart(method, comm, folder):
    vertices = [[i / 2, j] for j in (0, 1) for i in range(3)]
    mesh = pvi.mesh_from_arrays(
        vertices, [[0, 1, 4, 3], [1, 2, 5, 4]], face_tags={"pile": [[1, 4]]}, cracks="pile"
    )
    problem = pvi.ObstacleProblem(
        boundary=[pvi.Boundary("abs(x - 0.5) > 0.49", dirichlet="x"), SEALED], final_time=9
    )
    D = METHODS[method](mesh)
    pvi.solve(replace(problem, final_time=1), D, steps=1, checkpoint=folder / "saved")
    solution = pvi.solve(problem, D, steps=9, resume=folder / "saved")
    assert pvi.probe(solution, [[0.49, 0.5], [0.51, 0.5]]) == pytest.approx([0, 1], abs=1e-8)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("route", [{}, {"predictor": False}, {"solver": "monotone"}], ids=str)
def test_a_body_that_only_a_bound_holds(method, route, comm):
    """A sealed string under its weight lies on a parabola up to a, where 1 − a = 2a balances."""
    D = discretise(method, "cartesian:60", LINE)
    resting = pvi.ObstacleProblem(obstacle="-x^2", source=-1, boundary=SEALED, initial=1e3)
    solution = pvi.solve(resting, D, **route)
    assert solution.reaction == pytest.approx(1)
    assert pvi.probe(solution, 1) == pytest.approx(-1 / 9 - 2 / 9, abs=1e-3)
    hung = pvi.ObstacleProblem(source=1, boundary=[pvi.Boundary("left", upper_signorini=2), SEALED])
    assert pvi.probe(pvi.solve(hung, D, **route), 1) == pytest.approx(2.5, abs=1e-3)
    for problem in (
        replace(resting, source=1),
        replace(resting, source=0),
        replace(hung, source=-1),
    ):
        with pytest.raises(pvi.InputError, match="load, taken over all of it, does not press"):
            pvi.solve(problem, D, **route)


ROD = pvi.ObstacleProblem(boundary=SEALED, initial=1, reaction=1, final_time=1)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("pace", [{"steps": 47}, {"tolerance": 1e-5}], ids=str)
def test_doses_are_given_on_time(method, pace, comm, folder):
    times, D = [0, 1 / 3, 0.5, 1], discretise(method, "cartesian:3", LINE)
    exact = np.exp(-1) + np.exp(np.subtract(times, 1)).sum()

    def as_function(step):
        result = dolfinx.fem.Function(step.u.function_space)
        result.x.array[:] = step.u.x.array + 1
        return result

    for change in (
        {"value": "u + 1"},
        {"callback": lambda step: step.values + 1},
        {"callback": as_function},
    ):
        problem = replace(ROD, event=pvi.Event(times, **change))
        solution = pvi.solve(problem, D, time_scheme="bdf2", **pace)
        assert set(times) <= set(solution.history["t"])
        assert solution.integral == pytest.approx(exact, rel=1e-3)


@pytest.mark.ranks(1, 2)
def test_a_run_resumes_after_an_event_without_repeating_it(comm, folder):
    D, options = discretise("hmm", "cartesian:3", LINE), {"time_scheme": "bdf2", "dt": 0.1}
    problem = replace(ROD, event=pvi.Event([0.5], value="2*u"))
    pvi.solve(replace(problem, final_time=0.5), D, checkpoint=folder / "saved", **options)
    resumed = pvi.solve(problem, D, resume=folder / "saved", **options)
    np.testing.assert_allclose(resumed.values, pvi.solve(problem, D, **options).values)


@every_method
@pytest.mark.ranks(1, 3)
def test_u_is_read_elsewhere(method, comm):
    """Λ = 1e-9 leaves u as it is, but for the mirror image."""
    mirror = pvi.Event(1, read_at=["1 - x", "y"], value="max(u, 0.3)")
    problem = pvi.ObstacleProblem(
        diffusion=1e-9,
        initial="x + y",
        boundary=[
            pvi.Boundary("left", flux=-1e-9),
            pvi.Boundary("bottom", flux=-1e-9),
            pvi.Boundary("x < 9", flux=1e-9),
        ],
        event=mirror,
        final_time=1,
    )
    D = discretise(method, "hexagonal:5", UNIT)
    assert pvi.errors(pvi.solve(problem, D, steps=1), "max(1 - x + y, 0.3)")["max_nodal"] < 1e-7
    with pytest.raises(pvi.InputError, match=r"read_at: .* outside the mesh"):
        pvi.solve(replace(problem, event=pvi.Event(1, read_at=["x - 1", "y"])), D, steps=1)
