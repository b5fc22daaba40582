"""An error in the user's code reaches all ranks, although that code may communicate."""

import pytest
from shared import launch

import pvi_dolfinx as pvi


def run(problem=None, **options):
    problem = pvi.ObstacleProblem(final_time=0.1, **(problem or {}))
    return pvi.solve(problem, pvi.P1(pvi.load_mesh("triangular:4")), steps=2, **options)


def study(problem=None, **options):
    return pvi.study(problem or pvi.ObstacleProblem(exact=0), ["triangular:2"], ["p1"], **options)


CALLERS = {
    "step": lambda f: run(callback=f),
    "event": lambda f: run({"event": pvi.Event(0.05, callback=f)}),
    "datum": lambda f: run({"source": lambda x: f(x)}),
    "where": lambda f: run({"boundary": pvi.Boundary(lambda x: f(x), flux=0)}),
    "row": lambda f: study(callback=f),
    "problem": lambda f: study(lambda: f(None)),
}


@pytest.mark.ranks(1, 2)
def test_the_same_error_is_raised_on_all_ranks(comm):
    def fail(_):
        assert comm.allreduce(1) == comm.size
        if comm.rank == comm.size - 1:
            raise LookupError("boom")
        return 0.0

    for name, call in CALLERS.items():
        with pytest.raises(
            pvi.InputError if name in ("datum", "where") else LookupError, match="boom"
        ):
            call(fail)


@pytest.mark.ranks(2)
def test_an_error_reaches_the_ranks_that_go_on_to_probe(comm):
    class LocalError(Exception):
        """It cannot be pickled."""

    for error, expected in (
        (KeyError, KeyError),
        (SystemExit, SystemExit),
        (LocalError, pvi.PviError),
    ):

        def fail(step, error=error):
            pvi.integrate(step, "u")
            if comm.rank == 1:
                raise error("boom")
            return pvi.probe(step, [[0.5, 0.5]])[0]

        for name in ("step", "event"):
            with pytest.raises(expected, match="boom"):
                CALLERS[name](fail)
    with pytest.raises(pvi.InputError, match="returned None"):
        CALLERS["event"](lambda step: None if comm.rank else step.values)


@pytest.mark.ranks(2)
def test_a_datum_may_communicate_where_a_rank_has_no_points(comm):
    boundary = [
        pvi.Boundary("x < 0.01 and y < 0.25", flux=lambda x: comm.allreduce(1)),
        pvi.Boundary("1 > 0", flux=0),
    ]
    assert run({"boundary": boundary}).integral == pytest.approx(2 * 0.25 * 0.1)


STUCK = """
from mpi4py import MPI
from pvi_dolfinx.support.callbacks import user_code

with user_code(MPI.COMM_WORLD, patience=0.1):
    assert MPI.COMM_WORLD.rank == 0, "boom"
    MPI.COMM_WORLD.barrier()
"""


@pytest.mark.parallel
def test_ranks_that_are_stuck_in_a_call_of_their_own_are_ended():
    job = launch(2, "-c", STUCK, limit=60)
    assert job.returncode != 0
    assert "boom" in job.stderr and "a callback failed on rank 1" in job.stderr
