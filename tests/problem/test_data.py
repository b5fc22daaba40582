from functools import partial

import numpy as np
import pytest
from cases import discretise, every_method
from shared import ROOT

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import basix, dolfinx, ufl


def function(mesh, f, element=("Lagrange", 2)):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    result.interpolate(f)
    return result


@every_method
@pytest.mark.ranks(1, 2)
def test_every_kind_of_datum_gives_the_same_answer(method, comm):
    D = discretise(method, "hexagonal:5")
    own, other = D.space.mesh, dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [3, 4])
    x = ufl.SpatialCoordinate(own)

    def q(x):
        return 2 + x[0] * x[1]

    def solved(q, minus_q, tensor, wind):
        data = {"initial": q, "dirichlet": q, "reaction": q, "exact": q, "source": minus_q}
        problem = pvi.ObstacleProblem(
            obstacle=1, diffusion=tensor, velocity=wind, final_time=1, **data
        )
        solution = pvi.solve(problem, D, steps=2)
        return [solution.integral, solution.reaction, *pvi.errors(solution).values()]

    expected = solved("2 + x*y", "-9*(2 + x*y)", [["2 + x*y", 0.5], [0.5, 1]], ["y", 0])
    assert expected[1] > 1
    half, f, g = dolfinx.fem.Constant(own, 0.5), function(own, q), function(other, q)
    for kinds in [
        (
            q,
            lambda x, t: -9 * q(x),
            lambda x: [[q(x), 0.5], [0.5, 1]],
            lambda x: np.array([x[1], 0 * x[0]]),
        ),
        (q(x), -9 * q(x), ufl.as_matrix([[q(x), half], [half, 1]]), ufl.as_vector([x[1], 0])),
        (f, -9 * f, [[f, half], [half, 1]], [f.dx(0), 0]),
        (
            g,
            -9 * g,
            [[g, 0.5], [0.5, 1]],
            function(other, lambda x: [x[1], 0 * x[0]], ("DG", 1, (2,))),
        ),
    ]:
        np.testing.assert_allclose(solved(*kinds), expected, rtol=1e-7)


@every_method
@pytest.mark.ranks(1, 2)
def test_functions_and_constants_may_change_between_steps(method, comm):
    D = discretise(method, "cartesian:4")
    psi, k = function(D.space.mesh, lambda x: 0 * x[0]), dolfinx.fem.Constant(D.space.mesh, 1.0)
    rest = {"source": -1, "dirichlet": 1, "initial": 1, "final_time": 3}
    for step in pvi.march(pvi.ObstacleProblem(obstacle=psi, diffusion=k, **rest), D, steps=3):
        psi.x.array[:], k.value = 0.48 * step.t, 1 + step.t
    timed = pvi.ObstacleProblem(obstacle="0.48*(t - 1)", diffusion="t", **rest)
    np.testing.assert_allclose(step.values, pvi.solve(timed, D, steps=3).values, rtol=1e-9)
    assert step.contact_measure > 0


@every_method
@pytest.mark.ranks(1, 2)
def test_two_materials_in_series(method, comm):
    """Conductivities 1 and 3 in series carry the flux 3/4 under a unit drop over a length of 2."""
    vertices = [[i / 2, j] for j in (0, 1) for i in range(5)]
    cells = [[i, i + 1, i + 6, i + 5] for i in range(4)]
    D = METHODS[method](
        pvi.mesh_from_arrays(vertices, cells, cell_tags={"wood": [0, 1], 7: [2, 3]})
    )
    walls = pvi.Boundary("y < 0.01 or y > 0.99", flux=0)
    for diffusion in (
        {"wood": 1, 7: [[3, 0], [0, 5]]},
        "where(x < 1, 1, 3)",
        {"7": 3, "default": 1},
    ):
        solution = pvi.solve(
            pvi.ObstacleProblem(diffusion=diffusion, dirichlet="x/2", boundary=walls), D
        )
        assert pvi.probe(solution, [1, 0.5]) == pytest.approx(0.75)
        assert pvi.boundary_flux(solution, "x > 1.99") == pytest.approx(0.75)
        np.testing.assert_allclose(
            pvi.flux(solution).x.array.reshape(-1, 2) - [-0.75, 0], 0, atol=1e-10
        )


def fails_in_a_corner(x):
    if (x[0] + x[1] > 1.8).any():
        raise ZeroDivisionError("in the corner")
    return 0 * x[0]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            {"source": "where(x + y > 1.8 and t > 0.5, 0/0, 1)"},
            r"source: .*NaN at x = \(0\.\d+, 0\.\d+\), t = 0\.6",
        ),
        ({"obstacle": "log(0.9 - x)"}, "obstacle: .*NaN"),
        ({"obstacle": "9^9^9^9"}, "obstacle: .*inf"),
        ({"initial": np.inf}, "initial: .*not finite"),
        ({"source": fails_in_a_corner}, "source: .*ZeroDivisionError: in the corner"),
        ({"source": lambda x: x}, "source: it has shape"),
        ({"source": lambda x: None}, "source: .*None"),
        ({"source": lambda x, y: y}, "source: .*all coordinates in x"),
        ({"reaction": 1e308}, "reaction: .*huge"),
        ({"obstacle": 0, "obstacle_where": "x < t"}, "obstacle_where: .*cannot depend on t"),
        ({"boundary": [{"where": 2.0, "flux": 0}]}, "is no tag"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion: .*positive definite"),
        ({"diffusion": [[1, 0.1], [0, 1]]}, "diffusion: .*Make it symmetric"),
        ({"diffusion": "0.9 - x"}, "diffusion: .*positive"),
        ({"diffusion": [[1, 0], [0]]}, "diffusion: .*differ"),
        ({"velocity": [1, 2, 3]}, "velocity: .*2 components"),
        ({"diffusion": {"steel": 1}}, "diffusion: unknown cell tag 'steel'"),
        ({"boundary": [{"where": "lft", "flux": 0}]}, "Did you mean 'left'.*Known: left, right"),
        ({"boundary": [{"where": "x > 5", "flux": 0}]}, "holds no boundary face"),
        (
            {"obstacle": -1, "upper_obstacle": "3*(x^2 + y^2) - 2*t"},
            r"cross: at x = \(0, 0\), t = 1",
        ),
    ],
)
def test_bad_data_stop_every_rank_with_one_message(data, message, comm):
    with pytest.raises(pvi.InputError, match=message) as caught:
        pvi.solve(
            pvi.ObstacleProblem(final_time=1, **data), discretise("p1", "triangular:12"), steps=2
        )
    assert len(set(comm.allgather(str(caught.value)))) == 1


def test_every_cell_needs_a_material():
    with pytest.raises(pvi.InputError, match="none of the tags"):
        pvi.solve(pvi.ObstacleProblem(diffusion={"gel": 1}), pvi.HMM(ROOT / "meshes/membrane.msh"))


@every_method
@pytest.mark.ranks(1, 3)
def test_less_usual_data(method, comm):
    """A manufactured flux, part of a mixed Function, a keyword t, and a constant tensor."""
    D = discretise(method, "triangular:2")
    mesh = D.space.mesh
    x, element = ufl.SpatialCoordinate(mesh), basix.ufl.element("Lagrange", "triangle", 1)
    pair = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([element] * 2))
    )
    pair.sub(1).interpolate(lambda x: 2 * x[0] + x[1])
    exact = ufl.variable(2 * x[0] + x[1])
    problem = pvi.ObstacleProblem(
        diffusion=lambda x: np.diag([1.0, 2.0]),
        source=lambda x, *, t: t,
        obstacle=partial(lambda x, t: -t, t=9),
        dirichlet=ufl.split(pair)[1],
        boundary=pvi.Boundary("x == 1", flux=ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh))),
    )
    assert pvi.errors(pvi.solve(problem, D), exact)["max_nodal"] < 1e-10


def test_a_quadrature_function_is_refused():
    D = discretise("p1", "triangular:2")
    space = dolfinx.fem.functionspace(
        D.space.mesh, basix.ufl.quadrature_element("triangle", degree=2)
    )
    with pytest.raises(pvi.InputError, match="source: a quadrature element"):
        pvi.solve(pvi.ObstacleProblem(source=dolfinx.fem.Function(space)), D)


@pytest.mark.parametrize("source", ["triangular:3", "cartesian:3"])
def test_a_side_can_be_named_by_equality(source):
    solution = pvi.solve(
        pvi.ObstacleProblem(dirichlet="x"), discretise("hmm", source, [[0] * 3, [0.1] * 3])
    )
    assert pvi.boundary_flux(solution, "x == 0.1") == pytest.approx(0.01)
