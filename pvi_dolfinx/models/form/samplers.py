"""The data of a form, as the controllers watch them in time. All is collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pvi_dolfinx.models.form import expressions
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.problem.formulas.timeline import Timeline, of_formula
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.samplers import Role, TimeSampler
from pvi_dolfinx.support.arrays import Array

if TYPE_CHECKING:
    from pvi_dolfinx.models.form.model import FormModel

_MOST_POINTS = 20_000  # on a rank, at which a formula is watched


class FormulaSampler(TimeSampler):
    """A part of the form or of a bound that is a formula in t, whose jumps are known beforehand."""

    is_timed = is_formula = True

    def __init__(self, name: str, role: Role, comm: MPI.Comm, formula: Node, x: Array) -> None:
        self.name, self.role, self.comm = name, role, comm
        self._formula = formula
        self._x = x[:1] if formula.variables == {"t"} else x[:: 1 + len(x) // _MOST_POINTS]

    def timeline(self, end: float, box: Array) -> Timeline:
        return of_formula(self._formula, end, box)

    def _read(self, times: Sequence[float], which: slice) -> Array:
        values = [expressions.evaluated(self._formula, self._x[which], t=t) for t in times]
        return np.array(values, dtype=np.float64)


class ArraySampler(TimeSampler):
    """Values that the user sets: between the steps, or in the problem's `update`."""

    is_mutable = True

    def __init__(self, model: FormModel, readers: Sequence[Callable[[], Array]]) -> None:
        self.name, self.role, self.comm = "update", "coefficient", model.space.comm
        self.is_timed = model.problem.update is not None
        self._set_time, self._readers = model.set_time, readers

    def _read(self, times: Sequence[float], which: slice) -> Array:
        series = []
        for t in times:
            self._set_time(t)
            series.append(np.concatenate([read() for read in self._readers])[which])
        return np.array(series, dtype=np.float64)


def samplers_of(model: FormModel) -> Iterator[TimeSampler]:
    """Yield a sampler for each formula in t, each Function and Constant, and the `bcs`."""
    problem, space, bounds = model.problem, model.space, model.admissible.data
    for formula in expressions.timed_formulas(expressions.integrands(problem.F), problem.t):
        yield FormulaSampler("F", "coefficient", space.comm, formula, space.x)
    for bound in bounds:
        for formula in expressions.timed_formulas(bound.expressions, problem.t) + bound.formulas:
            if "t" in formula.variables:
                yield FormulaSampler(bound.name, "bound", space.comm, formula, space.x)
    inputs = dict.fromkeys(model.assembler.inputs + [each for b in bounds for each in b.inputs])
    readers: list[Callable[[], Array]] = [model.admissible.given_values]
    readers += [partial(expressions.values_of, each) for each in inputs if each is not problem.t]
    if problem.update:  # It may be costly, so it is called once for all of them.
        yield ArraySampler(model, readers)
    else:
        yield from (ArraySampler(model, [reader]) for reader in readers)
