"""What SNES's callbacks share during one call of it. All is collective."""

from __future__ import annotations

import math

from pvi_dolfinx.exceptions import PviError
from pvi_dolfinx.solvers import newton
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate, Operator, kernels
from pvi_dolfinx.solvers.problem import StepProblem
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, total

_ROUNDING = 4 * math.ulp(1.0)  # of x − (x − target), relative to their size


class LinearRun:
    """The function, the test and the caller all ask about one vector, which is measured once.

    Attributes:
        problem: The problem, or one with its bounds.
        test: When to stop.
        latest: The last iterate.
        scale: The factor on the residual and the Jacobian that SNES sees.
        failure: An error that a callback met, and that ends the run.
    """

    most_steps = math.inf

    def __init__(self, problem: Complementarity, first: Iterate, test: StoppingTest) -> None:
        self.problem = problem
        self.test = test
        self.latest = first
        self.scale = self.operator.scale
        self.failure: PviError | None = None
        self._norms_seen: set[float] = set()

    @property
    def operator(self) -> Operator:
        """The Jacobian at the last iterate."""
        return (self.latest.linearised or self.problem).operator

    def at(self, x: Array) -> Iterate:
        if total(self.operator.comm, kernels().differ(len(x), x, self.latest.u) != 0):
            self.latest = self.problem.measure(x)
        return self.latest

    def residual(self, x: Array) -> Array:
        return self.at(x).residual

    def is_done(self, iterate: Iterate) -> bool:
        return self.test.excess(iterate) <= 1

    def redirect(self, x: Array, y: Array) -> Array | None:
        """Where to go from x in place of x − y, if anywhere."""
        return None

    def is_cycling(self, norm: float) -> bool:
        """Whether this norm of the residual has occurred before, to ten digits."""
        rounded = float(f"{norm:.10e}")
        seen = rounded in self._norms_seen
        self._norms_seen.add(rounded)
        return seen


class NonlinearRun(LinearRun):
    """SNES sees F and F′. Its steps are shortened or replaced by those of a `Newton`."""

    def __init__(
        self,
        problem: StepProblem,
        first: Iterate,
        test: StoppingTest,
        steps: newton.Newton,
        own_directions: bool,
    ) -> None:
        assert first.linearised is not None
        super().__init__(first.linearised, first, test)
        self._nonlinear = problem
        self._steps = steps
        self._own_directions = own_directions
        self._reach = first.size  # of the last step's ends
        if not own_directions:
            self.most_steps = newton.MAX_STEPS

    def at(self, x: Array) -> Iterate:
        if not self._is_latest(x):
            self.latest = newton.measure(self._nonlinear, x)
        return self.latest

    def residual(self, x: Array) -> Array:
        return self.latest.residual if self._is_latest(x) else self._nonlinear.residual(x)

    def is_done(self, iterate: Iterate) -> bool:
        return super().is_done(iterate) if self._own_directions else self._steps.is_done(iterate)

    def redirect(self, x: Array, y: Array) -> Array:
        iterate = self.at(x)
        try:
            result = None
            if self._own_directions:
                result = self._steps.follow(iterate, self.problem.project(x - y))
            self.latest = result or self._steps.step(iterate)
        except PviError as error:
            self.failure = error
        self._reach = max(iterate.size, self.latest.size)
        return self.latest.u

    def is_cycling(self, norm: float) -> bool:
        """A `Newton` finds its own way out."""
        return self._own_directions and super().is_cycling(norm)

    def _is_latest(self, x: Array) -> bool:
        return largest(self.operator.comm, x - self.latest.u) <= _ROUNDING * self._reach
