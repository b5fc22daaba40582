"""Refined meshes are sound, keep what their base carries, and do not depend on the ranks."""

import meshio
import numpy as np
import pytest
from cases import patch_errors
from mesh.samples import assert_conforming, assert_sound
from shared import CUBE, LINE, ROOT, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import reduce, total

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MESHES = [
    ("cartesian:5", LINE),
    *((f"{name}:4", SQUARE) for name in ("triangular", "unstructured", "cartesian", "refined")),
    *((f"{name}:4", SQUARE) for name in ("hexagonal", "voronoi", "kershaw")),
    *((f"{name}:2", CUBE) for name in ("triangular", "cartesian", "refined", "voronoi", "kershaw")),
]
IDS = [f"{name}-{len(box[0])}d" for name, box in MESHES]


def towards(mesh, point, levels, maps=()):
    """The mesh with the cell nearest to a point cut, so many times over."""
    mesh = RefinedMesh.of(mesh)
    for _ in range(levels):
        distances = np.linalg.norm(mesh.polytopes.centres - point[: mesh.dim], axis=1)
        least = reduce(mesh.comm, distances.min(initial=np.inf), MPI.MIN)
        mesh = mesh.refined(distances == least, maps)
    return mesh


def measure(mesh, cells=slice(None)):
    return total(mesh.comm, mesh.polytopes.measures[cells].sum())


def area(mesh, faces):
    """Of the chosen faces, each counted once."""
    shares = np.where(mesh.part.cut, 0.5, 1) * mesh.polytopes.face_geometry.measures
    return total(mesh.comm, shares[faces].sum())


@pytest.mark.parametrize(("name", "box"), MESHES, ids=IDS)
def test_refined_meshes_are_sound(name, box):
    base = pvi.load_mesh(name, box)
    mesh = towards(base, [0.9, 0.31, -0.95], 4)
    assert_sound(mesh.polytopes)
    if mesh.dim == 3:
        assert_conforming(mesh.polytopes)
    assert mesh.polytopes.simplicial == base.polytopes.simplicial
    assert mesh.polytopes.diameters.min() < base.h / 6
    np.testing.assert_allclose(mesh.polytopes.measures, mesh.tree.cells.measures[mesh.leaves])
    filled = np.bincount(mesh.roots, mesh.polytopes.measures)
    np.testing.assert_allclose(filled[base.cell_numbers], base.polytopes.measures)
    side = 2.0 ** (base.dim - 1)
    assert area(mesh, mesh.part.exterior) == pytest.approx(2 * base.dim * side)
    right = mesh.tagged_faces("right")
    assert area(mesh, right) == pytest.approx(side)
    np.testing.assert_allclose(mesh.polytopes.face_geometry.centres[right, 0], 1)
    for method in (pvi.HMM, pvi.P1):
        assert patch_errors(method(mesh))["h1"] < 1e-7


@pytest.mark.parametrize("name", ["unstructured:3", "hexagonal:3", "kershaw:4"])
def test_cells_keep_their_shape(name):
    def least_fullness(mesh):
        return (mesh.polytopes.measures / mesh.polytopes.diameters**2).min()

    early = towards(pvi.load_mesh(name), [0.41, 0.33], 4)
    assert least_fullness(towards(early, [0.41, 0.33], 14)) > least_fullness(early) / 2


def test_a_cell_that_is_not_convex():
    corners = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
    mesh = RefinedMesh.of(pvi.mesh_from_arrays(corners, [range(6)]))
    for _ in range(3):
        mesh = mesh.refined(np.ones(mesh.cell_count, dtype=bool))
    assert_sound(mesh.polytopes)
    assert (mesh.cell_count, measure(mesh)) == (6 * 16, pytest.approx(3))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("name", "box"), [MESHES[i] for i in (0, 1, 5, 9)])
def test_coarsening_and_patches(name, box, comm):
    base = pvi.load_mesh(name, box)
    fine = towards(base, [0.6, 0.31, 0.5], 3)
    assert max(comm.allgather(len(fine.leaves))) <= 1.1 * fine.cell_count / comm.size + 1
    alone = towards(pvi.load_mesh(name, box, comm=MPI.COMM_SELF), [0.6, 0.31, 0.5], 3)
    assert fine.cell_count == alone.cell_count
    restored = RefinedMesh.of(base).restored(alone.tree.arrays)
    assert area(restored, restored.tagged_faces("right")) == pytest.approx(2 ** (base.dim - 1))
    np.testing.assert_array_equal(restored.roots, fine.roots)

    assert fine.resized(np.full(len(fine.leaves), 9.0)).cell_count == base.cell_count
    wanted = np.where(fine.polytopes.centres[:, 0] < -0.5, 0.3, 9.0)
    moved = fine.resized(wanted)
    sizes = moved.polytopes.measures ** (1 / base.dim)
    assert (sizes[moved.polytopes.centres[:, 0] < -0.8] <= 0.3).all()
    old, new, count = fine.patches(moved)
    sums = [np.bincount(p, m.polytopes.measures, count) for p, m in ((old, fine), (new, moved))]
    np.testing.assert_allclose(*reduce(comm, sums))
    assert count >= base.cell_count and fine.patches(fine)[2] == fine.cell_count
    assert fine.resized(wanted, limit=moved.cell_count - 1) is None


@pytest.mark.ranks(1, 2)
def test_tags_arrays_and_cracks(comm, folder):
    base = pvi.load_mesh(ROOT / "meshes" / "membrane.msh")
    mesh = RefinedMesh.of(base).refined(base.polytopes.centres[:, 1] > base.box[:, 1].mean())
    for group in base.polytopes.cell_groups:
        old, new = (measure(m, m.tagged_cells(group.number)) for m in (base, mesh))
        assert new == pytest.approx(old)
    for group in base.polytopes.face_groups:
        old, new = (area(m, m.tagged_faces(group.number)) for m in (base, mesh))
        assert new == pytest.approx(old)

    # Two squares with a crack between them, over which an array jumps.
    x = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [1, 0], [2, 0], [2, 1], [1, 1]], dtype=float)
    head = x @ [2, -3] + 10 * (np.arange(8) > 3)
    if comm.rank == 0:
        cells = [("quad", np.arange(8).reshape(2, 4))]
        meshio.Mesh(np.pad(x, ((0, 0), (0, 1))), cells, {"head": head}, {"k": [[1.0, 2.0]]}).write(
            folder / "a.vtu"
        )
    comm.barrier()
    mesh = towards(pvi.load_mesh(folder / "a.vtu", cracks=True), [0.99, 0.4], 2)
    mesh = towards(mesh, [1.3, 0.8], 1)
    assert area(mesh, mesh.part.exterior) == pytest.approx(8)
    on_right = mesh.polytopes.centres[:, 0] > 1
    np.testing.assert_array_equal(mesh.array("k")[0], 1.0 + on_right)
    corners = mesh.polytopes.cell_vertices()
    expected = mesh.polytopes.vertices[corners.values] @ [2, -3] + 10 * on_right[corners.rows]
    np.testing.assert_allclose(mesh.array("head")[0][corners.values], expected, atol=1e-12)


def solves_periodically(mesh, periodic):
    """The source has mean 1, so with no boundary that is the mean of u."""
    problem = pvi.ObstacleProblem(source="1 + sin(pi*x)", reaction=1, periodic=periodic)
    for method in (pvi.HMM, pvi.CrouzeixRaviart):
        assert pvi.solve(problem, method(mesh)).integral == pytest.approx(measure(mesh), rel=0.02)


@pytest.mark.parametrize(
    "name", ["triangular:3", "cartesian:3", "triangular:3x2x2", "cartesian:2x2x2"]
)
def test_periodic_sides_stay_alike(name):
    d = 3 if "x" in name else 2
    maps = [(np.eye(d), 2 * shift) for shift in np.eye(d)]
    mesh = towards(pvi.load_mesh(name, CUBE if d == 3 else SQUARE), [0.99, 0.9, 0.3], 3, maps)
    solves_periodically(mesh, list("xyz"[:d]))


def test_gmsh_periodic_section_and_curves(tmp_path):
    (tmp_path / "a.geo").write_text("""
        SetFactory("OpenCASCADE"); Box(1) = {-1, 0, 0, 2, 1, 1}; Mesh.MeshSizeMin = 1;
        Periodic Surface{2} = {1} Translate{2, 0, 0};
        Physical Volume(1) = {1}; Physical Curve("wire", 2) = {1, 2};
    """)
    base = pvi.load_mesh(tmp_path / "a.geo")
    mesh = towards(base, [-0.99, 0.01, 0.99], 3, [entry[:2] for entry in base.periodic])
    (entry,) = mesh.periodic
    assert [area(mesh, entry.faces), area(mesh, entry.images)] == pytest.approx([1, 1])
    x = mesh.polytopes.vertices
    on_wire = (x[:, 0] == -1) & ((x[:, 1] == 0) | (x[:, 2] == 1))
    assert len(base.tagged_points("wire")) < on_wire.sum()
    np.testing.assert_array_equal(mesh.tagged_points("wire"), np.unique(x[on_wire], axis=0))
    problem = pvi.ObstacleProblem(source=1, periodic=True, dirichlet=0)
    assert pvi.solve(problem, pvi.CrouzeixRaviart(mesh)).integral > 0
