"""`@pytest.mark.ranks(2, 3)` runs a test under mpirun, from plain pytest.

All selected tests of one rank count share a launch, which has a time limit. A failure on any rank
ends the launch, so that nothing hangs, and the tests that are left get another.

One rank runs every combination of a test's parameters. Several ranks run enough of them to meet
each value of each parameter, or all of them with `--every-case`.
"""

import json
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from shared import ROOT, launch

from pvi_dolfinx.stack import MPI

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

REPORTS = os.environ.get("PVI_TEST_REPORTS")  # set in a launch
OUTCOMES = {}


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("ranks"):
        counts = [pytest.param(n, marks=[pytest.mark.parallel] * (n > 1)) for n in marker.args]
        metafunc.parametrize("comm", counts, indirect=True, ids=lambda n: f"{n}-ranks")


def ranks_of(item):
    return item.callspec.params["comm"] if item.get_closest_marker("ranks") else 1


@pytest.fixture
def comm(request):
    assert MPI.COMM_WORLD.size == (ranks_of(request.node) if REPORTS else 1)
    return MPI.COMM_WORLD


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="run every case on several ranks")


def repeated_on_ranks(items):
    """The cases on several ranks in which each parameter has a value that an earlier case had."""
    seen, repeated = set(), set()
    for item in (item for item in items if ranks_of(item) > 1):
        test = item.path, item.originalname, ranks_of(item)
        values = {(test, name, repr(value)) for name, value in item.callspec.params.items()}
        if values <= seen:
            repeated.add(item.nodeid)
        seen |= values
    return repeated


def pytest_collection_modifyitems(config, items):
    if not (REPORTS or config.getoption("--every-case")):
        repeated = repeated_on_ranks(items)
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in repeated])
        items[:] = [item for item in items if item.nodeid not in repeated]
    if REPORTS:
        wanted = set(json.loads(Path(REPORTS, "wanted").read_text()))
        items[:] = [item for item in items if item.nodeid in wanted]


def pytest_runtest_logreport(report):
    if REPORTS and (report.when == "call" or not report.passed):
        with Path(REPORTS, f"rank{MPI.COMM_WORLD.rank}").open("a") as file:
            print(json.dumps([report.nodeid, report.outcome, report.longreprtext]), file=file)
        if report.failed:
            MPI.COMM_WORLD.Abort(1)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    size = ranks_of(pyfuncitem)
    if REPORTS or size == 1:
        return None
    if pyfuncitem.nodeid not in OUTCOMES:
        items = pyfuncitem.session.items
        run_under_mpi(
            [i.nodeid for i in items[items.index(pyfuncitem) :] if ranks_of(i) == size], size
        )
    outcome, text = OUTCOMES[pyfuncitem.nodeid]
    if outcome != "passed":
        (pytest.skip if outcome == "skipped" else pytest.fail)(text)
    return True


def run_under_mpi(names, size):
    with tempfile.TemporaryDirectory() as reports:
        Path(reports, "wanted").write_text(json.dumps(names))
        files = dict.fromkeys(name.split("::")[0] for name in names)
        command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
        run = launch(size, *command, cwd=ROOT, env={"PVI_TEST_REPORTS": reports}, limit=900)
        lines = [
            json.loads(line)
            for f in Path(reports).glob("rank*")
            for line in f.read_text().splitlines()
        ]
    for name in names:
        seen = [(outcome, text) for test, outcome, text in lines if test == name]
        failures = [report for report in seen if report[0] == "failed"]
        if failures or len(seen) < size:
            crash = f"exit {run.returncode}\n{run.stdout[-2000:]}\n{run.stderr[-2000:]}"
            OUTCOMES[name] = failures[0] if failures else ("failed", crash)
            break
        OUTCOMES[name] = seen[0]
