"""HHO's reconstructions on each cell, as a dense table.

In a cell K, ξ is x less the centroid, and M is the mean of ξξᵀ. A face σ has d nodes x_j, whose
affine basis functions φ_j are orthogonal on σ, with ∫_σ φ_j = |σ|/d. So the nodes integrate a
product of two affine functions exactly, and the reconstructions have closed forms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.points import cone_quadrature
from pvi_dolfinx.methods.hho.faces import FaceNodes
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.communicators import collective
from pvi_dolfinx.support.compiler import ints
from pvi_dolfinx.support.compiler import load as compiled

_BLOCK = 1 << 18  # entries of the tables that are made at a time
_COMBINE = """
void combine(long count, int terms, const int *cells, const int *lines, const double *weights,
             const long *starts, const int *unknowns, const long *table_starts,
             const double *table, int *restrict columns, double *restrict data)"""
_LOOP = """ {
  for (long i = 0; i < count; i++, lines += terms, weights += terms) {
    const long first = starts[cells[i]], width = starts[cells[i] + 1] - first;
    for (int k = 0; k < terms; k++) {
      const double *line = table + table_starts[cells[i]] + lines[k] * width;
#pragma omp simd
      for (int j = 0; j < width; j++) data[j] += weights[k] * line[j];
    }
    for (int j = 0; j < width; j++) columns[j] = unknowns[first + j];
    data += width, columns += width;
  }
}
"""


class Lines(NamedTuple):
    """Which lines of a cell's table hold what.

    Attributes:
        G: The coefficients of G v in (1, ξ), with a row for each component.
        R: Those of R v in (1, ξ, (ξξᵀ − M)/2).
        grad_R: Those among the last that give ∇R v, arranged as `G` is.
        delta: The first of the values of δ at the nodes.
    """

    G: Array
    R: Array
    grad_R: Array
    delta: int

    @classmethod
    def of(cls, d: int) -> Lines:
        G = np.arange(d * (1 + d)).reshape(d, 1 + d)
        R = G.size + np.arange(1 + d + d * d)
        grad_R = np.column_stack([R[1 : 1 + d], R[1 + d :].reshape(d, d)])
        return cls(G, R, grad_R, G.size + R.size)


class CellTables:
    """For each cell, a matrix from its unknowns to the numbers that `Lines` lists. Collective.

    Attributes:
        lines: What the lines of a table hold.
        unknowns: Those of each cell: the nodes of its faces, and then the cell itself.
        covariances: M of each cell.
    """

    def __init__(self, mesh: Mesh, nodes: FaceNodes, of_cells: Array, size: int) -> None:
        self._mesh = mesh
        self._nodes = nodes
        self._size = size
        cells = mesh.polytopes.cells
        of_faces = nodes.unknowns[cells.values].ravel()
        unknowns = np.insert(of_faces, mesh.dim * cells.offsets[1:], of_cells)
        self.unknowns = Ragged.from_sizes(mesh.dim * cells.sizes + 1, unknowns)
        self.lines = Lines.of(mesh.dim)
        self.covariances = _covariances(mesh)
        self._tabulate()
        with collective(mesh.comm):
            self._combine = compiled(f"{_COMBINE};", _COMBINE + _LOOP).combine

    def combined(self, cells: Array, lines: Array, weights: Array) -> sp.csr_array:
        """Row i is Σ_k weights[i, k] times line lines[i, k] of the table of cells[i]."""
        unknowns = self.unknowns
        starts = Ragged.from_sizes(unknowns.sizes[cells], ()).offsets.astype(np.int32)
        data, columns = np.zeros(starts[-1]), np.empty(starts[-1], dtype=np.int32)
        self._combine(
            *weights.shape, *ints(cells, lines), np.ascontiguousarray(weights),
            unknowns.offsets, unknowns.values, self._table_starts, self._table, columns, data,
        )  # fmt: skip
        return sp.csr_array((data, columns, starts), shape=(len(cells), self._size))

    def _tabulate(self) -> None:
        """Cells with as many faces are done together, and their tables laid end to end."""
        cells = self._mesh.polytopes.cells
        nodes = self._mesh.dim * cells.sizes
        entries = (self.lines.delta + nodes) * (nodes + 1)
        self._table = np.empty(entries.sum())
        self._table_starts = np.empty(len(cells), dtype=np.int64)
        filled = 0
        for size in np.unique(entries):
            alike = np.flatnonzero(entries == size)
            for block in np.array_split(alike, min(1 + size * len(alike) // _BLOCK, len(alike))):
                self._table_starts[block] = filled + size * np.arange(len(block))
                self._table[filled : filled + size * len(block)] = self._tables(block).ravel()
                filled += size * len(block)

    def _tables(self, cells: Array) -> Array:
        """With g_j = |σ| n / (d |K|) at each node, and sums over the nodes of K,

            G v = Σ_j (v_j − v_K) g_j (1 + ξ_j·M⁻¹ξ),
            R v = v_K + Σ_j (v_j − v_K) (g_j·ξ + B_j : (ξξᵀ − M)/2),

        where B_j M + M B_j = g_j ξ_jᵀ + ξ_j g_jᵀ, which is diagonal in the axes of M.
        """
        p, d, count = self._mesh.polytopes, self._mesh.dim, len(cells)
        cones = p.cells.positions(cells).values
        faces, owners = p.cells.values[cones], p.cells.rows[cones]
        arms, to_face = self._nodes.arms[faces], p.face_geometry.centres[faces]
        to_face = (to_face - p.centroids[owners])[:, None]
        xi = (to_face + arms).reshape(count, -1, d)
        shares = p.face_geometry.measures[faces] / (d * p.measures[owners])
        g = np.repeat(shares[:, None] * p.cones.normals[cones], d, axis=0).reshape(xi.shape)

        M = self.covariances[cells]
        spreads, axes = np.linalg.eigh(M)
        duals = (xi @ axes / spreads[:, None]) @ axes.mT
        G = outer(g, np.insert(duals, 0, 1, axis=2))
        B = outer(g @ axes, xi @ axes) / (spreads[:, :, None] + spreads[:, None])[:, None]
        B = axes[:, None] @ (B + B.mT) @ axes.mT[:, None]
        nodes = xi.shape[1]
        R = np.concatenate([g, B.reshape(count, nodes, -1)], axis=2)

        # π_σ(ξξᵀ) at the nodes, where ξ is the way to the face's centre plus the arm.
        squares = outer(xi, xi) - M[:, None]
        squares += (self._nodes.squares[faces] - outer(arms, arms)).reshape(squares.shape)
        monomials = np.concatenate([xi, squares.reshape(count, nodes, -1) / 2], axis=2)
        delta = np.eye(nodes) - monomials @ R.mT

        of_cell = np.zeros((count, 1, nodes))
        table = np.concatenate([G.reshape(count, nodes, -1).mT, of_cell, R.mT, delta], axis=1)
        table = np.concatenate([table, -table.sum(axis=2, keepdims=True)], axis=2)
        table[:, self.lines.R[0], -1] = 1
        return table


def _covariances(mesh: Mesh) -> Array:
    """M of each cell. Collective."""
    p = mesh.polytopes
    result = np.zeros((len(p.cells), mesh.dim, mesh.dim))
    for points, w in cone_quadrature(mesh, 2):
        xi = (points.x - p.centroids[points.cells]).reshape(*w.shape, mesh.dim)
        np.add.at(result, points.cells[:: w.shape[1]], (w[..., None] * xi).mT @ xi)
    return result / p.measures[:, None, None]


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]
