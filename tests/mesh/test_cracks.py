import json

import numpy as np
import pytest
from mesh.samples import assert_sound, boundary_measure

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import main
from pvi_dolfinx.mesh.building.plain import from_cells
from pvi_dolfinx.mesh.families.structured import CORNERS, lattice
from pvi_dolfinx.mesh.formats import read
from pvi_dolfinx.mesh.statistics import statistics
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.output.meshes import write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def grid(n, dim):
    """Unit squares or cubes, n along each side."""
    strides = (n + 1) ** np.arange(dim)
    cells = (lattice([n] * dim)[:, None] + CORNERS[: 2**dim, :dim]) @ strides
    return lattice([n + 1] * dim).astype(float), cells


def wall(n, start, stop):
    """The edges of `grid(n, 2)` on x = n / 2, between two heights."""
    return [[j * (n + 1) + n // 2, (j + 1) * (n + 1) + n // 2] for j in range(start, stop)]


@pytest.mark.parametrize(
    ("edges", "copies"),
    [
        (wall(4, 1, 3), 1),
        (wall(4, 2, 4), 2),
        (wall(4, 0, 4), 5),
        ([*wall(4, 1, 3), [12, 13]], 2),
    ],
    ids=["two tips", "sheet pile", "right across", "junction"],
)
def test_tagged_faces_open(edges, copies, tmp_path):
    mesh = from_cells(*grid(4, 2), face_tags={"pile": edges}, cracks=("pile",))
    assert_sound(mesh)
    assert len(mesh.vertices) == 25 + copies
    assert boundary_measure(mesh) == 16 + 2 * len(edges)
    assert len(mesh.face_groups[0].members) == 2 * len(edges)
    write(tmp_path / "a.xdmf", mesh)
    again = read(tmp_path / "a.xdmf", cracks=True)
    assert boundary_measure(again) == boundary_measure(mesh)
    assert len(again.face_groups[0].members) == 2 * len(edges)
    with pytest.warns(pvi.PviWarning, match="set cracks"):
        assert boundary_measure(read(tmp_path / "a.xdmf")) == 16


def test_a_crack_inside_a_solid():
    faces = [62 + np.array([0, 1, 6, 5]) - shift for shift in (0, 1, 5, 6)]
    mesh = from_cells(*grid(4, 3), face_tags={3: faces}, cracks=(3,))
    assert_sound(mesh)
    assert (len(mesh.vertices), boundary_measure(mesh)) == (126, 96 + 8)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("method", METHODS)
def test_nothing_flows_through_a_crack(method, comm):
    """With the wall right across, each half takes the value on its own side."""
    lids = [[i, i + 1] for i in (*range(4), *range(20, 24))]
    faces = {"wall": wall(4, 0, 4), "lids": lids}
    mesh = pvi.mesh_from_arrays(*grid(4, 2), face_tags=faces, cracks="wall")
    assert statistics(mesh)["boundary_faces"] == 24
    problem = pvi.ObstacleProblem(
        dirichlet="x", boundary=[pvi.Boundary(tag, flux=0) for tag in ("wall", "lids")]
    )
    solution = pvi.solve(problem, METHODS[method](mesh))
    np.testing.assert_allclose(pvi.probe(solution, [[1.9, 1.3], [2.1, 1.3]]), [0, 4], atol=1e-8)


def test_hanging_nodes_are_mended_but_sides_that_differ_stay_apart():
    left = [[0, 0], [1, 0], [1, 2], [0, 2]]
    right = [[1, 1], [2, 0], [2, 1], [2, 2]]
    joined = [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]]
    with pytest.warns(pvi.PviWarning) as caught:
        assert boundary_measure(from_cells(left + right, joined, cracks=True)) == 8
    assert ["no crack" in str(w.message) for w in caught] == [True, False]
    parted = [[0, 1, 2, 3], [8, 5, 6, 4], [4, 6, 7, 2]]
    assert boundary_measure(from_cells([*left, *right, [1, 0]], parted, cracks=True)) == 12
    with pytest.raises(pvi.InputError, match="overlap"):
        from_cells([*left, *right, [0.5, 0]], parted, cracks=True)


def test_what_cannot_be_opened():
    tags = {"short": wall(4, 1, 2), "rim": [[0, 1]], "long": [[8, 13], [13, 18]]}
    for cracks, cause in {"short": "stay closed", "rim": "no interior", "lung": "'long'"}.items():
        with pytest.raises(pvi.InputError, match=cause):
            pvi.mesh_from_arrays(*grid(4, 2), face_tags=tags, cracks=cracks)
    with pytest.warns(pvi.PviWarning, match="1 faces stay closed"):
        mesh = pvi.mesh_from_arrays(*grid(4, 2), face_tags=tags, cracks=["short", "long"])
    assert mesh.part.exterior.sum() == 20


def test_pvi_mesh_opens_and_keeps_cracks(tmp_path, capfd):
    def boundary_faces(name, *flags):
        assert main(["mesh", str(tmp_path / name), "--json", *flags]) == 0
        return json.loads(capfd.readouterr().out)["boundary_faces"]

    write(tmp_path / "a.xdmf", from_cells(*grid(4, 2), face_tags={7: wall(4, 2, 4)}))
    assert boundary_faces("a.xdmf") == 16
    assert boundary_faces("a.xdmf", "--cracks", "7", "--output", str(tmp_path / "open.xdmf")) == 20
    assert boundary_faces("open.xdmf", "--cracks") == 20
