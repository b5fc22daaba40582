from itertools import product

import gmsh
import numpy as np
import pytest
from mesh.samples import CUBE, assert_same, tagged_plate, tagged_solids, tags, unit
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.plain import from_cells
from pvi_dolfinx.mesh.families import FAMILIES
from pvi_dolfinx.mesh.formats import read
from pvi_dolfinx.mesh.load import read_whole
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.output.meshes import write
from pvi_dolfinx.output.meshes.vtk import VtuWriter
from pvi_dolfinx.support.arrays import Ragged

MESHES = {
    "intervals": lambda: from_cells([0, 1, 3], [[0, 1], [2, 1]], face_tags={"end": [[2]]}),
    "plate": tagged_plate,
    "solids": tagged_solids,
    "tetrahedra": lambda: from_cells([*np.eye(3), [0, 0, 0], [1, 1, 1]], [range(4), [0, 1, 2, 4]]),
    "polygons": lambda: unit("voronoi", 3, 2),
    "polyhedra": lambda: unit("voronoi", 2, 3),
}
WITH_TAGS = (".vtu", ".vtk", ".msh", ".xdmf")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        *((name, suffix) for name in ("intervals", "plate", "solids") for suffix in WITH_TAGS),
        *(("polygons", suffix) for suffix in (".vtu", ".typ2", ".off", ".obj")),
        *(("polyhedra", suffix) for suffix in (".vtk", ".ele")),
        *((name, ".node") for name in ("solids", "tetrahedra")),
    ],
)
def test_reads_back(tmp_path, name, suffix):
    mesh, path = MESHES[name](), tmp_path / f"mesh.1{suffix}"
    write(path, mesh)
    again = read(path)
    assert_same(again, mesh)
    assert suffix not in WITH_TAGS or tags(again) == tags(mesh)


def test_obj_keeps_cell_tags(tmp_path):
    write(tmp_path / "a.obj", tagged_plate())
    found = {g.name or g.number: g.members.tolist() for g in read(tmp_path / "a.obj").cell_groups}
    assert found == {"béton_armé": [0], 7: [1, 2], "all": [0, 1, 2]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", WITH_TAGS)
def test_tags_zero_and_below_survive(tmp_path, suffix):
    mesh = from_cells(
        [0, 1, 3, 6, 10],
        [[0, 1], [1, 2], [2, 3], [3, 4]],
        cell_tags={0: [0, 1], -1: [1], 2: [2]},
        face_tags={0: [[4]]},
    )
    write(tmp_path / f"at 12:30{suffix}", mesh)
    assert tags(read(tmp_path / f"at 12:30{suffix}")) == tags(mesh)


def signed_measures(path, dim):
    """Of the cells in a file, as VTK sees them; for .msh, as Gmsh does."""
    if path.suffix == ".msh":
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(path))
            measures = []
            for kind in gmsh.model.mesh.getElementTypes(dim):
                points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss4")
                jacobians = gmsh.model.mesh.getJacobians(kind, points)[0].reshape(-1, 3, 3)
                determinants = np.linalg.det(jacobians[:, :dim, :dim])
                measures += list(determinants.reshape(-1, len(weights)) @ weights)
            return np.array(measures)
        finally:
            gmsh.finalize()
    readers = {".vtu": vtkXMLUnstructuredGridReader, ".vtk": vtkUnstructuredGridReader}
    reader, sizes = readers.get(path.suffix, vtkXdmfReader)(), vtkCellSizeFilter()
    reader.SetFileName(str(path))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    measures = np.array(grid.GetCellData().GetArray("Volume"))
    for k in range(len(measures)):
        x = np.array(grid.GetCell(k).GetPoints().GetData())
        if dim == 1:
            measures[k] = x[1, 0] - x[0, 0]
        elif dim == 2:
            measures[k] = np.cross(x, np.roll(x, -1, axis=0))[:, 2].sum() / 2
        elif grid.GetCellType(k) == 42:
            measures[k] = enclosed_volume(grid.GetCell(k))
    return measures


def flat_solids():
    """A hexahedron, a pyramid, a prism and a tetrahedron, all given inside out."""
    vertices = np.vstack([CUBE, [[0.5, 0.5, 2], [2, 0, 0], [2, 0, 1], [0.5, -1, 1.7]]]) * [-1, 1, 1]
    return from_cells(vertices, [range(8), [4, 5, 6, 7, 8], [1, 9, 2, 5, 10, 6], [4, 5, 8, 11]])


@pytest.mark.parametrize(
    ("name", "dim"),
    [("cartesian", 1), ("mixed", 3), *product(["cartesian", "triangular", *FAMILIES], [2, 3])],
)
def test_cells_are_positively_oriented(tmp_path, name, dim):
    mesh = flat_solids() if name == "mixed" else read_whole(f"{name}:3", [[0] * dim, [1] * dim])
    general = name in ("hexagonal", "voronoi", "refined")
    for suffix in WITH_TAGS[: 2 if general else 4]:
        write(tmp_path / f"a:b{suffix}", mesh.tagged(face_groups=()))
        measures = signed_measures(tmp_path / f"a:b{suffix}", dim)
        np.testing.assert_allclose(
            np.sort(measures), np.sort(mesh.measures), rtol=1e-6, err_msg=suffix
        )


@pytest.mark.parametrize(
    ("name", "file", "cause"),
    [
        ("polygons", "a.msh", "general polygon"),
        ("polyhedra", "a.xdmf", "general polygon or polyhedron"),
        ("solids", "a.off", "holds 2D"),
        ("plate", "a.ele", "holds 3D"),
        ("plate", "a.vtx", "unknown mesh format"),
        ("plate", "absent/a.vtu", "cannot be written"),
        ("plate", "absent/a.xdmf", "cannot be written"),
    ],
)
def test_refusals(tmp_path, name, file, cause):
    with pytest.raises(InputError, match=cause):
        write(tmp_path / file, MESHES[name]())
    assert not list(tmp_path.iterdir())


def read_with_vtk(path):
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.AddObserver("ErrorEvent", lambda *_: path.unlink())
    reader.SetFileName(str(path))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    assert path.exists()
    return sizes.GetOutput()


@pytest.mark.parametrize("name", MESHES)
def test_fields_as_vtk_sees_them(tmp_path, name):
    mesh = MESHES[name]()
    u, flux = mesh.vertices[:, 0], np.outer(mesh.measures, [1, 2, 3])
    VtuWriter(mesh).write(tmp_path / "a.vtu", {"u − <ψ>": u}, {"flux": flux})
    grid = read_with_vtk(tmp_path / "a.vtu")
    assert (np.array(grid.GetPointData().GetArray("u − <ψ>")) == u).all()
    assert (np.array(grid.GetCellData().GetArray("flux")) == flux).all()
    measures = np.array(grid.GetCellData().GetArray(["Length", "Area", "Volume"][mesh.dim - 1]))
    for k in range(len(mesh.cells)):
        if grid.GetCellType(k) == 42:
            measures[k] = enclosed_volume(grid.GetCell(k))
    np.testing.assert_allclose(measures, mesh.measures, rtol=1e-12)


def enclosed_volume(cell):
    """Positive if the faces point outward."""
    faces = [
        np.array(cell.GetFace(i).GetPoints().GetData()) for i in range(cell.GetNumberOfFaces())
    ]
    return sum(np.cross(x, np.roll(x, -1, axis=0)).sum(axis=0) @ x[0] for x in faces) / 6


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_no_cells(tmp_path, dim):
    nothing, points = Ragged(np.zeros(1, int), np.zeros(0, np.int32)), np.zeros((0, dim))
    mesh = Polytopes(points, nothing, nothing, points, nothing.values)
    VtuWriter(mesh).write(tmp_path / "a.vtu", {"u": np.zeros(0)}, {"flux": np.zeros((0, 3))})
    assert read_with_vtk(tmp_path / "a.vtu").GetNumberOfCells() == 0
