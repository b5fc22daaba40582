"""The guaranteed bound, for diffusion above an obstacle. All calls are collective.

Take s ≥ ψ in H¹ with the Dirichlet values, σ in H(div) and μ ≥ 0, and let e = u − s and
ρ = f + μ − ∂ₜs − div σ. The variational inequality, tested with s, gives

    ½ d/dt ‖e‖² + (Λ∇u + σ, ∇e) ≤ (ρ, e) + (μ, s − ψ).

With m = (∇s − Λ⁻¹σ)/2, the second term is |||∇u − m|||² − |||∇s − m|||². `residual_of` bounds
(ρ, e), and `ErrorSums` does the rest. Nothing rests on how s, σ and μ were found, so a poor choice
makes the bound large but not wrong.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.accuracy.bound.balances import Balances
from pvi_dolfinx.accuracy.bound.flux import Equilibration, Flux
from pvi_dolfinx.accuracy.bound.networks import absorbed
from pvi_dolfinx.accuracy.bound.potential import Potential, Potentials, weighted_sum
from pvi_dolfinx.accuracy.bound.roughness import (
    dirichlet_misses,
    fine_integrals,
    jumps_within_cells,
    jumps_within_step,
    rough_cells,
    twist_misses,
)
from pvi_dolfinx.accuracy.samples import Samples
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.data.field import stamp
from pvi_dolfinx.stepping.estimates import ErrorSums, StepEstimate
from pvi_dolfinx.stepping.schemes import Stencil, implicit_euler
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import reduce, total
from pvi_dolfinx.support.memo import Memo

_TIME_POINTS = 3  # Gauss's rule with this many points integrates the squares of quadratics.


class LevelFields(NamedTuple):
    """The solution at one time level: u, ∇_D u, its potential, and the cells in full contact."""

    u: Array
    gradient: Array
    potential: Potential
    touching: Array


class Instant(NamedTuple):
    """f − ∂ₜs, ∇s and s − ψ at the points, at one time."""

    t: float
    load: Array
    slope: Array
    gap: Array


class Bound:
    """Bounds the error of each step of a model. ∇_D u and σ are constant within a step."""

    def __init__(self, model: GradientModel, samples: Samples, potentials: Potentials) -> None:
        self._model = model
        self._samples = samples
        self._potentials = potentials
        self._equation = model.equation
        self._balances = Balances(model, samples)
        self._equilibration = Equilibration(model.D, samples.simplices, self._balances)
        dirichlet = [field for field, _ in model.constraints.data]
        self._shaping_s = [*dirichlet, *model.convex_set.fields, self._equation.diffusion]
        moving = [field for field in (*dirichlet, *model.convex_set.fields) if field.datum.timed]
        self._moving = [sampler for sampler in model.samplers if sampler.field in moving]
        self._misses: Memo[Array] = Memo()
        self._rough: Memo[bool] = Memo()
        self._last: tuple[Hashable, LevelFields] | None = None

    def __call__(self, start: State, end: State, stencil: Stencil, cuts: Array) -> StepEstimate:
        """Return the estimate for a step, in which loads jump at the `cuts`."""
        simplices, tensors = self._samples.simplices, self._samples.diffusion(stencil.t)
        first = self._level(start, start.t).potential if stencil.dt else None
        level = self._level(end, stencil.t)
        last = level.potential

        residuals, loads = self._balances(level.u, stencil)
        load, shift = self._source(stencil, loads)
        to_carry = simplices.integrals(load)
        if first:
            change = (last.s.values - first.s.values) / stencil.dt
            load = load - change
            to_carry -= simplices.measures * self._routed(change, level, tensors)
        flux = self._equilibration(
            tensors, level.gradient, residuals, to_carry, end.sides > 0, level.touching
        )

        at_end = Instant(stencil.t, load, last.s.gradient, last.gap)
        rates, indicators = self._integrals(level, flux, at_end)
        time = 0.0
        if first:
            rule = implicit_euler(start, stencil.dt, stencil.t, _TIME_POINTS, cuts)
            instants = self._instants(first, last, start.t, rule, shift)
            rates, time = self._in_time(level, flux, rule.weights, instants, rates)

        nodes_above = ~last.resting[self._samples.space.unknowns].all(axis=1)
        in_full_contact = level.touching & (simplices.sum_by_cell(nodes_above) == 0)
        indicators = simplices.sum_by_cell(indicators)
        sums = [simplices.integrals(each.s.values**2).sum() for each in (first or last, last)]
        first_mark, last_mark = reduce(simplices.mesh.comm, sums).tolist()
        return StepEstimate(
            cells=indicators * ~in_full_contact,
            contact=indicators * in_full_contact,
            time=time,
            rates=rates,
            reason=self._reason(start, end, stencil),
            marks=(first_mark, last_mark),
        )

    def initial_error(self, start: State) -> float:
        """Return ‖u(0) − s(0)‖². As in the scheme, u(0) is first raised to the obstacle."""
        simplices = self._samples.simplices
        s, floor = self._level(start, start.t).potential
        initial = self._model.problem.fields.get("initial")
        exact = self._samples.read(initial, start.t) if initial else np.zeros(1)
        if floor:
            exact = np.maximum(exact, floor.values)
        return total(simplices.mesh.comm, simplices.integrals((exact - s.values) ** 2).sum())

    def _reason(self, start: State, end: State, stencil: Stencil) -> str:
        """Return why the sampled data may differ from the true data, or "" if they do not."""
        field, t = self._equation.diffusion, stencil.t
        tensors = self._samples.diffusion(t)
        if self._rough.get(field.stamp(t), lambda: jumps_within_cells(field, tensors, t)):
            return "the diffusion jumps inside cells, or the mesh does not resolve it"
        for sampler in self._moving if stencil.dt else ():
            if jumps_within_step(sampler, start.t, t, end.values[0]):
                return f"{sampler.field.name} jumps in time, or the steps do not resolve it"
        return ""

    def _routed(self, rates: Array, level: LevelFields, tensors: Tensors) -> Array:
        """Return the part of ∂ₜs in each simplex that σ must carry.

        If s jumps within a very short step, its variation within a cell would call for a flux far
        greater than Λ∇u. Most of that variation is then left in the residual.
        """
        simplices = self._samples.simplices
        means = rates @ simplices.rule_weights
        of_cells = simplices.sum_by_cell(simplices.measures * means)
        uneven = means - (of_cells / simplices.mesh.polytopes.measures)[simplices.cells]
        needed = total(simplices.mesh.comm, simplices.measures @ (tensors.poincare * uneven) ** 2)
        norm = total(simplices.mesh.comm, tensors.energies(level.gradient).sum())
        return means - uneven * (1 - math.sqrt(norm / needed) if needed > norm else 0.0)

    def _level(self, state: State, t: float) -> LevelFields:
        """Return a time level's fields from the state alone, so a resumed run has the same s."""
        u, key = state.values[0], stamp(self._shaping_s, t)
        if self._last is None or self._last[0] != key or self._last[1].u is not u:
            on_obstacle = u <= self._model.convex_set.bounds(t).lower + state.slack
            touching = self._balances.in_all(on_obstacle | ~self._model.D.bounded)
            gradient = self._samples.gradient(u)
            potential = self._potentials.at_level(u, t, gradient, touching)
            self._last = key, LevelFields(u, gradient, potential, touching)
        return self._last[1]

    def _source(self, stencil: Stencil, loads: Array) -> tuple[Array, Array]:
        """Return the mean of f over the step, and the constant by which each cell's was shifted.

        The shift gives f the scheme's own integral over each cell, `loads`, unless f is rough
        there.
        """
        simplices, field = self._samples.simplices, self._equation.source
        source = simplices.by_simplex(field.mean(simplices.points, stencil.times, stencil.weights))
        rough = rough_cells(simplices, field, stencil, source)
        loads = np.where(rough, fine_integrals(simplices, field, stencil, rough), loads)
        missed = loads - simplices.sum_by_cell(simplices.integrals(source))
        shift = (missed / simplices.mesh.polytopes.measures)[simplices.cells, None]
        return source + shift, shift

    def _instants(
        self, first: Potential, last: Potential, start: float, rule: Stencil, shift: Array
    ) -> Iterator[Instant]:
        """Yield the fields at each time of the rule, as s moves from `first` to `last`."""
        source, dt = self._equation.source, rule.dt
        shares = (rule.times - start) / dt
        sources = [self._samples.read(source, t) + shift for t in rule.times.tolist()]
        change = None
        if source.datum.timed:  # Fit a line to f in time; 1/12 is the mean of (τ − ½)²
            change = weighted_sum(12 * rule.weights * (shares - 0.5), sources).mean(axis=1)
        middle = self._potentials.between(first, last, (start, start + dt / 2, rule.t), change)

        controls = first, middle, last
        gaps = [control.gap for control in controls]
        for t, tau, f in zip(rule.times.tolist(), shares, sources, strict=True):
            bernstein = (1 - tau) ** 2, 2 * tau * (1 - tau), tau**2
            derivatives = 2 * (tau - 1) / dt, (2 - 4 * tau) / dt, 2 * tau / dt
            yield Instant(
                t=t,
                load=f - weighted_sum(derivatives, [control.s.values for control in controls]),
                slope=weighted_sum(bernstein, [control.s.gradient for control in controls]),
                gap=weighted_sum(bernstein, gaps),
            )

    def _in_time(
        self,
        level: LevelFields,
        flux: Flux,
        weights: Array,
        instants: Iterable[Instant],
        at_end: ErrorSums,
    ) -> tuple[ErrorSums, float]:
        """Return the means of the error sums over the step, and their part that falls like dt²."""
        rates, lag = ErrorSums(), 0.0
        for weight, instant in zip(weights, instants, strict=True):
            rates = rates.plus(self._integrals(level, flux, instant)[0], weight)
            tensors = self._samples.diffusion(instant.t)
            lag += weight * tensors.energies(instant.slope, level.potential.s.gradient).sum()
        lag = total(self._model.D.mesh.comm, lag)
        unbalanced = max(rates.residual - at_end.residual, 0.0)
        drift = max(rates.drift - at_end.drift, 0.0) * math.sqrt(instant.t / 2)
        return rates, (math.sqrt(lag) + math.sqrt(unbalanced) + drift) ** 2

    def _integrals(
        self, level: LevelFields, flux: Flux, instant: Instant
    ) -> tuple[ErrorSums, Array]:
        """Return the error sums at one time, and each simplex's share of the squared bound."""
        simplices, gradient = self._samples.simplices, level.gradient
        tensors = self._samples.diffusion(instant.t)
        centre = tensors.inverse(flux.values)
        centre -= instant.slope
        centre /= -2
        # To meet the Dirichlet data s needs a w added, which moves m by ∇w/2.
        moved = self._misses.get(
            stamp(self._shaping_s, instant.t),
            lambda: np.sqrt(dirichlet_misses(self._samples, instant.t)) / 2,
        )
        unseen = np.sqrt(twist_misses(self._samples, level.u, instant.t))
        distances = (np.sqrt(tensors.energies(gradient, centre)) + moved + unseen) ** 2
        radii = (np.sqrt(tensors.energies(instant.slope, centre)) + moved) ** 2

        w = simplices.rule_weights
        rho = instant.load - flux.divergence[:, None]
        sinks = np.maximum(-rho, 0.0) * flux.pushed[:, None]
        mu = absorbed(sinks, (sinks @ w)[:, None], (rho @ w)[:, None])
        rho += mu
        gaps = simplices.integrals(mu * instant.gap).clip(min=0)

        terms = distances, tensors.energies(centre), radii, gaps, tensors.energies(gradient)
        sums = reduce(simplices.mesh.comm, [term.sum() for term in terms])
        distance, size, radius, gap, norm = sums.tolist()
        residual = residual_of(rho, tensors, math.sqrt(radius), instant.t)
        shares = np.sqrt(distances) + np.sqrt(radii + gaps) + np.sqrt(residual.shares)
        rates = ErrorSums(
            distance=distance,
            centre=size,
            radius=radius,
            residual=residual.dual**2,
            gap=gap,
            drift=residual.drift,
            norm=norm,
        )
        return rates, shares**2


class Residual(NamedTuple):
    """R and A in (ρ, e) ≤ R |||∇e||| + A ‖e‖, and roughly each simplex's share of R²."""

    dual: float
    drift: float
    shares: Array


def residual_of(rho: Array, tensors: Tensors, radius: float, t: float) -> Residual:
    """Bound (ρ, e) for any e that vanishes on the boundary, given ρ at the points.

    Poincaré's inequality bounds ρ less its mean on each simplex, and Friedrichs' inequality bounds
    the means. Sobolev's does better if they are concentrated along a line where the source jumps.

    Args:
        rho: ρ.
        tensors: Λ.
        radius: The radius of the hypercircle, which shows how large the bound is anyway.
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
        """Share a part of ρ, with this R and this L² norm, between R and A.

        A is the cheaper where s changes suddenly by a little, within a very short step.
        """
        kept = min(1.0, radius * worth * norm / dual**2) if t and dual**2 else 1.0
        return kept * dual, (1 - kept) * norm

    local, local_drift = split(math.sqrt(oscillation), math.sqrt(variation))
    dual, drift = split(tensors.friedrichs * math.sqrt(square), math.sqrt(square))
    if (by_sobolev := constant * power ** (1 / p)) < dual + worth * drift:
        dual, drift = by_sobolev, 0.0
    shares = oscillations * (local**2 / (oscillation or 1)) + squares * (dual**2 / (square or 1))
    return Residual(local + dual, local_drift + drift, shares)
