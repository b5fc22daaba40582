"""Each case beside its baselines, in one run: `make bench`, or `make bench CASES="p1 cold"`.

The answers must agree. Timings want an otherwise idle machine, so each case ends with the share of
its time that a virtual machine's host gave to others.
"""

import math
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")

import baselines
import numpy as np
from problems import CIRCLE, SPHERE
from worker import Worker

import pvi_dolfinx as pvi

HERE = Path(__file__).parent
ICC, GAMG = ("CG/ICC 1e-2", "CG/ICC 1e-3"), ("CG/GAMG 1e-2",)


def report(case: str, what: str, figure: str, target: str = "") -> None:
    print(f"{case:<34} {what:<30} {figure:<36} {target and 'target ' + target}", flush=True)


def mesh_of(file: str, family: str) -> tuple[str, pvi.Mesh]:
    """The benchmark's file if $PVI_MESHES holds it, else our family at that size."""
    found = sorted(Path(os.environ.get("PVI_MESHES", HERE)).rglob(f"{file}.typ2"))
    return file if found else family, pvi.load_mesh(
        found[0] if found else family, CIRCLE.box, fit=True
    )


def ours(problem: pvi.ObstacleProblem, D: Any, dt: str | None) -> baselines.Steps:
    for step in pvi.march(problem, D, dt=dt):
        yield step.values, step.statistics.linear_solves


def timed(make: Callable[[], baselines.Steps], count: int, skip: int) -> tuple[float, Any, float]:
    """Seconds and linear solves a step after the first `skip`, and the last solution.

    Quick runs are repeated, and the best is kept.
    """
    best, began = np.inf, perf_counter()
    while best == np.inf or perf_counter() < began + 8:
        steps = make()
        list(islice(steps, skip))
        start, solves = perf_counter(), []
        for u, linear_solves in islice(steps, count - skip):  # noqa: B007
            solves.append(linear_solves)
        best = min(best, (perf_counter() - start) / len(solves))
        steps.close()
    return best, u, float(np.mean(solves))


def compare(
    case: str, problem: pvi.ObstacleProblem, D: Any, dt: str | None, count: int,
    rivals: dict[tuple[str, ...], str], rival: Callable[[str], baselines.Steps] | None = None,
) -> float:  # fmt: skip
    """Report us against the quickest of each group. The first of several steps is not timed."""
    skip = min(1, count - 1)
    seconds, u, solves = timed(lambda: ours(problem, D, dt), count, skip)
    report(case, f"ours, {D.unknowns} unknowns", f"{1e3 * seconds:.1f} ms, {solves:.1f} solves")
    make = rival or (lambda linear: baselines.plain(problem, D, dt, linear))
    for group, target in rivals.items():
        runs = {linear: timed(lambda linear=linear: make(linear), count, skip) for linear in group}
        for linear, (_, theirs, _) in runs.items():
            assert abs(theirs - u).max() < 1e-6 * abs(u).max(), f"{case}: {linear} disagrees"
        linear, (slower, _, solves) = min(runs.items(), key=lambda run: run[1][0])
        report(
            "",
            linear,
            f"{1e3 * slower:.0f} ms, {solves:.1f} solves: {slower / seconds:.1f}×",
            target,
        )
    return seconds


def against_heat(seconds: float, D: Any, count: int) -> None:
    heat = timed(lambda: ours(replace(CIRCLE, obstacle=None), D, "h^2"), count, 1)[0]
    report("", "ours with no obstacle", f"{1e3 * heat:.1f} ms: we take {seconds / heat:.2f}×", "2")


def p1() -> None:
    D = pvi.P1(pvi.load_mesh("triangular:256", CIRCLE.box))
    rivals = {("MUMPS",): "40", ICC: "7"}
    seconds = compare(
        "P1, triangular:256, dt = h²",
        CIRCLE,
        D,
        "h^2",
        24,
        rivals,
        lambda linear: baselines.nonlinear_problem(D, 0.25 / 2048, linear),
    )
    against_heat(seconds, D, 24)


def hmm() -> None:
    for name, mesh in (mesh_of("mesh1_5", "triangular:85"), mesh_of("hexa1_4", "hexagonal:75")):
        D = pvi.HMM(mesh)
        seconds = compare(
            f"HMM, {name}, dt = h²", CIRCLE, D, "h^2", 30, {("MUMPS",): "20", ICC: "3"}
        )
        against_heat(seconds, D, 30)


def kershaw() -> None:
    name, mesh = mesh_of("mesh4_1_6", "kershaw:102")
    compare(f"HMM, {name}, dt = h²", CIRCLE, pvi.HMM(mesh), "h^2", 20, {("MUMPS",): "10", ICC: "3"})


def cold() -> None:
    ball = pvi.load_problem("ball")
    D = pvi.P1(pvi.load_mesh("triangular:724", ball.box))
    compare("P1, ball, triangular:724", ball, D, None, 1, {ICC[:1] + GAMG: "8, and 20 solves"})


def large() -> None:
    """MUMPS is left out: at these sizes it is ten times slower than CG/ICC."""
    for problem, method, mesh in (
        (CIRCLE, pvi.P1, "triangular:256"),
        (CIRCLE, pvi.HMM, "hexagonal:160"),
        (SPHERE, pvi.P1, "triangular:64"),
        (SPHERE, pvi.HMM, "cartesian:40"),
    ):
        D = method(pvi.load_mesh(mesh, problem.box))
        case = f"{D.name.upper()}, {D.mesh.dim}D {mesh}, dt = h"
        compare(case, problem, D, "h", 8, {ICC[:1] + GAMG: "5"})


def ratios(pairs: list[list[float]], unit: str, falling: bool = False) -> str:
    """The medians of two measurements, and the median of the ratio within a pair.

    The brackets hold the true median about 95 times in 100, if pairs are independent.
    """
    first, second = np.array(pairs).T
    each = np.sort(first / second if falling else second / first)
    outside = max(math.ceil(len(each) / 2 - math.sqrt(len(each))) - 1, 0)
    return (
        f"{np.median(first):.3g} to {np.median(second):.3g} {unit}: "
        f"{np.median(each):.2f}× ({each[outside]:.2f} to {each[-1 - outside]:.2f})"
    )


def turn(worker: Worker, count: int, skip: int) -> float:
    return float(np.mean(worker.steps(count)[skip:]))


def ranks() -> None:
    """Two serial runs side by side show what the machine's second core is worth at the time.

    They go just before the two ranks, since a virtual machine takes a second or two to wake a
    core fully. Its cores also change speed from second to second, so the turns are many and short.
    """
    for method, mesh in (("p1", "triangular:724"), ("hmm", "hexagonal:340")):
        workers, turns, controls = [Worker(n, method, mesh, 2) for n in (1, 2, 1, 1)], [], []
        for _ in range(45):
            alone = 1e3 * turn(workers[0], 30, 10)
            with ThreadPoolExecutor() as pool:
                slower = max(pool.map(lambda worker: 1e3 * turn(worker, 30, 10), workers[2:]))
            turns.append([alone, 1e3 * turn(workers[1], 30, 10)])
            controls.append([alone, slower / 2])
        one, two, *_ = (worker.finish() for worker in workers)
        assert abs(one["integral"] / two["integral"] - 1) < 1e-9
        case, what = f"{method.upper()}, {mesh}, dt = h²", f"2 ranks, {one['unknowns']} unknowns"
        report(case, what, ratios(turns, "ms", falling=True), "1.6")
        report("", "two serial runs side by side", ratios(controls, "ms", falling=True))
        traffic = "{sweeps} sweeps, {exchanges} exchanges, {reductions} reductions"
        report("", f"a step, with {two['ghosts']} ghosts", traffic.format(**two))


def scaling() -> None:
    for method, family, sizes, dim in (
        ("hmm", "hexagonal", (294, 930), 2),
        ("p1", "triangular", (26, 56), 3),
        ("hmm", "triangular", (26, 56), 3),
    ):
        runs, turns = [], []
        for _ in range(5):
            workers = [Worker(1, method, f"{family}:{n}", dim) for n in sizes]
            turns += [[turn(worker, 4, 1) for worker in workers] for _ in range(3)]
            runs.append([worker.finish() for worker in workers])
        setup, memory, cells = (
            [[run[key] for run in pair] for pair in runs] for key in ("setup", "memory", "cells")
        )
        case = f"{method.upper()}, {dim}D {family}"
        report(case, "set-up, {} to {} cells".format(*cells[0]), ratios(setup, "s"), "13")
        report("", "a step", ratios(turns, "s"), "13")
        report("", "peak memory", ratios(memory, "GB"), "11")


def start() -> None:
    """The first run warms the caches: Python's bytecode too, which an environment may turn off."""
    with TemporaryDirectory() as cache:
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        for command, target in (("solve tent", "2"), ("--help", "0.3")):
            best = np.inf
            for _ in range(5):
                began = perf_counter()
                subprocess.run(["pvi", *command.split()], capture_output=True, check=True, env=env)
                best = min(best, perf_counter() - began)
            report(f"pvi {command}", "", f"{best:.2f} s", target)


def put() -> None:
    try:
        import american_put
    except ImportError:
        report("American put", "QuantLib is not installed", "")
        return
    for name, (seconds, grid) in american_put.race().items():
        report("American put to 1e-4", name, f"{seconds:.3f} s, on {grid}")


def ticks() -> np.ndarray:
    """The processor time that the host has withheld so far, and all that was asked of it."""
    user, nice, system, _, _, irq, softirq, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return np.array([stolen, user + nice + system + irq + softirq + stolen])


CASES = {
    case.__name__: case for case in (p1, hmm, kershaw, cold, large, ranks, scaling, start, put)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        before = ticks()
        CASES[name]()
        stolen, asked = ticks() - before
        report("", "withheld by the host", f"{stolen / max(asked, 1):.1%}")
