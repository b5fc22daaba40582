"""What P2 and HHO do beyond the conformance suite: quadratics exactly, and order 3/2 or more."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import TENSOR, discretise, slope
from shared import CUBE, HIGHER_ORDER, LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS, forms
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import MPI

both = pytest.mark.parametrize("method", HIGHER_ORDER)
UNIT = [[0, 0], [1, 1]]
CIRCLE = pvi.load_problem("oscillating-circle")
RADIAL = pvi.ObstacleProblem(
    obstacle=0,
    source="where(g > 0, -4*(2*r2 + 2*g), -3.92*(1 - g))",
    dirichlet="u",
    exact="u",
    define={"u": "max(g, 0)^2", "g": "r2 - 0.49", "r2": "x^2 + y^2"},
)


def order(problem, method, family, sizes, box=SQUARE, key="h1", **options):
    runs = [pvi.solve(problem, discretise(method, f"{family}:{n}", box), **options) for n in sizes]
    widths = [run.method.mesh.cell_count ** (-1 / len(box[0])) for run in runs]
    return slope(widths, [pvi.errors(run)[key] for run in runs])


def assert_exact(solution):
    assert max(pvi.errors(solution)[key] for key in ("l2", "h1", "max_nodal")) < 1e-8


@both
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("source", "box"),
    [
        ("cartesian:3", LINE),
        ("cartesian:3", SQUARE),
        ("voronoi:4", SQUARE),
        ("refined:4", SQUARE),
        ("cartesian:3", CUBE),
        ("voronoi:2", CUBE),
    ],
    ids=["line", "quads", "polygons", "hanging", "cubes", "polyhedra"],
)
def test_a_quadratic_is_exact(method, source, box, comm):
    """With a tensor, and with Dirichlet, flux and Robin conditions."""
    d = len(box[0])
    L, H = TENSOR[:d, :d], np.array([[2, 1, 0], [1, 0, -3], [0, -3, 2.0]])[:d, :d]
    exact = " + ".join(f"{H[i, j] / 2}*{'xyz'[i]}*{'xyz'[j]}" for i, j in np.ndindex(d, d))
    flux = " + ".join(f"{a}*{name}" for a, name in zip((L @ H)[0], "xyz", strict=False))
    problem = pvi.ObstacleProblem(
        diffusion=L,
        source=-np.trace(L @ H),
        dirichlet=exact if d > 1 else 0,
        exact=exact,
        boundary=[
            pvi.Boundary("left", flux=f"-({flux})"),
            pvi.Boundary("right", robin=[2, f"{flux} + 2*({exact})"]),
        ],
    )
    assert_exact(pvi.solve(problem, discretise(method, source, box)))


@both
@pytest.mark.parametrize("family", ["triangular", "cartesian", "hexagonal"])
def test_order_on_the_radial_problem(method, family):
    assert order(RADIAL, method, family, (8, 24)) > 1.4


@both
def test_order_on_the_oscillating_circle(method):
    errors = [
        pvi.errors(
            pvi.solve(
                CIRCLE, discretise(method, f"triangular:{n}"), steps=2 * n, time_scheme="bdf2"
            )
        )["h1"]
        for n in (8, 16)
    ]
    assert slope([2, 1], errors) > 1.4


@pytest.mark.parametrize(
    ("n", "published"), [(8, 0.197735), (16, 0.0588187), (32, 0.0171607), (64, 0.00529786)]
)
def test_hho_has_protons_errors(n, published):
    """The energy norm of the solution less the projections of u."""
    D = discretise("hho", f"cartesian:{n}")
    error = pvi.solve(RADIAL, D).values - D.interpolate(RADIAL.fields["exact"], 0)
    energy = error @ forms.stiffness(D, RADIAL.fields["diffusion"]) @ error
    assert np.sqrt(energy) == pytest.approx(published, rel=0.01)


def test_hhos_short_rule_in_3d_is_exact():
    D, diffusion = discretise("hho", "voronoi:2", CUBE), Field("diffusion", TENSOR, "tensor")
    form = forms.Form(D.layout.size, lambda: D.body_quadrature(4), D.gradient, D.gradient)
    full = form.matrix(lambda points: diffusion(points, 0))
    assert abs(forms.stiffness(D, diffusion) - full).max() < 1e-12 * full.max()
    for points, _ in D.form_quadrature(4, function=False):
        X = points.pull_back()
        assert X.min() > -1e-12 and X.sum(axis=1).max() < 1 + 1e-12


SMOOTH = {
    "dirichlet": "w",
    "exact": "w",
    "define": {"w": "exp(x)*sin(2*y)", "wy": "2*exp(x)*cos(2*y)"},
}
TERMS = {
    "tensor": {"diffusion": [["2 + x", 1], [1, 1]], "source": "(1 - x)*w - 2*wy"},
    "advection": {"velocity": ["y", 2], "reaction": "x", "source": "(3 + x + y)*w + 2*wy"},
    "non-divergence": {"diffusion": "1 + x^2", "divergence_form": False, "source": "3*(1 + x^2)*w"},
    "in u": {"diffusion": "1 + u^2", "source": "3*(1 + w^2)*w - 2*w*(w^2 + wy^2)"},
    "in ux": {
        "diffusion": "1 + (ux^2 + uy^2)/10",
        "source": "3*w + w^3/10 + 7*w*wy^2/10",
    },
    "source in u": {"source": "3*w + w^3 - u^3"},
    "cylinder": {
        "coordinates": "cylindrical",
        "source": "-4*(1 + x^2)*w + 4*w",
        "boundary": pvi.Boundary("left", flux=0),
        "define": {"w": "exp(x^2)*sin(2*y)"},
    },
}


@both
@pytest.mark.parametrize("terms", TERMS)
def test_terms_keep_second_order(method, terms):
    problem = pvi.ObstacleProblem(**SMOOTH | TERMS[terms])
    assert order(problem, method, "hexagonal", (5, 10), UNIT) > 1.8


@both
@pytest.mark.ranks(1, 2)
def test_capacity_and_periodicity_keep_second_order(method, comm):
    problem = pvi.ObstacleProblem(
        periodic=["x", "y"],
        capacity="2 + cos(pi*x)",
        source="2 + cos(pi*x) + 2*pi^2*w",
        initial="w",
        exact="w + t",
        final_time=0.1,
        define={"w": "sin(pi*(x + y) + 1)"},
    )
    assert order(problem, method, "triangular", (8, 16), steps=2) > 1.8


@both
@pytest.mark.parametrize("scheme", ["auto", "upwind", "fitted"])
def test_a_front_does_not_oscillate(method, scheme):
    problem = pvi.ObstacleProblem(diffusion=1e-7, velocity=[2, 1], dirichlet="(x < 1e-9)*(y > 0.3)")
    solution = pvi.solve(problem, discretise(method, "triangular:10", UNIT), advection=scheme)
    margin = 0.1 if scheme == "auto" else 0.03  # It is of second order, so not monotone.
    assert solution.values.min() > -margin and solution.values.max() < 1 + margin
    assert pvi.probe(solution, [[0.3, 0.8], [0.6, 0.2]]) == pytest.approx([1, 0], abs=0.06)


@both
@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore:.*adding mass")
def test_a_front_enters_empty_cells(method, comm):
    """Barenblatt's solution of the porous medium equation, above a floor at 1."""
    w = "1 + max(0, 0.05 - (x^2 + y^2)/(16*sqrt(t + 0.2))) / sqrt(t + 0.2)"
    problem = pvi.ObstacleProblem(
        diffusion="2*(u - 1)", obstacle=1, dirichlet=1, initial=w, final_time=1
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:14"), steps=10)
    assert pvi.integrate(solution, f"(u - ({w}))^2") < 0.05**2 * pvi.integrate(
        solution, "(u - 1)^2"
    )
    assert solution.integral - 4 == pytest.approx(0.02 * np.pi, rel=0.01)


@both
@pytest.mark.parametrize("weak", [0, 1e-6])
def test_diffusion_along_the_grid_alone(method, weak):
    problem = pvi.ObstacleProblem(
        diffusion=[[1, 0], [0, weak]], reaction=1, source="(pi^2 + 1)*w", dirichlet="w", exact="w",
        define={"w": "sin(pi*x)*(1 + y)"},
    )  # fmt: skip
    assert order(problem, method, "cartesian", (6, 12), UNIT, key="l2") > 1.8


@both
@pytest.mark.ranks(1, 2)
def test_events_keep_a_quadratic(method, comm):
    problem = pvi.ObstacleProblem(
        initial="x^2 + x*y",
        exact="(x/2)^2 + x*y/2 + 3*y^2",
        boundary=pvi.Boundary("x < 9", flux=0),
        event=[pvi.Event([0], read_at=["x/2", "y"], value="u + 3*y^2")],
        final_time=1,
    )
    D = discretise(method, "hexagonal:4")
    assert_exact(next(pvi.march(problem, D, steps=1, include_initial=True)))


@both
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("source", "box"),
    [("hexagonal:4", SQUARE), ("cartesian:3", SQUARE), ("triangular:2", CUBE)],
)
def test_a_pressure_keeps_a_membrane_on_a_dome(method, source, box, comm):
    """The multiplier is −f − Δψ everywhere, also at P2's vertices."""
    d, dome = len(box[0]), "-(x^2 + y^2 + z^2)"
    problem = pvi.ObstacleProblem(obstacle=dome, dirichlet=dome, exact=dome, source=-5)
    solution = pvi.solve(problem, discretise(method, source, box))
    assert_exact(solution)
    assert solution.contact_measure == pytest.approx(2**d)
    inside = solution.method.bounded & ~solution.held
    np.testing.assert_allclose(solution.nodal("multiplier")[inside], 5 + 2 * d, rtol=1e-7)


@both
def test_the_contact_set_and_its_force_converge(method):
    solution = pvi.solve(RADIAL, discretise(method, "triangular:48"))
    assert solution.contact_measure == pytest.approx(0.49 * np.pi, rel=0.05)
    assert solution.reaction == pytest.approx(3.92 * 1.245 * 0.49 * np.pi, rel=0.01)
    radii = np.linalg.norm(pvi.free_boundary(solution), axis=2)
    np.testing.assert_allclose(radii, 0.7, atol=0.01)


@both
@pytest.mark.ranks(1, 2)
def test_data_that_touch_are_not_refused(method, comm):
    """Their coefficients cross, though their values do not."""
    D = (
        discretise(method, "cartesian:3", CUBE)
        if method == "hho"
        else discretise(method, "triangular:3")
    )
    touch = "(x - 0.1)^2"
    problem = pvi.ObstacleProblem(
        obstacle=f"-{touch}", upper_obstacle=touch, dirichlet=0, initial=0, final_time=1
    )
    with warnings.catch_warnings(action="error"):
        pvi.solve(problem, D, steps=1)
    with pytest.raises(pvi.InputError, match="dirichlet"):
        pvi.solve(replace(problem, dirichlet=0.2), D, steps=1)
    with pytest.raises(pvi.InputError, match="cross"):
        pvi.solve(replace(problem, upper_obstacle=f"{touch} - 0.2"), D, steps=1)


@both
def test_signorini(method):
    """u = Re (x + iy)^(3/2) touches on x < 0, with the force (3/2) √−x."""
    exact = "(x^2 + y^2)^0.75 * cos(1.5*atan2(y, x))"
    problem = pvi.ObstacleProblem(
        dirichlet=exact, exact=exact, boundary=pvi.Boundary("bottom", signorini=0)
    )
    solution = pvi.solve(problem, discretise(method, "triangular:16", [[-1, 0], [1, 1]]))
    assert pvi.errors(solution)["h1"] < 0.01
    assert solution.boundary_contact_measure == pytest.approx(1, abs=0.1)
    # P2's fixed corner takes (3/2) h/3 = 0.0625 of the force.
    assert pvi.boundary_flux(solution, "bottom") == pytest.approx(1, abs=0.07)


@both
@pytest.mark.ranks(1, 2)
def test_a_source_on_interior_faces_and_at_a_point(method, comm):
    sheet = pvi.Boundary("abs(x) < 1e-9", flux=2, interior=True)
    roof = "2 - abs(x) - x^2"
    problem = pvi.ObstacleProblem(source=2, dirichlet=roof, exact=roof, boundary=sheet)
    assert_exact(pvi.solve(problem, discretise(method, "triangular:4")))
    green = "-log(r2)/(4*pi)"
    problem = pvi.ObstacleProblem(
        point_source=[pvi.PointSource([0.1, 0.2], 1)],
        dirichlet=green,
        define={"r2": "(x - 0.1)^2 + (y - 0.2)^2"},
    )
    solution = pvi.solve(problem, discretise(method, "hexagonal:10"))
    assert pvi.probe(solution, [-0.4, 0.2]) == pytest.approx(np.log(2) / (2 * np.pi), rel=2e-3)


@both
@pytest.mark.ranks(2)
@pytest.mark.parametrize(("source", "box"), [("hexagonal:4", SQUARE), ("voronoi:2", CUBE)])
def test_a_checkpoint_resumes_on_other_ranks(method, source, box, comm, folder):
    problem = pvi.ObstacleProblem(obstacle=0, initial="1 - x*y", source=-9, final_time=0.2)
    shared = discretise(method, source, box)
    alone = METHODS[method](pvi.load_mesh(source, box, comm=MPI.COMM_SELF))
    for first, second, file in ((shared, alone, "all"), (alone, shared, f"rank{comm.rank}")):
        pvi.solve(replace(problem, final_time=0.1), first, steps=1, checkpoint=folder / file)
        resumed = pvi.solve(problem, second, steps=2, resume=folder / file)
        np.testing.assert_allclose(
            resumed.values, pvi.solve(problem, second, steps=2).values, atol=1e-8
        )
