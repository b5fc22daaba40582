"""The scheme's own equations, cell by cell. All calls are collective."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.accuracy.samples import Samples, is_in_time
from pvi_dolfinx.accuracy.spaces.pairs import Pairs
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.methods.base import add_transposed
from pvi_dolfinx.methods.forms import DATA_DEGREE, applied, data_degree
from pvi_dolfinx.models.gradient.model import GradientModel
from pvi_dolfinx.stepping.schemes import Stencil
from pvi_dolfinx.support.arrays import Array


class _PointBlock(NamedTuple):
    """A reconstruction at a block of points, with columns for unknowns and for their pairs.

    `weights` holds the quadrature weights, or the slice of simplices whose centres the points are.
    """

    points: Points
    weights: Array | slice
    trial: sp.csr_array
    test: sp.csr_array


class Balances:
    """The share of each cell K in the equation of each of its unknowns i.

    Attributes:
        pairs: The pairs (K, i).
        cells: The cell K of each pair.
        unknowns: The unknown i of each pair.
    """

    def __init__(self, model: GradientModel, samples: Samples) -> None:
        self._samples = samples
        self._D = D = model.D
        self._equation = model.equation
        unknowns, hosts = D.neighbourhood()
        self.pairs = Pairs(D.mesh.parents[hosts], unknowns, len(D.mesh.polytopes.cells))
        self.cells, self.unknowns = self.pairs.firsts, self.pairs.seconds
        self._kept = (list(self._values()), list(self._gradients())) if is_in_time(model) else None

    def in_all(self, marks: Array) -> Array:
        """Return which cells have only marked unknowns."""
        count = len(self._D.mesh.polytopes.cells)
        return np.bincount(self.cells[~marks[self.unknowns]], minlength=count) == 0

    def __call__(self, u: Array, stencil: Stencil) -> tuple[Array, Array]:
        """Return ∫_K (f − δu) Π_D e_i − Λ∇_D u·∇_D e_i for each pair, and ∫_K f for each cell.

        They are integrated as the scheme does, so their sum over K is minus the force on i.
        """
        values, gradients = self._kept or (self._values(), self._gradients())
        result = np.zeros(len(self.cells))
        loads = np.zeros(len(self._D.mesh.polytopes.cells))
        rate = stencil.rate(u)
        for points, w, trial, test in values:
            source = self._equation.source.mean(points, stencil.times, stencil.weights)
            np.add.at(loads, points.cells, w * source)
            add_transposed(result, test, w * (source - trial @ rate if stencil.dt else source))
        for points, w, trial, test in gradients:
            if isinstance(w, slice):
                tensors = self._samples.diffusion(stencil.t).integrals[w]
            else:
                tensors = (self._equation.diffusion(points, stencil.t).T * w).T
            fluxes = applied(tensors, (trial @ u).reshape(-1, self._D.mesh.dim))
            add_transposed(result, test, -fluxes.ravel())
        return result, loads

    def _values(self) -> Iterator[_PointBlock]:
        for points, w in self._D.quadrature(DATA_DEGREE, gradient=False):
            yield self._block(points, w.ravel(), self._D.function(points))

    def _gradients(self) -> Iterator[_PointBlock]:
        """Yield ∇_D in blocks, at the simplices' centres if it is constant on each simplex."""
        D, done = self._D, 0
        if D.gradient_degree:
            degree = 2 * D.gradient_degree + data_degree(self._equation.diffusion)
            for points, w in D.quadrature(degree, function=False):
                yield self._block(points, w.ravel(), D.gradient(points))
            return
        for points, gradient in self._samples.gradients.blocks():
            yield self._block(points, slice(done, done + len(points)), gradient)
            done += len(points)

    def _block(self, points: Points, weights: Array | slice, trial: sp.csr_array) -> _PointBlock:
        rows_each = max(trial.shape[0] // max(len(points), 1), 1)
        cells = np.repeat(points.cells, np.diff(trial.indptr[::rows_each]))
        arrays = trial.data, self.pairs.find(cells, trial.indices), trial.indptr
        return _PointBlock(
            points, weights, trial, sp.csr_array(arrays, (trial.shape[0], len(self.cells)))
        )
