"""Advection with the diffusion Σ d_ij (u_i − u_j)(v_i − v_j) that a `Stabiliser` adds to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.assembly.elements import Elements
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.forms import Block
from pvi_dolfinx.models.gradient.bounds import ConvexSet
from pvi_dolfinx.models.terms.linear import MatrixIntegral
from pvi_dolfinx.models.terms.nonlinear import BlockValues, NonlinearIntegral
from pvi_dolfinx.models.terms.places import Place
from pvi_dolfinx.models.terms.stabiliser import Stabiliser
from pvi_dolfinx.problem.term import Integrand, PointValues, Term
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import largest

_STEP = 1e-7  # of the size of u: near √ε, which balances a forward difference's two errors


class StabilisedAdvection(MatrixIntegral):
    """The integral of a linear advection term, whose data include the diffusion."""

    def __init__(self, D: GradientDiscretisation, term: Term, place: Place, scheme: str) -> None:
        super().__init__(D, term, place)
        self._stabiliser = Stabiliser(D, scheme)

    def _elements(self, block: Block, at: PointValues, stencil: Stencil) -> Elements:
        velocities, tensors = at.data["velocity"], at.data["diffusion"]
        result = block.elements(velocities[:, None])
        result.matrices[:] += self._stabiliser(block, result.matrices, velocities, tensors)
        return result


class Upwinded(Term):
    """The data of a stabiliser whose d_ij depend on u. It reads u, so that it has its unknowns."""

    operands = ("u", "grad_u")
    is_affine = True

    def integrand(self, at: PointValues) -> Integrand:
        return Integrand(0.0)


class Upwinding(NonlinearIntegral):
    """The added diffusion alone, where the velocity or the diffusion depends on u.

    The d_ij come from maxima and cut-offs, so this one integral is differentiated by differences:
    all elements at once, for one of their unknowns at a time. It is zero up to a Péclet number
    of 1.
    """

    def __init__(
        self,
        D: GradientDiscretisation,
        term: Upwinded,
        place: Place,
        convex_set: ConvexSet,
        scheme: str,
    ) -> None:
        super().__init__(D, term, place, convex_set)
        self._stabiliser = Stabiliser(D, scheme)

    def residual(self, u: Array, stencil: Stencil) -> Array:
        result = np.zeros(len(u))
        for values in self.values(u, stencil):
            unknowns = values.block.pairing.unknowns.values
            result += np.bincount(unknowns, self._forces(values, u[unknowns], stencil), len(u))
        return result

    def jacobian(self, u: Array, stencil: Stencil) -> sp.csr_array:
        step = _STEP * (largest(self._D.mesh.comm, u) or 1.0)
        blocks = self.values(u, stencil)
        return self.form.sum(self._differences(values, u, step, stencil) for values in blocks)

    def _differences(
        self, values: BlockValues, u: Array, step: float, stencil: Stencil
    ) -> Elements:
        pairing, comm, state = values.block.pairing, self._D.mesh.comm, values.state
        unknowns = pairing.unknowns
        matrices = np.zeros((unknowns.sizes.astype(int) ** 2).sum())
        own = u[unknowns.values]
        forces = self._forces(values, own, stencil)
        if not largest(comm, forces):
            return Elements(unknowns, matrices)
        places = np.arange(len(own)) - unknowns.offsets[unknowns.rows]
        rows, columns = pairing.local_indices()
        trial_places = pairing.trial_places()
        for k in range(int(largest(comm, unknowns.sizes))):
            of_unknown = pairing.with_trial_values(pairing.trial.data * (trial_places == k)).trial
            shift = step * of_unknown.sum(axis=1).reshape(-1, 1 + self._D.mesh.dim)
            gradient = None if state.gradient is None else state.gradient + shift[:, 1:]
            moved = state._replace(u=state.u + shift[:, 0], gradient=gradient)
            after = self._forces(values._replace(state=moved), own + step * (places == k), stencil)
            chosen = places[columns] == k
            matrices[chosen] = (after - forces)[rows[chosen]] / step
        return Elements(unknowns, matrices)

    def _forces(self, values: BlockValues, own: Array, stencil: Stencil) -> Array:
        """Return d u for each unknown of each element, whose values are `own`."""
        block, samples = values.block, self.samples(values, stencil)
        velocities, tensors = samples["velocity"].values, samples["diffusion"].values
        centred = block.elements(np.pad(velocities, ((0, 0), (1, 0)))[:, None]).matrices
        added = self._stabiliser(block, centred, velocities, tensors)
        if isinstance(added, float):
            return np.zeros(len(own))
        rows, columns = block.pairing.local_indices()
        return np.bincount(rows, added * own[columns], len(own))
