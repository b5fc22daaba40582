"""What the error bound costs beside the solve, and how far above the true error it is."""

from time import process_time

import numpy as np
from timing import report

import pvi_dolfinx as pvi
from pvi_dolfinx.methods.forms import applied, gradient_values
from pvi_dolfinx.support.arrays import Array, dot

BALL = pvi.load_problem("ball")
CIRCLE = pvi.load_problem("oscillating-circle")
LOWEST = (pvi.P1, pvi.LumpedP1, pvi.CrouzeixRaviart, pvi.HMM)
FAMILIES = ("triangular", "cartesian", "hexagonal", "voronoi", "kershaw")


def radial(d: int, anisotropy: float = 1) -> pvi.ObstacleProblem:
    """u = (r² − 0.49)₊², for a Λ that is 1 along an oblique axis and less across it."""
    axis = np.array([0.8, 0.6] if d == 2 else [2 / 7, 3 / 7, 6 / 7])
    tensor = np.eye(d) / anisotropy + (1 - 1 / anisotropy) * np.outer(axis, axis)
    form = "+".join(f"({tensor[i, j]})*{'xyz'[i]}*{'xyz'[j]}" for i, j in np.ndindex(d, d))
    return pvi.ObstacleProblem(
        box=[[-1] * d, [1] * d],
        define={"g": "+".join(f"{x}^2" for x in "xyz"[:d]) + "-0.49", "shape": "max(g, 0)^2"},
        diffusion=tensor.tolist() if anisotropy > 1 else 1,
        source=f"-8*({form}) + where(g > 0, -4*g*{np.trace(tensor)}, g)",
        obstacle=0,
        dirichlet="shape",
        exact="shape",
    )


SHELL = radial(3)
RUNS = [
    (BALL, pvi.P1, "triangular:256"),
    (BALL, pvi.LumpedP1, "triangular:256"),
    (BALL, pvi.CrouzeixRaviart, "triangular:256"),
    (BALL, pvi.HMM, "triangular:128"),
    (BALL, pvi.HMM, "hexagonal:128"),
    (BALL, pvi.HMM, "voronoi:128"),
    (BALL, pvi.HMM, "kershaw:128"),
    (BALL, pvi.P1, "hexagonal:128"),
    (BALL, pvi.P1, "cartesian:256"),
    (BALL, pvi.P2, "triangular:128"),
    (BALL, pvi.HHO, "hexagonal:64"),
    (SHELL, pvi.P1, "triangular:32"),
    (SHELL, pvi.CrouzeixRaviart, "triangular:24"),
    (SHELL, pvi.HMM, "cartesian:24"),
    (SHELL, pvi.P1, "cartesian:24"),
    (SHELL, pvi.HMM, "kershaw:16"),
    (SHELL, pvi.HMM, "voronoi:10"),
]
_REPEATS = 3  # of each pair of runs, in turn; the quickest of each kind counts


def estimate() -> None:
    """The solve includes making the method and assembling, but not making the mesh."""
    for problem, method, name in RUNS:
        mesh = pvi.load_mesh(name, problem.box)
        seconds: dict[bool, list[float]] = {False: [], True: []}
        for wanted in [False, True] * _REPEATS:
            began = process_time()
            solution = pvi.solve(problem, method(mesh), estimate=wanted)
            seconds[wanted].append(process_time() - began)
        plain, estimated = min(seconds[False]), min(seconds[True])
        ratio = solution.estimate / pvi.errors(solution)["h1"]
        assert ratio >= 1 or solution.estimate_caveat, f"{method.name} on {name}: no bound"
        report(
            f"{method.name}, {mesh.dim}D {name}",
            f"{solution.method.unknowns} unknowns, solved in {plain:.2f} s",
            f"the estimate takes {estimated / plain - 1:.1f}× that, and is {ratio:.2f}× the error",
        )


def squares(step: pvi.Step, t: float) -> Array:
    """|||∇_D u − ∇u(t)|||² and |||∇u(t)|||², by a rule of degree 6."""
    D, fields, result = step.method, step.problem.fields, np.zeros(2)
    slope = fields["exact"].gradient(D.mesh.dim)
    for points, w in D.quadrature(6, function=False):
        exact, tensors = slope(points, t), fields["diffusion"](points, t)
        error = gradient_values(D, step.values, points, w.shape[1]) - exact
        result += [w.ravel() @ dot(applied(tensors, v), v) for v in (error, exact)]
    return result


def effectivity(problem: pvi.ObstacleProblem, D: pvi.GradientDiscretisation, **pace: int) -> float:
    """`step.estimate` over the true relative error, with two Gauss points in each step."""
    sums = np.zeros(2)
    for step in pvi.march(problem, D, estimate=True, **pace):
        for share in (0.5 - 12**-0.5, 0.5 + 12**-0.5) if step.dt else (0.0,):
            sums += (step.dt or 1) * squares(step, step.t - share * step.dt)
    ratio = step.estimate / np.sqrt(sums[0] / sums[1])
    assert ratio >= 1 and not step.estimate_caveat
    return ratio


def sharpness() -> None:
    """The least and the greatest effectivity of the four methods, on each family."""
    for title, problem, size, pace in (
        ("radial", radial(2), 32, {}),
        ("ball", BALL, 32, {}),
        ("radial, anisotropy 100", radial(2, 100), 32, {}),
        ("radial, anisotropy 1000", radial(2, 1000), 32, {}),
        ("radial in 3D", SHELL, 8, {}),
        ("radial in 3D, anisotropy 10", radial(3, 10), 8, {}),
        ("oscillating circle, 40 steps", CIRCLE, 16, {"steps": 40}),
    ):
        for family in FAMILIES:
            mesh = pvi.load_mesh(f"{family}:{size}", problem.box)
            ratios = [effectivity(problem, method(mesh), **pace) for method in LOWEST]
            report(title, f"{family}:{size}", f"{min(ratios):.2f} to {max(ratios):.2f}")
