"""However they are ordered, stored and shared out, the sweeps are those of the textbook."""

import gc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from cases import discretise, every_method

import pvi_dolfinx as pvi
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.solvers.base import Work
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.solvers.predictor import Predictor, ordering
from pvi_dolfinx.solvers.predictor.correction import Correction
from pvi_dolfinx.solvers.predictor.sell import FilteredMatrix
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.support.communicators import largest
from pvi_dolfinx.support.layout import Layout

BETWEEN = pvi.ObstacleProblem(
    source="30*sin(4*x + 3*y - t)", obstacle="-0.1 - 0.1*x^2", upper_obstacle=0.15, final_time=0.1
)


@pytest.fixture(autouse=True)
def _thin_blocks(monkeypatch):
    monkeypatch.setattr(ordering, "_BLOCK", 16)


def first_step(D):
    zeros = np.zeros(D.layout.size)
    return (
        GradientModel(BETWEEN, D, Settings(end=0.1))
        .pose(Stencil(0.05, 0.05, 20.0, ((-20.0, zeros),), np.zeros(1), np.ones(1)))
        .linear
    )


def swept(problem, filtered, counts):
    u, correction = np.zeros(len(problem.b)), Correction(filtered)
    correction.begin(problem, problem.measure(u))
    changes = [change for count in counts for change in correction.sweep(count, 1.5)[0]]
    return correction.corrected(), changes


def turns(order, comm):
    """The rows of all ranks: those before the last block, then phase by phase."""
    places = order.places[: len(order.places) - len(order.layout.ghosts)]
    phases = np.searchsorted(order.phases, places, side="right")
    return np.lexsort([np.concatenate(comm.allgather(key)) for key in (places, phases)])


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(("method", "mesh"), [("p1", "triangular:24"), ("hmm", "hexagonal:16")])
@pytest.mark.parametrize("eager", [0, 15, 1000])
def test_a_run_of_sweeps_is_projected_sor_row_by_row(method, mesh, eager, comm, monkeypatch):
    monkeypatch.setattr("pvi_dolfinx.solvers.predictor.correction._EAGER_LIMIT", eager)
    problem = first_step(discretise(method, mesh))
    A = problem.operator.matrix
    filtered = FilteredMatrix(A)
    assert len(filtered.ordering.blocks) >= 3
    together, apart = (swept(problem, filtered, counts) for counts in ([7], [1] * 7))
    np.testing.assert_array_equal(together[0], apart[0])
    assert together[1] == apart[1]

    columns = A.columns.global_indices()[A.rows.indices]
    own = sp.csr_array((A.rows.data, columns, A.rows.indptr), (A.columns.owned, A.columns.total))
    whole = sp.vstack(comm.allgather(own)).toarray()
    b, lower, upper, ours = (
        np.concatenate(comm.allgather(v))
        for v in (problem.b, problem.lower, problem.upper, together[0])
    )
    u = np.zeros(len(b))
    for i in np.tile(turns(filtered.ordering, comm), 7):
        u[i] = min(max(u[i] + 1.5 * (b[i] - whole[i] @ u) / whole[i, i], lower[i]), upper[i])
    np.testing.assert_allclose(ours, u, atol=1e-6)
    for bound in (lower, upper):
        assert (u == bound).any()
        np.testing.assert_array_equal(ours == bound, u == bound)


@every_method
@pytest.mark.ranks(1, 3)
def test_single_precision_costs_no_digits(method, comm):
    D = discretise(method, "hexagonal:12")
    ours, direct = (pvi.solve(BETWEEN, D, steps=4, solver=s) for s in ("snes", "monotone"))
    assert not ours.history["newton_iterations"].any()
    np.testing.assert_allclose(ours.values, direct.values, rtol=0, atol=1e-10)


@pytest.mark.ranks(1, 2)
def test_two_defects_in_one_pass_are_those_of_the_definition(comm):
    problem = first_step(discretise("p1", "triangular:20"))
    A, n = problem.operator.matrix, len(problem.b)
    u, previous = np.random.default_rng(comm.rank).uniform(-0.1, 0.1, (2, n))
    iterate, *other = problem.measure_both(u, previous)
    for v, measured in ((u, iterate[2:4]), (previous, other)):
        residual = A.rows @ A.with_ghosts(v) - problem.b
        moved = np.clip(v - residual / A.diagonal, problem.lower, problem.upper) - v
        assert measured == pytest.approx((largest(comm, moved), largest(comm, v)), rel=1e-12)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("options", [{}, {"snes_max_it": 99}], ids=["default", "newton"])
def test_solvers_follow_a_matrix_that_changes_its_entries_and_pattern(options, comm):
    """With lumped mass on a grid, only the cross term couples the ends of a diagonal."""
    cross = "where(t > 0.05, 0.4, 0)"
    problem = replace(BETWEEN, diffusion=[[1, cross], [cross, 1]])
    D, times = discretise("p1-lumped", "triangular:16"), [0.001, 0.04, 0.045, 0.06, 0.1]
    ours = pvi.solve(problem, D, times=times, petsc_options=options)
    direct = pvi.solve(problem, D, times=times, solver="monotone")
    np.testing.assert_allclose(ours.values, direct.values, rtol=0, atol=1e-10)
    assert ours.history["newton_iterations"].max() <= (6 if options else 0)


@pytest.mark.ranks(1, 2)
def test_newton_gets_each_new_matrix_after_the_predictor(comm, monkeypatch):
    """With the predictor idle, a stale Jacobian would need many Newton steps."""
    monkeypatch.setattr(Predictor, "improve", lambda self, problem, first, test: (first, Work()))
    cross = "where(t > 0.05, 0.4, 0)"
    problem = pvi.ObstacleProblem(source="1 + x*t", diffusion=[[1, cross], [cross, 1]])
    D, times = discretise("p1-lumped", "triangular:16"), [0.001, 0.04, 0.06, 0.1]
    assert pvi.solve(problem, D, times=times).history["newton_iterations"][1:].tolist() == [1] * 4


def test_old_matrices_are_freed_without_the_garbage_collector():
    def alive():
        return sum(
            type(thing) in (Correction, Matrix, FilteredMatrix) for thing in gc.get_objects()
        )

    D, times = discretise("p1", "triangular:8"), 0.1 * np.linspace(0, 1, 7) ** 2
    gc.disable()
    try:
        counts = [alive() for _ in pvi.march(BETWEEN, D, times=times)]
    finally:
        gc.enable()
    assert counts[-1] == counts[0]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("numbering", ["natural", "random"])
def test_a_grid_is_swept_as_a_chequerboard_however_it_is_numbered(numbering, comm, monkeypatch):
    """Each node comes before all its neighbours along the axes, or after them all."""
    monkeypatch.setattr(ordering, "_BLOCK", 10**6)
    D = discretise("p1", "triangular:24")
    A = first_step(D).operator.matrix
    n, inside = A.columns.owned, abs(D.x).max(axis=1) < 1
    shuffle = np.random.default_rng(0).permutation(n) if numbering == "random" else np.arange(n)
    rows, x = A.rows[shuffle][:, shuffle], D.x[inside][shuffle]
    places = ordering.Ordering(rows, Layout(MPI.COMM_SELF, n, [])).places
    i, j = rows.nonzero()
    assert not ((i != j) & (places[i] // ordering.LANES == places[j] // ordering.LANES)).any()
    along = np.isclose(x[i], x[j]).sum(axis=1) == 1
    before, after = (i[along & (sign * places[i] < sign * places[j])] for sign in (1, -1))
    assert len(before) > n
    assert not np.intersect1d(before, after).size
