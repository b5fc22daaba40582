"""The solve on the inactive set agrees with dense linear algebra."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.linear.inactive import Condensed, InactiveSolver
from pvi_dolfinx.solvers.linear.matrix import Matrix

N = 30


def distributed(dense, comm):
    """Return the operator of a tridiagonal matrix, and the rows that this rank owns."""
    own = np.array_split(np.arange(N), comm.size)[comm.rank]
    matrix = Matrix.from_global(comm, sp.csr_array(dense[own]), len(own))
    return Operator(matrix, False, dominance=10, contrast=1, eliminable=own % 2 == 0, dim=1), own


@pytest.mark.ranks(1, 2)
def test_solves_and_transposed_solves_share_a_factorisation(comm):
    random = np.random.default_rng(0)
    dense = 5 * np.eye(N) - 2 * np.eye(N, k=1) - np.diag(random.random(N - 1), -1)
    operator, own = distributed(dense, comm)
    r = random.random(N)
    for kind in (InactiveSolver, Condensed):
        with closing(kind(operator)) as solver:
            for free in random.random((2, N)) < 0.7:
                for transposed, A in ((False, dense), (True, dense.T)):
                    expected = np.zeros(N)
                    expected[free] = np.linalg.solve(A[free][:, free], r[free])
                    x = solver.solve(r[own], ~free[own], transposed=transposed)
                    np.testing.assert_allclose(x, expected[own], atol=1e-13)
            assert solver.factorisations == 2


def test_a_singular_set_raises_and_the_next_set_is_solved(comm):
    dense = np.eye(N)
    dense[:2, :2] = 1
    operator, own = distributed(dense, comm)
    with closing(InactiveSolver(operator)) as solver:
        with pytest.raises(SolveError, match="linear solver stopped"):
            solver.solve(np.ones(len(own)), own < 0)
        np.testing.assert_allclose(solver.solve(np.ones(len(own)), own == 0), own != 0)
