"""The residual and the Jacobian of a form, as DOLFINx assembles them. All is collective."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import InputError, StateError, place
from pvi_dolfinx.methods.assembly.distributed import DistributedSum
from pvi_dolfinx.models.form import expressions
from pvi_dolfinx.models.form.diagnosis import diagnosed
from pvi_dolfinx.models.form.expressions import inputs_of, integrands, nodes_of
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.models.gradient.border import DirichletCoupling, Entries
from pvi_dolfinx.problem.form import FormProblem
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.solvers.linear.matrix import Components, Matrix
from pvi_dolfinx.stack import dolfinx, ufl
from pvi_dolfinx.stepping.constraints import Constraints
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, total


class FormJacobian(NamedTuple):
    """The Jacobian of a form: its free part for the solver, and the entries that it leaves out."""

    operator: Operator
    lifting: Entries
    fixed_rows: Entries


class Assembler:
    """Evaluates F(u, α u − history) and its derivative in u, by setting the user's Functions.

    Attributes:
        is_affine: Whether F is affine in u and u_t together.
        inputs: The Functions and Constants in F, other than u and u_t.
    """

    def __init__(self, problem: FormProblem, space: FormSpace, constraints: Constraints) -> None:
        self._problem, self._space, self._constraints = problem, space, constraints
        self._alpha = dolfinx.fem.Constant(space.mesh, 0.0)
        self._check_ghost_cells()
        F = ufl.algorithms.expand_derivatives(problem.F)
        J = self._derivative(F)
        self.inputs = [each for each in inputs_of(integrands(F)) if not self._is_state(each)]
        # The derivative of a step function is zero, so J does not show that F has one.
        conditions = [n for n in nodes_of(integrands(F)) if isinstance(n, ufl.classes.Condition)]
        self._coefficients = inputs_of(integrands(J))
        self.is_affine = not any(map(self._is_state, self._coefficients + inputs_of(conditions)))
        self._is_of_high_order = any(map(_is_second_derivative, nodes_of(integrands(J))))
        self._residual = self._compiled(problem.F)
        if self.is_affine and "quadrature_degree" not in (problem.form_compiler_options or {}):
            J = _with_degrees_of(F, J)
        self._jacobian = self._compiled(J)
        self._matrix = dolfinx.fem.create_matrix(self._jacobian, dolfinx.la.BlockMode.expanded)

        # DOLFINx makes room for the entries of other ranks, which `DistributedSum` brings instead.
        is_local = self._matrix.indices < space.layout.size
        self._local = slice(None) if is_local.all() else np.flatnonzero(is_local)
        starts = self._matrix.indptr
        if not is_local.all():
            starts = np.searchsorted(np.flatnonzero(is_local), starts)
        self._pattern = self._matrix.indices[self._local], starts.astype(np.int32)
        share = self._share()
        self._sum = DistributedSum([share], constraints.places, constraints.free)
        self._coupling = DirichletCoupling([share], constraints, constraints)
        self._components = None
        if len(space.components) > 1:
            labels = np.zeros(self._sum.columns.size, dtype=space.labels.dtype)
            labels[: constraints.free.owned] = constraints.select(space.labels)
            self._components = Components(self._sum.columns.forward(labels), len(space.components))

    def stamp(self, stencil: Stencil) -> Hashable:
        """Return a key that changes whenever the Jacobian of an affine form does."""
        self._alpha.value = stencil.alpha
        return expressions.stamp(self._coefficients)

    def set_state(self, u: Array, rate: Array) -> None:
        """Put u and its time derivative into the user's Functions."""
        self._problem.u.x.array[:] = u
        if self._problem.u_t is not None:
            self._problem.u_t.x.array[:] = rate

    def residual(self, u: Array, rate: Array) -> Array:
        """Return this rank's share of F, or raise a StateError where it is not finite."""
        self.set_state(u, rate)
        result = np.zeros(len(u))
        dolfinx.fem.assemble_vector(result, self._residual)
        if total(self._space.comm, not np.isfinite(result).all()):
            self._refuse("F: its value", ~np.isfinite(result))
        return result

    def jacobian(self, u: Array, stencil: Stencil) -> FormJacobian:
        """Return ∂F/∂u + α ∂F/∂u_t, or raise a StateError where it is not finite."""
        self.set_state(u, stencil.rate(u))
        self._alpha.value = stencil.alpha
        self._matrix.set_value(0.0)
        dolfinx.fem.assemble_matrix(self._matrix, self._jacobian, diag=0.0)
        share = self._share()
        content = total(self._space.comm, share.data.sum())
        if not np.isfinite(content):
            self._refuse("F: its derivative", ~np.isfinite(share.sum(axis=1)))
        summands = [(1.0, share)]
        matrix = Matrix(self._sum(summands), self._sum.columns, self._components)
        operator = diagnosed(matrix, content, self._space, self._is_of_high_order)
        return FormJacobian(
            operator, self._coupling.lifting(summands), self._coupling.fixed_rows(summands)
        )

    def _share(self) -> sp.csr_array:
        """Return the matrix of this rank's cells, over its owned unknowns and its ghosts."""
        shape = (self._space.layout.size,) * 2
        return sp.csr_array((self._matrix.data[self._local], *self._pattern), shape=shape)

    def _is_state(self, source: expressions.Input) -> bool:
        return source is self._problem.u or source is self._problem.u_t

    def _derivative(self, F: ufl.Form) -> ufl.Form:
        u, u_t = self._problem.u, self._problem.u_t
        change = ufl.TrialFunction(u.function_space)
        J = ufl.derivative(F, u, change)
        if u_t is not None:
            J += self._alpha * ufl.derivative(F, u_t, change)
        J = ufl.algorithms.expand_derivatives(J)
        if J.empty():
            raise InputError("F: its derivative in u is zero. Check that u is the unknown of F.")
        return J

    def _compiled(self, form: ufl.Form) -> dolfinx.fem.Form:
        problem = self._problem
        try:
            return dolfinx.fem.form(
                form,
                form_compiler_options=dict(problem.form_compiler_options or {}),
                jit_options=problem.jit_options,
                entity_maps=problem.entity_maps,
            )
        except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
            raise InputError(
                f"F: DOLFINx cannot compile it ({error!s:.300}). Check that fem.form(F) works, and "
                "that each term is linear in the test function."
            ) from error

    def _check_ghost_cells(self) -> None:
        """Refuse integrals over the facets between ranks, if the mesh has no ghost cells."""
        topology, comm = self._space.mesh.topology, self._space.comm
        if comm.size > 1 and self._problem.F.integrals_by_type("interior_facet"):
            topology.create_connectivity(topology.dim - 1, topology.dim)
            has_ghosts = total(comm, topology.index_map(topology.dim).num_ghosts)
            if total(comm, len(topology.interprocess_facets())) and not has_ghosts:
                raise InputError(
                    "F: its integrals over interior facets need ghost cells on several ranks. Make "
                    "the mesh with GhostMode.shared_facet."
                )

    def _refuse(self, subject: str, is_faulty: Array) -> None:
        x = self._space.x
        with collective(self._space.comm):
            if is_faulty.any():
                raise StateError(
                    f"{subject} is not finite near x = {place(x[is_faulty.argmax()])}. Check the "
                    "data and the value of u there, and keep roots and divisors away from zero."
                )


def _is_second_derivative(node: ufl.core.expr.Expr) -> bool:
    first = ufl.classes.Grad, ufl.classes.Div
    is_twice = isinstance(node, first) and isinstance(node.ufl_operands[0], first)
    return is_twice and bool(ufl.algorithms.extract_arguments(node))


def _with_degrees_of(F: ufl.Form, J: ufl.Form) -> ufl.Form:
    """Return the derivative J with the quadrature degrees that the form compiler chooses for F.

    With rules of its own, one linear solve with J would miss the solution of F by the error of
    quadrature.
    """
    data = ufl.algorithms.compute_form_data(
        F, do_apply_integral_scaling=True, do_append_everywhere_integrals=False
    )
    degrees = {
        (group.integral_type, tag): integral.metadata()["estimated_polynomial_degree"]
        for group in data.integral_data
        for integral in group.integrals
        for tag in group.subdomain_id
        if "quadrature_degree" not in integral.metadata()
    }
    integrals = []
    for integral in J.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else [tags]:
            key = integral.integral_type(), "otherwise" if tag == "everywhere" else tag
            chosen = {"quadrature_degree": int(np.max(degrees[key]))} if key in degrees else {}
            metadata = chosen | integral.metadata()
            integrals.append(integral.reconstruct(subdomain_id=tag, metadata=metadata))
    return ufl.Form(integrals)
