"""The quantities of the paper's error theorem, for any method. All are collective.

X_{D,0} is the space of unknowns that vanish on the whole boundary. Functions are any datum.
Integrals are in the method's coordinates, or in the problem's where one is given.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pvi_dolfinx.analysis.norms import (
    DEGREE,
    Target,
    exact_field,
    function_distance,
    gradient_distance,
)
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods import forms
from pvi_dolfinx.methods.base import GradientDiscretisation, add_transposed
from pvi_dolfinx.models.gradient.equation import method_for
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.models.gradient.step import GradientStep, gradient_step
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.driver import check_arguments
from pvi_dolfinx.runs.march import march
from pvi_dolfinx.solvers.stopping import STEADY_RTOL, StoppingTest
from pvi_dolfinx.stepping.schemes import steady
from pvi_dolfinx.stepping.settings import Settings
from pvi_dolfinx.stepping.stepper import Stepper
from pvi_dolfinx.support.arrays import Array

__all__ = ["C_D", "I_D0", "S_D", "W_D", "e_DP", "indicators", "obstacle_error", "theorem_norms"]

_STEADY = Settings(end=None, petsc_options_prefix="pvi_theory_")
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # the two-point rule on (0, 1)
_LANCZOS_STEPS = 200  # The largest eigenvalue stands apart, so a dozen are usual.
_SETTLED = 1e-11  # a relative change of the eigenvalue that is round-off
_BREAKDOWN = 1e-10  # A new direction below this fraction of the eigenvalue is round-off.


def C_D(D: GradientDiscretisation) -> float:
    """Return max ‖Π_D v‖ / ‖∇_D v‖: √μ for the largest μ in M v = μ A v, by Lanczos's method."""
    check_arguments(ObstacleProblem(), D)
    layout = D.layout
    M = forms.mass(D)
    diagonal: list[float] = []
    beside: list[float] = []
    last = 0.0
    with _riesz(ObstacleProblem(), D) as solve:
        q = solve(M @ D.constant_function())
        before = np.zeros(layout.size)
        beta = 0.0
        norm = math.sqrt(layout.dot(q, layout.reverse(M @ q)))
        while norm > _BREAKDOWN * last and len(diagonal) < _LANCZOS_STEPS:
            q = q / norm
            w = solve(M @ q)
            diagonal.append(layout.dot(w, layout.reverse(M @ q)))
            mu = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1]
            if mu - last <= _SETTLED * mu:
                break
            before, q = q, w - diagonal[-1] * q - beta * before
            last = mu
            beta = norm = math.sqrt(layout.dot(q, layout.reverse(M @ q)))
            beside.append(beta)
    return math.sqrt(last)


def S_D(D: GradientDiscretisation, phi: Any, obstacle: Any = None, t: float = 0.0) -> float:
    """Return ‖Π_D v − φ‖ + ‖∇_D v − ∇φ‖ for the best v in K_D that equals φ on the boundary.

    v minimises the sum of the two squares, so the result is between S_D(φ) and √2 S_D(φ).
    """
    field = Field("phi", phi)
    gradient = field.gradient(D.mesh.dim)
    with _riesz(ObstacleProblem(obstacle=obstacle, dirichlet=field, reaction=1), D, t) as solve:
        v = solve(_tested(D, _at(field, t), _at(gradient, t)))
    return (
        function_distance(D, v, _at(field, t)).absolute
        + gradient_distance(D, v, _at(gradient, t)).absolute
    )


def W_D(D: GradientDiscretisation, omega: Any, t: float = 0.0) -> float:
    """Return max |∫ ∇_D v·ω + Π_D v div ω| / ‖∇_D v‖, which is √(rᵀA⁻¹r) for the integrals r."""
    field = Field("omega", omega, "vector")
    partials = [Field("omega", field.datum.derivative(i), "vector") for i in range(D.mesh.dim)]

    def divergence(points: Points) -> Array:
        result = np.sum([partial(points, t)[:, i] for i, partial in enumerate(partials)], axis=0)
        if power := D.coordinate_system.power:
            result += power * field(points, t)[:, 0] / points.x[:, 0]
        return result

    r = _tested(D, divergence, _at(field, t))
    with _riesz(ObstacleProblem(), D) as solve:
        v = solve(r)
    return math.sqrt(abs(D.layout.dot(v, D.layout.reverse(r))))


def I_D0(problem: ObstacleProblem, D: GradientDiscretisation) -> float:
    """Return ‖u_ini − Π_D J_D u_ini‖, with J_D u_ini moved into K_D as the scheme does."""
    initial = problem.fields.get("initial")
    D = _as_solved(problem, D)
    u = GradientModel(problem, D, _STEADY).convex_set.initial(initial)
    return function_distance(
        D, u, lambda p: initial(p, 0.0) if initial else np.zeros(len(p))
    ).absolute


def e_DP(step: GradientStep) -> float:
    """Return ‖ū^(n+1) − Π_D P_D ū(t^(n+1))‖, where ū^(n+1) is the mean of ū over the step.

    P_D is J_D, followed by the projection onto K_D.
    """
    D = step.method
    exact = exact_field(step)
    times = step.t - step.dt * _GAUSS
    v = np.clip(D.interpolate(exact, step.t), step.bounds.lower, step.bounds.upper)
    return function_distance(D, v, lambda p: exact.mean(p, times, np.full(2, 0.5))).absolute


def obstacle_error(D: GradientDiscretisation, obstacle: Any, t: float = 0.0) -> float:
    """Return ‖ψ − ψ_D‖ over the region that has an obstacle."""
    psi = Field("obstacle", obstacle, "lower bound")
    nodal = D.interpolant(D.bounded)(psi, t, -np.inf)
    finite = np.where(np.isfinite(nodal), nodal, 0)

    def target(points: Points) -> Array:
        values = psi(points, t)
        Pi = D.function(points)
        present = np.isfinite(values) & (abs(Pi) @ ~np.isfinite(nodal) == 0)
        return np.where(present, values, Pi @ finite)

    return function_distance(D, finite, target).absolute


def theorem_norms(
    problem: ObstacleProblem, D: GradientDiscretisation, **options: Any
) -> dict[str, float]:
    """Run `march` with these options, and measure what the error theorem bounds.

    Returns:
        `max_l2`, the largest ‖Π_D u − ū‖ at either end of a step; `l2_h1`, ‖∇_D u − ∇ū‖ over space
        and time; and `e_DP`, the largest of any step.
    """
    D = _as_solved(problem, D)
    worst = squares = interpolation = 0.0
    for each in march(problem, D, **options):
        step = gradient_step(each, "theorem_norms")
        exact = exact_field(step)
        u = step.values
        gradient = exact.gradient(D.mesh.dim)
        for t in (step.t - step.dt, step.t):
            worst = max(worst, function_distance(D, u, _at(exact, t)).absolute)
        for t in step.t - step.dt * _GAUSS:
            squares += (step.dt or 1) / 2 * gradient_distance(D, u, _at(gradient, t)).absolute ** 2
        interpolation = max(interpolation, e_DP(step))
    return {"max_l2": worst, "l2_h1": math.sqrt(squares), "e_DP": interpolation}


def indicators(
    problem: ObstacleProblem, D: GradientDiscretisation, **options: Any
) -> dict[str, float]:
    """Return every quantity that the problem has the data for, with φ = ū(T) and ω = ∇ū(T)."""
    D = _as_solved(problem, D)
    fields = problem.fields
    times = options.get("times", problem.defaults.get("times", [0.0]))
    t = problem.final_time or (0.0 if times is None else float(times[-1]))
    result = {"C_D": C_D(D)}
    if "initial" in fields:
        result["I_D0"] = I_D0(problem, D)
    if "obstacle" in fields:
        result["obstacle_error"] = obstacle_error(D, fields["obstacle"], t)
    if "exact" in fields:
        everywhere = fields.get("obstacle") if problem.obstacle_where is None else None
        result["S_D"] = S_D(D, fields["exact"], everywhere, t)
        result["W_D"] = W_D(D, fields["exact"].gradient(D.mesh.dim), t)
        result |= theorem_norms(problem, D, **options)
    return result


def _as_solved(problem: ObstacleProblem, D: GradientDiscretisation) -> GradientDiscretisation:
    check_arguments(problem, D)
    return method_for(problem, D)


def _at(field: Field, t: float) -> Target:
    return lambda points: field(points, t)


def _tested(D: GradientDiscretisation, f: Target, omega: Target) -> Array:
    """Return ∫ f Π_D e_i + ω·∇_D e_i over this rank's cells, for each unknown i."""
    result = np.zeros(D.layout.size)
    for points, w in D.body_quadrature(DEGREE):
        add_transposed(result, D.function(points), w.ravel() * f(points))
        add_transposed(result, D.gradient(points), (w.reshape(-1, 1) * omega(points)).ravel())
    return result


@contextmanager
def _riesz(
    problem: ObstacleProblem, D: GradientDiscretisation, t: float = 0.0
) -> Iterator[Callable[[Array], Array]]:
    """Yield a function that solves the steady problem with an extra load, given rank by rank."""
    model = GradientModel(replace(problem, coordinates=D.coordinate_system.name), D, _STEADY)
    constraints = model.constraints
    posed = model.pose(steady(t))
    solver = Stepper(model, _STEADY).solver

    def solve(load: Array) -> Array:
        loaded = replace(posed.linear, b=posed.linear.b + constraints.restrict(load))
        zero = np.zeros(len(loaded.b))
        test, iterate = StoppingTest.start(loaded, zero, zero, STEADY_RTOL)
        if constraints.free.total:
            iterate = solver.solve_linear(loaded, iterate, test, zero)[0]
        return constraints.expand(iterate.u, posed.g)

    with closing(solver):
        yield solve
