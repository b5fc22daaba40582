"""Ground that freezes from one side, against the same steps with no phase change."""

from dataclasses import replace
from time import process_time

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc
from timing import report

import pvi_dolfinx as pvi

SIDES = (125, 250, 500)  # cells: the last mesh has 251,001 unknowns
STEPS = 20  # on the finest mesh; the ratio of step to cell is the same on the others
MOST_RATIO = 5
_FROZEN, _THAWED = (2.2, 1.9e6), (1.4, 2.9e6)  # the conductivity and the capacity

GROUND = pvi.ObstacleProblem(
    diffusion=f"where(u < 0, {_FROZEN[0]}, {_THAWED[0]})",
    capacity=f"where(u < 0, {_FROZEN[1]}, {_THAWED[1]})",
    latent_heat=1e8,
    initial=5,
    boundary=[pvi.Boundary("left", dirichlet=-10), pvi.Boundary("x > 0", flux=0)],
    final_time=3 * 86400,
    box=[[0, 0], [6, 6]],
)
UNIFORM = replace(GROUND, diffusion=_FROZEN[0], capacity=_FROZEN[1])


def neumann_front(thawed: tuple[float, float]) -> float:
    """Return the depth of the front at the final time, from Neumann's solution."""
    times = [k / c * GROUND.final_time for k, c in (_FROZEN, thawed)]

    def excess(depth: float) -> float:
        a, b = (depth / (2 * np.sqrt(time)) for time in times)
        drawn = 10 * _FROZEN[0] * np.exp(-(a**2)) / (erf(a) * np.sqrt(np.pi * times[0]))
        brought = 5 * thawed[0] * np.exp(-(b**2)) / (erfc(b) * np.sqrt(np.pi * times[1]))
        return drawn - brought - GROUND.latent_heat * depth / (2 * GROUND.final_time)

    return brentq(excess, 1e-3, 1)


def timed(problem: pvi.ObstacleProblem, side: int) -> tuple[float, pvi.Solution]:
    D = pvi.P1(pvi.load_mesh(f"triangular:{side}", problem.box))
    began = process_time()
    solution = pvi.solve(problem, D, steps=STEPS * side // SIDES[-1])
    assert solution.history["imbalance"].max() < 1e-6, "the heat does not balance"
    return process_time() - began, solution


def freezing() -> None:
    timed(GROUND, SIDES[0] // 5)  # compiles the kernels
    for name, problem, thawed in (("one material", UNIFORM, _FROZEN), ("ground", GROUND, _THAWED)):
        newton_steps = []
        for side in SIDES:
            seconds, solution = timed(problem, side)
            error = (6 - solution.liquid_measure / 6) / neumann_front(thawed) - 1
            assert abs(error) < 0.01 * SIDES[-1] / side, f"{name}: the front is off by {error:.1%}"
            steps, solves = (
                solution.history[key][1:].mean() for key in ("newton_iterations", "linear_solves")
            )
            newton_steps.append(steps)
            figure = f"{seconds:.1f} s; {steps:.1f} Newton steps and {solves:.1f} solves a step"
            report(name, f"{solution.method.unknowns} unknowns", f"{figure}; front {error:+.1%}")
        assert newton_steps[-1] <= newton_steps[0] + 0.5, f"{name}: Newton's steps grow"
        plain = timed(replace(problem, latent_heat=None), SIDES[-1])[0]
        verdict = "" if seconds <= MOST_RATIO * plain else f", over the target of {MOST_RATIO}"
        report(
            "", "the same with no latent heat", f"{plain:.1f} s: {seconds / plain:.2f}×{verdict}"
        )
        if problem is UNIFORM:
            linear = plain
    report("", "the linear steps of one material", f"{linear:.1f} s: {seconds / linear:.2f}×")
