"""What the time loop may expect of every kind of model."""

from contextlib import closing

import forms
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from shared import SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.runs.driver import Driver, space_of
from pvi_dolfinx.runs.settings import resolve
from pvi_dolfinx.stepping import schemes

OPTIONS = {"steps": 4, "time_scheme": "bdf2"}
POINTS = [[0.31, 0.22], [0.72, 0.55], [0.45, 0.93]]


def gradient(comm, **data):
    problem = pvi.ObstacleProblem(obstacle="0.2 + t/9 - x^2 - y^2", final_time=0.3, **data)
    return problem, pvi.HMM(pvi.load_mesh("cartesian:5", SQUARE, comm=comm))


def penalised(comm):
    """The heat equation with a penalty on kinks, which reads the cells of other ranks."""
    s = forms.heat(forms.square(comm=comm), obstacle=-0.03)
    s.F += 1e-3 * ufl.inner(ufl.jump(ufl.grad(s.u)), ufl.jump(ufl.grad(s.v))) * ufl.dS
    return (s.problem(),)


MODELS = {
    "gradient, linear": lambda comm: gradient(comm, source=-1),
    "gradient, nonlinear": lambda comm: gradient(comm, diffusion="1 + u^2", source="-exp(u)"),
    "form, affine": penalised,
    "form, saddle point": lambda comm: (forms.fluxes(forms.square(4, comm)),),
    "form, nonlinear": lambda comm: (forms.stiffening(forms.square(4, comm)),),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def answers(solution):
    assert solution.reaction > 0
    totals = [solution.integral, solution.reaction, solution.contact_measure]
    return np.concatenate([totals, pvi.probe(solution, POINTS).ravel()])


@every_model
def test_the_jacobian_passes_a_taylor_test(make):
    problem, method, *_ = *make(MPI.COMM_SELF), None
    state = list(pvi.march(problem, method, **OPTIONS))[1].state
    with closing(Driver(problem, space_of(problem, method), resolve(problem, **OPTIONS))) as driver:
        posed = driver.model.pose(schemes.bdf2(state, state.dt, state.t + state.dt))
        v = driver.model.constraints.select(state.values[0]) + 0.01
        direction = np.random.default_rng(1).uniform(0, 1, len(v))
        residual, slope = posed.residual(v), posed.jacobian(v).matrix @ direction
        remainders = [
            abs(posed.residual(v + h * direction) - residual - h * slope).max()
            for h in (2e-3, 1e-3, 5e-4)
        ]
    if posed.is_affine:
        assert max(remainders) < 1e-13 * abs(slope).max()
    else:
        assert -np.diff(np.log2(remainders)) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.ranks(2)
@every_model
def test_two_ranks_agree_with_one_and_resume_its_run(comm, folder, make):
    saved = folder / f"alone{comm.rank}.zip"
    whole = pvi.solve(*make(MPI.COMM_SELF), **OPTIONS)
    assert answers(pvi.solve(*make(comm), **OPTIONS)) == pytest.approx(answers(whole), abs=1e-8)

    class Halfway(pvi.Controller):
        def finished(self, state):
            return state.index == 2

    pvi.solve(*make(MPI.COMM_SELF), checkpoint=saved, controllers=[Halfway()], **OPTIONS)
    comm.barrier()
    taken = []
    resumed = pvi.solve(*make(comm), resume=folder / "alone0.zip", callback=taken.append, **OPTIONS)
    assert [step.index for step in taken] == [3, 4]
    assert answers(resumed) == pytest.approx(answers(whole), abs=1e-8)
    assert resumed.history["integral"] == pytest.approx(whole.history["integral"], abs=1e-8)
