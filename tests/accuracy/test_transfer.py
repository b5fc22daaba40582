"""States carried between meshes: polynomials, bounds and mass."""

import numpy as np
import pytest
from shared import CUBE, LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.accuracy.adaptation.transfer import transferred
from pvi_dolfinx.mesh.points import cell_centres
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.support.communicators import largest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_meshes(name, box):
    """One that is fine on the left, and one that is fine on the right."""
    left = RefinedMesh.of(pvi.load_mesh(name, box))
    for edge in (0.2, -0.3)[: 1 + (left.dim < 3)]:
        left = left.refined(left.polytopes.centres[:, 0] < edge)
    size = 0.4 * 2 / int(name[-1])
    return left, left.resized(np.where(left.polytopes.centres[:, 0] > 0.4, size, 9))


def carried(problem, method, meshes):
    """The last of two steps on the first mesh, and its state and model on the second."""
    settings = resolve(problem, steps=2)
    step = pvi.solve(problem, method(meshes[0]), steps=2)
    old, new = (GradientModel(problem, D, settings) for D in (step.method, method(meshes[1])))
    return step, transferred(step.state, old, new), new


@pytest.mark.parametrize(
    ("method", "name", "box"),
    [
        *((method, "hexagonal:3", SQUARE) for method in METHODS.values()),
        (pvi.P1, "unstructured:3", SQUARE),
        (pvi.HHO, "cartesian:5", LINE),
    ],
)
def test_polynomials_are_kept(method, name, box):
    """Lumping misplaces the mass of a slope, which the patches then restore."""
    u = "1 + t + 2*x - 3*y" if method is not pvi.LumpedP1 else "1 + t"
    problem = pvi.ObstacleProblem(source=1, initial=u, dirichlet=u, final_time=1)
    _, state, model = carried(problem, method, two_meshes(name, box))
    for t, values in zip(state.times, state.values, strict=True):
        expected = model.D.interpolate(problem.fields["initial"], t)
        np.testing.assert_allclose(values, expected, atol=1e-7)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("method", "name", "box"),
    [
        *((method, "voronoi:5", SQUARE) for method in METHODS.values()),
        (pvi.HMM, "cartesian:4", CUBE),
    ],
)
def test_bounds_and_mass(method, name, box, comm):
    problem = pvi.ObstacleProblem(
        source="-60*x",
        obstacle="-0.4 - 0.1*(x - 0.5)^2 - 0.1*y^2",
        upper_obstacle="0.5 + 0.1*y^2",
        dirichlet=0,
        final_time=0.2,
    )
    step, state, model = carried(problem, method, two_meshes(name, box))
    D, u, (lower, upper, *_) = model.D, state.values[0], model.convex_set.bounds(step.t)
    assert (lower <= u).all() and (u <= upper).all()
    assert D.layout.dot(D.weights, u) == pytest.approx(step.integral, abs=1e-13)
    assert D.layout.dot(D.weights, abs(state.sides)) > step.contact_measure / 2 > 0
    assert largest(comm, u - D.layout.forward(u.copy())) == 0


def test_faces_do_not_jump_when_few_cells_can_make_up_for_mass():
    problem = pvi.ObstacleProblem(
        source="where(abs(x) < 0.1, 0, -20)",
        obstacle="x^2",
        initial="x^2",
        dirichlet=1,
        final_time=1,
    )
    coarse = RefinedMesh.of(pvi.load_mesh("cartesian:9", LINE))
    meshes = coarse, coarse.refined(np.ones(9, dtype=bool))
    _, state, model = carried(problem, pvi.HMM, meshes)
    np.testing.assert_allclose(state.values[0], model.D.x[:, 0] ** 2, atol=0.05)


def test_coarsening_takes_means_and_leaves_the_rest():
    fine, _ = two_meshes("cartesian:4", SQUARE)
    x = fine.polytopes.centres
    coarse = fine.resized(np.where(x[:, 1] > 0.6, 0.2, 9))
    problem = pvi.ObstacleProblem(source="exp(2*x + y)", dirichlet=0, final_time=1)
    step, state, model = carried(problem, pvi.HMM, (fine, coarse))
    before, after, count = fine.patches(coarse)
    masses = []
    for D, u, patches in ((step.method, step.values, before), (model.D, state.values[0], after)):
        p = D.mesh.polytopes
        masses.append(np.bincount(patches, p.measures * (D.function(cell_centres(D.mesh)) @ u)))
    assert np.bincount(before).max() == 16 and count > 16
    np.testing.assert_allclose(*masses, rtol=1e-12)
