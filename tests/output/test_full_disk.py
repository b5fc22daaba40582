"""A limit on the size of files stands in for a full disk, which takes privileges to set up."""

import resource
from contextlib import contextmanager
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from cases import discretise
from shared import launch

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import mesh as mesh_command
from pvi_dolfinx.cli.arguments import parse

PROBLEM = pvi.ObstacleProblem(source=1, initial="2*x", dirichlet="2*x + t", final_time=1)
COUNT_VTX_STEPS = """
import adios2, sys
with adios2.Stream(sys.argv[1], "r") as stream:
    print(sum(stream.read("u").size > 0 for _ in stream.steps()))
"""


@contextmanager
def running_out(size, name):
    """Expect the block to fail on the file `name`, once that has `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(pvi.InputError, match=f"{name}: the output cannot be written .File too"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def D(comm):
    """A method that has compiled all that a run needs."""
    D = discretise("p1", "triangular:3")
    pvi.solve(PROBLEM, D, steps=1)
    return D


def steps_in(path):
    """Read a whole series, and count its steps."""
    if path.suffix == ".csv":
        assert path.read_text().endswith("\n")
        return len(np.loadtxt(path, delimiter=",", skiprows=1))
    if path.suffix == ".pvd":
        files = [path.parent / e.get("file") for e in ElementTree.parse(path).iter("DataSet")]
        return sum(file.is_file() for file in files)
    if path.suffix == ".bp":  # The reader brings its own build of ADIOS2.
        return int(launch(1, "-c", COUNT_VTX_STEPS, path).stdout)
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        x, _ = reader.read_points_cells()
        for t, data, _ in map(reader.read_data, range(reader.num_steps)):
            np.testing.assert_allclose(data["u"], 2 * x[:, 0] + t, atol=1e-9)
        return reader.num_steps


@pytest.mark.ranks(1, 2)
def test_a_series_keeps_its_earlier_steps(D, comm, folder):
    for name, full, size in (
        ("a.xdmf", "a.h5", 50_000),
        ("a.pvd", "a.pvd", 6000),
        ("a.csv", "a.csv", 1500),
        ("a.bp", "a.bp", 80_000),
    ):
        taken = []
        with running_out(size, full):
            pvi.solve(PROBLEM, D, steps=200, output=folder / name, callback=taken.append)
        if comm.rank == 0 and (name != "a.bp" or comm.size == 1):
            assert steps_in(folder / name) == 1 + len(taken) > 2
        comm.barrier()


@pytest.mark.ranks(1, 2)
def test_the_last_checkpoint_stays(D, comm, folder):
    taken = []
    options = {"checkpoint": folder / "saved", "checkpoint_every": 1, "callback": taken.append}
    with running_out(6000, "saved"):
        pvi.solve(PROBLEM, D, steps=100, **options)
    assert [file.name for file in folder.iterdir()] == ["saved"]
    again = []
    pvi.solve(PROBLEM, D, times=[1], resume=folder / "saved", callback=again.append)
    assert again[0].index == len(taken) > 1


def test_a_single_file_stays_as_it_was(D, tmp_path):
    solution = pvi.solve(PROBLEM, D, steps=1)
    study = pvi.study(PROBLEM, ["triangular:2"], ["p1"], steps=1)
    pvi.plot(solution)  # Matplotlib may have a cache to write.
    for name, write in {
        "a.vtu": lambda path: pvi.solve(PROBLEM, D, steps=1, output=path),
        "a.gif": lambda path: pvi.solve(PROBLEM, D, steps=1, output=path),
        "a.pdf": lambda path: pvi.plot(solution, path),
        "study.csv": lambda path: study.save(path.parent),
    }.items():
        (tmp_path / name).write_text("earlier")
        with running_out(20, name):
            write(tmp_path / name)
        assert (tmp_path / name).read_text() == "earlier"
    assert not list(tmp_path.glob("*.part"))


def test_a_converted_mesh_is_written_whole_or_not_at_all(tmp_path):
    """Of a pair of files the larger one fails, and the other must not be replaced alone."""
    for family, name, full, size in (
        *(("triangular:3", f"a.{kind}", f"a.{kind}", 20) for kind in ("vtu", "vtk", "msh", "obj")),
        ("triangular:3", "a.xdmf", "a.h5", 2000),
        ("triangular:2x2x2", "a.node", "a.ele", 1000),
    ):
        arguments = parse(["mesh", family, "--output", str(tmp_path / name)])
        mesh_command.run(arguments)
        files = set(tmp_path.iterdir())
        for file in files:
            file.write_text("earlier")
        with running_out(size, full):
            mesh_command.run(arguments)
        assert {file: file.read_text() for file in tmp_path.iterdir()} == dict.fromkeys(
            files, "earlier"
        )


def test_json_that_cannot_be_printed(tmp_path):
    script = (
        "import resource, sys; from pvi_dolfinx.cli import main, mesh;"
        "main(['mesh', 'triangular:2']); sys.stdout = open('out.json', 'w');"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9));"
        "sys.exit(main(['mesh', 'triangular:2', '--json']))"
    )
    run = launch(1, "-c", script, cwd=tmp_path)
    assert run.returncode == 2
    assert run.stderr.startswith("error: standard output") and run.stderr.count("\n") == 1
