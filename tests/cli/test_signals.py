"""A run ends quietly on a signal or a closed pipe, and leaves its host's handlers as they were."""

import csv
import json
import os
import signal
import time
from xml.etree import ElementTree

import meshio
import pytest
from cases import discretise
from shared import launch, pvi_command, start

import pvi_dolfinx as pvi

ENDLESS = ["solve", "oscillating-circle", "--mesh", "hexagonal:6", "--steps", 10**6]
TENT = pvi.load_problem("tent")


@pytest.fixture(autouse=True)
def interruptible():
    """Ctrl-C has its usual effect, even if the tests run as a background job, which ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def wait_for_steps(process, history):
    deadline = time.monotonic() + 60
    while not (history.exists() and history.read_text().count("\n") > 5):
        assert time.monotonic() < deadline and process.poll() is None
        time.sleep(0.02)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel)])
def test_sigterm_without_a_checkpoint_leaves_whole_output(ranks, tmp_path):
    outputs = [f"--output=a.{suffix}" for suffix in ("csv", "xdmf", "pvd", "vtu")]
    process = start(ranks, "-m", "pvi_dolfinx", *ENDLESS, *outputs, cwd=tmp_path)
    try:
        wait_for_steps(process, tmp_path / "a.csv")
    finally:
        process.terminate()
    output, errors = process.communicate(timeout=60)
    assert (process.returncode, output, errors) == (143, "", "")
    with (tmp_path / "a.csv").open() as file:
        times = [float(row["t"]) for row in csv.DictReader(file)]
    listed = ElementTree.parse(tmp_path / "a.pvd").iter("DataSet")
    assert [float(entry.get("timestep")) for entry in listed] == times
    with meshio.xdmf.TimeSeriesReader(tmp_path / "a.xdmf") as reader:
        reader.read_points_cells()
        assert [reader.read_data(k)[0] for k in range(reader.num_steps)] == times
    assert (tmp_path / "a.vtu").read_bytes().endswith(b"</VTKFile>\n")


def test_sigterm_during_set_up():
    script = """
import signal, sys, pvi_dolfinx.runs.settings as settings, pvi_dolfinx.cli as cli
settings.load_mesh = lambda *_, **__: signal.raise_signal(signal.SIGTERM)
sys.exit(cli.main(["solve", "tent"]))
"""
    run = launch(1, "-c", script)
    assert (run.returncode, run.stderr) == (143, "")


@pytest.mark.parametrize("buffering", ["", "1"])
@pytest.mark.parametrize(
    "command",
    ["--help", "show tent", "solve tent --mesh cartesian:3", "solve tent --petsc snes_monitor"],
)
def test_a_closed_pipe_is_quiet(command, buffering):
    process = start(1, "-m", "pvi_dolfinx", *command.split(), env={"PYTHONUNBUFFERED": buffering})
    process.stdout.close()
    assert process.stderr.read() == ""
    assert process.wait(timeout=60) == 141


def test_a_run_outlives_the_reader_of_its_warnings(tmp_path):
    (tmp_path / "p.toml").write_text('mesh = "cartesian:3"\nsteps = 2\ndirichlet = 1')
    process = start(1, "-m", "pvi_dolfinx", "solve", tmp_path / "p.toml", "--json")
    process.stderr.close()
    assert json.load(process.stdout)["integral"] == pytest.approx(1)
    assert process.wait(timeout=60) == 0


def test_handlers_survive_the_import():
    script = """
import signal
heard, numbers = [], [signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1]
for number in numbers:
    signal.signal(number, lambda number, _: heard.append(number))
from pvi_dolfinx import solve
for number in [*numbers, signal.SIGPIPE]:
    signal.raise_signal(number)
assert heard == numbers
"""
    run = launch(1, "-c", script)
    assert run.returncode == 0, run.stderr


@pytest.fixture
def heard():
    """What the caller's own handler of SIGTERM has heard. It must still be in place afterwards."""
    numbers = []

    def handler(number, frame):
        numbers.append(number)

    before = signal.signal(signal.SIGTERM, handler)
    yield numbers
    assert signal.signal(signal.SIGTERM, before) is handler
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def sending(number, index, comm):
    """A callback by which the last rank alone gets the signal."""

    def callback(step):
        if step.index == index and comm.rank == comm.size - 1:
            signal.raise_signal(number)

    return callback


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("index", [2, 4])
def test_the_callers_handler_is_called(index, heard, comm, folder):
    D = discretise("p1", "triangular:4")
    options = {"steps": 4, "callback": sending(signal.SIGTERM, index, comm)}
    assert pvi.solve(TENT, D, **options).index == 4
    assert heard == [signal.SIGTERM]

    with pytest.raises(SystemExit, match="143"):
        pvi.solve(TENT, D, checkpoint=folder / "saved", **options)
    assert heard == [signal.SIGTERM] * 2
    resumed = []
    pvi.solve(TENT, D, steps=4, resume=folder / "saved", callback=resumed.append)
    assert len(resumed) == 4 - index


def test_a_signal_is_not_lost_with_a_failed_run(heard):
    def fail(step):
        signal.raise_signal(signal.SIGTERM)
        raise KeyError

    with pytest.raises(KeyError):
        pvi.solve(TENT, discretise("p1", "triangular:4"), callback=fail)
    assert heard == [signal.SIGTERM]


@pytest.mark.ranks(1, 2)
def test_an_ignored_signal_stays_ignored(comm, folder):
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        D, callback = discretise("p1", "triangular:4"), sending(signal.SIGINT, 2, comm)
        assert pvi.solve(TENT, D, steps=4, checkpoint=folder / "c", callback=callback).index == 4
    finally:
        assert signal.signal(signal.SIGINT, before) == signal.SIG_IGN


def test_a_lone_rank_does_not_finish_a_step_that_it_will_not_save():
    finished = []

    def source(x, t):
        if t > 0.5:
            signal.raise_signal(signal.SIGINT)
        return x[0]

    problem = pvi.ObstacleProblem(source=source, final_time=1)
    with pytest.raises(KeyboardInterrupt):
        pvi.solve(problem, discretise("p1", "triangular:4"), steps=2, callback=finished.append)
    assert len(finished) < 2


def test_serial_tasks_of_a_slurm_step_run_but_do_not_share_a_file(tmp_path):
    where = {"cwd": tmp_path, "env": {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}}
    first = start(1, "-m", "pvi_dolfinx", *ENDLESS, "--output", "a.csv", **where)
    try:
        wait_for_steps(first, tmp_path / "a.csv")
        first.send_signal(signal.SIGSTOP)
        job = ["solve", "tent", "--mesh", "cartesian:3", "--json", "--output"]
        same, other = (pvi_command(1, *job, name, **where) for name in ("a.csv", "b.csv"))
    finally:
        first.send_signal(signal.SIGCONT)
        first.terminate()
    first.communicate(timeout=60)
    assert same.returncode == 2 and "another task of this Slurm step" in same.stderr
    assert json.loads(other.stdout)["ranks"] == 1
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "b.csv"]
