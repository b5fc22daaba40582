"""A solver that keeps its set-up from one solve to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.runs.driver import Driver, Problem, space_of
from pvi_dolfinx.runs.settings import only_of_march, resolve
from pvi_dolfinx.runs.solve import Solution, resumed, run_with
from pvi_dolfinx.stepping.state import State


class Solver:
    """Solves one problem again and again, as its Functions and Constants change. Collective.

    It keeps all that does not depend on their values: the boundary conditions, the sparsity
    pattern, the matrices of the terms that have not changed, and the PETSc objects. Each solve of
    a problem in time starts from the initial value. A steady problem with no `initial` value
    starts from its last solution. A `FormProblem` always starts from what its u holds.

    Args:
        problem: The problem.
        method: The discretisation, such as `HMM(mesh)`. A `FormProblem` takes none.
        **settings: The options of `solve`, such as `steps` and `probes`, except `callback`.
    """

    def __init__(
        self, problem: Problem, method: GradientDiscretisation | None = None, **settings: Any
    ) -> None:
        self._problem = problem
        self._method = space_of(problem, method)
        self._settings = resolve(problem, **only_of_march(settings))
        self._last: State | None = None
        self._driver: Driver | None = None
        self._is_closed = False
        if not (self._settings.adapt or self._settings.resume):
            self._driver = Driver(problem, self._method, self._settings)

    def solve(self, callback: Callable[[Step], object] | None = None) -> Solution:
        """Return the solution for the present values of the problem's Functions and Constants.

        Args:
            callback: Called with each step.
        """
        if self._is_closed:
            raise InputError("this Solver has been closed. Make a new one.")
        settings = self._settings
        start, past = resumed(settings, self._method)
        driver = self._driver or Driver(self._problem, self._method, settings, start)
        try:
            solution = run_with(driver, start, past, callback, guess=self._last)
        finally:
            if driver is not self._driver:  # Its mesh is that of this run alone.
                driver.close()
        if self._driver and settings.end is None and not driver.model.has_initial:
            self._last = replace(solution.state, memory={})
        return solution

    def close(self) -> None:
        """Free the PETSc objects now, and not only when the solver is collected."""
        if self._driver and not self._is_closed:
            self._driver.close()
        self._is_closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
