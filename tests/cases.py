"""Discretisations, and problems with solutions that are known by hand."""

from functools import lru_cache

import numpy as np
import pytest
from shared import METHOD_NAMES, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS

every_method = pytest.mark.parametrize("method", METHOD_NAMES)
TENSOR = np.array([[3.0, 1.0, 0.5], [1.0, 2.0, -0.3], [0.5, -0.3, 1.0]])


@lru_cache(maxsize=16)
def _mesh(source, box):
    return pvi.load_mesh(source, box)


def discretise(method, source, box=SQUARE):
    return METHODS[method](_mesh(source, tuple(map(tuple, box))))


def linear(dim):
    """A linear solution, whose gradient is 2, −3, 1/2."""
    return "1 + " + " + ".join(["2*x", "-3*y", "0.5*z"][:dim])


def patch_errors(D):
    exact, d = linear(D.mesh.dim), D.mesh.dim
    problem = pvi.ObstacleProblem(
        diffusion=TENSOR[:d, :d], dirichlet=exact, exact=exact, obstacle=exact + " - 1"
    )
    return pvi.errors(pvi.solve(problem, D))


def moving_ball(dim):
    """u = max(g, 0)²/2 with g = |x − q|² − s², for a moving centre q and a growing radius s."""
    return pvi.ObstacleProblem(
        obstacle=0,
        source=f"where(g > 0, g*gt - 4*r2 - {2 * dim}*g, -4*s^2)",
        initial="u",
        dirichlet="u",
        exact="u",
        final_time=0.25,
        define={
            "u": "max(g, 0)^2 / 2",
            "g": "r2 - s^2",
            "gt": "-2*(x - t) - 2*s",
            "r2": "(x - t)^2 + y^2 + z^2",
            "s": "0.3 + t",
        },
    )


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
