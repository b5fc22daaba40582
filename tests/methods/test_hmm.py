import numpy as np
import pytest
from cases import TENSOR, discretise, moving_ball, slope
from shared import CUBE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import forms
from pvi_dolfinx.problem.data.field import Field


def test_matrix_of_one_cell_is_the_papers():
    """Section 4, written out with loops."""
    corners = np.array([[0, 0], [2, 0.2], [2.5, 1.5], [1, 2.4], [-0.3, 1.1]])
    D = pvi.HMM(pvi.mesh_from_arrays(corners, [range(5)]))
    ends = np.roll(corners, -1, axis=0)
    cross = corners[:, 0] * ends[:, 1] - corners[:, 1] * ends[:, 0]
    area, centre = cross.sum() / 2, (corners + ends).T @ cross / (3 * cross.sum())
    middles, scaled_normals = (corners + ends) / 2, (ends - corners)[:, ::-1] * [1, -1]
    u = np.random.default_rng(0).random(6)
    u_K, *u_faces = (u[np.linalg.norm(D.x - x, axis=1).argmin()] for x in [centre, *middles])
    consistent, energy = np.array(u_faces) @ scaled_normals / area, 0
    for u_face, middle, scaled in zip(u_faces, middles, scaled_normals, strict=True):
        length = np.linalg.norm(scaled)
        distance = (middle - centre) @ scaled / length
        remainder = u_face - u_K - consistent @ (middle - centre)
        gradient = consistent + np.sqrt(2) / distance * remainder * scaled / length
        energy += length * distance / 2 * gradient @ TENSOR[:2, :2] @ gradient
    K = forms.stiffness(D, Field("diffusion", TENSOR[:2, :2], "tensor"))
    assert u @ K @ u == pytest.approx(energy, rel=1e-13)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("solver", ["snes", "monotone"])
@pytest.mark.parametrize(("source", "box"), [("kershaw:17", SQUARE), ("voronoi:4", CUBE)])
def test_finite_volume_form(source, box, solver, comm):
    """Balance, complementarity and conservativity, as in the paper's (4.1)."""
    D, tensor = discretise("hmm", source, box), TENSOR[: len(box[0]), : len(box[0])]
    tent = "max(0, 0.7 - sqrt(x^2 + y^2 + z^2))"
    problem = pvi.ObstacleProblem(
        obstacle=tent, initial=tent, source=-4, diffusion=tensor, final_time=0.1
    )
    old, step = list(pvi.march(problem, D, steps=4, solver=solver))[:2]
    F, size = D.fluxes(step.values, tensor), D.layout.size
    across = D.layout.combine(np.bincount(F.faces, F.values, size))
    interior = abs(D.x).max(axis=1) < 1 - 1e-9
    assert abs(across[interior]).max() < 1e-7
    assert abs(F.values).max() > 0.1
    balance = D.weights * ((step.values - old.values) / step.dt + 4)
    balance += np.bincount(F.cells, F.measures * F.values, size)
    assert abs(np.minimum(balance, step.nodal("gap"))[F.cells]).max() < 1e-9


def test_flux_of_a_linear_function_is_exact():
    D, slope = discretise("hmm", "refined:4"), np.array([2.0, -3.0])
    F = D.fluxes(D.x @ slope, TENSOR[:2, :2])
    np.testing.assert_allclose(
        F.values, -D.mesh.polytopes.cones.normals @ TENSOR[:2, :2] @ slope, atol=1e-12
    )


@pytest.mark.ranks(2)
def test_first_order_on_voronoi_polyhedra(comm):
    sizes = np.array([8, 12])
    runs = [
        pvi.solve(moving_ball(3), discretise("hmm", f"voronoi:{n}", CUBE), steps=n // 2)
        for n in sizes
    ]
    errors = [pvi.errors(run) for run in runs]
    assert min(slope(1 / sizes, [e[norm] for e in errors]) for norm in ("l2", "h1")) > 0.9
