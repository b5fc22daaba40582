"""The coarse levels are Galerkin's, and make cycles that do not grow with the mesh or the ranks."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import pvi_dolfinx as pvi
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.solvers.predictor import Predictor
from pvi_dolfinx.solvers.predictor.aggregation import coarse_levels
from pvi_dolfinx.stack import MPI


@pytest.fixture
def only_cycles(monkeypatch):
    adopt = Predictor._adopt

    def restricted(self, operator):
        adopt(self, operator)
        self._costs |= {"sor": math.inf, "active set": math.inf}

    monkeypatch.setattr(Predictor, "_adopt", restricted)


def laplacian(n, across):
    """Five points on an n by n grid with no flux through its boundary, weighted across the rows."""
    differences = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    line, unit = differences.T @ differences, sp.eye_array(n)
    return sp.csr_array(sp.kron(unit, line) + across * sp.kron(line, unit))


def shared_out(comm, whole):
    own = np.array_split(np.arange(whole.shape[0]), comm.size)[comm.rank]
    return Matrix.from_global(comm, whole[own], len(own))


def gathered(A):
    rows, layout = A.rows, A.columns
    arrays = rows.data, layout.global_indices()[rows.indices], rows.indptr
    parts = layout.comm.allgather(sp.csr_array(arrays, shape=(rows.shape[0], layout.total)))
    return sp.vstack(parts, format="csr")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("across", [1, 1e-3])
def test_levels_are_galerkin_products_that_keep_the_constants(across, comm):
    whole = laplacian(70, across)
    A = 3 * whole
    for P, coarse in (map(gathered, level) for level in coarse_levels(shared_out(comm, whole), 3)):
        assert P.shape[1] < P.shape[0] / 2
        np.testing.assert_allclose(P.sum(axis=1), 1, atol=1e-9)
        assert abs(P.T @ A @ P - coarse).max() < 1e-12
        A = coarse
    assert A.shape[0] <= 10


def test_uncoupled_unknowns_get_no_coarse_level():
    diagonal = shared_out(MPI.COMM_SELF, sp.eye_array(50, format="csr"))
    assert not list(coarse_levels(diagonal, 1))


@pytest.mark.ranks(1, 3)
def test_cycles_hardly_grow_with_the_mesh_or_the_ranks(comm):
    ball = pvi.load_problem("ball")

    def cycles(n, ranks):
        D = pvi.P1(pvi.load_mesh(f"triangular:{n}", ball.box, comm=ranks))
        return pvi.solve(ball, D).statistics.inner_iterations

    assert cycles(256, comm) < 1.4 * cycles(128, MPI.COMM_SELF) < 50


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("velocity", [["-12*y", "12*x"], [10, 5], [60, 30]], ids=str)
def test_cycles_converge_in_a_steady_wind(velocity, only_cycles, comm):
    problem = replace(pvi.load_problem("ball"), velocity=velocity, exact=None)
    statistics = pvi.solve(problem, pvi.P1(pvi.load_mesh("triangular:128", problem.box))).statistics
    assert statistics.newton_iterations == 0
    assert statistics.inner_iterations < 80
