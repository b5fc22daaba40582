"""Small form problems that tests share, so that each form is compiled once."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

import pvi_dolfinx as pvi


def square(n=6, comm=MPI.COMM_WORLD, **options):
    return mesh.create_unit_square(comm, n, n, **options)


def on_rim(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space, topology.dim - 1, facets)


def unknowns(domain, element):
    """The names that every form starts from."""
    V = fem.functionspace(domain, element)
    u, u_t, t = fem.Function(V), fem.Function(V), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    return SimpleNamespace(V=V, u=u, u_t=u_t, t=t, v=ufl.TestFunction(V), x=x)


def heat(domain, k=1.0, f=-1.0, switched=0.0, final_time=0.2, **arguments):
    """u_t − k Δu ≥ f + `switched` · (t > 0.13), with u = g on the rim, all in Constants."""
    s = unknowns(domain, ("Lagrange", 1))
    s.k, s.f, s.g, late = (fem.Constant(domain, float(each)) for each in (k, f, 0, switched))
    switch = fem.Constant(domain, 0.13 if switched else 99.0)
    source = s.f + ufl.conditional(s.t > switch, late, 0)
    s.F = (s.u_t * s.v + s.k * inner(grad(s.u), grad(s.v)) - source * s.v) * dx
    s.bcs = [fem.dirichletbc(s.g, on_rim(s.V), s.V)]
    s.arguments = {"u_t": s.u_t, "t": s.t, "bcs": s.bcs, "final_time": final_time, **arguments}
    s.problem = lambda **more: pvi.FormProblem(s.F, s.u, **s.arguments | more)
    return s


def membrane(domain, f=-1.0, degree=1):
    """The steady −Δu ≥ f, with u = 0 on the rim."""
    s = unknowns(domain, ("Lagrange", degree))
    s.f = fem.Constant(domain, float(f))
    s.F = (inner(grad(s.u), grad(s.v)) - s.f * s.v) * dx
    s.bcs = [fem.dirichletbc(0.0, on_rim(s.V), s.V)]
    s.problem = lambda **more: pvi.FormProblem(s.F, s.u, **{"bcs": s.bcs} | more)
    return s


def species(domain, unit=1.0):
    """A biomass B ≤ 1 and its nutrient, which is counted in `unit`s, in a mixed space."""
    P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    s = unknowns(domain, basix.ufl.mixed_element([P1, P1]))
    (B, N), (B_t, N_t), (v, w) = ufl.split(s.u), ufl.split(s.u_t), ufl.TestFunctions(s.V)
    size = fem.Constant(domain, unit)
    uptake = N / (N + 0.3 * size) * B
    F = (B_t * v + 0.002 * inner(grad(B), grad(v)) - 12 * uptake * v) * dx
    F += (N_t * w + 0.5 * inner(grad(N), grad(w)) + 6 * size * uptake * w) * dx
    s.u.sub(0).interpolate(lambda x: 0.6 * np.exp(-(x[0] ** 2) / 0.01))
    s.u.sub(1).interpolate(lambda x: np.full(x.shape[1], unit))
    right = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] > 0.999)
    dofs = fem.locate_dofs_topological(s.V.sub(1), domain.topology.dim - 1, right)
    bcs = [fem.dirichletbc(size, dofs, s.V.sub(1))]
    return pvi.FormProblem(F, s.u, u_t=s.u_t, bcs=bcs, upper_obstacle={0: 1}, final_time=1)


def fluxes(domain):
    """The heat equation over an obstacle in mixed form: a flux of moments, and u by cell."""
    cell = domain.basix_cell()
    elements = [basix.ufl.element("RT", cell, 2), basix.ufl.element("DG", cell, 0)]
    s = unknowns(domain, basix.ufl.mixed_element(elements))
    (q, u), (q_t, u_t), (r, v) = ufl.split(s.u), ufl.split(s.u_t), ufl.TestFunctions(s.V)
    F = (inner(q + 0.1 * q_t, r) - u * ufl.div(r) + (u_t + ufl.div(q) + 3 * s.x[0]) * v) * dx
    return pvi.FormProblem(F, s.u, u_t=s.u_t, obstacle={1: -0.03}, final_time=0.3)


def stiffening(domain):
    """Elasticity of large strains, with a damping that is not linear, pressed on a floor."""
    s = unknowns(domain, ("Lagrange", 1, (2,)))
    deformation = ufl.Identity(2) + grad(s.u)
    energy = (inner(deformation, deformation) / 2 - ufl.ln(ufl.det(deformation))) * dx
    F = ufl.derivative(energy, s.u) + (0.1 + inner(s.u_t, s.u_t)) * inner(s.u_t, s.v) * dx
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 0.999)
    pushed = fem.Constant(domain, (0.0, 0.0))
    bcs = [fem.dirichletbc(pushed, fem.locate_dofs_topological(s.V, 1, top), s.V)]

    def update(t):
        pushed.value[1] = -0.5 * t

    floor = ufl.conditional(s.x[1] < 1e-9, -0.2 * s.x[0], -np.inf)
    return pvi.FormProblem(
        F, s.u, u_t=s.u_t, bcs=bcs, obstacle={1: floor}, update=update, final_time=1
    )
