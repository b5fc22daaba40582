"""A method that shares nothing with DOLFINx's elements, written from docs/own-method.md alone."""

import numpy as np
import scipy.sparse as sp

import pvi_dolfinx as pvi


class VertexGradient(pvi.PolytopalMethod):
    """On polygons: linear on each cone, from the cell's centre to the two ends of the face."""

    name = "vertex-gradient"
    skeleton = "vertices"
    degree = 1
    gradient_degree = 0

    def hats(self, cones):
        """Return the three unknowns of each cone, and the coefficients of 1, x, y in their hats."""
        cells, faces = self.mesh.polytopes.cells, self.mesh.polytopes.faces
        ends = faces.values.reshape(-1, 2)[cells.values[cones]]
        unknowns = np.column_stack(
            [self.cell_unknowns[cells.rows[cones]], self.skeleton_unknowns[ends]]
        )
        return unknowns, np.linalg.inv(np.insert(self.x[unknowns], 0, 1, axis=2))

    def matrix(self, values, unknowns):
        entries = values.ravel(), unknowns.ravel(), 3 * np.arange(len(unknowns) + 1)
        return sp.csr_array(entries, shape=(len(unknowns), self.layout.size))

    def function(self, points):
        unknowns, hats = self.hats(self.with_pieces(points).cones)
        monomials = np.insert(points.x, 0, 1, axis=1)
        return self.matrix(np.einsum("pk,pka->pa", monomials, hats), unknowns)

    def gradient(self, points):
        unknowns, hats = self.hats(points.cones)
        return self.matrix(hats[:, 1:], unknowns.repeat(2, axis=0))
