"""Data that depend on u: the Jacobian, Newton's method, and what is said when it fails."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from cases import discretise, every_method, slope
from shared import CUBE, LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.stack import ufl
from pvi_dolfinx.stepping import schemes

UNIT = [[0, 0], [1, 1]]
TORSION = pvi.ObstacleProblem(diffusion="ux^2 + uy^2", source=-4, obstacle=-0.3)
EVERY_DATUM = {
    "diffusion": {"diffusion": "1 + u^2 + sin(ux*uy)/2"},
    "tensor": {"diffusion": [["2 + u^2", "sin(ux)/2"], ["sin(ux)/2", "2 + t*uy^2"]]},
    "source": {"source": "exp(u)*(1 + t) + ux*uy"},
    "reaction": {"reaction": "u^2 + x*ux"},
    "velocity": {"velocity": ["u", "uy/4"]},
    "flux": {"boundary": pvi.Boundary("left", flux="exp(u) + uy")},
    "robin": {"boundary": pvi.Boundary("top", robin=["u^2", "cos(u)"])},
    "callable": {"diffusion": lambda x, u, grad_u: 1 + u**2 + grad_u[0] ** 2},
}


@every_method
@pytest.mark.ranks(1, 2)
def test_taylor_remainders_are_of_second_order(method, comm):
    D = discretise(method, "hexagonal:4", UNIT)
    for name, data in EVERY_DATUM.items():
        problem = pvi.ObstacleProblem(**data, initial="x", dirichlet="x*y", final_time=1)
        model = GradientModel(problem, D, resolve(problem, steps=1))
        state = next(pvi.march(problem, D, steps=1, include_initial=True)).state
        stencil = schemes.implicit_euler(state, 1.0, 1.0, 2, np.zeros(0))
        step = model.pose(stencil)
        x, y = (model.constraints.select(axis) for axis in D.x.T)
        v, w = x * y + 0.1 * np.sin(3 * x), np.cos(2 * x + y)
        J = step.jacobian(v).matrix
        change = J.rows @ J.with_ghosts(w)
        sizes = [1e-3, 1e-4]
        remainders = [step.residual(v + s * w) - step.residual(v) - s * change for s in sizes]
        norms = [np.sqrt(comm.allreduce(r @ r)) for r in remainders]
        assert slope(sizes, norms) == pytest.approx(2, abs=0.05), name


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("mesh", "box"), [("cartesian:5", LINE), ("voronoi:4", SQUARE), ("cartesian:2", CUBE)]
)
def test_a_linear_solution_is_exact(method, mesh, box, comm):
    """With u = 2 + x + t, every datum below has the value that a linear problem would need."""
    problem = pvi.ObstacleProblem(
        diffusion="1 + ux^2", velocity=["ux/2", 0, 0][: len(box[0])], source="1.5*ux",
        boundary=pvi.Boundary("right", robin=["u", "2 + (3 + t)^2"]),
        initial="2 + x", dirichlet="2 + x + t", exact="2 + x + t", obstacle=0, final_time=1,
    )  # fmt: skip
    solution = pvi.solve(problem, discretise(method, mesh, box), steps=2, time_scheme="bdf2")
    assert pvi.errors(solution)["h1"] < 1e-7
    assert pvi.boundary_flux(solution, "right") == pytest.approx(2 * 2 ** (len(box[0]) - 1))


@pytest.mark.parametrize("method", ["p1", "hmm"])
def test_snes_sees_the_residual_fall_quadratically(method):
    problem = pvi.ObstacleProblem(diffusion="1 + u^2 + ux^2", source=20, upper_obstacle=0.9)
    steps, norms = pvi.march(problem, discretise(method, "triangular:12")), []
    steps.solver.setMonitor(lambda snes, k, norm: norms.append(norm))
    (step,) = steps
    assert step.contact_measure > 0 and step.statistics.newton_iterations == len(norms) - 1
    falls = np.array(norms) / norms[0]
    last = np.flatnonzero(falls > 1e-12)[-1]
    assert np.log(falls[last] / falls[last - 1]) < 1.6 * np.log(falls[last - 1] / falls[last - 2])


@every_method
@pytest.mark.ranks(1, 2)
def test_all_solvers_and_forms_of_a_datum_agree(method, comm):
    D = discretise(method, "triangular:8")
    wanted = pvi.solve(TORSION, D)
    assert 0 < wanted.contact_measure < 4
    unknown = pvi.unknown(D.mesh)
    by_ufl = replace(TORSION, diffusion=ufl.grad(unknown) ** 2)
    by_callable = replace(TORSION, diffusion=lambda x, u, grad_u: (grad_u**2).sum(axis=0))
    for problem, options in (
        (by_ufl, {}),
        (by_callable, {}),
        (TORSION, {"solver": "monotone"}),
        (TORSION, {"predictor": False}),
    ):
        found = pvi.solve(problem, D, **options)
        np.testing.assert_allclose(found.values, wanted.values, atol=1e-5)
        assert found.reaction == pytest.approx(wanted.reaction, rel=1e-4)


@pytest.mark.parametrize("p", [1.5, 4])
@pytest.mark.parametrize("method", ["p1", "hmm"])
def test_the_units_do_not_matter(method, p):
    """u(x) = 1e6 v(x/1e3)."""

    def solve(size, length):
        problem = pvi.ObstacleProblem(
            diffusion=f"(ux^2 + uy^2)^({p / 2 - 1})",
            source=-4 * size ** (p - 1) / length**p,
            obstacle=-0.3 * size,
        )
        return pvi.solve(problem, discretise(method, "cartesian:9", length * np.array(SQUARE)))

    np.testing.assert_allclose(solve(1e6, 1e3).values / 1e6, solve(1, 1).values, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "family"), [("p1-lumped", "triangular"), ("hmm", "cartesian"), ("hmm", "hexagonal")]
)
def test_a_porous_medium_front_advances_into_empty_cells(method, family):
    """Barenblatt's solution, whose radius grows from 0.39 to 0.71."""
    exact = "max(0.03 - (x^2 + y^2)/(16*sqrt(t + 0.1)), 0)/sqrt(t + 0.1)"
    problem = pvi.ObstacleProblem(
        diffusion="2*u", obstacle=0, initial=exact, exact=exact, final_time=1
    )
    errors = []
    for n in (12, 24):
        D = discretise(method, f"{family}:{n}")
        first, *_, last = pvi.march(problem, D, steps=n, include_initial=True)
        errors.append(pvi.errors(last)["l2_centres"])
        assert last.integral == pytest.approx(first.integral, rel=0.01)
    assert slope([2, 1], errors) > 0.8 and errors[1] < 0.05


@every_method
def test_burgers_shock_is_stable_and_moves_at_its_speed(method):
    """A travelling wave with a cell Péclet number of 2."""
    wave = "0.5 - 0.5*tanh((x + 0.25 - t/2)/0.02)"
    problem = pvi.ObstacleProblem(
        diffusion=0.005, velocity="u", initial=wave, dirichlet=wave, final_time=1
    )
    solution = pvi.solve(problem, discretise(method, "cartesian:100", LINE), steps=50)
    assert solution.integral == pytest.approx(1.25, abs=0.02)
    assert solution.values.min() > -0.02 and solution.values.max() < 1.02


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"diffusion": "1 - u"}, "diffusion: the value -.* at x = .*, u = .* not symmetric pos"),
        ({"source": "20 + sqrt(1 - u)"}, "source: the value NaN at x = .*, u = 1"),
    ],
)
def test_a_datum_with_no_value_is_reported_and_output_is_kept(data, words, comm, folder):
    problem = pvi.ObstacleProblem(**{"source": 20, **data}, final_time=0.1)
    with pytest.raises(pvi.PviError, match=f"step [2-6].*{words}"):
        pvi.solve(problem, discretise("p1", "triangular:6"), steps=10, output=folder / "a.csv")
    comm.barrier()
    with (folder / "a.csv").open() as file:
        assert len(list(csv.DictReader(file))) > 1


def test_a_step_with_no_solution_fails_clearly_or_is_retried_shorter():
    """u′ = u² from 1 reaches 1/(1 − t), but implicit Euler has no solution for dt > 1/(4u)."""
    problem = pvi.ObstacleProblem(
        source="u^2", initial=1, boundary=pvi.Boundary("x < 2", flux=0), final_time=0.9
    )
    D = discretise("p1", "cartesian:2", LINE)
    with pytest.raises(pvi.SolveError, match=r"step 1 \(t = 0.9\).*shorter steps.*tolerance"):
        pvi.solve(problem, D, steps=1)
    solution = pvi.solve(problem, D, tolerance=1e-5, time_scheme="bdf2")
    assert pvi.probe(solution, 0) == pytest.approx(10, rel=0.01)
    few = {"snes_max_it": 1}  # which only a short step can do with
    solution = pvi.solve(replace(problem, final_time=0.5), D, tolerance=0.1, petsc_options=few)
    assert solution.index > 20 and pvi.probe(solution, 0) == pytest.approx(2, rel=0.02)


def test_a_defined_u_is_not_the_unknown():
    problem = pvi.ObstacleProblem(source="u", define={"u": "2"})
    solution = pvi.solve(problem, discretise("p1", "cartesian:8", LINE))
    assert pvi.probe(solution, 0) == pytest.approx(1)
    assert solution.statistics.newton_iterations == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_dead_core(method):
    """u″ = 12 √u, whose slope in u is infinite on the obstacle."""
    exact = "max(x - 0.5, 0)^4"
    problem = pvi.ObstacleProblem(source="-12*sqrt(max(u, 0))", obstacle=0, dirichlet=exact)
    solution = pvi.solve(problem, discretise(method, "cartesian:40", [[0], [1]]))
    assert pvi.errors(solution, exact)["l2_centres"] < 0.02


@pytest.mark.parametrize("method", ["p1-lumped", "hmm"])
def test_fast_diffusion_dies_out(method):
    problem = pvi.ObstacleProblem(
        diffusion="(ux^2 + uy^2)^(-1/4)", initial="sin(pi*x)*sin(pi*y)", obstacle=0, final_time=1
    )
    assert pvi.solve(problem, discretise(method, "triangular:8", UNIT), steps=20).integral < 1e-15
