import json
import os
import signal
import time
import zipfile

import meshio
import numpy as np
import pytest
from cases import discretise, every_method, moving_ball
from shared import ROOT, SQUARE, pvi_command, start

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import main
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI, dolfinx

TENT = pvi.load_problem("tent")


class Stop(Exception):
    pass


def interrupted(problem, D, path, after, **options):
    def stop(step):
        if step.index > after:
            raise Stop

    with pytest.raises(Stop):
        pvi.solve(problem, D, checkpoint=path, checkpoint_every=after, callback=stop, **options)


@every_method
@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("pace", [{"steps": 6}, {"tolerance": 0.02}], ids=["equal", "controlled"])
def test_resuming_on_other_ranks(method, pace, comm, folder):
    problem, options = moving_ball(2), {"time_scheme": "bdf2", **pace}
    shared = discretise(method, "hexagonal:6")
    alone = METHODS[method](pvi.load_mesh("hexagonal:6", SQUARE, comm=MPI.COMM_SELF))
    for first, second, file in ((shared, alone, "all"), (alone, shared, f"rank{comm.rank}")):
        interrupted(problem, first, folder / file, 3, **options)
        resumed = pvi.solve(problem, second, resume=folder / file, **options)
        whole = pvi.solve(problem, second, **options)
        np.testing.assert_allclose(resumed.values, whole.values, atol=1e-8)
        np.testing.assert_allclose(
            resumed.history["integral"], whole.history["integral"], rtol=1e-8
        )


def test_a_finished_run_resumes_to_itself(tmp_path):
    D = discretise("hmm", "hexagonal:6")
    whole = pvi.solve(TENT, D, checkpoint=tmp_path / "saved")
    again = pvi.solve(TENT, D, resume=tmp_path / "saved")
    assert (again.index, again.reaction, again.contact_measure) == (
        10,
        whole.reaction,
        whole.contact_measure,
    )


def test_a_finished_run_writes_what_it_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = ["solve", "tent", "--mesh", "triangular:4", "--method", "p1", "--output", "old.pvd"]
    assert main([*job, "--checkpoint", "saved", "--output", "whole.vtu"]) == 0
    job += ["--resume", "saved", "--checkpoint", "copy", "--plot-free-boundary", "front.png"]
    assert main([*job, *(f"--output=new.{kind}" for kind in ("vtu", "pvd", "xdmf", "csv"))]) == 0
    whole, last = meshio.read("whole.vtu"), meshio.read("new.vtu")
    for name, values in whole.point_data.items():
        np.testing.assert_allclose(last.point_data[name], values, atol=1e-12)
    assert (tmp_path / "old.pvd").read_text().count("<DataSet") == 11
    assert (tmp_path / "new.pvd").read_text().count("<DataSet") == 1
    assert meshio.xdmf.TimeSeriesReader("new.xdmf").num_steps == 1
    assert len((tmp_path / "new.csv").read_text().splitlines()) == 12
    assert (tmp_path / "front.png").is_file()
    D = discretise("p1", "triangular:4")
    with pytest.warns(pvi.PviWarning, match="none.vtu is not written"):
        assert pvi.solve(TENT, D, resume="copy", output="none.vtu", output_times=[0.05]).index == 10


def test_resuming_loses_no_output(tmp_path):
    D, files = (
        discretise("p1", "triangular:4"),
        [tmp_path / f"a.{kind}" for kind in ("pvd", "xdmf", "csv")],
    )
    interrupted(TENT, D, tmp_path / "saved", 4, output=files)
    pvi.solve(TENT, D, resume=tmp_path / "saved", output=files)
    assert files[0].read_text().count("<DataSet") == 11
    assert len(files[2].read_text().splitlines()) == 12
    counts = [
        meshio.xdmf.TimeSeriesReader(tmp_path / f"{stem}.xdmf").num_steps
        for stem in ("a", "a-from-4")
    ]
    assert counts == [6, 6]


@pytest.mark.ranks(1, 2)
def test_a_checkpoint_of_something_else_is_refused(comm, folder):
    pvi.solve(TENT, discretise("p1", "triangular:4"), checkpoint=folder / "saved")
    flipped = dolfinx.mesh.create_rectangle(
        comm, SQUARE, [4, 4], diagonal=dolfinx.mesh.DiagonalType.left
    )
    for other, message in [
        (discretise("p1-lumped", "triangular:4"), "of the method p1"),
        (discretise("p1", "triangular:5"), "another mesh"),
        (pvi.P1(flipped), "another mesh"),
        (discretise("p1", "triangular:4", [[-2, -2], [2, 2]]), "not where this mesh has them"),
    ]:
        with pytest.raises(pvi.InputError, match=f"saved: .*{message}"):
            pvi.solve(TENT, other, resume=folder / "saved")


def test_a_damaged_checkpoint_is_refused(tmp_path):
    D, file = discretise("p1", "triangular:4"), tmp_path / "saved"
    pvi.solve(TENT, D, checkpoint=file)
    raw = file.read_bytes()
    at = raw.index(b"NUMPY") + 300
    for damaged in (b"", raw[: len(raw) // 2], raw[:at] + b"damage" + raw[at + 6 :]):
        file.write_bytes(damaged)
        with pytest.raises(pvi.InputError, match="damaged"):
            pvi.solve(TENT, D, resume=file)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": "pvi_dolfinx checkpoint", "version": 99})
        )
    with pytest.raises(pvi.InputError, match="newer"):
        pvi.solve(TENT, D, resume=file)


def test_a_version_1_checkpoint_still_resumes():
    """It was written on 2 ranks, after 4 of 10 steps."""
    D = discretise("hmm", "cartesian:6")
    resumed = pvi.solve(
        TENT, D, time_scheme="bdf2", resume=ROOT / "tests/fixtures/checkpoint-v1.zip"
    )
    np.testing.assert_allclose(
        resumed.values, pvi.solve(TENT, D, time_scheme="bdf2").values, atol=1e-10
    )


SEEPAGE = pvi.ObstacleProblem(
    source="4*(x < 1) - 2", obstacle=0, boundary=[pvi.Boundary(1, flux=0)], final_time=1
)


def behind_a_pile():
    """Four squares, with a crack from the middle to the top: its two sides share their places."""
    vertices = [[x, y] for y in range(3) for x in range(3)]
    cells = [[k, k + 1, k + 4, k + 3] for k in (0, 1, 3, 4)]
    return pvi.HMM(pvi.mesh_from_arrays(vertices, cells, face_tags={1: [[4, 7]]}, cracks=1))


@pytest.mark.ranks(1, 2)
def test_a_version_2_checkpoint_still_resumes(comm):
    """It was written on 2 ranks, after 4 of 10 steps."""
    D = behind_a_pile()
    options = {"steps": 10, "time_scheme": "bdf2"}
    taken = []
    fixture = ROOT / "tests/fixtures/checkpoint-v2.zip"
    resumed = pvi.solve(SEEPAGE, D, resume=fixture, callback=taken.append, **options)
    assert [step.index for step in taken] == [5, 6, 7, 8, 9, 10]
    np.testing.assert_allclose(resumed.values, pvi.solve(SEEPAGE, D, **options).values, atol=1e-10)


def test_a_version_3_checkpoint_still_resumes():
    """It was written after 4 controlled steps, so it holds what their controller remembers."""
    D, options = behind_a_pile(), {"tolerance": 1e-2, "time_scheme": "bdf2"}
    taken = []
    fixture = ROOT / "tests/fixtures/checkpoint-v3.zip"
    resumed = pvi.solve(SEEPAGE, D, resume=fixture, callback=taken.append, **options)
    whole = pvi.solve(SEEPAGE, D, **options)
    assert taken[0].index == 5 and resumed.index == whole.index
    np.testing.assert_allclose(resumed.values, whole.values, atol=1e-10)


KILLED_WHILE_WRITING = """
import os, signal, numpy, pvi_dolfinx as pvi
def arm(step):
    if step.index == 5:
        numpy.save = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
problem = pvi.load_problem("tent")
D = pvi.P1(pvi.load_mesh("triangular:4", problem.box))
pvi.solve(problem, D, checkpoint="saved", checkpoint_every=1, callback=arm, output="a.xdmf")
"""


def test_a_kill_while_writing_leaves_the_last_checkpoint_and_the_output(tmp_path):
    process = start(1, "-c", KILLED_WHILE_WRITING, cwd=tmp_path)
    process.communicate(timeout=100)
    assert process.returncode == -signal.SIGKILL
    seen = []
    pvi.solve(
        TENT, discretise("p1", "triangular:4"), resume=tmp_path / "saved", callback=seen.append
    )
    assert seen[0].index == 5
    reader = meshio.xdmf.TimeSeriesReader(tmp_path / "a.xdmf")
    reader.read_points_cells()
    assert reader.read_data(5)[1]["u"].max() == 0.5


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
@pytest.mark.parallel
def test_a_signal_saves_the_run(ranks, number, tmp_path):
    job = ["solve", "oscillating-circle", "--mesh", "hexagonal:6", "--steps", 1500, "--json"]
    saving = ["--checkpoint", "saved", "--checkpoint-every", 9999, "--output", "a.csv"]
    process, history = (
        start(ranks, "-m", "pvi_dolfinx", *job, *saving, cwd=tmp_path),
        tmp_path / "a.csv",
    )
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline and not (history.exists() and history.stat().st_size > 3000):
        time.sleep(0.02)
    os.kill(process.pid, number)
    output, errors = process.communicate(timeout=60)
    assert process.returncode != 0 and "integral" not in output
    assert errors.count("--resume saved") == 1 and "Traceback" not in errors
    resumed = json.loads(pvi_command(3 - ranks, *job, "--resume", "saved", cwd=tmp_path).stdout)
    whole = pvi.solve(
        pvi.load_problem("oscillating-circle"), discretise("hmm", "hexagonal:6"), steps=1500
    )
    assert resumed["integral"] == pytest.approx(whole.integral, rel=1e-8)
    assert len(resumed["iterations"]) == 1500


def test_to_a_steady_problem_a_checkpoint_is_a_first_guess(tmp_path):
    D, file = discretise("p1", "triangular:4"), tmp_path / "saved"
    first = pvi.solve(pvi.ObstacleProblem(source=1), D, checkpoint=file)
    second = pvi.solve(pvi.ObstacleProblem(source=2), D, resume=file)
    assert second.integral == pytest.approx(2 * first.integral)
    pvi.solve(TENT, D, checkpoint=file)
    with pytest.raises(pvi.InputError, match="after the end"):
        pvi.solve(TENT, D, times=[0.05], resume=file)
