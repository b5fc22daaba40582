"""Our assembly against DOLFINx's own."""

import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import forms
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import basix, dolfinx, ufl


@pytest.mark.parametrize(
    ("method", "cell"),
    [(pvi.P1, "triangle"), (pvi.P1, "quadrilateral"), (pvi.CrouzeixRaviart, "triangle")],
)
def test_matrices_equal_those_of_ufl(method, cell, comm):
    mesh = dolfinx.mesh.create_unit_square(comm, 3, 4, dolfinx.mesh.CellType[cell])
    D, x = method(mesh), ufl.SpatialCoordinate(mesh)
    assert D.space.mesh is mesh
    u, v = ufl.TrialFunction(D.space), ufl.TestFunction(D.space)
    tensor, wind = ufl.as_matrix([[2 + x[0], x[1]], [x[1], 3]]), ufl.as_vector([x[1], 1])
    form = ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) + (ufl.dot(wind, ufl.grad(u)) + u) * v
    theirs = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form * ufl.dx)).to_dense()
    ours = forms.stiffness(D, Field("diffusion", [["2 + x", "y"], ["y", 3]], "tensor"))
    ours = ours + forms.advection(D, Field("velocity", ["y", 1], "vector"), 0) + forms.mass(D)
    np.testing.assert_allclose(ours.toarray(), theirs, atol=1e-13)


@pytest.mark.parametrize("source", ["triangular:3", "cartesian:3"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_lumped_mass_is_the_row_sums(source, dim):
    mesh = pvi.load_mesh(source, [[0] * dim, [1] * dim])
    sums = forms.mass(pvi.P1(mesh)).sum(axis=1)
    np.testing.assert_allclose(forms.mass(pvi.LumpedP1(mesh)).toarray(), np.diag(sums), atol=1e-15)


def test_curved_geometry_is_reduced_to_corners(comm):
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    with pytest.warns(pvi.PviWarning, match="corners"):
        mesh = pvi.load_mesh(dolfinx.mesh.create_mesh(comm, np.arange(6)[None], element, x))
    assert mesh.polytopes.measures.sum() == pytest.approx(0.5)


def test_manifolds_and_flat_cells_are_refused(comm):
    mesh = dolfinx.mesh.create_unit_square(comm, 2, 2, gdim=3)
    assert pvi.load_mesh(mesh).dim == 2
    mesh.geometry.x[:, 2] = mesh.geometry.x[:, 0]
    with pytest.raises(pvi.InputError, match="manifold"):
        pvi.HMM(mesh)
    mesh.geometry.x[:, 1:] = 0
    with pytest.raises(pvi.InputError, match="zero measure"):
        pvi.HMM(mesh)
