"""Seeded random problems, held to properties that need no reference value."""

import numpy as np
import pytest
from cases import discretise
from shared import METHOD_NAMES

import pvi_dolfinx as pvi
from pvi_dolfinx.stack import dolfinx, ufl

UNIT = [[0, 0], [1, 1]]
pytestmark = pytest.mark.filterwarnings("ignore:.*the bound is:pvi_dolfinx.PviWarning")


def switch(rng):
    """A factor of 0 or 1 that changes once or twice, often at a level, in one of many spellings."""
    a, b = np.sort(rng.choice([0.25, 0.5, 0.75, *rng.uniform(0.05, 0.95, 4).round(3)], 2, False))
    less = rng.choice(["<", "<="])
    return rng.choice([f"(t {less} {a})", f"({a} {less} t)", f"({a} {less} t {less} {b})"])


def random_problem(seed, jumps=True):
    rng = np.random.default_rng(seed)

    def datum(mean, spread):
        a, b, c = rng.uniform(-3, 3, 3).round(2)
        factor = switch(rng) if jumps and rng.random() < 0.6 else f"cos({c}*t)"
        return f"{mean} + {spread}*{factor}*sin({a}*x + {b}*y + 1)"

    return pvi.ObstacleProblem(
        diffusion=datum(0.1, 0.05),
        reaction=datum(1, 1),
        source=datum(0, 4),
        obstacle=datum(-0.3, 0.5),
        upper_obstacle=datum(0.75, 0.5),
        boundary=[
            pvi.Boundary("left", robin=(datum(1, 0.5), datum(0, 0.3))),
            pvi.Boundary("x < 9", flux=datum(0, 0.1)),
        ],
        final_time=1,
    )


def distance(first, second):
    return np.sqrt(first.method.weights @ (first.values - second.values) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_schemes_agree_as_steps_are_refined(seed):
    problem = random_problem(seed)
    D = discretise(METHOD_NAMES[seed % 4], "triangular:3", UNIT)
    fine = pvi.solve(problem, D, steps=200, time_scheme="bdf2")
    for coarse, finer, allowed in [
        ({"steps": 20}, {"steps": 100}, 1e-2),
        ({"steps": 12, "time_scheme": "bdf2"}, {"steps": 70, "time_scheme": "bdf2"}, 2e-3),
        ({"tolerance": 2e-2}, {"tolerance": 1e-4, "time_scheme": "bdf2"}, 2e-3),
    ]:
        errors = [distance(pvi.solve(problem, D, **pace), fine) for pace in (coarse, finer)]
        assert errors[1] < min(errors[0] / 3, allowed)


@pytest.mark.parametrize("seed", range(3))
def test_methods_agree_as_the_mesh_is_refined(seed):
    problem, points = random_problem(seed), np.random.default_rng(seed).random((40, 2))
    spreads = []
    for n in (5, 20):
        runs = [
            pvi.solve(problem, discretise(m, f"voronoi:{n}", UNIT), steps=4) for m in METHOD_NAMES
        ]
        spreads.append(np.ptp([pvi.probe(run, points) for run in runs], axis=0).mean())
    assert spreads[1] < spreads[0] / 8  # second order would give 16


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("seed", range(8))
def test_mass_balances(seed, comm):
    rng, given = np.random.default_rng(seed), random_problem(seed)
    problem = pvi.ObstacleProblem(
        diffusion=given.diffusion, obstacle=given.obstacle, upper_obstacle=given.upper_obstacle,
        boundary=given.boundary, source="3*(0.3 < t <= 0.6)", final_time=1,
    )  # fmt: skip
    pace = {"tolerance": 0.05} if seed > 5 else {"steps": int(rng.choice([3, 8]))}
    history = pvi.solve(
        problem, discretise(METHOD_NAMES[seed % 4], "kershaw:4", UNIT), **pace
    ).history
    gained = (history["dt"] * (history["flux"] + history["reaction"]))[1:].sum()
    assert history["integral"][-1] - history["integral"][0] == pytest.approx(0.9 + gained, abs=1e-8)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("key", ["source", "obstacle", "diffusion", "dirichlet", "reaction"])
def test_a_datum_that_jumps_gives_one_answer_in_every_form(key, scheme):
    D = discretise("p1", "triangular:4", UNIT)
    x, late = ufl.SpatialCoordinate(D.space.mesh), dolfinx.fem.Constant(D.space.mesh, 0.0)
    function = dolfinx.fem.Function(D.space)

    def switch_over(step):
        late.value = float(step.t > 0.49)
        function.interpolate(lambda x: 0.1 + late.value * x[0])

    base = {"dirichlet": 1.1, "source": -9, "obstacle": -0.2, "initial": 1.1, "final_time": 1}

    def solved(datum, call):
        late.value = 0.0
        function.interpolate(lambda x: 0.1 + 0 * x[0])
        problem = pvi.ObstacleProblem(**base | {key: datum})
        return pvi.solve(problem, D, steps=8, time_scheme=scheme, callback=call).values

    first, *others = (
        solved(datum, call)
        for datum, call in [
            ("0.1 + x*(t > 0.5)", None),
            (lambda x, t: 0.1 + x[0] * (t > 0.5), None),
            (0.1 + x[0] * late, switch_over),
            (function, switch_over),
        ]
    )
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-8)
