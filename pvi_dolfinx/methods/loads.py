"""The integrals of data against the test functions, for any method. All are collective."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.arrays import Array
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import GradientDiscretisation, add_transposed, rows
from pvi_dolfinx.methods.forms import DATA_DEGREE, narrowed, scaled
from pvi_dolfinx.problem.field import Field


def load(D: GradientDiscretisation, field: Field, t: float) -> Array:
    """∫ f Π_D v over this rank's cells."""
    result = np.zeros(D.layout.size)
    for points, w in D.quadrature(DATA_DEGREE, gradient=False):
        add_transposed(result, D.function(points), w.ravel() * field(points, t))
    return result


class Load:
    """f ↦ ∫ f Π_D v over this rank's cells, with the rule kept for use on every step."""

    def __init__(self, D: GradientDiscretisation) -> None:
        x, hosts, self._blocks, self._size = [], [], [], D.layout.size
        for points, w in D.quadrature(DATA_DEGREE, gradient=False):
            x.append(points.x)
            hosts.append(points.hosts)
            table, rest = _factored(scaled(D.function(points), w.ravel()), w)
            used, rest = narrowed(rest)
            self._blocks.append((len(points), table, used, rest.T.tocsr()))
        self._points = Points(D.mesh, np.concatenate(x), np.concatenate(hosts))

    def __call__(self, field: Field, times: Array, weights: Array) -> Array:
        values, result = field.mean(self._points, times, weights), np.zeros(self._size)
        for count, table, used, rest in self._blocks:
            own, values = values[:count], values[count:]
            if table is not None:
                own = (own.reshape(-1, len(table)) @ table).ravel()
            result[used] += rest @ own
        return result


def _factored(test: sp.csr_array, w: Array) -> tuple[Array | None, sp.csr_array]:
    """A table that serves all pieces, and each piece's unknowns with its measure.

    There is one where the pieces are affine images of one another, and a step then reads a third
    as much or less. Otherwise the result is None and `test` itself.
    """
    sizes = np.diff(test.indptr)
    if test.nnz and (sizes == sizes[0]).all():
        columns, values = (a.reshape(*w.shape, -1) for a in (test.indices, test.data))
        measures = w.sum(axis=1)
        tables = values / measures[:, None, None]
        if (columns == columns[:, :1]).all() and abs(tables - tables[0]).max() < 1e-14:
            unknowns = columns[:, 0].reshape(-1, 1)
            return tables[0].copy(), rows(unknowns, measures.repeat(sizes[0]), test.shape[1])
    return None, test
