"""The default scheme of advection beside the upwind one, whose matrix is compact."""

from functools import partial
from pathlib import Path

import numpy as np
from timing import report, seconds_of

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

BLOB = "exp(-((x - 0.5*cos(t))^2 + (y - 0.5*sin(t))^2)/0.02)"
TURNING = pvi.ObstacleProblem(
    box=[[-1, -1], [1, 1]], diffusion=1e-8, velocity=["-y", "x"], initial=BLOB, exact=BLOB,
    final_time=1, defaults={"steps": 100, "time_scheme": "bdf2"},
)  # fmt: skip
ASIAN_PRICE = 6.372  # by semi-Lagrangian finite differences, extrapolated


def transport() -> None:
    asian = pvi.load_problem(Path(__file__).parents[1] / "demos/asian.toml")

    def blob_error(solution: pvi.Solution) -> float:
        return pvi.errors(solution)["l2_centres"]

    def price_error(solution: pvi.Solution) -> float:
        return float(abs(np.ravel(pvi.probe(solution, [100, 100]))[0] / ASIAN_PRICE - 1))

    for name, problem, error, limit, method, family in (
        ("a turning blob", TURNING, blob_error, 0.01, "p1", "triangular:200"),
        ("a turning blob", TURNING, blob_error, 0.02, "hmm", "cartesian:120"),
        ("the Asian call", asian, price_error, 0.01, "p1", "cartesian:120"),
    ):
        mesh = pvi.load_mesh(family, problem.box, grading=problem.defaults.get("grading"))
        D, errors = METHODS[method](mesh), {}

        def run(scheme: str, problem=problem, D=D, error=error, errors=errors) -> None:  # noqa: ANN001
            errors[scheme] = error(pvi.solve(problem, D, advection=scheme))

        upwind, default = seconds_of(partial(run, "upwind"), partial(run, "auto"), turns=1)
        assert errors["auto"] < limit, f"{name}: the error is {errors['auto']:.2g}"
        report(
            f"{name}, {method.upper()}, {family}",
            f"upwind: {upwind:.2f} s, error {errors['upwind']:.2g}",
            f"default {default / upwind:.1f}×, error {errors['auto']:.2g}",
        )
