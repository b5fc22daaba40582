import numpy as np
import pytest
from mesh.samples import (
    CUBE,
    CUBE_FACES,
    SQUARE,
    assert_conforming,
    assert_same,
    assert_sound,
    joined,
    tagged_plate,
    tagged_solids,
    unit,
)

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.building.plain import from_cells
from pvi_dolfinx.support.arrays import Ragged

pytestmark = pytest.mark.filterwarnings("error")

L_SHAPE = np.array([[0, 0], [9, 0], [9, 1], [1, 1], [1, 9], [0, 9]], dtype=float)
U_SHAPE = np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]], dtype=float)
PENTAGON = np.array([[np.cos(a), np.sin(a)] for a in 0.4 * np.pi * np.arange(5)])


def extruded(polygon):
    k = len(polygon)
    walls = [[i, (i + 1) % k, k + (i + 1) % k, k + i] for i in range(k)]
    return [[*p, z] for z in (0, 1) for p in polygon], [[range(k), range(k, 2 * k), *walls]]


def test_intervals():
    mesh = from_cells([0, 3, 1], [[1, 2], [0, 2]], face_tags={"end": [[1]]})
    assert_sound(mesh)
    assert mesh.measures.tolist() == [2, 1]
    assert mesh.face_geometry.centres[mesh.face_groups[0].members].tolist() == [[3]]


@pytest.mark.parametrize("form", [list, np.array, lambda c: Ragged.from_table(np.array(c, float))])
def test_polygons_in_either_orientation(form):
    mesh = from_cells(SQUARE, form([[0, 1, 2], [3, 2, 0]]))
    assert_sound(mesh)
    assert mesh.simplicial
    np.testing.assert_allclose(mesh.centres, [[2 / 3, 1 / 3], [1 / 3, 2 / 3]])


def test_constant_coordinates_and_unused_vertices_are_dropped():
    vertices = np.vstack([[np.nan, 7, 7], CUBE])
    assert from_cells(vertices, [[5, 6, 7, 8]]).vertices.tolist() == SQUARE.tolist()
    assert from_cells(vertices, [[5, 6]]).vertices.tolist() == [[0], [1]]


def test_standard_solids_and_a_warped_face():
    mesh = tagged_solids()
    assert_sound(mesh)
    assert_conforming(mesh)
    assert (mesh.origins.max() + 1, len(mesh.faces)) == (17, 20)
    np.testing.assert_allclose(mesh.measures[:3], [1 + 0.125 / 4, 1 / 3, 1 / 2])
    assert len(mesh.face_groups[0].members) == 5


def test_polyhedra_among_standard_solids():
    mesh = from_cells(np.vstack([CUBE, [0.5, 0.5, 4]]), [[4, 5, 6, 7, 8], CUBE_FACES])
    assert_sound(mesh)
    np.testing.assert_allclose(mesh.measures, [1, 1])


def test_tags():
    mesh = tagged_plate()
    found = [(g.number, g.name, g.members.tolist()) for g in mesh.cell_groups]
    assert found == [(8, "béton armé", [0]), (7, "", [1, 2]), (9, "all", [0, 1, 2])]
    assert mesh.face_geometry.centres[mesh.face_groups[0].members].tolist() == [[-1.5, 0.5]]
    with pytest.warns(PviWarning, match="1 faces of the tag 'cut' are no face"):
        from_cells(SQUARE, [range(4)], face_tags={"cut": [[0, 2]]})


@pytest.mark.parametrize("arrays", [(L_SHAPE, [range(6)]), extruded(L_SHAPE)])
def test_centre_moves_into_the_kernel(arrays):
    mesh = from_cells(*arrays)
    assert_sound(mesh)
    np.testing.assert_allclose(mesh.measures, 17)
    np.testing.assert_allclose(mesh.centres, 0.5)
    assert len(mesh.faces) == (6 if mesh.dim == 2 else 6 + 2 * 4)


@pytest.mark.parametrize("dim", [2, 3])
def test_very_short_edges_survive(dim):
    polygon = np.array([[0, 0], [1, 0], [1, 1 - 2e-7], [1 - 2e-7, 1], [0, 1]])
    mesh = from_cells(*((polygon, [range(5)]) if dim == 2 else extruded(polygon)))
    assert_sound(mesh)
    assert len(mesh.vertices) == 5 * (dim - 1)


def test_thin_cells_survive():
    layers = from_cells(*joined(*((SQUARE + np.array([0, k])) * [1, 1e-8] for k in range(3))))
    sliver = from_cells([[0, 0], [1, 0], [0.5, 1e-7]], [[0, 1, 2]])
    assert (len(layers.faces), len(sliver.faces)) == (10, 3)


def test_cells_that_meet_in_a_corner_or_an_edge():
    assert len(from_cells(*joined(SQUARE, SQUARE + 1)).faces) == 8
    assert len(from_cells(*joined(CUBE, CUBE + np.array([1, 1, 0]))).faces) == 12


@pytest.mark.parametrize("dim", [2, 3])
def test_numbering_and_orientation_change_nothing(dim):
    mesh, random = unit("voronoi", 3, dim), np.random.default_rng(1)
    numbers = random.permutation(len(mesh.vertices))

    def turned(cycle):
        return np.roll(numbers[cycle], random.integers(9))[:: random.choice([-1, 1])]

    if dim == 2:
        cells = [turned(mesh.cell_vertices()[k]) for k in range(9)]
    else:
        cells = [
            [turned(mesh.faces[f]) for f in random.permutation(mesh.cells[k])] for k in range(27)
        ]
    assert_same(from_cells(mesh.vertices[np.argsort(numbers)], cells), mesh)


REFUSALS = {
    "no cells": (SQUARE, []),
    "cell 1 has vertex 4.*out of range": (SQUARE, [[0, 1, 2], [0, 2, 4]]),
    "cell 0 has vertex -1.*out of range": (SQUARE, [[0, 1, -1]]),
    "cell 0 has vertex 2.*NaN": ([[0, 0], [1, 0], [np.nan, 1]], [[0, 1, 2]]),
    "cell 1 .*zero measure": ([*SQUARE, [2, 0]], [[0, 1, 2], [0, 1, 4]]),
    "cell 0 .*zero measure": (SQUARE, [[0, 1, 1]]),
    r"cell 1 .* near \(1\) has zero measure": ([0, 1, 1], [[0, 1], [1, 2]]),
    "cell 1 .* has zero measure": (CUBE, [[0, 1, 2, 4], [4, 5, 6, 7]]),
    r"shared by 3 cells \(0, 1, 2": ([*SQUARE, [2, 1]], [[0, 1, 2], [0, 2, 3], [0, 2, 4]]),
    "cell 0 .* overlaps cell 1.*folded": (SQUARE, [[0, 1, 2], [0, 1, 3]]),
    "cell 0 .* overlaps cell 1": (SQUARE, [[0, 1, 2], [2, 1, 0]]),
    "cell 0 .* is open": (CUBE, [CUBE_FACES[:5]]),
    "cell 0 .* has 3 faces": (CUBE, [CUBE_FACES[:3]]),
    "lists a face twice": (CUBE, [[*CUBE_FACES, CUBE_FACES[0]]]),
    "cell 0 .* is not star-shaped": (U_SHAPE, [range(8)]),
    "not star-shaped": extruded(U_SHAPE),
    "order of its vertices": ([[0, 0], [3, 0], [0, 1], [1, 1]], [range(4)]),
    "crosses itself": (PENTAGON, [[0, 2, 4, 1, 3]]),
    "surface in space": (CUBE, [[0, 1, 2], [0, 2, 7]]),
    "curve in space": (SQUARE, [[0, 1], [1, 2]]),
    "cell 0 .* has 7 vertices": (CUBE, [range(7)]),
    "whole numbers": (SQUARE, [[0, 1, 2.5]]),
    "lists of vertex numbers": (SQUARE, [0, 1, 2]),
    "real numbers": ([[0, 0], [1], [0, 1]], [[0, 1, 2]]),
    "shape": (np.eye(4), [[0, 1, 2]]),
    "Change the unit": (1e200 * SQUARE, [range(4)]),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    with pytest.raises(InputError, match=cause):
        from_cells(*REFUSALS[cause])


@pytest.mark.parametrize(
    "tags", [{"cell_tags": {"a": [1]}}, {"face_tags": {"a": [[0, 4]]}}, {"cell_tags": {2**31: [0]}}]
)
def test_tags_out_of_range(tags):
    with pytest.raises(InputError, match="tag"):
        from_cells(SQUARE, [range(4)], **tags)
