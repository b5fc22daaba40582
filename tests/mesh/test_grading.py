"""A count for each side, and grading."""

import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.families import FAMILIES
from pvi_dolfinx.mesh.families.grading import box_axes
from pvi_dolfinx.mesh.load import doubled

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["cartesian", "triangular", *FAMILIES]


@pytest.mark.parametrize("counts", [(24, 6), (3, 8, 4)])
@pytest.mark.parametrize("name", NAMES)
def test_a_count_for_each_side(name, counts):
    """In a box whose sides are as the counts, the cells are as round as in the unit box."""
    d = len(counts)
    mesh = pvi.load_mesh(f"{name}:{'x'.join(map(str, counts))}", [[0] * d, counts])
    even = pvi.load_mesh(f"{name}:6", [[0] * d, [6] * d])
    assert mesh.box.tolist() == [[0] * d, list(counts)]
    assert mesh.polytopes.measures.sum() == pytest.approx(np.prod(counts), rel=1e-12)
    assert mesh.cell_count / np.prod(counts) == pytest.approx(even.cell_count / 6**d, rel=0.25)
    assert mesh.h < 1.3 * even.h


def test_names():
    assert pvi.load_mesh("Cartesian: 2 X 3 × 4").cell_count == 24
    assert [doubled(s) for s in ("cartesian:80x40", "voronoi:3", "a.msh", None)] == [
        "cartesian:160x80",
        "voronoi:6",
        None,
        None,
    ]
    for source, cause in {"cartesian:4x": "whole number", "voronoi:2x2x2": "box is 2D"}.items():
        with pytest.raises(pvi.InputError, match=cause):
            pvi.load_mesh(source, [[0, 0], [1, 1]])


def lines(mesh, axis):
    return np.unique(np.concatenate(mesh.comm.allgather(mesh.polytopes.vertices[:, axis])))


@pytest.mark.ranks(1, 2)
def test_towards_a_side_the_lines_are_a_sinh(comm):
    mesh = pvi.load_mesh(
        "cartesian:20x3", [[1, 0], [3, 1]], grading={"towards": "left", "ratio": 5}
    )
    s = np.arccosh(5) * np.linspace(0, 1, 21)
    np.testing.assert_allclose(lines(mesh, 0), 1 + 2 * np.sinh(s) / np.sinh(s[-1]), rtol=1e-14)
    np.testing.assert_allclose(lines(mesh, 1), np.linspace(0, 1, 4))


@pytest.mark.parametrize("targets", [[100.1], [0, 80, 120], [0.001, 0.002, 399.999]])
def test_each_target_is_a_vertex(targets):
    x = lines(pvi.load_mesh("cartesian:400", [0, 400], grading={"towards": {"x": targets}}), 0)
    widths = np.diff(x)
    assert len(x) == 401 and {0, 400, *targets} <= set(x)
    if len(targets) == 1 or targets[0] == 0:
        assert widths.max() / widths.min() == pytest.approx(10, rel=0.03)
        assert abs(np.diff(np.log(widths))).max() < 0.03


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", NAMES)
def test_every_family_is_graded_towards_a_point(name, dim):
    point = [0.3, 0.6, 1][:dim]
    source = f"{name}:{16 if dim == 2 else 5}"
    mesh = pvi.load_mesh(source, [[0] * dim, [1] * dim], grading={"towards": point, "ratio": 4})
    cells = mesh.polytopes
    distances = np.linalg.norm(cells.centres - point, axis=1)
    assert cells.measures.sum() == pytest.approx(1, rel=1e-12)
    assert cells.measures[distances.argmin()] < 0.6 * cells.measures.mean()
    assert cells.face_geometry.measures[mesh.tagged_faces("top")].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("grading", "cause"),
    [
        (10, "not a table"),
        ({"toward": "left"}, "Did you mean 'towards'"),
        ({"ratio": 3}, "does not say"),
        ({"towards": "front"}, "unknown side"),
        ({"towards": {"z": 0}}, "unknown axis"),
        ({"towards": 0.5}, "has 2 coordinates"),
        ({"towards": [0.5, "left"]}, "not a number"),
        ({"towards": [0.5, 2]}, "outside the box"),
        ({"towards": "left", "ratio": 0.1}, "out of range"),
        ({"towards": "left", "ratio": [2, 2]}, "nothing is graded along y"),
        ({"towards": {"x": [0.2, 0.4]}}, "at least 3"),
    ],
)
def test_bad_gradings(grading, cause):
    with pytest.raises(pvi.InputError, match=f"grading: .*{cause}"):
        pvi.load_mesh("cartesian:2", grading=grading)


@pytest.mark.parametrize("towards", ['["left", "top"]', '{x = 0, y = "2/2"}', '["1 - 1", 1]'])
def test_the_targets_of_a_problem_file(tmp_path, towards):
    text = f'box = [[0, 0], [1, 1]]\nmesh = "cartesian:4"\ngrading = {{towards = {towards}}}\n'
    (tmp_path / "a.toml").write_text(text)
    grading = pvi.load_problem(tmp_path / "a.toml").defaults["grading"]
    axes = box_axes(np.array([[0, 0], [1, 1]]), (4, 4), grading)
    assert [axis.targets for axis in axes] == [(0,), (1,)]
