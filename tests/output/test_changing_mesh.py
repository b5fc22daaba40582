"""Series, histories and checkpoints follow the mesh of each step."""

import numpy as np
import pytest
from output.test_series import PROBLEM, read_vtk, times_of
from PIL import Image
from shared import SQUARE
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import pvi_dolfinx as pvi
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.output import checkpoint
from pvi_dolfinx.output.history import History
from pvi_dolfinx.stack import MPI


def steps_on_two_meshes(method, name):
    base = pvi.load_mesh(name, SQUARE)
    meshes = base, RefinedMesh.of(base).refined(base.polytopes.centres[:, 0] > 0.2)
    return [list(pvi.march(PROBLEM, method(mesh), steps=2))[k] for k, mesh in enumerate(meshes)]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("method", "name"), [(pvi.HMM, "cartesian:3"), (pvi.HHO, "hexagonal:3")])
def test_series_and_history(method, name, comm, folder):
    steps = steps_on_two_meshes(method, name)
    for suffix in ("pvd", "xdmf", "vtu", "bp", "gif"):
        with pvi.TimeSeries(folder / f"a.{suffix}", steps[0].method) as series:
            for step in steps:
                series.write(step)
    comm.barrier()
    counts = []
    for t, file in [*times_of(folder / "a.pvd").items(), (1, folder / "a.vtu")]:
        grid, data = read_vtk(file)
        np.testing.assert_allclose(data["gap"], 1 + t, atol=1e-9)
        counts.append(grid.GetNumberOfCells())
    assert counts[0] < counts[1] == counts[2]
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / "a.xdmf"))
    for step in steps:
        reader.UpdateTimeStep(step.t)
        grid = reader.GetOutputDataObject(0)
        assert grid.GetNumberOfCells() == comm.allreduce(len(step.method.mesh.parents))
        assert grid.GetCellData().GetArray("gap").GetRange() == pytest.approx([1 + step.t] * 2)
    assert {path.name for path in folder.glob("*.bp")} == {"a.bp", "a-from-2.bp"}
    assert Image.open(folder / "a.gif").n_frames == 2

    history = History(steps[0], [[0.7, 0.1]], [], {})
    for step in steps:
        history.add(step)
    np.testing.assert_allclose(history.columns()["probe_1"], [1.9, 2.4])
    np.testing.assert_allclose(history.columns()["flux_right"], 12)


@pytest.mark.ranks(1, 2)
def test_a_checkpoint_holds_its_mesh(comm, folder):
    _, step = steps_on_two_meshes(pvi.HMM, "hexagonal:3")
    checkpoint.save(folder / "saved", step.state, {})
    alone = pvi.HMM(pvi.load_mesh("hexagonal:3", SQUARE, comm=MPI.COMM_SELF))
    state, _ = checkpoint.load(folder / "saved", alone)
    assert state.space.unknowns == step.method.unknowns > alone.unknowns
    np.testing.assert_allclose(state.values[0], 2 * state.space.x[:, 0] + 1, atol=1e-9)
    with pytest.raises(pvi.InputError, match=f"another mesh, with {alone.mesh.cell_count} cells"):
        checkpoint.load(folder / "saved", pvi.HMM(pvi.load_mesh("hexagonal:4", SQUARE)))
