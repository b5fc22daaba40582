"""Other people's files, against the table that comes with them or against another reader."""

import re
import warnings

import meshio
import numpy as np
import pytest
from mesh.samples import assert_sound, boundary_measure
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist
from shared import MESHES, needs_meshes
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.formats import READERS, read

pytestmark = [needs_meshes, pytest.mark.filterwarnings("error::UserWarning")]

FILES = sorted(
    str(path.relative_to(MESHES))
    for path in MESHES.rglob("*")
    if path.suffix in READERS and path.suffix != ".node"
)
TABLE = {
    row[1]: row[2:]
    for line in ((MESHES / "FORMATS.md").read_text().split("\n") if FILES else [])
    if len(row := re.split(r"\s*\|\s*", line)) > 9
}
REFUSED = {
    "Maze": "not star-shaped",
    "Ulike": "not star-shaped",
    "polygons.vtu": "surface in space",
}
# These fill a box, and VTK mismeasures them: one has warped faces, and in the other a cell's list
# of points disagrees with its faces.
BOXES = ("femio/light_openfoam.vtu", "femio/complex.vtu")
CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "hexahedron": 8}


# The cells, their measure, the measures of some face tags, and a warning that is due.
ENGINEERING = {
    "dealii/salome_square.unv": (25, 1, {"1": 1, "2": 1, "3": 1, "4": 1}, None),
    "petsc/annulus-20.exo": (621, 25.1318, {"Inner.Wall": 6.2731, "Outer.Wall": 18.846}, None),
    "petsc/sevenside.exo": (7, 4.4, {}, None),
    "pynastran/thermal_test_153.bdf": (2, 2, {}, None),
    "pynastran/fsi.bdf": (8, 40000, {}, "4 faces of the tag '1' are no face of any cell"),
    "pynastran/api3.bdf": (7, 5, {}, "separate bodies"),
    "pynastran/hd15901.bdf": (3, 0.03, {}, "1 of type CELAS2, 1 of type CHBDYP, 6 of type CHBDYG"),
}


@pytest.mark.parametrize("name", ENGINEERING)
def test_file_from_an_engineering_program(name):
    cells, measure, sides, warning = ENGINEERING[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        mesh = read(MESHES / name)
    assert any(warning in str(w.message) for w in caught) if warning else not caught
    assert_sound(mesh)
    assert (len(mesh.cells), mesh.measures.sum()) == (cells, pytest.approx(measure, rel=1e-5))
    found = {g.name: mesh.face_geometry.measures[g.members].sum() for g in mesh.face_groups}
    assert {name: found[name] for name in sides} == pytest.approx(sides, rel=1e-5)


def test_salomes_groups_of_cells_and_faces():
    mesh = read(MESHES / "dealii/3D.unv")
    assert len(mesh.cells) == 125
    assert {g.name: len(g.members) for g in mesh.cell_groups} == {"1": 50, "2": 16}
    faces = {g.name: len(set(mesh.origins[g.members])) for g in mesh.face_groups}
    assert faces.items() >= {"0": 50, "2": 25, "3": 50}.items()


@pytest.mark.parametrize("name", sorted(set(FILES) - {*ENGINEERING, "dealii/3D.unv"}))
def test_public_file(name):
    if cause := next((cause for key, cause in REFUSED.items() if key in name), None):
        with pytest.raises(InputError, match=cause):
            read(MESHES / name)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the mesh has higher-order cells")
        mesh = read(MESHES / name)
    assert_sound(mesh)
    if name in TABLE:
        check_against_table(mesh, TABLE[name])
    elif ".vt" in name:
        check_against_vtk(mesh, name)
    else:  # The gmsh-3d files hold one mesh, which meshio can read in only some of its forms.
        check_against_meshio(mesh, re.sub("gmsh-3d.*", "gmsh-3d-ascii-64.msh", name))


def check_against_table(mesh, row):
    vertices, cells, faces = map(int, row[:3])
    notes = row[-2]
    if edges := re.search(r'"all edges" has (\d+)', notes):
        faces = int(edges[1])
    assert (len(mesh.vertices), len(mesh.cells), len(mesh.faces)) == (vertices, cells, faces)
    h = float(row[4 if mesh.dim == 2 else 3])
    assert mesh.diameters.max() == pytest.approx(h, rel=5e-5, abs=5e-5 * (mesh.dim == 3))
    area = re.search(r"area ([\d.]+)", notes)
    measure = float(row[4]) if mesh.dim == 3 else float(area[1]) if area else 1
    assert mesh.measures.sum() == pytest.approx(measure, abs=5e-5 if area else 1e-7)
    if "box" not in notes:
        assert boundary_measure(mesh) == pytest.approx(2 * mesh.dim)


def check_against_vtk(mesh, name):
    """VTK's own cell objects list the faces and measure the cells."""
    reader = vtkXMLUnstructuredGridReader() if name.endswith("vtu") else vtkUnstructuredGridReader()
    reader.SetFileName(str(MESHES / name))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid, faces, diameters = sizes.GetOutput(), set(), []
    for k in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(k)
        own, solid = [], mesh.dim == 3
        for i in range(cell.GetNumberOfFaces() if solid else cell.GetNumberOfEdges()):
            face = cell.GetFace(i) if solid else cell.GetEdge(i)
            own.append(frozenset(map(face.GetPointId, range(face.GetNumberOfPoints()))))
        faces.update(own)
        diameters.append(pdist([grid.GetPoint(v) for v in frozenset().union(*own)]).max())
    assert mesh.origins.max() + 1 == len(faces)
    assert mesh.diameters == pytest.approx(diameters)
    measures = np.array(grid.GetCellData().GetArray("Volume" if mesh.dim == 3 else "Area"))
    if name in BOXES:
        measures = np.diff(grid.GetBounds())[::2].prod()
    assert mesh.measures.sum() == pytest.approx(measures.sum())


def check_against_meshio(mesh, name):
    other = meshio.read(MESHES / name, "gmsh")
    cells = [
        other.points[cell[: CORNERS[block.type.rstrip("0123456789")]], : mesh.dim]
        for block in other.cells
        if block.dim == mesh.dim
        for cell in block.data
    ]
    assert len(mesh.cells) == len(cells)
    assert mesh.diameters.max() == pytest.approx(max(pdist(x).max() for x in cells))
    assert mesh.measures.sum() == pytest.approx(sum(ConvexHull(x).volume for x in cells))


def test_groups_that_share_an_entity_stay_apart():
    mesh = read(MESHES / "mfem/compass.msh")
    assert [len(group.members) for group in mesh.cell_groups] == [4] + [1] * 8
    assert np.array_equal([group.number for group in mesh.face_groups], np.arange(1, 9))
