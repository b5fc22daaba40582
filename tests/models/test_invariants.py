"""What must hold for every method, mesh, term, condition and time scheme, on random problems.

Each test takes a sample of seeds. PVI_SEEDS=100:400 gives it that range instead, as the long search
of `make bench CASES=search` does.
"""

import os

import numpy as np
import pytest
import sympy as sy
from random_problems import END, JUMPS, Units, X, draw, manufacture, problem, t, x
from scipy.integrate import quad

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI

pytestmark = pytest.mark.filterwarnings("ignore::pvi_dolfinx.PviWarning")
CELLS = {1: 7, 2: 4, 3: 2}  # along a side, by dimension, where the size does not matter


def seeds(sample):
    first, last = map(int, os.environ.get("PVI_SEEDS", sample).split(":"))
    return pytest.mark.parametrize("seed", range(first, last))


def solve(case, posed, D=None, **pace):
    print(case)
    pace = (pace or {"steps": 3}) if case.in_time else {}
    return pvi.solve(posed, D or case.discretise(CELLS[case.dim]), **case.options, **pace)


def samples(case, count=40):
    return case.box[0] + np.random.default_rng(0).random((count, case.dim))


def evaluated(U, points):
    return sy.lambdify(X[: points.shape[1]], sy.sympify(U).subs(t, END))(*points.T)


def smooth_solution(case):
    """Return a solution between 0.6 and 1.4, and a function that is positive where it touches."""
    return 1 + 0.4 * case.wave() * (sy.cos(2 * t) if case.in_time else 1), case.wave()


def largest(values):
    return MPI.COMM_WORLD.allreduce(abs(values).max(initial=0), MPI.MAX)


def nodal_error(solution, U):
    D, owned = solution.method, slice(solution.method.layout.owned)
    return largest(D.values_at_nodes(solution.values)[owned] - evaluated(U, D.x[owned]))


@seeds("0:24")
def test_a_constant_is_kept(seed):
    case = draw(seed)
    if "drift" in case.terms and case.terms["drift"].has(*X):  # No rule integrates that exactly.
        del case.terms["drift"]
    U = case.number(0.6, 1.4)
    data = manufacture(case, U, contact=case.pick(None, None, sy.S.One))
    assert nodal_error(solve(case, problem(case, data)), U) < 1e-7


@seeds("24:48")
def test_a_linear_solution_is_kept(seed):
    """Π_D u need not be linear, so nothing in the cells may read u itself."""
    reading_u = "reaction", "radiation", "drift", "latent_heat"
    case = draw(seed, varying=("t", "gradient"), without=reading_u)
    if case.options.get("advection") in ("upwind", "fitted"):  # They add a diffusion that varies.
        case.options["advection"] = "auto"
    if case.power and case.method in ("cr", "hmm"):  # Their fluxes are exact for a linear Λ only.
        case.terms["diffusion"] = case.at(case.terms["diffusion"], sy.S.One)
    # HMM starts from means over the body, which under a weight are not the values at the centres.
    starts_off = case.power and case.in_time and case.method == "hmm"
    U = 1 + sum(case.number(-0.3, 0.3) * axis for axis in case.free_axes if not starts_off)
    if case.options.get("time_scheme") == "bdf2":  # Euler's mean of the loads is of first order.
        U += case.number(-0.3, 0.3) * t
    assert nodal_error(solve(case, problem(case, manufacture(case, U))), U) < 1e-7


@seeds("48:60")
def test_mass_balances(seed):
    """The rate of ∫ c u is what the source, a well, the boundary and the bounds put in."""
    case = draw(seed, without=("velocity", "source", "storage", "latent_heat"))
    case.divergence_form = True
    if any("signorini" in kind for kind, _ in case.sides.values()):
        case.bounds = ()  # The force of such a side is part of both the flux and the reaction.
    capacity, reaction, strength = (case.number(0.5, 2) for _ in range(3))
    data = manufacture(case, *smooth_solution(case))
    data |= {"capacity": capacity, "reaction": reaction, "source": 2 + x}
    well = pvi.PointSource(at=samples(case, 1)[0].tolist(), strength=strength)
    levels = [0.1, *JUMPS, 0.4, END]  # A jump between two levels would add one that is not shown.
    history = solve(case, problem(case, data, point_source=[well]), times=levels).history

    weight = [1, 2 * sy.pi * x, 4 * sy.pi * x**2][case.power]
    supplied = strength + quad(sy.lambdify(x, (2 + x) * weight), *case.box[:, 0])[0]
    mass, dt = history["integral"], history["dt"]
    gains = supplied + history["flux"] + history["reaction"] * bool(case.bounds) - reaction * mass
    if not case.in_time:
        assert gains[-1] == pytest.approx(0, abs=1e-6)
        return
    rates = np.diff(mass) / dt[1:]
    misfits = abs(capacity * rates - gains[1:])
    if case.options["time_scheme"] == "bdf2":  # It starts with Euler's formula, after a jump too.
        second_order = rates[1:] + np.diff(rates) * dt[2:] / (dt[2:] + dt[1:-1])
        misfits[1:] = np.minimum(misfits[1:], abs(capacity * second_order - gains[2:]))
    assert misfits.max() < 1e-6


def assert_the_same_in(units, case):
    data = {"initial": 1} | manufacture(case, *smooth_solution(case))
    plain = solve(case, problem(case, data))
    D = case.discretise(CELLS[case.dim], box=case.box * units.length)
    other = solve(case, problem(case, units.convert(data), END * units.time), D)
    points = samples(case)
    values = (pvi.probe(other, points * units.length) - units.shift) / units.size
    np.testing.assert_allclose(values, pvi.probe(plain, points), atol=1e-6, rtol=0)


@seeds("60:66")
def test_units_change_nothing(seed):
    case = draw(seed)
    # Powers of two leave a family's mesh as it is, where round-off could decide a tie.
    length, time, size, force = 2.0 ** case.rng.integers(-25, 25, 4)
    assert_the_same_in(Units(length, time, size, force=force), case)


@seeds("66:72")
def test_a_shift_of_u_changes_nothing(seed):
    case = draw(seed, without=["drift"])
    assert_the_same_in(Units(shift=case.pick(-1, -20, 273.15)), case)


@seeds("72:78")
def test_a_manufactured_solution_is_approached(seed):
    """Three times the cells along a side, and three times the steps, must halve the error."""
    case = draw(seed, without=["latent_heat"], dims=(1, 2))
    U, contact = smooth_solution(case)
    posed, points = problem(case, manufacture(case, U, contact)), samples(case, 200)

    def error(cells):
        solution = solve(case, posed, case.discretise(cells), steps=cells // 2)
        return abs(pvi.probe(solution, points) - evaluated(U, points)).mean()

    # A coarse mesh can be accurate by luck, and then the next pair of meshes decides.
    coarse = 12 if case.dim == 1 else 4
    middle = error(3 * coarse)
    assert middle < 0.02
    assert middle < error(coarse) / 2 or error(9 * coarse) < middle / 2


@seeds("84:85")
def test_the_six_methods_agree_in_the_limit(seed):
    """With a source of its own the solution is unknown, and its free boundary is a true one."""
    case = draw(seed, dims=(1, 1, 2))
    data = manufacture(case, *smooth_solution(case))
    data["source"] += 2 * case.wave()
    posed, points = problem(case, data), samples(case, 200)
    spreads = []
    for cells in (12, 48) if case.dim == 1 else (3, 12):
        runs = [solve(case, posed, case.discretise(cells, name), steps=2) for name in METHODS]
        spreads.append(np.ptp([pvi.probe(run, points) for run in runs], axis=0).mean())
    assert spreads[1] < spreads[0] / 3 + 1e-8


@pytest.mark.ranks(2)
@seeds("86:89")
def test_two_ranks_give_what_one_does(seed, comm):
    case = draw(seed)
    posed = problem(case, manufacture(case, *smooth_solution(case)))
    shared, alone = (
        solve(case, posed, case.discretise(CELLS[case.dim], alone=flag)) for flag in (False, True)
    )
    points = samples(case)
    np.testing.assert_allclose(pvi.probe(shared, points), pvi.probe(alone, points), atol=1e-6)
    assert shared.reaction == pytest.approx(alone.reaction, abs=1e-5)
