"""The problem of one step of the gradient scheme. All is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.methods.assembly.distributed import Summand
from pvi_dolfinx.models.gradient import domains
from pvi_dolfinx.models.gradient.border import Entries
from pvi_dolfinx.models.gradient.jumps import StepJumps
from pvi_dolfinx.models.gradient.runaway import refuse_runaway
from pvi_dolfinx.models.terms.base import Integral
from pvi_dolfinx.models.terms.kirchhoff import ShortenedChart
from pvi_dolfinx.models.terms.nonlinear_diffusion import NonlinearDiffusion, Tangent
from pvi_dolfinx.solvers.jumps import Chart, Jumps
from pvi_dolfinx.solvers.linear.complementarity import Complementarity, Operator
from pvi_dolfinx.solvers.linear.matrix import Matrix
from pvi_dolfinx.solvers.problem import Balance, Barrier, LastStep, RoughSolver
from pvi_dolfinx.stepping.model import PosedStep
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce, total

if TYPE_CHECKING:
    from pvi_dolfinx.models.gradient.model import GradientModel

_UNKNOWN_CONTRAST = 100.0  # It is enough that the predictor drops no small entries.
_ROUNDING = 1e-13  # the skewness that a symmetric matrix may be assembled with
_GUESSES = 10  # of the typical Λ; the secant method needs three for a power law
_NEAR_ENOUGH = 0.7  # the logarithm of a factor 2
_FAR = 20.0  # the logarithmic miss that stands for a Λ that is zero or cannot be evaluated
_LEVELS = [sign * 2.0**k for k in range(-4, 21) for sign in (1, -1)]  # tried with no Dirichlet data
_CALMER = 1e-6  # of the forces at u = 0, which is then on a branch that the data were not made for
_FAINT_PULL = 1e-6  # of the strongest: a source such as √u is this large at round-off from u = 0


@dataclass(frozen=True, eq=False)
class _Jacobian(Operator):
    """A Jacobian that keeps the linearised fluxes of each diffusion, for the next Newton step."""

    tangents: dict[NonlinearDiffusion, list[Tangent | None]] = field(default_factory=dict)


class GradientProblem(PosedStep):
    """F(v) = Pᵀ (A u − b + Σ nonlinear integrals(u)) for u = P v + g, between the bounds on v.

    Args:
        model: The model that poses it.
        stencil: The formula in time.
        linear: The problem of the linear terms alone, on the pattern of all terms.
        g: The Dirichlet values.
        fixed_rows: The rows of A at the fixed unknowns.
        fixed_load: The entries of b there.
    """

    def __init__(
        self,
        model: GradientModel,
        stencil: Stencil,
        linear: Complementarity,
        g: Array,
        fixed_rows: Entries,
        fixed_load: Array,
    ) -> None:
        self.stencil = stencil
        self.linear = linear
        self.g = g
        self._model = model
        self._constraints = model.constraints
        self._fixed_rows = fixed_rows
        self._fixed_load = fixed_load
        self._integrals = model.equation.nonlinear
        self._diffusions = [i for i in self._integrals if isinstance(i, NonlinearDiffusion)]
        self.layout = model.constraints.free
        self.lower, self.upper = linear.lower, linear.upper
        jumps = model.equation.jumps(stencil)
        self.jumps = StepJumps(jumps, stencil, model.constraints) if jumps else None
        self._kirchhoff = model.equation.kirchhoff
        self._last_forces: tuple[Array, ...] = ()  # the last v, and the jumps' forces there
        self._diagonal = linear.operator.matrix.diagonal
        self.has_chart = bool(self.jumps or self._kirchhoff)
        self.is_affine = not (self._integrals or self.jumps)
        self.degenerates = bool(self._diffusions)
        self.least_size = largest(self.comm, g)

    def reactions(self, u: Array) -> Array:
        result = self._linear_reactions(u)
        for integral in self._integrals:
            result += integral.residual(u, self.stencil)[self._constraints.fixed]
        if self.jumps:
            result += self.jumps.forces(*self.fractions(u))[:, self._constraints.fixed].sum(axis=0)
        return result

    def fractions(self, u: Array) -> tuple[Array, ...]:
        if not self.jumps:
            return ()
        return (self.jumps.fractions(u, self._jump_forces(self._constraints.select(u))),)

    def internal_force(self, u: Array) -> float:
        """Return the norm of this rank's forces diag F′ · u, which all but cancel in F(u)."""
        forces = self._diagonal * self._constraints.select(u)
        return math.sqrt(np.einsum("i,i", forces, forces))

    def chart(self, v: Array) -> Chart:
        jumps = Jumps.none(len(v))
        if self.jumps:
            (at, low, high), forces = self.jumps.free, self._jump_forces(v)
            jumps = Jumps(at, low - forces, high - forces)
        if not self._kirchhoff:
            return Chart(v, jumps)
        masses = partial(self._masses, v)
        return self._kirchhoff.chart(v, jumps, self.stencil.t, self._constraints, masses)

    def linearised(self, v: Array) -> Complementarity:
        return self.linear if self.is_affine else super().linearised(v)

    def balance(self, v: Array) -> Balance:
        u = self._constraints.expand(v, self.g)
        linear = self.linear.operator.matrix @ v - self.linear.b
        load = abs(linear).sum() + abs(self._linear_reactions(u)).sum()
        nonlinear = np.zeros(len(u))
        for integral in self._integrals:
            forces = integral.residual(u, self.stencil)
            nonlinear += forces
            load += abs(forces).sum()
        residual = linear + self._constraints.restrict(nonlinear)
        if self.jumps:
            forces = self.jumps.free.forces(v, residual)
            self._last_forces = v.copy(), forces
            residual += forces.sum(axis=0)
            load += abs(forces).sum()
        return Balance(residual, total(self.comm, load))

    def jacobian(self, v: Array, damping: float = 0.0, last: LastStep | None = None) -> Operator:
        if not self._integrals:
            return self.linear.operator
        u = self._constraints.expand(v, self.g)
        if self._kirchhoff and self._kirchhoff.transform:
            others = [
                i.jacobian(u, self.stencil) for i in self._integrals if i is not self._kirchhoff
            ]
            slopes, linear = self._kirchhoff.transform.slope(v), self.linear.operator
            result = self._model.potential_jacobian(slopes, linear, others, damping, self._operator)
            self._diagonal = result.matrix.diagonal
            return result
        fluxes = {}
        if last and isinstance(last.jacobian, _Jacobian):
            target = self._constraints.expand(last.target, self.g)
            fluxes = {
                i: [None if at is None else at(target) for at in each]
                for i, each in last.jacobian.tangents.items()
            }
        summands, tangents, contrast, surplus = [], {}, 1.0, np.zeros(len(u))
        for integral in self._integrals:
            if isinstance(integral, NonlinearDiffusion):
                flux = integral.damped_jacobian(u, self.stencil, damping, fluxes.get(integral))
                summands.append((1.0, flux.matrix))
                tangents[integral], contrast = flux.tangents, max(contrast, flux.contrast)
                surplus += flux.surplus
            else:
                summands.append((1.0, integral.jacobian(u, self.stencil)))
        rows = self._rows(summands, 1.0)
        if self._kirchhoff and isinstance(chart := self.chart(v), ShortenedChart):
            rows.data *= self.linear.operator.matrix.with_ghosts(chart.stretches)[rows.indices]
        J = self._operator(rows, contrast)
        surplus, diagonal = self._constraints.restrict(surplus), J.matrix.diagonal
        is_rigid = (surplus > 0) & (diagonal > surplus)
        rigidity = np.divide(diagonal, diagonal - surplus, out=np.ones(len(v)), where=is_rigid)
        return replace(J, rigidity=rigidity, tangents=tangents)

    def barrier(self, v: Array, target: Array) -> Barrier | None:
        constraints = self._constraints
        u, aim = (constraints.expand(w, self.g) for w in (v, target))
        found = domains.barrier(self._model.D, self._integrals, u, aim, self.stencil)
        if found is None:
            return None
        lower, upper = map(constraints.select, constraints.tightest(found.lower, found.upper))
        return Barrier(lower, upper, found.share)

    def check(self, v: Array) -> None:
        """Refuse a u outside the domain of a datum, and warn if the step is not convex at u."""
        if self.is_affine:  # `pose` has checked its convexity.
            return
        u = self._constraints.expand(v, self.g)
        on_bound = self._constraints.expand((v <= self.lower) | (v >= self.upper), np.ones(1, bool))
        strayed = [integral for integral in self._integrals if integral.has_strayed]
        domains.refuse_excursions(
            self._model.D, strayed, u, self.stencil, lambda e: on_bound | self._is_pulled(e, u)
        )
        for integral in self._integrals:
            integral.check(u, self.stencil)
        if not (self.stencil.dt or self.jumps or total(self.comm, on_bound.any())):
            refuse_runaway(self._model.D, self._net_sink, u, lambda: self.jacobian(v).matrix)
        self._model.convexity.check_nonlinear(self.stencil, u, lambda: self.jacobian(v).matrix)

    def first_guess(self, v: Array, solve: RoughSolver) -> Array:
        """Return a first guess that is in the domain of the data, and on the right side of poles.

        For a nonlinear diffusion it is the solution for Λ = μ I, with μ chosen to match the typical
        Λ of that solution. This finds the scale of u whatever the units, and gives it a gradient.
        """
        count, summed = reduce(self.comm, [len(self.g), self.g.sum()])
        level = self.project(np.full(len(v), summed / max(count, 1)))
        if count and (self.barrier(level, v) or self._is_outside_domains(v)):
            v = level
        elif not count and any(f.datum.singular_parts() for i in self._integrals for f in i.fields):
            v = self._calmest_level(v)
        u = self._constraints.expand(v, self.g)
        with suppress(StateError):
            for excursion in domains.excursions(self._integrals, u, self.stencil, 0.0):
                v = self.project(
                    (np.minimum if excursion.side > 0 else np.maximum)(v, excursion.edge)
                )
        if not self._diffusions:
            return v
        result = self._with_constant_diffusion(v, solve)
        barrier = self.barrier(v, result)
        return result if barrier is None else np.clip(result, barrier.lower, barrier.upper)

    def _jump_forces(self, v: Array) -> Array:
        """Return the forces of the jumps at v, which the last balance has found as a rule."""
        if total(self.comm, not (self._last_forces and np.array_equal(self._last_forces[0], v))):
            self.balance(v)
        return self._last_forces[1]

    def _masses(self, v: Array) -> Array:
        """Return the diagonal of F′ without the diffusion, if that has a potential."""
        self.jacobian(v)
        return self._model.potential_jacobian.masses

    def _calmest_level(self, v: Array) -> Array:
        """Return a constant u with far smaller forces than v has beyond a pole, or else v."""

        def load(w: Array) -> float:
            try:
                return self.balance(w).load or 0.0
            except StateError:
                return math.inf

        levels = (self.project(np.full(len(v), level)) for level in _LEVELS)
        calmest = min(levels, key=load)
        is_far_calmer = load(calmest) < _CALMER * load(v)
        return calmest if is_far_calmer and self.barrier(v, calmest) else v

    def _is_outside_domains(self, v: Array) -> bool:
        """Return whether a datum has no value at v. Its edge, as for log u, is a poor guess."""
        u = self._constraints.expand(v, self.g)
        with suppress(StateError):
            return any(domains.excursions(self._integrals, u, self.stencil, 0.0))
        return True

    def _with_constant_diffusion(self, v: Array, solve: RoughSolver) -> Array:
        """Find log μ by the secant method, within a bracket once there is one."""
        constraints = self._constraints
        K = self._diffusions[0].laplacian()
        lifted = constraints.restrict(K @ constraints.expand(np.zeros(len(v)), self.g))
        b, u = self.linear.b, constraints.expand(v, self.g)
        with suppress(StateError):
            others = [each for each in self._integrals if each not in self._diffusions]
            b = b - constraints.restrict(self._sum(others, u))
        has_linear_terms = largest(self.comm, self.linear.operator.matrix.rows.data) > 0
        operator = None
        tried: list[tuple[float, float]] = []
        log_level, best = 0.0, (math.inf, v)
        for _ in range(_GUESSES):
            level = math.exp(log_level)
            if operator is None or has_linear_terms:
                operator = self._operator(self._rows([(1.0, K)], 1 / level))
            v = solve(replace(self.linear, operator=operator, b=b / level - lifted), v)
            miss = self._miss(v, log_level)
            best = min(best, (abs(miss), v), key=lambda entry: entry[0])
            if abs(miss) < _NEAR_ENOUGH or not (has_linear_terms or largest(self.comm, b)):
                break
            tried.append((log_level, miss))
            log_level = _next_root(tried)
        return best[1]

    def _miss(self, v: Array, log_level: float) -> float:
        """Return the logarithm of the typical Λ of v over the constant Λ that gave v."""
        u = self._constraints.expand(v, self.g)
        try:
            typical = sum(each.typical(u, self.stencil) for each in self._diffusions)
        except StateError:  # As a rule u is too large, which a larger Λ repairs.
            return _FAR
        strays = any(
            domains.excursions([d for d in self._diffusions if d.has_strayed], u, self.stencil, 0.0)
        )
        if typical > 0:
            return math.log(typical) - log_level
        return _FAR if strays else -_FAR

    def _is_pulled(self, excursion: domains.Excursion, u: Array) -> Array:
        """Return the unknowns that the sources push outwards, when u is at the domain's edge."""
        D = self._model.D
        at_edge = D.layout.combine(self._net_sink(excursion.edge * D.constant_function()))
        strongest = max(largest(self.comm, at_edge), largest(self.comm, self._net_sink(u)))
        return -excursion.side * at_edge > _FAINT_PULL * strongest

    def _net_sink(self, u: Array) -> Array:
        """Return the forces of all sources and sinks, in the cells and on the boundary."""
        return self._sum([each for each in self._model.equation.integrals if each.is_local], u)

    def _sum(self, integrals: Sequence[Integral], u: Array) -> Array:
        return sum((each.residual(u, self.stencil) for each in integrals), np.zeros(len(u)))

    def _linear_reactions(self, u: Array) -> Array:
        unbalanced = self._fixed_load.copy()
        self._fixed_rows.subtract_from(unbalanced, u)
        return -unbalanced

    def _rows(self, summands: Sequence[Summand], linear_share: float) -> sp.csr_array:
        """Return the sum of some matrices and a multiple of the linear terms' matrix."""
        rows = self._model.summation()(summands)
        rows.data += linear_share * self.linear.operator.matrix.rows.data
        return rows

    def _operator(self, rows: sp.csr_array, contrast: float = 1.0) -> _Jacobian:
        linear = self.linear.operator
        matrix = Matrix(rows, linear.matrix.columns)
        self._diagonal = matrix.diagonal
        dominance = linear.steady_dominance
        if self._model.equation.storage:  # The storage term is what the rows sum to.
            trace, content = reduce(linear.comm, [abs(matrix.diagonal).sum(), rows.data.sum()])
            dominance = trace / max(content, trace / dominance) if trace else 1.0
        elif self.stencil.dt:  # The storage term is what the rows of the linear terms sum to.
            traces = [abs(m.diagonal).sum() for m in (matrix, linear.matrix)]
            trace, linear_trace = reduce(linear.comm, traces)
            if linear_trace:
                dominance = min(dominance, linear.dominance * trace / linear_trace)
        return _Jacobian(
            matrix=matrix,
            symmetric=linear.symmetric and matrix.skewness < _ROUNDING,
            dominance=max(dominance, 1.0),
            contrast=max(linear.contrast * contrast, _UNKNOWN_CONTRAST),
            eliminable=linear.eliminable,
            dim=linear.dim,
        )


def _next_root(tried: list[tuple[float, float]]) -> float:
    """Return where to try next for the root of a falling function that is known at these points."""
    x, miss = tried[-1]
    above = max((point for point in tried if point[1] > 0), default=None)
    below = min((point for point in tried if point[1] < 0), default=None)
    if above and below:
        share = above[1] / (above[1] - below[1])
        return above[0] + min(max(share, 0.05), 0.95) * (below[0] - above[0])
    slope = -2.0
    if len(tried) > 1:
        slope = min((miss - tried[-2][1]) / (x - tried[-2][0]), -1.0)
    return x + min(max(-miss / slope, -_FAR), _FAR)
