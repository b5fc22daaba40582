"""Large meshes are handled in blocks, whose size must change nothing."""

import numpy as np
import pytest
from cases import every_method, moving_ball

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh import points
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.support import arrays


@every_method
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("source", "dim"), [("hexagonal:6", 2), ("triangular:3", 3)])
def test_small_blocks_change_nothing(method, source, dim, comm, monkeypatch):
    def solved():
        mesh = pvi.load_mesh(source, [[-1] * dim, [1] * dim])
        return [mesh.h, *pvi.solve(moving_ball(dim), METHODS[method](mesh), steps=2).values]

    expected = solved()
    monkeypatch.setattr(arrays, "_BLOCK", 7)
    monkeypatch.setattr(points, "_BLOCK", 200)
    np.testing.assert_allclose(solved(), expected, atol=1e-9)
