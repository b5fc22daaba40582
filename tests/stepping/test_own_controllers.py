"""Controllers that are written outside the package, with its public names alone."""

import numpy as np
import pytest
from cases import discretise
from shared import LINE

import pvi_dolfinx as pvi

DECAY = pvi.ObstacleProblem(
    initial=1, reaction=3, boundary=pvi.Boundary("x < 9", flux=0), final_time=1
)


class GentleSteps(pvi.Controller):
    """Halves the step whenever u changes by more than a tenth."""

    def plan(self, plan):
        limit = plan.start.t + plan.start.recalled("gentle").get("dt", np.inf)
        return plan.shortened(limit, shown=True) if limit < plan.t else plan

    def review(self, attempt):
        start, state = attempt.plan.start, attempt.state
        change = abs(state.values[0] - start.values[0]).max(initial=0)
        if max(state.space.layout.comm.allgather(change)) <= 0.1:
            return attempt
        return attempt.rejected(start.remembering("gentle", dt=state.dt / 2))


class Until(pvi.Controller):
    def __init__(self, t):
        self.t = t

    def finished(self, state):
        return state.t >= self.t


@pytest.mark.ranks(1, 2)
def test_a_controller_sets_the_steps_and_resumes_with_its_memory(comm, folder):
    D = discretise("p1", "cartesian:4", LINE)
    whole = pvi.solve(DECAY, D, steps=1, controllers=[GentleSteps()])
    assert whole.index == 32 and pvi.probe(whole, 0) == pytest.approx((1 + 3 / 32) ** -32)
    file = folder / "half.checkpoint"
    half = pvi.solve(DECAY, D, steps=1, controllers=[GentleSteps(), Until(0.5)], checkpoint=file)
    resumed = pvi.solve(DECAY, D, steps=1, controllers=GentleSteps(), resume=file)
    assert (half.t, resumed.index) == (0.5, 32)
    np.testing.assert_allclose(resumed.values, whole.values, rtol=1e-9)


def controller(**methods):
    return type("Mine", (pvi.Controller,), methods)()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("given", "words"),
    [
        (GentleSteps, "Give a pvi.Controller"),
        (controller(plan=lambda _, plan: None), "Mine.plan: it returned None"),
        (controller(plan=lambda _, plan: plan.shortened(0, True)), "after the start"),
        (controller(review=lambda _, attempt: attempt.rejected(attempt.plan.start)), "100 times"),
        (controller(begin=lambda _, state: state.remembering("u", u=state.values)), "checkpoint"),
    ],
)
def test_a_faulty_controller_is_refused(given, words, comm):
    with pytest.raises(pvi.InputError, match=words):
        pvi.solve(DECAY, discretise("p1", "cartesian:4", LINE), steps=1, controllers=[given])


@pytest.mark.ranks(2)
def test_ranks_that_disagree_do_not_hang(comm):
    D = discretise("p1", "cartesian:4", LINE)
    with pytest.raises(pvi.InputError, match="differently on different ranks"):
        pvi.solve(DECAY, D, steps=2, controllers=[Until(0.5 + comm.rank)])
    with pytest.raises(ZeroDivisionError):
        pvi.solve(DECAY, D, steps=2, controllers=[controller(end=lambda *_: 1 / comm.rank)])
