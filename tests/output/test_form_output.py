"""The files, the probes and the pictures of a form's solution."""

import csv

import forms
import meshio
import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI
from PIL import Image
from shared import ROOT
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

import pvi_dolfinx as pvi


def read(reader, path):
    """The points and the point data of a file, as VTK reads them."""
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    data = grid.GetPointData()
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return vtk_to_numpy(grid.GetPoints().GetData()), {a.GetName(): vtk_to_numpy(a) for a in arrays}


@pytest.mark.ranks(2)
def test_every_series_of_a_vector(comm, folder):
    import adios2

    files = [folder / f"u.{kind}" for kind in ("pvd", "xdmf", "bp", "vtu", "csv", "gif")]
    problem = forms.stiffening(forms.square(4))
    solution = pvi.solve(problem, steps=2, output=files, probes=[[0.5, 1]])
    comm.barrier()
    series = [read(vtkXMLPUnstructuredGridReader(), folder / "u/000002.pvtu")]
    series.append(read(vtkXMLUnstructuredGridReader(), folder / "u.vtu"))
    with meshio.xdmf.TimeSeriesReader(folder / "u.xdmf") as reader:
        reader.domain = reader.collection[0]
        items = {a.get("Name"): reader._read_data_item(a[0]) for a in reader.collection[2][3:]}
        series.append((reader._read_data_item(reader.collection[2][2][0]), items))
    for x, data in series:
        assert set(data) == {"u", "obstacle_1", "gap_1", "multiplier_1", "contact_1"}
        assert data["u"][:, :2] == pytest.approx(pvi.probe(solution, x), abs=1e-12)
        floor = np.where(x[:, 1] < 1e-9, -0.2 * x[:, 0], np.nan)
        assert data["obstacle_1"] == pytest.approx(floor, nan_ok=True)
    with adios2.FileReader(str(folder / "u.bp")) as file:
        x, u = file.read("geometry"), file.read("u", step_selection=[2, 1])
    assert u[:, :2] == pytest.approx(pvi.probe(solution, x), abs=1e-12)
    with (folder / "u.csv").open() as file:
        heights = [float(row["probe_1_1"]) for row in csv.DictReader(file)]
    assert heights == pytest.approx([0, -0.25, -0.5])
    assert Image.open(folder / "u.gif").n_frames == 3


def test_a_mixed_space_with_moments_is_written_from_a_loop(tmp_path):
    problem = forms.fluxes(forms.square(4))
    with pvi.TimeSeries(tmp_path / "u.vtu", problem) as series:
        for step in pvi.march(problem, steps=2):
            series.write(step)
    grid = meshio.read(tmp_path / "u.vtu")
    cells = grid.cells_dict["triangle6"]
    # A quadratic function's value at the centroid, from those at the corners and the midpoints.
    shares = np.array([-1, -1, -1, 4, 4, 4]) / 9
    expected = pvi.probe(step, shares @ grid.points[cells])
    assert shares @ grid.point_data["u_0"][cells][:, :, :2] == pytest.approx(expected[:, :2])
    assert grid.point_data["u_1"][cells] @ shares == pytest.approx(expected[:, 2])


def test_derivatives_at_probes():
    """Quadratic elements hold the solution x (1 − x) of −u″ = 2."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, 3)
    solution = pvi.solve(forms.membrane(line, f=2, degree=2).problem())
    x, slopes = pvi.probe_line(solution, 0, 1, samples=5, derivative=1)
    assert slopes == pytest.approx(1 - 2 * x)
    assert pvi.probe(solution, x, derivative=2) == pytest.approx(np.full((5, 1, 1), -2))


def test_pictures_of_a_solid_its_history_and_its_moving_front():
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4, mesh.CellType.hexahedron)
    problem = forms.heat(cube, obstacle=-0.03).problem()
    solution = pvi.solve(problem, steps=4, output_times=[0.1, 0.2], probes=[[0.5, 0.5, 0.5]])
    left = pvi.plot(solution).axes[0]
    assert left.get_title() == "u (t = 0.2, z = 0.5)"
    assert left.images[0].get_clim() == pytest.approx((-0.03, 0), abs=1e-6)
    assert len(pvi.plot(solution.snapshots).axes[0].collections[0].get_segments()) > 4
    assert len(pvi.plot(solution, history=True).axes) >= 4


@pytest.mark.ranks(1, 2)
def test_a_version_3_checkpoint_of_a_form_still_resumes(comm):
    """It was written on 2 ranks, after 2 of 4 steps."""
    options = {"steps": 4, "time_scheme": "bdf2"}
    fixture = ROOT / "tests/fixtures/checkpoint-v3-form.zip"
    taken = []
    resumed = pvi.solve(
        forms.fluxes(forms.square(4)), resume=fixture, callback=taken.append, **options
    )
    assert [step.index for step in taken] == [3, 4]
    whole = pvi.solve(forms.fluxes(forms.square(4)), **options)
    assert resumed.values == pytest.approx(whole.values, abs=1e-10)
    with pytest.raises(pvi.InputError, match="Resume in the space that it was written for"):
        pvi.solve(forms.heat(forms.square(4)).problem(), resume=fixture, **options)
