"""Files show P2 and HHO with their degree: VTK, which reads them, finds a quadratic u."""

import json

import meshio
import numpy as np
import pytest
from shared import CUBE, LINE, SQUARE, launch
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import pvi_dolfinx as pvi
from pvi_dolfinx.output.figures import scene
from pvi_dolfinx.stack import dolfinx

pytestmark = pytest.mark.parametrize("method", [pvi.P2, pvi.HHO])
EXACT = "x^2 + x*y - 3*y*z + z"
PROBLEM = pvi.ObstacleProblem(dirichlet=EXACT, source=-2, obstacle=f"{EXACT} - 1")


def exact(points):
    x, y, z = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T
    return x**2 + x * y - 3 * y * z + z


def read(path):
    reader = vtkXdmfReader() if path.suffix == ".xdmf" else vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def between_the_nodes(grid):
    """A point of each cell that is no node, and u there, by VTK's own shape functions."""
    values = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    for k in range(grid.GetNumberOfCells()):
        cell, x = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.3, 0.2, 0.1], x, weights)
        yield *x, values[[cell.GetPointId(i) for i in range(len(weights))]] @ weights


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("source", "box"),
    [
        ("cartesian:5", LINE),
        ("cartesian:3", SQUARE),
        ("hexagonal:3", SQUARE),
        ("cartesian:2", CUBE),
        ("voronoi:2", CUBE),
    ],
    ids=["line", "quads", "hexagons", "cubes", "polyhedra"],
)
def test_files(method, source, box, comm, folder):
    files = [folder / f"a.{suffix}" for suffix in ("vtu", "xdmf", "pvd")]
    pvi.solve(PROBLEM, method(pvi.load_mesh(source, box)), output=files)
    comm.barrier()
    for file in (*files[:2], min((folder / "a").glob("*.pvtu" if comm.size > 1 else "*.vtu"))):
        grid = read(file)
        samples = np.array(list(between_the_nodes(grid)))
        np.testing.assert_allclose(samples[:, 3], exact(samples[:, :3]), atol=1e-8)
        data = grid.GetPointData() if method is pvi.P2 else grid.GetCellData()
        np.testing.assert_allclose(vtk_to_numpy(data.GetArray("gap")), 1, atol=1e-8)

        sizes = vtkCellSizeFilter()
        sizes.SetInputData(grid)
        sizes.Update()
        name = ("Length", "Area", "Volume")[len(box[0]) - 1]
        measures = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(name))
        assert measures.min() > 0 and measures.sum() == pytest.approx(2 ** len(box[0]))
    with meshio.xdmf.TimeSeriesReader(files[1]) as reader:
        x, _ = reader.read_points_cells()
        np.testing.assert_allclose(reader.read_data(0)[1]["u"], exact(x), atol=1e-8)


READ_VTX = """
import adios2, json, sys
with adios2.Stream(sys.argv[1], "r") as stream:
    for _ in stream.steps():
        print(json.dumps([stream.read(name).tolist() for name in ("geometry", "u")]))
"""


def test_vtx(method, tmp_path):
    """In a process of its own, since the reader brings its own build of ADIOS2."""
    pvi.solve(PROBLEM, method(pvi.load_mesh("hexagonal:3", SQUARE)), output=tmp_path / "a.bp")
    x, u = map(np.array, json.loads(launch(1, "-c", READ_VTX, tmp_path / "a.bp").stdout))
    np.testing.assert_allclose(u.ravel(), exact(x), atol=1e-8)


@pytest.mark.parametrize(("source", "pieces"), [("cartesian:3", 8), ("triangular:3", 4)])
def test_pictures_halve_the_cells(method, source, pieces):
    D = method(pvi.load_mesh(source, SQUARE))
    shown = scene.of_step(pvi.solve(PROBLEM, D))
    assert len(shown.x) == pieces * D.mesh.cell_count
    np.testing.assert_allclose(shown.values["u"].ravel(), exact(shown.x.reshape(-1, 2)), atol=1e-8)


@pytest.mark.ranks(3)
def test_a_rank_with_no_cell_and_ghost_cells(method, comm, folder):
    mirrored = dolfinx.mesh.create_unit_cube(comm, 2, 2, 1)
    mirrored.geometry.x[:, 0] *= -1
    for k, mesh in enumerate([pvi.load_mesh("triangular:1", SQUARE), mirrored]):
        files = [folder / f"{k}.{suffix}" for suffix in ("vtu", "xdmf", "bp", "pvd")]
        pvi.solve(PROBLEM, method(mesh), output=files)
        comm.barrier()
        for file in files[:2]:
            samples = np.array(list(between_the_nodes(read(file))))
            np.testing.assert_allclose(samples[:, 3], exact(samples[:, :3]), atol=1e-8)
