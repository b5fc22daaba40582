"""The continuous, piecewise linear function that has given values at a mesh's vertices."""

from __future__ import annotations

from functools import partial

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import Points, barycentric, cone_pieces
from pvi_dolfinx.support.arrays import Array, Ragged, blockwise, dot

_FLAT = 1e-6  # A direction is not fitted if its extent is below this fraction of the greatest.


class VertexValues:
    """Interpolates vertex values, extended to the centres of cells and faces by fitted planes.

    Linear functions are thus reproduced on any cell.
    """

    def __init__(self, mesh: Mesh, values: Array) -> None:
        polytopes = mesh.polytopes
        self._shape = values.shape[1:]
        self._vertices = values.reshape(len(values), int(np.prod(self._shape)))
        fitted = partial(_fitted, polytopes.vertices, self._vertices)
        self._cells = fitted(polytopes.cell_vertices(), polytopes.centres)
        self._faces = None
        if polytopes.faces.sizes.max(initial=0) > 3:
            self._faces = fitted(polytopes.faces, polytopes.face_geometry.centres)

    def __call__(self, points: Points) -> Array:
        if not len(points):
            return np.zeros((0, *self._shape))
        (values,) = blockwise(len(points), lambda run: [self._interpolated(points[run])])
        return values.reshape(len(points), *self._shape)

    def _interpolated(self, points: Points) -> Array:
        """Interpolate linearly in the simplex that each point lies deepest in."""
        mesh = points.mesh
        cells = mesh.polytopes.cells
        if mesh.subdivided:
            candidates = Ragged.from_table(mesh.part.cones_of(points.hosts)[:, None])
        elif mesh.polytopes.simplicial:  # any cone gives the same plane
            candidates = Ragged.from_table(cells.offsets[points.cells, None])
        else:
            candidates = cells.positions(points.cells)
        corners, cones, _ = cone_pieces(mesh, candidates.values)
        rows = candidates.rows[mesh.part.pieces(candidates.values).rows]
        shares = barycentric(corners, points.x[rows])
        depths = np.minimum(shares.min(axis=1), 1 - shares.sum(axis=1))
        best = np.lexsort((-depths, rows))[np.searchsorted(rows, np.arange(len(points)))]

        bases = mesh.part.bases(candidates.values)[best]
        on_base = self._vertices[bases]
        if self._faces is not None:
            fanned = bases[:, -1] < 0
            on_base[fanned, -1] = self._faces[cells.values[cones[best][fanned]]]
        on_apex = self._cells[points.cells]
        return on_apex + np.einsum("na,nak->nk", shares[best], on_base - on_apex[:, None])


def _fitted(x: Array, values: Array, groups: Ragged, centres: Array) -> Array:
    """Return the value at each centre of the least-squares plane through its vertices' values.

    The result is clipped to the range of the vertex values, so a positive coefficient stays so.
    """
    if not len(groups):
        return values[:0]
    spokes = x[groups.values] - centres[groups.rows]
    given = values[groups.values]
    offsets = groups.sum(spokes) / groups.sizes[:, None]
    spokes -= offsets[groups.rows]
    moments = groups.sum(spokes[:, :, None] * spokes[:, None])
    pulls = dot(np.linalg.pinv(moments, _FLAT**2, hermitian=True), offsets[:, None])
    weights = 1 / groups.sizes[groups.rows] - dot(spokes, pulls[groups.rows])
    lowest, highest = (f.reduceat(given, groups.offsets[:-1]) for f in (np.minimum, np.maximum))
    return np.clip(groups.sum(weights[:, None] * given), lowest, highest)
