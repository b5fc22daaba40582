"""An error indicator for any problem and method, modelled on hierarchical estimators.

From the average s of the discrete solution, a few iterations of conjugate gradients go towards
the solution of −div(Λ∇s) = f − c u_t − b·∇u − r u in a space of one degree more. They find the
error of short wavelength, which is most of it, and the indicator is |||∇_D u − ∇s|||.
"""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.accuracy.samples import Samples
from pvi_dolfinx.accuracy.spaces.elements import conjugate_gradients
from pvi_dolfinx.accuracy.spaces.tensors import Tensors
from pvi_dolfinx.models.conditions.faces import tagged_or_met
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.problem.data.datum import PointState
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.problem.term import Integrand, PointValues
from pvi_dolfinx.stepping.estimates import ErrorSums, StepEstimate
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array, length
from pvi_dolfinx.support.communicators import reduce

# Iterations that add less than this share of the gain change the indicator by under 5%.
_GAIN = 0.1
_MOST_ITERATIONS = 20
_BUBBLE = 10  # h² ∫|∇v|² / ∫v² for the bubble v of an interval of length h


class Indicator:
    """Estimates the error of each step of a model. All calls are collective."""

    def __init__(self, model: GradientModel, samples: Samples) -> None:
        self._model = model
        self._samples = samples
        problem, boundaries = model.problem, model.boundaries
        # s is held on faces with a condition or a thin obstacle, so their terms can be left out.
        cones = [boundaries.faces.cones]
        mesh = model.D.mesh
        for key in ("obstacle_where", "upper_obstacle_where"):
            if (where := getattr(problem, key)) is not None:
                tagged = tagged_or_met(mesh, Region(key, where, problem.names), test_inside=False)
                cones.append(np.flatnonzero(tagged[mesh.polytopes.cells.values]))
        self._held = samples.space.marked(samples.space.on_faces(np.concatenate(cones))[0])

    def __call__(self, start: State, u: Array, stencil: Stencil, reason: str) -> StepEstimate:
        """Return the estimate for the step from `start` to u. `reason` says why it is no bound."""
        samples, simplices = self._samples, self._samples.simplices
        gradient = samples.gradient(u)
        tensors, load, flux, damping = self._terms(u, gradient, stencil)
        s, on_bound = self._improved(u, stencil.t, tensors, load, flux, damping)

        errors = simplices.sum_by_cell(tensors.energies(samples.space.field(s), gradient))
        free = simplices.sum_by_cell(~on_bound[samples.space.unknowns].all(axis=1))
        in_time = self._in_time(start, u, stencil, tensors)
        sums = [errors.sum(), in_time, tensors.energies(gradient).sum()]
        space, time, norm = reduce(simplices.mesh.comm, sums).tolist()
        return StepEstimate(
            cells=errors * (free > 0),
            contact=errors * (free == 0),
            time=time,
            rates=ErrorSums(distance=space + time, centre=norm, norm=norm),
            reason=reason,
        )

    def _terms(
        self, u: Array, gradient: Array, stencil: Stencil
    ) -> tuple[Tensors, Array, Array | None, Array]:
        """Return Λ, and for the lower-order terms their −q₀, their q₁ and an equivalent diffusion.

        The equivalent diffusion resists a bubble function as much as those terms do.
        """
        samples, simplices = self._samples, self._samples.simplices
        equation, shape = self._model.equation, simplices.weights.shape
        slopes = np.broadcast_to(gradient, (*shape, simplices.dim)).reshape(-1, simplices.dim)
        rates = samples.values(stencil.rate(u)) if stencil.dt else np.zeros(shape)
        at = PointValues({}, samples.values(u).ravel(), slopes, rates.ravel())

        def read(field: Field) -> Array:
            """Return a datum at the points of each simplex, or at one point if it is constant."""
            if field.datum.constant:
                return field.mean(samples.centres, stencil.times, stencil.weights)[:, None]
            state = PointState(at.u, slopes if field.uses_gradient else None)
            values = self._model.convex_set.read(field, simplices.points, stencil, state)
            return simplices.by_simplex(values)

        def at_points(values: Array) -> Array:
            extra = values.shape[2:]
            return np.broadcast_to(values, (*shape, *extra)).reshape(-1, *extra)

        h = np.repeat(simplices.measures ** (1 / simplices.dim), shape[1])
        load, damping, flux = np.zeros(len(h)), np.zeros(len(h)), None
        for term in equation.lower_order:
            values = at._replace(data={key: at_points(read(f)) for key, f in term.data.items()})
            integrand = Integrand(*term.integrand(values))
            if integrand.flux is not None:
                flux = integrand.flux + (np.zeros(slopes.shape) if flux is None else flux)
            if integrand.value is None:
                continue
            load -= integrand.value
            for wrt in term.operands:
                slope = term.derivative(values, wrt)[0]
                if slope is not None and wrt == "grad_u":
                    damping += length(np.broadcast_to(slope, slopes.shape)) * h / 2
                elif slope is not None and (wrt == "u" or stencil.dt):
                    # The error has had the whole run to build up, not only this step.
                    damping += abs(slope) / (stencil.t if wrt == "u_t" else 1) * h**2 / _BUBBLE
        flux = None if flux is None else flux.reshape(*shape, simplices.dim)
        tensors = Tensors(simplices, read(equation.diffusion))
        return tensors, load.reshape(shape), flux, damping.reshape(shape)

    def _improved(
        self, u: Array, t: float, tensors: Tensors, load: Array, flux: Array | None, damping: Array
    ) -> tuple[Array, Array]:
        """Return the improved solution s, and which of its nodes lie on a bound."""
        space = self._samples.space
        lower, upper = self._samples.bounds(t)
        s = self._samples.conforming(u, t)
        added = np.hypot(tensors.sizes, damping) - tensors.sizes  # little while diffusion dominates
        operator, diagonal = space.stiffness(tensors.raised(added))
        scales = np.divide(1, diagonal, out=np.zeros(len(s)), where=~self._held & (diagonal > 0))
        residual = space.load(load) - space.tested(space.field(s), tensors)
        if flux is not None:
            residual -= space.tested(flux, Tensors(space.simplices, np.ones((len(flux), 1))))

        trial = s + scales * space.positively_tested(residual)
        on_bound = (trial <= lower) | (trial >= upper)
        change = np.where(on_bound, np.clip(trial, lower, upper) - s, 0.0)
        change += conjugate_gradients(
            space.simplices.loops,
            operator,
            scales * ~on_bound,
            residual - operator(change),
            space.layout,
            enough=lambda ahead, gained: ahead <= _GAIN * gained,
            most=_MOST_ITERATIONS,
        )
        s = np.clip(s + change, lower, upper)
        return s, on_bound | (s == lower) | (s == upper)

    def _in_time(self, start: State, u: Array, stencil: Stencil, tensors: Tensors) -> float:
        """Return the error in time: the step's mean squared distance from a higher-order scheme.

        Euler's solution is constant on a step, so its error is a third of its squared change.
        """
        if not stencil.dt:
            return 0.0
        degree = 0 if stencil.is_euler else 1
        change = u - start.extrapolate(start.t + stencil.dt, degree)
        return float(tensors.energies(self._samples.gradient(change)).sum()) / 3
