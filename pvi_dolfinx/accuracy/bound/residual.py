"""R and A in (ρ, e) ≤ R |||∇e||| + A ‖e‖, for any e that vanishes on the boundary."""

from __future__ import annotations

import math
from typing import NamedTuple

from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce


class Residual(NamedTuple):
    """R, A, and about each simplex's share of R²."""

    dual: float
    drift: float
    shares: Array


def residual_of(rho: Array, tensors: Tensors, radius: float, t: float) -> Residual:
    """The bound for ρ at the points. Collective.

    Poincaré's inequality takes ρ less its mean on each simplex, and Friedrichs' takes those means.
    Sobolev's does better if they lie along a line, where the source jumps.

    Args:
        rho: ρ.
        tensors: Λ.
        radius: That of the hypercircle, which shows how large the bound is anyway.
        t: The time, or 0 for a steady problem, where A = 0.
    """
    simplices = tensors.simplices
    constant, p = tensors.sobolev
    means = rho @ simplices.rule_weights
    variations = simplices.integrals((rho - means[:, None]) ** 2)
    oscillations = tensors.poincare**2 * variations
    squares = simplices.measures * means**2
    terms = variations, oscillations, squares, simplices.measures * abs(means) ** p
    sums = reduce(simplices.mesh.comm, [term.sum() for term in terms])
    variation, oscillation, square, power = sums.tolist()

    worth = math.sqrt(t / 2)  # of a unit of A, in units of R, in a run of this length

    def split(dual: float, norm: float) -> tuple[float, float]:
        """Above some level, a part of ρ with this R and this L² norm costs less in A.

        That is so where s changes at once by a little, within a very short step.
        """
        kept = min(1.0, radius * worth * norm / dual**2) if t and dual**2 else 1.0
        return kept * dual, (1 - kept) * norm

    local, local_drift = split(math.sqrt(oscillation), math.sqrt(variation))
    dual, drift = split(tensors.friedrichs * math.sqrt(square), math.sqrt(square))
    if (by_sobolev := constant * power ** (1 / p)) < dual + worth * drift:
        dual, drift = by_sobolev, 0.0
    shares = oscillations * (local**2 / (oscillation or 1)) + squares * (dual**2 / (square or 1))
    return Residual(local + dual, local_drift + drift, shares)
