"""Projected successive over-relaxation, for short steps: the obstacle costs one comparison a row.

A sweep sets, row by row,

    u_i ← clip(u_i − ω (A u − b)_i / A_ii, lower_i, upper_i).

Its *change* is the most that it moves any u_i. `Correction` does the sweeps; this file chooses ω
and their number. Constants without a derivation are empirical: they set the cost, and never the
result, which the stopping test decides.
"""

from __future__ import annotations

import math

from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate, Operator
from pvi_dolfinx.solvers.predictor.correction import PIPELINE_DEPTH, Correction
from pvi_dolfinx.solvers.predictor.cost_limit import CostLimit
from pvi_dolfinx.solvers.stopping import StoppingTest

# What a step costs. At the best ω a sweep reduces the error by about exp(−2√(2/dominance)), so
# the ten digits of a step take 10 ln 10 / (2√2) √dominance = 8.1 √dominance sweeps, or a few more.
_SWEEPS_PER_ROOT = 9

# When to give up
_BLOW_UP = 1e3  # A change this many times the first one means divergence.
_OVERRUN = 5  # A step is abandoned at this many times its expected cost.
_FAILED_PROBE = 1.3  # A trial value of ω is abandoned at this many times the expected cost.
_EXTRA_SWEEPS = 100  # These are added to the limit, so that a cheap step gets a fair attempt.
_EXTRA_SWEEPS_PER_CORRECTION = 50  # After these, the true residual is checked.

# When to end a correction
_AIM = 0.6  # Sweeps aim at this share of the tolerance, since a miss costs a new correction.
_NEAR_MISS = 0.9  # This share of the tolerance is accepted while the changes are still halving.
_SPARE_SWEEPS = 3  # This many sweeps cost less than a new correction.
_ROUNDING = 2e-6  # A row's rounding error in single precision is about 16 ε of the correction.
_CHANGE_PER_DEFECT_RANGE = (0.1, 3.0)  # so that one odd step does not mislead the next

# The search for ω, which scales its distance from 2 by a stride
_IMAGINARY_PER_SKEWNESS = 2.0  # twice the mean, since the fastest part of the flow decides
_TRANSIENT_SWEEPS = 4  # The first sweeps remove rough errors faster than the true rate.
_FEWEST_TO_LEARN_FROM = 10
_RAISING_STRIDE = 0.8
_LOWERING_STRIDE = 1.15
_SLOW_EXPONENT = 0.7  # a rate below this share of −ln(ω − 1), Young's best, means ω is too low
_TURN_BACK = -0.7  # After a failure the stride is raised to this power, so it reverses and shrinks.
_DAMPED_OMEGA = 0.7  # Strong advection of second order leaves a weak diagonal, and needs ω < 1.
_LEAST_GAIN = 0.1  # Sweeps that keep more of the defect, over their expected number, are idle.
_LARGEST_OMEGA = 1.995  # sweeps do not converge at 2


def usual_sweeps(operator: Operator) -> float:
    return _SWEEPS_PER_ROOT * math.sqrt(operator.dominance)


class ProjectedSOR:
    """Projected SOR, which starts from Young's ω and seeks a better one from step to step.

    Young's is ω = 2 / (1 + √(1 − ρ² + μ²)), where the eigenvalues of Jacobi's iteration reach
    ρ = 1 − 1/dominance along the real axis, and μ along the imaginary one under advection. The
    theory holds for orderings more regular than ours, so it only gives the start.

    Attributes:
        omega: ω for the next step.
        cost: The sweeps that it expects a step to need.
    """

    def __init__(self, operator: Operator) -> None:
        rho = 1 - 1 / operator.dominance
        mu = 0.0 if operator.symmetric else _IMAGINARY_PER_SKEWNESS * operator.matrix.skewness
        self.omega = max(2 / (1 + math.sqrt(1 - rho**2 + mu**2)), 1.0)
        self.cost = usual_sweeps(operator)
        self._best_omega = self.omega
        self._best_rate = 0.0  # −ln of a sweep's reduction of the change; 0 until it is measured
        self._stride = 1.0
        self._change_per_defect = 1.0  # the last sweep's change over the defect that it leaves

    def run(
        self,
        correction: Correction,
        problem: Complementarity,
        first: Iterate,
        test: StoppingTest,
        budget: CostLimit,
    ) -> tuple[bool, Iterate, int]:
        """Return whether it converged in time, the last iterate, and the sweeps. Collective."""
        iterate, wasted = first, 0
        changes: list[float] = []
        limit = _OVERRUN * self.cost + _EXTRA_SWEEPS
        while not (excess := test.excess(iterate)) <= 1:  # a NaN enters too
            diverged = not excess < math.inf or (changes and changes[-1] > _BLOW_UP * changes[0])
            stalled = self._is_probing and len(changes) > _FAILED_PROBE * self.cost
            # Between two bounds a divergent iteration does not blow up, but gains nothing.
            idle = len(changes) > self.cost and iterate.defect > _LEAST_GAIN * first.defect
            is_skew = not problem.operator.symmetric
            least_omega = _DAMPED_OMEGA if is_skew else 1
            if ((diverged or (idle and is_skew)) and self.omega > least_omega) or stalled:
                self._retreat()
                iterate = iterate if iterate.defect < first.defect else first
                wasted, changes = wasted + len(changes), []
                continue
            if diverged or len(changes) > limit or budget.is_spent(len(changes), excess):
                return False, first if diverged else iterate, wasted + len(changes)
            correction.begin(problem, iterate)
            most = min(self.cost, budget.rival) + _EXTRA_SWEEPS_PER_CORRECTION
            relative = self._sweep(correction, self._change_per_defect / excess, most)
            changes += [iterate.defect * change for change in relative]
            iterate = problem.measure(correction.corrected())
            if iterate.defect > 0:
                least, most = _CHANGE_PER_DEFECT_RANGE
                self._change_per_defect = min(max(_AIM * changes[-1] / iterate.defect, least), most)
        if budget.whole and len(changes) >= _FEWEST_TO_LEARN_FROM and min(changes) > 0:
            self._tune_omega(changes[_TRANSIENT_SWEEPS:])
            self.cost = (self.cost + len(changes)) / 2
        return True, iterate, wasted + len(changes)

    @property
    def _is_probing(self) -> bool:
        """Whether ω is above the best that has been tried."""
        return self._best_rate > 0 and self.omega > self._best_omega

    def _retreat(self) -> None:
        """Fall back to the best ω, or to Gauss-Seidel, or else to a damped Gauss-Seidel."""
        if self._is_probing:
            self._stride **= _TURN_BACK
        else:
            self._best_omega = 1.0 if self.omega > 1 else _DAMPED_OMEGA
            self._best_rate, self._stride = 0.0, 1.0
        self.omega = self._best_omega

    def _sweep(self, correction: Correction, wanted: float, most: float) -> list[float]:
        """Sweep until the change is as small as wanted or lost in rounding, and return the changes.

        Changes are in units of the defect that the correction began with.
        """
        changes: list[float] = []
        change = 1.0
        floor = correction.accuracy  # smaller changes say nothing of the true problem
        while len(changes) < most:
            # The floor is cautious, so a few sweeps beyond it may finish the step.
            finishing = self._sweeps_for(floor / wanted) <= _SPARE_SWEEPS
            count = self._sweeps_for(change / (wanted if finishing else floor))
            more, size = correction.sweep(min(max(count, 1), PIPELINE_DEPTH), self.omega)
            changes += more
            change = more[-1]
            # Rounding errors add up at random over the 1/(2 − ω) sweeps that each survives.
            floor = max(floor, _ROUNDING * size / math.sqrt(2 - self.omega))
            halving = finishing and len(changes) > 1 and change < changes[-2] / 2
            enough = min(floor, _NEAR_MISS * wanted / _AIM) if halving else floor
            if not max(wanted, enough) < change < _BLOW_UP * changes[0]:
                break
        return changes

    def _sweeps_for(self, reduction: float) -> int:
        """Return the sweeps that reduce the change by this factor, at first assuming e for each."""
        return math.ceil(math.log(reduction) / (self._best_rate or 1.0))

    def _tune_omega(self, changes: list[float]) -> None:
        """Keep scaling 2 − ω while that helps, and otherwise turn back with a shorter stride."""
        if self.omega < 1:  # Any more has diverged.
            return
        rate = math.log(changes[0] / changes[-1]) / (len(changes) - 1)
        if self._stride == 1:  # from the best ω upwards the error shrinks by about ω − 1 a sweep
            too_low = math.exp(-rate) > (self.omega - 1) ** _SLOW_EXPONENT
            self._stride = _RAISING_STRIDE if too_low else _LOWERING_STRIDE
        if rate > self._best_rate:
            self._best_omega = self.omega
            self._best_rate = rate
        else:
            self._stride **= _TURN_BACK
        self.omega = min(max(2 - (2 - self._best_omega) * self._stride, 1.0), _LARGEST_OMEGA)
