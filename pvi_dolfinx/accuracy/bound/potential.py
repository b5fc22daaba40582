"""A potential s in H¹ near the discrete solution, above the obstacle. All calls are collective."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.accuracy.samples import Samples
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.support.arrays import Array, length
from pvi_dolfinx.support.communicators import largest, reduce, total

_STEEPER = 3  # An obstacle that rises this many times faster than its greatest slope has a jump.
_ROUND_OFF = 1e-13  # This is relative to the size of the obstacle.
_ITERATIONS = 2  # These are for each unit of elongation. A third would gain about 1% of the bound.
_MOST_ITERATIONS = 300
_TIE = 1e-11  # Relative differences below this are ties, which round-off must not decide.
_TO_BEZIER = -0.5, 2.0, -0.5  # a parabola's middle control point, from its values at 0, ½ and 1


class Surface(NamedTuple):
    """A function's values at the nodes, and its values and gradient at the quadrature points."""

    nodal: Array
    values: Array
    gradient: Array


class Potential(NamedTuple):
    """s, and the obstacle ψ that it lies above, if there is one."""

    s: Surface
    floor: Surface | None

    @property
    def gap(self) -> Array:
        """s − ψ at the points. It is 0 without an obstacle, since no force then acts."""
        return self.s.values - self.floor.values if self.floor else np.zeros(1)

    @property
    def resting(self) -> Array:
        """The nodes at which s = ψ."""
        return self.s.nodal <= (self.floor.nodal if self.floor else -np.inf)


class Potentials:
    """Builds s = max(s₂, ψ), where s₂ is quadratic on each simplex and has the Dirichlet values."""

    def __init__(self, model: GradientModel, samples: Samples) -> None:
        self._samples = samples
        self._obstacle = model.problem.fields.get("obstacle")
        self._floors: dict[Hashable, tuple[Surface, bool]] = {}
        if self._obstacle:
            self._slope = self._obstacle.gradient(model.D.mesh.dim).datum

    def floor(self, t: float) -> Surface | None:
        """Return ψ, if there is an obstacle."""
        return self._read(t)[0] if self._obstacle else None

    def is_continuous(self, t: float) -> bool:
        """Return whether the obstacle is finite, and its slopes explain its rise in a simplex."""
        return self._obstacle is None or self._read(t)[1]

    def at_level(self, u: Array, t: float, gradient: Array, touching_cells: Array) -> Potential:
        """Return s for u. It is ψ in the contact set, and elsewhere ∇s is near ∇_D u."""
        samples, space = self._samples, self._samples.space
        free = space.marked(space.unknowns[~touching_cells[samples.simplices.cells]])
        nodal = samples.conforming(u, t)
        if floor := self.floor(t):
            nodal = np.where(free | samples.fixed, nodal, floor.nodal)
        excess = space.field(nodal)
        excess -= gradient
        tensors = samples.diffusion(t)
        # A count that depended on u would make s jump between steps, and ∂ₜs is in the residual.
        count = round(min(_ITERATIONS * tensors.elongation, _MOST_ITERATIONS))
        nodal -= space.nearest(excess, tensors, free & ~samples.fixed, count)
        return self._above(nodal, floor)

    def between(
        self, first: Potential, last: Potential, times: Sequence[float], change: Array | None
    ) -> Potential:
        """Return the middle control point of s, as a Bézier curve of degree 2 in time.

        The curve meets the Dirichlet data halfway too. It stays above the parabola through the
        obstacle's three values, because each control point lies above the parabola's.

        Args:
            first: s at the start of the step.
            last: s at its end.
            times: The start, the middle and the end.
            change: dt ∂ₜf on each simplex, if f depends on t.
        """
        samples, dt = self._samples, times[2] - times[0]
        nodal = (first.s.nodal + last.s.nodal) / 2
        if change is not None:
            free = ~(samples.fixed | first.resting | last.resting)
            nodal -= dt / 4 * self._bend(change, free, dt, times[2])
        nodal = weighted_sum(_TO_BEZIER, [samples.with_dirichlet(nodal, t) for t in times])
        floor = first.floor
        if floor is not last.floor:
            floors = [self._read(t)[0] for t in times]
            floor = Surface(*(weighted_sum(_TO_BEZIER, part) for part in zip(*floors, strict=True)))
            nodal = np.where(first.resting & last.resting & ~samples.fixed, floor.nodal, nodal)
        return self._above(nodal, floor)

    def _bend(self, change: Array, free: Array, dt: float, t: float) -> Array:
        """Return dt ∂ₜ²s, as the share of dt ∂ₜf that minimises the bound.

        The whole would take the change of f within the step out of the residual, but in a long
        step the gradient that it adds costs more. The means over (0, 1) of (τ − ½)² and of
        (τ (1 − τ)/2)² are 1/12 and 1/120.
        """
        space, simplices = self._samples.space, self._samples.simplices
        tensors = self._samples.diffusion(t)
        nodal = free * space.averaged(np.broadcast_to(change[:, None], space.unknowns.shape))
        gain = tensors.friedrichs**2 / 12 * simplices.integrals(space.values(nodal) ** 2).sum()
        loss = dt**2 / 120 * tensors.energies(space.field(nodal)).sum()
        gain, loss = reduce(simplices.mesh.comm, [gain, loss])
        return nodal * (gain / (gain + loss) if gain else 0.0)

    def _above(self, nodal: Array, floor: Surface | None) -> Potential:
        """Return the potential max(s₂, ψ), after raising the nodal values of s₂ to the floor ψ."""
        space = self._samples.space
        if floor is None:
            return Potential(Surface(nodal, space.values(nodal), space.field(nodal)), None)
        tie = _TIE * largest(space.layout.comm, nodal)
        nodal = np.where(self._samples.fixed | (nodal > floor.nodal + tie), nodal, floor.nodal)
        values = space.values(nodal)
        below = values < floor.values - tie
        gradient = space.field(nodal)
        gradient[below] = np.broadcast_to(floor.gradient, gradient.shape)[below]
        return Potential(Surface(nodal, np.maximum(values, floor.values), gradient), floor)

    def _read(self, t: float) -> tuple[Surface, bool]:
        """Return ψ and whether it is continuous. The last three results are cached."""
        assert self._obstacle is not None
        samples, key = self._samples, self._obstacle.stamp(t)
        if key not in self._floors:
            values = samples.read(self._obstacle, t)
            points = samples.centres if self._obstacle.datum.constant else samples.simplices.points
            # A slope may be undefined at a kink, and any value will do at a single point.
            slopes = np.nan_to_num(self._slope(points, t), nan=0.0, posinf=0.0, neginf=0.0)
            slopes = slopes.reshape(*values.shape, points.mesh.dim)
            floor = Surface(samples.bounds(t)[0], values, slopes)
            self._floors = dict([*self._floors.items()][-2:])
            self._floors[key] = floor, self._has_no_jump(floor)
        return self._floors[key]

    def _has_no_jump(self, floor: Surface) -> bool:
        simplices, comm = self._samples.simplices, self._samples.simplices.mesh.comm
        if total(comm, not (np.isfinite(floor.nodal).all() and np.isfinite(floor.values).all())):
            return False
        if self._obstacle and self._obstacle.datum.constant and self._obstacle.datum.pointwise:
            return True
        rises = abs(floor.nodal[self._samples.space.unknowns] - floor.values[:, :1])
        explained = _STEEPER * largest(comm, length(floor.gradient)) * simplices.diameters
        explained += _ROUND_OFF * largest(comm, floor.nodal)
        return not total(comm, (rises > explained[:, None]).any())


def weighted_sum(weights: Sequence[float], arrays: Sequence[Array]) -> Array:
    first, *others = (weight * array for weight, array in zip(weights, arrays, strict=True))
    return sum(others, first)
