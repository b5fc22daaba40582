"""The integrals that a scheme of advection adds to the centred term. All are collective."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.exceptions import PviWarning
from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms import places, standard
from pvi_dolfinx.models.terms.linear import MatrixIntegral
from pvi_dolfinx.models.terms.nonlinear import BlockValues, NonlinearIntegral
from pvi_dolfinx.models.transport.edges import Edges
from pvi_dolfinx.models.transport.flow import Flow
from pvi_dolfinx.problem.data.field import varies
from pvi_dolfinx.problem.term import Integrand, PointValues, Term
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest, reduce

_STEP = 1e-7  # of the size of u: near √ε, which balances a forward difference's two errors
# Of the range of u: the roughness at which an edge is half way to the upwind scheme. With much
# less, a hybrid method's faces have several solutions at a shock.
_SHOCK = 0.12


class LinearTransport(MatrixIntegral):
    """The added diffusion for data that do not depend on u, and a velocity's centred term too."""

    def __init__(self, flow: Flow) -> None:
        term = standard.Advection(velocity=flow.field, diffusion=flow.diffusion)
        super().__init__(flow.D, term, places.in_cells(flow.D, [term])[0])
        self._flow = flow
        self._is_kept = varies(*self.fields)
        self._has_load = False
        self._edges: Edges | None = None

    def residual(self, u: Array, stencil: Stencil) -> Array:
        matrix = self.matrix(stencil)
        return matrix @ self._flow.transport.extended(u)[: matrix.shape[1]]

    def column_sums(self, stencil: Stencil) -> Array:
        """The columns beyond the method's own unknowns sum to zero, and are left out."""
        return super().column_sums(stencil)[: self._D.layout.size]

    def _assemble(self, stencil: Stencil) -> tuple[sp.csr_array, None]:
        flow, form = self._flow, self._form
        added: list[Elements] = []
        is_tested, peclet = np.zeros(self._D.layout.size, dtype=bool), 0.0

        def centred_elements() -> Iterator[Elements]:
            nonlocal peclet
            for block in form.blocks():
                data = self.at_rest(block.rule.points, stencil).data
                centred = block.elements(data["velocity"][:, None])
                shares, most = flow.stabiliser(block, centred, data["velocity"], data["diffusion"])
                peclet = max(peclet, most)
                is_tested[block.pairing.test.indices] = True
                if shares is not None:
                    added.append(Elements(centred.unknowns, shares))
                yield centred

        centred = form.sum(centred_elements())
        parts = [] if flow.is_drift else [centred]
        if not (added or self._is_kept):
            return (sp.csr_array(centred.shape) if flow.is_drift else centred), None
        shares = form.sum(added)
        edges = self._edges or Edges(self._D, shares, is_tested, flow.gradients())
        self._edges = edges if self._is_kept else None
        weights = shares.data[edges.entries]
        parts += edges.matrices(weights, weights)
        if peclet > 1:
            parts += flow.conservation(stencil.t)
        return edges.summed(parts, edges.room if self._is_kept else None), None


class Upwinded(Term):
    """The data of a stabiliser whose d_ij depend on u. It reads u, so that it has its unknowns."""

    operands = ("u", "grad_u")
    is_affine = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(0.0)


class NonlinearTransport(NonlinearIntegral):
    """The added diffusion alone, where the flow or the diffusion depends on u.

    Such problems form shocks, so an edge whose roughness is a fair share of the range of u goes
    over to the upwind scheme. The d_ij come from maxima and cut-offs, so they are differentiated by
    differences: all elements at once, for one of their unknowns at a time.
    """

    def __init__(self, flow: Flow, convex_set: ConvexSet) -> None:
        term = Upwinded(velocity=flow.field, diffusion=flow.diffusion)
        super().__init__(flow.D, term, places.in_cells(flow.D, [term])[0], convex_set)
        self._flow = flow
        self._has_warned = False
        self._pattern = self.form.zeros()
        is_tested = np.zeros(self._D.layout.size, dtype=bool)
        for block in self.form.blocks():
            is_tested[block.pairing.test.indices] = True
        self._edges = Edges(self._D, self._pattern, is_tested, flow.gradients())

    def zeros(self) -> sp.csr_array:
        return self._edges.room

    def residual(self, u: Array, stencil: Stencil) -> Array:
        shares, peclet = self._all_shares(u, stencil)
        weights = self.form.sum(shares).data[self._edges.entries]
        result = self._edges.differences.T @ (weights * self._limited(u, stencil)[0])
        return sum((matrix @ u for matrix in self._conservation(peclet, stencil)), result)

    def jacobian(self, u: Array, stencil: Stencil) -> sp.csr_array:
        edges, blocks = self._edges, self.values(u, stencil)
        shares, peclet = self._all_shares(u, stencil)
        if not shares:
            return edges.room
        weights = self.form.sum(shares).data[edges.entries]
        limited, by_difference, by_roughness = self._limited(u, stencil)
        parts = edges.matrices(weights * (by_difference + by_roughness), weights * by_roughness)
        on_edges = self._pattern.copy()
        on_edges.data[edges.entries] = limited
        step = _STEP * (largest(self._D.mesh.comm, u) or 1.0)
        top_speed = self._top_speed(u, stencil)
        changes = [self._differences(each, on_edges, step, stencil, top_speed) for each in blocks]
        parts += [self.form.sum(changes), *self._conservation(peclet, stencil)]
        return edges.summed(parts, edges.room)

    def check(self, u: Array, stencil: Stencil) -> None:
        """Warn if a velocity that depends on u is too strong for the diffusion."""
        if self._has_warned or self._flow.is_drift or not self._flow.field.uses_value:
            return
        if self._all_shares(u, stencil)[1] > 1:
            self._has_warned = True
            warnings.warn(
                "velocity: it depends on u, and the cell Péclet number exceeds 1, so mass is not "
                "conserved and a shock may move at the wrong speed. Write the term as "
                'div(drift·u): for velocity = ["u"] that is drift = ["u/2"].',
                PviWarning,
                stacklevel=2,
            )

    def _conservation(self, peclet: float, stencil: Stencil) -> list[sp.csr_array]:
        return self._flow.conservation(stencil.t) if peclet > 1 else []

    def _limited(self, u: Array, stencil: Stencil) -> tuple[Array, Array, Array]:
        """Return what diffuses on each edge, and its slopes in the difference and the roughness."""
        difference, roughness = self._edges.differences @ u, self._edges.roughness(u)
        scale = _SHOCK * _scale(self._range, u, stencil) or 1.0
        smooth = 1 / (1 + (roughness / scale) ** 2)
        slope = -2 * smooth**2 * roughness / scale**2
        linear_part = difference - roughness
        return difference - smooth * linear_part, 1 - smooth, smooth - slope * linear_part

    def _range(self, u: Array) -> float:
        ends = [u.max(initial=-np.inf), -u.min(initial=np.inf)]
        return float(reduce(self._D.mesh.comm, ends, MPI.MAX).sum())

    def _all_shares(self, u: Array, stencil: Stencil) -> tuple[list[Elements], float]:
        """Return the d_ij of the blocks that have any, and the greatest Péclet number in those."""
        result, greatest, top_speed = [], 0.0, self._top_speed(u, stencil)
        for values in self.values(u, stencil):
            shares, peclet = self._shares(values, stencil, top_speed)
            greatest = max(greatest, peclet)
            if shares is not None:
                result.append(Elements(values.block.pairing.unknowns, shares))
        return result, greatest

    def _shares(
        self, values: BlockValues, stencil: Stencil, top_speed: float
    ) -> tuple[Array | None, float]:
        speeds, tensors = self._coefficients(values, stencil)
        centred = values.block.elements(np.pad(speeds, ((0, 0), (1, 0)))[:, None])
        return self._flow.stabiliser(values.block, centred, speeds, tensors, top_speed)

    def _coefficients(self, values: BlockValues, stencil: Stencil) -> tuple[Array, Array]:
        """Return the velocity at which u travels, and Λ. A flux b u travels at its slope in u."""
        is_flux = self._flow.is_drift and self._flow.field.uses_value
        samples = self.samples(values, stencil, slopes=is_flux)
        speeds, by_u = samples["velocity"][:2]
        if is_flux and by_u is not None:
            speeds = speeds + by_u * values.state.u[:, None]
        return speeds, samples["diffusion"].values

    def _top_speed(self, u: Array, stencil: Stencil) -> float:
        """Return the greatest speed, for a method that needs it, and otherwise 0."""

        def speed_of(level: Array) -> float:
            speeds = (self._coefficients(each, stencil)[0] for each in self.values(level, stencil))
            return max(largest(self._D.mesh.comm, each) for each in speeds)

        return _scale(speed_of, u, stencil) if self._flow.stabiliser.needs_top_speed else 0.0

    def _differences(
        self,
        values: BlockValues,
        on_edges: sp.csr_array,
        step: float,
        stencil: Stencil,
        top_speed: float,
    ) -> Elements:
        """Return the derivative of a block's forces through the d_ij alone."""
        pairing, state = values.block.pairing, values.state
        unknowns = pairing.unknowns
        rows, columns = pairing.local_indices()
        matrices = np.zeros(len(rows))
        before = self._shares(values, stencil, top_speed)[0]
        if before is None:
            return Elements(unknowns, matrices)
        jumps = on_edges[unknowns.values[rows], unknowns.values[columns]] if len(rows) else matrices
        count = len(unknowns.values)
        places = np.arange(count) - unknowns.offsets[unknowns.rows]
        trial_places = pairing.trial_places()
        for k in range(int(largest(self._D.mesh.comm, unknowns.sizes))):
            of_unknown = pairing.with_trial_values(pairing.trial.data * (trial_places == k)).trial
            shift = step * of_unknown.sum(axis=1).reshape(-1, 1 + self._D.mesh.dim)
            gradient = None if state.gradient is None else state.gradient + shift[:, 1:]
            moved = state._replace(u=state.u + shift[:, 0], gradient=gradient)
            after = self._shares(values._replace(state=moved), stencil, top_speed)[0]
            change = ((0 if after is None else after) - before) * jumps / step
            forces = np.bincount(rows, change, count) - np.bincount(columns, change, count)
            chosen = places[columns] == k
            matrices[chosen] = forces[rows[chosen]]
        return Elements(unknowns, matrices)


def _scale(measure: Callable[[Array], float], u: Array, stencil: Stencil) -> float:
    """Return a measure of u. As a rule the last level sets it, so it is a constant of the step."""
    return max([measure(u) / 2, *(measure(level) for _, level in stencil.past[:1])])
