"""FormProblem against DOLFINx's own solver, closed forms, and the gradient scheme."""

import basix.ufl
import forms
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from ufl import dx, grad, inner

import pvi_dolfinx as pvi
from pvi_dolfinx.models.form.assembly import Assembler
from pvi_dolfinx.solvers.predictor.aggregation import coarse_levels

SELF = MPI.COMM_SELF
CENTRE = [[0.5, 0.5]]


@pytest.fixture
def jacobians(monkeypatch):
    """The operator of each assembly of a Jacobian."""
    made, assemble = [], Assembler.jacobian

    def counted(*arguments):
        made.append((result := assemble(*arguments)).operator)
        return result

    monkeypatch.setattr(Assembler, "jacobian", counted)
    return made


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 5},
        {"steps": 5, "solver": "monotone"},
        {"steps": 5, "petsc_options": {"ksp_type": "cg", "pc_type": "jacobi"}},
        {"steps": 5, "time_scheme": "bdf2"},
    ],
    ids=str,
)
def test_the_heat_equation_agrees_with_the_gradient_scheme(options):
    domain = forms.square()
    s = forms.heat(domain, f=-2)
    solution = pvi.solve(s.problem(obstacle=0.5 * s.t * (s.x[0] - 1) - 0.02), **options)
    same = pvi.ObstacleProblem(source=-2, obstacle="0.5*t*(x - 1) - 0.02", final_time=0.2)
    expected = pvi.solve(same, pvi.P1(domain), **options)
    for name in ("u", "multiplier", "gap", "u_t"):
        assert getattr(solution, name).x.array == pytest.approx(
            getattr(expected, name).x.array, abs=1e-8
        )
    for name in ("integral", "reaction", "flux", "contact_measure"):
        assert solution.history[name][1:] == pytest.approx(expected.history[name][1:], abs=1e-8)
    assert solution.reaction > 0 and float(s.t) == 0.2
    assert np.array_equal(s.u.x.array, solution.values)
    assert np.array_equal(s.u_t.x.array, solution.u_t.x.array)


def test_an_affine_form_keeps_its_matrix_until_a_coefficient_changes(jacobians):
    s = forms.heat(forms.square(), obstacle=-0.03)
    with pvi.Solver(s.problem(), steps=4) as solver:
        for f, k, count in [(-1, 1, 1), (-2, 1, 1), (-2, 3, 2)]:
            s.f.value, s.k.value, s.u.x.array[:] = f, k, 0
            solution = solver.solve()
            assert len(jacobians) == count
    fresh = pvi.solve(forms.heat(forms.square(), k=3, f=-2, obstacle=-0.03).problem(), steps=4)
    assert solution.values == pytest.approx(fresh.values, abs=1e-10)


def test_a_solver_follows_a_bound_and_a_mesh_that_change():
    s = forms.membrane(forms.square(), f=-8)
    floor = fem.Function(s.V)
    solver = pvi.Solver(s.problem(obstacle=floor))
    for level in (-0.1, -0.2):
        floor.x.array[:] = level
        assert pvi.probe(solver.solve(), CENTRE) == pytest.approx([level])
    floor.x.array[:] = -np.inf
    free = solver.solve()
    s.V.mesh.geometry.x[:] *= 2
    larger = solver.solve()
    assert larger.values == pytest.approx(4 * free.values)
    assert larger.integral == pytest.approx(16 * free.integral)


def test_an_affine_form_is_solved_with_its_own_quadrature_and_tags():
    """The source raises the degree of F above that of its derivative."""
    domain = forms.square(3, cell_type=mesh.CellType.quadrilateral)
    s = forms.membrane(domain)
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.7)
    tagged = ufl.Measure("dx", subdomain_data=mesh.meshtags(domain, 2, left, 1))
    F = (ufl.exp(3 * s.x[0]) * inner(grad(s.u), grad(s.v)) + 9 * s.x[1] ** 8 * s.v) * dx
    F += s.u * s.v * tagged(1)
    solution = pvi.solve(pvi.FormProblem(F, s.u, bcs=s.bcs))
    options = {"snes_rtol": 1e-14, "snes_stol": 0, "pc_type": "lu"}
    s.u.x.array[:] = 0
    NonlinearProblem(F, s.u, bcs=s.bcs, petsc_options_prefix="own_", petsc_options=options).solve()
    assert solution.values == pytest.approx(s.u.x.array, rel=1e-11)


def test_biomass_and_nutrient():
    """The values are those of a separate finite-difference program."""
    problem = forms.species(mesh.create_unit_interval(SELF, 200))
    solution = pvi.solve(problem, steps=200, time_scheme="bdf2")
    assert solution.integral == pytest.approx(0.37304, abs=5e-4)
    assert pvi.probe(solution, [0.0])[0] == pytest.approx([1, 0.09338], abs=5e-4)


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_newton_solves_each_component_to_its_own_size(unit):
    line = mesh.create_unit_interval(SELF, 40)
    plain, scaled = (pvi.solve(forms.species(line, each), steps=20) for each in (1.0, unit))
    x = np.linspace(0, 1, 9)
    assert pvi.probe(scaled, x) / [1, unit] == pytest.approx(pvi.probe(plain, x), abs=1e-9)
    assert scaled.contact_measure == pytest.approx(plain.contact_measure)


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_the_predictor_solves_a_small_component_too(unit, jacobians):
    """Of two membranes with their own units, only the second has contact to find."""
    s = forms.unknowns(forms.square(110), ("Lagrange", 1, (2,)))
    load = fem.Constant(s.V.mesh, (-1.0, -8 * unit))
    F = (inner(grad(s.u), grad(s.v)) - inner(load, s.v)) * dx
    bcs = [fem.dirichletbc(np.zeros(2), forms.on_rim(s.V), s.V)]
    solution = pvi.solve(pvi.FormProblem(F, s.u, bcs=bcs, obstacle={1: -0.2 * unit}))
    single = pvi.solve(forms.membrane(s.V.mesh, f=-8).problem(obstacle=-0.2))
    assert solution.values[1::2] / unit == pytest.approx(single.values, abs=1e-9)
    assert solution.contact_measure == pytest.approx(single.contact_measure)
    assert solution.statistics.newton_iterations == 0
    fine = jacobians[0].matrix
    for P, coarse in coarse_levels(fine, 1.0):
        rows, columns = P.rows.nonzero()
        assert np.array_equal(fine.labels[rows], coarse.labels[columns])
        fine = coarse


def test_stokes_flow_against_a_leaky_wall(jacobians):
    """Poiseuille's flow may leave through the top, but suction holds it back."""
    domain = forms.square(4)
    P1, P2 = (basix.ufl.element("Lagrange", "triangle", k) for k in (1, 2))
    element = basix.ufl.mixed_element([basix.ufl.blocked_element(P2, (2,)), P1])
    s = forms.unknowns(domain, element)
    (w, p), (v, q) = ufl.split(s.u), ufl.TestFunctions(s.V)
    F = (inner(grad(w), grad(v)) - p * ufl.div(v) - q * ufl.div(w)) * dx
    F += (
        (-2 - 2 * s.x[0])
        * ufl.conditional(s.x[1] < 0.999999, 1, 0)
        * inner(ufl.FacetNormal(domain), v)
        * ufl.ds
    )
    bcs = []
    for axis, walls in [(0, [0, 1]), (1, [0])]:
        facets = mesh.locate_entities_boundary(domain, 1, lambda x, y=walls: np.isin(x[1], y))
        part = s.V.sub(0).sub(axis)
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, facets), part))
    top = {(0, 1): "where(y > 0.999, 0, -inf)"}
    solution = pvi.solve(pvi.FormProblem(F, s.u, bcs=bcs, obstacle=top))
    assert jacobians[0].is_saddle and jacobians[0].needs_factors
    assert solution.boundary_contact_measure == pytest.approx(1)
    assert solution.reaction == pytest.approx(3, rel=1e-2)
    assert pvi.probe(solution, CENTRE)[0] == pytest.approx([0.25, 0, -3], abs=2e-2)


def test_an_indefinite_matrix_with_a_positive_diagonal_is_factorised(jacobians):
    """−u″ − 30 u = 1 lies between the first two resonances."""
    s = forms.membrane(mesh.create_unit_interval(SELF, 400), f=1)
    solution = pvi.solve(pvi.FormProblem(s.F - 30 * s.u * s.v * dx, s.u, bcs=s.bcs))
    assert jacobians[0].positive and jacobians[0].needs_factors
    assert pvi.probe(solution, [0.5]) == pytest.approx((1 / np.cos(30**0.5 / 2) - 1) / 30, rel=1e-4)


def test_the_p_laplacian_from_zero_where_its_jacobian_vanishes():
    """For p = 4 over 1 − r², u is 0.3094492 at r = 1."""
    s = forms.unknowns(mesh.create_rectangle(SELF, [[-1, -1], [1, 1]], [24, 24]), ("Lagrange", 1))
    g = fem.Function(s.V)
    g.interpolate(
        lambda x: 0.75 - 3 * 0.5 ** (4 / 3) * (np.hypot(*x[:2]) ** (2 / 3) - 0.5 ** (2 / 3))
    )
    F = inner(grad(s.u), grad(s.u)) * inner(grad(s.u), grad(s.v)) * dx
    bcs = [fem.dirichletbc(g, forms.on_rim(s.V))]
    solution = pvi.solve(pvi.FormProblem(F, s.u, bcs=bcs, obstacle="1 - x^2 - y^2"))
    assert pvi.probe(solution, [[0.7071, 0.7071]]) == pytest.approx([0.3094492], abs=2e-3)
    assert solution.statistics.newton_iterations < 30


def test_dirichlet_values_that_move_by_many_cells_in_a_step():
    """Moved alone, the top row of nodes would turn its cells inside out."""
    solution = pvi.solve(forms.stiffening(forms.square(12)), steps=1)
    assert pvi.probe(solution, [[0.5, 1], [0.5, 0]])[:, 1] == pytest.approx([-0.5, -0.1])
    assert solution.boundary_contact_measure > 0.5 and solution.contact_measure == 0


@pytest.mark.parametrize("pace", [{"steps": 20}, {"tolerance": 1e-3}], ids=str)
@pytest.mark.parametrize("way", ["conditional", "update"])
def test_bdf2_lands_on_a_jump_of_the_source(pace, way):
    """With no diffusion and no condition, u is the integral of the source."""
    s = forms.heat(forms.square(2), k=0, f=1, switched=5 * (way == "conditional"), bcs=())

    def update(t):
        s.f.value = 1 + 5 * (t > 0.13)

    problem = s.problem(final_time=0.3, update=update if way == "update" else None)
    solution = pvi.solve(problem, time_scheme="bdf2", **pace)
    assert solution.integral == pytest.approx(0.3 + 5 * 0.17, rel=1e-9)


def test_bdf2_restarts_when_a_constant_is_changed_between_steps():
    s = forms.heat(forms.square(2), k=0, f=1, bcs=())
    for step in pvi.march(s.problem(), steps=10, time_scheme="bdf2"):
        s.f.value = 1 if step.index < 5 else -3
    assert step.integral == pytest.approx(0.1 - 0.3)


def test_a_steady_state_is_not_declared_before_the_data_change():
    s = forms.heat(forms.square(2), k=0, f=0, switched=1, bcs=())
    assert pvi.solve(s.problem(), steps=20, steady_tolerance=1e-3).t == float(s.t) == 0.2


def test_events():
    s = forms.heat(forms.square(2), k=0, f=0, bcs=(), upper_obstacle=7)
    events = [
        pvi.Event(0.05, value="u + 1"),
        pvi.Event([0.07, 0.1], value=2 * s.u),
        pvi.Event(0.15, callback=lambda step: step.values + 10),
        pvi.Event(0.2, callback=lambda step: s.x[0]),
    ]
    history = pvi.solve(s.problem(event=events), steps=4).history
    assert history["integral"] == pytest.approx([0, 1, 2, 4, 7, 0.5])


def test_after_a_failure_u_holds_the_last_step():
    s = forms.heat(forms.square(), obstacle=-0.03)
    taken = []

    def spoil(step):
        taken.append(step)
        s.f.value = np.nan if step.index == 2 else -1

    with pytest.raises(pvi.InputError, match="step 3: F: its value is not finite near x"):
        pvi.solve(s.problem(), steps=4, callback=spoil)
    assert np.array_equal(s.u.x.array, taken[-1].values) and float(s.t) == 0.1


def test_the_multiplier_of_quadratic_elements_is_the_load_in_full_contact():
    solution = pvi.solve(
        forms.membrane(forms.square(8), f=-3, degree=2).problem(obstacle=-1, bcs=())
    )
    assert solution.multiplier.x.array == pytest.approx(3)
    assert solution.contact_measure == pytest.approx(1)


@pytest.mark.ranks(2)
def test_a_rank_with_no_cells(comm, folder):
    domain = forms.square(1, comm, cell_type=mesh.CellType.quadrilateral)
    s = forms.heat(domain, bcs=(), obstacle=-0.1)
    files = [folder / f"u.{kind}" for kind in ("pvd", "xdmf", "bp", "csv")]
    options = {"time_scheme": "bdf2", "steps": 3, "checkpoint": folder / "saved"}
    solution = pvi.solve(s.problem(), output=files, probes=CENTRE, **options)
    assert solution.history["probe_1"][-1] == pytest.approx(-0.1)
    assert pvi.probe(solution, CENTRE, derivative=1) == pytest.approx(0, abs=1e-9)
    assert pvi.solve(s.problem(), resume=folder / "saved", **options).integral == pytest.approx(
        -0.1
    )
    pvi.plot(solution)


def refusals():
    s, mixed = forms.membrane(forms.square(3)), forms.fluxes(forms.square(3))
    other = fem.functionspace(s.V.mesh, ("Lagrange", 2))
    collapsed = fem.dirichletbc(0.0, forms.on_rim(other), other)
    bare = forms.membrane(forms.square(3, ghost_mode=mesh.GhostMode.none))
    jumps = ufl.jump(bare.u) * ufl.jump(bare.v) * ufl.dS
    corner = ufl.sqrt(0.9 - s.x[0] * s.x[1])

    def solved(**arguments):
        return pvi.solve(s.problem(**arguments))

    def with_flux_bound(bound):
        return pvi.solve(pvi.FormProblem(mixed.F, mixed.u, obstacle=bound))

    return {
        "need ghost cells": lambda: pvi.solve(pvi.FormProblem(bare.F + jumps, bare.u)),
        "rank 0": lambda: pvi.FormProblem(s.u**2 * dx, s.u),
        "rank 2": lambda: pvi.FormProblem(ufl.derivative(s.F, s.u), s.u),
        "not a UFL form": lambda: pvi.FormProblem([s.F], s.u),
        "u: F does not contain": lambda: pvi.FormProblem(s.F, s.u_t),
        "u_t: F does not contain": lambda: s.problem(u_t=s.u_t),
        r"bcs\[0\]: it is not on the space": lambda: s.problem(bcs=[collapsed]),
        "cannot compile": lambda: pvi.solve(pvi.FormProblem(s.F + s.v**2 * dx, s.u)),
        r"obstacle: .*V.sub\(0\).*not point values": lambda: with_flux_bound(0),
        r"obstacle\[0\]: .*not point values": lambda: with_flux_bound({0: "x"}),
        "no such sub-space": lambda: with_flux_bound({2: 0}),
        r"obstacle: its value at x = \(1, 1\).* is NaN": lambda: solved(obstacle=-corner),
        "cross at x": lambda: solved(obstacle=s.x[0] - 1, upper_obstacle=-0.1),
        "boundary value is below the obstacle": lambda: solved(obstacle=s.x[0] - 0.9),
        "depends on the unknown": lambda: solved(obstacle=s.u),
        "singular": lambda: solved(bcs=()),
        "falls as u rises": lambda: pvi.solve(pvi.FormProblem(-s.F, s.u, obstacle=-1)),
        "Give no method": lambda: pvi.solve(s.problem(), pvi.P1(s.V.mesh)),
        "estimate: it needs a gradient": lambda: pvi.solve(s.problem(), estimate=True),
        "adapt: it needs a gradient": lambda: pvi.solve(s.problem(), adapt=0.1),
        "study: it needs a gradient": lambda: pvi.study(s.problem(), ["triangular:2"]),
        "flux: it needs a gradient": lambda: pvi.flux(solved()),
        "read_at: it needs a gradient": lambda: s.problem(event=pvi.Event(1, read_at=[0, 0])),
        "outside the mesh": lambda: pvi.probe(solved(), [[1.01, 0.5]]),
    }


@pytest.mark.ranks(2)
def test_refusals_name_their_cause_on_all_ranks(comm):
    for message, attempt in refusals().items():
        with pytest.raises(pvi.InputError, match=message):
            attempt()
