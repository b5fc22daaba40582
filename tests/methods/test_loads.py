"""A load that changes in time, whose rule is kept for every step."""

import numpy as np
import pytest
from cases import every_method

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh import points
from pvi_dolfinx.methods import METHODS, forms
from pvi_dolfinx.methods.coordinates import CARTESIAN
from pvi_dolfinx.models.terms import places
from pvi_dolfinx.models.terms.linear import LoadIntegral
from pvi_dolfinx.models.terms.standard import Source
from pvi_dolfinx.problem.data import formula as data
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stepping.schemes import Stencil

TIMES, WEIGHTS = np.array([1.0, 3.0]), np.array([0.25, 0.75])


@pytest.fixture(autouse=True, params=[1, 10**9], ids=["compiled", "interpreted"])
def _in_small_blocks(request, monkeypatch):
    monkeypatch.setattr(points, "_BLOCK", 100)
    monkeypatch.setattr(data, "_COMPILE_FROM", request.param)


def kept_load(D, source):
    term = Source(source=Field("source", source))
    integral = LoadIntegral(D.in_coordinates(CARTESIAN), term, *places.in_cells(D, [term]))
    return integral.load(Stencil(4.0, 4.0, 0.25, (), TIMES, WEIGHTS))


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("mesh", "dim"), [("kershaw:6", 2), ("triangular:3", 3)])
def test_it_is_the_load_at_the_mean_time(method, mesh, dim, comm):
    D = METHODS[method](pvi.load_mesh(mesh, [[0] * dim, [1] * dim]))
    expected = forms.load(D, Field("source", "t*(x + 3*y)"), 2.5)
    assert comm.allreduce(expected.sum()) == pytest.approx(5, abs=1e-12)
    for source in ("t*(x + 3*y)", lambda x, t: t * (x[0] + 3 * x[1])):
        np.testing.assert_allclose(kept_load(D, source), expected, atol=1e-14)


@pytest.mark.ranks(1, 2)
def test_a_fault_in_one_corner_is_named_on_all_ranks(comm):
    D = pvi.P1(pvi.load_mesh("triangular:8", [[0, 0], [1, 1]]))
    with pytest.raises(pvi.InputError, match=r"source.*t = 3"):
        kept_load(D, "sqrt(x + y - 0.1*(t - 1))")
