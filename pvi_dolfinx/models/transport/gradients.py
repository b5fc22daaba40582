"""A gradient at each unknown, recovered from the elements round it. All is collective."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.methods.forms import Form, scaled
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import by_rank, total
from pvi_dolfinx.support.layout import Layout

_ROUNDS = 5  # of borrowing from neighbours, which reach into the corner of a box of tetrahedra
_ROUND_OFF = 1e-12  # of the largest entry in its row: an entry that cancels in exact arithmetic


class NodalGradients:
    """The mean of ∇_D u over the elements that hold an unknown. It is exact for a linear u.

    An element at an outflow may hold an unresolved layer, whose slope must not be carried
    upstream. Such elements are left out, and an unknown that has no others takes the mean of its
    neighbours' gradients.

    Args:
        D: The method.
        is_outflow: Marks the unknowns on faces where a layer can form.

    Attributes:
        halo: The method's layout, with the further ghosts that the gradients read.
        matrix: From u on the halo to the gradients, with d consecutive rows for each unknown.
    """

    def __init__(self, D: GradientDiscretisation, is_outflow: Array) -> None:
        self._layout = layout = D.layout
        self._dim = D.mesh.dim
        members, measures, slopes = _element_gradients(D)
        slopes = _renumbered(slopes, layout.global_indices(), layout.total)
        is_clear = members @ is_outflow == 0
        gradients, is_known = self._at_unknowns(members, measures * is_clear, slopes)
        for rounds_left in reversed(range(_ROUNDS)):
            is_open = members @ ~is_known > 0
            if not total(layout.comm, is_open.any()):
                break
            members, measures = members[is_open], measures[is_open]
            slopes = slopes[np.repeat(is_open, self._dim)]
            source, weights = slopes, measures  # In the end an element has to use its own.
            if rounds_left:
                known_members = members @ sp.diags_array(is_known.astype(float))
                counts = known_members.sum(axis=1)
                source = self._by_axis(scaled(known_members, 1 / counts.clip(1))) @ gradients
                weights = measures * (counts > 0)
            other_members = members @ sp.diags_array((~is_known).astype(float))
            more, is_found = self._at_unknowns(other_members, weights, source)
            gradients, is_known = gradients + more, is_known | is_found

        read = np.unique(gradients.indices)
        further = np.setdiff1d(read, layout.global_indices())
        self.halo = Layout(layout.comm, layout.owned, np.concatenate([layout.ghosts, further]))
        numbers = self.halo.global_indices()
        order = np.argsort(numbers)
        columns = order[np.searchsorted(numbers, gradients.indices, sorter=order)].astype(np.int32)
        shape = gradients.shape[0], self.halo.size
        self.matrix = sp.csr_array((gradients.data, columns, gradients.indptr), shape=shape)

    def _at_unknowns(
        self, members: sp.csr_array, weights: Array, slopes: sp.csr_array
    ) -> tuple[sp.csr_array, Array]:
        """Return the weighted mean of the elements' slopes, and the unknowns that have one."""
        shares = scaled(members, weights).T.tocsr()
        totals = self._layout.combine(shares.sum(axis=1))
        shares = scaled(shares, np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0))
        return self._summed_over_ranks(self._by_axis(shares) @ slopes), totals > 0

    def _by_axis(self, matrix: sp.csr_array) -> sp.csr_array:
        return sp.kron(matrix, sp.eye_array(self._dim), format="csr")

    def _summed_over_ranks(self, matrix: sp.csr_array) -> sp.csr_array:
        """Give owners and ghosts alike the sum of all ranks' rows, whose columns are global."""
        layout, d = self._layout, self._dim
        comm, start = layout.comm, d * layout.start
        if comm.size == 1:
            return matrix
        wanted = (d * layout.ghosts[:, None] + np.arange(d)).ravel()
        routes = by_rank(comm, np.repeat(layout.owners, d))
        owned, ghosts = matrix[: d * layout.owned], matrix[d * layout.owned :]
        parcels = comm.alltoall([(wanted[route], ghosts[route]) for route in routes])
        targets = np.concatenate([numbers for numbers, _ in parcels]) - start
        placing = rows(targets[:, None], np.ones(len(targets)), owned.shape[0]).T
        owned = (owned + placing @ sp.vstack([part for _, part in parcels], format="csr")).tocsr()
        answers = comm.alltoall([owned[numbers - start] for numbers, _ in parcels])
        ghosts = sp.vstack(answers, format="csr")[np.argsort(np.concatenate(routes))]
        return sp.vstack([owned, ghosts], format="csr")


def _element_gradients(D: GradientDiscretisation) -> tuple[sp.csr_array, Array, sp.csr_array]:
    """Return the unknowns of each element, its measure, and the mean of ∇_D over it."""
    size, d = D.layout.size, D.mesh.dim
    form = Form(
        size,
        lambda: D.quadrature(D.gradient_degree, function=False),
        D.gradient,
        D.gradient,
        piecewise_constant=D.gradient_degree == 0,
    )
    members, measures, slopes = [], [], []
    for block in form.blocks():
        unknowns, starts = block.pairing.unknowns, block.pairing.first_points
        ones = np.ones(len(unknowns.values))
        members.append(
            sp.csr_array((ones, unknowns.values, unknowns.offsets), (len(unknowns), size))
        )
        w = block.weighted(np.ones(len(block.rule.points)))
        integrals = sp.csr_array((w, np.arange(len(w)), starts), (len(unknowns), len(w)))
        measures.append(integrals.sum(axis=1))
        means = sp.kron(scaled(integrals, 1 / measures[-1]), sp.eye_array(d), format="csr")
        slopes.append(means @ block.pairing.trial)
    result = sp.vstack(slopes, format="csr")
    if result.nnz:  # A hybrid method's cell unknowns drop out, and so stay apart from one another.
        greatest = abs(result).max(axis=1).toarray().ravel()
        result.data[abs(result.data) < _ROUND_OFF * np.repeat(greatest, np.diff(result.indptr))] = 0
        result.eliminate_zeros()
    return sp.vstack(members, format="csr"), np.concatenate(measures), result


def _renumbered(matrix: sp.csr_array, numbers: Array, width: int) -> sp.csr_array:
    arrays = matrix.data, numbers[matrix.indices], matrix.indptr
    return sp.csr_array(arrays, shape=(matrix.shape[0], width))
