"""What is known of the error of a step, and of a run so far. Nothing here communicates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from pvi_dolfinx.support.arrays import Array

_SAME = 1e-9  # two marks are of one function if they differ by less: another partition gives 1e-13


class ErrorSums(NamedTuple):
    """Squared energy norms, over space, or over space and time.

    The exact gradient lies in a ball about m = (∇s − Λ⁻¹σ)/2: Prager and Synge's hypercircle.
    An indicator with no guarantee takes ∇_D u for m, and has no ball.

    Attributes:
        distance: |||∇_D u − m|||².
        centre: |||m|||².
        radius: r² = |||∇s − m|||².
        residual: R², a bound on the dual norm of f + μ − ∂ₜs − div σ.
        gap: γ = ∫ μ (s − ψ), plus half the squared L² error of s at the start.
        drift: A, the integral over time of the L² norm of what R leaves out. It is not squared.
        norm: |||∇_D u|||².
    """

    distance: float = 0.0
    centre: float = 0.0
    radius: float = 0.0
    residual: float = 0.0
    gap: float = 0.0
    drift: float = 0.0
    norm: float = 0.0

    def plus(self, rates: ErrorSums, duration: float) -> ErrorSums:
        return ErrorSums(*(float(a + duration * b) for a, b in zip(self, rates, strict=True)))

    @property
    def reach(self) -> float:
        """The most that z = |||∇u − m||| can be.

        At all times ½ ‖e‖² + z² ≤ r² + γ + R (z + r) + A E, where E is the greatest ‖e‖.
        """
        half = math.sqrt(self.residual) / 2
        square = (math.sqrt(self.radius) + half) ** 2 + self.gap
        greatest = self.drift + math.sqrt(self.drift**2 + 2 * square)
        return half + math.sqrt(square + self.drift * greatest)

    @property
    def absolute(self) -> float:
        """The bound on |||∇u − ∇_D u|||."""
        return math.sqrt(self.distance) + self.reach

    @property
    def relative(self) -> float:
        """The most that |||∇u − ∇_D u||| / |||∇u||| can be; infinite if ∇u may be zero.

        The ratio is k on a sphere of Apollonius. The one that touches the ball of radius z has
        k⁴ (M − z²)² − 2 b k² + (D − z²)² = 0, where M is `centre` and D is `distance`.
        """
        if not self.reach < math.sqrt(self.centre):
            return math.inf if self.absolute else 0.0
        z2, distance = self.reach**2 / self.centre, self.distance / self.centre  # so M = 1
        along = (distance + 1 - self.norm / self.centre) / 2  # (m − ∇_D u)·m
        b = (1 + z2) * (distance + z2) - 4 * z2 * along
        root = math.sqrt(max(b**2 - ((1 - z2) * (distance - z2)) ** 2, 0.0))
        return math.sqrt(max(b + root, 0.0)) / (1 - z2)


@dataclass(frozen=True, eq=False, kw_only=True)
class StepEstimate:
    """Squared energy norms, as rates: they are not multiplied by the length of the step.

    The sums of `cells` and `contact` over all ranks, plus `time`, are within a factor of about
    2 of `rates.absolute` squared. To meet a tolerance on that under a curved obstacle,
    mark by `cells + contact`.

    Attributes:
        cells: The indicator in space of each of this rank's cells. It is 0 in full contact.
        contact: What is left in full contact, and 0 elsewhere: the error with which the method
            represents the obstacle itself. Under a flat obstacle it is next to nothing.
        time: The indicator in time, over all ranks; 0 for a steady problem.
        rates: What the step adds to the run's sums, for each unit of time.
        reason: Why the estimate is no guaranteed bound; empty if it is one.
        marks: ‖s‖² at the two ends of the step, by which a guaranteed bound tells that s jumps.
        coarseness: The size of each cell over the greatest that lets a front in it move; else 0.
    """

    cells: Array
    contact: Array
    time: float
    rates: ErrorSums
    reason: str = ""
    marks: tuple[float, float] = (0.0, 0.0)
    coarseness: Array | float = 0.0

    @property
    def norm(self) -> float:
        """|||∇_D u|||², over all ranks."""
        return self.rates.norm

    @property
    def guaranteed(self) -> bool:
        return not self.reason


class RunEstimate(NamedTuple):
    """The estimate from the start of a run up to some level.

    Attributes:
        sums: Those over the time so far.
        reason: The first reason why it is no guaranteed bound; empty if it is one.
        mark: ‖s‖² at that level, if a step has led to it.
    """

    sums: ErrorSums = ErrorSums()
    reason: str = ""
    mark: float | None = None

    def after(self, step: StepEstimate, dt: float) -> RunEstimate:
        """With one more step. That of a steady problem, with dt = 0, stands alone."""
        if not dt:
            return RunEstimate(step.rates, step.reason)
        reason = self.reason or step.reason
        first, last = step.marks
        if self.mark is not None and not math.isclose(first, self.mark, rel_tol=_SAME):
            reason = reason or "u, its bounds or the mesh changed between two steps"
        return RunEstimate(self.sums.plus(step.rates, dt), reason, last)
