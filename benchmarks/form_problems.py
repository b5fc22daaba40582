"""The problems of the demos of forms, at a given size, for any solver.

Each takes a function `prepare(F, u, ...)` that returns a solve, and returns its unknowns.
Bounds are Functions, so that a plain DOLFINx script can take them as they are.
"""

from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import avg, dot, dS, ds, dx, grad, inner, jump, sym, tr

Prepare = Callable[..., Callable[[], object]]
COMM = MPI.COMM_SELF


def function(V: fem.FunctionSpace, value: float) -> fem.Function:
    result = fem.Function(V)
    result.x.array[:] = value
    return result


def held(value: object, V: fem.FunctionSpace, axis: int, place: float) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: abs(x[axis] - place) < 1e-12)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, facets), V)


def clamped(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    V.mesh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    return [fem.dirichletbc(0.0, rim, V)]


def hertz(n: int, prepare: Prepare) -> np.ndarray:
    domain = mesh.create_unit_square(COMM, n, n)
    s, q = domain.geometry.x[:, 0] ** 2, 1 - (1 - domain.geometry.x[:, 1]) ** 2
    domain.geometry.x[:, :2] = np.column_stack(
        [s * (1 - q**2 / 2) ** 0.5, -q * (1 - s**2 / 2) ** 0.5]
    )
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, plane, x = fem.Function(V), function(V, -np.inf), V.tabulate_dof_coordinates()
    plane.x.array[1::2] = np.where(np.hypot(x[:, 0], x[:, 1]) > 1 - 1e-9, -1 - x[:, 1], -np.inf)
    stress = sym(grad(u)) + 0.75 * tr(grad(u)) * ufl.Identity(2)
    bcs = [held(0.0, V.sub(0), 0, 0), held(-0.01, V.sub(1), 1, 0)]
    prepare(inner(stress, grad(ufl.TestFunction(V))) * dx, u, bcs=bcs, obstacle=plane)()
    return u.x.array


def sphere(n: int, prepare: Prepare) -> np.ndarray:
    """The nodes are on a spiral, so that no solid mesh adds to the memory."""
    from scipy.spatial import ConvexHull

    z, angle = np.linspace(-1, 1, 2 * n * n + 1)[1::2], np.pi * (3 - 5**0.5) * np.arange(n * n)
    x = np.column_stack([(1 - z**2) ** 0.5 * np.cos(angle), (1 - z**2) ** 0.5 * np.sin(angle), z])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    domain = mesh.create_mesh(COMM, ConvexHull(x).simplices.astype(np.int64), element, x)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) - (ufl.SpatialCoordinate(domain)[2] - 0.5) * v) * dx
    prepare(F, u, obstacle=function(V, 0))()
    return u.x.array


def plate(n: int, prepare: Prepare) -> np.ndarray:
    disc = mesh.create_rectangle(
        COMM, [[-1, -1], [1, 1]], [n, n], diagonal=mesh.DiagonalType.crossed
    )
    points = disc.geometry.x[:, :2]
    points *= 2 * np.sqrt(1 - points[:, ::-1] ** 2 / 2)
    V = fem.functionspace(disc, ("Lagrange", 2))
    u, dome, normal = fem.Function(V), fem.Function(V), ufl.FacetNormal(disc)
    dome.interpolate(lambda x: 1 - x[0] ** 2 - x[1] ** 2)
    penalty = 3 * ufl.FacetArea(disc) / ufl.CellVolume(disc)
    curvature = dot(grad(grad(u)) * normal, normal)
    slope, kink = dot(grad(u), normal), jump(grad(u), normal)
    energy = (
        inner(grad(grad(u)), grad(grad(u))) / 2 * dx + (penalty * slope - curvature) * slope * ds
    )
    energy += (avg(penalty) / 2 * kink - avg(curvature)) * kink * dS
    prepare(ufl.derivative(energy, u), u, bcs=clamped(V), obstacle=dome)()
    return u.x.array


def cahn_hilliard(n: int, prepare: Prepare) -> np.ndarray:
    line = mesh.create_unit_interval(COMM, n * n)
    P1 = basix.ufl.element("Lagrange", "interval", 1)
    V = fem.functionspace(line, basix.ufl.mixed_element([P1, P1]))
    state, rate = fem.Function(V), fem.Function(V)
    (u, w), (u_t, _), (v, q) = ufl.split(state), ufl.split(rate), ufl.TestFunctions(V)
    F = (0.05**2 * inner(grad(u), grad(v)) - (u + w) * v + u_t * q + inner(grad(w), grad(q))) * dx
    state.sub(0).interpolate(lambda x: np.clip((x[0] - 0.6) / 0.15, -1, 1))
    lower, upper, phase = function(V, -np.inf), function(V, np.inf), V.sub(0).dofmap.list
    lower.x.array[phase], upper.x.array[phase] = -1, 1
    prepare(F, state, u_t=rate, obstacle=lower, upper_obstacle=upper, final_time=0.02, steps=100)()
    return state.x.array


def fracture(n: int, prepare: Prepare) -> np.ndarray:
    """Each load gets a fixed number of turns, so that both solvers do the same work."""
    bar = mesh.create_rectangle(COMM, [[0, 0], [1, 0.35]], [3 * n, n], mesh.CellType.quadrilateral)
    V, W = (fem.functionspace(bar, ("Lagrange", 1, shape)) for shape in [(2,), ()])
    u, d, last, stretch = fem.Function(V), fem.Function(W), fem.Function(W), fem.Constant(bar, 0.0)
    strain = sym(grad(u))
    stored = 100 / 2.6 * (inner(strain, strain) + 3 / 7 * tr(strain) ** 2)
    surface = 3 / 8 * (10 * d + inner(grad(d), grad(d)) / 10)
    energy = (((1 - d) ** 2 + 1e-6) * stored + surface) * dx
    grips = [held(0.0, V.sub(0), 0, 0), held(stretch, V.sub(0), 0, 1), held(0.0, V.sub(1), 1, 0)]
    sound = [held(0.0, W, 0, 0), held(0.0, W, 0, 1)]
    elasticity = prepare(ufl.derivative(energy, u), u, bcs=grips)
    damage = prepare(
        ufl.derivative(energy, d), d, bcs=sound, obstacle=last, upper_obstacle=function(W, 1)
    )
    for share, turns in [(0.99, 1), (1.1, 16), (1.5, 3)]:
        stretch.value = share * (3 / 80) ** 0.5
        for _ in range(turns):
            elasticity()
            damage()
        last.x.array[:] = d.x.array
    return d.x.array


def moving_contact(n: int, prepare: Prepare) -> np.ndarray:
    """A source travels over a membrane that lies on the floor, by one cell of 500 in each step."""
    domain = mesh.create_unit_square(COMM, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, u_t, v, t = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    source = 0.04 - (x[0] - 0.35 - 25 * t) ** 2 - (x[1] - 0.5) ** 2
    F = ((u_t - source) * v + inner(grad(u), grad(v))) * dx
    floor = function(V, 0)
    prepare(F, u, u_t=u_t, t=t, bcs=clamped(V), obstacle=floor, final_time=0.0016, steps=20)()
    return u.x.array
