"""Timing of serial runs, by processor time: other programs disturb that less than wall time."""

from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import islice
from time import process_time
from typing import NamedTuple

import numpy as np
from baselines import Steps

from pvi_dolfinx.support.arrays import Array

AGREEMENT = 1e-6  # relative; the solvers' tolerances times the condition number stay below it
ROWS: list[tuple[str, str, str]] = []  # what has been reported
_REPEAT_FOR = 4  # seconds; a run that is quicker than this is repeated
# After each timed step of a race, variants that have taken this many times as long as the leader
# drop out. It is lenient until extrapolation has its three levels, and ends with one runner.
_HANDICAPS = (2.0, 1.5, 1.2, 1.1, 1.05, 1.0)


class Timing(NamedTuple):
    """The seconds and linear solves of a mean step, and the last solution."""

    seconds: float
    solves: float
    u: Array

    def __str__(self) -> str:
        return f"{1e3 * self.seconds:.1f} ms, {self.solves:.1f} solves"


def report(case: str, what: str, figure: str) -> None:
    ROWS.append((case.strip(), what, figure))
    print(f"{case:<32} {what:<50} {figure}", flush=True)


def best_of(make: Callable[[], Steps], count: int) -> Timing:
    """The quickest of repeated runs of `count` steps. Of several, the first step is not timed."""
    timings = []
    began = process_time()
    while not timings or process_time() < began + _REPEAT_FOR:
        with closing(make()) as steps:
            untimed = list(islice(steps, min(1, count - 1)))
            start = process_time()
            solves = []
            for u, linear_solves in islice(steps, count - len(untimed)):  # noqa: B007
                solves.append(linear_solves)
            seconds = process_time() - start
        timings.append(Timing(seconds / len(solves), float(np.mean(solves)), u))
    return min(timings, key=lambda timing: timing.seconds)


def race(variants: Mapping[str, Callable[[], Steps]], count: int) -> tuple[str, Timing]:
    """The quickest variant of a baseline. They take their steps in turn, and the slow drop out.

    A winner that is quick is then timed as we are, by `best_of`, with the cache to itself.
    """
    running = {name: make() for name, make in variants.items()}
    if count > 1:
        for steps in running.values():
            next(steps)
    timed_steps = max(count - 1, 1)
    seconds = dict.fromkeys(running, 0.0)
    solves = dict.fromkeys(running, 0)
    last = {}
    for done in range(timed_steps):
        for name, steps in running.items():
            start = process_time()
            last[name], linear_solves = next(steps)
            seconds[name] += process_time() - start
            solves[name] += linear_solves
        leader = min(running, key=lambda name: seconds[name])
        limit = _HANDICAPS[min(done, len(_HANDICAPS) - 1)] * seconds[leader]
        for name in [name for name in running if seconds[name] > limit]:
            running.pop(name).close()
    for steps in running.values():
        steps.close()
    if seconds[leader] < _REPEAT_FOR:
        return leader, best_of(variants[leader], count)
    return leader, Timing(seconds[leader] / timed_steps, solves[leader] / timed_steps, last[leader])


def seconds_of(*runs: Callable[[], object], turns: int = 3) -> list[float]:
    """The median time of each run. They take turns, so that a drift in speed meets all alike."""
    seconds = np.zeros((turns, len(runs)))
    for turn, k in np.ndindex(seconds.shape):
        began = process_time()
        runs[k]()
        seconds[turn, k] = process_time() - began
    return np.median(seconds, axis=0).tolist()
