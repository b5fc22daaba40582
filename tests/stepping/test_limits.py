"""Runs that would never end, and runs with very many events."""

import sys
from itertools import islice

import numpy as np
import pytest

import pvi_dolfinx as pvi


def p1(mesh="triangular:4", box=None):
    return pvi.P1(pvi.load_mesh(mesh, box))


@pytest.mark.filterwarnings("ignore:adapt. the limit")
@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("oscillating-circle", {"tolerance": 1e-30}, "round-off"),
        ("oscillating-circle", {"tolerance": 1e-15}, "steps"),
        ("tent", {"adapt": 1e-12, "max_cells": 200}, "steps"),
        ("tent", {"adapt": 1e-12}, "cells"),
    ],
)
def test_a_tolerance_out_of_reach_is_refused_within_a_few_steps(name, options, words):
    problem = pvi.load_problem(name)
    with pytest.raises(pvi.InputError, match=f"cannot be met.*{words}"):
        list(islice(pvi.march(problem, p1(box=problem.box), **options), 1000))


@pytest.mark.ranks(1, 2)
def test_a_steady_tolerance_out_of_reach_is_refused(comm):
    with pytest.raises(pvi.InputError, match=r"cannot be met.*max_cells"):
        pvi.solve(pvi.ObstacleProblem(source=1), p1("triangular:24"), adapt=1e-7)


def test_a_fast_transient_may_take_many_very_short_steps():
    """u = exp(−10⁶ t)."""
    sealed = pvi.Boundary("1 > 0", flux=0)
    problem = pvi.ObstacleProblem(reaction=1e6, initial=1, boundary=sealed, final_time=1)
    *_, last = islice(pvi.march(problem, p1("triangular:2"), tolerance=1e-6), 400)
    assert last.t < 400e-8
    assert last.integral == pytest.approx(np.exp(-1e6 * last.t), rel=1e-2)


def test_the_work_grows_linearly_with_the_events():
    D = p1("triangular:2")

    def calls(count):
        doses = [pvi.Event(t, value="u + 1") for t in np.arange(1, count + 1) / count]
        problem = pvi.ObstacleProblem(
            final_time=1, event=doses, boundary=pvi.Boundary("1 > 0", flux=0)
        )
        events = []
        sys.setprofile(
            lambda frame, *_: events.append(frame.f_code.co_filename.endswith("events.py"))
        )
        try:
            solution = pvi.solve(problem, D, steps=1)
        finally:
            sys.setprofile(None)
        assert solution.integral == pytest.approx(count)
        return sum(events)

    assert calls(80) < 4.2 * calls(20)


def test_events_at_one_time_act_in_the_order_given():
    events = [pvi.Event([1, 0.5], value="u + 1"), pvi.Event([0.25, 0.5], value="3*u")]
    problem = pvi.ObstacleProblem(
        initial=1, final_time=1, event=events, boundary=pvi.Boundary("1 > 0", flux=0)
    )
    assert pvi.solve(problem, p1(), steps=1).integral == pytest.approx((1 * 3 + 1) * 3 + 1)
