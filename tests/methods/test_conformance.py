"""What every method must do. A new method joins by its entry in `METHODS`."""

from functools import partial
from itertools import islice

import numpy as np
import pytest
from cases import TENSOR, discretise, moving_ball, patch_errors, slope
from shared import CUBE, HIGHER_ORDER, LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS, forms
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.stack import MPI, dolfinx

pytestmark = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(autouse=True, params=[True, False], ids=["predictor", "newton"])
def _both_ways(request, monkeypatch):
    for name in ("solve", "march"):
        monkeypatch.setattr(
            pvi, name, partial(getattr(pvi, name), predictor=request.param), raising=False
        )


FAMILIES = [
    ("cartesian:5", LINE),
    *(
        (f"{name}:6", SQUARE)
        for name in ("triangular", "cartesian", "hexagonal", "voronoi", "refined")
    ),
    ("kershaw:17", SQUARE),
    *(
        (f"{name}:3", CUBE)
        for name in ("triangular", "cartesian", "hexagonal", "voronoi", "refined")
    ),
    ("kershaw:5", CUBE),
]


def assert_patch_test(D):
    errors = patch_errors(D)
    assert max(errors[key] for key in ("h1", "l2_centres", "h1_centres", "max_nodal")) < 1e-9


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("source", "box"), FAMILIES, ids=lambda v: v if isinstance(v, str) else len(v[0])
)
def test_patch_test(method, source, box, comm):
    assert_patch_test(discretise(method, source, box))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_patch_test_on_bent_dolfinx_meshes(method, cell, ghosts, comm):
    """The bend warps the faces of hexahedra."""
    options = {
        "cell_type": dolfinx.mesh.CellType[cell],
        "ghost_mode": dolfinx.mesh.GhostMode[ghosts],
    }
    if cell.endswith("hedron"):
        mesh = dolfinx.mesh.create_unit_cube(comm, 3, 3, 3, **options)
    else:
        mesh = dolfinx.mesh.create_unit_square(comm, 5, 4, **options)
    x, d = mesh.geometry.x, mesh.topology.dim
    x[:, :d] += 0.05 * np.sin(7 * x @ TENSOR)[:, :d]
    assert_patch_test(METHODS[method](mesh))


@pytest.mark.parametrize("_both_ways", [True], indirect=True, ids=["unsolved"])
@pytest.mark.parametrize(("source", "box"), [("kershaw:6", SQUARE), ("voronoi:2", CUBE)])
def test_symmetry_and_positivity(method, source, box):
    D, d = discretise(method, source, box), len(box[0])
    K = forms.stiffness(D, Field("diffusion", TENSOR[:d, :d], "tensor")).toarray()
    M = forms.mass(D).toarray()
    np.testing.assert_allclose(K, K.T, atol=1e-12 * K.max())
    np.testing.assert_allclose(M, M.T, atol=1e-14)
    scale = np.sqrt(np.diag(K))
    spectrum = np.linalg.eigvalsh(K / scale / scale[:, None])
    assert abs(spectrum[0]) < 1e-12 < 1e-7 < spectrum[1]  # constants alone have no gradient
    assert np.linalg.eigvalsh(M)[0] > -1e-14
    assert M.sum() == pytest.approx(2**d)


@pytest.mark.parametrize("solver", ["snes", "monotone"])
def test_complementarity(method, solver):
    """From the matrices, with none of the solvers' code."""
    problem, D = pvi.load_problem("tent"), discretise(method, "hexagonal:12")
    first, step = islice(pvi.march(problem, D, steps=5, solver=solver), 2)
    K, M = forms.stiffness(D, problem.fields["diffusion"]), forms.mass(D)
    force = M @ (step.values - first.values) / 0.02 + K @ step.values + 4 * D.weights
    inside, r = abs(D.x).max(axis=1) < 1 - 1e-9, np.hypot(*D.x.T)
    bound = np.max([0 * r, -0.1 + 0.6 * np.exp(-10 * r**2), 0.5 - r], axis=0)
    if method in HIGHER_ORDER:  # their unknowns are not point values
        bound = D.interpolate(problem.fields["obstacle"], 0)
    gap = step.values - bound
    assert abs(np.minimum(gap, force)[inside & D.bounded]).max() < 1e-10
    assert abs(force[inside & ~D.bounded]).max(initial=0) < 1e-10
    assert 0 < step.contact_measure < 4
    pushed = step.nodal("multiplier") * D.weights
    np.testing.assert_allclose(pushed[inside], force[inside], atol=1e-10)


@pytest.mark.parametrize(
    ("family", "sizes", "box"),
    [
        ("cartesian", (16, 32, 64), LINE),
        ("triangular", (8, 16, 32), SQUARE),
        ("hexagonal", (6, 12, 24), SQUARE),
        ("triangular", (5, 10), CUBE),
        ("hexagonal", (6, 10), CUBE),
    ],
)
def test_first_order_with_a_moving_contact_set(method, family, sizes, box):
    problem, errors, widths = moving_ball(len(box[0])), [], []
    if method in HIGHER_ORDER:  # they have several times the unknowns
        sizes = (2, 4) if box is CUBE else [n // 2 for n in sizes]
    for n in sizes:
        D = discretise(method, f"{family}:{n}", box)
        errors.append(pvi.errors(pvi.solve(problem, D, steps=n // 2, time_points=1)))
        widths.append(D.mesh.cell_count ** (-1 / D.mesh.dim))
    assert slope(widths, [e["l2"] for e in errors]) > 0.85
    assert slope(widths, [e["h1"] for e in errors]) > 0.85


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize(("source", "box"), [("hexagonal:7", SQUARE), ("triangular:3", CUBE)])
def test_ranks_change_nothing(method, source, box, comm):
    problem, results = moving_ball(len(box[0])), []
    for ranks in (comm, MPI.COMM_SELF):
        D = METHODS[method](pvi.load_mesh(source, box, comm=ranks))
        solution = pvi.solve(problem, D, steps=2)
        probes = pvi.probe(solution, np.array([[0.0, 0, 0], [0.7, -0.4, 0.1]])[:, : D.mesh.dim])
        scalars = [solution.integral, solution.contact_measure, solution.reaction, D.unknowns]
        results.append(
            [*scalars, *probes, *pvi.errors(solution).values(), pvi.boundary_flux(solution)]
        )
        assert (len(D.mesh.polytopes.cells) < 0.7 * D.mesh.cell_count) == (ranks is comm)
    np.testing.assert_allclose(*results, rtol=1e-8, atol=1e-10)
