"""False interior boundaries are mended or reported, in any unit and far from the origin."""

import numpy as np
import pytest
from mesh.samples import (
    CUBE,
    SQUARE,
    apart,
    assert_conforming,
    assert_same,
    assert_sound,
    boundary_measure,
    joined,
    unit,
)

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.building.plain import from_cells

pytestmark = pytest.mark.filterwarnings("error")

X, Y, Z = np.eye(3)
EIGHTHS = [(CUBE + corner) / 2 for corner in CUBE]
MOTIONS = {"as it is": (1, 0), "tiny": (1e-6, 0), "huge": (1e6, 0), "far": (1, 1e6 / 3)}


@pytest.fixture(params=MOTIONS)
def build(request):
    """Builds the mesh turned, scaled and shifted; gives it with its boundary's unscaled measure."""
    scale, shift = MOTIONS[request.param]

    def moved(vertices, cells, **tags):
        dim = vertices.shape[1]
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
        mesh = from_cells(scale * vertices @ turn + shift, cells, **tags)
        if not shift:
            assert_sound(mesh)
        if dim == 3:
            assert_conforming(mesh)
        return mesh, pytest.approx(boundary_measure(mesh) / scale ** (dim - 1))

    return moved


@pytest.mark.parametrize("noise", [0, 1e-7])
@pytest.mark.parametrize(("cell", "boundary"), [(SQUARE[:2, :1], 2), (SQUARE, 6), (CUBE, 10)])
def test_duplicate_vertices(build, cell, boundary, noise):
    with pytest.warns(PviWarning, match=f"{len(cell) // 2} duplicate vertices"):
        _, measure = build(*apart(cell, cell + X[: cell.shape[1]] + noise))
    assert measure == boundary


def test_loose_polygons_become_the_mesh_again():
    mesh = unit("voronoi", 6, 2)
    corners = mesh.cell_vertices()
    with pytest.warns(PviWarning, match="duplicate"):
        assert_same(from_cells(*apart(*(mesh.vertices[corners[k]] for k in range(36)))), mesh)


def test_hanging_nodes_keep_their_tags(build):
    cells = [3 * SQUARE, *(SQUARE + np.array([3, k]) for k in range(3))]
    vertices, rows = joined(*cells)
    with pytest.warns(PviWarning, match="2 hanging nodes"):
        mesh, measure = build(vertices, rows, face_tags={"joint": [rows[0][1:3]]})
    assert measure == 14
    assert mesh.cells.sizes.tolist() == [6, 4, 4, 4]
    assert len(mesh.face_groups[0].members) == 3


def test_staggered_edges(build):
    with pytest.warns(PviWarning, match="2 hanging nodes"):
        assert build(*joined(SQUARE, SQUARE + np.array([1, 0.75])))[1] == 7.5


def test_tiled_face_and_a_neighbour_along_its_edge(build):
    vertices, rows = joined(CUBE, CUBE + Y, *(cell + X for cell in EIGHTHS))
    with pytest.warns(PviWarning, match="4 hanging nodes.*1 faces were replaced"):
        mesh, measure = build(vertices, rows, face_tags={1: [rows[0][[1, 2, 6, 5]]]})
    assert measure == 14
    assert mesh.cells.sizes[:2].tolist() == [9, 6]
    assert len(mesh.face_groups[0].members) == 4


def test_warped_face_is_tiled():
    vertices, rows = joined(CUBE, *(cell + X for cell in EIGHTHS))
    vertices[:, 0] += 0.2 * vertices[:, 1] * vertices[:, 2]
    with pytest.warns(PviWarning, match="1 faces were replaced"):
        mesh = from_cells(vertices, rows)
    assert_sound(mesh)
    assert mesh.measures.sum() == pytest.approx(2)


def test_quadrilateral_against_two_triangles(build):
    prisms = [CUBE[[0, 1, 2, 4, 5, 6]] + Z, CUBE[[0, 2, 3, 4, 6, 7]] + Z]
    with pytest.warns(PviWarning, match="1 faces were replaced"):
        assert build(*joined(CUBE, *prisms))[1] == 10


def test_collapsed_hexahedron(build):
    with pytest.warns(PviWarning, match="edges of no length"):
        mesh, _ = build(CUBE, [[0, 1, 2, 2, 4, 5, 6, 6]])
    assert sorted(mesh.faces.sizes) == [3, 3, 4, 4, 4]


@pytest.mark.parametrize(
    "cells",
    [
        (SQUARE, SQUARE + np.array([1.0003, 0])),
        (SQUARE, SQUARE + np.array([0.9, 0.1])),
        (9 * SQUARE, SQUARE + 3),
        (CUBE, CUBE + np.array([1, 0.7, 0.7])),
        (CUBE, CUBE / 3 + np.array([1, 0.1, 0.1])),
        (SQUARE[:2, :1], SQUARE[:2, :1] + 0.5),
    ],
    ids=["crack", "overlap", "inclusion", "offset faces", "small on large", "intervals"],
)
def test_false_boundaries_are_refused(build, cells):
    with pytest.raises(InputError, match=r"cells [01] and [01] .*touch or overlap"):
        build(*apart(*cells))


def test_narrow_gap_draws_a_warning(build):
    with pytest.warns(PviWarning, match="narrow gap"):
        assert build(*apart(SQUARE, SQUARE + np.array([1.005, 0])))[1] == 8
