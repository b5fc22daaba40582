"""The one place that says when a step is solved."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

from pvi_dolfinx.exceptions import SolveError
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest

# What solvers aim for. A steady problem starts far from its solution, and has the worst condition.
RTOL = 1e-10
STEADY_RTOL = 1e-13
_ACCEPTED_RTOL = 1e-7  # what a step must reach, whatever the solver's options say
_MARGIN = 10  # times the tolerance: what the check allows, and the gap that a solve leaves open
_BALANCE = 100  # times the relative tolerance: the share of the load that may be out of balance
EXTINCT = (
    1e-10  # of the initial size: fast diffusion ends a solution, whose digits then mean nothing
)
_NOTHING = 1e-140  # a size of u whose square is still far from underflow
_COLLAPSE = 0.1  # u that falls below this share of the last level is measured against the data
_HARMLESS_CONTRAST = 1e3  # that RTOL has digits to spare for; beyond it the tolerance tightens
_BLINDING_CONTRAST = 1e7  # beyond which even a defect at round-off level proves little


@dataclass(frozen=True, eq=False)
class StoppingTest:
    """The test defect ≤ max(rtol · min(defect of the last level, size), round-off · size).

    It is free of units. It shrinks with the step, so that no change is too slow to see, and a
    start at round-off level passes it. The defect divides each force by a diagonal entry, which
    nonlinear data can make huge. So the forces of a nonlinear problem must balance too, measured
    against its load. All methods are collective.

    Attributes:
        problem: The problem, or its linearisation.
        rtol: The relative tolerance.
        last_defect: The defect that the solution of the last level has in this problem.
        last_size: Its size.
        least_size: The size of the Dirichlet values, whose rounding errors enter b.
        initial_size: The size of the initial value.
    """

    problem: Complementarity
    rtol: float
    last_defect: float
    last_size: float
    least_size: float = 0.0
    initial_size: float = 0.0

    @classmethod
    def start(
        cls, problem: Complementarity, guess: Array, last: Array, rtol: float, least_size: float = 0
    ) -> tuple[StoppingTest, Iterate]:
        """The test for a step from the level `last`, and the guess as a first iterate."""
        first, defect, size = problem.measure_both(problem.project(guess), last)
        return cls(problem, rtol, defect, max(size, least_size), least_size), first

    def scale(self, size: float) -> float:
        """The size of an iterate, or of the data where the solution is nearly or exactly zero."""
        size = max(size, self.least_size, _NOTHING)
        if size >= _COLLAPSE * self.last_size:
            return size
        return max(size, min(self._data_size, self.last_size), 1e-16 * self.last_size)

    def tolerance(self, size: float) -> float:
        """The defect that an iterate of this size must reach."""
        operator = self.problem.operator
        scale = self.scale(size)
        rtol = self.rtol / max(1, operator.contrast / _HARMLESS_CONTRAST)
        return max(rtol * min(self.last_defect, scale), operator.round_off * scale)

    def about(self, iterate: Iterate) -> StoppingTest:
        """The test with the matrix of this iterate, if its problem is nonlinear."""
        return self if iterate.linearised is None else replace(self, problem=iterate.linearised)

    def excess(self, iterate: Iterate) -> float:
        """Return the iterate's error as a multiple of the tolerance: at most 1 for a solution."""
        by_defect = iterate.defect / self.about(iterate).tolerance(iterate.size)
        return max(by_defect, self._imbalance(iterate) / (_BALANCE * max(self.rtol, RTOL)))

    @property
    def needs_direct_solve(self) -> bool:
        """Whether an error can hide from sweeps, so that only a Newton step's result is trusted."""
        return self.problem.operator.contrast >= _BLINDING_CONTRAST

    def slack(self, iterate: Iterate) -> float:
        """The gap to a bound that a solution leaves undecided."""
        return _MARGIN * self.about(iterate).tolerance(iterate.size)

    def is_acceptable(self, iterate: Iterate, margin: float = 1.0) -> bool:
        """Return True if a stalled iteration is accurate enough to accept."""
        loose = replace(self, rtol=_ACCEPTED_RTOL).about(iterate)
        allowed = loose.tolerance(iterate.size)
        if iterate.linearised is not None:
            # The balance of forces sees the slowest change, so the last level's defect need not
            # count. Data such as 1 − exp(u) have the rounding errors of a u that is long gone.
            earlier = loose.problem.operator.round_off * self.initial_size
            allowed = max(allowed, _ACCEPTED_RTOL * loose.scale(iterate.size), earlier)
        is_balanced = self._imbalance(iterate) <= margin * _BALANCE * _ACCEPTED_RTOL
        return is_balanced and iterate.defect <= margin * allowed < math.inf

    def check(self, iterate: Iterate) -> float:
        """Return the relative error of a solver's result, or raise if that is no solution."""
        if not self.is_acceptable(iterate, _MARGIN):
            fault = f"complementarity fails by {iterate.defect:.2g}"
            fault += f", where u has size {iterate.size:.2g}"
            if self.is_acceptable(iterate._replace(imbalance=0.0), _MARGIN):
                fault = f"the forces are out of balance by {iterate.imbalance:.2g} of the load"
            raise SolveError(f"{fault}, though the solver reported convergence.")
        return max(iterate.defect / self.scale(iterate.size), self._imbalance(iterate))

    def _imbalance(self, iterate: Iterate) -> float:
        """A solution that has died out has no load to measure its forces against."""
        is_extinct = iterate.size <= EXTINCT * max(self.initial_size, self.last_size)
        return 0.0 if is_extinct else iterate.imbalance

    @cached_property
    def _data_size(self) -> float:
        operator = self.problem.operator
        return largest(operator.comm, self.problem.b * operator.reciprocal)
