"""Terms, constraints and bounds, put together into the problem of one step. All is collective."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import PviWarning, naming
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.assembly.distributed import DistributedSum, Summand
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import load
from pvi_dolfinx.models.base import ProblemModel
from pvi_dolfinx.models.conditions.boundary import Boundaries
from pvi_dolfinx.models.conditions.dirichlet import DirichletConstraints
from pvi_dolfinx.models.gradient.border import DirichletCoupling, Entries
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.gradient.contact import DirichletContact
from pvi_dolfinx.models.gradient.convexity import Convexity
from pvi_dolfinx.models.gradient.diagnosis import Diagnosis
from pvi_dolfinx.models.gradient.domains import refuse_excursions
from pvi_dolfinx.models.gradient.equation import Equation, method_for
from pvi_dolfinx.models.gradient.events import EventRules
from pvi_dolfinx.models.gradient.jumps import fractions_at
from pvi_dolfinx.models.gradient.potential import PotentialJacobian
from pvi_dolfinx.models.gradient.problem import GradientProblem
from pvi_dolfinx.models.gradient.step import GradientStep, describe
from pvi_dolfinx.models.gradient.undershoot import Undershoot
from pvi_dolfinx.models.terms.linear import LinearIntegral, LoadIntegral
from pvi_dolfinx.models.terms.standard import UnitStorage
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field, varies
from pvi_dolfinx.problem.data.resolution import warn_if_unseen
from pvi_dolfinx.problem.data.sampling import nearest_in_domain
from pvi_dolfinx.problem.events import Change
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Operator
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.samplers import DatumSampler, Role
from pvi_dolfinx.stepping.schemes import Stencil, steady
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce
from pvi_dolfinx.support.memo import Memo

_LOOKS = np.array([0.01, 0.51, 0.99])  # shares of the run


class Assembled(NamedTuple):
    """The matrix A of all terms: Pᵀ A P for the solver, and the entries that P leaves out."""

    operator: Operator
    lifting: Entries
    fixed_rows: Entries
    floating: Array | None


class GradientModel(ProblemModel):
    """A problem on a discretisation. Each part of a step is rebuilt only when its data change.

    Args:
        problem: The problem.
        D: The discretisation.
        settings: The run's settings.
        equal_steps: Whether α is expected to stay the same. If the coefficients do too, the terms'
            matrices are freed once they are summed, since each is as large as the sum.
    """

    constraints: DirichletConstraints
    samplers: Sequence[DatumSampler]

    def __init__(
        self,
        problem: ObstacleProblem,
        D: GradientDiscretisation,
        settings: Settings,
        equal_steps: bool = False,
    ) -> None:
        self.problem = problem
        D.mesh.check_unmoved()
        self.space = self.D = D = method_for(problem, D)
        self.changes, self.box = problem.changes, D.mesh.box
        self.boundaries = Boundaries(problem, D)
        self.constraints = DirichletConstraints(D, self.boundaries)
        self.convex_set = ConvexSet(problem, D, self.boundaries, self.constraints)
        self.dirichlet_contact = DirichletContact(D, self.constraints)
        self.equation = Equation(problem, D, self.boundaries, self.convex_set, settings)
        self.convexity = Convexity(D, self.equation, self.convex_set, settings.controls_steps)
        self.is_nonlinear = bool(self.equation.nonlinear or self.equation.latent_heat)
        self.constant = D.constant_function()
        self.has_initial = "initial" in problem.fields
        self._in_time = settings.end is not None
        self._coefficients = [field for each in self.equation.matrices for field in each.fields]
        self._assembled_once = equal_steps and not varies(*self._coefficients)
        self._diagnosis = Diagnosis(D, self.constraints, self.equation)
        self.samplers = list(self._samplers())
        self._check_data(settings)
        self._patterns: Memo[tuple[DistributedSum, DirichletCoupling]] = Memo()
        self._assembled: Memo[Assembled] = Memo()

    def initial(self) -> Array:
        """Return J_D u_ini, moved within the bounds."""
        u = self.convex_set.initial(self.problem.fields.get("initial"))
        if self._in_time:
            with naming("initial"):
                self.refuse_outside_domains(u, 0.0, ~self.constraints.is_fixed)
        if self.equation.storage:
            given = np.append(u, self.constraints.values(0.0))
            ends = [-given.min(initial=np.inf), given.max(initial=-np.inf)]
            depth, top = reduce(self.D.mesh.comm, ends, MPI.MAX)
            self.equation.storage.check_range(-depth, top)
        return u

    def bounds(self, t: float) -> tuple[Array, Array]:
        return self.convex_set.bounds(t)[:2]

    def describe(self, state: State, attempt: Attempt | None = None) -> GradientStep:
        return describe(self, state, attempt)

    def after_event(self, change: Change, state: State) -> Array:
        return self._event_rules(change, state)

    def observers(self) -> list[Controller]:
        return [Undershoot(self)]

    @cached_property
    def _event_rules(self) -> EventRules:
        return EventRules(self)

    def pose(self, stencil: Stencil) -> GradientProblem:
        """Return the problem for the new level of a step."""
        self.D.mesh.check_unmoved()
        t, constraints = stencil.t, self.constraints
        key = stencil.unaveraged.stamp(self._coefficients), stencil.alpha
        operator, lifting, fixed_rows, floating = self._assembled.get(
            key, lambda: self._assemble(stencil)
        )
        b = self._load(stencil)

        def scale_of_u() -> float:
            response = constraints.restrict(b) * operator.reciprocal * operator.dominance
            levels = [level for _, level in stencil.past[:1]]
            return max(largest(operator.comm, values) for values in (response, *levels))

        g = self.convex_set.admissible_data(constraints.values(t), t, scale_of_u)
        fixed_load = b[constraints.fixed]
        lifting.subtract_from(b, g)
        linear = Complementarity(operator, constraints.restrict(b), *self.convex_set.reduced(t))
        problem = GradientProblem(self, stencil, linear, g, fixed_rows, fixed_load)
        problem.floating = floating
        return problem

    def summation(self) -> DistributedSum:
        """Return what sums matrices onto the pattern of a step, once a step has been posed."""
        return self._patterns.get(None, lambda: self._find_patterns([]))[0]

    @cached_property
    def potential_jacobian(self) -> PotentialJacobian:
        """The Jacobian in Kirchhoff's potential, if there is one, once a step has been posed."""
        assert self.equation.kirchhoff is not None
        return PotentialJacobian(self.equation.kirchhoff.unit_matrix, self.summation())

    def refuse_outside_domains(self, u: Array, t: float, chosen: Array) -> None:
        """Raise a StateError if the chosen unknowns of a given u leave the domain of a datum."""
        integrals = self.equation.nonlinear
        refuse_excursions(self.D, integrals, u, steady(t), lambda _: chosen & self.D.bounded)

    def capacities(self, t: float) -> Array:
        """Return ∫ c Π_D e_i for each unknown, of the storage that is linear in u."""
        D, storages = self.D, self.equation.reading("u_t")
        if not self.equation.storage and all(isinstance(i.term, UnitStorage) for i in storages):
            return D.weights
        return D.layout.combine(load(D, lambda x, t: self.equation.slope(x, steady(t), "u_t"), t))

    def stored(self, u: Array, fractions: Sequence[Array], stencil: Stencil) -> float:
        """Return this rank's share of the integral of the storage, with its jumps."""
        result = sum(each.stored(u, stencil) for each in self.equation.integrals)
        if jumps := self.equation.jumps(stencil):
            rows = zip(jumps, fractions_at(jumps, u, fractions), strict=True)
            result += sum((jump.size * passed).sum() for jump, passed in rows if jump.is_stored)
        return float(result)

    def gain(self, state: State, u: Array) -> float:
        if not (self.equation.storage or self.equation.latent_heat):
            return super().gain(state, u)
        before = state.values[0]
        after = np.where(self.constraints.is_fixed, before, u)
        new, old = (self.stored(v, state.fractions, steady(state.t)) for v in (after, before))
        return float(reduce(self.D.mesh.comm, new - old))

    def _load(self, stencil: Stencil) -> Array:
        """Return this rank's share of b."""
        result = np.zeros(self.D.layout.size)
        for integral in self.equation.integrals:
            if (
                isinstance(integral, LinearIntegral)
                and (share := integral.load(stencil)) is not None
            ):
                result += share
        return result

    def _samplers(self) -> Iterator[DatumSampler]:
        read = set()
        for integral in self.equation.integrals:
            points = integral.place.watched
            role: Role = "load" if integral.is_averaged else "unaveraged load"
            role = "coefficient" if integral.term.operands else role
            for field in integral.fields:
                if field not in read or not integral.place.in_cells:
                    read.add(field)
                    yield DatumSampler(field, points, role, self._typical_state(field, points))
        for field, nodes in self.constraints.data:
            yield DatumSampler(field, nodes.points(field), "dirichlet")
        for field, nodes in self.convex_set.data:
            yield DatumSampler(field, nodes.points(field), "bound")

    def _typical_state(self, field: Field, points: Points) -> PointState | None:
        """Return a state near u = 1 in which a datum can be watched, if it depends on u and t."""
        if not field.nonlinear:
            return None
        state = PointState(np.ones(len(points)), np.ones_like(points.x), strict=False)
        if not varies(field):
            return state
        state = state._replace(u=self.convex_set.clip(state.u, points, 0.0))
        return state._replace(u=nearest_in_domain(field, points, 0.0, state))

    def _check_data(self, settings: Settings) -> None:
        """Warn of what the user wrote, but the discrete problem would not show."""
        fields, mesh = self.problem.fields, self.D.mesh
        for field in dict.fromkeys(
            [*fields.values(), *(sampler.field for sampler in self.samplers)]
        ):
            field.check(mesh)
        for sampler in self.samplers if settings.time_points != Settings.time_points else ():
            if sampler.role == "unaveraged load" and sampler.field.datum.timed:
                warnings.warn(
                    f"time_points is ignored for {sampler.field.name}: that is read at the new "
                    "time, like the coefficient that it balances. Drop time_points.",
                    PviWarning,
                    stacklevel=2,
                )
        loads = [each for each in self.equation.integrals if isinstance(each, LoadIntegral)]
        sources = [field for each in loads if each.place.in_cells for field in each.fields]
        for field in sources:  # A source may be switched on later, so it is looked at throughout.
            for t in _LOOKS * (settings.end or 0.0) if field.datum.timed else [0.0]:
                warn_if_unseen(field, mesh, float(t))
        for key in ("initial", "obstacle", "upper_obstacle"):
            if key in fields:
                warn_if_unseen(fields[key], mesh, 0.0)

    def _assemble(self, stencil: Stencil) -> Assembled:
        matrices = self.equation.matrices
        summands = [(term.factor(stencil), term.matrix(stencil)) for term in matrices]
        total, border = self._patterns.get(None, lambda: self._find_patterns(summands))
        matrix = Matrix(total(summands), total.columns)
        operator = Operator(
            matrix=matrix,
            symmetric=all(term.is_symmetric for term in matrices),
            dominance=self._diagnosis.dominance(matrix, summands, stencil),
            contrast=self._diagnosis.contrast(stencil),
            eliminable=self.constraints.select(self.D.eliminable),
            dim=self.D.mesh.dim,
        )
        self._diagnosis.check(stencil)
        symmetric = [s for s, term in zip(summands, matrices, strict=True) if term.is_symmetric]
        self.convexity.check(stencil, operator, lambda: Matrix(total(symmetric), total.columns))
        floating = None
        if not stencil.dt and not any(term.is_local for term in self.equation.nonlinear):
            floating = self._diagnosis.floating(matrix, border.beside_fixed, stencil)
        if self._assembled_once:
            for term in matrices:
                term.release(stencil)
        return Assembled(operator, border.lifting(summands), border.fixed_rows(summands), floating)

    def _find_patterns(
        self, summands: Sequence[Summand]
    ) -> tuple[DistributedSum, DirichletCoupling]:
        matrices = [matrix for _, matrix in summands]
        matrices += [term.zeros() for term in self.equation.nonlinear]
        columns: Constraints = self.constraints
        halo = self.equation.transport.halo
        if halo and halo.comm.size > 1:  # Some matrices read more ghosts than the method has.
            columns = Constraints(halo, halo.extended(columns.is_fixed), self.boundaries.classes)
        total = DistributedSum(matrices, columns.places, columns.free)
        return total, DirichletCoupling(matrices, self.constraints, columns)
