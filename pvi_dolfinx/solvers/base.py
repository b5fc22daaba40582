"""What the time loop asks of a solver."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Iterate
from pvi_dolfinx.solvers.problem import StepProblem
from pvi_dolfinx.solvers.stopping import StoppingTest
from pvi_dolfinx.support.arrays import Array


class Work(NamedTuple):
    """What a solve took: linear systems, Newton steps of SNES, and sweeps or Krylov iterations."""

    linear_solves: int = 0
    newton_iterations: int = 0
    inner_iterations: int = 0

    def plus(self, other: Work) -> Work:
        return Work(*(a + b for a, b in zip(self, other, strict=True)))


class LinearStepSolver(Protocol):
    """A solver may keep what makes later solves quicker, but nothing that their results rest on."""

    def solve_linear(
        self, problem: Complementarity, first: Iterate, test: StoppingTest, sides: Array
    ) -> tuple[Iterate, Work]:
        """An iterate that meets the test, or else a SolveError. Collective.

        Args:
            problem: The problem.
            first: The first iterate, within the bounds.
            test: When to stop.
            sides: The contact sets of the last level: 1 on the lower bound, −1 on the upper.
        """


class StepSolver(LinearStepSolver, Protocol):
    @property
    def linear_solver(self) -> LinearStepSolver:
        """The solver for the linear problems within a nonlinear one."""

    def solve_nonlinear(
        self, problem: StepProblem, first: Iterate, test: StoppingTest
    ) -> tuple[Iterate, Work]:
        """The same for a nonlinear problem, from an iterate that `newton.measure` has made."""

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
