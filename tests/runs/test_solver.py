"""A kept solver gives what a new solve gives, whatever has changed in between."""

import numpy as np
import pytest
from cases import discretise

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.models.terms.linear import MatrixIntegral
from pvi_dolfinx.stack import dolfinx

KEYS = ["diffusion", "source", "reaction", "obstacle", "dirichlet", "initial", "capacity"]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("method", "final_time", "options"),
    [
        *((method, None, {}) for method in METHODS),
        ("p1", 0.5, {"steps": 3}),
        ("hmm", 0.5, {"steps": 3, "time_scheme": "bdf2", "solver": "monotone"}),
        ("cr", 0.5, {"tolerance": 0.05}),
        ("p1", None, {"adapt": 0.3}),
    ],
)
def test_every_datum_is_read_anew(method, final_time, options, comm):
    D = discretise(method, "triangular:4")
    constants = {key: dolfinx.fem.Constant(D.mesh.dolfinx, 1.0) for key in KEYS}
    data = constants | {"source": -4 * constants["source"], "obstacle": constants["obstacle"] / 4}
    if final_time is None:
        del data["capacity"], data["initial"]
    problem = pvi.ObstacleProblem(**data, final_time=final_time)
    with pvi.Solver(problem, D, **options) as solver:
        earlier = solver.solve()
        for key in data:
            constants[key].value = 1.5
            solution = solver.solve()
            assert solution.integral != earlier.integral, key
            earlier = solution
        np.testing.assert_allclose(solution.values, pvi.solve(problem, D, **options).values, 1e-8)
    with pytest.raises(pvi.InputError, match="closed"):
        solver.solve()


def test_what_has_not_changed_is_not_assembled_again(monkeypatch):
    D = discretise("p1", "triangular:4")
    rate = dolfinx.fem.Constant(D.mesh.dolfinx, 1.0)
    solver = pvi.Solver(pvi.ObstacleProblem(source=1, reaction=rate, final_time=1), D, steps=2)
    solver.solve()
    assembled, assemble = [], MatrixIntegral._assemble
    monkeypatch.setattr(
        MatrixIntegral, "_assemble", lambda *a: assembled.append(a[0].term.name) or assemble(*a)
    )
    rate.value = 2.0
    assert len(solver.solve().history["t"]) == 3 and assembled == ["a reaction"]


def test_a_steady_nonlinear_problem_starts_from_its_last_solution_and_survives_a_failure():
    D = discretise("p1", "triangular:6")
    load = dolfinx.fem.Constant(D.mesh.dolfinx, 4.0)
    solver = pvi.Solver(pvi.ObstacleProblem(diffusion="ux^2 + uy^2", source=load), D)
    first = solver.solve()
    load.value = np.nan
    with pytest.raises(pvi.InputError, match="source"):
        solver.solve()
    load.value = 4.0 * 1.001**3
    second = solver.solve()
    np.testing.assert_allclose(second.values, 1.001 * first.values, atol=1e-10)
    assert second.statistics.newton_iterations < first.statistics.newton_iterations
