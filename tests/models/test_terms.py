"""Capacity, curved coordinates, advection, vanishing diffusion, and the non-divergence form."""

from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, every_method, slope
from scipy.special import erf

import pvi_dolfinx as pvi

pytestmark = pytest.mark.filterwarnings("error::pvi_dolfinx.PviWarning")
LINE, UNIT = [[0], [1]], [[0, 0], [1, 1]]
SEALED = pvi.Boundary("x < 99", flux=0)


@every_method
@pytest.mark.ranks(1, 2)
def test_two_capacities_in_contact(method, comm):
    """The contact point stays at √c₁/(√c₁ + √c₂), and ∫ c u is conserved."""
    problem = pvi.ObstacleProblem(
        capacity="where(x < 0, 4, 1)",
        initial="(x < 0) + 0.8*(x == 0)",
        boundary=SEALED,
        final_time=0.02,
    )
    solution = pvi.solve(
        problem, discretise(method, "cartesian:200", [[-1], [1]]), steps=20, time_scheme="bdf2"
    )
    exact = 2 / 3 * np.array([1 + erf(0.1 / 0.02**0.5) / 2, 1, 1 - erf(0.05 / 0.02**0.5)])
    assert pvi.probe(solution, [-0.1, 0, 0.1]) == pytest.approx(exact, abs=2e-3)


def test_a_capacity_in_time():
    """(1 + t) u_t = 1 gives log(1 + t)."""
    problem = pvi.ObstacleProblem(capacity="1 + t", source=1, boundary=SEALED, final_time=1)
    solution = pvi.solve(
        problem, discretise("hmm", "cartesian:2", LINE), steps=100, time_scheme="bdf2"
    )
    assert solution.integral == pytest.approx(np.log(2), abs=1e-4)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("name", "n", "area"), [("cylindrical", 2, 2 * np.pi), ("spherical", 3, 4 * np.pi)]
)
def test_a_body_of_revolution_loses_heat(method, name, n, area, comm):
    """u = 10 − n t − x²/2, with no condition on the axis."""
    exact = f"10 - {n}*t - x^2/2"
    problem = pvi.ObstacleProblem(
        coordinates=name,
        initial=exact,
        exact=exact,
        boundary=pvi.Boundary("right", flux=-1),
        final_time=1,
    )
    runs = [
        pvi.solve(problem, discretise(method, f"cartesian:{m}", LINE), steps=2) for m in (20, 40)
    ]
    assert slope([2, 1], [pvi.errors(run)["l2_centres"] for run in runs]) > 1.7
    assert pvi.probe(runs[1], 1) == pytest.approx(9.5 - n, abs=1e-3)
    assert pvi.boundary_flux(runs[1]) == pytest.approx(-area)
    assert np.diff(runs[1].history["integral"]) == pytest.approx(-area / 2)
    pressed = replace(problem, obstacle=0, initial=0, source=-1, boundary=SEALED)
    assert pvi.solve(pressed, runs[0].method, steps=1).contact_measure == pytest.approx(area / n)


@every_method
def test_a_cylinder_in_r_and_z(method):
    exact = "x^2 - 2*y^2"
    problem = pvi.ObstacleProblem(coordinates="cylindrical", dirichlet=exact, exact=exact)
    errors = [
        pvi.errors(pvi.solve(problem, discretise(method, f"hexagonal:{n}", UNIT))) for n in (8, 16)
    ]
    assert slope([2, 1], [e["l2_centres"] for e in errors]) > 1.7


@pytest.mark.parametrize(
    ("data", "box", "message"),
    [
        ({"coordinates": "spherical"}, UNIT, "2D mesh cannot be spherical"),
        ({"coordinates": "cylindrical"}, [[-1], [1]], "x is the radius"),
        ({"coordinates": "polar"}, LINE, "unknown coordinates"),
        (
            {"coordinates": "spherical", "boundary": [pvi.Boundary("left", dirichlet=1)]},
            LINE,
            "axis",
        ),
        ({"capacity": -1, "final_time": 1, "defaults": {"steps": 1}}, LINE, "capacity"),
        ({"velocity": 1, "advection": "supg"}, LINE, "unknown advection"),
    ],
)
def test_what_cannot_be_is_refused(data, box, message):
    with pytest.raises(pvi.InputError, match=message):
        pvi.solve(pvi.ObstacleProblem(**data), discretise("p1", "cartesian:2", box))


@every_method
@pytest.mark.ranks(1, 2)
def test_the_fitted_scheme_is_exact_in_one_dimension(method, comm):
    exact = "exp(50*(x - 1))"
    problem = pvi.ObstacleProblem(diffusion=0.02, velocity=1, dirichlet=exact, exact=exact)
    solution = pvi.solve(problem, discretise(method, "cartesian:7", LINE), advection="fitted")
    assert pvi.errors(solution)["max_nodal"] < 1e-10


@every_method
@pytest.mark.parametrize("scheme", ["auto", "upwind", "fitted"])
def test_a_layer_at_the_free_boundary(method, scheme):
    exact = "where(x > 0.4, 0.001*(exp((0.4 - x)/0.001) - 1) + x - 0.4, 0)"
    problem = pvi.ObstacleProblem(
        diffusion=0.001,
        velocity=-1,
        source=-1,
        obstacle=0,
        dirichlet=exact,
        exact=exact,
        advection=scheme,
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:50", LINE))
    assert pvi.errors(solution)["max_nodal"] < 0.011
    assert pvi.free_boundary(solution).ravel() == pytest.approx([0.4], abs=0.03)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("scheme", ["auto", "upwind", "fitted"])
@pytest.mark.parametrize("diffusion", [1e-2, 1e-7])
def test_a_front_neither_oscillates_nor_depends_on_the_ranks(method, scheme, diffusion, comm):
    problem = pvi.ObstacleProblem(
        diffusion=diffusion, velocity=[2, 1], dirichlet="(x < 1e-9)*(y > 0.3)"
    )
    D = discretise(method, "triangular:10", UNIT)
    solution = pvi.solve(problem, D, advection=scheme)
    margin = 0.03 if scheme == "fitted" or diffusion > 1e-3 else 1e-4
    margin = 0.1 if scheme == "auto" else margin  # It is of second order, so not monotone.
    assert -margin < solution.values.min() and solution.values.max() < 1 + margin
    assert pvi.probe(solution, [[0.3, 0.8], [0.6, 0.2]]) == pytest.approx([1, 0], abs=0.06)
    alone = type(D)(pvi.load_mesh("triangular:10", UNIT, comm=comm.Split(comm.rank)))
    assert pvi.solve(problem, alone, advection=scheme).integral == pytest.approx(solution.integral)


@every_method
@pytest.mark.parametrize(("scheme", "order"), [("upwind", 0.8), ("fitted", 1.7)])
def test_the_order_of_a_scheme_of_advection(method, scheme, order):
    problem = pvi.ObstacleProblem(
        velocity=["2 + y", 1],
        source="(3 + y - 2)*u",
        dirichlet="u",
        exact="u",
        define={"u": "exp(x + y)"},
    )
    runs = [
        pvi.solve(problem, discretise(method, f"voronoi:{n}", UNIT), advection=scheme)
        for n in (8, 24)
    ]
    assert slope([3, 1], [pvi.errors(run)["l2_centres"] for run in runs]) > order


@every_method
def test_the_default_is_centred_up_to_a_peclet_number_of_one(method):
    D = discretise(method, "hexagonal:8", UNIT)
    problem = pvi.ObstacleProblem(velocity=[f"{2 / D.mesh.h}*x", 0], source=1)
    auto, centred = (pvi.solve(problem, D, advection=s).values for s in ("auto", "centred"))
    np.testing.assert_array_equal(auto, centred)


@pytest.mark.parametrize("solver", ["snes", "monotone"])
@pytest.mark.parametrize("method", ["p1", "hmm"])
def test_strong_centred_advection_is_solved_with_a_warning(method, solver):
    """The velocity −2/x makes a line of a ball, whose surface then falls as 9.8 − 3 t."""
    walls = [pvi.Boundary("left", flux=0), pvi.Boundary("right", flux=-1)]
    problem = pvi.ObstacleProblem(
        velocity="-2/x", initial=10, obstacle=0, boundary=walls, final_time=1
    )
    D = discretise(method, "cartesian:50", LINE)
    assert pvi.probe(pvi.solve(problem, D, steps=20, solver=solver), 1) == pytest.approx(
        6.8, abs=1e-3
    )
    with pytest.warns(pvi.PviWarning, match='Péclet number exceeds 1.*"auto"'):
        centred = pvi.solve(problem, D, steps=20, solver=solver, advection="centred")
    assert pvi.probe(centred, 1) == pytest.approx(6.8, abs=1e-3)


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("mesh", "box"), [("cartesian:20", LINE), ("hexagonal:9", UNIT)])
@pytest.mark.parametrize("divergence_form", [True, False])
def test_a_linear_solution_is_exact_where_diffusion_vanishes(
    method, mesh, box, divergence_form, comm
):
    """The mean of a square-root process, with Feller's condition broken."""
    drift = f"{0.22 * divergence_form} - 0.3*(0.6 - x)"
    problem = pvi.ObstacleProblem(
        diffusion="0.22*x", velocity=[drift, 0][: len(box[0])], divergence_form=divergence_form,
        source="0.3*(x - 0.6)", dirichlet="x", exact="x", boundary=pvi.Boundary("left", flux=0),
    )  # fmt: skip
    assert pvi.errors(pvi.solve(problem, discretise(method, mesh, box)))["max_nodal"] < 1e-7


@every_method
@pytest.mark.parametrize("family", ["triangular", "hexagonal"])
def test_diffusion_in_one_direction_or_none(method, family):
    """Without cross diffusion, CR and HMM on triangles do not converge at all."""
    exact = "sin(pi*x)*(1 + y)"
    walls = pvi.Boundary(["top", "bottom"], flux=0)

    def error(diffusion, source, n):
        problem = pvi.ObstacleProblem(
            diffusion=diffusion, reaction=10, source=f"{source}*{exact}", boundary=walls
        )
        solution = pvi.solve(problem, discretise(method, f"{family}:{n}", UNIT))
        return pvi.errors(solution, exact)["l2_centres"]

    for n in (12, 48):  # two errors of order h partly cancel, so a rate would say little
        assert error([[1, 0], [0, 0]], "(10 + pi^2)", n) < 1 / n
    assert error(0, 10, 16) < 0.01


@every_method
@pytest.mark.parametrize(
    "diffusion",
    ["1 + x*y", "where(x < 0.5, 1, 4)", lambda x: 1 + x[0] ** 2],
    ids=["smooth", "jump", "callable"],
)
def test_the_non_divergence_form(method, diffusion):
    """A harmonic function solves Λ Δu = 0, whatever Λ is."""
    exact = "exp(x)*sin(y)"
    problem = pvi.ObstacleProblem(
        diffusion=diffusion, divergence_form=False, dirichlet=exact, exact=exact
    )
    errors = [
        pvi.errors(pvi.solve(problem, discretise(method, f"triangular:{n}", UNIT)))
        for n in (24, 48)
    ]
    assert slope([2, 1], [e["l2_centres"] for e in errors]) > (
        0.8 if "where" in str(diffusion) else 1.8
    )


def test_hmm_and_p1_agree_on_heston_where_fellers_condition_fails():
    problem = pvi.ObstacleProblem(
        divergence_form=False, velocity=["-0.04*x", "-1.15*(0.0348 - y)"], reaction=0.04,
        diffusion=[["y*x^2/2", "-0.64*0.39*y*x/2"], ["-0.64*0.39*y*x/2", "0.39^2*y/2"]],
        obstacle="max(100 - x, 0)", initial="max(100 - x, 0)", final_time=0.25,
        boundary=[pvi.Boundary("left", dirichlet=50), pvi.Boundary("x > 0", flux=0)],
    )  # fmt: skip
    box, options = [[50, 0], [150, 0.4]], {"steps": 10, "time_scheme": "bdf2", "solver": "monotone"}
    prices = [
        [
            pvi.probe(pvi.solve(problem, discretise(m, mesh, box), **options), [100, 0.0348])[0]
            for m in ("p1", "hmm")
        ]
        for mesh in ("cartesian:24", "cartesian:48")
    ]
    coarse, fine = abs(np.diff(prices)).ravel()
    assert fine < coarse / 2.8 and fine < 0.02 * prices[1][0]


def test_a_velocity_may_depend_on_u_in_non_divergence_form():
    """u = 1 + x solves −(1 + x) u″ + u u′ = 1 + x."""
    problem = pvi.ObstacleProblem(
        diffusion="1 + x", velocity=["u"], source="1 + x", dirichlet="1 + x", divergence_form=False
    )
    solution = pvi.solve(problem, pvi.P1(pvi.load_mesh("cartesian:8", [[0], [1]])))
    assert pvi.probe(solution, 0.5) == pytest.approx(1.5)
