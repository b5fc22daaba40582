"""What goes wrong only under MPI, or only after a long time."""

import resource

import numpy as np
import pytest
from cases import discretise, every_method, moving_ball
from shared import LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI, dolfinx
from pvi_dolfinx.support import compiler


@every_method
@pytest.mark.ranks(3)
@pytest.mark.parametrize("source", ["triangular:1", "kershaw:1"])
def test_ranks_with_no_cell(method, source, comm, folder):
    D = discretise(method, source)
    assert 0 in comm.allgather(len(D.mesh.polytopes.cells))
    u, solver = "x + t", "monotone" if source == "kershaw:1" else "snes"
    problem = pvi.ObstacleProblem(
        obstacle=lambda x: x[0] - 1, source=1, initial=u, dirichlet=u, exact=u, final_time=1,
        boundary=pvi.Boundary("top", flux=0),
    )  # fmt: skip
    files = [folder / f"out.{kind}" for kind in ("pvd", "xdmf", "bp", "vtu", "csv")]
    pvi.solve(problem, D, times=[0.5], output=files, checkpoint=folder / "saved", solver=solver)
    solution = pvi.solve(problem, D, steps=2, resume=folder / "saved", solver=solver)
    assert pvi.errors(solution)["h1"] < 1e-9
    assert pvi.probe(solution, [0.2, 0.5]) == pytest.approx(1.2)
    assert pvi.free_boundary(solution).shape == (0, 2, 2)
    assert (pvi.plot(solution) is None) == (comm.rank > 0)
    assert all(file.exists() for file in files)


@every_method
@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
def test_ghost_values_are_current_in_every_step(method, ghosts, comm):
    mesh = dolfinx.mesh.create_rectangle(
        comm, SQUARE, [6, 6], ghost_mode=dolfinx.mesh.GhostMode[ghosts]
    )
    steps = list(pvi.march(moving_ball(2), METHODS[method](mesh), steps=2))
    if comm.rank == 0:
        assert steps[0].u.name == "u"  # reading on one rank alone does not hang
    for function in (
        getattr(s, name) for s in steps for name in ("u", "multiplier", "contact", "gap")
    ):
        handed_out = function.x.array.copy()
        function.x.scatter_forward()
        np.testing.assert_array_equal(handed_out, function.x.array)
    alone = pvi.solve(
        moving_ball(2),
        METHODS[method](pvi.load_mesh("triangular:6", SQUARE, comm=MPI.COMM_SELF)),
        steps=2,
    )
    assert steps[-1].integral == pytest.approx(alone.integral, rel=1e-9)


@pytest.mark.ranks(3)
def test_each_communicator_may_solve_its_own_problem(comm, folder):
    colour = comm.rank % 2
    group = comm.Split(colour)
    mesh = pvi.load_mesh(f"hexagonal:{5 + colour}", comm=group)
    problem = pvi.ObstacleProblem(
        obstacle=colour + 1, source=-1, dirichlet=colour + 1, final_time=1
    )
    solution = pvi.solve(problem, pvi.HMM(mesh), steps=2 + colour, output=folder / f"{colour}.xdmf")
    assert solution.integral == pytest.approx(colour + 1)
    assert pvi.load_problem(("tent", "ball")[colour], comm=group).final_time == (0.1, None)[colour]


def resident_megabytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 2**20


@pytest.mark.ranks(2)
def test_many_solver_lifetimes_leak_nothing(comm):
    problem, mesh = (
        pvi.ObstacleProblem(obstacle=-0.1, source=-1),
        pvi.load_mesh("cartesian:6", LINE),
    )
    for i in range(2500):
        if i == 500:
            before = resident_megabytes()
        D = pvi.P1(mesh)
        assert (
            next(pvi.march(problem, D, solver=("snes", "monotone")[i % 5 == 0])).contact_measure > 0
        )
    assert resident_megabytes() - before < 10


@pytest.mark.ranks(2)
def test_many_steps_leak_nothing(comm):
    for step in pvi.march(moving_ball(1), discretise("hmm", "cartesian:20", LINE), steps=5000):
        assert step.u.x.array.min() >= 0
        if step.index == 500:
            before = resident_megabytes()
    assert resident_megabytes() - before < 3


def test_new_times_compile_nothing(monkeypatch):
    D = discretise("p1", "triangular:48")
    pvi.solve(moving_ball(2), D, steps=1)
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", None)
    libraries = compiler.load.cache_info().misses
    assert pvi.solve(moving_ball(2), D, times=[0.01, 0.03, 0.04]).index == 3
    assert compiler.load.cache_info().misses == libraries


@pytest.mark.ranks(2)
def test_each_rank_has_one_blas_thread(comm):
    import scipy.linalg  # noqa: F401 - it brings a BLAS of its own
    from threadpoolctl import threadpool_info

    assert {pool["num_threads"] for pool in threadpool_info()} == {1}
