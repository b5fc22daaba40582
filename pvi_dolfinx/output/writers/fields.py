"""The fields that go into files, sampled at vertices or by cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pvi_dolfinx.analysis.answers import cell_fluxes
from pvi_dolfinx.analysis.norms import cell_means
from pvi_dolfinx.mesh.points import Points, cone_pieces, host_quadrature, host_rule
from pvi_dolfinx.methods.base import GradientDiscretisation, rows
from pvi_dolfinx.models.gradient.step import GradientStep
from pvi_dolfinx.support.arrays import Array

Data = dict[str, Array]

_NEGLIGIBLE = 1e-7  # a share this small in a mean is round-off from locating the point


class Fields:
    """A method with its unknowns at the vertices gives point data; any other, means over cells.

    The gradient and the flux are always cell data. Construction and sampling are collective.

    Attributes:
        D: The method.
        nodal: Whether it gives point data.
    """

    def __init__(self, D: GradientDiscretisation) -> None:
        self.D = D
        dofs = D.space.dofmap.dof_layout
        self.nodal = dofs.num_dofs == D.mesh.nodes.shape[1] and len(dofs.entity_dofs(0, 0)) == 1
        if not self.nodal:
            self._host_integrals = _host_integrals(D)

    def on_hosts(self, step: GradientStep) -> tuple[Data, Data]:
        """Point and cell data of the DOLFINx mesh: by geometry node, and by owned host."""
        scalars = _scalars(step)
        by_cell = {name: values[self.D.mesh.parents] for name, values in _by_cell(step).items()}
        if self.nodal:
            return {name: values[self._node_unknowns] for name, values in scalars.items()}, by_cell
        return {}, {name: self._host_means @ values for name, values in scalars.items()} | by_cell

    def on_cells(self, step: GradientStep) -> tuple[Data, Data]:
        """Point and cell data of the polytopal mesh."""
        sample = self._vertex_values if self.nodal else self._cell_means
        scalars = {name: sample @ values for name, values in _scalars(step).items()}
        by_cell = _by_cell(step)
        return (scalars, by_cell) if self.nodal else ({}, scalars | by_cell)

    @cached_property
    def _node_unknowns(self) -> Array:
        """The unknown at each geometry node."""
        D = self.D
        unknowns = np.zeros(len(D.mesh.dolfinx.geometry.x), dtype=np.int32)
        unknowns[D.mesh.nodes] = D.shown[D.space.dofmap.list]
        return unknowns

    @cached_property
    def _host_means(self) -> sp.csr_array:
        return _means(self._host_integrals.copy())

    @cached_property
    def _cell_means(self) -> sp.csr_array:
        mesh = self.D.mesh
        hosts = rows(mesh.parents[:, None], np.ones(len(mesh.parents)), len(mesh.polytopes.cells))
        return _means((hosts.T @ self._host_integrals).tocsr())

    @cached_property
    def _vertex_values(self) -> sp.csr_array:
        mesh = self.D.mesh
        cones = np.arange(len(mesh.polytopes.cells.values))
        # The spare last entry takes the −1 that stands for the centre of a face.
        hosts = np.zeros(len(mesh.polytopes.vertices) + 1, dtype=np.int32)
        hosts[mesh.part.bases(cones)] = cone_pieces(mesh, cones)[2][:, None]
        return _means(self.D.value(Points(mesh, mesh.polytopes.vertices, hosts[:-1])))


def _host_integrals(D: GradientDiscretisation) -> sp.csr_array:
    """∫ Π_D e_i over each host. Collective."""
    mesh = D.mesh
    # Off simplices det J is a polynomial too, of degree d − 1 in each direction.
    degree = D.degree + (0 if mesh.dolfinx.ufl_cell().is_simplex else mesh.dim - 1)
    blocks = []
    for points, weights in host_quadrature(mesh, host_rule(mesh, max(degree, 1))):
        sums = rows(np.arange(len(points)).reshape(weights.shape), weights, len(points))
        blocks.append(sums @ D.function(points))
    return sp.vstack(blocks, format="csr")


def _scalars(step: GradientStep) -> Data:
    obstacles = [name for name in ("obstacle", "upper_obstacle") if name in step.problem.fields]
    names = ["u", *obstacles, *(("gap", "multiplier", "contact") if obstacles else ())]
    names += ["liquid_fraction"] * (step.liquid is not None)
    return {name: step.nodal(name) for name in names}


def _by_cell(step: GradientStep) -> Data:
    """Means over the cells, with three components, as VTK's vectors have; and the indicators."""
    means = {"flux": cell_fluxes(step), "gradient": cell_means(step.method, step.values)}
    padding = (0, 0), (0, 3 - step.method.mesh.dim)
    data = {name: np.pad(values, padding) for name, values in means.items()}
    return data if step.indicators is None else data | {"indicator": step.indicators}


def _means(sums: sp.csr_array) -> sp.csr_array:
    """Scale rows in place to sum to 1, without round-off entries that spread a NaN or blur a 0."""
    sizes = np.diff(sums.indptr)
    sums.data[abs(sums.data) < _NEGLIGIBLE * np.repeat(sums.sum(axis=1), sizes)] = 0
    sums.data /= np.repeat(sums.sum(axis=1), sizes)
    sums.eliminate_zeros()
    return sums
