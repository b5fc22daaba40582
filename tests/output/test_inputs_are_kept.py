"""No output overwrites an input of its run, and no CSV file carries a formula."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import main
from pvi_dolfinx.output.reports.tables import ReportTable

PROBLEM = 'mesh = "m.xdmf"\nsource = "f(t)"\nfinal_time = 1\nsteps = 1\n[tables]\nf = "study.csv"'
TABLE = "t,f\n0,1\n1,2\n"


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """A folder with the files of a problem, which must be unchanged after the test."""
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROBLEM)
    Path("study.csv").write_text(TABLE)
    assert main(["mesh", "triangular:2", "--output", "m.xdmf"]) == 0
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    Path("a").mkdir()
    Path("soft.png").symlink_to("p.toml")
    Path("hard.vtu").hardlink_to("m.h5")
    Path("a/000000_0.vtu").symlink_to("../study.csv")
    Path("saved.part").symlink_to("study.csv")
    yield
    assert {file: file.read_bytes() for file in before} == before


def test_the_command_line(inputs, capsys):
    for command in (
        "solve p.toml --output a/../study.csv",
        "solve p.toml --output m.XDMF",
        "solve p.toml --output hard.vtu",
        "solve p.toml --output a.pvd",
        "solve p.toml --plot soft.png",
        "solve p.toml --checkpoint m.h5",
        "solve p.toml --checkpoint saved",
        "solve p.toml --output b.xdmf --checkpoint b.h5",
        "solve p.toml --resume c.png --plot c.png",
        "study p.toml --out .",
        "mesh m.xdmf --output m.xdmf",
        "mesh m.xdmf --output hard.vtu",
    ):
        assert main(command.split()) == 2, command
        assert "would overwrite" in capsys.readouterr().err, command


def test_python(inputs):
    problem = replace(pvi.load_problem("p.toml"), diffusion=2)
    D = pvi.P1(pvi.load_mesh("m.xdmf"))
    for _ in range(2):  # An earlier output beside the mesh is no input.
        solution = pvi.solve(problem, D, output="out.xdmf", checkpoint="c.csv")
        D = pvi.P1(pvi.load_mesh("m.xdmf"))
    for write in (
        lambda: pvi.solve(problem, D, output="study.csv"),
        lambda: pvi.solve(problem, D, checkpoint="p.toml"),
        lambda: pvi.solve(problem, D, resume="c.csv", output="c.csv"),
        lambda: pvi.plot(solution, "soft.png"),
        lambda: pvi.TimeSeries("m.xdmf", D).write(solution),
        lambda: pvi.study(problem, ["triangular:2"], ["p1"]).save("."),
    ):
        with pytest.raises(pvi.InputError, match="would overwrite the input"):
            write()


def test_a_file_that_a_gmsh_script_merges(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["mesh", "triangular:2", "--output", "part.msh"]) == 0
    Path("whole.geo").write_text('Merge "part.msh";\n')
    assert main(["mesh", "whole.geo", "--output", "part.msh"]) == 2
    assert "would overwrite" in capsys.readouterr().err


@pytest.mark.ranks(2)
def test_all_ranks_refuse(comm, folder):
    if comm.rank == 0:
        (folder / "f.csv").write_text(TABLE)
    comm.barrier()
    problem = pvi.ObstacleProblem(source="f(x)", tables={"f": folder / "f.csv"})
    with pytest.raises(pvi.InputError, match="would overwrite the input"):
        pvi.solve(problem, pvi.P1(pvi.load_mesh("triangular:2")), output=folder / "f.csv")
    assert (folder / "f.csv").read_text() == TABLE


def test_text_starts_no_formula():
    cells = ["=1+1", " @A1", "-x", "+x", "a;=1", "-0.5", -2.0, "a-b"]
    text = ReportTable(["=name"], [{"=name": cell} for cell in cells]).csv()
    expected = ["'=name", "'=1+1", "' @A1", "'-x", "'+x", "a;'=1", "-0.5", "-2.0", "a-b"]
    assert [cell for (cell,) in csv.reader(io.StringIO(text))] == expected
