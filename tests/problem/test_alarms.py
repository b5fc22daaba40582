"""Doubtful input draws a warning or an error, and sound input draws none."""

import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.stack import basix, dolfinx

pytestmark = pytest.mark.filterwarnings("error")


def p1(mesh="triangular:4", box=None):
    return pvi.P1(pvi.load_mesh(mesh, box))


@pytest.mark.parametrize(
    ("source", "define", "words"),
    [
        ("U*(1 - u)", {"U": 5}, "'u' .* 'U'.*not the unknown"),
        ("ux", {"Ux": 5}, "not the unknown ux"),
        ("e^x", {"E": 2e11}, "'e' .* 'E'"),
        ("f", {"f": "R^2", "r": "x"}, "'R' .* 'r'"),
    ],
)
def test_a_name_in_another_case_is_named(source, define, words):
    with pytest.warns(pvi.PviWarning, match=words):
        pvi.ObstacleProblem(source=source, define=define)


def test_names_that_are_spelt_as_defined_draw_no_warning():
    problem = pvi.ObstacleProblem(dirichlet="R - r + 0*PI*X", define={"R": 3, "r": 1})
    assert pvi.solve(problem, p1()).integral == pytest.approx(2)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        ({"dirichlet": "1 + t"}, "dirichlet"),
        ({"dirichlet": 1, "source": lambda x, t: t}, "source"),
        ({"dirichlet": 1, "source": "f", "define": {"f": "sin(t)"}}, "source"),
        ({"dirichlet": 1, "boundary": pvi.Boundary("left", flux="t")}, r"boundary\[1\].flux"),
        ({"dirichlet": 1, "point_source": pvi.PointSource([0.5, 0.5], "t")}, ".*strength"),
    ],
)
def test_time_in_a_steady_problem_is_named(data, name):
    with pytest.warns(pvi.PviWarning, match=f"{name}: t is taken as 0"):
        assert pvi.solve(pvi.ObstacleProblem(**data), p1()).integral == pytest.approx(1)


def test_a_constant_function_has_no_peak():
    D = p1("cartesian:4", [[0], [1]])
    source = dolfinx.fem.Function(D.space)
    for value in np.linspace(0.1, 1, 40):
        source.x.array[:] = value
        solution = pvi.solve(pvi.ObstacleProblem(source=source), D)
        assert solution.values.max() == pytest.approx(value / 8)


@pytest.mark.parametrize("size", [1e6, 1e20])
def test_equal_nodal_bounds_do_not_cross_beside_huge_ones(size):
    D = p1("triangular:12")
    is_free = np.linalg.norm(D.x - 0.5, axis=1) > 0.3
    bound = dolfinx.fem.Function(D.space)
    bound.x.array[:] = size * is_free
    u = pvi.solve(pvi.ObstacleProblem(source=1, obstacle=-bound, upper_obstacle=bound), D).values
    assert not u[~is_free].any() and u.max() > 0


@pytest.mark.parametrize("solver", ["snes", "monotone"])
def test_a_misspelt_petsc_option_is_named_for_a_nonlinear_problem(solver):
    problem = pvi.ObstacleProblem(diffusion="1 + u^2", obstacle=-0.02, source=-1)
    with pytest.warns(pvi.PviWarning, match="did not use ksp_typo[.]"):
        pvi.solve(
            problem,
            p1("triangular:8"),
            solver=solver,
            petsc_options={"ksp_typo": 1, "pc_type": "lu"},
        )


@pytest.mark.parametrize(
    ("element", "words"),
    [
        (("DG", 1), "discontinuous"),
        (("DG", 0), "linear functions"),
        (("Bubble", 3), "linear functions"),
        (("RT", 1), "not scalar"),
        (("Lagrange", 1, (2,)), "not scalar"),
        (basix.ufl.element(basix.ElementFamily.Hermite, "triangle", 3), "point values"),
        (("iso", 1), "one polynomial"),
        (("Lagrang", 1), "no single element"),
        (None, "no single element"),
    ],
)
def test_an_element_that_would_be_solved_wrongly_is_refused(element, words):
    method = type("Own", (pvi.FiniteElement,), {"name": "own", "element": element})
    with pytest.raises(pvi.InputError, match=words):
        method(pvi.load_mesh("triangular:2"))
