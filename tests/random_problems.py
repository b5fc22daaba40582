"""Seeded random problems whose solution is known, for tests/models/test_invariants.py.

`draw` picks a method, a mesh, coordinates, terms, conditions and a time scheme. `manufacture` makes
the data for which a given function solves that case. SymPy takes the derivatives, so the package
has no part in them. A new term needs an entry in `TERMS`, and a new condition one in `CONDITIONS`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sy
from sympy.printing.str import StrPrinter

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI

X = x, y, z = sy.symbols("x y z")
GRADIENT = sy.symbols("ux uy uz")
t, u = sy.symbols("t u")
after = sy.Function("after")  # 1 where its argument is positive, and else 0

END = 0.5
JUMPS = 0.25, 0.31  # the times at which data may jump
SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}
GRIDS = ["cartesian", "triangular"]  # the families that exist in 1D, and that are periodic
FAMILIES = [*GRIDS, "hexagonal", "kershaw", "voronoi", "unstructured", "refined"]
ANYTHING = ("x", "t", "u", "gradient")


@dataclass
class Case:
    """What was drawn. Its `repr` is what a failing test shows."""

    rng: np.random.Generator = field(repr=False)
    method: str
    family: str
    dim: int
    coordinates: str
    start: float  # The box is the unit one, moved this far along x.
    periodic: bool  # along the last axis
    as_callables: bool
    options: dict
    is_fast: bool  # whether a velocity or drift has a cell Péclet number above 1
    divergence_form: bool = True
    terms: dict = field(default_factory=dict)
    sides: dict = field(default_factory=dict)
    bounds: tuple = ()

    @property
    def in_time(self):
        return "time_scheme" in self.options

    @property
    def power(self):
        return POWERS[self.coordinates]

    @property
    def box(self):
        return np.array([[0.0], [1.0]]) + self.start * np.eye(1, self.dim)

    @property
    def free_axes(self):
        """The axes that are neither a radius nor periodic."""
        return X[self.power > 0 : self.dim - self.periodic]

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def wave(self):
        """Return a smooth function of x in [−1, 1], which is even in a radius, and periodic."""
        axes = list(X[: self.dim])
        if self.power:
            axes[0] = x**2 / 2
        if self.periodic:
            axes[-1] = sy.sin(2 * sy.pi * axes[-1]) / 4
        phase = sum(self.pick(-1, 1) * self.number(1, 2) * axis for axis in axes)
        return sy.sin(phase + self.number(0, 6))

    def factor(self, varying):
        """Return a positive factor near 1, which depends on some of the variables named."""
        steepness = sum(slope**2 for slope in GRADIENT[: self.dim])
        parts = {
            "x": lambda: 1 + 0.4 * self.wave(),
            "t": lambda: 1 + 0.4 * self.pick(sy.cos(5 * t), after(t - self.pick(*JUMPS))),
            "u": lambda: self.pick((1 + u**2) / 2, 2 / (1 + u), sy.sqrt(u), u**2),
            "gradient": lambda: self.pick(1 + 0.5 / (1 + steepness), (1 + steepness) ** 0.25),
        }
        chances = {"x": 0.5, "t": 0.5 * self.in_time, "u": 0.3, "gradient": 0.2}
        chosen = [parts[name]() for name in varying if self.rng.random() < chances[name]]
        return sy.Mul(self.number(0.5, 1.5), *chosen)

    def grad(self, function):
        return sy.Matrix([sy.diff(function, axis) for axis in X[: self.dim]])

    def div(self, flux):
        spreading = self.power * sy.factor_terms(flux[0]) / x
        return sum(sy.diff(flux[i], X[i]) for i in range(self.dim)) + spreading

    def at(self, datum, solution):
        """Return a datum with the solution in the place of u."""
        slopes = dict(zip(GRADIENT, self.grad(solution), strict=False))
        return datum.xreplace({u: solution, **slopes})

    def discretise(self, cells, method=None, box=None, alone=False):
        corners = tuple(map(tuple, self.box if box is None else box))
        return METHODS[method or self.method](_mesh(f"{self.family}:{cells}", corners, alone))


@cache
def _mesh(source, box, alone):
    return pvi.load_mesh(source, box, comm=MPI.COMM_SELF if alone else MPI.COMM_WORLD)


class Term(NamedTuple):
    """A term of the equation value − div(flux) = source.

    Attributes:
        chance: How often it is drawn.
        draw: From a case and the variables allowed, gives its datum, or None if it does not apply.
        units: The powers of length, time and u in the datum, if those of the source are 0.
        value: From a case, the datum and the solution, gives its share of the value.
        flux: Likewise for the flux.
    """

    chance: float
    draw: Callable
    units: tuple
    value: Callable | None = None
    flux: Callable | None = None


def only(varying, *names):
    return [name for name in varying if name in names]


def draw_diffusion(case, varying):
    factor = case.factor(varying if case.divergence_form else only(varying, "x", "t"))
    if case.dim == 1 or case.pick(True, False):
        return factor
    tensor = sy.diag(*(case.number(0.7, 2) for _ in range(case.dim)))
    if not case.power:
        tensor[0, 1] = tensor[1, 0] = case.number(-0.4, 0.4)
    return tensor * factor


def draw_velocity(case, varying):
    direction = sy.Matrix([case.number(-1, 1) for _ in range(case.dim)])
    speed = 40 if case.is_fast else 1
    direction *= speed
    if case.power:  # A fast flow along the radius would make the problem ill-conditioned.
        direction[0] *= x / speed
    return direction * case.factor(only(varying, "x", "t", *["u"] * (not case.is_fast)))


def draw_storage(case, varying):
    if not case.in_time or "u" not in varying or "capacity" in case.terms:
        return None
    return case.pick(u + u**3, sy.exp(u), sy.sqrt(u)) * case.factor(only(varying, "x"))


def draw_sink(case, varying):
    """Return a nonlinear part of the source. Two have a pole or an edge just below the solution."""
    if "u" not in varying:
        return None
    law = case.pick(u**3, sy.exp(u), 5 * u / (u + 0.05), sy.sqrt(u))
    return -law * case.factor(only(varying, "x", "t"))


TERMS = {
    "diffusion": Term(1, draw_diffusion, (2, 0, -1), flux=lambda case, c, U: c * case.grad(U)),
    "capacity": Term(
        0.5,
        lambda case, varying: case.factor(only(varying, "x", "t", "u")) if case.in_time else None,
        (0, 1, -1),
        value=lambda case, c, U: c * sy.diff(U, t),
    ),
    "velocity": Term(0.4, draw_velocity, (1, 0, -1), value=lambda case, b, U: b.dot(case.grad(U))),
    "drift": Term(0.25, draw_velocity, (1, 0, -1), flux=lambda case, b, U: -b * U),
    "storage": Term(0.5, draw_storage, (0, 1, 0), value=lambda case, H, U: sy.diff(H, t)),
    # No source can make up for it, so the manufactured function is no solution once it melts.
    "latent_heat": Term(0.2, lambda case, _: case.factor([]) if case.in_time else None, (0, 1, 0)),
    "reaction": Term(
        0.5,
        lambda case, varying: 3 * case.factor(only(varying, "x", "t", "u")),
        (0, 0, -1),
        value=lambda case, r, U: r * U,
    ),
    "source": Term(0.3, draw_sink, (0, 0, 0), value=lambda case, f, U: -f),
}

# From a coefficient c, the solution and its inflow, each gives the arguments of a `Boundary`.
CONDITIONS = {
    "dirichlet": None,  # These sides are left to the problem's own `dirichlet`.
    "flux": lambda c, U, inflow: {"flux": inflow},
    "robin": lambda c, U, inflow: {"robin": [c, inflow + c * U]},
    "radiation": lambda c, U, inflow: {"flux": inflow + c * (U**4 - u**4)},
    "signorini": lambda c, U, inflow: {"flux": inflow - 1, "signorini": U},
    "upper_signorini": lambda c, U, inflow: {"flux": inflow + 1, "upper_signorini": U},
}


def draw(seed, varying=ANYTHING, without=(), dims=(1, 2, 2, 3)):
    """Return the case of a seed. Consecutive seeds take the methods in turn.

    Args:
        seed: A whole number.
        varying: What the coefficients may depend on.
        without: Names in `TERMS` and `CONDITIONS` to leave out.
        dims: The dimensions to choose from.
    """
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dim = pick(*dims)
    coordinates = pick("cartesian", *list(POWERS)[: 4 - dim])
    family = pick(*FAMILIES) if dim > 1 else "cartesian"
    scheme = pick({}, {"time_scheme": "euler"}, {"time_scheme": "bdf2"})
    case = Case(
        rng,
        method=list(METHODS)[seed % len(METHODS)],
        family=family,
        dim=dim,
        coordinates=coordinates,
        start=pick(0, 0, 0.5),
        periodic=dim > 1 and family in GRIDS and pick(True, False),
        as_callables=pick(False, False, True),
        options=scheme | pick({}, {}, {"predictor": False}, {"solver": "monotone"}),
        is_fast=rng.random() < 0.25,
        divergence_form=coordinates != "cartesian" or rng.random() > 0.15,
        bounds=pick((), ("obstacle",), ("upper_obstacle",), ("obstacle", "upper_obstacle")),
    )
    for key, term in TERMS.items():
        is_drawn = rng.random() < term.chance and key not in without
        if is_drawn and (datum := term.draw(case, varying)) is not None:
            case.terms[key] = datum
    kinds = [kind for kind in CONDITIONS if kind not in without]
    if case.terms.keys() & {"velocity", "drift"}:
        fitted = "auto" if case.terms["diffusion"].is_Matrix else "fitted"  # It refuses a tensor.
        case.options |= {"advection": pick("auto", "auto", "centred", "upwind", fitted)}
        if case.is_fast:  # A flux on the wrong side would make the problem ill-conditioned.
            kinds = []
    names = [name for pair in SIDES[: dim - case.periodic] for name in pair]
    for name in names[case.power > 0 and case.start == 0 :]:  # The axis takes no condition.
        case.sides[name] = pick("dirichlet", *kinds), case.factor(only(varying, "x", "t"))
    if not case.in_time and not {"dirichlet", "robin"} & {kind for kind, _ in case.sides.values()}:
        case.sides["right"] = "dirichlet", None  # A steady solution needs something to hold it.
    return case


def manufacture(case, U, contact=None):
    """Return the data for which U solves the case, as SymPy's expressions.

    The Dirichlet data are right on the Dirichlet sides alone. The first bound touches U and presses
    on it where `contact` is positive, and is otherwise clear of it.
    """
    U = sy.sympify(U)
    terms = dict(case.terms)
    if case.in_time and "storage" not in terms:
        terms.setdefault("capacity", sy.S.One)
    flux, source = sy.zeros(case.dim, 1), 0
    for key, datum in terms.items():
        term, datum = TERMS[key], case.at(datum, U)
        if term.value:
            source += term.value(case, datum, U)
        if term.flux:
            flux += term.flux(case, datum, U)
    source -= case.div(flux)
    if not case.divergence_form:  # −Λ:∇²u = −div(Λ∇u) + (div Λ)·∇u
        tensor = case.terms["diffusion"] * sy.eye(case.dim)
        source += sum(case.div(tensor[:, i]) * case.grad(U)[i] for i in range(case.dim))

    data = {"boundary": {}, "initial": U.subs(t, 0)} if case.in_time else {"boundary": {}}
    for key in case.bounds:
        sign = 1 if key == "obstacle" else -1
        data[key] = U - sign * 0.3
        if contact is not None and key == case.bounds[0]:
            data[key] = U - sign * 0.3 * after(-contact) * contact**2
            source -= sign * after(contact) * contact

    distances = []
    for axis, pair in enumerate(SIDES[: case.dim]):
        for name, normal, place in zip(pair, (-1, 1), case.box[:, axis], strict=True):
            kind, coefficient = case.sides.get(name, (None, None))
            if kind == "dirichlet":
                distances.append(X[axis] - place)
            elif kind:
                data["boundary"][name] = CONDITIONS[kind](coefficient, U, normal * flux[axis])
    data["dirichlet"] = U + 7 * sy.Mul(*distances)
    if "latent_heat" in terms:
        data["melting_point"] = 1.0005  # which no constant solution sits on
    return data | terms | {"source": source + case.terms.get("source", 0)}


class Units(NamedTuple):
    """New units: x′ = length x, t′ = time t, u′ = size u + shift, and f′ = force f."""

    length: float = 1.0
    time: float = 1.0
    size: float = 1.0
    shift: float = 0.0
    force: float = 1.0

    def convert(self, data):
        """Return the data of the same problem in these units."""
        old = {axis: axis / self.length for axis in X}
        old |= {slope: slope * self.length / self.size for slope in GRADIENT}
        old |= {t: t / self.time, u: (u - self.shift) / self.size}

        def converted(key, datum):
            if key == "robin":
                transfer = self.length * converted("reaction", datum[0])
                return [transfer, converted("flux", datum[1]) + transfer * self.shift]
            datum = sy.sympify(datum).xreplace(old)
            if key not in (*TERMS, "flux"):  # It is a value of u.
                return self.size * datum + self.shift
            powers = TERMS[key].units if key in TERMS else (1, 0, 0)
            return self.force * math.prod(map(pow, self, powers)) * datum

        result = {key: converted(key, datum) for key, datum in data.items() if key != "boundary"}
        result["source"] += result.get("reaction", 0) * self.shift
        result["boundary"] = {
            name: {key: converted(key, datum) for key, datum in condition.items()}
            for name, condition in data["boundary"].items()
        }
        return result


class _FormulaPrinter(StrPrinter):
    def _print_Function(self, call):
        if call.func != after:
            return super()._print_Function(call)
        return f"({self._print(call.args[0])} > 0)"

    def _print_Float(self, number):
        return repr(float(number))


def formula(expression):
    return _FormulaPrinter({"order": "none"}).doprint(sy.sympify(expression))


def as_callable(datum):
    """Return a scalar, vector or matrix as a function with the parameters that it needs."""
    is_matrix = isinstance(datum, sy.MatrixBase)
    entries = (datum.tolist() if datum.cols > 1 else list(datum)) if is_matrix else datum
    modules = [{"after": lambda s: 1.0 * (s > 0)}, "numpy"]
    f = sy.lambdify([*X, t, u, *GRADIENT], entries, modules, docstring_limit=0)
    if datum.has(*GRADIENT):
        return lambda x, t, u, grad_u: f(*x, t, u, *[*grad_u, 0, 0][:3])
    if datum.has(u) and datum.has(t):
        return lambda x, t, u: f(*x, t, u, 0, 0, 0)
    if datum.has(u):
        return lambda x, u: f(*x, 0, u, 0, 0, 0)
    if datum.has(t):
        return lambda x, t: f(*x, t, 0, 0, 0, 0)
    return lambda x: f(*x, 0, 0, 0, 0, 0)


def problem(case, data, end=END, **more):
    """Return the data as an `ObstacleProblem`, in formulas or in callables."""

    def spelt(datum):
        if isinstance(datum, list):
            return [spelt(each) for each in datum]
        datum = sy.sympify(datum)
        if case.as_callables and datum.free_symbols:
            return as_callable(datum)
        if isinstance(datum, sy.MatrixBase):
            return spelt(datum.tolist() if datum.cols > 1 else list(datum))
        return formula(datum)

    boundary = [
        pvi.Boundary(name, **{key: spelt(datum) for key, datum in condition.items()})
        for name, condition in data["boundary"].items()
    ]
    return pvi.ObstacleProblem(
        **{key: spelt(datum) for key, datum in data.items() if key != "boundary"},
        boundary=boundary,
        coordinates=case.coordinates,
        divergence_form=case.divergence_form,
        periodic=[str(X[case.dim - 1])] if case.periodic else None,
        final_time=end if case.in_time else None,
        **more,
    )
